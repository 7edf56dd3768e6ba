import math
from collections import Counter
from types import SimpleNamespace

import networkx as nx
import pytest
from hypothesis import example, given, settings
from msgspec.structs import replace

from pplpd.core.answering.answerer import Responder
from pplpd.core.crypto import elgamal, secp256k1
from pplpd.core.crypto.arrays import cut, serial
from pplpd.core.crypto.elgamal import ORDER, Ciphertexts, PrecomputedFilter, SecretKey
from pplpd.core.policy import Policy
from pplpd.core.protocol import sealed
from pplpd.core.protocol.interface import Once
from pplpd.core.protocol.sealed import DELTA, SEALED, SealedQuery, draw, noise_for
from pplpd.model.errors import ProtocolError
from tests.core.protocol.test_dh_psi import graphs, star
from tests.helpers.in_memory import answer, new_asker, party_of
from tests.helpers.support import joint_count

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


def plaintext_points(reply):
    """Decrypts without the product's code. None stands for zero."""
    for entry in cut(reply.entries, 66):
        shared = PublicKey(entry[:33]).multiply((ORDER - SECRET).to_bytes(32, "big"))
        try:
            yield PublicKey.combine_keys([PublicKey(entry[33:]), shared]).format()
        except ValueError:
            yield None


def zeros(reply):
    return list(plaintext_points(reply)).count(None)


@pytest.mark.slow
@settings(max_examples=12, derandomize=True, deadline=None)
@given(graphs, graphs)
@example(nx.Graph(), nx.Graph())
@example(nx.Graph(["xx", "yy", "xy"]), nx.Graph(["xx", "yy", "xy"]))
@example(star(x=[1]), star(x=range(200), y=range(190, 210)))
@example(star(x=range(16), y=range(16, 32)), star(x=range(8, 24), y=range(8, 24)))
def test_the_count_is_that_of_the_plain_union(first, second):
    asker = new_asker(SEALED.count, party_of(first))
    reply = answer(party_of(second), asker.query())
    assert asker.receive(reply).common_neighbours == joint_count(first, second, "x", "y")


@pytest.mark.parametrize("prepared", [100, CELLS + 100])
def test_a_precomputed_filter_may_be_too_short_or_too_long(prepared):
    key = SecretKey()
    ready = PrecomputedFilter(key, key.encrypt_zero_and_one(prepared, serial))
    masks = SimpleNamespace(take_filter=lambda _: Once(ready))
    asker = new_asker(SEALED.count, party_of(star(x=[1, 2]))._replace(masks=masks))
    query = asker.query()
    assert len(set(cut(query.cells, 65))) == 2 * CELLS
    assert asker.receive(answer(party_of(star(y=[2, 3])), query)).common_neighbours == 1


def test_different_parts_give_replies_of_the_same_length_and_zeros():
    asking = party_of(star(x=[1, 2, 3, 9], y=[4, 5, 6, 9]))
    answerers = [
        star(y=[1, 2, 3]),  # crossover1
        star(x=[4, 5, 6]),  # crossover2
        star(x=[10, 11, 12], y=[10, 11, 12]),  # local2
        star(x=[9, 10, 4, *range(20, 30)], y=[9, 10, 1]),  # one of each, and an overlap
    ]
    seen = set()
    for graph in answerers:
        asker = new_asker(SEALED.count, asking)
        reply = answer(party_of(graph), asker.query())
        seen.add((len(reply.entries), asker.receive(reply).common_neighbours))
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
        answer(party_of(graph), query)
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
    with_it, without = (answer(party_of(star(y=[n])), chosen_query(cells)) for n in (7, 8))
    assert len(with_it.entries) == len(without.entries)
    assert (zeros(with_it), zeros(without)) == (1, 0)


@pytest.mark.parametrize("total", [0, 1, -1, 2, sealed.HASHES, sealed.HASHES + 1])
def test_chosen_cells_get_one_zero_a_neighbour_at_most_and_none_from_dummies(total):
    share = total * pow(sealed.HASHES, -1, ORDER)
    query = chosen_query([encrypt(share, 9)] * CELLS)
    reply = answer(party_of(star(x=[1, 2, 3], y=[3, 4])), query)
    assert zeros(reply) == (3 if total == 0 else int(1 <= total <= sealed.HASHES))


def test_entries_are_blinded_and_shuffled():
    reply = answer(party_of(star(x=[1, 2], y=[1, 2])), chosen_query([encrypt(1, 9)] * CELLS))
    entries, hidden = cut(reply.entries, 66), [p for p in plaintext_points(reply) if p]
    assert entries == sorted(entries)
    assert len(set(hidden)) == len(entries) - 2
    assert not {point(small).format() for small in range(-45, 45) if small} & set(hidden)


def test_entries_are_rerandomised(monkeypatch):
    """Were they only scaled, the factor 1 would leave the first points of one sum all equal."""
    scalars = iter([5, 6, 1, 7, 1, 8])
    cells = Ciphertexts(SecretKey().public, encrypt(1, 9), serial)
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
    query = replace(chosen_query([encrypt(1, 9)] * CELLS), **change)
    answerer = SEALED.count.answerer(party_of(nx.Graph())._replace(graph=None), (), Policy())
    with pytest.raises(ProtocolError):
        query.footprint()
        answerer.receive(query)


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
    policy = {"modes": ("sealed",), "epsilon": noise.epsilon, "max_sealed_list": 16}
    for drawn in (0, noise.shift, 2 * noise.shift):
        monkeypatch.setattr(sealed, "draw", lambda _, drawn=drawn: drawn)
        asker = new_asker(SEALED.count, party_of(star(x=[1])))
        reply = answer(party_of(star(y=[1])), asker.query(), **policy)
        assert asker.receive(reply).common_neighbours == 1 + drawn - noise.shift
        lengths.add(len(reply.entries))
    assert len(lengths) == 1


def test_with_noise_a_replys_length_follows_the_policy_alone():
    policy = {"modes": ("sealed",), "epsilon": 8.0, "max_sealed_list": 24}
    query = new_asker(SEALED.count, party_of(star(x=[1]))).query()
    graphs = (nx.Graph(), star(x=range(16), y=[1]), star(x=range(17), y=range(17)))
    replies = [answer(party_of(graph), query, **policy) for graph in graphs]
    assert len({len(reply.entries) for reply in replies}) == 1


@pytest.mark.parametrize(
    ("y", "policy"),
    [("y", {"modes": ("sealed",), "direct_links": "hide", "epsilon": 1}), ("0", {})],
    ids=["with noise", "a link"],
)
def test_work_is_not_queued_by_a_padded_size_that_the_reply_hides(y, policy):
    """Small steps return in groups, so a peer could time whether its next query joined one."""
    query = new_asker(SEALED.count, party_of(star(x=[1])), ("x", y)).query()
    parties = (party_of(nx.Graph(("x", str(n)) for n in range(degree))) for degree in (16, 17, 300))
    responders = (Responder(each, Policy(**policy), query, query.footprint()) for each in parties)
    assert len({responder.longest for responder in responders}) == 1
