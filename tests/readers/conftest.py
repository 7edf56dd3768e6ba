import pytest

from pplpd.model.errors import InputError
from pplpd.model.graph_settings import GraphSettings
from pplpd.readers.graphs import read_graph


class Loaded:
    """A graph as plain sets, for comparing."""

    def __init__(self, graph, report):
        self.graph, self.report = graph, report
        self.nodes = {graph.name(node) for node in range(graph.nodes)}
        self.links = {
            (graph.name(node), graph.name(other))
            for node in range(graph.nodes)
            for other in graph.neighbours(node).tolist()
            if node < other
        }
        self.notes = " ".join(report.notes)

    def equals(self, oracle):
        """Whether it has the nodes of a networkx graph, and its links but for self-loops."""
        links = {tuple(sorted(map(str, ends))) for ends in oracle.edges() if ends[0] != ends[1]}
        return self.links == links and self.nodes == set(map(str, oracle))


@pytest.fixture
def write(tmp_path):
    def write(content, name="edges.txt"):
        """A dictionary becomes a folder."""
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, dict):
            for part, text in content.items():
                write(text, f"{name}/{part}")
            return path
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def load(write):
    def load(content, name="edges.txt", **options):
        return Loaded(*read_graph(GraphSettings(path=write(content, name), **options)))

    return load


@pytest.fixture
def refusal(load):
    """The message with which a file is refused."""

    def refusal(*arguments, **options):
        with pytest.raises(InputError) as caught:
            load(*arguments, **options)
        return str(caught.value)

    return refusal


@pytest.fixture
def small_blocks(monkeypatch):
    """Make small files cross the borders of blocks, batches and rounds."""
    monkeypatch.setattr("pplpd.readers.source.unpacking.CHUNK_BYTES", 199)
    monkeypatch.setattr("pplpd.readers.source.source._LAST_LINES", 30)
    monkeypatch.setattr("pplpd.readers.parse.edge_list.FAST_PATH_BYTES", 0)
    monkeypatch.setattr("pplpd.readers.parse.links.BATCH_ROWS", 7)
    monkeypatch.setattr("pplpd.readers.build.numbering.BATCH_ROWS", 5)
    monkeypatch.setattr("pplpd.readers.build.numbering.MIN_ROUND_BYTES", 0)
    monkeypatch.setattr("pplpd.readers.build.numbering.ROUND_GROWTH", 1)
