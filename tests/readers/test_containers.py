"""Folders, archives, workbooks and Parquet, and the limits on each."""

import datetime
import gzip
import uuid

import networkx as nx
import pyarrow as pa
import pytest

from tests.readers.exports import NUMBERS, WORDS, lines, parquet, workbook, zipped

HEADER = "src,dst\n"
ROWS = lines("{},{}", WORDS)

FOLDERS = {
    "headers, and empty parts": {
        "part-0.csv": HEADER + lines("{},{}", WORDS[:4]),
        "part-1.csv": "dst,src\n" + lines("{1},{0}", WORDS[4:]),
        "part-2.csv": HEADER,
        "part-3.csv": "",
        "_SUCCESS": "",
        ".part-0.csv.crc": b"crc\0",
    },
    "by date": {
        f"year=2024/day={day}/0.gz": gzip.compress(lines("{},{}", [ends]).encode())
        for day, ends in enumerate(WORDS)
    },
    "by an end": {f"src={x}/{y}.parquet": parquet({"dst": [y]}) for x, y in WORDS},
    "by an end, as text": {f"src={x}/{y}.csv": f"dst\n{y}\n" for x, y in WORDS},
    "json": {f"{x}{y}.json": f'{{"src": "{x}", "dst": "{y}"}}\n' for x, y in WORDS},
    "with papers": {"a/links.csv": ROWS, "a/README.txt": "Our links", "__MACOSX/._a": b"\0\5"},
}


@pytest.mark.parametrize("pack", [dict, zipped])
@pytest.mark.parametrize("name", FOLDERS)
def test_the_parts_of_a_table(load, name, pack):
    loaded = load(pack(FOLDERS[name]))
    assert loaded.equals(nx.Graph(WORDS)) and not loaded.report.warnings


@pytest.mark.parametrize("pack", [dict, zipped])
@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"links.csv": HEADER + ROWS, "nodes.csv": "id,label\neve,Eve\n"}, "keep one table"),
        ({"a": ROWS, "b": parquet({"src": [1], "dst": [2]})}, "its format is not"),
        ({"a": ROWS, "b": ROWS + "eve,\n"}, "b, line 6"),
        ({"a": ROWS, "_temporary/b": ROWS}, "still writing"),
        ({"a": ROWS, "_delta_log/0.json": "{}"}, "deleted rows"),
        ({"_SUCCESS": ""}, "no data files"),
    ],
)
def test_parts_that_are_not_one_table(refusal, parts, words, pack):
    assert words in refusal(pack(parts))


def test_a_damaged_or_nested_archive(refusal):
    whole = zipped({"links.csv": ROWS})
    assert "damaged" in refusal(whole[:-30])
    assert "damaged" in refusal(whole[:45] + bytes([whole[45] ^ 1]) + whole[46:])
    assert "within an archive" in refusal(zipped({"inner.zip": whole}))


def test_a_workbook_as_people_lay_it_out(load):
    when = datetime.datetime(2024, 1, 31)
    rows = [[None, *ends, when] for ends in NUMBERS]
    calls = [["Calls in January"], [], [None, "From", "To", "When"], *rows, [], [None, "Total", 5]]
    loaded = load(workbook(people=[["Id", "Label"], [31, "Eve"]], calls=calls))
    assert loaded.equals(nx.Graph(NUMBERS)) and "only calls was read" in loaded.notes


