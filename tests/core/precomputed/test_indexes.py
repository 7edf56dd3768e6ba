import threading
import weakref

import networkx as nx
import pytest
import trio

from pplpd.core.crypto.arrays import serial
from pplpd.core.crypto.okvs import Layout
from pplpd.core.crypto.secp256k1 import public_key
from pplpd.core.policy import Policy
from pplpd.core.precomputed import indexes
from pplpd.core.precomputed.indexes import OwnIndexes
from pplpd.core.precomputed.stock import BatchStock
from pplpd.core.precomputed.workers import Workers
from pplpd.core.protocol.blind import asker_batch
from pplpd.core.protocol.index import IndexBuilder
from tests.helpers.in_memory import Inline
from tests.helpers.support import store_of

POLICY = Policy(modes=("blind",), blind_size=16)
KEY = public_key(b"\1" * 32)
GRAPH = nx.Graph(["ab", "bc"])


class Building(OwnIndexes):
    def __init__(self, nursery):
        self.workers = Workers()
        super().__init__(self.workers, nursery)
        send, self._built = trio.open_memory_channel(10)
        self.after_build.append(lambda: send.send_nowait(None))

    async def next(self):
        await self._built.receive()
        return self.built(POLICY)


@pytest.fixture
def own(nursery):
    return Building(nursery)


async def test_a_changed_graph_drops_the_key_at_once(own):
    own.update(graph := store_of(GRAPH), [POLICY])
    freed = threading.Event()
    weakref.finalize((await own.next()).key, freed.set)
    offer = own.offer(POLICY)
    own.update(graph, [POLICY])
    assert own.offer(POLICY) == offer and not freed.is_set()
    own.update(store_of(GRAPH), [POLICY])
    # The thread that built it may not have let go yet. The event loop gets no turn meanwhile.
    assert own.offer(POLICY) is None and freed.wait(timeout=30)
    await own.next()
    assert own.offer(POLICY).id != offer.id


async def test_changes_that_outrun_the_building_are_warned_of_until_it_ends(own):
    own.update(store_of(GRAPH), [POLICY])
    await own.next()
    for warning in (None, "changed 1 time before", "changed 2 times before"):
        own.update(store_of(GRAPH), [POLICY])
        assert [warning in each for each in own.warnings()] == [True] * bool(warning)
    await own.next()
    assert own.warnings() == []


async def test_only_a_policy_that_names_the_mode_gets_an_index(own):
    own.update(graph := store_of(GRAPH), [POLICY])
    await own.next()
    assert own.offer(Policy(blind_size=16)) is None
    own.update(graph, [])
    assert own.status() == []


async def test_an_unlucky_salt_is_given_up_with_its_key(own, monkeypatch):
    keys, solve = [], Layout.solve

    def builder(*arguments):
        keys.append((made := IndexBuilder(*arguments)).key)
        return made

    monkeypatch.setattr(indexes, "IndexBuilder", builder)
    monkeypatch.setattr(Layout, "solve", lambda *given: solve(*given) if keys[1:] else None)
    own.update(store_of(GRAPH), [POLICY])
    assert (await own.next()).key is keys[1]


async def test_too_little_memory_costs_only_this_mode(own, monkeypatch, logs):
    def exhausted(*_):
        monkeypatch.setattr(Layout, "solve", solve)
        raise MemoryError

    solve = Layout.solve
    monkeypatch.setattr(Layout, "solve", exhausted)
    monkeypatch.setattr(indexes, "_RETRY_SECONDS", 0)
    own.update(store_of(GRAPH), [POLICY])
    await own.next()
    assert [event["event"] for event in logs] == ["index.unbuilt", "index.built"]


async def test_an_index_is_finished_even_if_the_queries_never_stop(own, monkeypatch):
    monkeypatch.setattr(own.workers, "_steps", 1)
    own.update(store_of(GRAPH), [POLICY])
    assert await own.next()


async def test_rule_1_a_batch_is_handed_out_once_and_the_memory_is_kept():
    was_ready = []
    kind, stock = asker_batch(KEY, 16), BatchStock(Inline, 2 * 51 * 128, was_ready.append)
    stock.want("xyz", kind)
    while await stock.fill_some():
        pass
    taken = [stock.take(kind) for _ in range(3)]
    assert was_ready == [True, True, False]
    assert len({once.spend()(serial).tobytes() for once in taken}) == 3
    for size in (16, 24, 32, 48, 4096):
        stock.want(f"peer {size}", asker_batch(KEY, size))
        while await stock.fill_some():
            assert 0 < stock.memory_used <= 2 * 51 * 128
