"""An id leaves the graph whichever way its line in the protected list can be read."""

import os
from pathlib import Path

import pytest

JAPANESE = "src,dst\n山田,鈴木\n鈴木,eve\n"


@pytest.mark.parametrize("encoding", ["iso2022_jp", "utf-7", "shift_jis", "utf-16-be"])
@pytest.mark.parametrize("in_unicode", [False, True])
def test_the_list_is_in_unicode_or_in_the_graphs_encoding(load, write, encoding, in_unicode):
    listed = write("# out\n山田\n".encode("utf-8" if in_unicode else encoding), "out.txt")
    loaded = load(JAPANESE.encode(encoding), encoding=encoding, protected=listed)
    assert loaded.nodes == {"鈴木", "eve"} and not loaded.notes
    assert loaded.graph.protected.listed == {"山田"}


@pytest.mark.parametrize("first", ["utf-8", "utf-8-sig"])
def test_a_list_that_two_programs_have_added_to(load, write, first):
    listed = write("José\n".encode(first) + "Zoë\n".encode("cp1252"), "out.txt")
    graph = "José,eve\nZoë,eve\neve,fay\n".encode("cp1252")
    loaded = load(graph, encoding="cp1252", protected=listed)
    assert loaded.nodes == {"eve", "fay"} and loaded.report.protected_not_found == 0


def test_a_line_that_is_valid_in_both_encodings_protects_both_ids(load, write):
    graph = "é,eve\nÃ©,eve\neve,fay\n".encode("cp1252")
    assert load(graph, encoding="cp1252", protected=write("é\n", "out.txt")).nodes == {"eve", "fay"}


@pytest.mark.parametrize("text", ["# x\n# eve, fay\ngus\n", "# x\n# eve, fay\ngus"])
def test_a_comment_protects_only_a_node_that_is_spelt_like_it(load, write, text):
    loaded = load('"# x",eve\nx,eve\ngus,eve\n', protected=write(text, "out.txt"))
    assert loaded.nodes == {"x", "eve"}
    assert loaded.graph.protected.listed == {"# x", "gus"}
    assert (loaded.report.protected_nodes, loaded.report.protected_not_found) == (2, 0)


def test_the_list_may_be_a_pipe(load):
    reading_end, writing_end = os.pipe()
    os.write(writing_end, "山田\n".encode("shift_jis"))
    os.close(writing_end)
    listed = Path(f"/dev/fd/{reading_end}")
    loaded = load(JAPANESE.encode("shift_jis"), encoding="shift_jis", protected=listed)
    os.close(reading_end)
    assert loaded.nodes == {"鈴木", "eve"}
