"""`evaluate --peer`, against what networkx makes of the pairs that the partner saw."""

import json
from itertools import product
from statistics import mean

import networkx as nx
import pytest

from pplpd.analysis.evaluation.live import draw_sample, measure
from pplpd.model.results import Result
from tests.helpers.support import audited_pairs, joint_count, pplpd, split_graph, start, store_of

FIRST, SECOND = split_graph()


def area(links, non_links, score):
    duels = product(map(score, links), map(score, non_links))
    return mean((ours > theirs) + (ours == theirs) / 2 for ours, theirs in duels)


def alone(pair):
    return joint_count(FIRST, FIRST, *pair)


def together(pair):
    return float("inf") if SECOND.has_edge(*pair) else joint_count(FIRST, SECOND, *pair)


def named_sample(pairs, seed):
    store = store_of(FIRST)
    return [
        [(store.name(x), store.name(y)) for x, y in sample.tolist()]
        for sample in draw_sample(store, pairs, None, seed)
    ]


def test_a_partner_whose_links_are_random_seems_no_help():
    noise = nx.relabel_nodes(nx.gnm_random_graph(120, 900, seed=1), "n{}".format)

    def answer(x, y):
        return Result(x, y, "ok", "psi", joint_count(FIRST, noise, x, y), alone((x, y)))

    report = measure(1, 300, *([answer(*pair) for pair in each] for each in named_sample(300, 1)))
    assert report.against_two_hops.alone.auc > 0.45
    assert report.auc_gain_interval[0] < 0 < report.auc_gain_interval[1]


def test_the_figures_match_networkx_under_the_default_policy(lab, command):
    abc, xyz = lab.holder("abc", FIRST), lab.holder("xyz", SECOND)
    command("pair", xyz.card, holder=abc)
    command("pair", abc.card, holder=xyz)
    start(abc, xyz)
    words = "evaluate", "--peer", "xyz", "--pairs", 45, "--seed", 1
    assert "15 links of ours" in command(*words, "--dry-run", holder=abc)
    assert audited_pairs(xyz) == []

    done = pplpd(*words, "--json", holder=abc)
    assert done.stderr.startswith("xyz sees 45 pairs")
    report = json.loads(done.stdout)
    seen = audited_pairs(xyz)
    links = [pair for pair in seen if FIRST.has_edge(*pair)]
    assert (len(seen), len(links)) == (45, 15) and seen[:15] != links
    _, far, near = (
        [pair for pair in pairs if not SECOND.has_edge(*pair)] for pairs in named_sample(45, seed=1)
    )
    assert set(map(frozenset, far + near)) < set(map(frozenset, seen))

    def mean_area(links, score):
        return mean([area(links, far, score), area(filter(alone, links), near, score)])

    undisclosed = [pair for pair in links if not SECOND.has_edge(*pair)]
    assert report["alone"]["auc"] == pytest.approx(mean_area(links, alone))
    assert report["together"]["auc"] == pytest.approx(mean_area(links, together))
    counts_only = report["without_disclosed"]["together"]["auc"]
    assert counts_only == pytest.approx(mean_area(undisclosed, together))
    assert report["disclosed"] == {
        "links": 15 - len(undisclosed),
        "new_links": 30 - len(far + near),
    }
    low, high = report["together"]["auc_interval"]
    assert low < report["together"]["auc"] <= high

    again = command("evaluate", "--job", report["job"], holder=abc)
    assert f"{report['together']['auc']:.2f} ({low:.2f} to {high:.2f})" in again


@pytest.mark.parametrize("seed", range(3))
def test_a_sample_has_links_and_two_sorts_of_non_link(seed):
    links, far, near = named_sample(100, seed)
    assert list(map(len, (links, far, near))) == [34, 33, 33]
    assert len({frozenset(pair) for pair in links + far + near}) == 100
    assert all(FIRST.has_edge(*pair) for pair in links)
    assert not any(FIRST.has_edge(*pair) or pair[0] == pair[1] for pair in far)
    assert all(nx.shortest_path_length(FIRST, *pair) == 2 for pair in near)
