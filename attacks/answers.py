"""Where a liar's counts come from: a daemon on loopback, or a model of it that is far quicker."""

import time
from collections.abc import Sequence

import networkx as nx
import numpy as np
from msgspec import UNSET

from attacks.liar import Counts, sizes_for
from attacks.probing import BudgetSpent
from attacks.weighing import NOBODY, Nodes
from pplpd.core.crypto.arrays import serial
from pplpd.core.crypto.membership_tests import ENTRY_SIZE, AskerMasker
from pplpd.core.crypto.okvs import Okvs, cells_for
from pplpd.core.crypto.secp256k1 import public_key
from pplpd.core.ledger.budgets import Account, BudgetExceeded, Charge
from pplpd.core.policy import Policy
from pplpd.core.protocol import okvs_psi
from pplpd.core.protocol.framing import encode
from pplpd.core.protocol.okvs_psi import BOTH, ONLY
from pplpd.core.protocol.scores import highest_bits
from pplpd.core.protocol.sets import padded_size
from pplpd.core.protocol.strict import CLASSES, MAX_LIST, StrictQuery
from tests.helpers.wire import Wire


class Truth:
    """The answerer's graph, with its nodes numbered at random, so that numbers tell nothing."""

    def __init__(self, graph: nx.Graph, seed: int) -> None:
        self.graph, ids = graph, list(graph)
        self.names = [ids[index] for index in np.random.default_rng(seed).permutation(len(ids))]
        self._numbers = {name: number for number, name in enumerate(self.names)}

    def neighbours(self, node: int) -> set[int]:
        return {self._numbers[name] for name in self.graph[self.names[node]]}

    def linked(self, x: int, y: int) -> bool:
        return self.graph.has_edge(self.names[x], self.names[y])

    def paths(self, x: int, y: int) -> int:
        """Of three links, between two nodes that are not linked."""
        near_y = set(self.graph[self.names[y]])
        return sum(len(near_y.intersection(self.graph[name])) for name in self.graph[self.names[x]])

    def classes(self, policy: Policy) -> np.ndarray:
        """As an answer shows them."""
        degrees = (len(self.graph[name]) * policy.neighbour_degrees for name in self.names)
        return np.array([degree.bit_length() for degree in degrees], np.uint8)


class InTheClear:
    """One window of the daemon's own budget rules, around plain sets."""

    def __init__(self, truth: Truth, policy: Policy) -> None:
        self._truth, self._policy = truth, policy
        self._classes, self._account = truth.classes(policy), Account()

    def ask(self, x: int, y: int, sets: Sequence[Nodes]) -> Counts | None:
        sizes = sizes_for(sets)
        charge = Charge("abc", "psi", str(x), str(y), sum(map(cells_for, sizes)))
        refused = isinstance(self._account.charge(charge, self._policy, 0), BudgetExceeded)
        if refused or max(sizes) > self._policy.max_list:
            raise BudgetSpent
        if self._truth.linked(x, y):
            return None
        of_x, of_y = map(self._truth.neighbours, (x, y))
        hidden = of_x - of_y, of_y - of_x, of_x & of_y
        matches = [
            self._by_class(members.intersection(nodes.tolist()))
            for members, nodes in zip(hidden, sets, strict=True)
        ]
        local2 = self._by_class(of_x & of_y)
        paths = highest_bits(self._truth.paths(x, y)) if self._policy.paths else None
        padded = padded_size(len(of_x)), padded_size(len(of_y))
        return Counts(np.array(matches), local2, padded, paths)

    def _by_class(self, nodes: set[int]) -> np.ndarray:
        return np.bincount(self._classes[list(nodes)], minlength=CLASSES)


class OnTheWire:
    """Well-formed `strict` queries, whose tables hold the liar's sets in place of neighbours."""

    def __init__(self, wire: Wire, names: list[str], policy: Policy) -> None:
        self._wire, self._names, self._policy = wire, names, policy
        self._group = AskerMasker(serial)

    def ask(self, x: int, y: int, sets: Sequence[Nodes]) -> Counts | None:
        (only_x, only_y, both), sizes = sets, sizes_for(sets)
        key_x, key_y = self._group.new_key(), self._group.new_key()
        tables = (
            self._table(key_x, only_y, NOBODY, sizes[0]),
            self._table(key_y, only_x, both, sizes[1]),
        )
        flags = self._policy.neighbour_degrees, self._policy.paths or UNSET
        answer = self._send(StrictQuery(self._names[x], self._names[y], tables, *flags))
        if answer["type"] == "linked":
            return None
        of_x, of_y = okvs_psi.count_matches([key_y, key_x], answer["lists"], MAX_LIST, serial)
        matches = np.array([of_x[:, ONLY], of_y[:, ONLY], of_x[:, BOTH]])[:, :CLASSES]
        local2 = np.frombuffer(answer["local2"], ">u4").astype(np.int64)
        size_x, size_y = (len(entries) // ENTRY_SIZE for entries in answer["lists"])
        paths = int.from_bytes(answer["paths"]) if self._policy.paths else None
        return Counts(matches, np.pad(local2, (0, CLASSES - len(local2))), (size_x, size_y), paths)

    def _table(self, key: bytes, only: Nodes, both: Nodes, size: int) -> okvs_psi.OkvsMessage:
        names = [self._names[node].encode() for node in (*only, *both)]
        kinds = np.repeat(np.uint8([ONLY, BOTH]), [len(only), len(both)])
        [points] = self._group.mask([(key, self._group.hash_ids(names))])
        table = Okvs.solve(okvs_psi._okvs_keys(names, kinds), points, size, serial)
        return okvs_psi.OkvsMessage(public_key(key), table.salt, table.cells)

    def _send(self, query: StrictQuery) -> dict:
        while True:
            self._wire.socket.sendall(b"".join(encode(1, query)))
            answer = self._wire.receive()
            if answer["type"] != "refusal":
                return answer
            if answer["reason"] != "pairs_per_second":
                raise BudgetSpent
            time.sleep(answer["retry_after"])
