"""`pair --blind`, and where the mode is refused."""

import json
import re

import networkx as nx
import pytest

from pplpd.analysis.risk import exposure, risk
from pplpd.core.answering.leakage import blind_size_advice
from pplpd.core.answering.presets import preset
from pplpd.core.crypto.arrays import serial
from pplpd.core.policy import BLIND_SIZES, Policy
from pplpd.core.protocol.index import IndexBuilder
from tests.cli.test_pair import LARGE, settings
from tests.helpers.support import events, start, store_of


@pytest.fixture
def holders(lab):
    return lab.holder("abc", LARGE), lab.holder("xyz")


def test_it_sets_up_both_directions_and_says_what_each_side_gives(command, remarks, holders):
    abc, xyz = holders
    said = remarks("pair", xyz.card, "--blind", holder=abc)
    assert "all 31,125 of our links" in said and "a high share" in said
    assert "reckon 75 links for each pair" in said
    for fact in ("not about whom", "`pairs_per_node` cannot", "our whole graph, of 12.0 MiB"):
        assert fact in said
    assert "it is told outright when we link a pair" in said and "unfinished jobs" not in said
    peer = settings(abc)["xyz"]
    assert (peer.ask.mode, peer.answer.modes) == ("blind", ("psi", "sealed", "blind"))
    report = json.loads(command("pair", xyz.card, "--blind", "--json", holder=abc))
    assert report["links_at_risk"] == 31_125


@pytest.mark.parametrize(("links", "pairs"), [(10, 500), (1_250_000, 500), (5_000_000, 2000)])
def test_a_day_has_one_pair_for_2500_links(links, pairs):
    answer = preset("standard", links, blind=True)["answer"]
    assert (answer["pairs"], answer["total_pairs"]) == (pairs, 10 * pairs)


def test_a_known_peer_keeps_the_rest_of_its_policy(command, remarks, holders):
    abc, xyz = holders
    command("pair", xyz.card, holder=abc)
    command("peer", "set", "xyz", "answer.pairs=900", "answer.total_pairs=70", holder=abc)
    assert "add --replace" in command("pair", xyz.card, "--blind", holder=abc, status=2)
    said = remarks("pair", xyz.card, "--blind", "--replace", holder=abc)
    assert 'ask.mode from "psi" to "blind"' in said and "pairs from 900 to 500" in said
    assert "unfinished jobs keep their mode" in said
    assert settings(abc)["xyz"].answer.total_pairs == 70

    assert "stays as it was" in remarks("pair", xyz.card, "--replace", holder=abc)
    said = remarks("pair", xyz.card, "--replace", "--policy", "standard", holder=abc)
    assert "xyz will now see the pairs that we ask" in said and "unfinished jobs" not in said

    changes = "ask.mode=blind", "answer.direct_links=hide"
    assert "unfinished jobs keep their mode" in remarks("peer", "set", "xyz", *changes, holder=abc)
    assert "told outright" not in remarks("pair", xyz.card, "--blind", "--replace", holder=abc)


def test_whatever_still_names_pairs_to_a_blind_peer_is_warned_of(command, remarks, lab):
    abc, xyz = lab.pair([("x", "a"), ("b", "c")], [("y", "a")], run=False)
    start(abc)
    job = abc.client.submit("xyz", [("x", "y")]).job
    naming = "mode psi shows xyz each pair, though our file for it asks in mode blind"
    assert naming not in command("status", holder=abc)

    command("pair", xyz.card, "--blind", "--replace", holder=abc)
    unfinished = f"job {job} is unfinished, and {naming}"
    for words in (["reload"], ["jobs"], ["retry", job]):
        assert unfinished in remarks(*words, holder=abc)
    assert unfinished in command("status", holder=abc)
    assert unfinished in events(abc, "job.warning")[0]["detail"]
    abc.client.cancel(job)
    assert abc.client.job(job).warning is None
    hidden = abc.client.cancel(abc.client.submit("xyz", [("x", "y")]).job)
    assert (abc.client.job(job).hides_pairs, hidden.hides_pairs) == (False, True)

    for mode in ("psi", None):
        said = [
            abc.client.query("xyz", "x", "y", mode=mode).note,
            abc.client.forecast("xyz", [("x", "y")], mode=mode).warnings,
            abc.client.recommend("xyz", "x", mode=mode, dry_run=True).forecast.warnings,
        ]
        assert [naming in str(each) for each in said] == [mode == "psi"] * 3


