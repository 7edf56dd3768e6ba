"""Choosing the pairs of a recommendation or an evaluation, and saying what they show the peer.

All of this runs on one of trio's threads.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import trio
from msgspec.structs import replace

from pplpd.analysis import shortlists
from pplpd.analysis.evaluation.live import draw_sample
from pplpd.analysis.shortlists import Mask, Shortlists, kinds_of
from pplpd.api import rpc
from pplpd.core.asking.options import QueryOptions
from pplpd.core.asking.pair import Cost, unknown_note
from pplpd.core.asking.queries import pair_type
from pplpd.core.crypto.arrays import random_order
from pplpd.core.policy import IDS_PER_REQUEST
from pplpd.core.protocol.suggest import names_requests
from pplpd.core.snapshot import Snapshot
from pplpd.jobs.job_tables import UNKNOWN_X, Kind, Origin, Purpose
from pplpd.jobs.proposal import NodeCosts, NodeNumbers, Proposal, SuggestPlan, lay_out
from pplpd.model.errors import InputError
from pplpd.model.graph import EMPTY, Graph, Nodes
from pplpd.model.text import counted, listed

# x is in every pair, so this must stay under the default `pairs_per_node`.
SHORTLIST_FOR_ONE = 200
SHORTLIST_FOR_MANY = 25
MAX_CANDIDATES_IN_ALL = 25_000_000

_GAPS = " (whoever knows the whole list can tell our links from the gaps)"

_Params = TypeVar("_Params", bound=rpc.RankingParams)

_checkpoint = trio.from_thread.check_cancelled  # a long plan must not hold up a shutdown


def for_one_node(
    snapshot: Snapshot, peers: Sequence[QueryOptions], params: rpc.RecommendParams
) -> Proposal:
    numbering, graph = NodeNumbers(snapshot), snapshot.graph
    x = numbering.number(snapshot.ids.normalise(params.x))
    note = unknown_note(graph, x=snapshot.ids.normalise(params.x))
    if peers[0].suggests:
        proposal = _by_suggestions(snapshot, numbering, np.array([x], np.int32), peers, params)
        proposal.purpose, proposal.note = Purpose(top=params.top), note
        return proposal
    params = _without_needless_cap(params, 1, peers[0])
    size, most = params.shortlist or SHORTLIST_FOR_ONE, _most_neighbours(snapshot, peers)
    nodes, kinds = np.array([x], np.int32), None
    if params.candidates is not None:
        lists = _given_candidates(numbering, nodes, peers[0], params, most)
    elif (kinds := kinds_of(graph, snapshot.ids.prefixes, numbering.unknown)) is None:
        lists = shortlists.by_common_neighbours(graph, x, size, most_neighbours=most)
    else:  # only a node of x's own kind can share a neighbour with it
        lists = shortlists.by_walks(graph, nodes, size, kinds=kinds, most_neighbours=most)
    lists = _within_budget(lists, peers[0], params)
    proposal = lay_out(numbering, lists, peers[0], params, kinds)

    chosen = lists.candidates != EMPTY
    if params.candidates is None:
        near = int(np.count_nonzero(lists.merits[chosen]))
        hops = "two" if kinds is None else "three"
        seen = (
            f"the shortlist: {counted(near, 'node')} {hops} hops from x in our graph and "
            f"{chosen.sum() - near:,} of our best connected, none of them linked to x"
        )
    elif params.pairs is None:
        seen = f"all {chosen.sum():,} candidates, linked to x or not"
    else:
        seen = f"the {chosen.sum():,} candidates nearest to x in our graph{_GAPS}"
    proposal.leak = _leak(peers, proposal, f"x and {seen}{_order(proposal)}")
    proposal.purpose = Purpose(top=params.top)
    # Between two kinds of node most counts are 0, so the order of the shortlist is kept for ties.
    proposal.nodes = None if kinds is None else proposal.nodes
    proposal.note = note
    return proposal


def for_many_nodes(
    snapshot: Snapshot, peers: Sequence[QueryOptions], params: rpc.PredictParams
) -> Proposal:
    numbering, graph = NodeNumbers(snapshot), snapshot.graph
    kind: Kind = "all" if params.nodes is None else "nodes"
    if params.nodes is None:
        nodes = np.arange(graph.nodes, dtype=np.int32)
    else:
        if len(params.nodes) > rpc.MAX_NODES and not peers[0].suggests:
            raise InputError(f"there are more than {rpc.MAX_NODES:,} nodes; split them")
        nodes = numbering.numbers(params.nodes)
    if not len(nodes):
        raise InputError("there are no nodes to recommend for; nothing was queued")
    protected = sum(name in graph.protected for name in numbering.unknown)
    lacking = _lacking([n for n in numbering.unknown if n not in graph.protected], len(nodes))
    notes = [
        lacking,
        protected and f"{protected:,} of the nodes {'is' if protected == 1 else 'are'} protected",
    ]
    propose = _by_suggestions if peers[0].suggests else _by_counts
    proposal = propose(snapshot, numbering, nodes, peers, params)
    proposal.purpose = Purpose(kind, params.top, proposal.purpose.nodes)
    notes.append(proposal.note)
    proposal.note = "; ".join(note for note in notes if isinstance(note, str)) or None
    return proposal


def _by_counts(
    snapshot: Snapshot,
    numbering: NodeNumbers,
    nodes: Nodes,
    peers: Sequence[QueryOptions],
    params: rpc.RankingParams,
) -> Proposal:
    graph, params = snapshot.graph, _without_needless_cap(params, len(nodes), peers[0])
    kinds = kinds_of(graph, snapshot.ids.prefixes, numbering.unknown)
    most = _most_neighbours(snapshot, peers)
    if params.candidates is None:
        size = params.shortlist or SHORTLIST_FOR_MANY
        _check_size(len(nodes), min(size, graph.nodes) + params.decoys)
        lists = shortlists.by_walks(
            graph, nodes, size, kinds=kinds, most_neighbours=most, checkpoint=_checkpoint
        )
    else:
        lists = _given_candidates(numbering, nodes, peers[0], params, most)
    lists = _within_budget(lists, peers[0], params)
    proposal = lay_out(numbering, lists, peers[0], params, kinds)
    proposal.origins[proposal.pairs[:, 0] >= graph.nodes] += UNKNOWN_X

    sizes = (lists.candidates != EMPTY).sum(axis=1)
    served, short = int((sizes > 0).sum()), int(((sizes > 0) & (sizes < params.top)).sum())
    seen = "those that are nearest to it in our graph, and not linked to it"
    if params.candidates is not None:
        nearest = f"those that are nearest to it in our graph{_GAPS}"
        seen = nearest if params.pairs else "all, linked to it or not"
    seen = f"{counted(served, 'node')}, one after another, and the candidates of each: {seen}"
    proposal.leak = _leak(peers, proposal, f"{seen}{_order(proposal)}")
    proposal.purpose = Purpose(nodes=len(nodes))
    # To advise another mode in place of `blind` would be to advise naming the nodes.
    if kinds is None and not peers[0].hides_pairs:
        ids = graph.nodes if params.candidates is None else len(params.candidates)
        proposal.pairs_if_suggested = names_requests(ids) + len(nodes)
    notes = [
        params.pairs and short and f"{counted(short, 'node')} will have under {params.top} rows",
        served < len(nodes) and f"no pair is asked for {counted(len(nodes) - served, 'node')}",
    ]
    proposal.note = "; ".join(note for note in notes if isinstance(note, str)) or None
    return proposal


def _by_suggestions(
    snapshot: Snapshot,
    numbering: NodeNumbers,
    nodes: Nodes,
    peers: Sequence[QueryOptions],
    params: rpc.RankingParams,
) -> Proposal:
    """Lay out the requests that have our ids named, and then one for each node's row."""
    if params.decoys or params.shortlist:
        raise InputError(
            f"mode suggest takes no {'--decoys' if params.decoys else '--shortlist'}, since the "
            "peer chooses the candidates and sees none of ours"
        )
    graph, given = snapshot.graph, params.candidates
    ids = np.arange(graph.nodes, dtype=np.int32) if given is None else numbering.numbers(given)
    if not len(ids):
        raise InputError("there is no candidate; give some in --candidates")
    kinds = kinds_of(graph, snapshot.ids.prefixes, numbering.unknown)
    if kinds is not None and (given is None or len({*kinds[nodes], *kinds[ids]}) > 1):
        raise InputError(
            "mode suggest cannot rank candidates of another kind than the node's, since a row "
            "holds only nodes that share neighbours with it; use another mode, or give nodes and "
            "--candidates of one kind"
        )
    requests, wanted = names_requests(len(ids)), len(nodes)
    if params.pairs is not None and not len(nodes := nodes[: max(0, params.pairs - requests)]):
        raise InputError(
            f"--pairs {params.pairs} does not pay for one row: naming our ids takes {requests:,}"
        )

    pairs = np.full((requests + len(nodes), 2), EMPTY, np.int32)
    pairs[requests:, 0] = nodes
    origins = np.full(len(pairs), Origin.NAMES, np.uint8)
    origins[requests:] = Origin.ROW + UNKNOWN_X * (nodes >= graph.nodes)
    probes = requests * IDS_PER_REQUEST
    cost = Cost(len(pairs), pairs_per_node=1, probes=probes, neighbours=probes + len(nodes))
    proposal = Proposal(numbering, pairs, origins, Purpose(nodes=len(nodes)))
    proposal.suggest = SuggestPlan(ids, cost)
    proposal.node_costs = NodeCosts(
        np.arange(requests, len(pairs)) + 1, np.ones(len(nodes), int), probes_come_first=True
    )
    seen = "x" if wanted == 1 else f"{counted(len(nodes), 'node')}, one after another"
    proposal.leak = _leak(
        peers, proposal, f"{seen}, and that we have up to {probes:,} candidates, but not which."
    )
    if len(nodes) < wanted:
        proposal.note = f"--pairs leaves out the last {counted(wanted - len(nodes), 'node')}"
    return proposal


