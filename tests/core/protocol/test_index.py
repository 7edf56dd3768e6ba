import math
import secrets
from collections import Counter

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pplpd.core.crypto import okvs
from pplpd.core.crypto.arrays import cut, random_rows, serial
from pplpd.core.policy import BLIND_SIZES
from pplpd.core.protocol import index as indexes
from pplpd.core.protocol.index import IndexBuilder, UnluckySaltError, colour, index_bytes
from pplpd.core.protocol.sets import on_ladder
from pplpd.model.errors import ProtocolError
from tests.core.protocol.test_dh_psi import star
from tests.helpers.blind import Indexed, index_of
from tests.helpers.in_memory import party_of
from tests.helpers.support import joint_count, split_graph, store_of, unlinked_pairs


def named(graph):
    return nx.relabel_nodes(graph, str)


def test_the_sizes_are_those_of_the_ladder():
    assert list(BLIND_SIZES) == list(filter(on_ladder, range(1, 4097)))


@given(st.integers(20, 80), st.integers(1, 9), st.sampled_from([16, 24]), st.integers(0, 99))
def test_only_a_large_node_has_two_neighbours_of_one_colour(nodes, links, size, seed):
    graph = store_of(named(nx.powerlaw_cluster_graph(nodes, links, 0.5, seed)))
    colours, large = colour(graph, size, serial)
    assert set(colours) <= set(range(size))
    for node in range(graph.nodes):
        around = colours[graph.neighbours(node)]
        assert large[node] == (len(set(around)) < len(around))


def test_a_hub_does_not_make_its_neighbours_large():
    graph = store_of(star(hub=range(100), x=range(16), y=range(8, 24)))
    assert [graph.name(n) for n in np.flatnonzero(colour(graph, 16, serial).large)] == ["hub"]


def test_the_colours_are_permuted_in_secret():
    graph = store_of(star(x=range(3)))
    assert len({int(colour(graph, 16, serial).colours[0]) for _ in range(200)}) > 8


def test_the_size_follows_the_padded_number_of_links_alone():
    alike = nx.star_graph(49), nx.path_graph(65), nx.complete_graph(11)
    sizes = [len(Indexed(named(graph)).index.data) for graph in (*alike, nx.path_graph(66))]
    assert sizes[0] == sizes[1] == sizes[2] == index_bytes(64) < sizes[3]


@pytest.mark.parametrize("graph", [nx.Graph(), nx.path_graph(90)], ids=["empty", "a path"])
def test_the_table_looks_random(graph):
    cells = bytes(Indexed(named(graph)).index.table.cells)
    assert max(Counter(cut(cells, 32)).values()) == 1
    assert abs(np.unpackbits(np.frombuffer(cells, np.uint8)).mean() - 0.5) < 0.01


def test_counts_are_exact_across_shards(monkeypatch):
    monkeypatch.setattr(indexes, "_ROWS_PER_SHARD", 100)
    first, second = split_graph()
    indexed, party = Indexed(second, 64), party_of(first)
    assert indexed.index.table.shards == 16
    for pair in unlinked_pairs(first, second, 5):
        assert indexed.count(party, pair).common_neighbours == joint_count(first, second, *pair)


def test_a_shard_takes_far_more_rows_than_its_share():
    """So no salt is dropped for an overflow, which would say something of the graph."""
    layout = okvs.Layout(secrets.token_bytes(16), okvs.cells_for(2000))
    keys = [b"%d" % number for number in range(2000 + 12 * math.isqrt(2000))]
    values = random_rows(len(keys), 64)
    table = okvs.Okvs(layout.salt, layout.solve(keys, values, serial))
    assert (table.read(keys, serial) == values).all()


def test_one_key_fills_one_table_ever(monkeypatch):
    graph = store_of(star(x=[1, 2]))
    first, second = IndexBuilder(graph, 16, serial), IndexBuilder(graph, 16, serial)
    assert first.key.public != second.key.public
    first.solve(0, serial)
    monkeypatch.setattr(okvs.Layout, "solve", lambda *_: None)
    with pytest.raises(UnluckySaltError):
        second.solve(0, serial)
    for builder in (first, second):
        with pytest.raises(KeyError):
            builder.solve(0, serial)


@pytest.mark.parametrize(
    ("start", "new", "fault"),
    [
        (0, b"PK", "no header"),
        (6, b"\2", "format version 2, and this pplpd reads 1"),
        (7, b"\2" + (5).to_bytes(32), "not on the curve"),
        (56, (17).to_bytes(4), "blind_size = 17"),
        (56, (6144).to_bytes(4), "blind_size = 6144"),
        (60, bytes(4), "shards"),
        (60, (3).to_bytes(4), "shards"),
        (60, (160).to_bytes(4), "shards"),
    ],
)
def test_rule_5_the_form_of_an_index_is_checked(start, new, fault):
    data = bytearray(Indexed(nx.Graph()).index.data)
    data[start : start + len(new)] = new
    with pytest.raises(ProtocolError, match=fault):
        index_of(data)
