"""Mode `suggest`: the answerer names its own best new links for a node, under pseudonyms.

`rows.py` says what a row holds. A *pseudonym* is the oblivious pseudorandom function 2HashDH of an
id, under a lasting key k that the answerer has for this asker:

    pseudonym(id) = hash(id, H(id)^k)

A job first has all the asker's ids *named*. It sends H(id)^a, with a fresh a for each id, and the
answerer raises that to k. The asker undoes a, and can then recognise these ids in a row, and no
others.

The asker learns the rows that it has paid for, whatever it sends, since no row depends on its
input. A semi-honest asker learns no id that it lacks, but it sees how many entries a row has, their
scores, and when two rows share an unknown node. A malicious asker can name guesses in place of its
ids, 1,024 with each request. An id that the answerer lacks gets an empty row, like a node with no
neighbours. But a row with entries shows that the answerer knows x.

The answerer learns each x, and the padded number of the asker's ids. The blinded elements are
uniform, so naming shows it no id. But a table for all nodes sends each as an x. A malicious
answerer can put any id into a row. If it later sees x's table, it learns whether the asker has that
id, and whether it links it to x.
"""

import math
import secrets
import threading
from collections.abc import Sequence
from hashlib import sha256
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from pplpd.core.crypto.arrays import Rows, as_rows, cut, random_order
from pplpd.core.crypto.group import KEY_SIZE
from pplpd.core.crypto.x25519 import X25519
from pplpd.core.policy import IDS_PER_REQUEST, LONGEST_ROW, Policy
from pplpd.core.protocol.interface import (
    LocalParty,
    Once,
    PeerProtocol,
    ProtocolProfile,
    Query,
    QueryFootprint,
    Requirements,
)
from pplpd.core.protocol.messages import Reply
from pplpd.core.protocol.rows import (
    HIGHEST_EXPONENT,
    LOWEST_EXPONENT,
    MOST_WALKS,
    SuggestionRows,
)
from pplpd.core.protocol.sets import padded_size
from pplpd.model.errors import ProtocolError
from pplpd.model.graph import EMPTY, Nodes, among
from pplpd.model.text import MAX_ID_BYTES

ROWS_PER_MESSAGE = 256
PSEUDONYM_SIZE = 16
# A row is refused if its node has more walks than this many times the policy's `max_list`.
WALKS_PER_MAX_LIST = 32

_GROUP_DOMAIN = b"pplpd-V01-suggest-with-curve25519_XMD:SHA-512_ELL2_NU_"
_PSEUDONYM_DOMAIN, _KEY_DOMAIN = b"pplpd-V01-pseudonym", b"pplpd-V01-key-id"
_PSEUDONYM = f"S{PSEUDONYM_SIZE}"
# An entry's `score` counts from 1, for the lowest. The entries that fill a row are all zeros.
_ENTRY = np.dtype([("pseudonym", _PSEUDONYM), ("score", np.uint8)])
_LIST_BYTES = IDS_PER_REQUEST * X25519.element_size

_Elements = Annotated[bytes, Meta(min_length=_LIST_BYTES, max_length=_LIST_BYTES)]
_KeyId = Annotated[bytes, Meta(min_length=16, max_length=16)]
Pseudonyms = NDArray[np.bytes_]


class NamesQuery(Query, frozen=True, tag="names"):
    """Some of the asker's ids, each hashed to the group and blinded with a key of its own."""

    elements: _Elements

    def footprint(self) -> QueryFootprint:
        return QueryFootprint("names", (), IDS_PER_REQUEST, SUGGEST_REQUIREMENTS)


class NamesAnswer(Reply, frozen=True, tag="names_answer"):
    """The same elements under the answerer's key, in the same order."""

    key: _KeyId
    elements: _Elements


