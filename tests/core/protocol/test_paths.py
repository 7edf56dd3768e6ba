"""Paths of three links, against networkx, and what a reply shows of them."""

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import UNSET
from msgspec.structs import replace

from pplpd.core.answering.refusals import forbidden
from pplpd.core.answering.terms import terms_of
from pplpd.core.policy import Policy
from pplpd.core.protocol import scores
from pplpd.core.protocol.dh_psi import DH_X25519
from pplpd.core.protocol.framing import encode
from pplpd.core.protocol.strict import STRICT
from pplpd.model.errors import ProtocolError
from tests.helpers.in_memory import answer, new_asker, party_of
from tests.helpers.support import joint_paths, simple_paths, store_of

both_suites = pytest.mark.parametrize("protocol", [STRICT, DH_X25519], ids=lambda each: each.name)
LEFT, RIGHT = [f"a{n}" for n in range(7)], [f"b{n}" for n in range(5)]
ENDS = [*(("x", a) for a in LEFT), *(("y", b) for b in RIGHT)]
DENSE = nx.Graph([*ENDS, *((a, b) for a in LEFT for b in RIGHT)])


@given(st.integers(0, 999), st.floats(0.1, 1), st.integers(1, 12))
def test_the_count_is_that_of_networkx(seed, density, nodes_at_a_time):
    graph = nx.relabel_nodes(nx.gnp_random_graph(9, density, seed), str)
    store = store_of(graph)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scores, "_NODES_AT_A_TIME", nodes_at_a_time)
        for x, y in ("01", "82", "3?"):
            counted = scores.count_paths(store, store.find(x), store.find(y))
            assert counted == simple_paths(graph, x, y)


def test_three_bits_are_shown():
    shown = {0: 0, 7: 7, 8: 8, 9: 8, 11: 10, 15: 14, 35: 32, 1023: 896, 2**40 + 1: 2**40}
    assert {number: scores.highest_bits(number) for number in shown} == shown


@both_suites
def test_our_paths_are_exact_and_the_peer_s_are_cut_and_have_one_width(protocol):
    lengths = set()
    for theirs in (DENSE, nx.Graph(ENDS), nx.Graph([("p", "q")])):
        asker = new_asker(protocol.count, party_of(DENSE), paths=True)
        reply = answer(party_of(theirs), asker.query())
        assert asker.receive(reply).paths == joint_paths(DENSE, theirs, "x", "y")
        lengths.add(len(b"".join(encode(1, reply))))
    assert len(lengths) == 1 and joint_paths(DENSE, DENSE, "x", "y") == 35 + 32


@both_suites
def test_paths_need_their_key_and_are_shown_only_when_asked_for(protocol):
    party = party_of(DENSE)
    plain, wanting = (new_asker(protocol.count, party, paths=wanted) for wanted in (False, True))
    reply = answer(party, plain.query(), paths=True)
    assert reply.paths is UNSET
    needs = (query := wanting.query()).footprint().requirements
    assert forbidden(needs, terms_of(Policy())).reason == "paths"
    assert "newer pplpd" in forbidden(needs, replace(terms_of(Policy()), paths=None)).detail
    assert forbidden(needs, terms_of(Policy(paths=True))) is None
    with pytest.raises(ProtocolError, match="lacks the `paths`"):
        wanting.receive(replace(answer(party, query), paths=UNSET))


def test_noise_excludes_paths():
    with pytest.raises(ValueError, match="paths = false"):
        Policy(modes=("sealed",), direct_links="hide", epsilon=1, paths=True)
