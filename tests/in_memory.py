"""One side of the protocol with no daemon around it."""

import trio

from pplpd.config.policy import Policy
from pplpd.crypto.batches import in_turn
from pplpd.crypto.x25519 import X25519, Portable
from pplpd.masks.pool import MaskPool, PoolPlan, Tally
from pplpd.masks.supplies import Dummies, Points, Supplies
from pplpd.protocol import psi, sealed, way
from pplpd.protocol.once import Once
from pplpd.protocol.way import sets_of
from tests.support import store_of


class Side:
    def __init__(self, graph, group=None, *, prepared=False):
        self.graph = store_of(graph)
        self.group = group or X25519(Portable())
        size = self.group.element_size
        self.supplies = Supplies(self.group, Points(self.graph, size), Dummies(0, size))
        self._prepared = prepared

    def sets(self, x, y):
        return sets_of(self.graph, self.graph.find(x), self.graph.find(y))

    def neighbours(self, name):
        return self.graph.neighbours(self.graph.find(name))

    def bundle(self, name):
        key = self.group.new_key()
        if not self._prepared:
            return Once(psi.Mask(key))
        [elements] = self.group.mask([(key, self.supplies.points(self.neighbours(name)))])
        return Once(psi.Mask(key, elements))

    def ask_psi(self, x, y):
        return psi.CountAsker(self.supplies, self.sets(x, y), self.bundle(x), self.bundle(y))

    def answer_psi(self, x, y, lists):
        received = psi.read_lists(self.group, lists)
        return psi.answer_count(
            self.supplies, received, self.sets(x, y), self.bundle(x), self.bundle(y)
        )

    def ask_sealed(self, x, y, blank=None):
        blank = Once(blank or sealed.Blank.make(0, in_turn))
        return sealed.SealedAsker(self.sets(x, y), self.graph.encoded_names, blank, in_turn)

    def answer_sealed(self, query, noise=None):
        answerer = sealed.SealedAnswerer(query, in_turn)
        return answerer.answer(self.sets(query.x, query.y), self.graph.encoded_names, noise)


class Inline:
    """Stands in for the daemon's threads."""

    spread = in_gaps = staticmethod(in_turn)


def side_of(graph):
    """What a way of counting needs, with nothing prepared."""
    store = store_of(graph)
    masks = MaskPool(store, PoolPlan(2**22, frozenset()), Portable(), Inline, Tally())
    return way.Side(store, masks, in_turn, in_turn)


def prepare(side, recipe):
    async def fill():
        while await side.masks._of(recipe.name).fill_some():
            pass

    trio.run(fill)
    return side


def ask(way_, side, x="x", y="y", *, weighted=False):
    nodes = side.graph.find(x), side.graph.find(y)
    return way_.ask_count(side, way.Pair(x, y, nodes, False, weighted)).work()


def answer(way_, side, query, **policy):
    way_.price(query)
    return way_.answer(side, Policy(direct_links="hide", **policy), query).work()
