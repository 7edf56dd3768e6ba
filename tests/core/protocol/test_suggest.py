"""The rows and the pseudonyms of mode `suggest`, with no daemon around them."""

import random
from hashlib import sha256

import networkx as nx
import numpy as np
import pytest
from msgspec.structs import replace
from nacl.bindings import crypto_scalarmult

from pplpd.core.crypto.arrays import cut
from pplpd.core.crypto.x25519 import map_to_curve
from pplpd.core.protocol import rows as rows_module
from pplpd.core.protocol.rows import best_new_links, count_walks, tie_breakers
from pplpd.core.protocol.suggest import (
    NamesAsker,
    NamesQuery,
    PseudonymKey,
    Recogniser,
    RowsAnswer,
    RowsQuery,
    names_requests,
    shuffled_slots,
)
from pplpd.model.errors import ProtocolError
from pplpd.model.graph import EMPTY
from tests.helpers.in_memory import party_of
from tests.helpers.suggest import expected_row
from tests.helpers.support import ROOT, split_graph, store_of

OURS, THEIRS = split_graph()
KEY, SECRET = bytes(range(32)), b"secret"


def pseudonym(name, key=KEY):
    """Follow docs/protocol.md."""
    point = map_to_curve(name.encode(), b"pplpd-V01-suggest-with-curve25519_XMD:SHA-512_ELL2_NU_")
    masked = crypto_scalarmult(key, point)
    return sha256(b"pplpd-V01-pseudonym" + masked + name.encode()).digest()[:16]


def rows_of(graph, names, length, secret=SECRET):
    store = store_of(graph)
    nodes = np.array([store.find(name) if name in graph else EMPTY for name in names], np.int32)
    rows = best_new_links(store, nodes, length, tie_breakers(store, secret))
    return [
        [(store.name(y), 2.0**power) for y, power in zip(*row, strict=True) if y != EMPTY]
        for row in zip(rows.nodes.tolist(), rows.exponents.tolist(), strict=True)
    ]


