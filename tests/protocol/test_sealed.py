import math
from collections import Counter

import networkx as nx
import pytest
from hypothesis import example, given, settings
from msgspec.structs import replace

from pplpd.config.policy import Policy
from pplpd.crypto import elgamal, secp256k1
from pplpd.crypto.batches import cut, in_turn
from pplpd.crypto.elgamal import ORDER, Ciphertexts, SecretKey
from pplpd.errors import ProtocolError
from pplpd.protocol import sealed
from pplpd.protocol.noise import DELTA, draw, noise_for
from pplpd.protocol.sealed import SEALED_WAY, SealedQuery
from pplpd.protocol.terms import terms_of
from tests.in_memory import Side, answer, ask, side_of
from tests.protocol.test_psi import graphs, star
from tests.support import joint_count

# An oracle that shares no code with ours above the C library.
PublicKey = pytest.importorskip("coincurve").PublicKey

SIZES = (16, 16)
CELLS = sealed.filter_cells(SIZES)
SECRET = 12345


def point(scalar):
    return PublicKey.from_secret((scalar % ORDER).to_bytes(32, "big"))


def encrypt(value, randomness):
    return point(randomness).format(False) + point(randomness * SECRET + value).format(False)


def chosen_query(cells):
    return SealedQuery("x", "y", SIZES, bytes(32), point(SECRET).format(), b"".join(cells))


def plaintext_points(answer):
    """Decrypts without the product's code. None stands for zero."""
    for entry in cut(answer.entries, 66):
        shared = PublicKey(entry[:33]).multiply((ORDER - SECRET).to_bytes(32, "big"))
        try:
            yield PublicKey.combine_keys([PublicKey(entry[33:]), shared]).format()
        except ValueError:
            yield None


def zeros(answer):
    return list(plaintext_points(answer)).count(None)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(graphs, graphs)
@example(nx.Graph(), nx.Graph())
@example(nx.Graph(["xx", "yy", "xy"]), nx.Graph(["xx", "yy", "xy"]))
@example(star(x=[1]), star(x=range(200), y=range(190, 210)))
@example(star(x=range(16), y=range(16, 32)), star(x=range(8, 24), y=range(8, 24)))
def test_the_count_is_that_of_the_plain_union(first, second):
    asker = Side(first).ask_sealed("x", "y")
    answer = Side(second).answer_sealed(asker.query("x", "y", bulk=False))
    assert asker.finish(answer) == joint_count(first, second, "x", "y")


@pytest.mark.parametrize("prepared", [100, CELLS + 100])
def test_a_blank_may_be_too_short_or_too_long(prepared):
    asker = Side(star(x=[1, 2])).ask_sealed("x", "y", sealed.Blank.make(prepared, in_turn))
    query = asker.query("x", "y", bulk=False)
    assert len(set(cut(query.cells, 65))) == 2 * CELLS
    assert asker.finish(Side(star(y=[2, 3])).answer_sealed(query)) == 1


def test_different_terms_give_replies_of_the_same_length_and_zeros():
    asking = Side(star(x=[1, 2, 3, 9], y=[4, 5, 6, 9]))
    answerers = [
        star(y=[1, 2, 3]),  # crossover1
        star(x=[4, 5, 6]),  # crossover2
        star(x=[10, 11, 12], y=[10, 11, 12]),  # local2
        star(x=[9, 10, 4, *range(20, 30)], y=[9, 10, 1]),  # one of each, and an overlap
    ]
    seen = set()
    for graph in answerers:
        asker = asking.ask_sealed("x", "y")
        answer = Side(graph).answer_sealed(asker.query("x", "y", bulk=False))
        seen.add((len(answer.entries), asker.finish(answer)))
    assert seen == {(66 * (32 + sealed.HASHES * 16), 4)}


def test_the_work_depends_on_the_ladder_sizes_alone(monkeypatch):
    query, calls = chosen_query([encrypt(1, 5)] * CELLS), Counter()
    original = secp256k1._call

    def counted(function, results, *columns):
        calls[function.__name__] += len(results)
        original(function, results, *columns)

    monkeypatch.setattr(secp256k1, "_call", counted)
    work = []
    for graph in (nx.Graph(), star(x=range(16), y=range(16)), star(x=range(16), y=range(16, 25))):
        calls.clear()
        Side(graph).answer_sealed(query)
        work.append(dict(calls))
    assert work[0] == work[1] == work[2] != {}


def test_cells_that_cancel_on_one_neighbour_do_not_make_the_answerer_fail():
    cells = [encrypt(1, 1000 + cell) for cell in range(CELLS)]
    [aimed_at] = sealed._positions([b"x" + b"n7"], 1, bytes(32), CELLS).tolist()
    for cell in aimed_at:
        cells[cell] = encrypt(0, 3)
    cells[aimed_at[0]] = encrypt(0, -3 * (sealed.HASHES - 1))
    with pytest.raises(ValueError, match="sum"):  # they do add up to the point at infinity
        PublicKey.combine_keys([PublicKey(cells[cell][:65]) for cell in aimed_at])
    with_it, without = (Side(star(y=[n])).answer_sealed(chosen_query(cells)) for n in (7, 8))
    assert len(with_it.entries) == len(without.entries)
    assert (zeros(with_it), zeros(without)) == (1, 0)


