import queue
from contextlib import asynccontextmanager, closing

import networkx as nx
import pytest
import trio

from pplpd.core.crypto.arrays import cut
from pplpd.core.crypto.secp256k1 import public_key
from pplpd.core.crypto.x25519 import X25519, Portable
from pplpd.core.policy import AskSettings, PeerSettings
from pplpd.core.precomputed import masks
from pplpd.core.precomputed.pool import HitCounter, MaskPool, PeerMasks, PoolPlan
from pplpd.core.precomputed.workers import Workers
from pplpd.core.protocol.dh_psi import DH_MODP2048, DH_X25519
from pplpd.core.protocol.interface import BatchKind
from pplpd.core.protocol.strict import ANSWERER_MASKS, ASKER_MASKS
from tests.helpers.in_memory import answer, new_asker, party_of
from tests.helpers.support import store_of

GRAPH = store_of(nx.relabel_nodes(nx.random_regular_graph(8, 200, seed=1), str))
GROUP = X25519(Portable())
KIND = DH_X25519.profile.asker_masks


@asynccontextmanager
async def filling(memory=2**17, *, sealed=False, graph=GRAPH):
    with closing(Workers()) as workers:
        pool = MaskPool(
            graph,
            PoolPlan(memory, frozenset([KIND]), filters=sealed),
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
    await until(lambda: pool._has_work._event.statistics().tasks_waiting)


def is_ready(source, node):
    return source.take(KIND, [node])[0].spend().elements is not None


def batch_kind(key):
    return BatchKind(public_key(key.rjust(32)), 4)


def batches_ready(pool, kind):
    hits = pool.status().hits
    for _ in range(20):
        pool.take_batch(kind)
    return pool.status().hits - hits


async def test_every_node_gets_a_right_mask_once():
    async with filling() as (pool, _):
        await until_idle(pool)
        assert pool.status().ready == 1
        taken = [pool.take(KIND, [node])[0].spend() for node in range(GRAPH.nodes)]
        again = pool.take(KIND, [0])[0].spend()
        status = pool.status()
        assert (status.ready, status.hits, status.misses) == (0, GRAPH.nodes, 1)
        await until_idle(pool)
        assert pool.status().ready == 1
    assert again.elements is None
    assert len({mask.key for mask in [*taken, again]}) == GRAPH.nodes + 1
    for node, mask in enumerate(taken):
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
            pool.take(KIND, [node])[0].spend().elements is not None for node in (199, 199, 199, 150)
        ]
        assert ready == [True, True, False, False]


async def test_queued_nodes_come_first_and_busy_ones_get_several():
    async with filling(2**18) as (pool, _):
        pool.expect(KIND, [(199, 5)])
        store, first_batch = pool._mask_stock(KIND)._store, trio.Event()
        put = store.put
        store.put = lambda *batch: put(*batch) or first_batch.set()
        await first_batch.wait()
        assert all(pool.take(KIND, [199])[0].spend().elements is not None for _ in range(5))
        assert pool.take(KIND, [0])[0].spend().elements is None


async def test_strict_starts_at_its_first_use():
    stars = store_of(nx.relabel_nodes(nx.complete_bipartite_graph(3, 17), "{:02}".format))
    async with filling(2**20, graph=stars) as (pool, _):
        await until_idle(pool)
        for kind in (ASKER_MASKS, ANSWERER_MASKS):
            assert pool.take(kind, [0])[0].spend().elements is None
        await until_idle(pool)
        for kind in (ASKER_MASKS, ANSWERER_MASKS):
            assert len(pool.take(kind, [1])[0].spend().elements) == 24
        assert pool.status().misses == 2


@pytest.mark.parametrize("kind", [ASKER_MASKS, ANSWERER_MASKS], ids=["asker", "answerer"])
@pytest.mark.parametrize("memory", [2**17, 2**21], ids=["too little memory", "enough"])
async def test_a_small_node_has_a_mask_ready_exactly_when_an_unknown_id_would(kind, memory):
    """Rule 4, in time: with any small node in place of any unknown id, the pool acts the same."""
    stars = store_of(nx.relabel_nodes(nx.complete_bipartite_graph(2, 40), "{:02}".format))
    keys = []

    async def history(x, y):
        seen = []
        async with filling(memory, graph=stars) as (pool, _):
            for idle, nodes in (
                (False, [x, y]),
                (True, [x, y]),
                (False, [x, y]),
                (True, [x]),
                (False, [y, 0]),
                (True, [1, x]),
            ):
                if idle:
                    await until_idle(pool)
                taken = [mask.spend() for mask in pool.take(kind, nodes)]
                ready = [
                    m.elements for m in taken if m.elements is not None and len(m.elements) == 16
                ]
                keys.extend(rows.tobytes() for rows in ready)
                seen.append((len(ready), pool.status().memory))
        return seen

    unknown = await history(None, None)
    assert await history(7, 9) == await history(None, 9) == unknown
    assert [ready for ready, _ in unknown] == ([0, 2, 0, 1, 0, 1] if memory > 2**20 else [0] * 6)
    assert len(set(keys)) == len(keys)


