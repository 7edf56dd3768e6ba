"""An oblivious key-value store (OKVS): chosen rows read chosen values, and all else looks random.

It is a random band matrix over XOR (Bienstock, Patel, Seo and Yeo, 2023). A hash of the salt and
a row's key gives a start and a band of 64 bits. The row reads the XOR of the cells that the band
picks. With random values, the cells are uniformly random whatever the keys are.
"""

import secrets
from collections.abc import Sequence
from functools import reduce
from hashlib import blake2b
from itertools import compress
from operator import xor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pplpd.core.crypto.arrays import ChunkRunner, Rows, as_rows, cut

CELL_SIZE = 64
SALT_SIZE = 16
_BAND = 64
_PERSON = b"pplpd-V01-table"
_CHUNK_SIZE = 256


def cells_for(rows: int) -> int:
    """Size a table so that each row has about one chance in 2⁶³ of making a salt fail."""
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
        system = _System(self.cells)

        def work(start: int, stop: int) -> bool:
            starts, bands = self.places(keys[start:stop])
            numbers = _numbers(values[start:stop].tobytes())
            return all(map(system.add, (starts % self.cells).tolist(), bands.tolist(), numbers))

        is_solvable = all(run_chunks(work, len(keys), _CHUNK_SIZE))
        return system.solution(run_chunks) if is_solvable else None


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
        cells = np.frombuffer(self.cells, np.uint64).reshape(-1, CELL_SIZE // 8)
        layout = Layout(self.salt, len(cells) // self.shards, self.shards)
        offsets = np.arange(_BAND)[:, None]

        def work(start: int, stop: int) -> NDArray[np.uint64]:
            starts, bands = layout.places(keys[start:stop])
            picked = cells.take(starts + offsets, axis=0)
            picked *= _bits(bands).T[:, :, None]
            values: NDArray[np.uint64] = np.bitwise_xor.reduce(picked, axis=0)
            return values

        return np.concatenate(run_chunks(work, len(keys), _CHUNK_SIZE)).view(np.uint8)


class _System:
    """Gaussian elimination along the band. Each equation is kept under the first cell it picks."""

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

    def solution(self, run_chunks: ChunkRunner) -> bytes:
        count, cells = len(self._bands), self._values

        def work(start: int, stop: int) -> bytes:
            # Substitute from the last cell back. A cell that no equation fixes must be random, or
            # a reader could tell which cells those are.
            low, high = count - stop, count - start
            free = _numbers(secrets.token_bytes(CELL_SIZE * (high - low)))
            bands = self._bands[low:high]
            picks = cut(_bits(np.array(bands, "<u8")).tobytes(), _BAND)
            for cell in reversed(range(low, high)):
                if bands[cell - low]:
                    cells[cell] = reduce(
                        xor, compress(cells[cell : cell + _BAND], picks[cell - low])
                    )
                else:
                    cells[cell] = free[cell - low]
            return b"".join([cell.to_bytes(CELL_SIZE, "little") for cell in cells[low:high]])

        return b"".join(reversed(run_chunks(work, count, 2 * _CHUNK_SIZE)))


def _bits(bands: NDArray[np.uint64]) -> Rows:
    return np.unpackbits(as_rows(bands.tobytes(), _BAND // 8), axis=1, bitorder="little")


def _numbers(data: bytes) -> list[int]:
    return [int.from_bytes(cell, "little") for cell in cut(data, CELL_SIZE)]
