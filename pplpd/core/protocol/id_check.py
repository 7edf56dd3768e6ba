"""The id check, `pplpd overlap`: which share of the asker's ids the answerer knows.

It is one PSI cardinality from `okvs_psi.py`, over a sample of at most 4,096 ids. Each side samples
the ids whose public hash starts with `zeros` zero bits, so both sample the same ones.

A semi-honest asker learns how many ids of its sample the answerer knows, but not which. A malicious
asker gets that count, of 12 bits, for a set of its choice. It can so test an id, or confirm many
guesses at once. The answerer, even a malicious one, learns no id.

Both messages have a fixed size, but each carries its sender's `zeros`. That shows whether the
sender has over 4,096 nodes, and if so how many, to within a factor of two. Sampling hashes every
id, so the answerer's time also follows its number of nodes.
"""

import math
from collections.abc import Sequence
from hashlib import sha256
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from pplpd.core.crypto.group import Masker
from pplpd.core.crypto.membership_tests import AnswererMasker, AskerMasker
from pplpd.core.policy import Policy
from pplpd.core.protocol import okvs_psi
from pplpd.core.protocol.id_hashes import id_hashes
from pplpd.core.protocol.interface import (
    LocalParty,
    Once,
    Query,
    QueryFootprint,
    Question,
    Requirements,
    RoundTrip,
)
from pplpd.core.protocol.messages import Reply
from pplpd.core.protocol.okvs_psi import Lookup, MaskedList, OkvsMessage
from pplpd.model.errors import ProtocolError
from pplpd.model.graph import Nodes

SAMPLE = 4096
MOST_ZEROS = 64  # the bits of an id's hash
ID_CHECK_REQUIREMENTS = Requirements(None, ("overlap",), SAMPLE)
_DOMAIN = b"pplpd-V01-sample"
_Z = 1.96  # for an interval of 95%

_Zeros = Annotated[int, Meta(ge=0, le=MOST_ZEROS)]


class IdCheckQuery(Query, frozen=True, tag="overlap"):
    """A sample of the asker's ids, as an OKVS of a fixed size."""

    zeros: _Zeros
    table: OkvsMessage

    def footprint(self) -> QueryFootprint:
        if self.table.padded_size() != SAMPLE:
            raise ProtocolError(f"the table of a check of ids is not sized for {SAMPLE:,}")
        return QueryFootprint("overlap", (), self.table.probes, ID_CHECK_REQUIREMENTS)


class IdCheckAnswer(Reply, frozen=True, tag="overlap_answer"):
    """A blinded entry for each id in the answerer's sample, padded to a fixed size."""

    zeros: _Zeros
    entries: bytes


class KnownShare(NamedTuple):
    """The share of our ids that a peer knows, with its 95% interval."""

    share: float
    low: float
    high: float
    sampled: int
    matched: int


class IdCheckAsker:
    """Sends its sample, and estimates the share from the matches."""

    def __init__(self, party: LocalParty, _: Question) -> None:
        self._party = party

    def query(self) -> IdCheckQuery:
        party = self._party
        self._sample = sample = _Sample.of(party)
        own = _masked(AskerMasker(party.parallel), party, sample.nodes)
        self._key = Once(own.key)
        kinds = np.zeros(len(sample.nodes), np.uint8)
        table = okvs_psi.encode_set(own, kinds, party.serial_yielding)
        return IdCheckQuery(sample.zeros, table)

    def receive(self, answer: IdCheckAnswer) -> KnownShare:
        keys, party = [self._key.spend()], self._party
        [found] = okvs_psi.count_matches(keys, [answer.entries], SAMPLE, party.parallel)
        sampled = len(self._sample.narrowed(answer.zeros).nodes)
        return estimate(int(found.sum()), sampled, party.graph.nodes)


class IdCheckAnswerer:
    """Looks its own sample up in the asker's."""

    def __init__(self, party: LocalParty, _nodes: Sequence[int | None], _: Policy) -> None:
        self._party = party

    def receive(self, query: IdCheckQuery) -> None:
        self._theirs, self._their_zeros = query.table.validated(), query.zeros

    def answer(self) -> IdCheckAnswer:
        party = self._party
        sample = _Sample.of(party)
        nodes = sample.narrowed(self._their_zeros).nodes
        own = _masked(AnswererMasker(party.parallel), party, nodes)
        real, labels = np.arange(SAMPLE) < len(nodes), np.zeros(SAMPLE, np.uint8)
        [entries] = okvs_psi.look_up([Lookup(self._theirs, own, labels, real)], party)
        return IdCheckAnswer(sample.zeros, entries)


class _Sample(NamedTuple):
    zeros: int
    nodes: Nodes
    hashes: NDArray[np.uint64]

    @classmethod
    def of(cls, party: LocalParty) -> "_Sample":
        """Sample our ids, with the fewest zeros that leave at most SAMPLE of them."""
        hashes = id_hashes(
            party.graph, lambda name: sha256(_DOMAIN + name).digest(), party.serial_yielding
        )
        first_left_out = np.partition(hashes, SAMPLE)[SAMPLE] if len(hashes) > SAMPLE else None
        zeros = 0 if first_left_out is None else MOST_ZEROS + 1 - int(first_left_out).bit_length()
        return cls(0, np.arange(len(hashes), dtype=np.int32), hashes).narrowed(zeros)

    def narrowed(self, zeros: int) -> "_Sample":
        kept = self.hashes < 2 ** (MOST_ZEROS - zeros)
        return _Sample(max(zeros, self.zeros), self.nodes[kept], self.hashes[kept])


def _masked(masker: Masker, party: LocalParty, nodes: Nodes) -> MaskedList:
    key, names = masker.new_key(), okvs_psi.padded_names(party.graph.encoded_names(nodes), SAMPLE)
    [rows] = masker.mask([(key, masker.hash_ids(names))])
    return MaskedList(key, names, rows)


def estimate(matched: int, sampled: int, nodes: int) -> KnownShare:
    """Estimate the share with Wilson's interval, which narrows as the sample nears all our ids."""
    matched = min(matched, sampled)  # A peer that lies must not cause an error.
    if not sampled:
        return KnownShare(share=0.0, low=0.0, high=1.0 if nodes else 0.0, sampled=0, matched=0)
    share = matched / sampled
    spread = _Z**2 / sampled * (nodes - sampled) / max(1, nodes - 1)
    middle = (share + spread / 2) / (1 + spread)
    half = math.sqrt(share * (1 - share) * spread + spread**2 / 4) / (1 + spread)
    low, high = max(0.0, min(share, middle - half)), min(1.0, max(share, middle + half))
    return KnownShare(share, low, high, sampled, matched)


ID_CHECK = RoundTrip(IdCheckQuery, IdCheckAnswer, IdCheckAsker, IdCheckAnswerer)
