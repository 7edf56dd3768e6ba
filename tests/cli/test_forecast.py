"""What an analyst is told of a budget beforehand, against what the peer then charges."""

import json
import re
import signal

import pytest

from tests.helpers.holders import NO_LIMITS
from tests.helpers.support import (
    eventually,
    pplpd,
    set_policy,
    some_pairs,
    split_graph,
    start,
    write_links,
)

FIRST, SECOND = split_graph()
PAIRS = some_pairs(FIRST, SECOND, 30) + list(FIRST.edges)[:5]
OPEN = {**NO_LIMITS, "total_pairs": 10**9, "max_list": 1024, "degrees": True}


@pytest.fixture(scope="module")
def daemons(shared_lab):
    return shared_lab.pair(FIRST, SECOND)


@pytest.fixture
def pair(daemons):
    set_policy(*reversed(daemons), **OPEN, neighbour_degrees=True)
    return daemons


@pytest.fixture
def path(tmp_path):
    return write_links(tmp_path / "pairs.csv", PAIRS)


def budget(xyz, figure):
    [report] = xyz.client.call("budget")
    return {
        key: report[key][figure] for key in ("pairs", "pairs_per_node", "probes", "total_pairs")
    }


@pytest.mark.parametrize(
    ("suite", "words"),
    [
        ("x25519", []),
        ("x25519", ["--cover", "--scores", "cosine"]),
        ("auto", ["--linked", "--scores", "adamic_adar,jaccard"]),
    ],
)
def test_a_dry_run_is_free_and_gives_the_cost_to_the_probe(pair, run, path, suite, words):
    abc, xyz = pair
    abc.trust(xyz, {"ask": {"suite": suite}})
    abc.client.call("reload")
    jobs, before = abc.client.jobs(), budget(xyz, "left")
    forecast = json.loads(run("submit", "xyz", path, "--dry-run", "--json", *words).out)
    assert (abc.client.jobs(), budget(xyz, "left")) == (jobs, before)
    assert before.items() <= forecast["left"].items()
    assert forecast["seconds"] < 60 and not forecast["warnings"]
    run("submit", "xyz", path, "--check", *words)
    after = budget(xyz, "left")
    for key in ("pairs", "probes"):
        assert forecast["cost"][key] == before[key] - after[key]


def test_ping_and_status_show_what_the_ledger_has_left(pair, run):
    abc, xyz = pair
    abc.client.query("xyz", "nobody", "n1")
    left = budget(xyz, "left")
    [peer] = json.loads(run("status", "--json").out)["peers"]
    assert left.items() <= peer["left"].items()
    for words in (["status"], ["peer", "ping", "xyz"]):
        said = run(*words).out
        assert all(f"{amount:,} " in said for amount in left.values())


def test_status_dials_no_new_peer_and_neither_it_nor_submit_hangs_on_a_silent_one(pair, run):
    abc, xyz = pair
    assert xyz.client.call("left") == {"abc": None}
    assert not xyz.client.call("status")["peers"][0]["outgoing"]
    abc.client.call("ping", peer="xyz")
    xyz.process.send_signal(signal.SIGSTOP)
    try:
        assert "left at" not in run("status").out
        forecast = abc.client.forecast("xyz", PAIRS)
    finally:
        xyz.process.send_signal(signal.SIGCONT)
    assert forecast.ends is None and "did not answer" in forecast.warnings[0]


def test_submit_says_at_once_that_a_job_must_wait(pair, run, path):
    abc, xyz = pair
    set_policy(xyz, abc, pairs=budget(xyz, "used")["pairs"] + 10)
    assert "wait for budget" in run("submit", "xyz", path, "--dry-run").out
    done = run("submit", "xyz", path, "--json")
    assert "must wait for a new window" in done.err and re.search("leaves 10[,.] ", done.err)
    job = json.loads(done.out)["job"]
    eventually(lambda: abc.client.job(job).state == "waiting")
    abc.client.cancel(job)


def test_submit_says_at_once_that_a_job_can_never_finish(pair, run, path):
    abc, xyz = pair
    set_policy(xyz, abc, total_pairs=budget(xyz, "used")["total_pairs"] + 10)
    said = run("submit", "xyz", path, "--check", status=3).err
    assert "can never finish" in said and "leaves 10 and never renews" in said


@pytest.mark.parametrize("key", ["pairs", "probes", "total_pairs"])
def test_the_advised_limit_is_enough_even_if_more_than_the_limit_is_used(pair, run, path, key):
    abc, xyz = pair
    run("submit", "xyz", path, "--check")
    set_policy(xyz, abc, **{key: budget(xyz, "used")[key] // 2})
    *_, change = abc.client.forecast("xyz", PAIRS).peer_set.split()
    set_policy(xyz, abc, **{key: int(change.removeprefix(f"answer.{key}="))})
    assert abc.client.forecast("xyz", PAIRS).warnings == []


def test_pairs_that_are_too_large_are_counted_and_the_limit_s_owner_is_named(pair, run, path):
    abc, xyz = pair
    set_policy(xyz, abc, max_list=16)
    large = [p for p in PAIRS if any(d > 16 for _, d in FIRST.degree(p)) and not FIRST.has_edge(*p)]
    said = run("submit", "xyz", path, "--dry-run").err
    assert f"will refuse {len(large)} pairs" in said
    for words in (said, run("query", "xyz", *large[0], status=3).err):
        assert "its max_list = 16" in words and "allows that size in mode sealed" in words


def test_what_is_left_does_not_move_with_the_peer_s_graph(pair):
    abc, xyz = pair

    def left():
        return abc.client.call("ping", peer="xyz")["terms"]["left"] | {"frees_in": None}

    abc.client.query("xyz", "nobody", "n1")
    before = left()
    write_links(xyz.graph, [("nobody", "else")])
    assert xyz.client.call("reload")["graph_changed"] and left() == before


def test_the_last_measured_speed_outlives_a_restart_and_sets_the_forecast(lab):
    abc, xyz = lab.pair(FIRST, SECOND, run=False)
    stored = {"version": 1, "peers": {"xyz": {"x25519": [1000.0, 10, 320]}}}
    file = abc.folder / "speeds.json"
    file.write_text(json.dumps(stored))
    start(abc, xyz)
    path = write_links(abc.folder / "pairs.csv", [("a", "b"), ("c", "d")])
    forecast = json.loads(pplpd("submit", "xyz", path, "--dry-run", "--json", holder=abc).stdout)
    assert forecast["seconds"] == pytest.approx(200, abs=1)
    file.unlink()
    abc.stop()
    assert json.loads(file.read_text()) == stored
