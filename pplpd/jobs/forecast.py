"""What a job would cost at the peer, and when it would end, before any of it is asked."""

import math
import time
from collections.abc import Sequence

import msgspec
import trio

from pplpd.errors import PeerError
from pplpd.jobs.cost import Page, cost_of
from pplpd.jobs.outlook import Outlook, outlook
from pplpd.jobs.queue import JobQueue, Upload
from pplpd.jobs.store import PAGE, JobStore
from pplpd.peer.asker import Asker
from pplpd.peer.question import Manner
from pplpd.results import Forecast
from pplpd.text import timestamp

MAX_PAIRS_SEEN = 50_000
_PEER_SECONDS = 3

_MOSTLY_UNKNOWN = (
    "most pairs name an id that our graph lacks, so their counts may be wrongly low; "
    "check the columns, the prefixes and how the ids are spelt"
)


async def sample(store: JobStore, upload: Upload) -> list[Page]:
    """All of a job, or pages spread evenly over a long one."""
    step = PAGE * math.ceil(max(1, upload.pairs) / MAX_PAIRS_SEEN)
    return [
        [(pair.x, pair.y) for pair in await store.page(upload.job, start)]
        for start in range(0, upload.pairs, step)
    ]


async def forecast(
    asker: Asker, queue: JobQueue, manner: Manner, pages: Sequence[Page], pairs: int
) -> Forecast:
    """`pages` are a sample of `pairs` pairs. The peer is asked for its terms, and sees no pair."""
    peer, terms = manner.peer, None
    try:
        terms = await asker.terms_within(peer, _PEER_SECONDS)
    except PeerError as error:
        prospect = Outlook(None, False, [f"the job must wait until {peer} answers: {error}"])
    view, seen = asker.view(), sum(map(len, pages))
    way = manner.way(view, terms)
    cost = await trio.to_thread.run_sync(
        cost_of, pages, pairs / max(1, seen), view.graph, manner, way, terms
    )
    now = time.time()
    if not (cost.pairs or cost.too_large):  # we link them all, so the peer has no part in it
        prospect = Outlook(now, False, [])
    elif terms:
        others = (run for run in queue.runs.values() if run.job.peer == peer)
        rivals = sum(min(run.pairs_left, cost.pairs) for run in others)
        prospect = outlook(cost, manner, way, terms, rivals, now)
    doubts = [_MOSTLY_UNKNOWN] if 2 * cost.unknown > pairs else []
    return Forecast(
        pairs=pairs,
        unknown=cost.unknown,
        cost={key: getattr(cost, key) for key in ("pairs", "pairs_per_node", "probes")},
        sampled=seen < pairs,
        left=msgspec.to_builtins(terms.left) if terms else None,
        waits=prospect.waits,
        seconds=None if prospect.ends is None else round(prospect.ends - now, 1),
        ends=None if prospect.ends is None else timestamp(prospect.ends),
        warnings=doubts + prospect.warnings,
    )
