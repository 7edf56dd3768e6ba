"""Queries between two real daemons, against networkx."""

import json
import math
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

import networkx as nx
import pytest

import pplpd as package
from tests.helpers.holders import NO_LIMITS
from tests.helpers.support import (
    events,
    eventually,
    expected,
    joint_count,
    outcomes,
    pplpd,
    set_policy,
    settled_events,
    some_pairs,
    split_graph,
    start,
    start_watched,
    unlinked_pairs,
    whole_lines,
)
from tests.helpers.wire import Impostor

FIRST, SECOND = split_graph()
UNION = nx.compose(FIRST, SECOND)
ONLY_THEIRS = next(link for link in SECOND.edges if not FIRST.has_edge(*link))


@pytest.fixture(scope="module")
def pair(shared_lab):
    abc, xyz = shared_lab.pair(FIRST, SECOND, run=False, degrees=True)
    # The two backends meet here, wherever the vector path works.
    xyz.launch({"PPLPD_BACKEND": "portable"})
    start(abc)
    xyz.wait_until_ready()
    return abc, xyz


def test_both_ask_at_once_over_one_connection_each(pair):
    abc, xyz = pair
    pairs = [*some_pairs(FIRST, SECOND, 60), ("ours", "theirs"), ("nobody", "else"), ("n0", "n1")]

    def ask(holder, peer):
        with package.Client(holder.folder / "pplpd.sock") as client:
            return outcomes(client.query(peer, x, y) for x, y in pairs)

    with ThreadPoolExecutor(4) as pool:
        asked = list(pool.map(ask, [abc, abc, xyz, xyz], ["xyz", "xyz", "abc", "abc"]))
    assert asked == [expected(FIRST, SECOND, pairs)] * 2 + [expected(SECOND, FIRST, pairs)] * 2
    assert len(events(xyz, "connection.opened")) == 1


def test_the_command_prints_a_result_and_each_side_logs_one_event(pair):
    abc, xyz = pair
    before = [len(settled_events(holder)) for holder in pair]
    result = json.loads(pplpd("query", "xyz", " ours", "theirs", "--json", holder=abc).stdout)
    assert result == {
        "x": "ours",
        "y": "theirs",
        "status": "ok",
        "mode": "psi",
        "suite": "x25519",
        "common_neighbours": 2,
        "local": 0,
        "terms": {"local1": 0, "local2": 0, "crossover1": 2, "crossover2": 0, "overlap": 0},
        "note": "y is not in our graph; check for a typo",
    }
    [asked], [answered] = (
        [e for e in settled_events(holder)[seen:] if e["event"].startswith("query")]
        for holder, seen in zip(pair, before, strict=True)
    )
    assert (asked["event"], asked["peer"], asked["outcome"]) == ("query.asked", "xyz", "ok")
    assert (answered["event"], answered["peer"]) == ("query.answered", "abc")
    assert asked["request"] == answered["request"]
    assert asked["duration_ms"] > answered["duration_ms"] > 0
    assert "theirs" not in abc.log.read_text() + xyz.log.read_text()
    assert "2 common neighbours" in pplpd("query", "xyz", "ours", "theirs", holder=abc).stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["xyz", "a", " a"], "same node"),
        (["xyz", "", "a"], "missing"),
        (["xzy", "a", "b"], "unknown peer xzy: the peers are xyz"),
        (["xyz", "a", "b", "--scores", "simrank"], "unknown score"),
        (["xyz", "a", "b", "--scores", "jaccard", "--mode", "sealed"], "refused in mode sealed"),
        (["xyz", "a"], "--help"),
    ],
)
def test_wrong_usage_exits_2(pair, words, message):
    assert message in pplpd("query", *words, holder=pair[0], status=2).stderr


def test_client_commands_import_nothing_heavy(pair, tmp_path):
    (tmp_path / "pairs").write_text("x,y\nn0,n1\n")
    heavy = {"trio", "numpy", "networkx", "structlog", "pyarrow", "msgpack"}
    heavy |= {"gmpy2", "nacl", "coincurve", "cryptography"}
    script = f"""
import sys
from pplpd.cli.main import main
for words in ("status", "query xyz n1 n2", "jobs", "budget", "peer ping xyz", "submit xyz pairs"):
    assert main([*words.split(), "-c", sys.argv[1]]) == 0
assert not set(sys.modules) & {heavy}
"""
    subprocess.run([sys.executable, "-c", script, pair[0].config], check=True, cwd=tmp_path)


def test_a_hidden_link_is_counted_like_any_pair(pair):
    abc, xyz = pair
    assert abc.client.query("xyz", *ONLY_THEIRS).status == "linked_at_peer"
    assert abc.client.query("xyz", *ONLY_THEIRS, mode="sealed").status == "linked_at_peer"
    set_policy(xyz, abc, direct_links="hide")
    counts = {
        abc.client.query("xyz", *ONLY_THEIRS, mode=m).common_neighbours for m in ("psi", "sealed")
    }
    set_policy(xyz, abc, direct_links="disclose")
    assert counts == {joint_count(FIRST, SECOND, *ONLY_THEIRS)}


