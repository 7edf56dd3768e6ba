"""The index of mode `blind`: the answerer's whole graph, encrypted, as an OKVS that looks random.

    row           exists for                                              plaintext
    link(u, v)    each link                                               zero
    slot(v, c)    each node v that is not large, and its neighbour w      M(w), a secret point
                  of colour c
    large(v)      each large node                                         zero

Any other row reads a random point, and so has a random plaintext. A node is *large* if `colour`
could not give all its neighbours different colours. `crypto/zero_tests.py` encrypts the rows.

From the index alone, even a malicious asker learns only `blind_size`, the answerer's padded number
of links, and, from a new id, that it was built again. It cannot tell which rows exist without the
queries of `blind.py`. But it keeps the ciphertext, so whoever gets the key later can read the whole
graph, given the ids.

The asker fetches the whole index and reads it in private, so the answerer learns nothing of which
rows it wants. A malicious answerer can make chosen rows slow to decode, so the asker must pad the
time of `read_rows`.
"""

import math
import secrets
import struct
from collections.abc import Sequence
from functools import cache, reduce
from hashlib import blake2b, sha256
from operator import or_
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pplpd.core.crypto import zero_tests
from pplpd.core.crypto.arrays import ChunkRunner, Rows, as_rows, cut, random_order, serial
from pplpd.core.crypto.okvs import CELL_SIZE, SALT_SIZE, Layout, Okvs, cells_for
from pplpd.core.crypto.secp256k1 import POINT_SIZE, Points, read_public_key
from pplpd.core.crypto.zero_tests import Ciphertexts, IndexKey
from pplpd.core.policy import BLIND_SIZES
from pplpd.core.protocol.sets import padded_size
from pplpd.model.errors import PplpdError, ProtocolError
from pplpd.model.graph import Graph, Nodes

FORMAT_VERSION = 1
DIGEST_SIZE = 16
NAME_SIZE = 1 + 2 * DIGEST_SIZE

_MAGIC = b"pplpdI"
_HEADER = struct.Struct(">6sB33s16sII")  # magic, version, K, salt, blind_size, shards
_PERSON = b"pplpd-V01-node"
_ROWS_PER_LINK = 3
_ROWS_PER_SHARD = 8192
_NODES_AT_A_TIME = 64
_NAMES_AT_A_TIME = 1024
_POINTS_AT_A_TIME = 32


class Index:
    """An index, as both sides hold it. Its id is the hash of its bytes."""

    def __init__(self, data: memoryview, index_id: str) -> None:
        """Raise ProtocolError for a wrong form. Its message completes "the index ..."."""
        if len(data) < _HEADER.size or data[: len(_MAGIC)] != _MAGIC:
            raise ProtocolError("has no header")
        _, version, key, salt, size, shards = _HEADER.unpack_from(data)
        if version != FORMAT_VERSION:
            raise ProtocolError(
                f"has format version {version}, and this pplpd reads {FORMAT_VERSION}; upgrade it"
            )
        if size not in BLIND_SIZES:
            raise ProtocolError(f"has blind_size = {size}, off the ladder or over its limit")
        cells, rest = divmod(len(data) - _HEADER.size, max(1, shards) * CELL_SIZE)
        if not shards or rest or cells < cells_for(0):
            raise ProtocolError("does not divide into the shards that its header states")
        try:
            read_public_key(key)
        except ProtocolError:
            raise ProtocolError("has a key that is not on the curve") from None
        self.data, self.id = data, index_id
        self.public_key: bytes = key
        self.size: int = size
        self.table = Okvs(salt, data[_HEADER.size :], shards)


def id_of(data: memoryview) -> str:
    return sha256(data).hexdigest()


def read_rows(table: Okvs, names: Rows) -> Ciphertexts:
    keys = cut(names.tobytes(), NAME_SIZE)
    return zero_tests.decode_rows(table.salt, keys, table.read(keys, serial))


def digests_of(salt: bytes, ids: Sequence[bytes]) -> Rows:
    """Hash each id to a fixed length, so that the names of all rows are equally long."""
    each = [blake2b(i, digest_size=DIGEST_SIZE, salt=salt, person=_PERSON).digest() for i in ids]
    return as_rows(b"".join(each), DIGEST_SIZE)


