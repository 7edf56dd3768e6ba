"""How well each score predicts the first graph's links, alone and with the second graph."""

from bisect import bisect_left

import msgspec
import numpy as np

from pplpd.analysis.evaluation.accuracy import Scores, auc, precision_at
from pplpd.analysis.evaluation.arcs import ArcSet, Numbers, Pairs, align
from pplpd.analysis.evaluation.curves import Curve, draw_curves
from pplpd.analysis.evaluation.rounds import Round, beyond_partner, draw_rounds, pooled
from pplpd.analysis.shortlists import Mask
from pplpd.core.protocol.scores import SCORES, WEIGHTS, class_of, degree_of, highest_bits, katz
from pplpd.model.graph import Graph


class Quality(msgspec.Struct, frozen=True):
    """How well one score predicts."""

    auc: float
    precision_at_k: float


class Gain(msgspec.Struct, frozen=True):
    """A score's quality alone, and with the partner through pplpd.

    If pplpd can only estimate the score, `exact` has its quality in the union of the graphs.
    """

    alone: Quality
    joint: Quality
    exact: Quality | None = None


class AloneBy(msgspec.Struct, frozen=True):
    """The names of the scores that do best in our own graph, by each measure."""

    auc: str
    precision_at_k: str


class Evaluation(msgspec.Struct, frozen=True):
    """What was measured, and each score's gain."""

    nodes: int
    shared_nodes: int
    links: int
    held_out: int
    held_out_at_partner: int
    non_links: int
    non_links_at_partner: int
    hold_out: float
    seed: int
    skip_direct: bool
    two_hop: bool
    k: int
    chance: Quality
    scores: dict[str, Gain]
    own_scores: dict[str, Quality]  # every score in our own graph, with merit and popularity
    best_alone: Quality  # A partner must beat this, since we may use whichever score serves best.
    alone_by: AloneBy
    node_kind: str | None  # the prefix of the measured nodes, if there are two kinds
    candidate_kind: str | None
    top: int
    curves: dict[str, Curve]

    def group(self, name: str) -> str:
        """Describe the nodes of one curve, by their number, their group and any kind."""
        kind = f' "{self.node_kind}"' if self.node_kind else ""
        return f"{self.curves[name].nodes:,} {name.replace('_', '-')}{kind} nodes"


def evaluate(
    first: Graph,
    second: Graph,
    *,
    hold_out: float,
    k: int,
    seed: int,
    top: int = 10,
    skip_direct: bool = False,
    two_hop: bool = False,
    prefixes: tuple[str, str] | None = None,
) -> Evaluation:
    """Hide some of the first graph's links, and measure how well each score finds them again.

    `prefixes` are those of the first graph. `k` is capped at the number of links that are scored.
    """
    names, ours, theirs = align(first, second)
    second_kind, union = _second_kind(names, prefixes), ours | theirs if two_hop else None
    rounds = draw_rounds(ours.links(), len(names), second_kind, hold_out, seed, union)
    held_out, non_links = pooled(rounds)
    node_kind = candidate_kind = first_column = None
    if prefixes and second_kind is not None:
        node_kind, candidate_kind = prefixes
        first_column = (np.arange(len(names)) < second_kind) == (node_kind < candidate_kind)
    curves = draw_curves(ours, theirs, rounds[0].hidden, len(names), first_column, top, seed)
    if skip_direct:
        rounds = beyond_partner(rounds, theirs)
    scored_links, scored_non_links = map(len, pooled(rounds))
    k = min(k, scored_links)
    own, exact, estimated = _qualities(rounds, ours, theirs, first_column, k)
    by = AloneBy(
        auc=max(own, key=lambda name: own[name].auc),
        precision_at_k=max(own, key=lambda name: own[name].precision_at_k),
    )
    return Evaluation(
        nodes=len(names),
        shared_nodes=theirs.linked_below(len(names)),
        links=first.edges,
        held_out=len(held_out),
        held_out_at_partner=int(theirs.has(held_out).sum()),
        non_links=len(non_links),
        non_links_at_partner=int(theirs.has(non_links).sum()),
        hold_out=hold_out,
        seed=seed,
        skip_direct=skip_direct,
        two_hop=two_hop,
        k=k,
        chance=Quality(0.5, scored_links / (scored_links + scored_non_links)),
        scores={
            name: Gain(own[name], estimated[name], true)
            if name in estimated
            else Gain(own[name], true)
            for name, true in exact.items()
        },
        own_scores=own,
        best_alone=Quality(own[by.auc].auc, own[by.precision_at_k].precision_at_k),
        alone_by=by,
        node_kind=node_kind,
        candidate_kind=candidate_kind,
        top=top,
        curves=curves,
    )