def test_scores_equal_networkxs_and_cost_one_degree_a_node(pair):
    abc, xyz = pair
    pairs = [p for p in unlinked_pairs(FIRST, SECOND, 60) if "nobody" not in p]
    used = xyz.client.call("budget")[0]["pairs"]["used"]
    job = abc.client.submit("xyz", pairs, scores=["jaccard", "cosine", "preferential_attachment"])
    for result in abc.client.results(job.job, wait=True):
        link = [(result.x, result.y)]
        [(*_, product)] = nx.preferential_attachment(UNION, link)
        assert result.scores == {
            "jaccard": next(nx.jaccard_coefficient(UNION, link))[2],
            "cosine": pytest.approx(joint_count(FIRST, SECOND, *link[0]) / math.sqrt(product)),
            "preferential_attachment": product,
        }
    nodes = {node for pair_ in pairs for node in pair_}
    assert xyz.client.call("budget")[0]["pairs"]["used"] - used == len(pairs) + len(nodes)
    lonely = abc.client.query("xyz", "nobody", "else", scores=["jaccard", "cosine"])
    assert lonely.scores == {"jaccard": 0, "cosine": 0}
    refused = xyz.client.query("abc", "ours", "theirs", scores=["cosine"])
    assert (refused.status, refused.limit) == ("refused", "degrees")


def test_sealed_gives_the_count_alone_and_is_charged_and_audited(pair):
    abc, xyz = pair
    pairs = some_pairs(FIRST, SECOND, 8, seed=5)
    before = xyz.client.call("budget")[0]
    results = list(
        abc.client.results(abc.client.submit("xyz", pairs, mode="sealed").job, wait=True)
    )
    assert outcomes(results) == expected(FIRST, SECOND, pairs)
    assert {(result.mode, result.terms) for result in results} == {("sealed", None)}
    after, sent = xyz.client.call("budget")[0], sum(r.status != "linked_locally" for r in results)
    assert (after["pairs"]["used"] - before["pairs"]["used"], after["probes"]) == (
        sent,
        before["probes"],
    )
    assert json.loads(pplpd("audit", "abc", "--json", holder=xyz).stdout)[-1]["kind"] == "sealed"


def test_modp2048_is_chosen_for_a_peer(lab):
    abc, xyz = lab.pair([("x", "a"), ("x", "b"), ("y", "b")], [("y", "a")], run=False, degrees=True)
    abc.trust(xyz, {"ask": {"suite": "modp2048"}})
    start(abc, xyz)
    result = abc.client.query("xyz", "x", "y", scores=["jaccard"])
    assert (result.common_neighbours, result.scores) == (2, {"jaccard": 1.0})


def test_a_peer_allowed_only_noisy_sealed_counts_gets_nothing_else(lab):
    hub = [("hub", f"n{n}") for n in range(17)]
    abc, xyz = lab.pair(
        [("x", "a"), *(("big", n) for _, n in hub)],
        [("y", "a"), *hub],
        modes=["sealed"],
        direct_links="hide",
        epsilon=0.1,
        pairs_per_node=20,
        max_sealed_list=16,
    )
    assert "use --mode sealed" in pplpd("query", "xyz", "x", "y", holder=abc, status=3).stderr
    results = [abc.client.query("xyz", "x", "y", mode="sealed") for _ in range(7)]
    assert {(r.epsilon, r.delta) for r in results} == {(0.1, 2**-30)}
    assert len({r.common_neighbours for r in results}) > 1
    assert "One link can lose ε = 4 " in pplpd("budget", holder=xyz).stdout
    terms = abc.client.call("ping", peer="xyz")["terms"]
    assert (terms["epsilon"], terms["direct_links"]) == (0.1, "hide")

    # Our own size is refused unsent. The peer's says something of its graph, and is charged.
    for node, charged in (("big", 7), ("hub", 8)):
        assert abc.client.query("xyz", node, "y", mode="sealed").limit == "max_sealed_list"
        assert xyz.client.call("budget")[0]["pairs"]["used"] == charged


def test_protected_nodes_take_no_part_in_either_role(lab):
    first, second = [("x", "a"), ("x", "shy"), ("x", "b")], [("y", "a"), ("y", "shy"), ("z", "shy")]
    abc, xyz = lab.pair(first, second, run=False)
    (xyz.folder / "out.txt").write_text("shy\n")
    xyz.configure({"graph": {"protected": "out.txt"}})
    start(abc, xyz)
    assert abc.client.query("xyz", "x", "y").common_neighbours == 1
    assert xyz.client.query("abc", "x", "y").common_neighbours == 1
    assert outcomes([abc.client.query("xyz", "shy", "z")]) == [("ok", 0)]


