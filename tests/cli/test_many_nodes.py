"""The table of recommendations, through two real daemons."""

import csv
import io
import json
import shlex

import networkx as nx
import pandas as pd
import pytest

from pplpd import InputError
from tests.helpers.holders import NO_LIMITS
from tests.helpers.support import (
    audited_pairs,
    eventually,
    joint_count,
    joint_paths,
    kill,
    set_policy,
    split_graph,
    start,
    walk_merits,
)

FIRST, SECOND = split_graph()
NODES = sorted(FIRST, key=FIRST.degree, reverse=True)[:6]


@pytest.fixture(scope="module")
def daemons(shared_lab):
    return shared_lab.pair(FIRST, SECOND, paths=True, degrees=True)


@pytest.fixture
def pair(daemons):
    set_policy(*reversed(daemons), **NO_LIMITS)
    return daemons


@pytest.fixture
def nodes(tmp_path):
    (tmp_path / "nodes.txt").write_text("\n".join(NODES))
    return tmp_path / "nodes.txt"


def used(xyz):
    return xyz.client.call("budget")[0]["pairs"]["used"]


def shortlist(x, size):
    merits = walk_merits(FIRST, x)
    return sorted(merits, key=merits.get, reverse=True)[:size]


def expected_rows(nodes, size, top):
    rows = []
    for x in nodes:
        asked = []
        for place, y in enumerate(shortlist(x, size)):
            local = len(nx.common_neighbors(FIRST, x, y))
            if SECOND.has_edge(x, y):
                asked.append(((0, -local, place, y), "linked_at_peer", None, local))
            else:
                count = joint_count(FIRST, SECOND, x, y)
                asked.append(((1, -count, place, y), "ok", count, local))
        best = enumerate(sorted(asked)[:top], 1)
        rows += [(x, order[-1], rank, *result) for rank, (order, *result) in best]
    return rows


def as_rows(results):
    keys = "x", "y", "rank", "status", "common_neighbours", "local"
    return [tuple(result.get(key) for key in keys) for result in results]


def test_the_table_matches_networkx_and_a_shared_pair_is_paid_for_once(pair, run, nodes):
    _, xyz = pair
    distinct = {frozenset((x, y)) for x in NODES for y in shortlist(x, 25)}
    plan = json.loads(run("recommend", "xyz", "--nodes", nodes, "--dry-run", "--json").out)
    assert plan["pairs"] == len(distinct) < 25 * len(NODES)

    before = used(xyz)
    table = json.loads(run("recommend", "xyz", "--nodes", nodes, "--json").out)
    assert as_rows(table) == expected_rows(NODES, 25, 10)
    assert {row["status"] for row in table} == {"ok", "linked_at_peer"}
    assert used(xyz) - before == len(distinct)
    assert set(map(frozenset, audited_pairs(xyz)[-len(distinct) :])) == distinct


@pytest.mark.parametrize(("suite", "mode"), [("strict", "psi"), ("auto", "sealed")])
def test_the_other_protocols_give_the_same_table(pair, suite, mode):
    abc, xyz = pair
    abc.trust(xyz, {"ask": {"suite": suite}})
    abc.client.call("reload")
    table = abc.client.predict("xyz", NODES[-2:], shortlist=2, mode=mode)
    abc.trust(xyz, {"ask": {"suite": "auto"}})
    abc.client.call("reload")
    assert as_rows(table.to_pylist()) == expected_rows(NODES[-2:], 2, 10)


def test_predict_answers_in_the_library_of_its_nodes_and_ranks_by_the_score(pair):
    table = pair[0].client.predict("xyz", pd.Index(NODES[:2]), shortlist=8, scores="katz")
    counted = table[table.status == "ok"]
    assert list(counted.paths) == [
        joint_paths(FIRST, SECOND, r.x, r.y) for r in counted.itertuples()
    ]
    for _, rows in counted.groupby("x"):
        assert rows.katz.is_monotonic_decreasing and len(rows) > 1


@pytest.mark.parametrize("extras", [[], ["--scores", "jaccard"], ["--decoys", 1]])
def test_pairs_caps_all_that_a_job_spends(pair, run, extras):
    before = used(pair[1])
    text, said = run("recommend", "xyz", "--all", "--pairs", 40, "--format", "csv", *extras)
    assert "will have under 10 rows" in said
    assert 30 < used(pair[1]) - before <= 40
    rows = list(csv.DictReader(io.StringIO(text)))
    assert all(row["y"] in shortlist(row["x"], 25) for row in rows) and len(rows) > 10


