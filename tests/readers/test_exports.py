"""Text as databases, statistics programs and reports write it."""

import json

import networkx as nx
import pandas as pd
import polars as pl
import pytest

from tests.readers.exports import NUMBERS, WORDS, lines, lists

both_kinds_of_id = pytest.mark.parametrize("links", [WORDS, NUMBERS], ids=["words", "numbers"])
BOX = "+-----+-----+\n"

# What stands above the rows, a row, and what stands below.
TABLES = [
    (" one | two\n-----+-----\n", " {:3} | {:3}", "(5 rows)\n\ncrm=# \n"),
    (f"mysql> select;\n{BOX}| one | two |\n{BOX}", "| {:3} | {:3} |", f"{BOX}5 rows in set\n"),
    (BOX, "| {:3} | {:3} |", BOX),
    ("┌───────┬───────┐\n│ one   │ two   │\n├───────┼───────┤\n", "│ '{}' │ '{}' │", ""),
    ("ONE   TWO\n----- -----\n", "{:5} {:5}", "\n5 rows selected.\n\nSQL> spool off\n"),
    ("| one | two |\n|:--|--:|\n", "| {} | {} |", ""),
    ("one\ttwo\n---\t---\n", "{}\t{}", "\n(5 rows affected)\n"),
    ("src,dst\n", "{},{}", "Time taken: 1 seconds, Fetched: 5 row(s)\n"),
    ("src,dst,calls\n", "{},{},3", "Grand total,,15\n"),
    ("src,dst,calls\n", "{},{},3", ",,15\n"),
    ("calls,src,dst\n", "3,{},{}", "15,,Total\n"),
    ('"src","dst"\n"---","---"\n', '"{}","{}"', ""),
    ("", "{}\x01{}\x012024-01-31", ""),
    ('"V1" "V2"\n', '"{n}" "{}" "{}"', ""),
    ("from to weight\n", "{n}0{n} {} {} 0.5", ""),
    (",0,1\n", "{i},{},{}", ""),
    ("_c0,_c1\n", "{},{}", ""),
    ("Team1,Team2,result\n", "{},{},won", ""),
    ("rower_a,rower_b\n", "{},{}", ""),
    ("user_id,contact_id,Bemerkung\n", "{},{},seen {n}", ""),
    ("subject,predicate,object\n", "{},knows,{}", ""),
    ("from,to,sink\n", "{},{},0", ""),
    ("", "{}\tpp\t{}", ""),
    ("src,dst\n", '="{}","=""{}"""', ""),
    ("nodedef>name VARCHAR\nedgedef>node1,node2,colour\n", "{},{},'1,2,3'", ""),
    ("", '{{"from": {{"id": "{}"}}, "to": {{"id": "{}"}}, "w": 1.5}}', ""),
    ("", '{{\n  "src": "{}",\n  "dst": "{}"\n}}', ""),
    ("", '["{}", "{}"]', ""),
]


@both_kinds_of_id
@pytest.mark.parametrize(("above", "row", "below"), TABLES)
def test_a_row_for_each_link(load, above, row, below, links):
    loaded = load(above + lines(row, links) + below)
    assert loaded.equals(nx.Graph(links)) and not loaded.report.warnings


def frame(links):
    return pd.DataFrame(links, columns=["source", "target"])


def matrix(links):
    return nx.to_pandas_adjacency(nx.Graph(links))


WRITERS = {
    "pandas on screen": lambda links: frame(links).to_string(),
    "polars on screen": lambda links: str(pl.DataFrame(links, ["p", "q"], orient="row")),
    "json records": lambda links: frame(links).to_json(orient="records"),
    "json split": lambda links: frame(links).to_json(orient="split"),
    "json table": lambda links: frame(links).to_json(orient="table"),
    "node-link": lambda links: json.dumps(nx.node_link_data(nx.Graph(links), edges="links")),
    "cytoscape": lambda links: json.dumps(nx.cytoscape_data(nx.Graph(links)), indent=1),
    "matrix": lambda links: matrix(links).to_csv(index_label="name"),
    "matrix with blanks": lambda links: matrix(links).replace(0, None).to_csv(sep=";"),
    "matrix on screen": lambda links: matrix(links).to_string(),
    "cross table": lambda links: pd.crosstab(frame(links).source, frame(links).target).to_csv(),
    "lists": lambda links: lists("{}\t{}", ",", links),
    "quoted lists": lambda links: "user,contacts\n" + lists('{},"{}"', "; ", links),
    "arrays": lambda links: "id,array_agg\n" + lists('{},"{{{}}}"', ",", links),
    "lists after colons": lambda links: lists("{}: [{}]", ", ", links),
    "hive's lists": lambda links: lists("{}\x01{}", "\x02", links),
    "sif with lists": lambda links: lists("{} pd {}", " ", links),
}


@both_kinds_of_id
@pytest.mark.parametrize("writer", WRITERS)
def test_other_layouts(load, writer, links):
    loaded = load(WRITERS[writer](links))
    assert loaded.equals(nx.Graph(links)) and not loaded.report.warnings


