"""Answering: from a query to a reply, by way of the guard."""

from functools import partial

from pplpd.config.policy import Policy
from pplpd.crypto import elgamal
from pplpd.errors import ProtocolError
from pplpd.guard.guard import Guard, Request, list_limit
from pplpd.guard.ledger import Charge
from pplpd.identity.directory import Peer
from pplpd.peer.view import View, sets_of
from pplpd.protocol import psi, sealed
from pplpd.protocol.messages import (
    DegreeQuery,
    Linked,
    PsiQuery,
    Query,
    Refusal,
    Reply,
    SealedQuery,
    Terms,
)
from pplpd.protocol.noise import noise_for
from pplpd.protocol.padding import ladder
from pplpd.text import MAX_ID_BYTES
from pplpd.workers import Workers


def terms_of(policy: Policy) -> Terms:
    return Terms(
        modes=list(policy.modes),
        direct_links=policy.direct_links,
        degrees=policy.degrees,
        pairs_per_second=float(policy.pairs_per_second),
        window=float(policy.window),
        pairs=policy.pairs,
        pairs_per_node=policy.pairs_per_node,
        probes=policy.probes,
        max_list=policy.max_list,
        max_sealed_list=list_limit("sealed", policy)[1],
        epsilon=policy.epsilon,
    )


def describe(peer: str, query: Query) -> Request:
    """What a query costs, from its form alone. Raises ProtocolError if the form is wrong."""
    x, y = (query.node, None) if isinstance(query, DegreeQuery) else (query.x, query.y)
    if x == y:
        raise ProtocolError("a query names the same node twice")
    if any(len(name.encode()) > MAX_ID_BYTES or "\0" in name for name in (x, y or "")):
        raise ProtocolError("a query has an id that is too long, or holds a NUL")
    if isinstance(query, SealedQuery):
        sealed.check_sizes(query)
        return Request(Charge(peer, "sealed", x, y, probes=0), max(query.sizes))
    kind, lists = (
        ("psi", query.lists) if isinstance(query, PsiQuery) else ("degree", [query.elements])
    )
    sizes = [psi.list_size(data, psi.ELEMENT_SIZES[query.suite]) for data in lists]
    return Request(Charge(peer, kind, x, y, sum(sizes)), max(sizes))


class Answerer:
    def __init__(self, guard: Guard, workers: Workers) -> None:
        self._guard = guard
        self._workers = workers

    async def answer(self, view: View, peer: Peer, request: Request, query: Query) -> Reply:
        self._workers.expect_work()
        compute = partial(self._compute, view, peer, query)
        return await self._guard.answer(request, peer.settings.answer, compute)

    async def _compute(self, view: View, peer: Peer, query: Query) -> Reply:
        policy = peer.settings.answer
        if isinstance(query, SealedQuery):
            work = partial(_sealed, view, policy, query, self._workers)
            return await self._workers.run((peer.name, "answer sealed", query.bulk), work)
        supplies = view.masks.supplies(query.suite)
        names = (query.x, query.y) if isinstance(query, PsiQuery) else (query.node,)
        nodes = [view.graph.find(name) for name in names]
        bundles = [view.masks.take(query.suite, node) for node in nodes]
        if isinstance(query, PsiQuery):
            work = partial(_count, view, policy, query, supplies, nodes, bundles)
        else:
            work = partial(_degree, view, policy, query, supplies, nodes[0], bundles[0])
        return await self._workers.run((peer.name, f"answer {query.suite}", query.bulk), work)


def _count(
    view: View,
    policy: Policy,
    query: PsiQuery,
    supplies: psi.Supplies,
    nodes: list[int | None],
    bundles: list[psi.Bundle],
) -> Reply:
    received = psi.read_lists(supplies.group, query.lists)
    if policy.direct_links == "disclose" and view.graph.linked(*nodes):
        return Linked()
    sets = sets_of(view.graph, *nodes)
    if refusal := _too_many("psi", policy, max(sets.padded_sizes())):
        return refusal
    return psi.answer_count(supplies, received, sets, *bundles)


def _degree(
    view: View,
    policy: Policy,
    query: DegreeQuery,
    supplies: psi.Supplies,
    node: int | None,
    bundle: psi.Bundle,
) -> Reply:
    [received] = psi.read_lists(supplies.group, [query.elements])
    neighbours = view.graph.neighbours(node)
    if refusal := _too_many("degree", policy, ladder(len(neighbours))):
        return refusal
    return psi.answer_degree(supplies, received, neighbours, bundle)


def _sealed(view: View, policy: Policy, query: SealedQuery, workers: Workers) -> Reply:
    if not elgamal.AVAILABLE:
        return Refusal("modes", "it lacks coincurve, which mode sealed needs")
    answerer = sealed.SealedAnswerer(query, workers.spread)
    nodes = view.graph.find(query.x), view.graph.find(query.y)
    if policy.direct_links == "disclose" and view.graph.linked(*nodes):
        return Linked()
    sets = sets_of(view.graph, *nodes)
    if refusal := _too_many("sealed", policy, max(sets.padded_degrees())):
        return refusal
    noise = None if policy.epsilon is None else noise_for(policy.epsilon)
    return answerer.answer(sets, view.graph.encoded_name, noise)


def _too_many(kind: str, policy: Policy, padded_size: int) -> Refusal | None:
    """This refusal says something of our graph, so it comes after the charge."""
    key, limit = list_limit(kind, policy)
    if padded_size <= limit:
        return None
    return Refusal(key, f"a node has more neighbours there than its {key} = {limit} allows")