def test_id_schemes_apply_to_queries_and_must_agree(lab):
    abc, xyz = lab.pair([("007", "3")], [("8", "+3")], run=False)
    abc.configure({"graph": {"ids": "integer"}})
    start(abc, xyz)
    message = pplpd("query", "xyz", "7", "8", holder=abc, status=1).stderr
    assert "differs from ours, which are `integer` and 1" in message
    [rejection] = eventually(lambda: events(xyz, "connection.rejected"))
    assert "asker uses `integer` and the answerer `exact`" in rejection["cause"]
    xyz.configure({"graph": {"ids": "integer"}})
    xyz.client.call("reload")
    result = abc.client.query("xyz", "07", "8")
    assert (result.x, result.common_neighbours) == ("7", 1)


def test_limits_reach_the_user_as_a_wait_or_as_exit_3(lab):
    abc, xyz = lab.pair(FIRST, SECOND, pairs_per_second=2, pairs=5, window="1h")
    pairs = unlinked_pairs(FIRST, SECOND, 5)
    assert outcomes(abc.client.query("xyz", *p) for p in pairs) == expected(FIRST, SECOND, pairs)
    assert events(xyz, "guard.refused")[0]["limit"] == "pairs_per_second"
    message = pplpd("query", "xyz", *pairs[0], holder=abc, status=3).stderr
    assert "pairs = 5" in message and "frees at 20" in message
    assert json.loads(pplpd("budget", "abc", "--json", holder=xyz).stdout)[0]["pairs"] == {
        "used": 5,
        "limit": 5,
        "left": 0,
    }
    audit = pplpd("audit", holder=xyz).stdout.splitlines()
    assert len(audit) == 6 and audit[-1].endswith(
        f"'{pairs[0][0]}' '{pairs[0][1]}'  refused: pairs"
    )


def test_a_peer_that_always_says_slow_down_is_asked_ever_more_rarely(lab):
    abc, xyz = lab.pair(FIRST, SECOND, run=False)
    start(abc)
    arrivals = []

    def slow_down(_request):
        arrivals.append(time.monotonic())
        refusal = {"type": "refusal", "reason": "pairs_per_second", "detail": ""}
        return refusal | {"retry_after": 0.0, "per_second": 1e9}

    with Impostor(xyz, slow_down):
        abc.client.submit("xyz", [("nobody", "else")])
        eventually(lambda: len(arrivals) > 11)
    gaps = [later - earlier for earlier, later in pairwise(arrivals)]
    assert all(gap >= 0.001 * 2**retry for retry, gap in enumerate(gaps)), gaps


NOTE_EACH_WAIT = """
import json, sys, threading, trio

class Watcher(trio.abc.Instrument):
    def before_io_wait(self, timeout):
        frames = sys._current_frames()
        del frames[threading.get_ident()]
        hops = trio.to_thread.current_default_thread_limiter().borrowed_tokens
        print(json.dumps([timeout, hops, [f.f_code.co_name for f in frames.values()]]), file=notes)

run = trio.run
trio.run = lambda *arguments: run(*arguments, instruments=[Watcher()])
"""
# Where the threads of trio, of the databases and of the helpers wait for work.
PARKED = {"_work", "_serve", "_worker"}


def test_an_idle_daemon_fills_its_pool_and_then_never_wakes(lab):
    abc = lab.holder("abc", FIRST, masks={"memory": "1MiB"})
    waits = start_watched(abc, NOTE_EACH_WAIT)
    eventually(lambda: abc.client.call("status")["masks"]["ready"] == 1)
    while_filling = len(whole_lines(waits))

    def has_slept_with_every_thread_parked():
        abc.client.call("status")
        return any(
            seconds > 10 and not hops and set(threads) <= PARKED
            for seconds, hops, threads in map(json.loads, whole_lines(waits)[while_filling:])
        )

    def wake_ups():
        tasks = Path(f"/proc/{abc.process.pid}/task").glob("*/status")
        return [task.read_text().partition("voluntary_ctxt")[2] for task in tasks]

    def sleeps_through_a_command_that_needs_no_daemon():
        before = wake_ups()
        pplpd("peer", "list", holder=abc)
        return before == wake_ups()

    eventually(has_slept_with_every_thread_parked)
    eventually(sleeps_through_a_command_that_needs_no_daemon)
    assert "100% ready" in pplpd("status", holder=abc).stdout


def test_one_daemon_serves_several_peers(lab):
    hub = lab.holder("hub", [("x", "a"), ("x", "b")])
    others = [lab.holder(name, [("y", n) for n in name]) for name in ("a", "ab")]
    for other in others:
        hub.trust(other, {"answer": NO_LIMITS})
        other.trust(hub)
    start(hub, *others)
    assert [hub.client.query(other.name, "x", "y").common_neighbours for other in others] == [1, 2]
    assert [other.client.query("hub", "x", "y").common_neighbours for other in others] == [1, 2]