def for_evaluation(
    snapshot: Snapshot, peers: Sequence[QueryOptions], params: rpc.EvaluateParams
) -> Proposal:
    graph = snapshot.graph
    sample = draw_sample(graph, params.pairs, kinds_of(graph, snapshot.ids.prefixes), params.seed)
    counts = list(map(len, sample))
    origins = np.array([Origin.LINK, Origin.RANDOM, Origin.TWO_HOPS], np.uint8).repeat(counts)
    pairs = np.concatenate(sample)
    # Neither a pair's place nor the order of its ends may tell which sample it is from.
    order = random_order((len(pairs),))
    pairs = np.take_along_axis(pairs[order], random_order(pairs.shape), axis=1)
    links, random, two_hops = counts
    seen = (
        f"{counted(len(pairs), 'pair')} of our nodes, in random order: {links:,} links of ours, "
        f"{random:,} random pairs, and {two_hops:,} that are two hops apart in our graph. It is "
        "not told which are which, but its own graph will let it guess many."
    )
    proposal = Proposal(NodeNumbers(snapshot), pairs, origins[order], Purpose("evaluation"))
    proposal.leak = _leak(peers, proposal, seen)
    return proposal


def _most_neighbours(snapshot: Snapshot, peers: Sequence[QueryOptions]) -> int | None:
    """Return the most neighbours in our graph that a pair may have to suit all the peers."""
    settings = snapshot.trust_store.peer
    limits = (pair_type(each).most_neighbours(settings(each.peer).settings) for each in peers)
    return min(filter(None, limits), default=None)