def test_a_short_budget_finishes_whole_nodes_and_the_forecast_says_how_many(
    pair, run, nodes, command
):
    abc, xyz = pair
    first_two = {frozenset((x, y)) for x in NODES[:2] for y in shortlist(x, 10)}
    set_policy(xyz, abc, pairs=used(xyz) + len(first_two))
    words = "recommend", "xyz", "--nodes", nodes, "--shortlist", 10, "--json"
    forecast = json.loads(run(*words, "--dry-run").out)["forecast"]
    finished = forecast["nodes"]["now"]
    assert (finished, forecast["nodes"]["ever"]) == (2, len(NODES))

    job = abc.client.recommend_many("xyz", NODES, shortlist=10).job
    eventually(lambda: abc.client.job(job).state == "waiting")
    kill(abc)
    start(abc)
    so_far = run("results", job, "--ranked", "--so-far", "--json")
    assert as_rows(json.loads(so_far.out)) == expected_rows(NODES[:finished], 10, 10)
    assert ", ".join(NODES[finished:]) in so_far.err
    assert json.loads(run("results", job, "--missing", "--json").out) == NODES[finished:]

    command(*shlex.split(forecast["peer_set"])[1:], holder=xyz)
    xyz.client.call("reload")
    table = json.loads(run("results", job, "--ranked", "--json").out)
    assert as_rows(table) == expected_rows(NODES, 10, 10)


@pytest.mark.parametrize(
    ("content", "words", "cause"),
    [
        ("", ["xyz"], "has no nodes"),
        ("n1", ["xyz,nobody"], "unknown peer nobody"),
        ("n1", ["xyz,xyz"], "twice"),
        ("n1", ["xyz", "n2"], "give one of"),
        ("n1", ["xyz", "--all"], "give one of"),
        ("n1\n" + "n" * 5000, ["xyz"], "line 2"),
        ("n1", ["xyz", "--pairs", 1, "--decoys", 1], "does not pay"),
    ],
)
def test_bad_input_queues_nothing(pair, run, nodes, content, words, cause):
    nodes.write_text(content)
    jobs = pair[0].client.jobs()
    done = run("recommend", *words, "--nodes", nodes, "--json", status=2)
    assert cause in done.err and cause in json.loads(done.out)["error"]
    assert pair[0].client.jobs() == jobs


def test_a_header_that_is_taken_for_a_node_is_named(pair, run, nodes):
    nodes.write_text("customer\nn1\nn2")
    words = "recommend", "xyz", "--nodes", nodes, "--dry-run"
    assert "lacks 1 of the 3 nodes, such as 'customer'" in run(*words).err
    assert "lacks" not in run(*words, "--columns", "customer").err


def test_candidates_that_the_cap_pays_for_are_all_sent_so_no_gap_shows_a_link(pair):
    abc, xyz = pair
    x = NODES[0]
    candidates = [*list(FIRST[x])[:3], *shortlist(x, 4)]
    table = abc.client.predict("xyz", [x], candidates=candidates, pairs=7)
    assert set(audited_pairs(xyz)[-7:]) == {(x, y) for y in candidates}
    assert sorted(table["y"].to_pylist()) == sorted(candidates[3:])
    short = abc.client.recommend_many("xyz", [x], candidates=candidates, pairs=6, dry_run=True)
    assert short.pairs == 4 and "can tell our links" in short.leak


def test_a_node_that_opts_out_is_not_sent_even_from_a_pair_that_awaits_its_turn(lab):
    abc, xyz = lab.pair(FIRST, SECOND, pairs_per_second=1)
    job = abc.client.recommend_many("xyz", [NODES[0], "stranger"], shortlist=12, decoys=1).job
    eventually(lambda: abc.client.job(job).done)
    (abc.folder / "protected.txt").write_text(NODES[0])
    abc.configure({"graph": {"protected": "protected.txt"}})
    abc.client.call("reload", accept_shrink=True)
    seen = len(audited_pairs(xyz))
    set_policy(xyz, abc, **NO_LIMITS)
    results = list(abc.client.results(job, wait=True))

    later = audited_pairs(xyz)[seen:]
    assert sum(NODES[0] in pair for pair in later) <= 2  # which were on their way
    assert sum(each.x == "stranger" and each.is_answered for each in results) >= 12
    assert all("opted out" in result.reason for result in results if not result.is_answered)


def test_with_two_kinds_of_node_our_own_order_stands_and_decoys_are_of_the_other_kind(lab):
    links = [(f"u{x}", f"i{y}") for x, y in nx.bipartite.random_graph(20, 20, 0.2, seed=1).edges]
    abc, xyz = lab.pair(links, [("u0", "other")], run=False)
    for holder in (abc, xyz):
        holder.configure({"graph": {"prefixes": ["user:", "item:"]}})
    start(abc, xyz)
    table = abc.client.predict("xyz", ["user:u1", "item:i21"], top=3, shortlist=5, decoys=4)
    graph = nx.Graph((f"user:{x}", f"item:{y}") for x, y in links)
    for row in table.to_pylist():
        merits = {
            y: merit for y, merit in walk_merits(graph, row["x"]).items() if y[0] != row["x"][0]
        }
        assert merits[row["y"]] == pytest.approx(sorted(merits.values())[-row["rank"]])
    assert len(table) == 6
    for x in ("user:u1", "item:i21"):
        plan = abc.client.recommend("xyz", x, top=3, shortlist=5, decoys=4)
        alone = [result.y for result in abc.client.ranking(plan.job)]
        assert alone == [row["y"] for row in table.to_pylist() if row["x"] == x]
        assert "three hops from x" in plan.leak and plan.forecast.nodes is None
    assert all(x[0] != y[0] for x, y in audited_pairs(xyz))


def test_no_nodes_are_not_taken_for_all_nodes(pair):
    with pytest.raises(InputError, match="no nodes"):
        pair[0].client.predict("xyz", [])
