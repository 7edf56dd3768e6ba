"""Rows of fields as a graph: which of the layouts they have, from edge list to matrix."""

import re
from collections.abc import Iterator
from pathlib import Path

from pplpd.config.graph import Format, Separator
from pplpd.readers.batches import Batch
from pplpd.readers.ends.column_names import named_ends
from pplpd.readers.formats import adjacency_list, edge_list, matrix, matrix_market, sif
from pplpd.readers.reading import Reading
from pplpd.readers.rows.layout import Layout
from pplpd.readers.rows.sample import MAX_TITLE_ROWS, Sample

_FORMAT_OF: dict[Separator, Format] = {"tab": "tsv", "space": "edgelist"}


def read(reading: Reading) -> Iterator[Batch]:
    settings, report = reading.settings, reading.report
    suffixes = {suffix.lower() for suffix in Path(reading.source.name).suffixes}
    sample = reading.filled_sample()
    if not reading.layout:
        # A workbook or a shell's table says nothing about the layout of its cells.
        layout = settings.format if reading.has_cells else reading.announced
        layout = None if layout in ("workbook", "table") else layout
        if not (layout or settings.columns or settings.header):
            layout = _unannounced_layout(sample, suffixes)
        reading.layout = layout or _FORMAT_OF.get(sample.dialect.separator, "csv")
        if not reading.has_cells:
            report.format = reading.layout

    match reading.layout:
        case "mtx":
            return matrix_market.read(reading)
        case "konect":
            return _konect(reading)
        case "adjlist":
            return adjacency_list.read(reading)
        case "matrix":
            return matrix.read(reading)
        case "sif":
            return sif.read(reading)
    return edge_list.read(reading)


def _unannounced_layout(sample: Sample, suffixes: set[str]) -> Format | None:
    """A file's name counts only where its content fits the name."""
    rows = [row.fields for row in sample.rows]
    if not all(rows):
        return None
    if matrix.fits(sample):
        return "matrix"
    if any(map(named_ends, rows[:MAX_TITLE_ROWS])):
        return None
    if ".mtx" in suffixes and matrix_market.fits(rows):
        return "mtx"
    if sif.fits(sample, named=".sif" in suffixes):
        return "sif"
    if adjacency_list.fits(sample, named=bool(suffixes & {".adjlist", ".adj"})):
        return "adjlist"
    return None


def _konect(reading: Reading) -> Iterator[Batch]:
    reading.refuse_options("header")
    reading.refuse_other_columns()
    reading.two_kinds = bool(re.match(r"\s*% ?bip", reading.source.head))
    sample = reading.sample
    return Layout(sample.dialect, sample.first.first_line).batches(sample, reading.bad)
