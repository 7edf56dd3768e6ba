"""What a live partner adds, from its answers about a sample of our links and non-links."""

import random
from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import asdict

from pplpd.analysis.evaluation.accuracy import (
    Scores,
    auc,
    auc_gain,
    auc_interval,
    precision_at,
    wilson,
)
from pplpd.analysis.shortlists import Mask
from pplpd.api.replies import Comparison, Disclosed, LiveEvaluation, Measured
from pplpd.model.errors import InputError
from pplpd.model.graph import Graph, Nodes
from pplpd.model.results import Result

_TRIES_FOR_EACH_PAIR = 50


class Sample(NamedTuple):
    """Distinct pairs of our nodes, with a row for each."""

    links: Nodes
    random: Nodes
    two_hops: Nodes


def draw_sample(graph: Graph, pairs: int, kinds: Mask | None, seed: int | None) -> Sample:
    """Draw links, random non-links and non-links two hops apart: a third each, if there are enough.

    With two `kinds` of node, a pair has one of each, so the near non-links are three hops apart.
    """
    chooser = random.SystemRandom() if seed is None else random.Random(seed)
    seen: set[frozenset[int]] = set()

    def walk(steps: int) -> tuple[int, int]:
        """Walk at random, and return both ends. Start at a node chosen in proportion to degree."""
        start = end = graph.targets.item(chooser.randrange(len(graph.targets)))
        for _ in range(steps):
            end = chooser.choice(graph.neighbours(end).data)
        return start, end

    def anywhere() -> tuple[int, int]:
        return chooser.randrange(graph.nodes), chooser.randrange(graph.nodes)

    def draw(count: int, pair: Callable[[], tuple[int, int]], *, linked: bool) -> Nodes:
        drawn: list[tuple[int, int]] = []
        for _ in range(count * _TRIES_FOR_EACH_PAIR if graph.edges else 0):
            x, y = pair()
            may_link = x != y and (kinds is None or kinds[x] != kinds[y])
            if may_link and graph.linked(x, y) == linked and frozenset((x, y)) not in seen:
                seen.add(frozenset((x, y)))
                drawn.append((x, y))
                if len(drawn) == count:
                    break
        return np.array(drawn, np.int32).reshape(-1, 2)

    links = draw(pairs - 2 * (pairs // 3), lambda: walk(1), linked=True)
    two_hops = draw(pairs // 3, lambda: walk(2 if kinds is None else 3), linked=False)
    others = draw(pairs // 3, anywhere, linked=False)
    if not (len(links) and len(two_hops) + len(others)):
        raise InputError("our graph has too few links, or too few unlinked pairs, to evaluate")
    return Sample(links, others, two_hops)


def measure(
    job: int, pairs: int, links: Sequence[Result], far: Sequence[Result], near: Sequence[Result]
) -> LiveEvaluation:
    """Compare our own counts with the joint ones, on the answered results of a job of `pairs`.

    If the partner discloses a link that we lack, it is no non-link, and is reported separately.
    """
    answered = len(results := [*links, *far, *near])
    disclosed = Disclosed(
        links=sum(map(_is_disclosed, links)), new_links=sum(map(_is_disclosed, [*far, *near]))
    )
    counted_links, far, near = (
        [each for each in sample if not _is_disclosed(each)] for sample in (links, far, near)
    )
    against_random, against_two_hops = _compare_with_each(links, far, near)
    if (whole := _mean([against_random, against_two_hops])) is None:
        raise InputError(
            f"job {job} has too few answers to compare links with non-links: "
            f"{answered:,} of its {pairs:,} pairs were answered"
        )
    return LiveEvaluation(
        **asdict(whole),
        job=job,
        pairs=pairs,
        answered=answered,
        partial=answered < pairs or any(each.partial for each in results),
        against_random=against_random,
        against_two_hops=against_two_hops,
        disclosed=disclosed,
        without_disclosed=_mean(_compare_with_each(counted_links, far, near)),
    )


def _is_disclosed(result: Result) -> bool:
    """Tell whether a peer has disclosed a direct link. Such an answer comes without a count."""
    return any(each.is_answered and each.common_neighbours is None for each in result.parts)


def _together(result: Result) -> float:
    """Score a pair with the partner's help. A disclosed link ranks above any count."""
    return np.inf if _is_disclosed(result) else result.common_neighbours or result.estimate or 0


def _compare_with_each(
    links: Sequence[Result], far: Sequence[Result], near: Sequence[Result]
) -> tuple[Comparison | None, Comparison | None]:
    """Compare the links with the random non-links, and with those two hops apart.

    The latter were chosen for having a common neighbour, so they meet only links that have one.
    Otherwise our own count would do worse than chance, and any noise would seem to improve it.
    """
    is_chosen = all(result.local for result in near)
    rivals = [link for link in links if link.local or not is_chosen]
    return _compare(links, far), _compare(rivals, near)


def _mean(comparisons: Iterable[Comparison | None]) -> Comparison | None:
    """Average the comparisons. The mean interval is wide enough, however they are correlated."""
    if not (present := [each for each in comparisons if each]):
        return None

    def mean(path: str) -> Any:
        value = np.mean([attrgetter(path)(each) for each in present], axis=0)
        return tuple(value.tolist()) if value.ndim else float(value)

    alone, together = (
        Measured(**{name: mean(f"{side}.{name}") for name in Measured.__struct_fields__})
        for side in ("alone", "together")
    )
    return Comparison(
        links=max(each.links for each in present),
        non_links=sum(each.non_links for each in present),
        alone=alone,
        together=together,
        auc_gain=mean("auc_gain"),
        auc_gain_interval=mean("auc_gain_interval"),
    )


def _compare(links: Sequence[Result], non_links: Sequence[Result]) -> Comparison | None:
    if not (links and non_links):
        return None

    def scores(score: Callable[[Result], float]) -> tuple[Scores, Scores]:
        return np.array([*map(score, links)], float), np.array([*map(score, non_links)], float)

    alone, together = scores(lambda result: result.local or 0), scores(_together)
    gain, low, high = auc_gain(alone, together)
    return Comparison(
        links=len(links),
        non_links=len(non_links),
        alone=_measured(*alone),
        together=_measured(*together),
        auc_gain=gain,
        auc_gain_interval=(low, high),
    )


def _measured(links: Scores, non_links: Scores) -> Measured:
    area, precision = auc(links, non_links), precision_at(len(links), links, non_links)
    return Measured(
        auc=area,
        auc_interval=auc_interval(area, len(links), len(non_links)),
        precision=precision,
        precision_interval=wilson(precision, len(links)),
    )
