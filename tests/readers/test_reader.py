"""The graph that comes out: its layout, its counts and its protected nodes."""

import csv
import io
import json
import pickle
import random
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest

from pplpd.model.errors import InputError
from pplpd.model.graph_settings import GraphSettings
from pplpd.readers.graphs import read_graph
from pplpd.readers.parse.description import Description
from pplpd.readers.parse.dialect import SEPARATORS, Dialect
from pplpd.readers.parse.edge_list import pairs
from pplpd.readers.parse.fast_path import parse_plain
from pplpd.readers.parse.faults import Faults
from pplpd.readers.source.source import Block

ODD_IDS = [
    "007",
    "7",
    "NA",
    "c#1",
    "Ann Lee",
    "Lee, Ann",
    'a"b',
    "é",
    "\U0001f600",
    "\uff5e",
    "a\nb",
]


@pytest.mark.parametrize(
    ("ours", "theirs", "count"),
    [
        ("x,c\nx,c\nx,c\nc,x\n", "y,c\n", 1),
        ("x,c#1\n", "y,c#2\n", 0),
        ('\ufeff"src","dst"\r\nx,c\r\n', "y,c\n", 1),
        ("x,é\n", "y,e\u0301\n", 1),
    ],
)
def test_two_holders_read_ids_alike(load, ours, theirs, count):
    union = nx.Graph(list(load(ours).links | load(theirs).links))
    assert len(nx.common_neighbors(union, "x", "y")) == count


@pytest.mark.parametrize("seed", range(40))
def test_random_files_against_networkx(load, write, small_blocks, seed):
    chance = random.Random(seed)
    names = [f"n{number}" for number in range(40)] + chance.sample(ODD_IDS, chance.randint(0, 11))
    rows = [(chance.choice(names), chance.choice(names)) for _ in range(chance.randint(20, 200))]
    text = io.StringIO()
    writer = csv.writer(
        text,
        delimiter=chance.choice("\t,;| \x01"),
        quoting=chance.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        lineterminator=chance.choice(["\n", "\r\n"]),
    )
    writer.writerow(["time", "caller", "callee"])
    for time, row in enumerate(rows):
        writer.writerow([time, *row])
        text.write(chance.choices(["", "\n", "# a remark\n"], [50, 1, 1])[0])
    protected = chance.sample(names[:40], chance.randint(0, 3))

    loaded = load(
        text.getvalue().encode(chance.choice(["utf-8", "utf-16"])),
        protected=write("\n".join(protected), "protected.txt"),
    )

    oracle = nx.MultiDiGraph(rows)
    oracle.remove_nodes_from(protected)
    assert loaded.equals(oracle)
    graph, report = loaded.graph, loaded.report
    assert report.rows == len(rows)
    assert report.protected_links == len(rows) - oracle.number_of_edges()
    assert report.self_loops == nx.number_of_selfloops(oracle)
    assert report.repeats == oracle.number_of_edges() - report.self_loops - len(loaded.links)
    assert report.reversed == sum(a < b and oracle.has_edge(b, a) for a, b in set(oracle.edges()))
    for node, name in enumerate(sorted(oracle, key=str.encode)):
        assert graph.find(name) == node
        others = set(nx.all_neighbors(oracle, name)) - {name}
        assert graph.neighbours(node).tolist() == sorted(map(graph.find, others))


@pytest.mark.parametrize("separator", ["comma", "tab", "space"])
def test_the_fast_path_reads_as_the_slow_one_or_declines(separator):
    chance = random.Random(separator)
    fields = ["a", "b", "é", '"a"', '"a""b"', "ab", "1"] * 7
    fields += [
        "",
        " ",
        " a",
        '""',
        '"',
        '"a"b',
        'a"',
        ' "a"',
        '"a" ',
        "#",
        "#a",
        "{}",
        "a\tb",
        "\n",
        *("-", "--", "-1", "+1", "=", "_a", "%a", "'-1", ":"),
    ]
    between = SEPARATORS[separator]
    fields += [f'"a{between}b"', '"a\nb"']
    taken = 0
    for _ in range(3000):
        width = chance.randint(2, 3)
        layout = Description(
            None,
            dialect=Dialect(separator, backslashes=chance.random() < 0.2),
            width=width,
            names=("b",) * width,
            header_repeats=True,
        )
        lines = [between.join(chance.choices(fields, k=chance.randint(2, 3))) for _ in range(2)]
        block = Block(1, ("\n".join(lines) + "\n").encode())
        if batch := parse_plain(block, layout):
            taken += 1
            rows = zip(batch.lines, batch.first.to_pylist(), batch.second.to_pylist(), strict=True)
            fast = [(line, a.strip(), b.strip()) for line, a, b in rows if a.strip() and b.strip()]
            bad = Faults(None, skip=True)
            assert fast == list(pairs(block, iter(()), layout, bad)), block
            assert bad.count == len(batch.lines) - len(fast), block
    assert taken > 50


