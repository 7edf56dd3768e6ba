"""What a job will cost at the peer, and when it will end."""

import math

import trio

from pplpd.graph.store import Graph
from pplpd.jobs.queue import Upload
from pplpd.jobs.store import PAGE, JobStore
from pplpd.peer.asker import Asker
from pplpd.results import Forecast

# Of a longer job, this many are looked at, spread evenly.
MAX_PAIRS_SEEN = 100_000


async def forecast(store: JobStore, asker: Asker, upload: Upload) -> Forecast:
    step = PAGE * math.ceil(max(1, upload.pairs) / MAX_PAIRS_SEEN)
    pairs = [
        (pair.x, pair.y)
        for start in range(0, upload.pairs, step)
        for pair in await store.page(upload.job, start)
    ]
    seen = await trio.to_thread.run_sync(_unknown, asker.view().graph, pairs)
    unknown = round(seen * upload.pairs / max(1, len(pairs)))
    warnings = []
    if 2 * unknown > upload.pairs:
        warnings.append(
            "most pairs name an id that our graph lacks, so their counts may be wrongly low; "
            "check the columns, the prefixes and how the ids are spelt"
        )
    return Forecast(upload.pairs, unknown, warnings)


def _unknown(graph: Graph, pairs: list[tuple[str, str]]) -> int:
    names = {name for pair in pairs for name in pair}
    known = {name for name in names if graph.find(name) is not None}
    return sum(not known.issuperset(pair) for pair in pairs)