class RowsQuery(Query, frozen=True, tag="rows"):
    """The nodes whose rows are wanted. Each is charged as a query of its own."""

    nodes: Annotated[bytes, Meta(max_length=ROWS_PER_MESSAGE * (MAX_ID_BYTES + 1))]

    @classmethod
    def about(cls, names: Sequence[str]) -> "RowsQuery":
        return cls("\0".join(names).encode())

    def footprint(self) -> QueryFootprint:
        try:
            names = tuple(self.nodes.decode().split("\0", ROWS_PER_MESSAGE))
        except UnicodeDecodeError:
            raise ProtocolError("a request for rows has an id that is not UTF-8") from None
        if len(names) > ROWS_PER_MESSAGE or "" in names:
            raise ProtocolError(f"a request for rows must have 1 to {ROWS_PER_MESSAGE} ids")
        return QueryFootprint(SUGGEST.mode, names, 0, SUGGEST_REQUIREMENTS, is_batch=True)


class RowsAnswer(Reply, frozen=True, tag="rows_answer"):
    """The rows of the first nodes that were asked about, as many as the budgets allowed."""

    key: _KeyId
    length: Annotated[int, Meta(ge=1, le=LONGEST_ROW)]
    rows: bytes
    refused: bytes  # a byte for each row, which is 1 if the row was too much work and is empty

    @property
    def outcomes(self) -> list[str]:
        return ["refused" if flag else "ok" for flag in self.refused]

    def split(self, asked: int) -> list[bytes | None]:
        """Return each row as it came, or None if it was refused. Judge only their form."""
        size, count = self.length * _ENTRY.itemsize, len(self.refused)
        if not 0 < count <= asked or len(self.rows) != count * size:
            raise ProtocolError("the rows do not have the number or the length that was due")
        rows = zip(cut(self.rows, size), self.refused, strict=True)
        return [None if is_refused else row for row, is_refused in rows]


def names_requests(ids: int) -> int:
    """Count the requests that name so many ids. The answerer sees only this padded number."""
    return math.ceil(padded_size(ids) / IDS_PER_REQUEST)


def shuffled_slots(ids: int) -> NDArray[np.intp]:
    """Give each id a secret place in the requests, so that all have alike shares of padding."""
    return random_order((names_requests(ids) * IDS_PER_REQUEST,))[:ids]


def most_walks(policy: Policy) -> int:
    return WALKS_PER_MAX_LIST * SUGGEST.limit(policy)


class NamesAsker:
    """Has one request's ids named. A random id stands in for each None."""

    def __init__(self, party: LocalParty, ids: Sequence[str | None]) -> None:
        self._group, self._given = _group(party), ids

    def query(self) -> NamesQuery:
        group = self._group
        # Every place draws a random id, so that padding takes no longer than a real one.
        fillers = cut(secrets.token_bytes(16 * IDS_PER_REQUEST), 16)
        places = zip(self._given, fillers, strict=True)
        self._ids = [filler if name is None else name.encode() for name, filler in places]
        keys = secrets.token_bytes(KEY_SIZE * IDS_PER_REQUEST)
        self._keys = Once(keys)
        blinded = group.multiply(as_rows(keys, KEY_SIZE), group.hash_ids(self._ids))
        return NamesQuery(blinded.tobytes())

    def receive(self, answer: NamesAnswer) -> bytes:
        """Return the pseudonyms one after another, in the order of the ids."""
        group, elements = self._group, as_rows(answer.elements, X25519.element_size)
        group.validate(elements)
        inverses = b"".join(map(group.inverse, cut(self._keys.spend(), KEY_SIZE)))
        return _hashed(self._ids, group.multiply(as_rows(inverses, KEY_SIZE), elements))


