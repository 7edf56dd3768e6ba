"""The check of ids: which share of the asker's ids the answerer knows.

It is one table and one list of `strict`, over ids in place of neighbours. Each side samples the
ids whose public hash starts with `zeros` zero bits, so both sample the same ones.
"""

import math
from hashlib import sha256
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from pplpd.config.policy import Policy
from pplpd.crypto.membership import Blinder, Offerer
from pplpd.errors import ProtocolError
from pplpd.protocol import lookups
from pplpd.protocol.lookups import Lookup, Offer
from pplpd.protocol.messages import Query, Reply
from pplpd.protocol.once import Once
from pplpd.protocol.sets import Nodes
from pplpd.protocol.way import Answerable, Asking, Demand, Price, Side, Step

SAMPLE = 4096
DEMAND = Demand(None, ("overlap",))
_DOMAIN = b"pplpd-V01-sample"
_BITS = 64
_Z = 1.96  # for an interval of 95%

_Zeros = Annotated[int, Meta(ge=0, le=_BITS)]


class OverlapQuery(Query, frozen=True, tag="overlap"):
    zeros: _Zeros
    table: Offer


class OverlapAnswer(Reply, frozen=True, tag="overlap_answer"):
    zeros: _Zeros
    entries: bytes


class Estimate(NamedTuple):
    share: float
    low: float
    high: float
    sampled: int
    matched: int


class _Sample(NamedTuple):
    zeros: int
    nodes: Nodes
    hashes: NDArray[np.uint64]

    @classmethod
    def of(cls, side: Side) -> "_Sample":
        def work(start: int, stop: int) -> bytes:
            names = side.graph.encoded_names(np.arange(start, stop, dtype=np.int32))
            return b"".join([sha256(_DOMAIN + name).digest()[: _BITS // 8] for name in names])

        hashes = np.frombuffer(b"".join(side.in_order(work, side.graph.nodes, 1024)), ">u8")
        first_left_out = np.partition(hashes, SAMPLE)[SAMPLE] if len(hashes) > SAMPLE else None
        zeros = 0 if first_left_out is None else _BITS + 1 - int(first_left_out).bit_length()
        return cls(0, np.arange(len(hashes), dtype=np.int32), hashes).narrowed(zeros)

    def narrowed(self, zeros: int) -> "_Sample":
        kept = self.hashes < 2 ** (_BITS - zeros)
        return _Sample(max(zeros, self.zeros), self.nodes[kept], self.hashes[kept])


class Overlap(Answerable[OverlapQuery]):
    name = "overlap"
    messages = (OverlapQuery, OverlapAnswer)

    def price(self, query: OverlapQuery) -> Price:
        if query.table.rung() != SAMPLE:
            raise ProtocolError(f"the table of a check of ids is not sized for {SAMPLE:,}")
        return Price(self.name, (), query.table.probes, DEMAND)

    def ask(self, side: Side) -> Step[Asking[Estimate]]:
        def start() -> Asking[Estimate]:
            sample, offerer = _Sample.of(side), Offerer(side.spread)
            names, key = _padded_names(side, sample.nodes), offerer.new_key()
            [points] = offerer.mask([(key, offerer.hash_ids(names))])
            kinds = np.zeros(len(sample.nodes), np.uint8)
            table = lookups.make_offer(key, names, kinds, points, side.in_order)
            keys = Once([key])

            def finish(answer: OverlapAnswer) -> Estimate:
                [found] = lookups.count_matches(keys.spend(), [answer.entries], SAMPLE, side.spread)
                sampled = len(sample.narrowed(answer.zeros).nodes)
                return estimate(int(found.sum()), sampled, side.graph.nodes)

            query = OverlapQuery(sample.zeros, table)
            return Asking(query, OverlapAnswer, lambda reply: Step(lambda: finish(reply), SAMPLE))

        return Step(start, SAMPLE)

    def answer(self, side: Side, policy: Policy, query: OverlapQuery) -> Step[Reply]:
        def work() -> Reply:
            key, own, blinder = query.table.public_key(), _Sample.of(side), Blinder(side.spread)
            nodes = own.narrowed(query.zeros).nodes
            names = _padded_names(side, nodes)
            [blinds] = blinder.mask([(b"", blinder.hash_ids(names))])
            real, labels = np.arange(SAMPLE) < len(nodes), np.zeros(SAMPLE, np.uint8)
            lookup = Lookup(query.table, key, names, labels, real, blinds)
            return OverlapAnswer(own.zeros, *lookups.look_up([lookup], side.spread, side.in_order))

        return Step(work, SAMPLE)


def _padded_names(side: Side, nodes: Nodes) -> list[bytes]:
    return lookups.padded_names(side.graph.encoded_names(nodes), SAMPLE)


def estimate(matched: int, sampled: int, nodes: int) -> Estimate:
    """Wilson's interval, narrowed as the sample nears all our ids."""
    matched = min(matched, sampled)  # a peer that lies must not cause an error
    if not sampled:
        return Estimate(0.0, 0.0, 1.0 if nodes else 0.0, 0, 0)
    share = matched / sampled
    spread = _Z**2 / sampled * (nodes - sampled) / max(1, nodes - 1)
    middle = (share + spread / 2) / (1 + spread)
    half = math.sqrt(share * (1 - share) * spread + spread**2 / 4) / (1 + spread)
    low, high = max(0.0, min(share, middle - half)), min(1.0, max(share, middle + half))
    return Estimate(share, low, high, sampled, matched)


OVERLAP = Overlap()
