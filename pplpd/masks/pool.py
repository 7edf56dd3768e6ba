"""All the one-time material for one version of the graph, within one memory limit."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import trio

from pplpd.config.policy import PeerSettings
from pplpd.crypto.elgamal import Blank
from pplpd.crypto.x25519 import Backend
from pplpd.graph.store import Graph
from pplpd.masks.blanks import Blanks
from pplpd.masks.bundles import Bundles
from pplpd.masks.supplies import Points, Supplies
from pplpd.protocol.material import Bundle, Recipe
from pplpd.protocol.once import Once
from pplpd.protocol.ways import WAYS, allowed_ways, choose_way
from pplpd.workers import Workers

_RECIPES = {r.name: r for way in WAYS for r in (way.asks_with, way.answers_with) if r}


class PoolPlan(NamedTuple):
    """What the configuration asks of the pool."""

    memory: int
    recipes: frozenset[str]

    @classmethod
    def of(cls, memory: int, peers: Iterable[PeerSettings]) -> "PoolPlan":
        return cls(int(memory), frozenset(r.name for peer in peers for r in _expected(peer) if r))


def _expected(peer: PeerSettings) -> Iterator[Recipe | None]:
    """A peer will most likely ask in the fastest way that it may, or as we ask it."""
    ours = choose_way(peer.ask.mode, peer.ask.suite, (), None)
    yield ours.asks_with
    for rank, way in enumerate(allowed_ways(peer.answer)):
        if rank == 0 or way is ours:
            yield way.answers_with


@dataclass
class Tally:
    hits: int = 0
    misses: int = 0

    def count(self, hit: bool) -> None:
        self.hits += hit
        self.misses += not hit


class MaskPool:
    """A recipe outside the plan joins it at its first use, unless it is slow.

    A slow one has a small share set aside instead, for the nodes that were asked about last.
    """

    def __init__(
        self, graph: Graph, plan: PoolPlan, backend: Backend, workers: Workers, tally: Tally
    ) -> None:
        self.graph = graph
        self.plan = plan
        self._backend = backend
        self._workers = workers
        self._tally = tally
        self._has_work = trio.Event()
        self._points: dict[str, Points] = {}
        self._bundles: dict[str, Bundles] = {}
        self._for_every_node: list[Bundles] = []

        self._aside = plan.memory // 32
        uses_blanks = any(_RECIPES[name].masker is None for name in plan.recipes)
        for_blanks = plan.memory // 4 if uses_blanks else self._aside
        self._blanks = Blanks(graph, workers, for_blanks, in_use=uses_blanks)
        slow = {name for name, recipe in _RECIPES.items() if recipe.slow and recipe.masker}
        self._shared = plan.memory - for_blanks - self._aside * len(slow - plan.recipes)
        for name in sorted(plan.recipes):
            if _RECIPES[name].masker:
                self._of(name)

    def supplies(self, recipe: str) -> Supplies:
        return self._of(recipe).supplies

    def take(self, recipe: str, node: int | None) -> Bundle:
        bundle, hit = self._of(recipe).take(node)
        if node is not None:
            self._tally.count(hit)
        self._has_work.set()
        return bundle

    def is_light(self, recipe: str, nodes: Sequence[int | None]) -> bool:
        return self._of(recipe).is_light(nodes)

    def take_blank(self, cells: int) -> Once[Blank]:
        blank, hit = self._blanks.take(cells)
        self._tally.count(hit)
        self._has_work.set()
        return blank

    def expect(self, recipe: str, nodes: list[tuple[int, int]]) -> None:
        """Queued queries will use each of these nodes so many times, the first ones soonest."""
        for node, uses in reversed(nodes):
            self._of(recipe).want(node, uses)
        self._has_work.set()

    def status(self) -> dict[str, float]:
        used = sum(bundles.memory_used for bundles in self._bundles.values())
        return {
            "ready": min((each.share_ready for each in self._for_every_node), default=1.0),
            "sealed_ready": self._blanks.ready,
            "memory": used + self._blanks.memory_used,
            "memory_limit": self.plan.memory,
            "hits": self._tally.hits,
            "misses": self._tally.misses,
        }

    async def fill(self) -> None:
        """Prepare whatever is lacking, then sleep until something is taken."""
        while True:
            await self._workers.until_quiet()
            self._has_work = trio.Event()
            fillers: list[Blanks | Bundles] = [self._blanks, *self._bundles.values()]
            if not any([await filler.fill_some() for filler in fillers]):
                await self._has_work.wait()

    def _of(self, name: str) -> Bundles:
        if name not in self._bundles:
            self._bundles[name] = self._add(_RECIPES[name])
        return self._bundles[name]

    def _add(self, recipe: Recipe) -> Bundles:
        assert recipe.masker
        masker = partial(recipe.masker, self._backend)
        bundles = Bundles(self.graph, masker, self._workers, self._points, padded=recipe.padded)
        if recipe.slow and recipe.name not in self.plan.recipes:
            bundles.give_memory(self._aside, every_node=False)
            return bundles
        # Shares follow the sizes, so that every recipe covers about the same part of the graph.
        self._for_every_node.append(bundles)
        whole = sum(each.whole_size + 1 for each in self._for_every_node)
        for each in self._for_every_node:
            each.give_memory(self._shared * (each.whole_size + 1) // whole, every_node=True)
        return bundles
