"""What is probably wrong reaches `init`, `check`, `reload`, `status`, the log and the metrics."""

import json
import urllib.request
from datetime import date

import pytest

from pplpd import InputError, PplpdError
from pplpd.cli.loopback import free_port
from tests.helpers.support import (
    events,
    eventually,
    outcomes,
    pplpd,
    settled_events,
    start,
    write_links,
)

LINKS = [(f"a{n}", f"b{n}") for n in range(100)]


def only(warnings):
    [warning] = warnings
    return warning


def test_a_loss_of_links_is_told_and_with_max_shrink_refused(lab):
    port = free_port()
    abc = lab.holder("abc", LINKS, metrics={"listen": f"127.0.0.1:{port}"})
    start(abc)

    def reload(count, **options):
        write_links(abc.folder / "new.csv", LINKS[:count]).replace(abc.graph)
        return abc.client.call("reload", **options)["warnings"]

    def metric():
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as page:
            return "pplpd_graph_shrunk 1.0" in page.read().decode()

    assert reload(80) == reload(100) == [] and not metric()
    assert "lost 61% of the links, from 100 to 39" in only(reload(39))
    assert "from 100 to 39" in only(abc.client.call("status")["warnings"]) and metric()
    assert "from 100 to 39" in only(settled_events(abc, "graph.shrunk"))["detail"]
    assert "from 100 to 60" in only(reload(60))
    assert "warning: the graph has lost 40%" in pplpd("reload", holder=abc).stderr
    assert reload(100) == [] and not metric()

    abc.configure({"graph": {"max_shrink": "10%"}})
    assert reload(90) == []
    with pytest.raises(InputError, match=r'from 90 to 50, which is more than max_shrink = "10%"'):
        reload(50)
    assert abc.client.call("status")["graph"]["edges"] == 90
    assert "from 90 to 50" in pplpd("check", holder=abc, status=2).stderr
    assert "50 links" in pplpd("reload", "--accept-shrink", holder=abc).stdout
    assert abc.client.call("status")["warnings"] == []

    (abc.folder / "protected").write_text("".join(f"a{n}\n" for n in range(30)))
    abc.configure({"graph": {"protected": "protected"}})
    assert reload(50) == [] and not metric()  # an opt-out is no loss

    # Nor does it hide one, however often the file repeats its links.
    write_links(abc.graph, LINKS[:30] * 5)
    with pytest.raises(InputError, match="from 50 to 30"):
        abc.client.call("reload")


def test_a_restart_on_a_half_written_graph_warns_or_answers_nothing(lab, command):
    links = [(end, f"b{n}") for n in range(50) for end in "xy"]
    abc, xyz = lab.pair(links, [("p", "q")])
    assert "max_shrink" in only(json.loads(command("check", "--json", holder=abc))["advice"])

    abc.stop()
    write_links(abc.graph, links[:60])
    warning = only(json.loads(command("check", "--json", holder=abc))["warnings"])
    assert "lost 40% of the links, from 100 to 60" in warning
    start(abc)
    assert abc.client.call("status")["warnings"] == [warning]
    abc.configure({"graph": {"max_shrink": "10%"}})
    abc.client.call("reload")
    assert xyz.client.query("abc", "x", "y").common_neighbours == 30
    xyz.stop()
    ours = abc.client.submit("xyz", [("x", "y")]).job
    abc.stop()
    start(xyz)
    write_links(abc.graph, links[:20])
    assert "from 60 to 20" in command("check", "--json", holder=abc)
    start(abc)

    assert "from 60 to 20" in only(events(abc, "graph.out_of_service"))["detail"]
    theirs = xyz.client.submit("abc", [("x", "y")]).job
    eventually(lambda: xyz.client.job(theirs).limit == "graph")
    eventually(lambda: "answers nothing" in (abc.client.job(ours).reason or ""))
    for call in (
        lambda: abc.client.query("xyz", "x", "y"),
        lambda: abc.client.call("overlap", peer="xyz"),
        lambda: abc.client.call("reload"),
    ):
        with pytest.raises(PplpdError, match="from 60 to 20"):
            call()
    assert abc.client.call("budget")[0]["pairs"]["used"] == 1

    abc.client.call("reload", accept_shrink=True)
    for holder, job in ((abc, ours), (xyz, theirs)):
        assert outcomes(holder.client.results(job, wait=True)) == [("ok", 10)]
    abc.stop()
    assert json.loads(command("check", "--json", holder=abc))["warnings"] == []