def link_names(firsts: Rows, seconds: Rows) -> Rows:
    """Name the row of each link, whichever end comes first. One digest may stand for all rows."""
    ends = np.hstack(np.broadcast_arrays(firsts, seconds))
    return _names(b"l", np.sort(ends.view(f"S{DIGEST_SIZE}")).view(np.uint8))


def slot_names(nodes: Rows, colours: NDArray[np.intp]) -> Rows:
    """Name the row of each node and colour. One digest may stand for all rows."""
    numbers = np.zeros((len(colours), DIGEST_SIZE // 4), ">u4")
    numbers[:, -1] = colours
    return _names(b"s", np.hstack(np.broadcast_arrays(nodes, numbers.view(np.uint8))))


def large_names(nodes: Rows) -> Rows:
    return _names(b"b", np.hstack([nodes, np.zeros_like(nodes)]))


def _names(kind: bytes, rest: Rows) -> Rows:
    return np.hstack([np.full((len(rest), 1), ord(kind), np.uint8), rest])


def index_bytes(links: int) -> int:
    layout = _layout(b"", links)
    return _HEADER.size + layout.shards * layout.cells * CELL_SIZE


def _layout(salt: bytes, links: int) -> Layout:
    """Divide the table into shards. Its size depends only on the padded number of links."""
    rows = _ROWS_PER_LINK * padded_size(links)
    shards = math.ceil(rows / _ROWS_PER_SHARD)
    return Layout(salt, cells_for(math.ceil(rows / shards)), shards)


class Colouring(NamedTuple):
    """A colour for each node, and which nodes are large."""

    colours: NDArray[np.intp]
    large: NDArray[np.bool_]


def colour(graph: Graph, count: int, run_chunks: ChunkRunner) -> Colouring:
    """Give each node one of `count` colours, so that few nodes have two neighbours of one colour.

    A common neighbour of two nodes then lies in the same slot of both. Packing sparse rows by
    colour follows Curtis, Powell and Reid (1974). The choice is greedy, and takes the most
    constrained node first, so `run_chunks` must run its chunks in order.
    """
    degrees = graph.degrees()
    large, colours = degrees > count, np.zeros(graph.nodes, np.intp)
    rivals = np.append(0, np.where(large, 0, degrees - 1)[graph.targets].cumsum())
    order = np.argsort(-np.diff(rivals[graph.offsets]), kind="stable")
    taken = [0] * graph.nodes  # for each node, a bit for each colour among its neighbours

    def work(start: int, stop: int) -> None:
        for node in order[start:stop].tolist():
            around = graph.neighbours(node)
            around = around[~large[around]]
            masks = [taken[other] for other in around.tolist()]
            barred = reduce(or_, masks, 0)
            chosen = (~barred & (barred + 1)).bit_length() - 1
            if chosen >= count:
                # No colour is free, so some neighbours must become large. Choose the colour that
                # costs the fewest, and prefer to lose those of high degree.
                clashes = _bits(masks, count)
                chosen = int((clashes / degrees[around, np.newaxis]).sum(axis=0).argmin())
                large[around[clashes[:, chosen]]] = True
            colours[node] = chosen
            for other in around.tolist():
                taken[other] |= 1 << chosen

    run_chunks(work, graph.nodes, _NODES_AT_A_TIME)
    # Shuffle the colours. The best connected nodes got the low ones, which an asker could exploit.
    return Colouring(random_order((count,))[colours], large)


@cache
def count_large(graph: Graph, size: int) -> int:
    """Count the nodes that an index of this size would treat as large.

    The result is cached, as it takes seconds for a million links. The cache keeps the graph alive,
    so only a short-lived command should call this.
    """
    return int(colour(graph, size, serial).large.sum())


def _bits(masks: list[int], count: int) -> NDArray[np.bool_]:
    data = np.frombuffer(b"".join(mask.to_bytes(count // 8, "little") for mask in masks), np.uint8)
    return np.unpackbits(data, bitorder="little").reshape(-1, count).view(np.bool_)


class UnluckySaltError(PplpdError):
    """A shard has no solution. The next try needs a new builder, with a new key."""


class IndexBuilder:
    """Fills one table under a new key: `solve` each shard, on any thread, and then `finish`."""

    def __init__(self, graph: Graph, size: int, run_chunks: ChunkRunner) -> None:
        self.key = IndexKey()
        self._layout = layout = _layout(secrets.token_bytes(SALT_SIZE), graph.edges)
        self._data = np.empty(index_bytes(graph.edges), np.uint8)
        header = _MAGIC, FORMAT_VERSION, self.key.public, layout.salt, size, layout.shards
        _HEADER.pack_into(self._data.data, 0, *header)

        colouring = colour(graph, size, run_chunks)
        self.large_nodes = int(colouring.large.sum())
        self._names, self._slot_neighbours = _rows_of(graph, colouring, layout.salt, run_chunks)
        # Append a zero plaintext, which the rows that are not slots select with the index -1.
        points = zero_tests.random_points(graph.nodes, run_chunks)
        self._plaintexts = np.vstack([points, np.zeros(POINT_SIZE, np.uint8)])

        shards = np.empty(len(self._names), np.int32)

        def place(start: int, stop: int) -> None:
            shards[start:stop] = layout.shards_of(self._keys(slice(start, stop)))

        run_chunks(place, len(shards), _NAMES_AT_A_TIME)
        ends = np.bincount(shards, minlength=layout.shards).cumsum()
        self._unsolved = dict(enumerate(np.split(shards.argsort(kind="stable"), ends[:-1])))

    @property
    def shards(self) -> int:
        return self._layout.shards

    def solve(self, shard: int, run_chunks: ChunkRunner) -> None:
        # Solving a shard twice under one key would show which rows exist, so each can go only once.
        rows = self._unsolved.pop(shard)
        keys, plaintexts = self._keys(rows), self._plaintexts[self._slot_neighbours[rows]]
        values = np.empty((len(rows), CELL_SIZE), np.uint8)

        def encrypt(start: int, stop: int) -> None:
            some = slice(start, stop)
            values[some] = self.key.encrypt(self._layout.salt, keys[some], Points(plaintexts[some]))

        run_chunks(encrypt, len(rows), _POINTS_AT_A_TIME)
        if (cells := self._layout.solve(keys, values, run_chunks)) is None:
            raise UnluckySaltError
        start = _HEADER.size + shard * len(cells)
        self._data.data[start : start + len(cells)] = cells

    def finish(self) -> Index:
        assert not self._unsolved
        return Index(self._data.data, id_of(self._data.data))

    def _keys(self, rows: slice | NDArray[np.intp]) -> list[bytes]:
        return cut(self._names[rows].tobytes(), NAME_SIZE)


def _rows_of(
    graph: Graph, colouring: Colouring, salt: bytes, run_chunks: ChunkRunner
) -> tuple[Rows, Nodes]:
    """Return the name of every row, and the neighbour that each holds, or -1 if it is no slot."""
    nodes, (colours, large) = np.arange(graph.nodes, dtype=np.int32), colouring
    digests = np.empty((graph.nodes, DIGEST_SIZE), np.uint8)

    def digest(start: int, stop: int) -> None:
        digests[start:stop] = digests_of(salt, graph.encoded_names(nodes[start:stop]))

    run_chunks(digest, graph.nodes, _NAMES_AT_A_TIME)
    sources = nodes.repeat(graph.degrees())

    def rows_at(start: int, stop: int) -> tuple[Rows, Nodes]:
        ends, others = sources[start:stop], graph.targets[start:stop]
        is_link, is_slot = ends < others, ~large[ends]
        links = link_names(digests[ends[is_link]], digests[others[is_link]])
        slots = slot_names(digests[ends[is_slot]], colours[others[is_slot]])
        return np.vstack([links, slots]), np.append(_no_slots(len(links)), others[is_slot])

    chunks = run_chunks(rows_at, len(sources), 8 * _NAMES_AT_A_TIME)
    chunks.append((large_names(digests[large]), _no_slots(int(large.sum()))))
    names, neighbours = zip(*chunks, strict=True)
    return np.concatenate(names), np.concatenate(neighbours)


def _no_slots(count: int) -> Nodes:
    return np.full(count, -1, np.int32)
