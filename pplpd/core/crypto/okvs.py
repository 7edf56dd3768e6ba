"""An oblivious key-value store (OKVS): chosen rows read chosen values, and all else looks random.

It is a random band matrix over XOR (Bienstock, Patel, Seo and Yeo, 2023). A hash of the salt and
a row's key gives a start and a band of 64 bits. The row reads the XOR of the cells that the band
picks. With random values, the cells are uniformly random whatever the keys are.
"""

import secrets
from collections.abc import Sequence
from hashlib import blake2b
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pplpd.core.crypto.arrays import ChunkRunner, Rows, as_rows, cut, random_rows

CELL_SIZE = 64
SALT_SIZE = 16
_BAND = 64
_PERSON = b"pplpd-V01-table"
_CHUNK_SIZE = 256
_OFFSETS = np.arange(_BAND)


def cells_for(rows: int) -> int:
    """Size a table so that each row has under one chance in 2⁶⁰ of making a salt fail."""
    return 2 * rows + _BAND


def rows_for(cells: int) -> int:
    return (cells - _BAND) // 2


class Layout(NamedTuple):
    """Says which cells each row reads. No band crosses a shard's end, so shards are solved apart.

    A shard takes all the rows that fall in it, and so cannot overflow. Rows lie as densely in many
    shards as they would in one.
    """

    salt: bytes
    cells: int  # in each shard
    shards: int = 1

    def places(self, keys: Sequence[bytes]) -> tuple[NDArray[np.int64], NDArray[np.uint64]]:
        """Return each key's first cell, and its band."""
        salt, starts = self.salt, self.cells - _BAND + 1
        digests = [blake2b(key, digest_size=16, salt=salt, person=_PERSON).digest() for key in keys]
        words = np.frombuffer(b"".join(digests), "<u8").reshape(-1, 2)
        shard, start = np.divmod((words[:, 0] % (self.shards * starts)).astype(np.int64), starts)
        return shard * self.cells + start, words[:, 1].copy()

    def shards_of(self, keys: Sequence[bytes]) -> NDArray[np.int64]:
        return self.places(keys)[0] // self.cells

    def solve(self, keys: Sequence[bytes], values: Rows, run_chunks: ChunkRunner) -> bytes | None:
        """Return the cells of one shard, in which `keys` read `values`, or None if there are none.

        The keys must be distinct, and all fall in that shard. After None, try another salt.
        """
        # Every cell starts out random, or a reader could tell those that no equation fixes. What
        # is left to solve for is a correction to one cell for each row.
        cells, system = random_rows(self.cells, CELL_SIZE).copy(), _System(self.cells)

        def work(start: int, stop: int) -> bool:
            starts, bands = self.places(keys[start:stop])
            starts %= self.cells
            errors = values[start:stop] ^ _read(cells, starts, bands)
            numbers = map(int.from_bytes, cut(errors.tobytes(), CELL_SIZE))
            return all(map(system.add, starts.tolist(), bands.tolist(), numbers))

        if not all(run_chunks(work, len(keys), _CHUNK_SIZE)):
            return None
        system.correct(cells, run_chunks)
        return cells.tobytes()


class Okvs(NamedTuple):
    """The cells, and the salt that says which of them each row reads."""

    salt: bytes
    cells: bytes | memoryview
    shards: int = 1

    @classmethod
    def solve(
        cls, keys: Sequence[bytes], values: Rows, rows: int, run_chunks: ChunkRunner
    ) -> "Okvs":
        """Make a store with room for `rows`, in which the distinct `keys` read `values`."""
        while True:
            layout = Layout(secrets.token_bytes(SALT_SIZE), cells_for(rows))
            if cells := layout.solve(keys, values, run_chunks):
                return cls(layout.salt, cells)

    def read(self, keys: Sequence[bytes], run_chunks: ChunkRunner) -> Rows:
        """Read the row of each key, with the same operations whatever its band."""
        cells = np.frombuffer(self.cells, np.uint8).reshape(-1, CELL_SIZE)
        layout = Layout(self.salt, len(cells) // self.shards, self.shards)

        def work(start: int, stop: int) -> Rows:
            return _read(cells, *layout.places(keys[start:stop]))

        return np.concatenate(run_chunks(work, len(keys), _CHUNK_SIZE))


class _System:
    """Gaussian elimination along the band. An equation is kept under its first cell, its pivot."""

    def __init__(self, cells: int) -> None:
        self._bands = [0] * cells
        self._values = [0] * cells

    def add(self, cell: int, band: int, value: int) -> bool:
        """Add a row's equation. Return False if it depends on the earlier ones."""
        while band:
            skip = (band & -band).bit_length() - 1
            cell, band = cell + skip, band >> skip
            if not self._bands[cell]:
                self._bands[cell], self._values[cell] = band, value
                return True
            band, value = band ^ self._bands[cell], value ^ self._values[cell]
        return False

    def correct(self, cells: Rows, run_chunks: ChunkRunner) -> None:
        """XOR into the cells the solution that is zero except at the pivots."""
        bands, values = np.array(self._bands + [0] * _BAND, np.uint64), self._values
        is_pivot = bands != 0
        last_first = np.flatnonzero(is_pivot)[::-1]

        def work(start: int, stop: int) -> None:
            pivots = last_first[start:stop]
            later = pivots[:, np.newaxis] + _OFFSETS[1:]
            rows, places = (_bits(bands[pivots])[:, 1:] & is_pivot[later]).nonzero()
            for pivot, other in zip(
                pivots[rows].tolist(), later[rows, places].tolist(), strict=True
            ):
                values[pivot] ^= values[other]
            solved = [values[pivot].to_bytes(CELL_SIZE) for pivot in pivots.tolist()]
            cells[pivots] ^= as_rows(b"".join(solved), CELL_SIZE)

        run_chunks(work, len(last_first), _CHUNK_SIZE)


def _read(cells: Rows, starts: NDArray[np.int64], bands: NDArray[np.uint64]) -> Rows:
    picked = cells.view(np.uint64).take(starts + _OFFSETS[:, np.newaxis], axis=0)
    picked *= _bits(bands).T[:, :, np.newaxis]
    values: Rows = np.bitwise_xor.reduce(picked, axis=0).view(np.uint8)
    return values


def _bits(bands: NDArray[np.uint64]) -> Rows:
    return np.unpackbits(as_rows(bands.tobytes(), _BAND // 8), axis=1, bitorder="little")
