"""The PSI cardinality of `strict` and the id check: how many of the answerer's ids are in a set.

The asker sends its set as an oblivious key-value store (OKVS), in which the row (kind, v) reads
s·H(v) for each of its own v. The answerer looks its own ids up there, and returns a shuffled list
with one blinded entry for each. `crypto/membership_tests.py` has the algebra of one entry.

The asker learns the padded length of that list, how many entries match, and the label of each that
does. Even a malicious asker cannot tell which id an entry belongs to, except by its label or by
choosing a small set. The declared size does not bound that set. The asker can fit about one id into
each cell of the OKVS, and at most three, so cells are what `probes` counts. The answerer learns
only the padded size of the set.
"""

import secrets
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from pplpd.core.crypto import membership_tests
from pplpd.core.crypto.arrays import (
    ChunkRunner,
    Rows,
    as_rows,
    cut,
    random_rows,
    repeat_rows,
    sort_rows,
    split_rows,
)
from pplpd.core.crypto.okvs import CELL_SIZE, SALT_SIZE, Okvs, cells_for, rows_for
from pplpd.core.crypto.secp256k1 import SCALAR_SIZE, Points, public_key, read_public_key, times
from pplpd.core.protocol.interface import LocalParty, PublicKey
from pplpd.core.protocol.sets import list_size, on_ladder, padded
from pplpd.model.errors import ProtocolError

# A row is of one of two kinds: for a neighbour of one node only, or of both.
ONLY, BOTH = 0, 1
_KIND_BYTES = (b"o", b"b")
_PADDING_NAME_SIZE = 16

# The number of entries that matched, by class and kind.
Matches = NDArray[np.int64]


class OkvsMessage(msgspec.Struct, frozen=True):
    """The asker's set on the wire: its public key K = sG, and the OKVS."""

    key: PublicKey
    salt: Annotated[bytes, Meta(min_length=SALT_SIZE, max_length=SALT_SIZE)]
    cells: bytes

    def __repr__(self) -> str:
        return "<OkvsMessage>"

    @property
    def probes(self) -> int:
        """The cells, each of which has room for about one id."""
        return len(self.cells) // CELL_SIZE

    def padded_size(self) -> int:
        """Return the room for rows. Raise ProtocolError unless it is on the ladder."""
        rows = rows_for(self.probes)
        if len(self.cells) != cells_for(rows) * CELL_SIZE or not on_ladder(rows):
            raise ProtocolError(f"a table of {len(self.cells):,} bytes is not of a ladder size")
        return rows

    def validated(self) -> "ReceivedSet":
        """Raise ProtocolError unless the key is a point. Any bytes make a valid OKVS."""
        return ReceivedSet(read_public_key(self.key), Okvs(self.salt, self.cells))


class ReceivedSet(NamedTuple):
    """The asker's set, as the answerer holds it after validation."""

    public_key: Points
    okvs: Okvs


class MaskedList(NamedTuple):
    """One side's padded names, with a row for each under a one-time key: s, or else β."""

    key: bytes
    names: list[bytes]
    rows: Rows


class Lookup(NamedTuple):
    """One of the answerer's lists, with a row for each entry, and the set to look it up in."""

    theirs: ReceivedSet
    own: MaskedList
    labels: Rows
    real: NDArray[np.bool_]  # False for a dummy


def labels_of(classes: Rows, kinds: NDArray[np.bool_] | int) -> Rows:
    """Pack each class and kind into a label, which the asker can read only on a match."""
    return np.asarray(2 * classes + kinds, np.uint8)


def padded_names(names: list[bytes], size: int) -> list[bytes]:
    """Pad with random names, so that a peer cannot choose what the rows of the padding read.

    Otherwise it could make those rows slow to decode, and learn from our time how many there are.
    """
    random = secrets.token_bytes(_PADDING_NAME_SIZE * (size - len(names)))
    return names + cut(random, _PADDING_NAME_SIZE)


def encode_set(own: MaskedList, kinds: Rows, run_chunks: ChunkRunner) -> OkvsMessage:
    """Encode the asker's set as an OKVS.

    `kinds` covers only the real names. The rows of the padding are set to random bytes, which is
    what they would read anyway. Setting them makes the time depend on the padded size alone.
    """
    size, real = len(own.names), len(kinds)
    noise = random_rows(size, CELL_SIZE)
    values = np.concatenate([own.rows[:real], noise[real:]])
    okvs = Okvs.solve(_okvs_keys(own.names, padded(kinds, size)), values, size, run_chunks)
    return OkvsMessage(public_key(own.key), okvs.salt, bytes(okvs.cells))


def look_up(lookups: Sequence[Lookup], party: LocalParty) -> list[bytes]:
    """Make the answerer's shuffled entries for each list, in one pass of arithmetic."""
    read = [
        each.theirs.okvs.read(_okvs_keys(each.own.names, each.labels), party.serial_yielding)
        for each in lookups
    ]
    sizes = list(map(len, read))
    betas = as_rows(b"".join(each.own.key for each in lookups), SCALAR_SIZE)
    their_keys = Points(np.concatenate([each.theirs.public_key for each in lookups]))
    entries = membership_tests.make_entries(
        np.concatenate([each.own.rows for each in lookups]),
        np.concatenate(read),
        times(betas, their_keys).repeat(sizes, axis=0),
        np.concatenate([each.labels for each in lookups]),
        np.concatenate([each.real for each in lookups]),
        party.parallel,
    )
    # Sorting shuffles the entries, because each begins with a fresh and uniform point.
    return list(map(sort_rows, split_rows(entries, sizes)))


def count_matches(
    keys: Sequence[bytes], lists: Sequence[bytes], longest: int, run_chunks: ChunkRunner
) -> list[Matches]:
    """Count the entries of each list that match under its key, by class and kind.

    Only the form of the lists is checked. Objecting to a count would show the answerer what
    matched.
    """
    sizes = [list_size(data, membership_tests.ENTRY_SIZE) for data in lists]
    if max(sizes) > longest:
        raise ProtocolError(f"the answer has a list of more than {longest:,} entries")
    entries = as_rows(b"".join(lists), membership_tests.ENTRY_SIZE)
    matched, labels = membership_tests.open_entries(repeat_rows(keys, sizes), entries, run_chunks)
    # Add every entry to its label's count, as a 1 or a 0, so that a match takes no extra work.
    return [
        np.bincount(rows[:, 0], rows[:, 1], 256).astype(np.int64).reshape(-1, 2)
        for rows in split_rows(np.column_stack([labels, matched]), sizes)
    ]


def _okvs_keys(names: list[bytes], labels: Rows) -> list[bytes]:
    kinds = (labels & 1).tolist()
    return [_KIND_BYTES[kind] + name for kind, name in zip(kinds, names, strict=True)]
