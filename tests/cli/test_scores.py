"""The weighted scores and `linked`, through real daemons, against their definition."""

import csv
import json

import networkx as nx
import pandas as pd
import pytest

from tests.helpers.support import joint_count, joint_paths, set_policy, split_in_two, write_links
from tests.helpers.weighted import weighted_scores

WHOLE = nx.les_miserables_graph()
FIRST, SECOND = split_in_two(WHOLE)
WEIGHTED = ["adamic_adar", "resource_allocation"]
OURS, THEIRS, BOTH = (
    next(link for link in WHOLE.edges if (FIRST.has_edge(*link), SECOND.has_edge(*link)) == where)
    for where in ((True, False), (False, True), (True, True))
)
OPEN = "Myriel", "Javert"


@pytest.fixture(scope="module")
def daemons(shared_lab):
    abc, xyz = shared_lab.pair(FIRST, SECOND, degrees=True)
    abc.trust(xyz, {"ask": {"suite": "auto"}})
    abc.client.call("reload")
    return abc, xyz


@pytest.fixture
def pair(daemons):
    set_policy(*reversed(daemons), neighbour_degrees=True, direct_links="disclose")
    return daemons


def truth(x, y):
    count = {"common_neighbours": joint_count(FIRST, SECOND, x, y)}
    return pytest.approx(count | weighted_scores(FIRST, SECOND, x, y), rel=1e-12)


def figures(row):
    return {name: float(row[name]) for name in ("common_neighbours", *WEIGHTED)}


def test_a_frame_of_links_and_others_gets_the_scores_of_the_definition(pair):
    set_policy(*reversed(pair), direct_links="hide")
    pairs = [*list(WHOLE.edges)[::6], *sorted(map(sorted, nx.non_edges(WHOLE)))[::90]]
    frame = pd.DataFrame(pairs, columns=["x", "y"])
    scored = pair[0].client.score("xyz", frame, scores=WEIGHTED, linked=True)
    assert list(map(figures, scored.to_dict("records"))) == [truth(*each) for each in pairs]
    assert list(scored.status == "linked_locally") == [FIRST.has_edge(*each) for each in pairs]


def test_auto_takes_strict_for_them_in_one_round_trip(pair, run):
    def ask(*words):
        before = pair[1].client.call("budget")[0]["pairs"]["used"]
        result = json.loads(run("query", "xyz", *OPEN, "--json", *words).out)
        return result, pair[1].client.call("budget")[0]["pairs"]["used"] - before

    assert ask()[0]["suite"] == "x25519"
    result, charged = ask("--scores", "adamic-adar,resource_allocation")
    assert (result["suite"], charged) == ("strict", 1)
    assert figures(result | result["scores"]) == truth(*OPEN)
    [(*_, jaccard)] = nx.jaccard_coefficient(WHOLE, [OPEN])
    mixed = ask("--scores", "jaccard,adamic_adar")[0]["scores"]
    assert mixed == {"jaccard": jaccard, "adamic_adar": result["scores"]["adamic_adar"]}


@pytest.mark.parametrize("mode", ["psi", "sealed"])
def test_linked_counts_our_own_links_unless_the_peer_halts(pair, run, mode):
    said = run("query", "xyz", *OURS, "--linked", "--mode", mode).out
    assert "already linked" in said and f"have {joint_count(FIRST, SECOND, *OURS)} common" in said
    assert "common" not in run("query", "xyz", *OURS, "--mode", mode).out
    said = run("query", "xyz", *BOTH, "--linked", "--mode", mode)
    assert "common" not in said.out and 'direct_links = "hide"' in said.err


def test_a_file_of_results_gains_a_column_only_for_a_score_that_was_asked_for(pair, run, tmp_path):
    path = write_links(tmp_path / "pairs.csv", [OURS, OPEN, THEIRS, BOTH])

    def results(*words):
        job = json.loads(run("submit", "xyz", path, "--check", "--json", *words).out)["job"]
        return list(csv.DictReader(run("results", job).out.splitlines()))

    plain, rows = results("--cover"), results("--linked", "--scores", ",".join(WEIGHTED))
    assert list(rows[0]) == [*plain[0], *WEIGHTED] and plain[0]["common_neighbours"] == ""
    assert [row["status"] for row in rows] == [row["status"] for row in plain]
    assert list(map(figures, rows[:2])) == [truth(*OURS), truth(*OPEN)]
    assert [row["adamic_adar"] for row in rows[2:]] == ["", ""] and "hide" in rows[3]["note"]


def test_a_frame_says_why_a_link_of_both_has_no_count(pair, caplog):
    scored = pair[0].client.score("xyz", [OURS, BOTH], linked=True)
    assert scored["common_neighbours"].is_null().to_pylist() == [False, True]
    assert "1 pair" in caplog.text and 'direct_links = "hide"' in caplog.text


def test_a_recommendation_ranks_by_a_weighted_score(pair, run):
    x, words = "Cosette", ["--scores", "resource_allocation", "--shortlist", 25, "--top", 25]
    ranked = json.loads(run("recommend", "xyz", x, *words, "--json").out)
    names = [row["y"] for row in ranked if row["status"] == "ok"]

    def by_count(y):
        return -joint_count(FIRST, SECOND, x, y), y

    def by_score(y):
        return -round(weighted_scores(FIRST, SECOND, x, y)["resource_allocation"], 9), by_count(y)

    assert names == sorted(names, key=by_score) != sorted(names, key=by_count)


def test_what_stands_in_the_way_of_weighted_scores_is_named(pair, run, tmp_path):
    set_policy(*reversed(pair), neighbour_degrees=False)
    words, key = ["--scores", "adamic_adar"], "neighbour_degrees = true"
    assert key in run("query", "xyz", *OPEN, *words, status=3).err
    path = write_links(tmp_path / "pairs.csv", [OPEN])
    assert key in run("submit", "xyz", path, "--dry-run", *words).err
    assert "--mode psi" in run("query", "xyz", *OPEN, *words, "--mode", "sealed", status=2).err


@pytest.mark.parametrize("suite", ["strict", "x25519"])
def test_katz_adds_the_paths_of_both_graphs_if_the_peer_allows_it(pair, run, suite):
    abc, xyz = pair
    abc.trust(xyz, {"ask": {"suite": suite}})
    abc.client.call("reload")
    set_policy(xyz, abc, paths=False)
    before = xyz.client.call("budget")[0]["pairs"]["used"]
    assert "`paths = true`" in run("query", "xyz", *OPEN, "--scores", "katz", status=3).err
    assert xyz.client.call("budget")[0]["pairs"]["used"] == before

    set_policy(xyz, abc, paths=True, direct_links="hide")
    pairs = [OPEN, OURS, THEIRS, BOTH, ("Marius", "Fantine"), ("Valjean", "nobody")]
    for row in abc.client.score("xyz", pairs, scores="katz", linked=True).to_pylist():
        ends = row["x"], row["y"]
        paths, common = joint_paths(FIRST, SECOND, *ends), joint_count(FIRST, SECOND, *ends)
        assert row["paths"] == paths
        assert row["katz"] == pytest.approx(0.005**2 * common + 0.005**3 * paths, rel=1e-12)
    assert abc.client.query("xyz", *OPEN).paths is None
    assert "sealed" in run("query", "xyz", *OPEN, "--scores=katz", "--mode=sealed", status=2).err
    abc.trust(xyz, {"ask": {"suite": "auto"}})
    abc.client.call("reload")
