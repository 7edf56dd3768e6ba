"""Reading only some rows of a table, and the doubt about a column that marks links."""

import json
import re

import pytest

from pplpd.cli.main import main
from pplpd.model.graph_settings import ReadingOptions
from pplpd.readers.lists import read_ids, read_pairs
from tests.readers.exports import lines, parquet, workbook

ROWS = [("eve", "fay", 1), ("fay", "gus", 0), ("gus", "ida", 1), ("ida", "eve", 0)]
LINKS = {("eve", "fay"), ("gus", "ida")}
NAMES = ("src", "dst", "label")
TEXT = "src,dst,label\n" + lines("{},{},{}", ROWS)


def records(kind):
    return "".join(json.dumps({"src": x, "dst": y, "label": kind(n)}) + "\n" for x, y, n in ROWS)


def columns(kind, end=str):
    xs, ys, labels = zip(*ROWS, strict=True)
    return parquet({"src": xs, "dst": [*map(end, ys)], "label": [*map(kind, labels)]})


TABLES = {
    "csv": TEXT,
    "quoted and padded": "label,src,dst\n" + lines('" {2} ",{0},{1}', ROWS) * 50,
    "long": TEXT + lines("{},{},{}", ROWS) * 50,
    "lists": "user\tfriends\tlabel\n" + lines("{}\t['{}']\t{}", ROWS),
    "shell": "src | dst | label\n----+-----+------\n" + lines("{} | {} | {}", ROWS),
    "json": records(int),
    "json booleans": records(bool),
    "json arrays": json.dumps([NAMES, *ROWS]),
    "parquet": columns(int),
    "parquet floats": columns(float),
    "parquet booleans": columns(bool),
    "parquet lists": columns(str, lambda name: [name]),
    "workbook": workbook(links=[NAMES, *ROWS]),
    "folder": {"0": TEXT, "1": "label,src,dst\n0,eve,gus\n1,eve,fay\n"},
}


@pytest.mark.parametrize("kind", TABLES)
def test_labels_cause_a_doubt_whose_advice_gives_the_links(load, small_blocks, kind):
    doubted = load(TABLES[kind])
    assert doubted.links > LINKS
    where = doubted.report.warnings[0].split('set `where` to "')[1].split('"')[0]
    loaded = load(TABLES[kind], where=where)
    assert loaded.links == LINKS and not loaded.report.warnings
    assert loaded.report.rows == loaded.report.edges + loaded.report.repeats


def test_an_empty_where_keeps_all_rows_and_ends_the_doubt(load):
    settled = load(TEXT, **load(TEXT).report.settled_options())
    assert len(settled.links) == 4 and not settled.report.warnings


def test_only_yes_and_no_or_a_long_run_of_one_label_cause_the_doubt(load):
    assert not load(TEXT + "eve,gus,2\n").report.warnings
    assert not load("src,dst,weight\n" + "eve,fay,1\n" * 1000).report.warnings
    assert "`where`" in load("src,dst,label\n" + "eve,fay,1\n" * 1000 + "eve,gus,0\n").notes


def test_the_column_may_be_a_position_or_in_the_name_of_a_folder(load):
    assert load("5 6 1\n6 7 0\n5 7 0\n", where="3=1").links == {("5", "6")}
    parts = {"label=0/part": "src,dst\neve,gus\n", "label=1/part": "src,dst\neve,fay\n"}
    assert load(parts, "folder", where="label=1").links == {("eve", "fay")}


def test_a_row_that_is_left_out_may_lack_an_id_but_not_be_broken(load, refusal, small_blocks):
    assert load(TABLES["long"] + "eve,,0\n" + TEXT, where="label=1").links == LINKS
    for row in ("eve,,1", "Lee, Eve,fay,1", "ev"):
        text = TABLES["long"] + row + "\n" + lines("{},{},{}", ROWS) * 50
        assert "line 206" in refusal(text, where="label=1")


@pytest.mark.parametrize(
    ("content", "where", "words"),
    [
        (TEXT, "kind=1", "no column is named kind.*check `where`"),
        (TEXT, "4=1", "there is no column 4.*check `where`"),
        (TEXT, "label=2", "no row has the value of `where` in column label"),
        (columns(int), "label=2", "no row has the value"),
        (columns(float), "label=yes", "column label holds double"),
        ("*Vertices 2\n*Edges\n1 2\n", "label=1", "needs a table with columns"),
        ("1: 2 3\n2: 3\n", "3=1", "needs a table with columns"),
    ],
    ids=range(7),
)
def test_a_where_that_cannot_apply_is_refused(write, capsys, content, where, words):
    assert main(["graph", str(write(content)), "--where", where]) == 2
    assert re.search(words, capsys.readouterr().err)


@pytest.mark.parametrize("where", ["label", "=1", "0=1"])
def test_where_has_a_column_and_a_value(where):
    with pytest.raises(ValueError, match="COLUMN=VALUE"):
        ReadingOptions(where=where)


def test_pairs_and_ids_can_be_chosen_too(write):
    options = ReadingOptions(where="label=1")
    assert [*read_pairs(write(TEXT), options)] == [(2, "eve", "fay"), (4, "gus", "ida")]
    assert [*read_ids(write("id,label\n7,0\n8,1\n"), options)] == [(3, "8")]
