"""Id schemes, for queried ids and for whole columns alike."""

import re
import unicodedata
from pathlib import Path

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pplpd.model.errors import InputError
from pplpd.model.graph_settings import GraphSettings
from pplpd.model.ids import IdScheme
from pplpd.readers.build.numbering import _SETTLED, Vocabulary

SPELLINGS = st.one_of(
    st.text(max_size=6),
    st.text("01+- \t\n\u00a0a", max_size=5),
    st.text("aA@. +e\u0301\u0130", max_size=7),
    st.from_regex(r" ?[aA.+]{1,2}@[bB-]{1,2}(\.c)?\n?", fullmatch=True),
    st.from_regex(r"(\+|00|0)?(1|44|45|55)? ?[0-9]{7,11}", fullmatch=True),
    st.text("0aFx-{}g", max_size=6),
    st.integers(1020, 1026).map("1".__mul__),
)


def scheme(ids="exact", **options):
    return IdScheme.of(GraphSettings(path=Path("edges.csv"), ids=ids, **options))


@pytest.mark.parametrize(
    ("ids", "text", "expected"),
    [
        ("exact", " 007\u00a0", "007"),
        ("exact", "Ann  Lee", "Ann  Lee"),
        ("exact", "e\u0301", "é"),
        ("exact", "\uff17", "\uff17"),
        ("integer", "+007", "7"),
        ("integer", "-0", "0"),
        ("integer", "9" * 30, "9" * 30),
        ("email", " Ann.Lee+x@Example.ORG", "ann.lee+x@example.org"),
        ("hex", "{123E4567-E89B-12D3-A456-426614174000}", "123e4567e89b12d3a456426614174000"),
        (
            "hex",
            "urn:uuid:123e4567-e89b-12d3-a456-426614174000",
            "123e4567e89b12d3a456426614174000",
        ),
        ("hex", "0X00FF", "00ff"),
        ("hex", "\\xDEADbeef", "deadbeef"),
        ("phone", "+1 (202) 555-0143", "+12025550143"),
        ("phone", "tel:+44-20-7946-0018", "+442079460018"),
    ],
)
def test_spellings(ids, text, expected):
    assert scheme(ids).normalise(text) == expected


@pytest.mark.parametrize(
    ("ids", "texts"),
    [
        ("exact", ["", " \t", "a\0b", "\ud800", "é" * 513]),
        ("integer", ["7.0", "1e3", "1_000", "1,000", "\u0667", "NA", "-"]),
        ("email", ["ann", "a@b@c", "Ann <a@b.org>", "a b@c.org", "a@b..org", "@b.org"]),
        ("phone", ["2025550143", "+1 202 555 0143 x7", "+1 800 FLOWERS", "+", "+" + "1" * 16]),
        ("hex", ["0x", "{}", "-1", "a--b", "{ab", "1.2E+17", "ab cd", "\uff11"]),
    ],
)
def test_refusals(ids, texts):
    for text in texts:
        with pytest.raises(InputError):
            scheme(ids).normalise(text)


def test_national_numbers_take_the_region():
    british = scheme("phone", region="gb")
    spellings = ("020 7946 0018", "0044 20 7946 0018", "+44 (0)20 7946 0018", "442079460018")
    assert set(map(british.normalise, spellings)) == {"+442079460018"}
    for mangled in ("4.42079E+11", "207946001.0"):
        with pytest.raises(InputError):
            british.normalise(mangled)
    with pytest.raises(InputError, match="`region` UK is unknown"):
        scheme("phone", region="UK")


def test_a_prefix_is_kept_and_the_scheme_applies_to_the_rest():
    prefixed = scheme("integer", prefixes=("user:", "é:"))
    assert prefixed.normalise(" user: 007") == "user:7"
    assert prefixed.normalise("e\u0301:07") == "é:7"
    assert prefixed.normalise("007") == "7"
    with pytest.raises(InputError, match="missing"):
        prefixed.normalise("user:")


@pytest.mark.parametrize("prefix", ["", "U:"])
@pytest.mark.parametrize("ids", ["exact", "integer", "email", "phone", "hex"])
@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.lists(SPELLINGS, min_size=1, max_size=12))
def test_columns_agree_with_queries_and_twice_is_as_once(ids, prefix, spellings):
    agreed = IdScheme(ids, "GB", (prefix, prefix) if prefix else ())
    vocabulary = Vocabulary(agreed, prefix)
    (codes,) = vocabulary.encode([pa.array(spellings, pa.large_string())])
    for spelling, in_bulk in zip(spellings, vocabulary.ids.take(codes).to_pylist(), strict=True):
        if in_bulk is None:
            with pytest.raises(InputError):
                agreed.normalise(prefix + spelling)
        else:
            assert agreed.normalise(prefix + spelling) == in_bulk == agreed.normalise(in_bulk)


@pytest.mark.parametrize(
    "options",
    [
        {"columns": (1, 1)},
        {"columns": (0, 1)},
        {"columns": ("", "b")},
        {"prefixes": ("", "b:")},
        {"prefixes": ("u", "user")},
        {"encoding": "klingon"},
        {"encoding": "rot13"},
        {"region": "DK"},
        {"ids": "phone", "region": "+45"},
    ],
)
def test_settings_that_make_no_sense(options):
    with pytest.raises(ValueError, match=f"`{list(options)[-1]}`"):
        GraphSettings(path=Path("edges.csv"), **options)


@pytest.mark.parametrize(
    ("region", "text", "expected"),
    [
        ("DE", "4915123456789", "+4915123456789"),
        ("DE", "04921 123456", "+494921123456"),
        ("AT", "436641234567", "+436641234567"),
        ("IT", "3931234567", "+393931234567"),
        (None, "\u2066+45 20\u00a012 34 56\u2069", "+4520123456"),
        # No release of phonenumbers allows these lengths, but a later one may.
        (None, "+45 2012 3456 789", "+4520123456789"),
        (None, "+999 123", "+999123"),
    ],
)
def test_phone_numbers_as_exchanges_and_contact_lists_write_them(region, text, expected):
    assert scheme("phone", region=region).normalise(text) == expected


def test_letters_that_skip_the_scheme_in_bulk_are_safe_from_nfc():
    letters = [c for c in map(chr, range(0x10000)) if re.fullmatch(_SETTLED["exact"], c)]
    decomposed = (unicodedata.normalize("NFD", chr(code)) for code in range(0x10000))
    joining = {c for spelling in decomposed for c in spelling[1:]}
    assert len(letters) > 30_000 and joining.isdisjoint(letters)
    assert all(unicodedata.is_normalized("NFC", c) and not c.isspace() for c in letters)
