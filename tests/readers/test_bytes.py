"""Encodings, line ends, compression and limits."""

import bz2
import gzip
import lzma
import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pyarrow as pa
import pytest

from pplpd.model.errors import InputError
from pplpd.model.graph_settings import GraphSettings
from pplpd.model.text import MAX_ID_BYTES
from pplpd.readers.graphs import read_graph
from pplpd.readers.limits import FREE_EXPANSION_BYTES, MAX_LINE_BYTES
from pplpd.readers.source.unpacking import _ZSTD_MODULE

TEXT = '"src","dst"\nJosé,bo\nbo,cy\n'
LINKS = {("José", "bo"), ("bo", "cy")}
COMPRESSORS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
}


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_unicode_needs_no_option(load, encoding, line_end):
    assert load(TEXT.replace("\n", line_end).encode(encoding)).links == LINKS


def test_a_code_page_is_never_guessed(load, refusal):
    message = refusal(TEXT.encode("cp1252"))
    assert "line 2" in message and "`encoding`" in message
    assert load(TEXT.encode("cp1252"), encoding="cp1252").links == LINKS


def test_a_byte_order_mark_overrules_the_option(load):
    assert load(TEXT.encode("utf-8-sig"), encoding="cp1252").links == LINKS


def test_utf8_read_as_a_code_page_gets_a_note(load):
    assert "looks like UTF-8" in load(TEXT, encoding="cp1252").notes


def test_joined_files_and_dos_endings(load):
    assert load(TEXT.encode("utf-8-sig") * 2 + b"\x1a").links == LINKS


@pytest.mark.parametrize("name", COMPRESSORS)
def test_compression_is_found_by_content(load, refusal, name):
    compress = COMPRESSORS[name]
    loaded = load(compress(TEXT.encode()) + compress(b"cy,dee\n"), "edges.csv")
    assert loaded.links == LINKS | {("cy", "dee")}
    assert loaded.report.compression == name
    assert "damaged or cut short" in refusal(compress(TEXT.encode() * 50)[:-6])


def test_a_name_that_promises_compression_is_ignored(load):
    assert load(TEXT, "edges.csv.gz").links == LINKS


def test_a_pipe_will_do():
    reading_end, writing_end = os.pipe()
    os.write(writing_end, gzip.compress(TEXT.encode()))
    os.close(writing_end)
    graph, _ = read_graph(GraphSettings(path=Path(f"/dev/fd/{reading_end}")))
    os.close(reading_end)
    assert graph.edges == 2


def test_what_is_not_text_is_named(refusal, tmp_path):
    assert "workbook" in refusal(b"PK\x03\x04" + bytes(40), "edges.xlsx")
    assert "line 2: a NUL" in refusal(b"ann,bo\nbo,c\0y\n")
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(InputError, match=path.name):
            read_graph(GraphSettings(path=path))