def _second_kind(names: list[str], prefixes: tuple[str, str] | None) -> int | None:
    """Find where the later of two prefixes begins among the sorted names."""
    if prefixes is None or prefixes[0] == prefixes[1]:
        return None
    return bisect_left(names, max(prefixes))


def _qualities(
    rounds: list[Round], ours: ArcSet, theirs: ArcSet, first_column: Mask | None, k: int
) -> list[dict[str, Quality]]:
    """Measure the scores in our own graph, those in the union, and pplpd's estimates of those."""
    by_round, is_link = [], []
    for hidden, links, non_links in rounds:
        known, pairs = ours.without(hidden), np.concatenate((links, non_links))
        # The partner keeps its own copy of a hidden link, as it would in real use.
        joint = theirs | known
        estimates = _estimated_scores(known, theirs, joint, pairs)
        by_round.append(
            (_own_scores(known, pairs, first_column), _exact_scores(joint, pairs), estimates)
        )
        is_link.append(np.arange(len(pairs)) < len(links))
    marks = np.concatenate(is_link)
    own, exact, estimated = (
        {name: np.concatenate([each[name] for each in side]) for name in side[0]}
        for side in zip(*by_round, strict=True)
    )
    # Popularity breaks the ties of merit, as it does in a shortlist.
    merit, popularity = (
        np.unique(own[name], return_inverse=True)[1] for name in ("merit", "popularity")
    )
    own["merit"] = merit * len(marks) + popularity

    def quality(scores: Scores) -> Quality:
        links, non_links = scores[marks], scores[~marks]
        return Quality(auc(links, non_links), precision_at(k, links, non_links))

    return [{name: quality(side[name]) for name in side} for side in (own, exact, estimated)]


def _own_scores(graph: ArcSet, pairs: Pairs, first_column: Mask | None) -> dict[str, Scores]:
    """Score unlinked pairs in every way that needs no partner.

    Popularity is the candidate's degree. With one kind of node, either end can be the candidate,
    so their degrees are added.
    """
    scores = _exact_scores(graph, pairs)
    merit = scores["resource_allocation"] + graph.walks(pairs, weighted=True)
    degrees = graph.degree(pairs).astype(np.float64)
    popularity = degrees.sum(axis=1) if first_column is None else degrees[~first_column[pairs]]
    return scores | {"merit": merit.round(8), "popularity": popularity}


def _exact_scores(graph: ArcSet, pairs: Pairs) -> dict[str, Scores]:
    rows, shared = graph.common_neighbours(pairs)
    counts = np.bincount(rows, minlength=len(pairs))
    facts = np.column_stack((counts, graph.degrees(pairs))).tolist()
    return {
        "common_neighbours": counts.astype(np.float64),
        **{name: np.array([score(*fact) for fact in facts]) for name, score in SCORES.items()},
        **_weighted(rows, graph.degree(shared).astype(np.float64), len(pairs)),
        "katz": _katz(counts, graph.paths(pairs)),
    }


def _estimated_scores(
    ours: ArcSet, theirs: ArcSet, joint: ArcSet, pairs: Pairs
) -> dict[str, Scores]:
    """Compute the scores that pplpd only estimates, from what the partner would disclose.

    The weighted scores get the partner's degrees only as classes, and Katz's index gets its count
    of paths rounded.
    """
    rows, shared = joint.common_neighbours(pairs)
    x, y = pairs[rows].T
    local = ours.has(np.column_stack((x, shared))) & ours.has(np.column_stack((y, shared)))
    degrees = ours.degree(shared).astype(np.float64)
    degrees[~local] = degree_of(class_of(theirs.degree(shared[~local])))
    paths = ours.paths(pairs) + np.fromiter(map(highest_bits, theirs.paths(pairs).tolist()), int)
    counts = np.bincount(rows, minlength=len(pairs))
    return {**_weighted(rows, degrees, len(pairs)), "katz": _katz(counts, paths)}


def _katz(counts: Numbers, paths: Numbers) -> Scores:
    return np.array(list(map(katz, counts.tolist(), paths.tolist())))


def _weighted(rows: Numbers, degrees: Scores, pairs: int) -> dict[str, Scores]:
    # The sums are rounded, so that the order of the terms cannot break a tie.
    return {
        name: np.bincount(rows, weight(degrees), pairs).astype(np.float64).round(10)
        for name, weight in WEIGHTS.items()
    }
