"""Reloads, shutdown, the notify protocol, logs and metrics."""

import os
import re
import signal
import socket
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest
from prometheus_client.parser import text_string_to_metric_families

from pplpd import Client
from pplpd.cli.loopback import free_port
from tests.helpers.support import ROOT, events, eventually, pplpd, start, write_links
from tests.helpers.wire import Wire

FIRST = [("x", "a"), ("x", "b"), ("x", "c")]
SECOND = [("y", "a")]


def replace_graph(holder, links):
    write_links(holder.folder / "new.csv", links).replace(holder.graph)


def test_a_typo_in_the_configuration_cuts_no_client_off_from_a_running_daemon(lab):
    abc, _ = lab.pair(FIRST, SECOND)
    abc.configure({"lisen": "x"})
    assert "`lisen`" in pplpd("reload", holder=abc, status=2).stderr
    assert "the last reload failed" in pplpd("status", holder=abc).stdout
    assert Client(config=abc.config).query("xyz", "x", "y").common_neighbours == 1
    abc.stop()
    assert "`lisen`" in pplpd("status", holder=abc, status=2).stderr


def test_reloads_drop_no_query_and_mix_no_versions(lab):
    abc, xyz = lab.pair(FIRST, SECOND)
    # Masks of one version under the sets of the other would count 0 or 2, or fail.
    versions = [[("y", "0"), ("y", "b"), ("y", "c"), ("y", "a")], SECOND]
    enough = threading.Event()

    def keep_asking():
        counts = set()
        with Client(config=abc.config) as client:
            while not enough.is_set():
                counts.add(client.query("xyz", "x", "y").common_neighbours)
        return counts

    with ThreadPoolExecutor() as pool:
        asking = pool.submit(keep_asking)
        try:
            replace_graph(xyz, versions[0])
            assert "Graph new: 5 nodes, 4 links" in pplpd("reload", holder=xyz).stdout
            replace_graph(abc, [("0", "1"), *FIRST])
            abc.client.call("reload")
            replace_graph(xyz, versions[1])
            xyz.process.send_signal(signal.SIGHUP)
            eventually(lambda: len(events(xyz, "reload.done")) == 2)
        finally:
            enough.set()
    assert asking.result() == {1, 3}

    xyz.graph.write_text("source,target\ny,b\ny,\n")
    xyz.trust(abc, {"answer": {"modes": []}})
    message = pplpd("reload", holder=xyz, status=2).stderr
    assert "line 3" in message and "keeps its old state" in message
    assert abc.client.query("xyz", "x", "y").common_neighbours == 1
    assert "the last reload failed" in pplpd("status", holder=xyz).stdout
    xyz.configure({"listen": "127.0.0.1:1"})
    assert "takes a restart" in pplpd("reload", holder=xyz, status=2).stderr


def test_a_removed_peer_is_cut_off_and_comes_back_with_its_charges(lab):
    abc, xyz = lab.pair(FIRST, SECOND)
    assert (
        abc.client.query("xyz", "x", "y").status == xyz.client.query("abc", "x", "y").status == "ok"
    )
    with Wire.dial(xyz.port, abc) as wire:
        pplpd("peer", "remove", "abc", holder=xyz)
        xyz.client.call("reload")
        assert wire.receive() is None
    for direction in ("incoming", "outgoing"):
        eventually(lambda key=direction: not abc.client.call("status")["peers"][0][key])
    assert "our card" in abc.client.query("xyz", "x", "y").reason
    xyz.trust(abc)
    xyz.client.call("reload")
    assert xyz.client.call("budget")[0]["pairs"]["used"] == 1


@pytest.mark.parametrize("who", [0, 1], ids=["asker", "answerer"])
def test_sigterm_lets_a_query_finish_and_exits_0(lab, who):
    holders = abc, xyz = lab.pair(FIRST, [("y", f"{n}") for n in ["a", *range(400)]])
    with ThreadPoolExecutor() as pool:
        asking = pool.submit(abc.client.query, "xyz", "x", "y", mode="sealed")
        eventually(lambda: xyz.client.call("budget")[0]["pairs"]["used"])
        holders[who].process.terminate()
        assert asking.result().common_neighbours == 1
    assert holders[who].process.wait(20) == 0
    assert not (holders[who].folder / "pplpd.sock").exists()


