"""Warnings about ids that look damaged. Each stays a node, but a peer is unlikely to share it.

Every distinct id is looked at, in Arrow. The warnings say how many and where, and hold no id.
"""

import hashlib
from base64 import b64encode
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pplpd.model.ids import IdScheme
from pplpd.readers.build.numbering import Numbered, Numbering, as_mask

Mask = NDArray[np.bool_]
# A finding has a mask of the odd ids, what is odd about them, and advice.
Finding = tuple[Mask, str, str]

# Ids count as exceptions if they make up at most this share of their column.
RARE = 0.05
_FEWEST_TOKENS = 100
# Hashes are often cut short, so only this many leading characters are compared.
_HASH_START = 12

_EXPORT_AS_TEXT = "export the ids as text"
_FALSE_HUB = "each counts as a node, and makes strangers look close, so remove those rows"
_UNSEEN = (
    r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\xa0\xad"
    r"\x{200b}\x{200e}\x{200f}\x{202a}-\x{202f}\x{2060}-\x{2069}\x{3164}\x{feff}]"
)
_QUOTE = r"""['"`\xab\xbb\x{2018}-\x{201e}]"""
_LEFT_ON = ("have quote marks or brackets left on", "those count as part of the id")
_WRAPPING = rf"^(?:{_QUOTE}|[\[<])+|(?:{_QUOTE}|[\]>]|\\[nrt]|&nbsp;)+$"
_HALF_WRAPPED = r"""^("[^"]*|[^"']*"|\[[^\]]*|[^\[]*\]|'[^' ]*)$"""
_DATE = r"^(\d\d?-(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)|\d{4}-\d\d-\d\d( 00:00:00)?)$"
_SPACED_PHONE = r"^(\+\d+[ (./-]|\(\d{3}\)|0\d{2,4} |\d{3}-\d{3}-)[\d ()./-]{4,}$"
_PATTERNS = (
    (
        r"^[+-]?(\d+([.,]\d+)?[eE][+-]\d+|\d[.,]\d+[eE]\d+)$",
        "are in exponent form",
        f"they may have been rounded, which merges nodes; {_EXPORT_AS_TEXT}",
    ),
    (
        rf"""^(b?{_QUOTE}.*{_QUOTE}|{_QUOTE}\+?\d+)$|\\["']""",
        *_LEFT_ON,
    ),
    (
        r"[a-z]\p{Cyrillic}|\p{Cyrillic}[a-z]",
        "mix Latin and Cyrillic letters, which look alike",
        "spell them in one script",
    ),
    (
        r"\x{fffd}|[ÃÂ][\x80-\xbf]|â€",
        "look garbled by a wrong encoding",
        "export them again as UTF-8",
    ),
)
_NO_VALUE = (
    r"^(NULL|[Nn]ull|NONE|[Nn]one|nil|NaN|nan|NaT|NA|N/A|n/a|<NA>|[(<\[](?i:null|blank)[)>\]]|\\+N"
    r"|(?i:unknown|undefined)|-|\?|#(N/A|REF!|VALUE!|NAME\?)|0{8}[0-]*)$"
)
# A program that hashes its ids hashes the missing ones too.
_DIGESTS = [
    hashlib.new(name, word.encode(), usedforsecurity=False).digest()
    for name in ("md5", "sha1", "sha224", "sha256", "sha384", "sha512", "sha3_256", "blake2b")
    for word in ("", " ", "\n", "NULL", "null", "None", "none", "nan", "NaN", "NA", "\\N")
]
_HASHED_NO_VALUE = [
    spelt[:_HASH_START]
    for digest in _DIGESTS
    for spelt in (
        digest.hex(),
        digest.hex().upper(),
        f"0x{digest.hex()}",
        b64encode(digest).decode(),
    )
]
# Mobile numbers in Mexico, Argentina and Brazil are written with or without an extra digit.
_EXTRA_DIGIT = r"^(?:(\+52)1|(\+54)9)(\d{10})$|^(\+55\d\d)9(\d{8})$"
_RULES = {"whole numbers": r"^[+-]?\d+$", "addresses": r"^\S+@\S+$"}
_HEADERS = [("source", "target"), ("from", "to"), ("src", "dst"), ("node1", "node2")]


def warnings_about(rows: Numbered, numbering: Numbering, scheme: IdScheme) -> Iterator[str]:
    ids = _Ids(rows, scheme)
    unreported = ids.at_first | ids.at_second
    for odd, what, advice in ids.findings(numbering.doubtful_ids()):
        if count := int((odd := odd & unreported).sum()):
            unreported &= ~odd
            row = int((odd[rows.first] | odd[rows.second]).argmax())
            yield f"{count:,} id(s) {what}, the first in {numbering.places.of(row)}; {advice}"