class PseudonymKey:
    """The answerer's key for one asker, and the pseudonyms that it has given the nodes of a graph.

    Only that asker's own rows fill the cache, so its timing shows nothing of other peers.
    """

    def __init__(self, key: bytes, nodes: int) -> None:
        self.id = key_id(key)
        self._key, self._cache = key, np.zeros(nodes, _PSEUDONYM)
        self._lock = threading.Lock()

    def answer_names(self, party: LocalParty, query: NamesQuery) -> NamesAnswer:
        group, elements = _group(party), as_rows(query.elements, X25519.element_size)
        group.validate_for_lasting_key(elements)
        return NamesAnswer(self.id, group.mask([(self._key, elements)])[0].tobytes())

    def answer_rows(
        self, party: LocalParty, rows: SuggestionRows, is_refused: NDArray[np.bool_]
    ) -> RowsAnswer:
        entries, is_used = np.zeros(rows.nodes.shape, _ENTRY), rows.nodes != EMPTY
        entries["pseudonym"][is_used] = self._pseudonyms(party, rows.nodes[is_used])
        entries["score"][is_used] = rows.exponents[is_used] - LOWEST_EXPONENT + 1
        # The order by pseudonym hides the order by exact score.
        entries = np.take_along_axis(entries, np.lexsort((entries["pseudonym"], ~is_used)), axis=1)
        return RowsAnswer(self.id, rows.nodes.shape[1], entries.tobytes(), is_refused.tobytes())

    def _pseudonyms(self, party: LocalParty, nodes: Nodes) -> Pseudonyms:
        with self._lock:
            new = np.unique(nodes[self._cache[nodes] == b""])
        ids, group = party.graph.encoded_names(new), _group(party)
        pseudonyms = _hashed(ids, group.mask([(self._key, group.hash_ids(ids))])[0]) if ids else b""
        with self._lock:
            self._cache[new] = np.frombuffer(pseudonyms, _PSEUDONYM)
            return self._cache[nodes]


def key_id(key: bytes) -> bytes:
    return sha256(_KEY_DOMAIN + key).digest()[:16]


def _group(party: LocalParty) -> X25519:
    return X25519(party.backend, party.parallel, _GROUP_DOMAIN)


def _hashed(ids: Sequence[bytes], elements: Rows) -> bytes:
    pairs = zip(ids, cut(elements.tobytes(), X25519.element_size), strict=True)
    digests = (sha256(_PSEUDONYM_DOMAIN + element + name).digest() for name, element in pairs)
    return b"".join([digest[:PSEUDONYM_SIZE] for digest in digests])


class Recognised(NamedTuple):
    """The entries of some rows that stand for ids of ours."""

    rows: NDArray[np.intp]  # the place of each entry's row among those rows
    nodes: Nodes
    scores: NDArray[np.float64]


class Recogniser:
    """Matches a peer's rows to the nodes that a job has had named. Only reading does that."""

    def __init__(self, nodes: Nodes, pseudonyms: bytes) -> None:
        known = np.frombuffer(pseudonyms, _PSEUDONYM)
        order = known.argsort()
        self._nodes, self._known = nodes[order], known[order]

    def recognise(self, rows: Sequence[bytes]) -> Recognised:
        """Count a repeated entry once, and clamp a score that is out of range, both in silence."""
        entries = np.frombuffer(b"".join(rows), _ENTRY)
        owners = np.arange(len(rows)).repeat([len(row) // _ENTRY.itemsize for row in rows])
        is_ours = among(entries["pseudonym"], self._known)
        entries, owners = entries[is_ours], owners[is_ours]
        places = self._known.searchsorted(entries["pseudonym"])
        _, firsts = np.unique(owners * len(self._known) + places, return_index=True)
        exponents = entries["score"][firsts].astype(np.int64) + LOWEST_EXPONENT - 1
        scores = 2.0 ** exponents.clip(LOWEST_EXPONENT, HIGHEST_EXPONENT)
        return Recognised(owners[firsts], self._nodes[places[firsts]], scores)


SUGGEST = PeerProtocol(
    mode="suggest",
    limit_key="max_list",
    longest_possible=MOST_WALKS // WALKS_PER_MAX_LIST,
    profile=ProtocolProfile(
        asker_masks=None,
        answerer_masks=None,
        in_flight=4,
        probes=lambda _: 0,
        seconds_per_neighbour=1.5e-4,  # here, for each id that is named and for each row
        links_leaked_per_pair=0,  # `answering/leakage.py` estimates the rows of a graph together
    ),
)
SUGGEST_REQUIREMENTS = Requirements(SUGGEST)
SUGGEST_MESSAGES = (NamesQuery, NamesAnswer, RowsQuery, RowsAnswer)
