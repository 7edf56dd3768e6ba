"""Mode `blind` with no daemon around it, and a peer that speaks it over a plain socket."""

from pplpd.crypto.batches import serial
from pplpd.protocol import blind
from pplpd.protocol.index import Index, IndexBuilder, id_of
from pplpd.protocol.interface import Question
from pplpd.protocol.messages import PIECE_SIZE
from tests.helpers.in_memory import answer, party_of
from tests.helpers.support import eventually


class Indexed:
    """An answerer with an index of a networkx graph."""

    def __init__(self, graph, size=16):
        party = party_of(graph)
        builder = IndexBuilder(party.graph, size, serial)
        for shard in range(builder.shards):
            builder.solve(shard, serial)
        self.index, self.key = builder.finish(), builder.key
        self.party = party._replace(index_key=builder.key)

    def answer(self, query, direct_links="disclose"):
        policy = {"modes": ("blind",), "blind_size": self.index.size, "direct_links": direct_links}
        return answer(self.party, query, **policy)

    def count(self, party, pair=("x", "y"), **policy):
        asker = new_asker(party, self.index, pair)
        return asker.receive(self.answer(asker.query(), **policy))


def read_pair(graph, index, pair):
    return blind.tests_of(index, *(blind.read_end(graph, index, pair, end) for end in (0, 1)))


def new_asker(party, index, pair=("x", "y")):
    return blind.BlindAsker(party, Question((), (), tests=read_pair(party.graph, index, pair)))


def index_of(data):
    return Index(memoryview(data), id_of(memoryview(data)))


def fetch_index(wire):
    """From a daemon, once it has one."""
    offer = eventually(lambda: wire.ask({"type": "ping", "id": 1})["index"])
    requests = (
        {"type": "index", "id": 1, "index": offer["id"], "offset": offset}
        for offset in range(0, offer["bytes"], PIECE_SIZE)
    )
    return index_of(b"".join(wire.ask(request)["data"] for request in requests))