class _Ids:
    def __init__(self, rows: Numbered, scheme: IdScheme) -> None:
        self._rows, self._scheme = rows, scheme
        self.at_first, self.at_second = rows.ends_in_use()
        # `_bare` has the ids without prefixes. `_kinds` marks one of the two prefixes, so that ids
        # of different kinds are never compared.
        self._bare, self._kinds = rows.names, np.zeros(len(rows.names), bool)
        for prefix in set(scheme.prefixes):
            has_it = pc.starts_with(rows.names, prefix)
            self._bare = pc.if_else(
                has_it, pc.utf8_slice_codeunits(rows.names, len(prefix)), self._bare
            )
            self._kinds = as_mask(has_it)

    def findings(self, doubtful: list[str]) -> Iterator[Finding]:
        if self._scheme.name == "phone":
            advice = f"they were read as numbers of {self._scheme.region}; write them with +"
            odd = as_mask(pc.is_in(self._rows.names, pa.array(doubtful, pa.large_string())))
            yield odd, "lack a + but may be foreign numbers", advice
            yield (
                self._twins(
                    self._matching(_EXTRA_DIGIT),
                    lambda ids: _without(_EXTRA_DIGIT, ids, r"\1\2\3\4\5"),
                ),
                "differ from another only in the extra digit of a mobile number",
                "if those are one node, write them alike, and as your peer does",
            )
            return
        digits = as_mask(pc.ascii_is_decimal(self._bare))
        yield self._placeholders(digits), "stand for no value", _FALSE_HUB
        if self._scheme.name == "hex":
            lengths = pc.binary_length(self._bare).to_numpy()
            is_rare = np.bincount(lengths)[lengths] <= RARE * len(lengths)
            yield is_rare, "are not as long as the others", "they may have lost leading zeros"
            return
        yield from self._about_numbers(digits)
        if self._scheme.name == "exact" and not digits.all():
            yield from self._about_text()

    def _placeholders(self, digits: Mask) -> Mask:
        starts = pc.binary_slice(self._bare.cast(pa.large_binary()), 0, _HASH_START)
        hashed = as_mask(pc.is_in(starts, pa.array(_HASHED_NO_VALUE, pa.large_binary())))
        minus_one = (~digits).sum() == 1 and self._matching("^-1$", ~digits)
        # If all ids are digits, one of only zeros is a padded number, and no placeholder.
        words = ~digits & (pc.binary_length(self._bare).to_numpy() < 10)
        zeros = as_mask(pc.starts_with(self._bare, "00000000")) & ~digits.all()
        return hashed | minus_one | self._matching(_NO_VALUE, words | zeros)

    def _about_numbers(self, digits: Mask) -> Iterator[Finding]:
        long = digits & (pc.binary_length(self._bare).to_numpy() > 15)
        # A spreadsheet keeps only 15 digits. Suspect that if nearly all long numbers end in zeros.
        if (
            long.sum() > 1
            and (rounded := self._matching(r"^\d{15}0+$", long)).sum() > 0.9 * long.sum()
        ):
            odd = rounded if rounded.sum() > 3 else rounded & self._matching("000$", long)
            yield (
                odd,
                "have only zeros after the 15th digit",
                f"a spreadsheet may have rounded them; {_EXPORT_AS_TEXT}",
            )
        padded = as_mask(pc.starts_with(self._bare, "0")) | as_mask(pc.starts_with(self._bare, "+"))
        twins = self._twins(
            self._matching(r"^\+?\d+$", padded), lambda ids: _without(r"^\+?0*(\d)", ids, r"\1")
        )
        yield (
            twins,
            "differ from another only in leading zeros or a +",
            "if those are one node, set `ids` to integer or phone",
        )

    def _about_text(self) -> Iterator[Finding]:
        # Each pattern needs a mark, an uncommon letter or the look of a number. Most ids have none.
        uncommon = self._matching(r"[^\w.@-]|^([\d.eE-]+|\d\d?-\w{3})$")
        marked = self._matching(r"[^\w.@-]", uncommon)
        suspects = self._matching("|".join(pattern for pattern, _, _ in _PATTERNS), uncommon)
        for pattern, what, advice in _PATTERNS:
            yield self._matching(pattern, suspects), what, advice
        # One id may well end in a quote mark. Warn if several do, or if it also occurs without.
        wrapped = self._matching(_WRAPPING, marked)
        halves = self._matching(_HALF_WRAPPED, wrapped)
        twins = self._twins(wrapped, lambda ids: _without(_WRAPPING, ids))
        yield (twins | halves if halves.sum() > 1 else twins), *_LEFT_ON
        if (dates := self._matching(_DATE, uncommon)).sum() <= max(1, RARE * len(dates)):
            yield dates, "look like a spreadsheet's dates", _EXPORT_AS_TEXT
        yield (
            self._twins(
                self._matching(_SPACED_PHONE, uncommon), lambda ids: _without(r"[ ()./-]", ids)
            ),
            "differ from another only as phone numbers are written",
            "if those are one node, set `ids` to phone",
        )
        decimals = self._matching(r"^[+-]?\d+[.,]\d+$", uncommon)
        whole = self._matching(r"\.0+$|,00?$", decimals)
        if 2 * whole.sum() > decimals.sum():
            yield (
                whole,
                "look like decimals",
                f"to a peer 7.0 is not 7; {_EXPORT_AS_TEXT} or as integers",
            )

        unusual = self._matching(r"[^ -~]|  ", marked)
        unseen = self._matching(_UNSEEN, unusual) | self._twins(unusual, _as_seen)
        yield (
            unseen,
            "hold a character that cannot be seen, or look just like another id",
            "remove it",
        )
        cased = as_mask(pc.not_equal(pc.utf8_lower(self._bare), self._bare))
        # Among many random tokens such as `aB3xQ`, some differ only in case by chance.
        is_token = self._matching(r"\d", self._matching("[a-z][A-Z]", cased))
        if 10 * is_token.sum() < len(is_token) or is_token.sum() < _FEWEST_TOKENS:
            yield (
                self._twins(cased, pc.utf8_lower),
                "differ from another only in case",
                "each is a node of its own, unless `ids` is email for addresses, or hex for hashes",
            )

        yield (
            self._headers(),
            "are the names of a header, but were read as a link",
            "keep one table in the file",
        )
        yield (
            self._lists(marked),
            "look like lists of other ids",
            "if they are, set `lists` to what separates them",
        )
        sample = np.zeros(len(marked), bool)
        for column in (self.at_first, self.at_second):
            members = np.flatnonzero(column)
            sample[members[:: 1 + len(members) // 100]] = True
        for kind, pattern in _RULES.items():
            # If a sample has no id of this kind, it cannot be the usual kind in either column.
            if not self._matching(pattern, sample).any():
                continue
            usual = self._matching(pattern)
            odd = np.zeros(len(usual), bool)
            for column in (self.at_first, self.at_second):
                if (column & ~usual).sum() <= RARE * column.sum():
                    odd |= column & ~usual
            yield odd, f"are not {kind}, as the others in their column are", "check those rows"

    def _matching(self, pattern: str, among: Mask | None = None) -> Mask:
        if among is None or among.all():
            return as_mask(pc.match_substring_regex(self._bare, pattern))
        found = among.copy()
        found[among] = as_mask(pc.match_substring_regex(self._bare.filter(among), pattern))
        return found

    def _twins(self, changed: Mask, fold: Any) -> Mask:
        """Mark the ids in `changed` that `fold` makes equal to another id."""
        found = np.zeros(len(changed), bool)
        for kind in (self._kinds, ~self._kinds):
            if not (among := changed & kind).any():
                continue
            folded = pc.dictionary_encode(fold(self._bare.filter(among)))
            codes = folded.indices.to_numpy()
            plain = pc.index_in(self._bare.filter(kind & ~changed), folded.dictionary).drop_null()
            found[among] = np.bincount(np.concatenate([codes, plain.to_numpy()]))[codes] > 1
        return found

    def _headers(self) -> Mask:
        found = np.zeros(len(self._bare), bool)
        short = pc.binary_length(self._bare).to_numpy() <= 6
        words = self._matching(
            f"(?i)^({'|'.join(word for pair in _HEADERS for word in pair)})$", short
        )
        if words.sum() > 1:
            first, second = self._rows.first, self._rows.second
            linked = np.flatnonzero(words[first] & words[second])[:100]
            for ends in zip(first[linked], second[linked], strict=True):
                if tuple(self._bare[end].as_py().lower() for end in ends) in _HEADERS:
                    found[[*ends]] = True
        return found

    def _lists(self, among: Mask) -> Mask:
        found = self._matching("[,;|]", among & ~self.at_first)
        if found.any():
            items = pc.split_pattern_regex(self._bare.filter(found), r"\s*[,;|]\s*")
            known = as_mask(pc.is_in(items.flatten(), self._bare))
            found[found] = np.bincount(pc.list_parent_indices(items).to_numpy(), ~known) == 0
        return found


def _without(pattern: str, ids: Any, replacement: str = "") -> Any:
    return pc.replace_substring_regex(ids, pattern, replacement)


def _as_seen(ids: Any) -> Any:
    plain = _without(r"[\p{Cf}\x{fe00}-\x{fe0f}]", pc.utf8_normalize(ids, "NFKC"))
    return pc.utf8_trim_whitespace(_without(r"[\s\p{Z}]+", plain, " ")).cast(pa.large_string())
