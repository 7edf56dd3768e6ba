"""Asking several peers about one pair. Each is asked alone, and hears nothing of the others."""

from collections.abc import Mapping, Sequence

import structlog
import trio

from pplpd.core.asking.asker import Asker
from pplpd.core.asking.options import QueryOptions
from pplpd.model.errors import PeerError, PplpdError
from pplpd.model.results import Result

log = structlog.get_logger()

# How long a query waits for the other peers, once one has answered.
STRAGGLER_SECONDS = 5
_LARGEST = 2**63 - 1  # that a table's column holds, whatever the peers claim

# The first status that any peer's result has is that of the whole.
_PRECEDENCE = ("linked_locally", "linked_at_peer", "ok", "refused", "failed")


def combined(results: Mapping[str, Result]) -> Result:
    """One result from those of each peer. A single peer's is left as it is."""
    first = min(results.values(), key=lambda result: _PRECEDENCE.index(result.status))
    if len(results) == 1:
        return first
    local = next((each.local for each in results.values() if each.local is not None), None)
    counts = [(each, n) for each in results.values() if (n := each.common_neighbours) is not None]
    at_least = estimate = None
    if counts and local is not None:
        at_least = max([local, *(count for each, count in counts if not each.epsilon)])
        estimate = local + sum(count - (each.local or 0) for each, count in counts)
        estimate = min(max(estimate, -_LARGEST), _LARGEST)
    gaps = [each.reason for each in results.values() if not each.is_answered]
    notes = dict.fromkeys(each.note for each in results.values() if each.note)
    return Result(
        first.x,
        first.y,
        first.status,
        mode=",".join(dict.fromkeys(each.mode for each in results.values())),
        local=local,
        reason=None if first.is_answered else "; ".join(dict.fromkeys(filter(None, gaps))),
        limit=first.limit,
        note=". ".join(notes) or None,
        partial=first.is_answered and bool(gaps),
        at_least=at_least,
        estimate=estimate,
        peers=dict(results),
    )


async def query_each(
    asker: Asker, peers: Sequence[QueryOptions], x: str, y: str
) -> dict[str, Result]:
    """A straggler's query goes on in the background: to cancel it would show another's reply."""
    if len(peers) == 1:
        return {peers[0].peer: await asker.query(peers[0], x, y)}
    results: dict[str, Result] = {}
    waiting = trio.CancelScope()

    async def ask(options: QueryOptions) -> None:
        try:
            result = await asker.query(options, x, y)
        except PplpdError as error:  # a reload has removed the peer, or its suite
            result = asker.unanswered(options, x, y, error)
        except Exception:  # a bug should cost this query, not the daemon
            log.exception("internal_error", peer=options.peer)
            result = asker.unanswered(options, x, y, PplpdError("an internal error; see the log"))
        results[options.peer] = result
        if len(results) == len(peers):
            waiting.cancel()
        elif result.is_settled:  # in `blind`, whatever the reply said
            waiting.deadline = min(waiting.deadline, trio.current_time() + STRAGGLER_SECONDS)

    for options in peers:
        asker.background.start_soon(ask, options)
    with waiting:
        await trio.sleep_forever()

    def too_slow(options: QueryOptions) -> Result:
        why = f"{options.peer} had not answered {STRAGGLER_SECONDS} s after the first peer did"
        return asker.unanswered(options, x, y, PeerError(why))

    return {each.peer: results.get(each.peer) or too_slow(each) for each in peers}
