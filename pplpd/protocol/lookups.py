"""Tables and lists: how many of the answerer's ids stand in the asker's table.

The asker sends a table, in which the row (kind, v) reads s·H(v) for each of its own v. The
answerer looks its own ids up there, and returns one entry for each. The asker sees which entries
match, but not whose they are.
"""

import secrets
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from pplpd.crypto import membership
from pplpd.crypto.batches import Rows, Spread, as_rows, cut, repeat_rows, split_rows
from pplpd.crypto.secp256k1 import COMPRESSED_SIZE, Points
from pplpd.crypto.table import CELL_SIZE, SALT_SIZE, Table, cells_for, rows_for
from pplpd.errors import ProtocolError
from pplpd.protocol.padding import list_size, on_ladder, padded

LABELS = 256
# A label's lowest bit is its kind.
ONLY, BOTH = 0, 1
_KIND_BYTES = (b"o", b"b")
_PADDING_NAME_SIZE = 16

# For each label, the entries that matched.
Matches = NDArray[np.int64]


class Offer(msgspec.Struct, frozen=True):
    key: Annotated[bytes, Meta(min_length=COMPRESSED_SIZE, max_length=COMPRESSED_SIZE)]
    salt: Annotated[bytes, Meta(min_length=SALT_SIZE, max_length=SALT_SIZE)]
    cells: bytes

    def __repr__(self) -> str:
        return "<Offer>"

    @property
    def probes(self) -> int:
        """A liar can fit about one row into each cell."""
        return len(self.cells) // CELL_SIZE

    def rung(self) -> int:
        """Raises ProtocolError unless the table has the size of one."""
        rows = rows_for(self.probes)
        if len(self.cells) != cells_for(rows) * CELL_SIZE or not on_ladder(rows):
            raise ProtocolError(f"a table of {len(self.cells):,} bytes is not of a ladder size")
        return rows

    def public_key(self) -> Points:
        """Raises ProtocolError unless it is a point. Any bytes make a valid table."""
        return membership.read_public_key(self.key)


class Lookup(NamedTuple):
    """One of the answerer's lists. All but `offer` and `key` have a row for each entry."""

    offer: Offer
    key: Points
    names: list[bytes]
    labels: Rows
    real: NDArray[np.bool_]  # else a dummy
    blinds: Rows


def padded_names(names: list[bytes], size: int) -> list[bytes]:
    """Padding goes under names that nobody can guess, so a peer cannot choose how long it takes."""
    random = secrets.token_bytes(_PADDING_NAME_SIZE * (size - len(names)))
    return names + cut(random, _PADDING_NAME_SIZE)


def make_offer(
    key: bytes, names: list[bytes], kinds: Rows, points: Rows, in_order: Spread
) -> Offer:
    """`points` are the padded names under `key`, which must never fill a second table.

    `kinds` covers the real names. The other rows read random bytes, as any row would. They are
    set only so that the time follows the rung.
    """
    rung, real = len(names), len(kinds)
    noise = as_rows(secrets.token_bytes(CELL_SIZE * rung), CELL_SIZE)
    values = np.concatenate([points[:real], noise[real:]])
    table = Table.solve(_rows(names, padded(kinds, rung)), values, rung, in_order)
    return Offer(membership.public_key(key), *table)


def look_up(lookups: Sequence[Lookup], spread: Spread, in_order: Spread) -> list[bytes]:
    """Each list's entries, in one pass of arithmetic."""
    offered = [
        Table(each.offer.salt, each.offer.cells).read(_rows(each.names, each.labels), in_order)
        for each in lookups
    ]
    sizes = list(map(len, offered))
    entries = membership.make_entries(
        np.concatenate([each.blinds for each in lookups]),
        np.concatenate(offered),
        np.repeat(np.concatenate([each.key for each in lookups]), sizes, axis=0),
        np.concatenate([each.labels for each in lookups]),
        np.concatenate([each.real for each in lookups]),
        spread,
    )
    return list(map(membership.shuffled, split_rows(entries, sizes)))


def count_matches(
    keys: Sequence[bytes], lists: Sequence[bytes], longest: int, spread: Spread
) -> list[Matches]:
    """Only the lists' form is checked. To object to a label or a count would show a match."""
    sizes = [list_size(data, membership.ENTRY_SIZE) for data in lists]
    if max(sizes) > longest:
        raise ProtocolError(f"the answer has a list of more than {longest:,} entries")
    entries = as_rows(b"".join(lists), membership.ENTRY_SIZE)
    matched, labels = membership.open_entries(repeat_rows(keys, sizes), entries, spread)
    # Every entry is added to its label's count, as a 1 or a 0.
    return [
        np.bincount(rows[:, 0], rows[:, 1], LABELS).astype(np.int64)
        for rows in split_rows(np.column_stack([labels, matched]), sizes)
    ]


def _rows(names: list[bytes], labels: Rows) -> list[bytes]:
    kinds = (labels & 1).tolist()
    return [_KIND_BYTES[kind] + name for kind, name in zip(kinds, names, strict=True)]
