"""From what an analyst asks to the pairs that each peer is asked about, in the right mode.

Several peers are each asked alone, and hear nothing of one another. No pair that is hidden from
one of them is named to another, and no mode ever stands in for one that hides the pair.
"""

from collections.abc import Mapping, Sequence

import structlog
import trio

from pplpd.core.asking.asker import Asker
from pplpd.core.asking.blind_pair import BlindPair
from pplpd.core.asking.named_pair import NamedPair
from pplpd.core.asking.options import QueryOptions
from pplpd.core.asking.pair import Pair
from pplpd.core.asking.requests import RefusedError
from pplpd.core.policy import hides_pair
from pplpd.core.snapshot import Snapshot
from pplpd.model.errors import InputError, PeerError, PplpdError, ProtectedError, StorageError
from pplpd.model.ids import IdScheme
from pplpd.model.results import Result

log = structlog.get_logger()

MAX_PEERS = 16
# How long a query waits for the other peers, once one has answered.
STRAGGLER_SECONDS = 5
# An estimate must fit a table's column, whatever the peers claim.
_LARGEST = 2**63 - 1
# A combined result has the first of these statuses that any peer's result has.
_PRECEDENCE = ("linked_locally", "linked_at_peer", "ok", "refused", "failed")


def pair_type(options: QueryOptions) -> type[Pair]:
    return BlindPair if options.hides_pairs else NamedPair


def checked_peers(
    snapshot: Snapshot,
    peers: str | Sequence[str],
    mode: str | None,
    scores: Sequence[str],
    *,
    recommends: bool = False,
) -> list[QueryOptions]:
    """Return the options for each peer. One text may name several, with commas between them.

    `recommends` says that no pairs are given, which mode `suggest` could not ask about.
    """
    names = [name.strip() for name in peers.split(",")] if isinstance(peers, str) else peers
    if not 0 < len(names) <= MAX_PEERS:
        raise InputError(f"give 1 to {MAX_PEERS} peers")
    if "" in names:
        raise InputError("a peer's name is empty; write several as A,B")
    options = [QueryOptions.checked(snapshot, name, mode, scores) for name in names]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"the peer {twice[0]} is named twice, and would be counted twice")
    if len(by_hiding := {each.hides_pairs: each for each in options}) > 1:
        hidden, shown = by_hiding[True], by_hiding[False]
        raise InputError(
            f"we ask {hidden.peer} in mode {hidden.mode}, but {shown.peer} in {shown.mode}, which "
            f"would show it the pairs; add --mode {hidden.mode}, or ask them separately"
        )
    if suggesting := [each.peer for each in options if each.suggests]:
        if not recommends:
            raise InputError(
                "mode suggest gives no count for a pair of our choice, only the peer's own best "
                "links for a node; use it with `pplpd recommend`"
            )
        if len(suggesting) < len(options):
            raise InputError(
                f"we ask {suggesting[0]} in mode suggest, but another peer for counts, and one "
                "table cannot rank both; give one --mode for all, or ask them separately"
            )
    for each in options:
        if mode is None and not each.hides_pairs:
            _refuse_until_reload(snapshot, each.peer)
    return options


def _refuse_until_reload(snapshot: Snapshot, peer: str) -> None:
    """Name no pair to a peer whose file has been changed to hide them: that could not be undone."""
    changed = snapshot.trust_store.changed_settings(peer)
    if changed and hides_pair(changed.ask.mode):
        raise InputError(
            f"our file for {peer} now asks in mode {changed.ask.mode}, but that is not in force "
            "until `pplpd reload`; nothing was sent"
        )


async def query_each(
    asker: Asker, peers: Sequence[QueryOptions], x: str, y: str, ids: IdScheme
) -> dict[str, Result]:
    """Ask each peer about a pair that `ids` has normalised, ahead of all jobs.

    A slow peer's query goes on in the background. To cancel it would show when another answered.
    """
    pairs = {each.peer: pair_type(each)(asker, each, x, y, normalised_by=ids) for each in peers}
    if len(pairs) == 1:
        return {peer: await _query(pair) for peer, pair in pairs.items()}
    results: dict[str, Result] = {}
    waiting = trio.CancelScope()

    async def ask(peer: str, pair: Pair) -> None:
        try:
            result = await _query(pair)
        except PplpdError as error:  # a reload has removed the peer, or its suite
            result = pair.unanswered(error)
        except Exception:  # a bug should cost this query, not the daemon
            log.exception("internal_error", peer=peer)
            result = pair.unanswered(PplpdError("an internal error; see the log"))
        results[peer] = result
        if len(results) == len(peers):
            waiting.cancel()
        elif result.is_settled:  # in `blind`, every reply settles the pair, whatever it says
            waiting.deadline = min(waiting.deadline, trio.current_time() + STRAGGLER_SECONDS)

    for peer, pair in pairs.items():
        asker.background.start_soon(ask, peer, pair)
    with waiting:
        await trio.sleep_forever()
    late = f"had not answered {STRAGGLER_SECONDS} s after the first peer did"
    return {
        peer: results.get(peer) or pair.unanswered(PeerError(f"{peer} {late}"))
        for peer, pair in pairs.items()
    }


async def _query(pair: Pair) -> Result:
    try:
        pair.check()  # a single query about a protected id is not sent in any mode
        return await pair.ask()
    except (RefusedError, PeerError, ProtectedError, StorageError) as error:
        return pair.unanswered(error)


def combined(results: Mapping[str, Result]) -> Result:
    """Make one result from those of each peer. A single peer's is left as it is."""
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
