"""Mode `blind` with no daemon around it, and a peer that speaks it over a plain socket."""

import msgspec
import numpy as np

from pplpd.core.answering.terms import terms_of
from pplpd.core.crypto.arrays import cut, serial
from pplpd.core.crypto.okvs import CELL_SIZE, Layout
from pplpd.core.policy import Policy
from pplpd.core.protocol import blind
from pplpd.core.protocol.index import NAME_SIZE, Index, IndexBuilder, id_of
from pplpd.core.protocol.interface import Question
from pplpd.core.protocol.messages import PIECE_SIZE, IndexOffer, IndexPiece
from tests.helpers.in_memory import answer, party_of
from tests.helpers.support import eventually
from tests.helpers.wire import Impostor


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


def chosen_index(honest, names, values):
    """An index of one shard with the honest one's header, whose named rows read these values."""
    layout = Layout(honest.table.salt, len(honest.table.cells) // CELL_SIZE)
    cells = layout.solve(cut(np.vstack(names).tobytes(), NAME_SIZE), np.vstack(values), serial)
    return index_of(bytes(honest.data[: -len(cells)]) + cells)


class BlindImpostor(Impostor):
    """Answers from `indexed`, unless `meddle` gives another reply to a request."""

    def __init__(self, holder, indexed, meddle=lambda request: None):
        self.indexed, self.meddle = indexed, meddle
        self.data = bytes(indexed.index.data)
        self.offer = IndexOffer(indexed.index.id, len(self.data))
        super().__init__(holder, lambda request: self.meddle(request) or self.honest(request))

    @property
    def queries(self):
        return [request for request in self.requests if request["type"] == "blind"]

    def honest(self, request):
        if request["type"] == "ping":
            policy = Policy(modes=("psi", "blind"), blind_size=self.indexed.index.size)
            reply = terms_of(policy, index=self.offer)
        elif request["type"] == "index":
            reply = IndexPiece(self.data[request["offset"] :][:PIECE_SIZE])
        else:
            reply = self.indexed.answer(msgspec.convert(request, blind.BlindQuery))
        return msgspec.to_builtins(reply, builtin_types=(bytes,))


def index_states(holder):
    """By peer, with None for its own."""
    return {each["peer"]: each for each in holder.client.call("status")["indexes"]}


def wait_for_index(asker, answerer):
    """Until the asker holds the index that the answerer has now."""

    def offer():
        return asker.client.call("ping", peer=answerer.name)["terms"]["index"]

    name = f"{answerer.name}.{eventually(offer, 600)['id']}.index"
    eventually(
        lambda: (
            (asker.folder / "indexes" / name).exists()
            and index_states(asker)[answerer.name]["state"] == "ready"
        )
    )