def test_check_counts_the_large_nodes_of_the_index_and_names_a_size_without_any(command, lab):
    links = nx.bipartite.random_graph(60, 60, 0.2, seed=1).edges
    graph = nx.Graph((f"u{x}", f"i{y}") for x, y in links)
    abc, _ = lab.pair(graph, [("x", "y")], run=False)
    command("peer", "set", "xyz", "answer.modes=blind", "answer.blind_size=24", holder=abc)
    report = json.loads(command("check", "--json", holder=abc))

    def large_in_index(size):
        return IndexBuilder(store_of(graph), size, serial).large_nodes

    assert max(degree for _, degree in graph.degree) <= 24 and large_in_index(24)
    assert report["peers"][0]["oversized_nodes"] == {"blind_size": large_in_index(24)}
    [size] = map(int, re.findall(r"with blind_size = (\d+)", str(report["advice"])))
    assert not large_in_index(size) and large_in_index(BLIND_SIZES[BLIND_SIZES.index(size) - 1])
    assert "nodes are too large for its blind_size" in command("check", holder=abc)


def test_no_size_is_advised_if_none_would_do():
    graph = store_of(nx.star_graph(map(str, range(5000))))
    [advice] = blind_size_advice("xyz", Policy(modes=("blind",)), graph)
    assert "4096, would leave 1 node too large" in advice


def test_noise_excludes_the_mode(command, holders):
    abc, xyz = holders
    words = "pair", xyz.card, "--policy", "wary"
    assert "would void" in command(*words, "--blind", holder=abc, status=2)
    command(*words, holder=abc)
    for words in (
        ("pair", xyz.card, "--blind", "--replace"),
        ("peer", "set", "xyz", "answer.modes=sealed,blind"),
    ):
        assert "would void" in command(*words, holder=abc, status=2)


def test_a_size_off_the_ladder_is_refused(command, holders):
    abc, xyz = holders
    command("pair", xyz.card, holder=abc)
    said = command("peer", "set", "xyz", "answer.blind_size=300", holder=abc, status=2)
    assert "must be one of 16, 24, 32" in said


def test_replicas_may_ask_in_the_mode_but_not_answer(command, holders):
    abc, xyz = holders
    command("pair", xyz.card, "--blind", holder=abc)
    abc.configure({"database": "postgresql://127.0.0.1:1/none"})
    for words in (
        ("check",),
        ("pair", xyz.card, "--blind"),
        ("peer", "set", "xyz", "answer.pairs=5"),
    ):
        assert "an index of its own" in command(*words, holder=abc, status=2)
    command("peer", "set", "xyz", "answer.modes=psi", holder=abc)
    assert settings(abc)["xyz"].ask.mode == "blind"


def test_no_estimate_of_risk_counts_on_pairs_per_node_or_probes():
    graph, limits = store_of(LARGE), {"pairs": 100, "pairs_per_node": 0, "probes": 0}
    assert risk(Policy(modes=("psi",), **limits), graph).links == 0
    usual, wide = (Policy(modes=("psi", "blind"), blind_size=n, **limits) for n in (256, 4096))
    assert (risk(usual, graph).links, risk(wide, graph).links) == (7500, 10_600)
    assert exposure(usual, graph).links_tested == 100 * 20
    assert exposure(usual, store_of(nx.Graph())).links_at_risk == 0
