import hashlib
import random
import secrets

import networkx as nx
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from pplpd.crypto.modp import Modp2048
from pplpd.errors import ProtocolError
from pplpd.protocol import psi
from pplpd.protocol.framing import encode
from pplpd.protocol.padding import ladder
from pplpd.protocol.psi import PsiQuery
from tests.in_memory import Side
from tests.support import joint_count

NAMES = ["x", "y", *"abcdefghij"]
graphs = st.lists(st.tuples(st.sampled_from("xyxya"), st.sampled_from(NAMES)), max_size=30).map(
    nx.Graph
)


def star(**neighbours):
    return nx.Graph((node, f"n{other}") for node, others in neighbours.items() for other in others)


def run(asking, answering):
    asker = asking.ask_psi("x", "y")
    return asker.finish(answering.answer_psi("x", "y", asker.lists))


@settings(max_examples=100, derandomize=True, deadline=None)
@given(graphs, graphs, st.booleans(), st.booleans())
@example(nx.Graph(), nx.Graph(), False, False)
@example(nx.Graph(["xx", "yy", "xy"]), nx.Graph(["xx", "yy", "xy"]), True, True)
@example(star(x=range(700), y=[3]), star(y=range(690, 695)), True, False)
@example(star(x=[1]), star(x=range(400), y=range(300, 900)), False, True)
def test_the_count_is_that_of_the_plain_union(first, second, asker_ready, answerer_ready):
    terms = run(Side(first, prepared=asker_ready), Side(second, prepared=answerer_ready))
    assert terms.common_neighbours == joint_count(first, second, "x", "y")
    assert terms.local1 == joint_count(first, nx.Graph(), "x", "y")


@pytest.mark.parametrize("group", [None, Modp2048()], ids=["x25519", "modp2048"])
def test_each_term_counts_its_own_set(group):
    first = star(x=[1, 2, 3, 4, 10, 11], y=[1, 2, 3, 4, 20, 21, 22])
    second = star(x=[1, 5, 6, 7, 8, 20, 21, 22, 2], y=[1, 5, 6, 7, 8, 10, 11])
    assert run(Side(first, group), Side(second, group)) == (4, 5, 2, 3, 1)


@given(graphs, graphs)
def test_the_joint_degree_is_that_of_the_plain_union(first, second):
    asking, answering = Side(first), Side(second, prepared=True)
    asker = psi.DegreeAsker(asking.supplies, asking.neighbours("x"), asking.bundle("x"))
    [received] = psi.read_lists(answering.group, [asker.elements])
    answer = psi.answer_degree(
        answering.supplies, received, answering.neighbours("x"), answering.bundle("x")
    )
    assert asker.finish(answer) == len(set(nx.compose(first, second).adj.get("x", ())) - {"x"})


def test_sizes_do_not_single_out_a_hidden_link():
    graph = star(x=range(17), z=[99])  # 17 is one more than a rung
    linked, unlinked = (Side(graph).sets("x", y) for y in ("n0", "z"))
    assert linked.padded_sizes() == unlinked.padded_sizes() == [24, 16, 16]
    assert linked.padded_degrees() == unlinked.padded_degrees() == (24, 16)


@given(graphs, st.sampled_from(NAMES[1:]))
@example(star(x=range(17), y=range(9)), "y")
def test_the_size_of_a_nodes_list_does_not_move_with_the_pair(graph, other):
    side = Side(graph)
    assert side.sets("x", other).padded_sizes()[0] == ladder(len(side.neighbours("x")))
    assert side.sets(other, "x").padded_sizes()[1] == ladder(len(side.neighbours("x")))


def test_a_repeated_tag_is_compared_once_whether_or_not_it_matches(monkeypatch):
    """Work that grew with each hit would let the answerer read a match from the asker's time."""
    ours, shapes, compare = [bytes([n]) * 16 for n in range(16)], [], np.bitwise_or.reduce

    class Spy:
        @staticmethod
        def reduce(differences, axis):
            shapes.append(differences.shape)
            return compare(differences, axis=axis)

    monkeypatch.setattr(np, "bitwise_or", Spy)
    assert [psi._count_shared(ours, tag * 4096) for tag in (ours[3], b"z" * 16)] == [1, 0]
    assert shapes == [(16, 2)] * 2


def test_the_ladder():
    rungs = [16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024]
    assert [ladder(n) for n in range(1025)] == [
        min(r for r in rungs if r >= n) for n in range(1025)
    ]


def test_neither_a_bundle_nor_an_asker_serves_twice():
    side = Side(star(x=[1], y=[2]))
    bundle = side.bundle("x")
    asker = psi.CountAsker(side.supplies, side.sets("x", "y"), bundle, side.bundle("y"))
    with pytest.raises(RuntimeError, match="twice"):
        psi.CountAsker(side.supplies, side.sets("x", "y"), bundle, side.bundle("y"))
    answer = side.answer_psi("x", "y", asker.lists)
    asker.finish(answer)
    with pytest.raises(RuntimeError, match="twice"):
        asker.finish(answer)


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
    side = Side(star(x=[1], y=[2]))
    asker = side.ask_psi("x", "y")
    answer = side.answer_psi("x", "y", asker.lists)
    first, *rest = getattr(answer, field)
    with pytest.raises(ProtocolError):
        asker.finish(replace(answer, **{field: (spoil(first), *rest)}))


def test_the_bytes_of_version_1_do_not_change(monkeypatch):
    """Frozen from this implementation, under seeded randomness."""
    monkeypatch.setattr(secrets, "token_bytes", random.Random(1).randbytes)
    asker = Side(star(x=[1, 2, 3], y=[3, 4])).ask_psi("x", "y")
    answer = Side(star(x=[3, 4], y=[1, 3])).answer_psi("x", "y", asker.lists)
    frames = encode(7, PsiQuery("x", "y", "x25519", asker.lists)) + encode(7, answer)
    assert [hashlib.sha256(frame).hexdigest()[:32] for frame in frames] == [
        "6340742e740a835c92b50b08088e71a7",
        "8ded746fb0f6d7d58faf3bb70e8284e6",
    ]