def test_spellings_of_one_id_become_one_node(load):
    loaded = load("7,8\n007,+8\n8,08\n", ids="integer")
    assert loaded.links == {("7", "8")}
    assert (loaded.report.repeats, loaded.report.self_loops) == (1, 1)


def test_phone_numbers_are_not_taken_for_times(load):
    loaded = load("caller,callee\n12025550143,(202) 555-0144\n", ids="phone", region="US")
    assert loaded.links == {("+12025550143", "+12025550144")}


def test_a_word_for_no_value_is_an_id_with_a_note(load):
    assert "no value" in load("x,NULL\ny,NULL\n").notes


def test_protected_nodes_leave_with_their_links(load, write):
    protected = write("\ufeff# opted out\r\nU:007\r\nU:7\r\nI:9\r\n", "protected.txt")
    loaded = load("7,7\n7,8\n8,7\n", ids="integer", prefixes=("U:", "I:"), protected=protected)
    assert loaded.links == {("I:7", "U:8")}
    assert loaded.graph.find("U:7") is None
    report = loaded.report
    assert (report.protected_nodes, report.protected_links, report.protected_not_found) == (1, 2, 1)
    assert "protected.txt, line 4" in loaded.notes


def test_a_list_that_protects_hardly_anybody_is_a_warning(load, write):
    def report(listed):
        return load("ann,bo\nbo,cy\n", protected=write(listed, "protected.txt")).report

    assert report("ann\ndee\n").warnings == report("").warnings == []
    for listed, words in (("Ann\nBo\n", "only 0 of its 2"), ("ann\nBo\nCy\n", "only 1 of its 3")):
        summary = report(listed).summary()
        assert words in summary["warnings"][0] and summary["notes"] == summary["warnings"]


def test_everybody_or_nobody_may_be_protected(load, write):
    assert load("x,c\n", protected=write("x\nc\n", "all.txt")).nodes == set()
    assert load("x,c\n", protected=write("", "none.txt")).nodes == {"x", "c"}


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_protected_list_need_not_share_the_graphs_code_page(load, write, encoding):
    protected = write("é".encode(encoding), "protected.txt")
    assert load("x,é\n".encode("cp1252"), encoding="cp1252", protected=protected).nodes == {"x"}


@pytest.mark.parametrize(
    ("line", "options", "words"),
    [
        ("7", {"prefixes": ("u:", "i:")}, "no prefix"),
        ("seven", {"ids": "integer", "skip_bad_rows": True}, "not a whole number"),
        ("7,2024-01-31", {}, "one id a line"),
    ],
)
def test_a_line_that_would_protect_nobody_is_an_error(refusal, write, line, options, words):
    message = refusal("7,8\n", protected=write(f"\n{line}\n", "protected.txt"), **options)
    assert "protected.txt, line 2" in message and words in message


@pytest.mark.parametrize(
    "text",
    [
        "1,2\nSECRET,3\n",
        "SECRET,SECRETS,SECRECY\na,b,c\n",
        "1,2\n#SECRET,3\n",
        '1,2\n"SECRET,3\n',
        "*Vertices 2\n*SECRET\n",
        "graph [ node [ id SECRET ] edge [ source SECRET target 1 ] ]",
        "<graphml><graph><edge source=SECRET/></graph></graphml>",
    ],
)
def test_errors_hold_no_id_and_survive_pickling(write, text):
    with pytest.raises(InputError) as caught:
        read_graph(GraphSettings(path=write(text, "g"), ids="integer"))
    message = str(pickle.loads(pickle.dumps(caught.value)))
    assert message == str(caught.value)
    assert "SECRE" not in message.rpartition("/g")[2]


def test_the_result_is_plain_and_its_summary_holds_no_id(load):
    loaded = load("caller,callee\nSECRET,SECRETS\n")
    graph = loaded.graph
    assert type(graph.names) is bytes
    assert (graph.name_offsets.dtype, graph.offsets.dtype) == (np.int64, np.int64)
    assert graph.targets.dtype == np.int32
    assert b"pyarrow" not in pickle.dumps((graph, loaded.report))
    assert "SECRET" not in json.dumps(loaded.report.summary())


def test_progress_counts_rows(write, small_blocks):
    counts = []
    read_graph(GraphSettings(path=write("ann,bo\n" * 1000)), counts.append)
    assert counts == sorted(counts) and len(counts) > 1 and counts[-1] == 1000


def test_the_modules_that_clients_use_import_nothing_heavy():
    script = (
        "import sys, pplpd.readers.lists, pplpd.model.ids, pplpd.readers.report;"
        "import pplpd.cli.graph_files;"
        "sys.exit(len({'numpy', 'pyarrow', 'phonenumbers', 'networkx'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
