"""Ids in bulk: each distinct spelling gets a code, and meets the id scheme only once."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pplpd.model.errors import InputError
from pplpd.model.ids import IdScheme, could_be_foreign
from pplpd.model.text import MAX_ID_BYTES
from pplpd.readers.parse.batches import BATCH_ROWS

Codes = NDArray[np.int32]

# Letters of the common scripts that NFC neither changes nor joins to the one before.
_STABLE = (
    "!-~\u00a1-\u02ff\u0388-\u0482\u05d0-\u05ea\u0621-\u064a"
    "\u3041-\u3096\u30a1-\u30fc\u4e00-\u9fff\uac00-\ud7a3"
)
# Spellings that `_plainly_normalised` is enough for. All others go through `IdScheme` itself.
_SETTLED = {
    "exact": f"^[{_STABLE}]([ {_STABLE}]*[{_STABLE}])?$",
    "integer": r"^(0|-?[1-9][0-9]*)$",
    "email": r"^[A-Za-z0-9._+-]+@[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*$",
    "hex": r"^[[:xdigit:]]+(-[[:xdigit:]]+)*$",
}


class Vocabulary:
    """The spellings seen so far behind one prefix. A code is a position in `spellings`."""

    def __init__(self, scheme: IdScheme, prefix: str) -> None:
        self._scheme = scheme
        self._prefix = prefix
        self.spellings = pa.array([], pa.large_string())
        # The id for each spelling, or null where the scheme refuses it.
        self.ids = pa.array([], pa.large_string())

    def encode(self, columns: list[Any]) -> list[Codes]:
        """Give each column as codes. The known spellings are hashed again, so pass many."""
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
        """Why the scheme refuses a spelling, if it does."""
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


def _plainly_normalised(spellings: Any, scheme: IdScheme) -> Any:
    if scheme.name == "hex":
        spellings = pc.replace_substring(spellings, "-", "")
    return pc.ascii_lower(spellings) if scheme.name in ("email", "hex") else spellings


def as_mask(booleans: Any) -> NDArray[np.bool_]:
    mask: NDArray[np.bool_] = booleans.to_numpy(zero_copy_only=False)
    return mask
