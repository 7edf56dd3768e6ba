"""The wrapper of libsecp256k1, and the table that holds its encodings."""

import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pplpd.core.crypto import okvs
from pplpd.core.crypto import secp256k1 as curve
from pplpd.core.crypto.arrays import as_rows, cut, serial
from pplpd.core.crypto.okvs import Okvs, cells_for
from pplpd.model.errors import ProtocolError

# The first rows of BIP 324's ellswift_decode_test_vectors.csv, where u is 0: t, and the point.
# The parity of y is from libsecp256k1's own tests.
DECODINGS = {
    "00" * 32: "02edd1fd3e327ce90cc7a3542614289aee9682003e9cf7dcc9cf2ca9743be5aa0c",
    "01d3475bf7655b0fb2d852921035b2ef607f49069b97454e6795251062741771": (
        "03b5da00b73cd6560520e7c364086e7cd23a34bf60d0e707be9fc34d4cd5fdfa2c"
    ),
    "82277c4a71f9d22e66ece523f8fa08741a7c0912c66a69ce68514bfd3515b49f": (
        "03f482f2e241753ad0fb89150d8491dc1e34ff0b8acfbb442cfe999e2e5e6fd1d2"
    ),
    "8421cc930e77c9f514b6915c3dbe2a94c6d8f690b5b739864ba6789fb8a55dd0": (
        "029f59c40275f5085a006f05dae77eb98c6fd0db1ab4a72ac47eae90a4fc9e57e0"
    ),
}


def compressed(points):
    return cut(curve.serialise(points, 33).tobytes(), 33)


def test_decoding_matches_bip_324():
    encodings = b"".join(bytes(32) + bytes.fromhex(t) for t in DECODINGS)
    points = compressed(curve.decode(as_rows(encodings, 64)))
    assert [point.hex() for point in points] == list(DECODINGS.values())


@given(st.lists(st.tuples(*[st.integers(1, 2**255)] * 2), min_size=1, max_size=5))
def test_the_arithmetic_matches_coincurve(scalars):
    public_key = pytest.importorskip("coincurve").PublicKey
    first, second = (curve.scalars_of(column) for column in zip(*scalars, strict=True))
    points = curve.times_base(first)
    ours = curve.add(curve.times(second, points), points)
    totals = [(a * b + a) % curve.ORDER for a, b in scalars]
    assert compressed(ours) == [public_key.from_secret(n.to_bytes(32)).format() for n in totals]
    full = curve.serialise(ours, 65)
    assert cut(curve.compress(full).tobytes(), 33) == compressed(curve.parse(full))


def test_a_point_has_one_long_form():
    rows = curve.serialise(curve.times_base(curve.scalars_of([1, 2])), 65)
    for first_byte in set(range(256)) - {4}:
        rows[1, 0] = first_byte
        with pytest.raises(ProtocolError, match="invalid point"):
            curve.parse(rows)


def test_the_same_point_never_encodes_to_the_same_bytes():
    points = curve.hash_ids([b"ann"] * 50)
    encodings = np.concatenate([curve.encode(points), curve.encode(points)])
    assert len(set(cut(encodings.tobytes(), 64))) == 100
    assert set(compressed(curve.decode(encodings))) == set(compressed(points))


def solved(count, rows, seed=1):
    keys = [b"key %d" % number for number in range(count)]
    values = as_rows(random.Random(seed).randbytes(64 * count), 64)
    return keys, values, Okvs.solve(keys, values, rows, serial)


@pytest.mark.parametrize(("count", "rows"), [(0, 16), (1, 16), (16, 16), (700, 768), (768, 768)])
def test_each_row_reads_its_value(count, rows):
    keys, values, made = solved(count, rows)
    assert len(made.cells) == 64 * cells_for(rows)
    others = made.read([b"other %d" % number for number in range(50)], serial)
    assert len(set(cut(others.tobytes() + values.tobytes(), 64))) == 50 + count
    if count:
        assert made.read(keys, serial).tobytes() == values.tobytes()


@pytest.mark.parametrize("count", [0, 3, 96])
def test_no_cell_shows_how_full_a_table_is(count):
    cells = solved(count, 96)[2].cells
    assert len(set(cut(cells, 64))) == cells_for(96)
    assert 0.49 < np.unpackbits(np.frombuffer(cells, np.uint8)).mean() < 0.51


def test_a_salt_that_gives_no_solution_is_drawn_again(monkeypatch):
    salts, places = [], okvs.Layout.places

    def unlucky_at_first(layout, keys):
        salts.append(layout.salt)
        return places(layout, keys if len(salts) > 1 else [b"same"] * len(keys))

    monkeypatch.setattr(okvs.Layout, "places", unlucky_at_first)
    keys, values, made = solved(5, 16)
    assert made.salt == salts[1] != salts[0]
    assert made.read(keys, serial).tobytes() == values.tobytes()


def test_rows_that_do_not_fit_never_reach_the_library():
    scalars = curve.random_scalars(3)
    with pytest.raises(ValueError, match="2 rows"):
        curve.times(scalars, curve.times_base(scalars[:2]))
    with pytest.raises(ValueError, match="32 bytes"):
        curve.decode(scalars)