def test_the_readers_and_the_policys_warnings_reach_every_command(command, lab):
    abc, xyz = lab.pair(LINKS, LINKS, run=False)
    (abc.folder / "protected").write_text("stranger\n")
    abc.configure({"graph": {"protected": "protected"}})
    abc.trust(xyz, {"answer": {"trusted": False, "max_list": 16}})
    write_links(abc.graph, [*LINKS, *(("hub", f"a{n}") for n in range(17))])
    report = json.loads(command("check", "--json", holder=abc))
    protected, risky = report["warnings"]
    assert "protected" in protected and "stranger" not in protected and "high share" in risky
    assert report["peers"][0]["oversized_nodes"] == {"max_list": 1, "max_sealed_list": 0}
    assert "1 node is over its max_list" in command("check", holder=abc)

    start(abc)
    assert abc.client.call("status")["warnings"] == [protected, risky]
    logged = [only(events(abc, name))["detail"] for name in ("graph.warning", "policy.warning")]
    assert logged == [protected, risky]
    assert abc.client.call("reload")["warnings"] == [protected, risky]
    assert "needs attention" in pplpd("status", holder=abc).stdout


def test_init_warns_of_a_graph_and_still_succeeds(command, tmp_path):
    def warnings(name, text):
        (graph := tmp_path / f"{name}.csv").write_text(text)
        words = ["--name", name, "--graph", graph, "--listen", "127.0.0.1:7450", "--json"]
        return json.loads(command("init", tmp_path / name, *words))["warnings"]

    assert warnings("clean", "source,target\nann,bo\n") == []
    assert "could not read this graph" in only(warnings("broken", 'source,target\nann,"bo\n'))


def test_a_policy_that_has_run_out_is_told(command, lab):
    abc, xyz = lab.pair(LINKS, LINKS, total_pairs=1)
    assert xyz.client.call("status")["warnings"] == []
    assert abc.client.query("xyz", "a0", "a1").status == "ok"
    assert "abc has spent its total_pairs = 1" in only(xyz.client.call("status")["warnings"])
    xyz.trust(abc, {"answer": {"expires": date(2020, 1, 1)}})
    assert "after 2020-01-01" in only(
        json.loads(command("check", "--json", holder=xyz))["warnings"]
    )


def test_a_reload_says_when_the_file_is_read_differently(lab):
    abc = lab.holder("abc", LINKS)
    abc.graph.write_text("src,dst\n" + "".join(f"{u},{v}\n" for u, v in LINKS))
    start(abc)
    abc.graph.write_text("src;dst\n" + "".join(f"{u};{v}\n" for u, v in LINKS) + "(100 rows)\n")
    change = '`separator` was "comma" and is "semicolon"; `footer` was 0 and is 1'
    assert change in only(json.loads(pplpd("check", "--json", holder=abc).stdout)["warnings"])
    assert change in only(abc.client.call("reload")["warnings"])
    assert change in only(settled_events(abc, "graph.warning"))["detail"]
    assert abc.client.call("reload")["warnings"] == []

    abc.configure({"graph": {"title": 0, "header": True, "columns": ["src", "dst"]}})
    abc.graph.write_text("".join(f"{u},{v}\n" for u, v in LINKS))
    with pytest.raises(InputError, match=r"no column is named src.*keeps its old state"):
        abc.client.call("reload")
    assert "a0" not in only(settled_events(abc, "reload.failed"))["error"].rpartition("/")[2]
