"""Files of pairs, and lists of ids."""

import csv
import gzip
import io
from itertools import pairwise
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pplpd.cli.output import csv_lines
from pplpd.model.errors import InputError
from pplpd.model.graph_settings import ReadingOptions
from pplpd.model.text import csv_quoted, spreadsheet_safe
from pplpd.readers import lists
from tests.readers.exports import workbook, zipped


def read_pairs(path, on_note=None, **options):
    return lists.read_pairs(path, ReadingOptions(**options), on_note)


def read_ids(path, on_note=None, **options):
    return lists.read_ids(path, ReadingOptions(**options), on_note)


@pytest.mark.parametrize(
    ("text", "pairs"),
    [
        ("ann,bo\ncy,dee", [(1, "ann", "bo"), (2, "cy", "dee")]),
        (
            "ann,bo\n1,2\n1,2\n3,4\n",
            [(1, "ann", "bo"), (2, "1", "2"), (3, "1", "2"), (4, "3", "4")],
        ),
        ("x,y\nann,bo\n", [(2, "ann", "bo")]),
        ("Y,X\nbo,ann\n", [(2, "ann", "bo")]),
        ("y,x\nx,ann\n", [(1, "y", "x"), (2, "x", "ann")]),
        ("x,y\n", [(1, "x", "y")]),
        ("x,y\nx,y\nx,z\n", [(2, "x", "y"), (3, "x", "z")]),
        ("user1,user2\nann,bo\n", [(1, "user1", "user2"), (2, "ann", "bo")]),
        ("user_a,user_b\n1,2\n", [(2, "1", "2")]),
        ("\ufeffTarget;Source\r\n\r\n# later\r\nann;bo\r\n", [(4, "bo", "ann")]),
        ("status,x,y\nok,ann,bo\n", [(2, "ann", "bo")]),
        ("1 2 ok\n2 3\n1 3 ok\n", [(1, "1", "2"), (2, "2", "3"), (3, "1", "3")]),
        ("ann bo\n", [(1, "ann", "bo")]),
        ('"Lee, Ann", 007\n', [(1, "Lee, Ann", "007")]),
        ("1700000000,5\n", [(1, "1700000000", "5")]),
    ],
)
def test_pairs(write, text, pairs):
    assert list(read_pairs(write(text))) == pairs


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no pairs"),
        ("source,target\n", "no pairs"),
        (
            "ann,bo\ncy,\n",
            "line 2, column 2: the id is missing; correct it; the file may be cut short",
        ),
        ("x,y\nEve Lee,\nFay Li,\n", "line 2, column y: the id is missing"),
        ("x,y\n,Eve Lee\n,Total Recall\n", "line 2, column x: the id is missing"),
        ("ann,bo\nLee, Ann,bo\n", "line 2: 3 fields"),
        ("ann,bo\n#tag,bo\n", "line 2: this could be a comment.*use --comments or --no-comments"),
        ("ann,knows,bo\n", "--columns"),
        ("ann," + "b" * 5000, "line 1: an id is longer"),
        ("*Vertices 2\n*Edges\n1 2\n", "two columns"),
    ],
)
def test_bad_pairs(write, text, words):
    with pytest.raises(InputError, match=words):
        list(read_pairs(write(text)))


def test_ids(write):
    text = '\ufeffAnn Lee\r\n\r\n# a remark\r\n Lee, Ann \r\n"the ""Boss"""\r\n#tag\r\n007'
    assert list(read_ids(write(gzip.compress(text.encode("utf-16-le"))))) == [
        (1, "Ann Lee"),
        (4, "Lee, Ann"),
        (5, 'the "Boss"'),
        (6, "#tag"),
        (7, "007"),
    ]
    assert list(read_ids(write(""))) == []
    assert list(read_ids(write("é".encode("cp1252")), encoding="cp1252")) == [(1, "é")]


def test_parquet(tmp_path):
    path = tmp_path / "list.parquet"
    pq.write_table(pa.table({"x": [7], "y": ["bo"]}), path)
    assert list(read_pairs(path)) == [(1, "7", "bo")]
    with pytest.raises(InputError, match="one column"):
        list(read_ids(path))
    pq.write_table(pa.table({"id": [7, 8]}), path)
    assert list(read_ids(path)) == [(1, "7"), (2, "8")]


@pytest.mark.parametrize("read", [read_pairs, read_ids])
def test_standard_input_is_streamed(monkeypatch, small_blocks, read):
    # Python's buffers are larger from 3.14 on.
    buffers = io.DEFAULT_BUFFER_SIZE // 8192
    stream = io.BytesIO(b"ann,bo\n" * 10_000 * buffers)
    monkeypatch.setattr("sys.stdin", SimpleNamespace(buffer=stream))
    rows = read(None)
    next(rows)
    assert stream.tell() < 20_000 * buffers
    assert sum(1 for _ in rows) == 10_000 * buffers - 1


