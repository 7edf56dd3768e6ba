"""Turning rows of ids into rows of node numbers, without holding all the text at once.

Each distinct spelling first gets a code, so that the id scheme is applied to it only once. At the
end, the spellings of one id get the same node number.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pplpd.model.errors import InputError
from pplpd.model.graph import NO_NODES, Nodes
from pplpd.model.ids import IdScheme, could_be_foreign
from pplpd.model.text import MAX_ID_BYTES
from pplpd.readers.parse.faults import Faults
from pplpd.readers.parse.links import BATCH_ROWS, Batch
from pplpd.readers.source.source import Place

# Text is encoded in rounds. Each hashes the known spellings again, so to keep the total work
# linear, a round waits for a multiple of what is known.
MIN_ROUND_BYTES = 32 * 2**20
ROUND_GROWTH = 5

Codes = NDArray[np.int32]

# Letters of the common scripts that NFC neither changes nor joins to the one before.
_STABLE = (
    "!-~\u00a1-\u02ff\u0388-\u0482\u05d0-\u05ea\u0621-\u064a"
    "\u3041-\u3096\u30a1-\u30fc\u4e00-\u9fff\uac00-\ud7a3"
)
# `_plainly_normalised` is enough for these spellings. All others go through `IdScheme` itself.
_SETTLED = {
    "exact": f"^[{_STABLE}]([ {_STABLE}]*[{_STABLE}])?$",
    "integer": r"^(0|-?[1-9][0-9]*)$",
    "email": r"^[A-Za-z0-9._+-]+@[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*$",
    "hex": r"^[[:xdigit:]]+(-[[:xdigit:]]+)*$",
}


class Places(list[tuple[Place, Sequence[int]]]):
    """The file and the lines of each batch of rows."""

    def of(self, row: int) -> str:
        for place, lines in self:
            if row < len(lines):
                return place.at(lines[row])
            row -= len(lines)
        raise IndexError(row)


class Numbered(NamedTuple):
    """Rows of links, as positions in `names`: an Arrow column of distinct ids in byte order."""

    names: Any
    first: Nodes
    second: Nodes

    def ends_in_use(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Mark the ids that occur as a first end, and those that occur as a second end."""
        at_first, at_second = np.zeros((2, len(self.names)), bool)
        at_first[self.first] = at_second[self.second] = True
        return at_first, at_second


class Numbering:
    """A collector of batches of links, which turns their ids into node numbers."""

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
        # With two prefixes, a node without links is dropped, since nothing shows which it takes.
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
        """List the phone numbers that were read as national ones, but may be foreign."""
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


class Vocabulary:
    """The spellings seen so far for one prefix. A code is a position in `spellings`."""

    def __init__(self, scheme: IdScheme, prefix: str) -> None:
        self._scheme = scheme
        self._prefix = prefix
        self.spellings = pa.array([], pa.large_string())
        # The id for each spelling, or null where the scheme refuses it.
        self.ids = pa.array([], pa.large_string())

    def encode(self, columns: list[Any]) -> list[Codes]:
        """Turn columns into codes. Pass many at once: each call hashes all known spellings."""
        known = len(self.spellings)
        encoded = pc.dictionary_encode(pa.chunked_array([self.spellings, *columns]))
        self.spellings = encoded.chunks[-1].dictionary
        fresh = range(known, len(self.spellings), BATCH_ROWS)
        ids = [self._normalised(self.spellings.slice(start, BATCH_ROWS)) for start in fresh]
        self.ids = pa.concat_arrays([self.ids, *ids])
        return [chunk.indices.to_numpy() for chunk in encoded.chunks[-len(columns) :]]

    def refused(self) -> NDArray[np.bool_]:
        return as_mask(self.ids.is_null())

    def doubtful_ids(self) -> list[str]:
        if not (region := self._scheme.region):
            return []
        bare = pc.and_(
            pc.match_substring_regex(self.spellings, r"^[^+0]*[1-9][^+]*$"), self.ids.is_valid()
        )
        both = (column.filter(bare).to_pylist() for column in (self.spellings, self.ids))
        return [name for text, name in zip(*both, strict=True) if could_be_foreign(text, region)]

    def fault(self, code: int) -> str:
        """Return why the scheme refuses a spelling, or the empty string if it does not."""
        try:
            self._scheme.with_prefix(self._prefix, self.spellings[code].as_py())
        except InputError as error:
            return str(error)
        return ""

    def _normalised(self, spellings: Any) -> Any:
        ids = _plainly_normalised(spellings, self._scheme)
        if self._prefix:
            prefix, nothing = (pa.scalar(text, pa.large_string()) for text in (self._prefix, ""))
            ids = pc.binary_join_element_wise(prefix, ids, nothing)
        unsettled = np.ones(len(ids), bool)
        if pattern := _SETTLED.get(self._scheme.name):
            unsettled = ~as_mask(pc.match_substring_regex(spellings, pattern))
            unsettled |= pc.binary_length(ids).to_numpy() > MAX_ID_BYTES
        if not unsettled.any():
            return ids
        mask = pa.array(unsettled)
        settled = [self._id_or_none(text) for text in spellings.filter(mask).to_pylist()]
        return pc.replace_with_mask(ids, mask, pa.array(settled, pa.large_string()))

    def _id_or_none(self, spelling: str) -> str | None:
        try:
            return self._scheme.with_prefix(self._prefix, spelling)
        except InputError:
            return None


def _joined(parts: list[Codes]) -> Codes:
    """Concatenate the arrays, and empty the list to free their memory."""
    whole = np.concatenate(parts)
    parts.clear()
    return whole


def _sorted_distinct(ids: Any) -> tuple[Any, Nodes]:
    """Return the distinct ids in byte order, and the position of each given id among them."""
    order = pc.sort_indices(ids)
    ordered = ids.take(order)
    is_new = np.ones(len(ids), bool)
    is_new[1:] = as_mask(pc.not_equal(ordered[1:], ordered[:-1]))
    ranks = np.empty(len(ids), np.int32)
    ranks[order.to_numpy()] = np.cumsum(is_new, dtype=np.int32) - 1
    return ordered.filter(pa.array(is_new)), ranks


def _plainly_normalised(spellings: Any, scheme: IdScheme) -> Any:
    if scheme.name == "hex":
        spellings = pc.replace_substring(spellings, "-", "")
    return pc.ascii_lower(spellings) if scheme.name in ("email", "hex") else spellings


def as_mask(booleans: Any) -> NDArray[np.bool_]:
    mask: NDArray[np.bool_] = booleans.to_numpy(zero_copy_only=False)
    return mask