@pytest.mark.parametrize("abstract", [False, True])
def test_the_notify_protocol_and_the_journals_priorities(lab, abstract):
    abc = lab.holder("abc")
    name = f"@pplpd-test-{os.getpid()}" if abstract else str(lab.folder / "n")
    abc.log.touch()
    log = abc.log.stat()
    journal = f"{log.st_dev}:{log.st_ino}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(name.replace("@", "\0"))
        manager.settimeout(40)

        def until(word):
            seen = [manager.recv(4096).decode()]
            while word not in seen[-1]:
                seen.append(manager.recv(4096).decode())
            return seen

        abc.launch({"NOTIFY_SOCKET": name, "WATCHDOG_USEC": "150000", "JOURNAL_STREAM": journal})
        *loading, ready = until("READY=1")
        assert loading.count("WATCHDOG=1") > 1
        assert ready == "READY=1\nSTATUS=Serving 2 nodes and 1 links; peers: 0"
        abc.graph.write_text("")
        abc.process.send_signal(signal.SIGHUP)
        assert re.fullmatch(r"RELOADING=1\nMONOTONIC_USEC=\d+", until("RELOADING")[-1])
        assert "the last reload failed" in until("READY=1")[-1]
        abc.process.terminate()
        until("STOPPING=1")
    assert abc.process.wait(20) == 0
    lines = abc.log.read_text()
    assert "\n<6>daemon.ready name=abc " in lines and '\n<3>reload.failed error="' in lines


def test_metrics_name_no_node_and_cover_the_example_alerts(lab):
    abc, xyz = lab.pair([("secret", "a")], SECOND, run=False, pairs=1)
    port = free_port()
    xyz.configure({"metrics": {"listen": f"127.0.0.1:{port}"}})
    start(abc, xyz)
    assert [abc.client.query("xyz", "secret", "y").status for _ in range(2)] == ["ok", "refused"]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def scrape():
        with direct.open(f"http://127.0.0.1:{port}/metrics") as response:
            text = response.read().decode()
        assert "secret" not in text
        return {
            (sample.name, *sample.labels.values()): sample.value
            for family in text_string_to_metric_families(text)
            for sample in family.samples
        }

    samples = scrape()
    for outcome in ("ok", "refused"):
        assert samples["pplpd_queries_total", "psi", outcome, "abc", "answered"] == 1
    assert samples["pplpd_query_duration_seconds_count", "psi", "abc", "answered"] == 1
    assert samples["pplpd_budget_left", "pairs", "abc"] == 0
    assert samples["pplpd_graph_timestamp_seconds",] == pytest.approx(xyz.graph.stat().st_mtime)
    assert not events(abc, "connection.opened")  # A scrape pings only the peers that we ask.

    xyz.client.query("abc", "secret", "y")
    samples = scrape()
    assert samples["pplpd_own_budget_left", "pairs", "abc"] == 10**12 - 1
    assert samples["pplpd_peer_unreachable", "abc"] == 0
    alerted = set(re.findall(r"pplpd_\w+", (ROOT / "config/alerts.yml").read_text()))
    assert alerted and alerted <= {name for name, *_ in samples}

    for holder in (abc, xyz):
        holder.stop()
    start(xyz)  # It must find out without a query, since the next may be a week away.
    assert scrape()["pplpd_peer_unreachable", "abc"] == 1


def test_a_reload_changes_the_level_of_the_log(lab):
    abc, xyz = lab.pair([("x", "a")], SECOND, pairs=1)
    xyz.configure({"log": {"level": "warning"}})
    xyz.client.call("reload")
    before = len(events(xyz))
    assert [abc.client.query("xyz", "x", "y").status for _ in range(2)] == ["ok", "refused"]
    xyz.stop()
    assert [event["event"] for event in events(xyz)[before:]] == ["budget.low", "guard.refused"]


def test_a_key_that_its_group_can_read_needs_the_setting_and_no_systemd(lab, command, monkeypatch):
    abc = lab.holder("abc")
    key = abc.folder / "pplpd.key"
    key.chmod(0o440)
    assert "allow_group_readable_key = true" in command("check", holder=abc, status=2)
    abc.configure({"allow_group_readable_key": True})
    command("check", holder=abc)
    for mode in (0o444, 0o460):
        key.chmod(mode)
        assert f"mode {mode:04o}" in command("check", holder=abc, status=2)
    key.chmod(0o440)
    monkeypatch.setenv("NOTIFY_SOCKET", "@nobody")
    assert "must stay off under systemd" in command("check", holder=abc, status=2)
    abc.configure({"allow_group_readable_key": False})
    assert "allow_group" not in command("check", holder=abc, status=2)
