"""How well each score predicts the first graph's links, alone and with the second graph."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from pplpd.evaluation.adjacency import Adjacency, align
from pplpd.evaluation.metrics import Scores, auc, precision_at
from pplpd.evaluation.sample import Round, beyond_partner, draw_rounds, pooled
from pplpd.evaluation.scoring import estimated_scores, exact_scores
from pplpd.graph.store import Graph


@dataclass(frozen=True)
class Quality:
    auc: float
    precision_at_k: float


@dataclass(frozen=True)
class Gain:
    """`joint` is what pplpd gives. Where that is an estimate, `exact` is the joint graph's own."""

    alone: Quality
    joint: Quality
    exact: Quality | None = None


@dataclass(frozen=True)
class Evaluation:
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


def evaluate(
    first: Graph,
    second: Graph,
    *,
    hold_out: float,
    k: int,
    seed: int,
    skip_direct: bool = False,
    two_hop: bool = False,
    prefixes: tuple[str, str] | None = None,
) -> Evaluation:
    """`prefixes` are the first graph's. k is cut to the number of links scored."""
    names, ours, theirs = align(first, second)
    second_kind, union = _second_kind(names, prefixes), ours | theirs if two_hop else None
    rounds = draw_rounds(ours.links(), len(names), second_kind, hold_out, seed, union)
    held_out, non_links = pooled(rounds)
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
    )


def _second_kind(names: list[str], prefixes: tuple[str, str] | None) -> int | None:
    """Where the later of two prefixes begins among the sorted names."""
    if prefixes is None or prefixes[0] == prefixes[1]:
        return None
    return bisect_left(names, max(prefixes))


def _gains(rounds: list[Round], ours: Adjacency, theirs: Adjacency, k: int) -> dict[str, Gain]:
    alone, exact, estimated, is_link = [], [], [], []
    for hidden, links, non_links in rounds:
        known, pairs = ours.without(hidden), np.concatenate((links, non_links))
        # The partner keeps its own copy of a hidden link, as it would in real use.
        joint = theirs | known
        alone.append(exact_scores(known, pairs))
        exact.append(exact_scores(joint, pairs))
        estimated.append(estimated_scores(known, theirs, joint, pairs))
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