@pytest.mark.parametrize("total", [0, 1, -1, 2, sealed.HASHES, sealed.HASHES + 1])
def test_chosen_cells_get_one_zero_a_neighbour_at_most_and_none_from_dummies(total):
    share = total * pow(sealed.HASHES, -1, ORDER)
    query = chosen_query([encrypt(share, 9)] * CELLS)
    answer = Side(star(x=[1, 2, 3], y=[3, 4])).answer_sealed(query)
    assert zeros(answer) == (3 if total == 0 else int(1 <= total <= sealed.HASHES))


def test_entries_are_blinded_and_shuffled():
    answer = Side(star(x=[1, 2], y=[1, 2])).answer_sealed(chosen_query([encrypt(1, 9)] * CELLS))
    entries, hidden = cut(answer.entries, 66), [p for p in plaintext_points(answer) if p]
    assert entries == sorted(entries)
    assert len(set(hidden)) == len(entries) - 2
    assert not {point(small).format() for small in range(-45, 45) if small} & set(hidden)


def test_entries_are_rerandomised(monkeypatch):
    """Were they only scaled, the factor 1 would leave the first points of one sum all equal."""
    scalars = iter([5, 6, 1, 7, 1, 8])
    cells = Ciphertexts(SecretKey().public, encrypt(1, 9), in_turn)
    monkeypatch.setattr(elgamal, "_random_scalar", lambda: next(scalars))
    first, second = cells.zero_tests([([0], [1, 2])], largest=2)
    assert [first[:33], second[:33]] == [point(6 + 9 + r).format() for r in (7, 8)]


@pytest.mark.parametrize(
    "change",
    [
        {"key": bytes(33)},
        {"cells": encrypt(1, 9) * (CELLS - 1) + b"\4" + bytes([1]) * 64 + point(1).format(False)},
        {"cells": encrypt(1, 9) * (CELLS - 1)},
        {"sizes": (15, 17)},
    ],
)
def test_a_bad_query_fails_before_any_graph_is_given(change):
    with pytest.raises(ProtocolError):
        sealed.SealedAnswerer(replace(chosen_query([encrypt(1, 9)] * CELLS), **change), in_turn)


@pytest.mark.parametrize("size", [16, 24, 128, sealed.MAX_LIST])
def test_a_full_filter_makes_a_wrong_count_rarer_than_2_to_the_minus_30(size):
    width = sealed.filter_cells((size, size)) // sealed.HASHES
    false_match = (1 - (1 - 1 / width) ** (2 * size)) ** sealed.HASHES
    assert 2 * sealed.MAX_LIST * false_match < 2**-30


@pytest.mark.parametrize("epsilon", [0.1, 1.0, 3.0])
def test_the_noise_is_two_sided_geometric(epsilon):
    noise, draws = noise_for(epsilon), 60_000
    seen = Counter(draw(noise) - noise.shift for _ in range(draws))
    ratio = math.exp(-epsilon)
    for value in range(-noise.shift, noise.shift + 1):
        mean = draws * ratio ** abs(value) * (1 - ratio) / (1 + ratio)
        assert abs(seen.pop(value, 0) - mean) < 7 * math.sqrt(mean) + 6
    assert not seen
    assert ratio**noise.shift <= DELTA == noise.delta


def test_noise_adds_its_draw_in_zeros_and_is_not_clamped(monkeypatch):
    noise, lengths = noise_for(2.0), set()
    for drawn in (0, noise.shift, 2 * noise.shift):
        monkeypatch.setattr(sealed, "draw", lambda _, drawn=drawn: drawn)
        asker = Side(star(x=[1])).ask_sealed("x", "y")
        answer = Side(star(y=[1])).answer_sealed(asker.query("x", "y", bulk=False), noise)
        assert asker.finish(answer) == 1 + drawn - noise.shift
        lengths.add(len(answer.entries))
    assert len(lengths) == 1


def test_with_noise_a_replys_length_follows_the_policy_alone():
    policy = {"modes": ("sealed",), "epsilon": 8.0, "max_sealed_list": 24}
    query = ask(sealed.SEALED_WAY, side_of(star(x=[1]))).query
    graphs = (nx.Graph(), star(x=range(16), y=[1]), star(x=range(17), y=range(17)))
    replies = [answer(sealed.SEALED_WAY, side_of(graph), query, **policy) for graph in graphs]
    assert len({len(reply.entries) for reply in replies}) == 1


def test_a_forecast_allows_for_the_padding_that_noise_brings():
    exact = Policy(modes=("sealed",), direct_links="hide")
    plain, noisy = (terms_of(replace(exact, epsilon=epsilon)) for epsilon in (None, 1))
    assert SEALED_WAY.seconds(1, 32, noisy) > 10 * SEALED_WAY.seconds(1, 32, plain)
