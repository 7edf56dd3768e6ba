import queue
from contextlib import asynccontextmanager, closing

import networkx as nx
import pytest
import trio

from pplpd.crypto.batches import cut
from pplpd.crypto.x25519 import X25519, Portable
from pplpd.precomputed.pool import HitCounter, MaskPool, PoolPlan
from pplpd.protocol.dh_psi import DH_X25519
from pplpd.protocol.sealed import FILTERS
from pplpd.protocol.strict import ANSWERER_MASKS, ASKER_MASKS
from pplpd.workers import Workers
from tests.helpers.support import store_of

GRAPH = store_of(nx.relabel_nodes(nx.random_regular_graph(8, 200, seed=1), str))
GROUP = X25519(Portable())
KIND = DH_X25519.profile.asker_masks


@asynccontextmanager
async def filling(memory=2**17, *, sealed=False, graph=GRAPH):
    with closing(Workers()) as workers:
        pool = MaskPool(
            graph,
            PoolPlan(memory, frozenset([KIND, FILTERS][: 1 + sealed])),
            Portable(),
            workers,
            HitCounter(),
        )
        async with trio.open_nursery() as nursery:
            nursery.start_soon(pool.fill)
            yield pool, workers
            nursery.cancel_scope.cancel()


async def until(condition):
    while not condition():  # noqa: ASYNC110 (the pool has no event for it)
        await trio.sleep(0.005)


async def until_idle(pool):
    await until(lambda: pool._has_work.statistics().tasks_waiting)


async def test_every_node_gets_a_right_mask_once():
    async with filling() as (pool, _):
        await until_idle(pool)
        assert pool.status().ready == 1
        masks = [pool.take(KIND, node).spend() for node in range(GRAPH.nodes)]
        again = pool.take(KIND, 0).spend()
        status = pool.status()
        assert (status.ready, status.hits, status.misses) == (0, GRAPH.nodes, 1)
        await until_idle(pool)
        assert pool.status().ready == 1
    assert again.elements is None
    assert len({mask.key for mask in [*masks, again]}) == GRAPH.nodes + 1
    for node, mask in enumerate(masks):
        points = GROUP.hash_ids([GRAPH.encoded_name(n) for n in GRAPH.neighbours(node)])
        assert mask.elements.tobytes() == GROUP.mask([(mask.key, points)])[0].tobytes()


async def test_a_small_pool_keeps_its_limit_and_favours_wanted_nodes():
    async with filling(30_000) as (pool, _):
        await until_idle(pool)
        assert 0.2 < pool.status().ready < 0.5
        for node in range(150, 200):
            pool.expect(KIND, [(node, 2)])
            await until_idle(pool)
            assert pool.status().memory <= 30_000
        ready = [
            pool.take(KIND, node).spend().elements is not None for node in (199, 199, 199, 150)
        ]
        assert ready == [True, True, False, False]


async def test_queued_nodes_come_first_and_busy_ones_get_several():
    async with filling(2**18) as (pool, _):
        pool.expect(KIND, [(199, 5)])
        store, first_batch = pool._cache(KIND)._store, trio.Event()
        put = store.put
        store.put = lambda *batch: put(*batch) or first_batch.set()
        await first_batch.wait()
        assert all(pool.take(KIND, 199).spend().elements is not None for _ in range(5))
        assert pool.take(KIND, 0).spend().elements is None


async def test_strict_joins_the_plan_at_its_first_use_and_prepares_no_small_node():
    stars = store_of(nx.relabel_nodes(nx.complete_bipartite_graph(3, 17), "{:02}".format))
    async with filling(2**20, graph=stars) as (pool, _):
        await until_idle(pool)
        for kind in (ASKER_MASKS, ANSWERER_MASKS):
            assert pool.take(kind, 0).spend().elements is None
        assert pool.status().ready < 1
        await until_idle(pool)
        assert pool.status().ready == 1
        for kind in (ASKER_MASKS, ANSWERER_MASKS):
            hub, *others = (pool.take(kind, n).spend().elements for n in (1, 7, None))
            assert len(hub) == 24 and others == [None, None]
        assert pool.status().misses == 2


async def test_filling_stands_still_while_a_query_runs():
    async with filling() as (pool, workers):
        pauses, until_quiet = queue.SimpleQueue(), workers._until_quiet
        workers._until_quiet = lambda: pauses.put(pause := until_quiet()) or pause
        assert await workers.run("lane", lambda: all(pauses.get(timeout=40) for _ in range(20)))
        assert pool.status().ready == 0
        await until_idle(pool)
        assert pool.status().ready == 1


@pytest.mark.parametrize("memory", [0, 2**17])
async def test_no_dummy_is_handed_out_twice(memory):
    async with filling(memory) as (pool, workers):
        dummies = []
        for _ in range(3):
            await until_idle(pool)
            taken = await workers.run("lane", lambda: pool.elements(KIND).dummies(200))
            dummies += cut(taken.tobytes(), 32)
            pool.take(KIND, 0)
    assert len(set(dummies)) == 600


@pytest.mark.parametrize("in_use", [False, True])
async def test_filters_are_made_only_where_sealed_is_in_use(in_use):
    async with filling(2**19, sealed=in_use) as (pool, _):
        await until_idle(pool)
        filters = [pool.take_filter(100).spend() for _ in range(5)]
    assert [len(each.cells) >= 100 for each in filters] == [in_use] * 4 + [False]
    assert len({each.key.public for each in filters}) == 5


async def test_a_filter_taken_while_it_grows_does_not_come_back():
    async with filling(2**22, sealed=True) as (pool, _):
        keys = []
        for _ in range(8):
            await until(lambda: pool._filters._filters)  # one is listed as it starts to grow
            keys.append(pool.take_filter(3000).spend().key.public)
    assert len(set(keys)) == 8