@pytest.mark.parametrize(
    "content",
    [
        "u,v\n71,72\n73,74\n",
        "member_id,contact_id\n71,72\n73,74\n",
        "row,buyer_id,seller_id\n1,71,72\n2,73,74\n",
        ",p,q\n0,71,72\n1,73,74\n",
        "Id\tSrc\tSink\n1\t71\t72\n2\t73\t74\n",
        " x  | y\n----+----\n 71 | 72\n 73 | 74\n(2 rows)\n",
        '{"x": 71, "y": "72", "reason": null}\n{"x": 73, "y": "74"}\n',
        zipped({"pairs.csv": "71,72\n73,74\n"}),
        workbook(pairs=[["x", "y"], [71, 72], [73, 74]]),
    ],
    ids=range(9),
)
def test_pairs_are_read_as_graphs_are(write, content):
    assert [pair[1:] for pair in read_pairs(write(content))] == [("71", "72"), ("73", "74")]


@pytest.mark.parametrize(
    "text",
    [
        "user_id\n71\n72\n",
        "id,score\n71,0.5\n72,0.25\n",
        "id,name\n71,Eve\n72,Fay\n",
        '"","x"\n"1",71\n"2",72\n',
        "  ID\n----\n  71\n  72\n\n2 rows selected.\n",
        "+----+\n| id |\n+----+\n| 71 |\n| 72 |\n+----+\n",
        "[71, 72]",
        "x,y,status\n5,71,ok\n5,72,ok\n",
    ],
)
def test_candidates_in_a_table(write, text):
    assert [name for _, name in read_ids(write(text))] == ["71", "72"]


def test_columns_choose_and_notes_are_passed_on(write):
    path, notes = write("p,q,r\n5,71,72\n6,73,74\n(2 rows)\n"), []
    assert list(read_pairs(path, columns=("r", "q"), on_note=notes.append))[1] == (3, "74", "73")
    assert "line 4" in notes[0] and "footer" in notes[0]
    assert list(read_ids(path, columns=("q",))) == [(2, "71"), (3, "73")]


def test_our_own_results_can_be_fed_back(write):
    names = ["+4520123456", "=1+1", "@eve", "-7", "'90s", "Lee, Eve", 'the "Boss"', "007"]
    pairs = list(pairwise(names))
    rows = [",".join(csv_quoted(spreadsheet_safe(name)) for name in pair) for pair in pairs]
    path = write("x,y,status\n" + "".join(f"{row},ok\n" for row in rows))
    assert [pair[1:] for pair in read_pairs(path)] == pairs


FORMULAS = ["x;=1+1;", "x\t@a", "x\n-1", "x\r+1", 'x;"=1"', "x; =1", "x;'=1", "=a;=b'", "=a\nb"]


@pytest.mark.parametrize("name", FORMULAS)
def test_no_separator_frees_a_formula_and_the_id_reads_back(write, small_blocks, name):
    lines = csv_lines(["x", "y", "status"], [{"x": "eve", "y": name, "status": "ok"}] * 99)
    text = "".join(f"{line}\n" for line in lines)
    for separator in ",;\t":
        rows = csv.reader(io.StringIO(text, newline=""), delimiter=separator)
        assert not any(cell.lstrip(' "').startswith((*"=+-@",)) for row in rows for cell in row)
    assert {pair[1:] for pair in read_pairs(write(text))} == {("eve", name)}


def test_results_without_guards_within_their_ids_read_back(write):
    path = write("""x,y,status\n"x;=1+1;","x;'=1",ok\n"'=a;=b",eve,ok\n""")
    assert [pair[1:] for pair in read_pairs(path)] == [("x;=1+1;", "x;'=1"), ("=a;=b", "eve")]


@pytest.mark.parametrize(
    ("text", "options", "ids"),
    [
        ("id\n71\n", {"header": False}, ["id", "71"]),
        ("who\neve\n", {"header": True}, ["eve"]),
        ("name, id\neve\n", {"header": False}, ["name, id", "eve"]),
        ("My list\neve\n(1 row)\n", {"title": 1, "footer": 0}, ["eve", "(1 row)"]),
        ("#tag\n# eve\nfay\nend\n", {"comments": True, "footer": 1}, ["fay"]),
        ("# eve\n'90\n", {"comments": False, "apostrophes": False}, ["# eve", "'90"]),
        ("5:71\n6:72\n", {"separator": "colon", "columns": (2,)}, ["71", "72"]),
    ],
)
def test_options_settle_a_list_of_ids(write, text, options, ids):
    assert [name for _, name in read_ids(write(text), **options)] == ids


def test_a_separator_after_every_id_is_a_warning(write):
    notes = []
    assert len(list(read_ids(write("71,\n72,\n73\n"), notes.append))) == 3
    assert "warning: line 1 ends in a separator" in notes[0]


def test_a_doubt_about_pairs_names_a_flag(write):
    path, notes = write("a,b\neve,fay\n"), []
    assert len(list(read_pairs(path, notes.append))) == 2
    assert notes == [
        "warning: line 1 was not read as a header; use --header if it is one, or --no-header"
    ]
    assert list(read_pairs(path, notes.append, header=True)) == [(2, "eve", "fay")]
    assert len(notes) == 1


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("id\n", []),
        ("node\n", []),
        ("eve\n", ["eve"]),
        ('id,\nEve Lee,\n"Li, Fay",\n#tag,\n', ["Eve Lee", "Li, Fay", "#tag"]),
        ("user_id;;\n71;;\n;;\n72\n", ["71", "72"]),
    ],
)
def test_a_header_may_stand_alone_or_above_empty_columns(write, text, ids):
    assert [name for _, name in read_ids(write(text))] == ids
