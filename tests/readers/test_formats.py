"""Formats other than delimited edge lists. Most fixtures are written by networkx."""

import gzip
import io
from datetime import datetime
from decimal import Decimal

import networkx as nx
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

PATH = {("1", "2"), ("2", "3")}
GRAPHML = '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{}</graphml>'
LABELLED = {
    "graphml": GRAPHML.format(
        '<key id="d0" for="node" attr.name="label"/><graph>'
        '<node id="1"><data key="d0">ann</data></node><node id="2"><data key="d0">bo</data></node>'
        '<edge source="1" target="2"/></graph>'
    ),
    "gexf": '<gexf xmlns="http://gexf.net/1.3" version="1.3"><graph><nodes>'
    '<node id="1" label="ann"/><node id="2" label="bo"/></nodes>'
    '<edges><edge source="1" target="2"/></edges></graph></gexf>',
    "gml": 'graph [ node [ id 1 label "ann" ] node [ id 2 label "bo" ] edge [ source 1 target 2 ]]',
    "pajek": '*Vertices 2\n1 "ann"\n2 bo\n*Edges\n1 2\n',
}


def written(write, graph):
    buffer = io.BytesIO()
    write(graph, buffer)
    return buffer.getvalue()


def parquet(**columns):
    return written(pq.write_table, pa.table(columns))


@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiDiGraph])
@pytest.mark.parametrize("name", ["graphml", "gexf", "gml", "pajek"])
def test_what_networkx_writes_under_a_misleading_name(load, name, kind):
    graph = kind(nx.gnm_random_graph(30, 60, seed=1))
    graph = nx.relabel_nodes(graph, {0: "José & <Bo>", 1: "Lee, Ann", 2: "007", 3: "c#1"})
    graph.add_edges_from([(4, 4), (5, 6), (5, 6)])
    graph.add_node("alone")
    loaded = load(gzip.compress(written(getattr(nx, f"write_{name}"), graph)), "edges.csv")
    assert loaded.equals(graph)
    assert (loaded.report.format, loaded.report.rows) == (name, graph.number_of_edges())


@pytest.mark.parametrize("name", LABELLED)
def test_ids_or_labels(load, name):
    assert load(LABELLED[name], node_names="id").links == {("1", "2")}
    assert load(LABELLED[name], node_names="label").links == {("ann", "bo")}
    usual = "label" if name in ("gml", "pajek") else "id"
    loaded = load(LABELLED[name])
    assert loaded.report.options["node_names"] == usual
    assert f"their {usual}s were used" in loaded.notes


@pytest.mark.parametrize("name", LABELLED)
def test_a_shared_label_never_merges_two_nodes(refusal, name):
    assert "`node_names`" in refusal(LABELLED[name].replace("ann", "bo"), node_names="label")


def test_xml_in_its_declared_encoding(load):
    text = '<?xml version="1.0" encoding="ISO-8859-1"?>' + LABELLED["gexf"].replace("ann", "é")
    assert load(text.encode("latin-1"), node_names="label").links == {("bo", "é")}