def _lacking(unknown: Sequence[str], nodes: int) -> str | None:
    """Say how many nodes our graph lacks. An example shows a typo, or a header taken for an id."""
    if not unknown:
        return None
    share = f"{len(unknown):,} of the {counted(nodes, 'node')}"
    return f"our graph lacks {share}, such as {unknown[0][:64]!r}"


def _without_needless_cap(params: _Params, nodes: int, options: QueryOptions) -> _Params:
    """Drop `pairs` if it pays for all the given candidates, so that no gap shows a link."""
    if params.candidates is None or params.pairs is None:
        return params
    candidates, decoys = len(set(params.candidates)), nodes * params.decoys
    degrees = nodes + candidates + decoys if options.degree_scores else 0
    is_needless = nodes * candidates + decoys + degrees <= params.pairs
    return replace(params, pairs=None) if is_needless else params


def _given_candidates(
    numbering: NodeNumbers,
    nodes: Nodes,
    options: QueryOptions,
    params: rpc.RankingParams,
    most_neighbours: int | None,
) -> Shortlists:
    """Give each node all the candidates. Under a budget, order them by merit in our graph."""
    graph, given = numbering.graph, numbering.numbers(params.candidates or ())
    _check_size(len(nodes), len(given) + params.decoys)
    given = given[np.argsort(np.array(numbering.names(given), object))]  # ties go by id
    known = given[given < graph.nodes]
    best = Shortlists(
        nodes, np.zeros((len(nodes), 0), np.int32), np.zeros((len(nodes), 0), np.float32)
    )
    if params.pairs is not None and len(known):
        allowed = np.zeros(graph.nodes, np.bool_)
        allowed[known] = True
        best = shortlists.by_walks(
            graph,
            nodes,
            len(known),
            allowed=allowed,
            most_neighbours=most_neighbours,
            checkpoint=_checkpoint,
        )
        if options.hides_pairs:
            _add_links(graph, best, allowed)
        given = given[given >= graph.nodes]
    candidates = np.hstack([best.candidates, np.tile(given, (len(nodes), 1))])
    candidates[candidates == nodes[:, np.newaxis]] = EMPTY
    gaps_last = np.argsort(candidates == EMPTY, axis=1, kind="stable")
    merits = np.pad(best.merits, ((0, 0), (0, len(given))))
    return Shortlists(nodes, np.take_along_axis(candidates, gaps_last, axis=1), merits)


