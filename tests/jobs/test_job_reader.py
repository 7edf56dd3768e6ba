"""The order of a ranking."""

from unittest.mock import Mock

import networkx as nx
import numpy as np
import pytest
import trio

from pplpd import Result
from pplpd.core.asking.options import QueryOptions
from pplpd.core.asking.pair import Answer
from pplpd.jobs import job_reader
from pplpd.jobs.job_tables import POSITION, Caller, Origin, Purpose, StoredNode, StoredPair
from tests.helpers.stores import jobs_at, only_sqlite
from tests.helpers.support import store_of

COUNTS = {"d": 1, "decoy": 9, "a": 1, "best": 2, "c": 1, "b": 1}


@only_sqlite
@pytest.mark.parametrize(
    ("order", "expected"), [(None, ["best", "a", "b"]), ([4, 5, 0, 2, 3], ["best", "c", "b"])]
)
async def test_ties_follow_the_stored_order_or_else_the_ids(path, monkeypatch, order, expected):
    monkeypatch.setattr(job_reader, "_PAIRS_AT_A_TIME", 2)
    pairs = [
        StoredPair(position, "x", y, Origin.DECOY if y == "decoy" else Origin.SHORTLIST)
        for position, y in enumerate(COUNTS)
    ]
    nodes = [StoredNode(0, "x", np.array(order, POSITION).tobytes())] if order else []
    async with jobs_at(path) as store:
        caller = Caller(0, "root", is_operator=True)
        job = await store.create([QueryOptions("xyz", "psi")], caller, Purpose(top=3))
        await store.add(job, pairs, nodes)
        parts = await store.publish(job, len(pairs))
        results = [(p.position, Answer(Result(p.x, p.y, "ok", "psi", COUNTS[p.y]))) for p in pairs]
        await store.save(job, results)
        states, snapshot = [Mock(peer="xyz")], Mock(graph=store_of(nx.Graph([("x", "a")])))
        reader = job_reader.JobReader(store, parts, states, trio.CapacityLimiter(1), snapshot)
        assert [result.y for result in await reader.ranking()] == expected
