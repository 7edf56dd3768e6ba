"""Shortlists against walks that are counted one by one."""

import networkx as nx
import numpy as np
import pytest

from pplpd.analysis import shortlists
from pplpd.analysis.shortlists import by_common_neighbours, by_walks, kinds_of, within_budget
from pplpd.model.graph import EMPTY
from tests.helpers.support import store_of, walk_merits


def random_graph(seed):
    graph = nx.powerlaw_cluster_graph(60, 2, 0.3, seed=seed)
    graph.add_edges_from([(60, 61), (62, 63), (63, 64)])  # no walk leaves these
    return nx.relabel_nodes(graph, str)


def for_all(store, size, **options):
    return by_walks(store, np.arange(store.nodes, dtype=np.int32), size, **options)


def named(store, lists):
    rows = zip(lists.nodes.tolist(), lists.candidates.tolist(), strict=True)
    return {store.name(x): [store.name(y) for y in row if y != EMPTY] for x, row in rows}


def distinct_pairs(store, lists):
    return {frozenset((x, y)) for x, row in named(store, lists).items() for y in row}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("size", [1, 7, 100])
def test_a_shortlist_has_the_strangers_of_highest_merit(seed, size, monkeypatch):
    monkeypatch.setattr(shortlists, "_ENTRIES_AT_A_TIME", 500)
    graph = random_graph(seed)
    store = store_of(graph)
    lists = for_all(store, size)
    for (x, chosen), shown in zip(named(store, lists).items(), lists.merits, strict=True):
        merits = walk_merits(graph, x)
        best = sorted(merits.values(), reverse=True)[:size]
        assert len(set(chosen)) == len(chosen)
        assert [merits[y] for y in chosen] == pytest.approx(best)
        assert shown[: len(best)] == pytest.approx(best)


def test_the_best_connected_fill_a_list_that_walks_cannot():
    graph = random_graph(1)
    store = store_of(graph)
    lists = by_walks(store, np.array([store.find("60"), store.nodes], np.int32), 3)
    highest = sorted(dict(graph.degree).values(), reverse=True)[:3]
    assert store.degrees()[lists.candidates].tolist() == [highest, highest]


def test_a_limit_on_work_drops_only_third_steps(monkeypatch):
    graph = random_graph(1)
    store = store_of(graph)
    monkeypatch.setattr(shortlists, "_THIRD_STEPS", 40 * store.nodes)
    lists = for_all(store, 5)
    lost = []
    for (x, chosen), shown in zip(named(store, lists).items(), lists.merits, strict=True):
        whole = walk_merits(graph, x)
        two_steps = nx.resource_allocation_index(graph, [(x, y) for y in chosen])
        for (_, y, least), merit in zip(two_steps, shown, strict=True):
            assert least - 1e-6 <= merit <= whole[y] + 1e-6
            lost.append(whole[y] - merit)
    assert max(lost) > 0.01


def test_with_two_kinds_of_node_a_candidate_is_of_the_other_kind():
    links = nx.bipartite.random_graph(15, 15, 0.2, seed=1).edges
    store = store_of(nx.Graph((f"user:{x}", f"item:{y}") for x, y in links))
    lists = for_all(store, 4, kinds=kinds_of(store, ("user:", "item:")))
    for x, chosen in named(store, lists).items():
        assert len(chosen) == 4 and all(y[:4] != x[:4] for y in chosen)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("most", [2, 6, 12])
def test_candidates_that_are_too_large_come_last_and_no_list_gets_shorter(seed, most):
    graph = random_graph(seed)
    store = store_of(graph)
    usual = named(store, for_all(store, 20))
    for x, chosen in named(store, for_all(store, 20, most_neighbours=most)).items():
        merits = walk_merits(graph, x)
        fitting = {y: merit for y, merit in merits.items() if len({*graph[x], *graph[y]}) <= most}
        best = sorted(fitting.values(), reverse=True)[:20]
        assert [fitting[y] for y in chosen[: len(best)]] == pytest.approx(best)
        assert len(set(chosen)) == len(usual[x]) and set(chosen) <= set(merits)

        alone = by_common_neighbours(store, store.find(x), 20, most_neighbours=most)
        assert set(named(store, alone)[x][: len(best)]) <= set(fitting)


@pytest.mark.parametrize("budget", [1, 30, 64, 150, 400])
def test_a_budget_is_spent_in_full_and_serves_every_node_before_any_gets_more(budget):
    store = store_of(random_graph(2))
    lists = for_all(store, 10)
    kept = within_budget(lists, budget, top=3)
    assert len(distinct_pairs(store, kept)) == budget
    assert distinct_pairs(store, kept) <= distinct_pairs(store, lists)
    served = (kept.candidates[:, 0] != EMPTY).sum()
    assert min(budget, store.nodes) <= served


@pytest.mark.parametrize("budget", [3, 50, 200])
def test_a_budget_also_pays_for_degrees_and_decoys(budget):
    store = store_of(random_graph(2))
    kept = within_budget(for_all(store, 10), budget + 4, top=3, with_degrees=True, decoys=2)
    pairs, served = distinct_pairs(store, kept), (kept.candidates != EMPTY).any(axis=1).sum()
    assert budget - 3 <= len(pairs) + len(set().union(*pairs)) + 4 * served <= budget + 4
