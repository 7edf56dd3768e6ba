"""Our replies in mode `suggest`, and the same rows with their real ids for our operator.

The ledger holds two kinds of secret that must survive a restart: each peer's key for pseudonyms,
and one tie-breaking secret for all peers. The first row after a change of the graph hashes every id
with that secret, so its time shows our number of nodes, and whether anybody has had a row since
then.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import trio
from numpy.typing import NDArray

from pplpd.core.answering.guard import Disclosure
from pplpd.core.ledger.ledger import Ledger
from pplpd.core.policy import Policy
from pplpd.core.precomputed.workers import Workers
from pplpd.core.protocol.interface import LocalParty
from pplpd.core.protocol.rows import (
    MOST_WALKS,
    SuggestionRows,
    TieBreakers,
    best_new_links,
    count_walks,
    tie_breakers,
)
from pplpd.core.protocol.suggest import SUGGEST, NamesQuery, PseudonymKey, key_id, most_walks
from pplpd.model.graph import EMPTY, Graph
from pplpd.model.results import Suggestion


@dataclass
class _Caches:
    """What the secrets have given for one graph."""

    ties: dict[bytes, TieBreakers] = field(default_factory=dict)  # by their secret
    keys: dict[str, PseudonymKey] = field(default_factory=dict)  # by peer
    hashing: trio.Lock = field(default_factory=trio.Lock)


class Suggester:
    """Answers the queries of mode `suggest`, once the guard has charged them.

    Each method reads its secrets anew, so that replicas agree even after a restored backup.
    """

    def __init__(self, ledger: Ledger, workers: Workers) -> None:
        self._ledger, self._workers = ledger, workers
        self._caches = WeakKeyDictionary[Graph, _Caches]()

    async def names(self, party: LocalParty, peer: str, query: NamesQuery) -> Disclosure:
        key = await self._key(party.graph, peer)
        work = partial(key.answer_names, party, query)
        return Disclosure(await self._workers.run(_lane(peer), work))

    async def rows(
        self, party: LocalParty, peer: str, policy: Policy, names: Sequence[str]
    ) -> Disclosure:
        graph = party.graph
        key, ties = await self._key(graph, peer), await self._ties(graph)

        def work() -> Disclosure:
            rows, is_refused = _rows(party, names, policy.suggestions, most_walks(policy), ties)
            refused = np.flatnonzero(is_refused).tolist()
            return Disclosure(
                key.answer_rows(party, rows, is_refused),
                outcomes=[(row, f"refused: {SUGGEST.limit_key}") for row in refused],
                suggested=[(each.x, each.y) for each in _entries(graph, names, rows)],
            )

        return await self._workers.run(_lane(peer), work)

    async def preview(
        self, party: LocalParty, names: Sequence[str], length: int
    ) -> list[Suggestion]:
        """Return the rows that a peer would get. Nothing is charged, audited or sent."""
        ties = await self._ties(party.graph)

        def work() -> list[Suggestion]:
            rows, _ = _rows(party, names, length, MOST_WALKS, ties)
            return _entries(party.graph, names, rows)

        return await self._workers.run(_lane(None), work)

    async def _key(self, graph: Graph, peer: str) -> PseudonymKey:
        key = await self._ledger.secret(f"pseudonyms for {peer}")
        keys = self._caches.setdefault(graph, _Caches()).keys
        if peer not in keys or keys[peer].id != key_id(key):
            keys[peer] = PseudonymKey(key, graph.nodes)
        return keys[peer]

    async def _ties(self, graph: Graph) -> TieBreakers:
        secret, caches = (
            await self._ledger.secret("ties"),
            self._caches.setdefault(graph, _Caches()),
        )
        async with caches.hashing:
            if secret not in caches.ties:
                work = partial(tie_breakers, graph, secret, self._workers.serial_yielding)
                caches.ties = {secret: await self._workers.run(_lane(None), work)}
            return caches.ties[secret]


def _lane(peer: str | None) -> Hashable:
    return peer, "answer", SUGGEST


def _rows(
    party: LocalParty, names: Sequence[str], length: int, walks: int, ties: TieBreakers
) -> tuple[SuggestionRows, NDArray[np.bool_]]:
    """Compute the rows, and mark those that are left empty for having more than `walks` walks."""
    graph = party.graph
    nodes = np.array([EMPTY if (n := graph.find(name)) is None else n for name in names], np.int32)
    is_refused = np.zeros(len(nodes), np.bool_)
    is_refused[nodes != EMPTY] = count_walks(graph, nodes[nodes != EMPTY]) > walks
    nodes[is_refused] = EMPTY
    return best_new_links(graph, nodes, length, ties, party.parallel), is_refused


def _entries(graph: Graph, names: Sequence[str], rows: SuggestionRows) -> list[Suggestion]:
    is_used = rows.nodes != EMPTY
    return [
        Suggestion(names[row], y.decode(), 2.0**exponent)
        for row, y, exponent in zip(
            is_used.nonzero()[0].tolist(),
            graph.encoded_names(rows.nodes[is_used]),
            rows.exponents[is_used].tolist(),
            strict=True,
        )
    ]
