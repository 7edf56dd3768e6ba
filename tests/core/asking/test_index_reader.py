"""Reading takes a fixed processor time. The clock here moves only when a test says so."""

from types import SimpleNamespace

import networkx as nx
import pytest

from pplpd.core.asking import index_reader
from pplpd.core.asking.index_reader import IndexReader
from pplpd.core.precomputed.workers import Workers
from pplpd.core.protocol import blind
from tests.helpers.blind import Indexed
from tests.helpers.support import store_of

SAMPLE, TICK = 1e-3, 1e-6


class Processor:
    """It has no `sleep`, and a reading of its clock takes one tick."""

    def __init__(self, monkeypatch):
        self.now, self.load, self.calls, self.step = 0.0, 1, 0, TICK / 1000
        clock = SimpleNamespace(
            thread_time=lambda: self._read() // self.step * self.step, perf_counter=self._read
        )
        monkeypatch.setattr(index_reader, "time", clock)
        monkeypatch.setattr(index_reader, "hashlib", SimpleNamespace(pbkdf2_hmac=self._hash))
        monkeypatch.setattr(blind, "read_sample", lambda: self.spend(SAMPLE))

    def spend(self, seconds):
        self.now += seconds * self.load

    def time_of(self, reader, work):
        started, self.calls = self.now, 0
        reader.in_fixed_time(lambda: self.spend(work), 256)
        return self.now - started

    def _read(self):
        self.now += TICK
        return self.now

    def _hash(self, *arguments):
        self.calls += 1
        self.spend(arguments[-1] * TICK)


@pytest.fixture
def processor(monkeypatch):
    return Processor(monkeypatch)


def test_slow_rows_and_quick_ones_take_the_same_time_and_steps(processor):
    reader, usual = IndexReader(None), 514 / 64 * SAMPLE
    seen = [(processor.time_of(reader, usual * n), processor.calls) for n in (0.5, 1, 1.4)]
    times, calls = zip(*seen, strict=True)
    assert max(times) - min(times) < 30 * TICK and len(set(calls)) == 1
    assert reader.overruns == 0


@pytest.mark.parametrize("step", [0.001, 0.004, 0.01])
def test_a_coarse_clock_pads_all_rows_to_one_time_too(processor, step):
    """Under gVisor, the clock of a thread moves in steps of 10 ms."""
    processor.step, usual, times = step, 514 / 64 * SAMPLE, []
    for slowness in (0.5, 1, 1.4):
        processor.now, reader = step / 3, IndexReader(None)
        times.append(processor.time_of(reader, usual * slowness))
        assert reader.overruns == 0
    assert max(times) - min(times) < 30 * TICK


def test_the_time_follows_the_load_but_not_one_odd_sample(processor):
    reader = IndexReader(None)
    usual = max(processor.time_of(reader, 0) for _ in range(5))
    for load, factor in ((2, 2), (0.5, 1), (100, 3)):
        processor.load = load
        taken = processor.time_of(reader, 0) - load * SAMPLE
        assert taken == pytest.approx(factor * (usual - SAMPLE), rel=0.25)


def test_a_reading_that_outruns_its_time_is_counted(processor):
    reader = IndexReader(None)
    processor.time_of(reader, 100 * SAMPLE)
    assert reader.overruns == 1


async def test_all_that_depends_on_the_pair_is_inside_the_fixed_time(monkeypatch):
    reader, results = IndexReader(Workers()), []
    fixed = reader.in_fixed_time
    monkeypatch.setattr(reader, "in_fixed_time", lambda *a: results.append(r := fixed(*a)) or r)
    graph = nx.Graph(["xa", "ya"])
    tests = await reader.read(store_of(graph), Indexed(graph).index, ("x", "y"), "lane")
    assert tests.local == 1 and list(map(type, results)) == [blind.EndRows] * 2