def test_xml_entities_are_not_expanded(refusal, write):
    secret = write("secret", "secret.txt")
    graph = GRAPHML.format('<graph><edge source="x" target="&e;"/></graph>')
    for entity in ('"lol"', f'SYSTEM "{secret.as_uri()}"'):
        assert "not expanded" in refusal(f"<!DOCTYPE graphml [<!ENTITY e {entity}>]>{graph}")
    assert "undefined entity" in refusal(graph)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (LABELLED["graphml"][:-12], "XML is broken"),
        (GRAPHML.format('<graph>\n<edge source="x"/></graph>'), "line 2: an end"),
        (GRAPHML.format("<graph/><graph/>"), "second graph"),
        (GRAPHML.format("<graph><hyperedge/></graph>"), "hyperedge"),
        (GRAPHML.format('<graph><node id="x"/></graph>'), "no links"),
        (GRAPHML.format("<a>" * 300), "nested"),
        ('<?xml version="1.0"?><svg/>', "neither GraphML nor GEXF"),
        (LABELLED["gml"][:-1], "cut short"),
        (LABELLED["gml"].replace("target 2", "target 3"), "not among the file's nodes"),
        ('graph [\nnode [ id 1 label "ann ] ]', "line 2: the GML is broken"),
        ("*Vertices 2\n*Edges\n1 3\n", "line 3: an end"),
        ("*Vertices 2\n*Matrix\n0 1 1\n", "line 3: a row"),
        ("%%MatrixMarket matrix coordinate pattern general\n3 3 3\n1 2\n", "announces 3"),
        ("%%MatrixMarket matrix array real general\n1 1\n0\n", "coordinate form"),
    ],
)
def test_broken_files(refusal, text, words):
    assert words in refusal(text)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("%%MatrixMarket matrix coordinate real symmetric\n% c\n3 3 2\n2 1 .5\n3 2 1\n", "g.txt"),
        ("3 3 2\n2 1 7\n3 2 9\n", "g.mtx"),
        ("1 2\n2 3\n", "g.mtx"),
        ("% sym unweighted\n% 2 3 3\n1 2 \n2\t3 1 1700000000\n", "out.g"),
        ("*Vertices 3\n*Arcs\n1 2\n*Edges\n2 3 0.5\n", "g.net"),
        ("% c\n*Network n\n*Vertices 3\n*Edgeslist\n2 1 3\n", "g.net"),
        ("*Vertices 3\n*Matrix\n0 1 0\n0 0 2.5\n0 0 0\n*Partition p\n*Vertices 3\n1\n1\n2\n", "g"),
        ("*Vertices 3 1\n1 2\n2 1\n*Matrix\n1 1\n", "g.net"),
        ("2 1 3\n", "g.adjlist"),
        ("2,1,3\n1\n3\n", "g.adjlist"),
        ("1: 2\n2: 1 3\n", "g.txt"),
        ("1 2 0.5\n2 3 0.25\n", "g.adjlist"),
        (
            'Creator "someone"\ngraph [\n# c\nnode [ id 1 source "a\n]" graphics [ id 9 ] ]\n'
            "node [ id 2 ] node [ id 3 ]\nedge [ source 1 target 2 ] edge [ source 1 target 2 ]\n"
            "edge [ target 2 source 3 ] ]",
            "g.gml",
        ),
    ],
)
def test_one_path_in_many_forms(load, text, name):
    assert load(text, name).links == PATH


@pytest.mark.parametrize("spelling", ["{}", "n{}"])
def test_an_adjacency_list_is_known_by_its_shape(load, spelling):
    graph = nx.relabel_nodes(nx.karate_club_graph(), spelling.format)
    loaded = load(written(nx.write_adjlist, graph))
    assert loaded.equals(graph)
    assert loaded.report.format == "adjlist"


@pytest.mark.parametrize(
    "text",
    [
        "% bip unweighted\n1 1\n1 2\n",
        "%%MatrixMarket matrix coordinate pattern general\n1 2 2\n1 1\n1 2\n",
        ":START_ID(User),:END_ID(Item)\n1,1\n1,2\n",
    ],
)
def test_two_kinds_of_node_that_share_ids_need_prefixes(load, refusal, text):
    assert "`prefixes`" in refusal(text)
    assert load(text, prefixes=("u:", "i:")).links == {("i:1", "u:1"), ("i:2", "u:1")}


def test_a_header_that_hints_at_two_kinds_gets_a_note(load):
    assert "`prefixes`" in load("user,product\n1,2\n2,3\n").notes


def test_prefixes_never_split_a_declared_node(refusal):
    assert "split it" in refusal("*Vertices 3\n*Edges\n1 2\n2 3\n", prefixes=("u:", "i:"))


def test_an_option_that_cannot_apply_is_refused(refusal):
    assert "`columns` has no meaning" in refusal(LABELLED["gml"], columns=(1, 2))
    assert "`node_names` has no meaning" in refusal("x,c\n", node_names="label")


@pytest.mark.parametrize(
    "first",
    [
        pa.array([1, 2], pa.uint8()),
        pa.array(["1", " 2"]),
        pa.array(["1", "2"]).dictionary_encode(),
        pa.array([b"1", b"2"]),
        pa.array([Decimal(1), Decimal(2)], pa.decimal128(38, 0)),
    ],
)
def test_a_parquet_integer_equals_its_text(load, first):
    data = parquet(seen=[datetime(2024, 1, 31)] * 2, giver=first, taker=["2", "3"])
    assert load(data).links == load(gzip.compress(data)).links == PATH


def test_parquet_errors(load, refusal):
    with_null = parquet(src=[1, 2, None], dst=[2, 3, 4])
    assert "row 3, column src: the id is missing" in refusal(with_null)
    assert load(with_null, skip_bad_rows=True).links == PATH
    assert "holds double" in refusal(parquet(src=[1.0], dst=[2.0]))
    assert "not UTF-8" in refusal(parquet(src=[b"\xff"], dst=[b"a"]))
    assert "not a whole Parquet file" in refusal(with_null[:-20])
    assert "1 p (whole numbers), 2 q" in refusal(parquet(p=[1], q=[2], r=[3]))
    assert "no links" in refusal(parquet(src=pa.array([], "int64"), dst=pa.array([], "int64")))
