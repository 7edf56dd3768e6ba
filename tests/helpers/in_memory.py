"""The two roles of a protocol, with no daemon around them."""

import trio

from pplpd.core.answering.answerer import Responder
from pplpd.core.crypto.arrays import serial
from pplpd.core.crypto.x25519 import Portable
from pplpd.core.policy import Policy
from pplpd.core.precomputed.pool import HitCounter, MaskPool, PoolPlan
from pplpd.core.protocol.interface import LocalParty, Question
from tests.helpers.support import store_of


class Inline:
    """Stands in for the daemon's threads."""

    parallel = when_idle = staticmethod(serial)


def party_of(graph, precomputed=None):
    """For a networkx graph. `precomputed` is a kind of mask to make for every node."""
    store = store_of(graph)
    plan = PoolPlan(2**18, frozenset([precomputed] if precomputed else []))
    masks = MaskPool(store, plan, Portable(), Inline, HitCounter())

    async def fill():
        while await masks._mask_stock(precomputed).fill_some():
            pass

    if precomputed:
        trio.run(fill)
    return LocalParty(store, masks, serial, serial)


def new_asker(round_trip, party, names=("x", "y"), **wanted):
    nodes = [party.graph.find(name) for name in names]
    return round_trip.asker(party, Question(tuple(names), nodes, **wanted))


def answer(party, query, **policy):
    policy = Policy(**{"direct_links": "hide"} | policy)
    return Responder(party, policy, query, query.footprint()).reply()


def run(round_trip, asking, answering, names=("x", "y"), **options):
    asker = new_asker(round_trip, asking, names, **options)
    return asker.receive(answer(answering, asker.query()))
