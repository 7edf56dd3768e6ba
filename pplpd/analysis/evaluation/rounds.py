"""Which links are held out, and which non-links they compete with."""

from typing import NamedTuple

import numpy as np

from pplpd.analysis.evaluation.arcs import ArcSet, Pairs
from pplpd.model.errors import InputError

MIN_PAIRS = 20
MAX_LINKS = 5_000
NON_LINKS_PER_LINK = 10


class Round(NamedTuple):
    """One trial: `hidden` is removed from the graph, and `links` are ranked against `non_links`.

    `links` is a subset of `hidden`.
    """

    hidden: Pairs
    links: Pairs
    non_links: Pairs


def draw_rounds(
    links: Pairs,
    nodes: int,
    second_kind: int | None,
    hold_out: float,
    seed: int,
    two_hops_in: ArcSet | None = None,
) -> list[Round]:
    """Hide one share of the links after another, until all, or `MAX_LINKS`, have had a turn.

    A single share of a small graph would leave the figures to luck. `links` ascend, with x < y.
    In a graph of two kinds of node, `second_kind` is the number at which the second begins.
    With `two_hops_in`, each non-link has a common neighbour in that graph.
    """
    if len(links) < MIN_PAIRS:
        raise InputError(
            f"the first graph is too small to evaluate: it has {len(links)} of the {MIN_PAIRS} "
            "links needed; give a larger sample, or see how it is read with `pplpd graph`"
        )
    random = np.random.default_rng(seed)
    scored = min(len(links), MAX_LINKS)
    wanted = scored * NON_LINKS_PER_LINK
    if two_hops_in is None:
        non_links = _draw_non_links(links, nodes, second_kind, wanted, random)
    else:
        non_links = _draw_two_hops(two_hops_in, nodes, second_kind, wanted, random)
    shuffled = links[random.permutation(len(links))]
    step = int(np.ceil(hold_out * len(links)))
    rounds = []
    for start in range(0, scored, step):
        end = min(start + step, scored)
        rivals = non_links[start * len(non_links) // scored : end * len(non_links) // scored]
        # The last round wraps around, so that it hides as many links as the others.
        hidden = shuffled.take(np.arange(start, start + step), axis=0, mode="wrap")
        rounds.append(Round(hidden, shuffled[start:end], rivals))
    return rounds


def pooled(rounds: list[Round]) -> tuple[Pairs, Pairs]:
    """Concatenate the links, and the non-links, of all rounds."""
    _, links, non_links = zip(*rounds, strict=True)
    return np.concatenate(links), np.concatenate(non_links)


def beyond_partner(rounds: list[Round], partner: ArcSet) -> list[Round]:
    """Keep the pairs that the partner has not linked: the others it can simply disclose."""
    kept = [
        Round(hidden, links[~partner.has(links)], non_links[~partner.has(non_links)])
        for hidden, links, non_links in rounds
    ]
    if min(map(len, pooled(kept))) < MIN_PAIRS:
        raise InputError(
            f"fewer than {MIN_PAIRS} links or non-links are left without those that the partner "
            "has; give a larger sample, or drop --skip-direct"
        )
    return kept


def _draw_two_hops(
    graph: ArcSet, nodes: int, second_kind: int | None, wanted: int, random: np.random.Generator
) -> Pairs:
    """Draw non-links two hops apart, equally many for each of some nodes, as in a recommendation.

    An even draw from all such pairs would give little but neighbours of the largest hub.
    """
    each = max(NON_LINKS_PER_LINK, -(-wanted // nodes))
    drawn: set[tuple[int, int]] = set()
    for x in random.permutation(nodes).tolist():
        near = graph.neighbours(np.array([x]))
        far = np.sort(graph.neighbours(near))
        far = far[(np.diff(far, prepend=-1) > 0) & (far < nodes) & (far != x)]
        if second_kind is not None:
            far = far[(far < second_kind) != (x < second_kind)]
        far = np.setdiff1d(far, near, assume_unique=True)
        chosen = random.choice(far, min(each, len(far)), replace=False).tolist()
        drawn.update((min(x, y), max(x, y)) for y in chosen)
        if len(drawn) >= wanted:
            break
    if len(drawn) < MIN_PAIRS:
        raise InputError(
            f"only {len(drawn)} of the {MIN_PAIRS} unlinked pairs needed have a common neighbour; "
            "give a larger sample, or drop --two-hop"
        )
    return random.permutation(np.array(sorted(drawn)))[:wanted]


def _draw_non_links(
    links: Pairs, nodes: int, second_kind: int | None, wanted: int, random: np.random.Generator
) -> Pairs:
    """Draw distinct unlinked pairs by their rank. Trial and error could stall on a dense graph."""
    # Number the pairs that could be linked row by row; row x pairs x with first_y[x] and above.
    first_y = np.arange(1, nodes + 1) if second_kind is None else np.full(second_kind, second_kind)
    row_starts = np.concatenate(([0], np.cumsum(nodes - first_y)))
    available = int(row_starts[-1]) - len(links)
    if available < MIN_PAIRS:
        raise InputError(
            f"the first graph is too dense to evaluate: it has {available} of the {MIN_PAIRS} "
            "unlinked pairs needed; give a sample with more nodes"
        )
    x, y = links.T
    non_links_before = row_starts[x] + y - first_y[x] - np.arange(len(links))

    ranks = random.choice(available, min(wanted, available), replace=False)
    drawn = ranks + non_links_before.searchsorted(ranks, "right")
    rows = row_starts.searchsorted(drawn, "right") - 1
    return np.column_stack((rows, first_y[rows] + drawn - row_starts[rows]))
