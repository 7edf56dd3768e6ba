"""From rows of spellings to rows of node numbers, without holding all the text at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pplpd.model.graph import NO_NODES, Nodes
from pplpd.model.ids import IdScheme
from pplpd.readers.build.vocabulary import Codes, Vocabulary, as_mask
from pplpd.readers.parse.batches import Batch
from pplpd.readers.parse.faults import Faults
from pplpd.readers.source.place import Place

# Text is encoded in rounds. Each hashes the known spellings again, so to keep the total work
# linear, a round waits for a multiple of what is known.
MIN_ROUND_BYTES = 32 * 2**20
ROUND_GROWTH = 5


class Places(list[tuple[Place, Sequence[int]]]):
    """The file and the lines of each batch of rows."""

    def of(self, row: int) -> str:
        for place, lines in self:
            if row < len(lines):
                return place.at(lines[row])
            row -= len(lines)
        raise IndexError(row)


class Numbered(NamedTuple):
    """`names` is an Arrow column of distinct ids in byte order. The ends are positions in it."""

    names: Any
    first: Nodes
    second: Nodes

    def ends_in_use(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Which ids stand at the first end of some row, and which at the second."""
        at_first, at_second = np.zeros((2, len(self.names)), bool)
        at_first[self.first] = at_second[self.second] = True
        return at_first, at_second


class Numbering:
    """Turns the ids in batches of links into node numbers."""

    def __init__(self, scheme: IdScheme, faults: Faults) -> None:
        self._faults = faults
        prefixes = scheme.prefixes or ("", "")
        vocabularies = {prefix: Vocabulary(scheme, prefix) for prefix in prefixes}
        self._left, self._right = (vocabularies[prefix] for prefix in prefixes)
        self.places = Places()
        self._waiting: list[tuple[Place, Batch]] = []
        self._waiting_bytes = 0
        self._firsts: list[Codes] = [NO_NODES]
        self._seconds: list[Codes] = [NO_NODES]
        self._declared: list[Codes] = [NO_NODES]

    def add(self, batch: Batch) -> None:
        # With two kinds of node, one that has no links is of neither kind.
        if not len(batch.lines) or not (batch.links or self._left is self._right):
            return
        batch = batch.in_arrow()
        self._waiting.append((self._faults.place, batch))
        self._waiting_bytes += batch.first.nbytes + batch.second.nbytes
        known_bytes = sum(known.spellings.nbytes for known in {self._left, self._right})
        if self._waiting_bytes > max(MIN_ROUND_BYTES, ROUND_GROWTH * known_bytes):
            self._encode_waiting()

    def _encode_waiting(self) -> None:
        batches, self._waiting, self._waiting_bytes = self._waiting, [], 0
        if not batches:
            return
        firsts, seconds = [b.first for _, b in batches], [b.second for _, b in batches]
        if self._left is self._right:
            codes = self._left.encode(firsts + seconds)
        else:
            codes = self._left.encode(firsts) + self._right.encode(seconds)
        refused_left, refused_right = self._left.refused(), self._right.refused()
        any_refused = refused_left.any() or refused_right.any()
        for (place, batch), first, second in zip(
            batches, codes, codes[len(batches) :], strict=False
        ):
            lines: Any = batch.lines
            if any_refused and (bad := refused_left[first] | refused_right[second]).any():
                row = int(bad.argmax())
                faults = self._left.fault(first.item(row)), self._right.fault(second.item(row))
                end, count = 0 if faults[0] else 1, int(bad.sum()) if batch.links else 0
                self._faults.add(lines[row], faults[end], end=end, count=count, place=place)
                first, second, lines = first[~bad], second[~bad], np.asarray(lines)[~bad]
            if batch.links:
                self.places.append((place, lines))
                self._firsts.append(first)
                self._seconds.append(second)
            else:
                self._declared.append(first)

    def doubtful_ids(self) -> list[str]:
        """The ids of spellings that the scheme may have read wrongly."""
        return [name for known in {self._left, self._right} for name in known.doubtful_ids()]

    def finish(self) -> Numbered:
        self._encode_waiting()
        pa.default_memory_pool().release_unused()
        first, second = _joined(self._firsts), _joined(self._seconds)
        ids = self._left.ids
        if self._right is not self._left:
            second += len(ids)
            ids = pa.concat_arrays([ids, self._right.ids])
        used = np.zeros(len(ids), bool)
        for codes in (first, second, _joined(self._declared)):
            used[codes] = True
        names, ranks = _sorted_distinct(ids.filter(pa.array(used)))
        numbers = np.zeros(len(ids), np.int32)
        numbers[used] = ranks
        return Numbered(names, numbers[first], numbers[second])


def _joined(parts: list[Codes]) -> Codes:
    """Join the parts, and let go of them."""
    whole = np.concatenate(parts)
    parts.clear()
    return whole


def _sorted_distinct(ids: Any) -> tuple[Any, Nodes]:
    """The distinct ids in byte order, and the position of each given id among them."""
    order = pc.sort_indices(ids)
    ordered = ids.take(order)
    is_new = np.ones(len(ids), bool)
    is_new[1:] = as_mask(pc.not_equal(ordered[1:], ordered[:-1]))
    ranks = np.empty(len(ids), np.int32)
    ranks[order.to_numpy()] = np.cumsum(is_new, dtype=np.int32) - 1
    return ordered.filter(pa.array(is_new)), ranks
