import time
from contextlib import asynccontextmanager, closing

import networkx as nx
import pytest
import trio

from pplpd.crypto.batches import cut
from pplpd.crypto.x25519 import X25519, Portable
from pplpd.masks.pool import MaskPool, PoolPlan, Tally
from pplpd.protocol.strict import LISTS, TABLES
from pplpd.workers import Workers
from tests.support import store_of

GRAPH = store_of(nx.relabel_nodes(nx.random_regular_graph(8, 200, seed=1), str))
GROUP = X25519(Portable())
SUITE = "x25519"


@asynccontextmanager
async def filling(memory=2**17, *, sealed=False, graph=GRAPH):
    with closing(Workers()) as workers:
        pool = MaskPool(
            graph,
            PoolPlan(memory, frozenset([SUITE, "blanks"][: 1 + sealed])),
            Portable(),
            workers,
            Tally(),
        )
        async with trio.open_nursery() as nursery:
            nursery.start_soon(pool.fill)
            yield pool, workers
            nursery.cancel_scope.cancel()


async def until_idle(pool):
    while True:
        await trio.sleep(0.005)
        if pool._has_work.statistics().tasks_waiting:
            return


async def test_every_node_gets_a_right_bundle_once():
    async with filling() as (pool, _):
        await until_idle(pool)
        assert pool.status()["ready"] == 1
        masks = [pool.take(SUITE, node).spend() for node in range(GRAPH.nodes)]
        again = pool.take(SUITE, 0).spend()
        status = pool.status()
        assert (status["ready"], status["hits"], status["misses"]) == (0, GRAPH.nodes, 1)
        await until_idle(pool)
        assert pool.status()["ready"] == 1
    assert again.elements is None
    assert len({mask.key for mask in [*masks, again]}) == GRAPH.nodes + 1
    for node, mask in enumerate(masks):
        points = GROUP.hash_ids([GRAPH.encoded_name(n) for n in GRAPH.neighbours(node)])
        assert mask.elements.tobytes() == GROUP.mask([(mask.key, points)])[0].tobytes()


async def test_a_small_pool_keeps_its_limit_and_favours_wanted_nodes():
    async with filling(30_000) as (pool, _):
        await until_idle(pool)
        assert 0.2 < pool.status()["ready"] < 0.5
        for node in range(150, 200):
            pool.expect(SUITE, [(node, 2)])
            await until_idle(pool)
            assert pool.status()["memory"] <= 30_000
        ready = [
            pool.take(SUITE, node).spend().elements is not None for node in (199, 199, 199, 150)
        ]
        assert ready == [True, True, False, False]


async def test_queued_nodes_come_first_and_busy_ones_get_several():
    async with filling(2**18) as (pool, _):
        pool.expect(SUITE, [(199, 5)])
        while not pool.status()["ready"]:
            await trio.lowlevel.checkpoint()
        assert all(pool.take(SUITE, 199).spend().elements is not None for _ in range(5))
        assert pool.take(SUITE, 0).spend().elements is None


async def test_strict_joins_the_plan_at_its_first_use_and_prepares_no_small_node():
    stars = store_of(nx.relabel_nodes(nx.complete_bipartite_graph(3, 17), "{:02}".format))
    async with filling(2**20, graph=stars) as (pool, _):
        await until_idle(pool)
        for recipe in (TABLES, LISTS):
            assert pool.take(recipe.name, 0).spend().elements is None
        assert pool.status()["ready"] < 1
        await until_idle(pool)
        assert pool.status()["ready"] == 1
        for recipe in (TABLES, LISTS):
            hub, *others = (pool.take(recipe.name, n).spend().elements for n in (1, 7, None))
            assert len(hub) == 24 and others == [None, None]
        assert pool.status()["misses"] == 2


async def test_filling_stands_still_while_a_query_runs():
    async with filling() as (pool, workers):
        await workers.run("lane", lambda: time.sleep(0.3))
        assert pool.status()["ready"] == 0
        await until_idle(pool)
        assert pool.status()["ready"] == 1


@pytest.mark.parametrize("memory", [0, 2**17])
async def test_no_dummy_is_handed_out_twice(memory):
    async with filling(memory) as (pool, workers):
        dummies = []
        for _ in range(3):
            await until_idle(pool)
            taken = await workers.run("lane", lambda: pool.supplies(SUITE).dummies(200))
            dummies += cut(taken.tobytes(), 32)
            pool.take(SUITE, 0)
    assert len(set(dummies)) == 600


@pytest.mark.parametrize("in_use", [False, True])
async def test_blanks_are_made_only_where_sealed_is_in_use(in_use):
    async with filling(2**19, sealed=in_use) as (pool, _):
        await until_idle(pool)
        blanks = [pool.take_blank(100).spend() for _ in range(5)]
    assert [len(blank.cells) >= 100 for blank in blanks] == [in_use] * 4 + [False]
    assert len({blank.key.public for blank in blanks}) == 5


async def test_a_blank_taken_while_it_grows_does_not_come_back():
    async with filling(2**22, sealed=True) as (pool, _):
        keys = []
        for _ in range(8):
            await trio.sleep(0.03)
            keys.append(pool.take_blank(3000).spend().key.public)
    assert len(set(keys)) == 8


async def test_spread_keeps_order_and_passes_errors_on():
    def work(start, stop):
        if start == 500:
            raise ValueError("the chunk's own")
        return list(range(start, stop))

    with closing(Workers()) as workers:
        chunks = await workers.run("lane", lambda: workers.spread(work, 495, 10))
        assert [number for chunk in chunks for number in chunk] == list(range(495))
        with pytest.raises(ValueError, match="own"):
            await workers.run("lane", lambda: workers.spread(work, 1000, 10))
