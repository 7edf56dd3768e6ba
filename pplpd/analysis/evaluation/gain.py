"""How well each score predicts the first graph's links, alone and with the second graph."""

from bisect import bisect_left

import msgspec
import numpy as np

from pplpd.analysis.evaluation.accuracy import Scores, auc, precision_at
from pplpd.analysis.evaluation.arcs import ArcSet, Numbers, Pairs, align
from pplpd.analysis.evaluation.curves import Curve, draw_curves
from pplpd.analysis.evaluation.rounds import Round, beyond_partner, draw_rounds, pooled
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
    top: int
    curves: dict[str, Curve]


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
    curves = draw_curves(ours, theirs, rounds[0].hidden, len(names), second_kind, top, seed)
    if skip_direct:
        rounds = beyond_partner(rounds, theirs)
    scored_links, scored_non_links = map(len, pooled(rounds))
    k = min(k, scored_links)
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
        scores=_gains(rounds, ours, theirs, k),
        top=top,
        curves=curves,
    )


def _second_kind(names: list[str], prefixes: tuple[str, str] | None) -> int | None:
    """Find where the later of two prefixes begins among the sorted names."""
    if prefixes is None or prefixes[0] == prefixes[1]:
        return None
    return bisect_left(names, max(prefixes))


def _gains(rounds: list[Round], ours: ArcSet, theirs: ArcSet, k: int) -> dict[str, Gain]:
    alone, exact, estimated, is_link = [], [], [], []
    for hidden, links, non_links in rounds:
        known, pairs = ours.without(hidden), np.concatenate((links, non_links))
        # The partner keeps its own copy of a hidden link, as it would in real use.
        joint = theirs | known
        alone.append(_exact_scores(known, pairs))
        exact.append(_exact_scores(joint, pairs))
        estimated.append(_estimated_scores(known, theirs, joint, pairs))
        is_link.append(np.arange(len(pairs)) < len(links))
    marks = np.concatenate(is_link)

    def quality(by_round: list[dict[str, Scores]], name: str) -> Quality:
        scores = np.concatenate([each[name] for each in by_round])
        links, non_links = scores[marks], scores[~marks]
        return Quality(auc(links, non_links), precision_at(k, links, non_links))

    return {
        name: Gain(quality(alone, name), quality(estimated, name), quality(exact, name))
        if name in estimated[0]
        else Gain(quality(alone, name), quality(exact, name))
        for name in alone[0]
    }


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