def test_options_settle_a_workbook(load, refusal):
    book = workbook(one=WORDS, two=[[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    assert "one, two; set `sheet`" in refusal(book)
    assert load(book, sheet="two", format="matrix").equals(nx.path_graph(3))


def test_a_number_that_a_workbook_rounded_is_a_warning(load):
    loaded = load(workbook(links=[["src", "dst"], [1, 2], [123456789012345678, 2]]))
    assert "exponent form" in loaded.report.warnings[0] and "row 3" in loaded.report.warnings[0]


def test_no_protected_id_is_passed_over_as_a_footer(load, write):
    protected = write(workbook(ids=[[31], [29], [], ["Page"]]), "protected.xlsx")
    assert load(ROWS + "Page,eve\n", protected=protected).equals(nx.Graph(WORDS))


def test_a_small_workbook_cannot_ask_for_all_the_memory(refusal):
    assert "more memory than the limit" in refusal(
        workbook(links=[[1, 2], *[[]] * 20_000, {"XFD": 3}])
    )


def test_uuids_and_lists_in_parquet(load):
    ids = [uuid.UUID(int=2**127 + 11 * n) for n in range(3)]
    column = pa.array([name.bytes for name in ids], pa.uuid())
    assert load(parquet({"src": column[:2], "dst": column[1:]})).equals(nx.path_graph(ids))
    graph = nx.Graph(WORDS)
    friends = [list(graph[node]) for node in graph]
    assert load(parquet({"id": list(graph), "friends": friends})).equals(graph)


def test_the_type_of_a_parquet_column_counts_and_not_its_name(load):
    ids = [uuid.UUID(int=n) for n in range(2)]
    column = pa.array([name.bytes for name in ids], pa.uuid())
    assert load(parquet({"e.src": column[:1], "e.dst": column[1:]})).equals(nx.path_graph(ids))
    views = pa.array([b"eve", b"fay"], pa.binary_view())
    table = {"src": views[:1], "dst": views[1:], "src.key": column[:1]}
    assert load(parquet(table)).links == {("eve", "fay")}


def test_other_columns_of_parquet_may_hold_anything(load):
    columns = {
        "times": pa.array([[2**62]], pa.list_(pa.timestamp("us"))),
        "broken": pa.array([b"\xff"]).view(pa.string()),
    }
    assert load(parquet({"src": [1], "dst": [2], **columns})).links == {("1", "2")}


def test_parquets_checksums_are_verified(refusal):
    options = {"compression": None, "write_statistics": False, "write_page_checksum": True}
    whole = parquet({"src": ["evelyn"], "dst": ["fay"]}, **options)
    assert "checksums" in refusal(whole.replace(b"evelyn", b"evelin"))


LONG_ROW = "e" * 1000 + ",f\n"
SWELLING = {
    "zip": lambda: zipped({"links.csv": LONG_ROW * 2000}),
    "parts": lambda: {str(n): gzip.compress(LONG_ROW.encode() * 500) for n in range(4)},
    "json": lambda: gzip.compress(b'{"src": 1, "dst": 2}' + b" " * 2**21),
    "workbook": lambda: workbook(links=[["e" * 30_000, "f"]] * 100),
    "parquet": lambda: parquet(
        {"src": ["e" * 2**21], "dst": ["f"]}, compression="zstd", write_statistics=False
    ),
}


@pytest.mark.parametrize("name", SWELLING)
def test_the_limit_on_expansion_holds_for_every_container(refusal, monkeypatch, name):
    monkeypatch.setattr("pplpd.readers.source.unpacking.FREE_EXPANSION_BYTES", 2**20)
    assert "expands to more than" in refusal(SWELLING[name]())


def test_parquet_cannot_repeat_a_long_value_without_limit(refusal):
    column = pa.DictionaryArray.from_arrays([0] * 60_000, ["e" * 2**20])
    content = parquet(
        {"src": column, "dst": [1] * 60_000}, store_schema=False, write_statistics=False
    )
    assert "expand to more than the limit" in refusal(content)


@pytest.mark.parametrize("limit", ["MAX_PARTS", "MAX_FOLDER_DEPTH"])
def test_limits_of_a_folder(refusal, monkeypatch, limit):
    monkeypatch.setattr(f"pplpd.readers.source.parts.{limit}", 2)
    assert "limit" in refusal({"a/b/c/links.csv": ROWS})
