import itertools
import random
from pathlib import Path

import gmpy2
import numpy as np
import pytest
from nacl.bindings import crypto_scalarmult
from nacl.exceptions import RuntimeError as SodiumError

from pplpd.core.crypto import libraries, modp, x25519
from pplpd.core.crypto.arrays import as_rows, serial
from pplpd.core.crypto.x25519 import map_to_curve
from pplpd.model.errors import InputError, PplpdError, ProtocolError

P = 2**255 - 19

# RFC 9380, appendix J.4.2: the message, Q.x (before the cofactor is cleared) and P.x (after).
RFC_9380_DOMAIN = b"QUUX-V01-CS02-with-curve25519_XMD:SHA-512_ELL2_NU_"
RFC_9380 = [
    (
        b"",
        0x51125222DA5E763D97F3C10FCC92EA6860B9CCBBD2EB1285728F566721C1E65B,
        0x1BB913F0C9DAEFA0B3375378FFA534BDA5526C97391952A7789EB976EDFE4D08,
    ),
    (
        b"abc",
        0x7D56D1E08CB0CCB92BAF069C18C49BB5A0DCD927EFF8DCF75CA921EF7F3E6EEB,
        0x7C22950B7D900FA866334262FCAEA47A441A578DF43B894B4625C9B450F9A026,
    ),
    (
        b"abcdef0123456789",
        0x3FBE66B9C9883D79E8407150E7C2A1C8680BEE496C62FABE4619A72B3CABE90F,
        0x31AD08A8B0DEEB2A4D8B0206CA25F567AB4E042746F792F4B7973F3AE2096C52,
    ),
    (
        b"q128_" + b"q" * 128,
        0x227E0BB89DE700385D19EC40E857DB6E6A3E634B1C32962F370D26F84FF19683,
        0x027877759D155B1997D0D84683A313EB78BDB493271D935B622900459D52CEAA,
    ),
    (
        b"a512_" + b"a" * 512,
        0x3BCD651EE54D5F7B6013898AAB251EE8ECC0688166FCE6E9548D38472F6BD196,
        0x5FD892C0958D1A75F54C3182A18D286EFAB784E774D1E017BA2FB252998B5DC1,
    ),
]

# The low-order points that libsodium refuses, little-endian.
LOW_ORDER = [
    bytes(32),
    (1).to_bytes(32, "little"),
    bytes.fromhex("e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800"),
    bytes.fromhex("5f9c95bca3508c24b1d0b1559c83ef5b04445cc4581c8e86d8224eddd09f1157"),
    *(x.to_bytes(32, "little") for x in (P - 1, P, P + 1)),
]


def vector_backend():
    try:
        return libraries.Avx512()
    except PplpdError as error:
        if "avx512ifma" in Path("/proc/cpuinfo").read_text() and "not installed" not in str(error):
            raise
        pytest.skip(str(error))


@pytest.fixture(params=["portable", "avx512", "modp2048"])
def group(request):
    if request.param == "modp2048":
        return modp.Modp2048()
    return x25519.X25519(vector_backend() if request.param == "avx512" else x25519.Portable())


@pytest.mark.parametrize(("message", "mapped", "cleared"), RFC_9380)
def test_hash_to_curve_matches_rfc_9380(message, mapped, cleared):
    point = map_to_curve(message, RFC_9380_DOMAIN)
    assert int.from_bytes(point, "little") == mapped
    x = int.from_bytes(point, "little")
    for _ in range(3):  # doubling
        x = (x * x - 1) ** 2 * pow(4 * x * (x * x + 486662 * x + 1), -1, P) % P
    assert x == cleared


def test_keys_commute_and_can_be_undone(group):
    points = group.hash_ids([b"ann", b"bo", "é".encode()])
    for _ in range(10):
        a, b = group.new_key(), group.new_key()
        [under_a, under_b] = group.mask([(a, points), (b, points)])
        [under_both] = group.mask([(b, under_a)])
        assert group.mask([(group.inverse(a), under_both)])[0].tolist() == under_b.tolist()
        assert under_a.tolist() != under_b.tolist()


def test_dummies_and_masks_are_valid_and_distinct(group):
    dummies = group.random_elements(9)
    [masked] = group.mask([(group.new_key(), group.hash_ids([b"ann"]))])
    group.validate(np.concatenate([dummies, masked]))
    assert len({row.tobytes() for row in dummies}) == 9


@pytest.mark.parametrize("count", [0, 1, 7, 8, 9, 33, 200])
def test_the_vector_path_gives_libsodiums_bytes(count):
    chooser = random.Random(count)
    keys = [chooser.randbytes(32) for _ in range(count)]
    points = [map_to_curve(chooser.randbytes(8), b"test") for _ in range(count)]
    rows = vector_backend().multiply(
        as_rows(b"".join(keys), 32), as_rows(b"".join(points), 32), serial
    )
    assert rows.tobytes() == b"".join(map(crypto_scalarmult, keys, points))


def test_a_wrong_vector_path_is_not_chosen(monkeypatch):
    vector_backend()
    monkeypatch.delenv("PPLPD_BACKEND", raising=False)
    assert libraries.choose_backend()[0].name == "avx512"
    monkeypatch.setattr(libraries.Avx512, "multiply", lambda _self, _keys, points, _spread: points)
    backend, why = libraries.choose_backend()
    assert (backend.name, "self-test" in why) == ("portable", True)


def test_the_environment_can_turn_the_vector_path_off(monkeypatch):
    monkeypatch.setenv("PPLPD_BACKEND", "portable")
    assert libraries.choose_backend()[0].name == "portable"
    monkeypatch.setenv("PPLPD_BACKEND", "protable")
    with pytest.raises(InputError, match="PPLPD_BACKEND"):
        libraries.choose_backend()


@pytest.mark.parametrize("point", LOW_ORDER)
def test_low_order_points_are_refused_with_or_without_the_top_bit(point):
    with pytest.raises(SodiumError):
        crypto_scalarmult(bytes(range(32)), point)
    for spelling in (point, point[:31] + bytes([point[31] | 128])):
        with pytest.raises(ProtocolError, match="invalid point"):
            x25519.X25519(x25519.Portable()).validate(as_rows(spelling, 32))


@pytest.mark.parametrize("element", [0, 1, 2, modp.MODULUS - 1, modp.MODULUS, modp.MODULUS + 1])
def test_modp_refuses_what_is_outside_the_subgroup(element):
    with pytest.raises(ProtocolError, match="subgroup"):
        modp.Modp2048().validate(as_rows(element.to_bytes(256, "big"), 256))


def test_modp_parameters_are_the_first_primes_from_the_seed():
    order = next(filter(gmpy2.is_prime, map(modp.candidate_order, itertools.count())))
    moduli = (modp.candidate_modulus(counter, order) for counter in itertools.count())
    modulus = next(filter(gmpy2.is_prime, moduli))
    assert (order, modulus) == (modp.ORDER, modp.MODULUS)
    assert (order.bit_length(), modulus.bit_length(), (modulus - 1) % order) == (256, 2048, 0)