@pytest.mark.parametrize("memory", [8_000, 2**17], ids=["too little memory", "enough"])
async def test_a_kind_outside_the_plan_takes_nothing_from_the_others(memory):
    stars = store_of(nx.relabel_nodes(nx.complete_bipartite_graph(8, 17), "{:02}".format))
    async with filling(memory, graph=stars) as (pool, _):
        await until_idle(pool)
        for kind in (ANSWERER_MASKS, ASKER_MASKS, DH_MODP2048.profile.answerer_masks):
            before = pool.status()
            PeerMasks(pool, "xyz").take(kind, [None])
            assert pool.status() == before
            if not kind.slow:  # whose dummies take long
                await until_idle(pool)
                assert before.memory <= pool.status().memory <= memory
        assert is_ready(pool, 0)


@pytest.mark.parametrize("memory", [0, 1000, 2**16, 2**30])
@pytest.mark.parametrize(
    ("kinds", "sealed"), [([], False), ([KIND], False), ([KIND, ANSWERER_MASKS, ASKER_MASKS], True)]
)
def test_all_the_shares_together_keep_the_limit(memory, kinds, sealed):
    with closing(Workers()) as workers:
        plan = PoolPlan(memory, frozenset(kinds), filters=sealed)
        pool = MaskPool(GRAPH, plan, Portable(), workers, HitCounter())
    filters = memory // (4 if sealed else 32)
    assert 0 <= memory - (sum(pool._shares.values()) + filters + pool._batches._memory) < 8


async def test_a_peer_pushes_out_and_takes_no_spares_but_its_own(monkeypatch):
    monkeypatch.setattr(masks, "_MAX_WANTED", 20)
    async with filling(30_000) as (pool, _):
        quiet, busy = PeerMasks(pool, "quiet"), PeerMasks(pool, "busy")
        pool.expect(KIND, [(199, 1)])
        assert not is_ready(quiet, 198)
        for nodes in (range(100, 150), range(150, 200)):
            assert not any(is_ready(busy, node) for node in nodes)
            await until_idle(pool)
            assert pool.status().memory <= 30_000
        assert is_ready(pool, 199) and is_ready(quiet, 198)
        assert 0 < sum(is_ready(busy, node) for node in range(100, 200)) < 20


@pytest.mark.parametrize("policy", [{"direct_links": "disclose"}, {"max_list": 16}])
def test_a_reply_without_a_count_takes_no_mask(policy):
    query = new_asker(DH_X25519.count, party_of(nx.Graph())).query()
    answering = party_of(nx.star_graph(["x", "y", *"abcdefghijklmnopq"]), KIND)
    before = answering.masks.status()
    assert type(answer(answering, query, **policy)).__name__ in ("Linked", "Refusal")
    assert answering.masks.status() == before


async def test_no_peer_pushes_the_batches_of_another_below_an_equal_share():
    ours, theirs, others = (batch_kind(key) for key in (b"ours", b"theirs", b"others"))
    async with filling(32 * 6 * 512) as (pool, _):  # room for six batches
        pool.expect_batches("abc", ours)
        pool.expect_batches("xyz", theirs)
        await until_idle(pool)
        pool.expect_batches("copier", theirs)
        pool.expect_batches("copier", None)
        pool.expect_batches("copier", others)
        pool.take_batch(batch_kind(b"of an index that is gone"))
        assert [batches_ready(pool, kind) for kind in (ours, theirs)] == [2, 2]
        await until_idle(pool)
        assert [batches_ready(pool, kind) for kind in (ours, theirs, others)] == [2, 2, 2]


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
            pool.take(KIND, [0])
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


def test_filters_are_planned_only_if_we_ask_in_sealed():
    psi, sealed = (
        PeerSettings(certificate="", ask=AskSettings(mode)) for mode in ("psi", "sealed")
    )
    assert not PoolPlan.of(2**20, [psi]).filters
    assert PoolPlan.of(2**20, [psi, sealed]) == PoolPlan(2**20, frozenset([KIND]), filters=True)