def _add_links(graph: Graph, lists: Shortlists, allowed: Mask) -> None:
    """Append the candidates that we link, each of which becomes a query about nobody.

    Without them, the number of queries would tell the peer how many of the candidates we link.
    """
    for node, row in zip(lists.nodes.tolist(), lists.candidates, strict=True):
        if node < graph.nodes:
            linked = graph.neighbours(node)[allowed[graph.neighbours(node)]]
            row[np.flatnonzero(row == EMPTY)[: len(linked)]] = linked


def _check_size(nodes: int, each: int) -> None:
    if nodes * each > MAX_CANDIDATES_IN_ALL:
        raise InputError(
            f"{counted(nodes, 'node')} with {each:,} candidates and decoys each are over the limit "
            f"of {MAX_CANDIDATES_IN_ALL:,} in one job; give fewer of either"
        )


def _within_budget(
    lists: Shortlists, options: QueryOptions, params: rpc.RankingParams
) -> Shortlists:
    if (lists.candidates == EMPTY).all():
        raise InputError(
            "there is no candidate but x and its neighbours; give some in --candidates"
        )
    if params.pairs is None:
        return lists
    with_degrees = bool(options.degree_scores)
    lists = shortlists.within_budget(
        lists, params.pairs, params.top, with_degrees=with_degrees, decoys=params.decoys
    )
    if (lists.candidates == EMPTY).all():
        raise InputError(
            f"--pairs {params.pairs} does not pay for one candidate with its decoys and degrees"
        )
    return lists


def _leak(peers: Sequence[QueryOptions], proposal: Proposal, seen: str) -> str:
    """Say what the peers see. `seen` is what they would in a mode that names the pairs."""
    if peers[0].hides_pairs:
        seen = f"only that we ask about {counted(len(proposal.pairs), 'pair')}, and when."
    names = [options.peer for options in peers]
    return f"{names[0] if len(names) == 1 else f'Each of {listed(names)}'} sees {seen}"


def _order(proposal: Proposal) -> str:
    decoys = proposal.decoys
    return f", shuffled with {decoys:,} decoys." if decoys else ", in random order."