def test_id_limit(load, refusal):
    assert len(load("x," + "a" * MAX_ID_BYTES).links) == 1
    for name in ("a" * (MAX_ID_BYTES + 1), "é" * (MAX_ID_BYTES // 2 + 1)):
        assert f"line 2, column 2: the id is longer than {MAX_ID_BYTES}" in refusal(
            f"x,c\nx,{name}\n"
        )


def test_line_limit(refusal):
    assert "line 2: the line is longer" in refusal(b"x,c\n" + b"a" * (MAX_LINE_BYTES + 1))


def test_a_decompression_bomb_stops_early(refusal):
    megabyte = gzip.compress((b"x," + b"c" * 1021 + b"\n") * 1024)
    bomb = megabyte * (FREE_EXPANSION_BYTES // 2**20 * 100)
    assert "expands to more than" in refusal(bomb)


@pytest.mark.parametrize(
    ("limit", "text"),
    [
        ("source.unpacking.MAX_FILE_BYTES", "x,c\n" * 20),
        ("graphs.MAX_ROWS", "x,c\n" * 20),
        ("source.source.MAX_DOCUMENT_BYTES", "graph [ node [ id 1 ] ]"),
        ("source.source.MAX_COLUMNS", "x," * 20),
    ],
)
def test_other_limits(refusal, monkeypatch, limit, text):
    monkeypatch.setattr(f"pplpd.readers.{limit}", 10)
    assert "limit" in refusal(text)


@pytest.mark.parametrize("name", ["bzip2", "xz"])
def test_padding_between_streams_is_read_and_a_damaged_stream_is_refused(load, refusal, name):
    first, second = map(COMPRESSORS[name], (TEXT.encode(), b"cy,dee\n"))
    assert load(first + bytes(8) + second + bytes(4)).links == LINKS | {("cy", "dee")}
    assert "damaged" in refusal(first + b"?" + second[1:])


@pytest.mark.parametrize("in_folder", [False, True])
def test_a_file_that_changes_while_it_is_read_is_refused(write, in_folder):
    path = write("1,2\n", "links/part-0")

    def append(_):
        with path.open("a") as file:
            file.write("2,3\n")

    with pytest.raises(InputError, match="changed while it was read"):
        read_graph(GraphSettings(path=path.parent if in_folder else path), append)


def test_a_file_may_be_replaced_by_renaming_while_it_is_read(write):
    path, newer = write("1,2\n"), write("1,2\n2,3\n", "newer")
    graph, _ = read_graph(GraphSettings(path=path), lambda _: newer.rename(path))
    assert graph.edges == 1 and not newer.exists()


def test_zstd_with_the_widest_window(load):
    """As `zstd --long=31` writes to a pipe, where it cannot know how little will follow."""
    zstd = import_module(_ZSTD_MODULE)
    packer = zstd.ZstdCompressor(options={zstd.CompressionParameter.window_log: 31})
    assert load(packer.compress(TEXT.encode()) + packer.flush()).links == LINKS


WITHOUT_DECOMPRESSORS = """
import sys
sys.modules.update(dict.fromkeys(["_bz2", "_lzma", "_zstd", "backports.zstd._zstd"]))
for name in ("bz2", "lzma"):
    sys.modules.pop(name, None)
from pplpd.cli.main import main
print([main(["graph", "--edges", path]) for path in sys.argv[1:]])
"""


@pytest.mark.slow
def test_a_missing_decompressor_stops_only_the_files_that_need_it(write):
    packed = [write(compress(TEXT.encode()), name) for name, compress in COMPRESSORS.items()]
    command = [sys.executable, "-c", WITHOUT_DECOMPRESSORS, write(TEXT), *packed]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.endswith("[0, 0, 2, 2, 2]\n")
    for module, line in zip(("_bz2", "_lzma", "_zstd"), done.stderr.splitlines(), strict=True):
        assert "this Python lacks the module" in line and module in line


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("shift", range(4))
def test_unicode_is_recognised_wherever_its_sample_ends(load, encoding, shift):
    text = "a" * shift + "ж,b\n" + "😀😀😀😀😀,🎉\n" * 3000
    given = {"encoding": "cp1252"} if encoding in ("utf-8-sig", "utf-16") else {}
    assert load(text.encode(encoding), **given).links == {
        tuple(sorted(("a" * shift + "ж", "b"))),
        ("🎉", "😀" * 5),
    }


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_the_byte_order_is_found_and_reported(load, encoding, mark):
    for given in (None, "utf-16"):
        loaded = load((mark + TEXT).encode(encoding), encoding=given)
        assert loaded.links == LINKS and loaded.report.options["encoding"] == encoding


def test_a_code_page_is_not_taken_for_utf16(refusal):
    assert "the text is not UTF-8" in refusal("山田,鈴木\n".encode("shift_jis"))


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_quoted_id_keeps_its_own_line_ends(load, refusal, small_blocks, line_end):
    ids = ["a\rb", "a\nb", "a\r\nb", "a\r\r\n\nb"]
    text = f'src,dst,"free\rtext"{line_end}' + "".join(f'"{x}",eve,{line_end}' for x in ids) * 50
    assert load(text).links == {(name, "eve") for name in ids}
    assert "line 503," in refusal(f"{text},eve,{line_end}fay,eve,")