@pytest.mark.parametrize(
    "links",
    [
        [("Smad1", "Smad2"), ("Wnt3", "Shh"), ("Shh", "Ptch"), ("Ptch", "Smo")],
        [("1", "2"), ("2", "3"), ("Eve Lee", "3")],
        [("Up", "Heat"), ("Heat", "Alien"), ("Total Recall", "Up")],
        [("7", "(1, 2)"), ("7", "(2, 7)"), ("2", "(1, 2)")],
        [("eve", "Lee, Fay"), ("gus", "Li, Hal")],
    ],
)
def test_links_that_resemble_a_header_a_footer_or_a_list(load, links):
    assert load(lines("{}\t{}", links)).equals(nx.Graph(links))


def test_a_last_row_that_begins_like_a_footer_is_a_link(load):
    text = "src,remark,dst\nUp,,Heat\nHeat,seen,Alien\n"
    for last in ("Time Bandits", "5 rows of corn"):
        assert (last, "Up") in load(f"{text}{last},,Up\n", columns=(1, 3)).links


def test_films_and_their_ratings_are_not_taken_for_relations(refusal):
    assert "`columns`" in refusal("1,Heat,2\n1,Up,3\n2,Heat,1\n3,Up,5\n4,Heat,4\n")


def test_a_footer_gets_a_note_and_a_line_that_was_cut_is_no_footer(load, refusal):
    text = "src,dst\n" + lines("{},{}", NUMBERS)
    assert "line 7 was read as the start of a footer" in load(text + "Total,5\n").notes
    assert "line 7, column dst: the id is missing" in refusal(text + "31")


def test_a_table_that_was_shortened_for_the_screen_is_a_warning(load):
    text = f"{BOX}|  src|  dst|\n{BOX}{lines('|{:>5}|{:>5}|', WORDS)}{BOX}only showing top 5 rows"
    assert "links are missing" in load(text).report.warnings[0]


@pytest.mark.parametrize(
    ("text", "name", "oracle"),
    [
        ("0 1 0\n1 0 1\n0 1 0\n", "matrix", nx.path_graph(3)),
        ("1 2 3\n2 3 4\n3 4 1\n4 1 2\n", "adjlist", nx.complete_graph([1, 2, 3, 4])),
    ],
)
def test_the_advice_settles_an_unclear_file(load, refusal, text, name, oracle):
    assert f"set `format` to {name}" in refusal(text)
    assert load(text, format=name).equals(oracle)


def test_r_respells_only_the_columns_of_a_matrix(load):
    text = matrix(NUMBERS).add_prefix("X").to_csv()
    assert load(text).equals(nx.Graph(NUMBERS))


def test_links_may_name_nodes_by_position(load):
    nodes = [{"name": "eve"}, {"name": "fay"}]
    text = json.dumps({"nodes": nodes, "links": [{"source": 1, "target": 0}]})
    assert load(text).links == {("eve", "fay")}


def test_json_keeps_long_integers_and_names_its_faults(load, refusal):
    record = f'{{"src": {10**30 + 1}, "dst": "7"}}\n'
    assert load(record).links == {(str(10**30 + 1), "7")}
    assert "line 3: the line is not one whole" in refusal(record * 2 + record[:9])
    assert "cut short" in refusal("[" + record + ",")
    assert "broken" in refusal("[" * 100_000)
    assert "broken" in refusal('[["eve", "\\ud83d"]]')
    assert load('{"src": 1, "dst": 2, "weight": NaN}').links == {("1", "2")}
    assert "eve" not in refusal(json.dumps({"eve": ["fay"], "fay": ["eve"]}))


def test_quotes_behind_backslashes(load):
    assert load('src,dst\n"Eve \\"E\\" Lee",fay\n').links == {('Eve "E" Lee', "fay")}
    assert load('src,dst\n"C:\\",fay\n').links == {("C:\\", "fay")}


@pytest.mark.parametrize("options", [{}, {"format": "matrix"}])
def test_broken_quotes_above_a_footer_or_a_matrix(refusal, options):
    assert "line 1: a quote is not closed" in refusal('"a"b,c\n"d"e,f\ng,h\n', **options)


def test_pajeks_single_quotes_and_relations(load):
    text = "*Vertices 3\n1 'Eve Lee' 0.1\n2 'Fay'\n3 Gus\n*Arcs :1 \"likes\"\n1 2\n2: 2 3 1\n"
    assert load(text).links == {("Eve Lee", "Fay"), ("Fay", "Gus")}


@pytest.mark.parametrize("entry", ["4 1", "1 0", "1 x"])
def test_an_index_outside_a_matrix_is_refused(refusal, entry):
    text = f"%%MatrixMarket matrix coordinate pattern general\n3 3 2\n1 2\n{entry}\n"
    assert "line 4: an index lies outside" in refusal(text)
