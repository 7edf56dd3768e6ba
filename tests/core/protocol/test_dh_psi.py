import hashlib
import random
import secrets
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from pplpd.core.protocol import dh_psi
from pplpd.core.protocol.dh_psi import DH_MODP2048, DH_X25519
from pplpd.core.protocol.framing import encode
from pplpd.core.protocol.sets import padded_size, sets_of
from pplpd.model.errors import ProtocolError
from tests.helpers.in_memory import answer, new_asker, party_of, run
from tests.helpers.support import joint_count, store_of

MASKS = DH_X25519.profile.asker_masks
NAMES = ["x", "y", *"abcdefghij"]
graphs = st.lists(st.tuples(st.sampled_from("xyxya"), st.sampled_from(NAMES)), max_size=30).map(
    nx.Graph
)


def star(**neighbours):
    return nx.Graph((node, f"n{other}") for node, others in neighbours.items() for other in others)


def sets(graph, x, y):
    store = store_of(graph)
    return sets_of(store, store.find(x), store.find(y))


@settings(max_examples=100, derandomize=True, deadline=None)
@given(graphs, graphs, st.booleans(), st.booleans())
@example(nx.Graph(), nx.Graph(), False, False)
@example(nx.Graph(["xx", "yy", "xy"]), nx.Graph(["xx", "yy", "xy"]), True, True)
@example(star(x=range(700), y=[3]), star(y=range(690, 695)), True, False)
@example(star(x=[1]), star(x=range(400), y=range(300, 900)), False, True)
def test_the_count_is_that_of_the_plain_union(first, second, asker_ready, answerer_ready):
    asking, answering = (
        party_of(first, asker_ready and MASKS),
        party_of(second, answerer_ready and MASKS),
    )
    counted = run(DH_X25519.count, asking, answering)
    assert counted.common_neighbours == joint_count(first, second, "x", "y")
    assert counted.local == counted.parts.local1 == joint_count(first, nx.Graph(), "x", "y")
    for party, ready in ((asking, asker_ready), (answering, answerer_ready)):
        assert not getattr(party.masks.status(), "misses" if ready else "hits")


@pytest.mark.parametrize("protocol", [DH_X25519, DH_MODP2048], ids=["x25519", "modp2048"])
def test_each_part_counts_its_own_set(protocol):
    first = star(x=[1, 2, 3, 4, 10, 11], y=[1, 2, 3, 4, 20, 21, 22])
    second = star(x=[1, 5, 6, 7, 8, 20, 21, 22, 2], y=[1, 5, 6, 7, 8, 10, 11])
    assert run(protocol.count, party_of(first), party_of(second)).parts == (4, 5, 2, 3, 1)


@given(graphs, graphs)
def test_the_joint_degree_is_that_of_the_plain_union(first, second):
    degree = run(DH_X25519.degree, party_of(first), party_of(second, MASKS), ["x"])
    assert degree == len(set(nx.compose(first, second).adj.get("x", ())) - {"x"})


def test_sizes_do_not_single_out_a_hidden_link():
    graph = star(x=range(17), z=[99])  # 17 is one more than a padded size
    linked, unlinked = (sets(graph, "x", y) for y in ("n0", "z"))
    assert linked.list_sizes() == unlinked.list_sizes() == [24, 16, 16]
    assert linked.padded_degrees() == unlinked.padded_degrees() == (24, 16)


@given(graphs, st.sampled_from(NAMES[1:]))
@example(star(x=range(17), y=range(9)), "y")
def test_the_size_of_a_nodes_list_does_not_move_with_the_pair(graph, other):
    size = padded_size(len(set(graph.adj.get("x", ())) - {"x"}))
    assert sets(graph, "x", other).list_sizes()[0] == size
    assert sets(graph, other, "x").list_sizes()[1] == size


def test_a_repeated_tag_is_compared_once_whether_or_not_it_matches(monkeypatch):
    """Work that grew with each hit would let the answerer read a match from the asker's time."""
    ours, shapes, compare = [bytes([n]) * 16 for n in range(16)], [], np.bitwise_or.reduce

    class Spy:
        @staticmethod
        def reduce(differences, axis):
            shapes.append(differences.shape)
            return compare(differences, axis=axis)

    monkeypatch.setattr(np, "bitwise_or", Spy)
    assert [dh_psi._count_shared(ours, tag * 4096) for tag in (ours[3], b"z" * 16)] == [1, 0]
    assert shapes == [(16, 2)] * 2


def test_the_ladder():
    sizes = [16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024]
    assert [padded_size(n) for n in range(1025)] == [
        min(r for r in sizes if r >= n) for n in range(1025)
    ]


def test_neither_a_mask_nor_an_asker_serves_twice():
    party = party_of(star(x=[1], y=[2]))
    taken = {node: party.masks.take(MASKS, [node])[0] for node in range(party.graph.nodes)}
    same_masks = SimpleNamespace(
        elements=party.masks.elements, take=lambda _, nodes: [taken[node] for node in nodes]
    )
    asker, second = (new_asker(DH_X25519.count, party._replace(masks=same_masks)) for _ in range(2))
    reply = answer(party, asker.query())
    asker.receive(reply)
    for step in (second.query, asker.query, lambda: asker.receive(reply)):
        with pytest.raises(RuntimeError, match="twice"):
            step()


@pytest.mark.parametrize(
    ("field", "spoil"),
    [
        ("returned", lambda data: data[:-32]),
        ("returned", lambda data: data * 2),
        ("returned", lambda data: bytes(32) + data[32:]),
        ("tags", lambda data: data[:-1]),
        ("tags", lambda data: data + bytes(16)),
    ],
)
def test_the_asker_checks_the_answer(field, spoil):
    party = party_of(star(x=[1], y=[2]))
    asker = new_asker(DH_X25519.count, party)
    reply = answer(party, asker.query())
    first, *rest = getattr(reply, field)
    with pytest.raises(ProtocolError):
        asker.receive(replace(reply, **{field: (spoil(first), *rest)}))


def test_the_bytes_of_version_1_do_not_change(monkeypatch):
    """Frozen from this implementation, under seeded randomness."""
    monkeypatch.setattr(secrets, "token_bytes", random.Random(1).randbytes)
    query = new_asker(DH_X25519.count, party_of(star(x=[1, 2, 3], y=[3, 4]))).query()
    frames = encode(7, query) + encode(7, answer(party_of(star(x=[3, 4], y=[1, 3])), query))
    assert [hashlib.sha256(frame).hexdigest()[:32] for frame in frames] == [
        "6340742e740a835c92b50b08088e71a7",
        "8ded746fb0f6d7d58faf3bb70e8284e6",
    ]