@pytest.mark.parametrize("seed", range(8))
def test_rows_match_networkx(seed, monkeypatch):
    chooser = random.Random(seed)
    monkeypatch.setattr(rows_module, "_WALKS_IN_A_BLOCK", chooser.choice([1, 200, 10**6]))
    shapes = nx.gnp_random_graph(40, 0.2, seed), nx.powerlaw_cluster_graph(60, 4, 0.6, seed)
    graph = nx.relabel_nodes(shapes[seed % 2], "é{}".format)
    graph.add_node("alone")
    names, length = (
        ["nobody", *chooser.sample(sorted(graph), len(graph))],
        [1, 3, 10, 64][seed // 2],
    )
    expected = [list(expected_row(graph, x, length, SECRET).items()) for x in names]
    assert rows_of(graph, names, length) == expected
    assert sum(map(len, expected)) > 30


def test_more_nodes_than_a_block_can_number_keep_their_own_rows():
    graph = nx.relabel_nodes(nx.disjoint_union_all([nx.cycle_graph(4)] * 150), str)
    rows = rows_of(graph, list(graph), 2)
    assert rows == [[(str(int(x) ^ 2), 1.0)] for x in graph]


def test_equal_sums_of_different_terms_tie_and_only_the_secret_breaks_the_tie():
    # 1/10 + 1/15 and 1/12 + 1/12 are both 1/6, but not as floats.
    assert 1 / 10 + 1 / 15 != 1 / 12 + 1 / 12
    graph = nx.Graph()
    for middle, (end, degree) in enumerate([("a", 10), ("a", 15), ("b", 12), ("b", 12)]):
        leaves = (f"{middle}.{leaf}" for leaf in range(degree - 2))
        nx.add_star(graph, [str(middle), "x", end, *leaves])
    secrets = [bytes([number]) for number in range(12)]
    winners = [rows_of(graph, ["x"], 1, secret)[0] for secret in secrets]
    assert winners == [list(expected_row(graph, "x", 1, secret).items()) for secret in secrets]
    assert {y for [(y, _)] in winners} == {"a", "b"}


def test_scores_are_kept_within_their_range():
    high = nx.relabel_nodes(nx.complete_bipartite_graph(2, 40), str)
    assert rows_of(high, ["0"], 1) == [[("1", 8.0)]]
    low = nx.Graph([("x", "v"), ("x", "w"), ("y", "v"), ("y", "w")])
    low.add_edges_from((middle, f"{middle}{leaf}") for middle in "vw" for leaf in range(13_000))
    assert rows_of(low, ["x"], 1) == [[("y", 2**-12)]]


def test_walks_are_the_sum_of_the_neighbours_degrees():
    store = store_of(THEIRS)
    expected = [sum(d for _, d in THEIRS.degree(THEIRS[x])) for x in sorted(THEIRS)]
    assert count_walks(store, np.arange(store.nodes, dtype=np.int32)).tolist() == expected


@pytest.fixture(scope="module")
def naming():
    ids = [*sorted(OURS), *[None] * (1024 - len(OURS))]
    asker = NamesAsker(party_of(OURS), ids)
    query = asker.query()
    answer = PseudonymKey(KEY, len(THEIRS)).answer_names(party_of(THEIRS), query)
    return ids, asker, query, answer, asker.receive(answer)


def test_the_asker_gets_the_pseudonyms_of_its_ids_and_uses_its_keys_once(naming):
    _, asker, _, answer, pseudonyms = naming
    assert cut(pseudonyms, 16)[: len(OURS)] == list(map(pseudonym, sorted(OURS)))
    with pytest.raises(RuntimeError, match="used twice"):
        asker.receive(answer)


def test_the_manual_gives_the_right_test_vector():
    assert f"is `{pseudonym('ann').hex()}`" in (ROOT / "docs/protocol.md").read_text()


def test_each_element_has_a_key_of_its_own():
    elements = NamesAsker(party_of(OURS), ["same"] * 1024).query().elements
    assert len(set(cut(elements, 32))) == 1024


@pytest.mark.parametrize("point", [bytes(32), b"\1" + bytes(31), b"\xff" * 32])
def test_both_sides_refuse_an_invalid_element(naming, point):
    ids, _, query, answer, _ = naming
    with pytest.raises(ProtocolError, match="invalid point"):
        PseudonymKey(KEY, 0).answer_names(party_of(THEIRS), NamesQuery(query.elements[32:] + point))
    with pytest.raises(ProtocolError, match="invalid point"):
        NamesAsker(party_of(OURS), ids).receive(replace(answer, elements=point * 1024))


def test_a_row_is_full_length_sorted_by_pseudonym_and_the_same_when_cached():
    party, names = party_of(THEIRS), ["n3", "theirs", "n119", "n3"]
    nodes = np.array([*map(party.graph.find, names), EMPTY], np.int32)
    rows = best_new_links(party.graph, nodes, 12, tie_breakers(party.graph, SECRET))
    key, is_refused = PseudonymKey(KEY, len(THEIRS)), np.zeros(5, np.bool_)
    expected = []
    for x in [*names, "nobody"]:
        row = expected_row(THEIRS, x, 12, SECRET)
        entries = sorted(pseudonym(y) + bytes([int(np.log2(row[y])) + 13]) for y in row)
        expected.append(b"".join(entries).ljust(12 * 17, b"\0"))
    assert [key.answer_rows(party, rows, is_refused).split(5) for _ in "12"] == [expected] * 2
    assert {row.endswith(bytes(17)) for row in expected[:4]} == {True, False}


def test_a_repeated_entry_counts_once_and_a_score_is_clamped():
    a, b, c = b"a" * 15 + b"\0", b"b" * 16, b"c" * 16
    recogniser = Recogniser(np.array([7, 5], np.int32), b + a)
    rows = [a + b"\x0d" + a + b"\x10" + c + b"\x01" + bytes(17), b"", b + b"\xff" + a + b"\0"]
    found = zip(*recogniser.recognise(rows), strict=True)
    assert sorted(found) == [(0, 5, 1.0), (2, 5, 2**-12), (2, 7, 8.0)]


@pytest.mark.parametrize("nodes", [b"", b"a\0", b"\xff", b"a\0" * 256 + b"a"])
def test_a_malformed_request_for_rows_is_an_error(nodes):
    with pytest.raises(ProtocolError, match="request for rows"):
        RowsQuery(nodes).footprint()


@pytest.mark.parametrize(("rows", "size"), [(0, 0), (3, 3 * 17), (2, 17), (1, 18)])
def test_rows_of_the_wrong_number_or_length_are_an_error(rows, size):
    with pytest.raises(ProtocolError, match="was due"):
        RowsAnswer(bytes(16), 1, bytes(size), bytes(rows)).split(2)


def test_the_ids_are_padded_to_the_ladder_and_spread_over_all_requests():
    assert list(map(names_requests, (1, 1024, 1025, 2049, 73_702))) == [1, 1, 2, 3, 96]
    slots = shuffled_slots(4097)
    assert len(set(slots)) == 4097
    assert np.bincount(slots // 1024).tolist() == pytest.approx([4097 / 6] * 6, abs=150)
