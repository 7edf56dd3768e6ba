"""The module that parses each layout of rows, and each kind of document.

They are imported on need, so that a client that reads plain pairs does not wait for Arrow.
"""

from importlib import import_module
from types import ModuleType

# Each has `read(blocks, description, faults)`, which returns batches of links.
_LAYOUTS = {
    "edges": "edge_list",
    "adjlist": "adjacency_list",
    "multiline-adjlist": "multiline_adjacency_list",
    "matrix": "matrix",
    "mtx": "matrix_market",
    "sif": "sif",
}
# Each has `read(document)`, which adds the file's nodes and links to it.
DOCUMENTS = {"graphml": "xml", "gexf": "xml", "gml": "gml", "gdf": "gdf", "pajek": "pajek"}


def parser_of(name: str) -> ModuleType:
    return import_module(f"{__package__}.{(_LAYOUTS | DOCUMENTS)[name]}")
