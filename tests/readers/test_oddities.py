"""Warnings about ids that are odd among the rest."""

import random
import string
from itertools import pairwise

import networkx as nx
import pytest

from tests.readers.exports import lines

# More rows than are sampled for the layout.
ROWS = 1100


def path_through(names):
    return "src\tdst\n" + lines("{}\t{}", pairwise(names))


@pytest.mark.parametrize(
    ("usual", "odd", "words"),
    [
        ("{}", "1e+05", "exponent form"),
        ("{}", "1,23E+11", "exponent form"),
        ("{}", "505.0", "look like decimals"),
        ("{}", "00505", "leading zeros"),
        ("{}", "`505`", "quote marks"),
        ("{}", "\\N", "no value"),
        ("{}", "505L", "are not whole numbers"),
        ("user{}", "User505", "only in case"),
        ("user{}", "user505\u2060", "cannot be seen"),
        ("user {}", "user\u00a0505", "cannot be seen"),
        ("user{}", "us\u0435r505", "Cyrillic"),
        ("user{}", "user505'", "quote marks"),
        ("user{}", "b'user9'", "quote marks"),
        ("user{}", "2024-03-01", "dates"),
        ("user{}", "JosÃ©", "garbled"),
        ("+4520120{}", "+45 20 12 05 05", "as phone numbers are written"),
    ],
)
def test_one_odd_id_is_found_and_not_named(load, usual, odd, words):
    names = [usual.format(n) for n in range(ROWS)]
    loaded = load(path_through([*names, odd]))
    (warning,) = loaded.report.warnings
    assert warning.startswith("1 id(s)") and words in warning and f"line {ROWS + 1};" in warning
    assert odd in loaded.nodes and odd not in warning


def drawn(alphabet, length, count):
    chance = random.Random(0)
    return ["".join(chance.choices(alphabet, k=length)) for _ in range(count)]


CLEAN = {
    "hex": drawn("0123456789abcdef", 5, 3000),
    "tokens": drawn(string.ascii_letters + string.digits, 4, 5000),
    "postcodes": drawn(string.digits, 5, 1000),
    "long": drawn(string.digits, 19, 1000),
    "decimals": [f"1203.{n:04}" for n in range(1000)],
    "names": [
        "O'Brien",
        "'t Hooft",
        "Lee, Eve",
        'Eve "E" Lee',
        'Vinyl 12"',
        "José",
        "李明",
        "Иван",
    ],
}


@pytest.mark.parametrize("kind", CLEAN)
def test_a_clean_file_gets_no_warning(load, kind):
    assert not load(path_through(CLEAN[kind])).report.warnings


@pytest.mark.parametrize("write_lines", [nx.generate_graphml, nx.generate_gexf, nx.generate_gml])
def test_serial_ids_point_to_the_attribute_that_names_the_nodes(load, write_lines):
    graph = nx.Graph([("n17", "n230")])
    nx.set_node_attributes(graph, {"n17": "eve@example.org", "n230": "fay@example.org"}, "mail")
    text = "\n".join(write_lines(graph))
    assert "set `node_names` to mail" in load(text).report.warnings[0]
    chosen = load(text, node_names="mail")
    assert chosen.links == {("eve@example.org", "fay@example.org")} and not chosen.report.warnings


def test_foreign_numbers_without_a_plus(load):
    text = "caller,callee\n015123456789,4915123456780\n015123456789,31612345678\n"
    (warning,) = load(text, ids="phone", region="DE").report.warnings
    assert warning.startswith("1 id(s) lack a +") and "line 3" in warning


def test_a_protected_id_leaves_though_it_looks_like_a_rule_or_a_guard(load, write):
    protected = write("-----\n'@eve\n", "protected.txt")
    text = '*Vertices 5\n1 -----\n2 "\'@eve"\n3 @eve\n4 fay\n5 gus\n*Edgeslist\n4 1 2 3 5\n'
    loaded = load(text, protected=protected)
    assert loaded.links == {("fay", "gus")} and loaded.report.protected_not_found == 0


def test_hashes_are_one_node_in_any_spelling_and_a_short_one_is_odd(load):
    names = drawn("0123456789abcdef", 16, 50)
    spelt = [
        f"0x{name.upper()}" if n % 2 else f"{name[:8]}-{name[8:]}" for n, name in enumerate(names)
    ]
    loaded = load(path_through([*spelt, names[0], "7f"]), ids="hex")
    assert loaded.equals(nx.path_graph([*names, names[0], "7f"]))
    assert "1 id(s) are not as long" in loaded.report.warnings[0]
