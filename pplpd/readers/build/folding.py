"""Turning numbered rows into a simple undirected graph, counting the repeats and self-loops."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pplpd.model.graph import Graph, Nodes
from pplpd.readers.build.numbering import Numbered
from pplpd.readers.report import GraphReport

# A key packs two node numbers into one integer, so that a plain sort orders links.
Keys = NDArray[np.int64]


def fold(rows: Numbered, report: GraphReport) -> Graph:
    links = distinct_links(rows.first, rows.second, report)
    arcs = np.concatenate([links, links])
    turned = arcs[len(links) :]
    turned <<= 32
    links >>= 32
    turned |= links
    arcs.sort()

    report.nodes, report.edges = len(rows.names), len(links)
    starts = np.arange(len(rows.names) + 1, dtype=np.int64) << 32
    names, name_offsets = _flattened(rows.names)
    return Graph(names, name_offsets, arcs.searchsorted(starts), arcs.astype(np.int32))


def distinct_links(first: Nodes, second: Nodes, report: GraphReport) -> Keys:
    """Return each link once, as `low << 32 | high`, and count the dropped rows in `report`."""
    keys = np.minimum(first, second).astype(np.int64)
    keys <<= 32
    keys |= np.maximum(first, second)
    # The lowest bit holds the direction, so that both directions of a link sort side by side.
    keys <<= 1
    keys |= first > second
    keys = keys[first != second]
    keys.sort()
    directed = _distinct(keys)
    directed >>= 1
    links = _distinct(directed)

    report.self_loops = len(first) - len(keys)
    report.repeats = len(keys) - len(links)
    report.reversed = len(directed) - len(links)
    return links


def _distinct(ordered: Keys) -> Keys:
    is_new = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=is_new[1:])
    return ordered[is_new]


def _flattened(names: Any) -> tuple[bytes, NDArray[np.int64]]:
    """Copy an Arrow column of text, so that the graph does not depend on Arrow."""
    if not len(names):
        return b"", np.zeros(1, np.int64)
    _, offset_buffer, text = names.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64, len(names) + 1, 8 * names.offset)
    return text[offsets.item(0) : offsets.item(-1)].to_pybytes(), offsets - offsets[0]
