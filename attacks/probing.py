"""The questions that a cheating asker can put to our answerer, and how it reads the answers."""

import secrets
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from pplpd.cli.loopback import running
from pplpd.core.crypto.arrays import Rows, as_rows, cut, serial
from pplpd.core.crypto.elgamal import SecretKey
from pplpd.core.crypto.libraries import choose_backend
from pplpd.core.crypto.x25519 import X25519
from pplpd.core.protocol import dh_psi, sealed
from pplpd.core.protocol.dh_psi import PsiQuery
from pplpd.core.protocol.framing import encode
from pplpd.core.protocol.interface import Query
from pplpd.core.protocol.sealed import SealedQuery
from pplpd.core.protocol.sets import padded_size
from tests.helpers.holders import Holder
from tests.helpers.wire import Wire

# A node, and the nodes whose link to it is in question.
Target = tuple[int, list[int]]
Found = Iterator[tuple[int, int]]

_SURE_LOG_ODDS = 4


class NodeSpent(Exception):
    pass


class BudgetSpent(Exception):
    pass


@contextmanager
def answerer_for(graph: Path, policy: dict[str, Any]) -> Iterator[Wire]:
    """Starts a daemon on loopback, and connects to it as a peer with this [answer] table."""
    with TemporaryDirectory() as folder:
        cheat, holder = (Holder(Path(folder, name), name, graph) for name in ("abc", "xyz"))
        holder.trust(cheat, {"answer": policy})
        with running(holder), Wire.dial(holder.port, cheat) as wire:
            yield wire


class Prober:
    """It knows every id. Where it needs no second node, it invents one."""

    def __init__(self, wire: Wire, names: list[str]) -> None:
        self.answers = 0
        self._wire, self._names = wire, names
        self._group = X25519(choose_backend()[0])
        self._points = self._group.hash_ids([name.encode() for name in names])
        self._dummy = self._group.random_elements(1)
        self._key = SecretKey()
        self._cell = np.hsplit(self._key.encrypt_zero_and_one(1, serial), 3)

    def one_key_each(self, targets: Sequence[Target]) -> Found:
        """Trying every key on every returned element undoes the shuffle."""
        (x, around_x), (y, around_y) = [*targets, (None, [])][:2]
        keys = [[self._group.new_key() for _ in nodes] for nodes in (around_y, around_x)]
        masked = [
            self._group.multiply(as_rows(b"".join(each), 32), self._points[nodes])
            for each, nodes in zip(keys, (around_y, around_x), strict=True)
        ]
        answer = self._ask_psi(x, y, masked)
        if answer["type"] == "linked":
            yield x, y
            yield from (link for target in targets for link in self.one_key_each([target]))
            return
        for index, (node, others) in enumerate(((y, around_y), (x, around_x))):
            for other, key in zip(others, keys[index], strict=True):
                if self._matches(answer, index, key):
                    yield node, other

    def halving_psi(self, targets: Sequence[Target]) -> Found:
        return self._halve(self._count_psi, *targets[0])

    def halving_sealed(self, targets: Sequence[Target]) -> Found:
        return self._halve(self._count_sealed, *targets[0])

    def _halve(self, count: Any, node: int, others: list[int], total: int | None = None) -> Found:
        total = count(node, others) if total is None else total
        if total >= len(others):
            yield from ((node, other) for other in others)
        elif total > 0:
            first, second = others[: len(others) // 2], others[len(others) // 2 :]
            in_first = count(node, first)
            yield from self._halve(count, node, first, in_first)
            yield from self._halve(count, node, second, total - in_first)

    def _count_psi(self, node: int, others: list[int]) -> int:
        key = self._group.new_key()
        masked = self._group.mask([(key, self._points[[]]), (key, self._points[others])])
        return self._matches(self._ask_psi(node, None, masked), 1, key)

    def _count_sealed(self, node: int, others: list[int]) -> int:
        """Against noise, ask again until one count is far likelier than those beside it."""
        sizes, salt = (16, 16), secrets.token_bytes(32)
        cells = sealed.filter_cells(sizes)
        members = [b"y" + self._names[other].encode() for other in others]
        is_set = np.zeros((cells, 1), np.bool_)
        is_set[sealed._positions(members, len(members), salt, cells)] = True
        first, zero, one = self._cell
        filter_ = np.hstack([first.repeat(cells, axis=0), np.where(is_set, zero, one)]).tobytes()
        counts: list[int] = []
        while True:
            pair = self._names[node], secrets.token_hex(8)
            answer = self._ask(SealedQuery(*pair, sizes, salt, self._key.public, filter_))
            zeros = self._key.count_zeros(answer["entries"], serial)
            if not (noise := answer["noise"]):
                return zeros
            counts.append(zeros - noise["shift"])
            distances = np.abs(np.arange(len(others) + 1)[:, None] - counts).sum(axis=1)
            best, second = np.argsort(distances)[:2]
            if noise["epsilon"] * (distances[second] - distances[best]) >= _SURE_LOG_ODDS:
                return int(best)

    def _ask_psi(self, x: int, y: int | None, masked: list[Rows]) -> dict[str, Any]:
        lists = tuple(
            rows.tobytes() + self._dummy.tobytes() * (padded_size(len(rows)) - len(rows))
            for rows in (*masked, self._dummy)
        )
        other = secrets.token_hex(8) if y is None else self._names[y]
        return self._ask(PsiQuery(self._names[x], other, "x25519", lists))

    def _matches(self, answer: dict[str, Any], index: int, key: bytes) -> int:
        returned = as_rows(answer["returned"][index], 32)
        [unmasked] = self._group.mask([(self._group.inverse(key), returned)])
        return len(
            set(cut(answer["tags"][index], dh_psi.TAG_SIZE)).intersection(dh_psi._tags(unmasked))
        )

    def _ask(self, query: Query) -> dict[str, Any]:
        while True:
            self._wire.socket.sendall(b"".join(encode(1, query)))
            answer = self._wire.receive()
            if answer["type"] != "refusal":
                self.answers += 1
                return answer
            if answer["reason"] in ("pairs", "probes"):
                raise BudgetSpent
            if answer["reason"] != "pairs_per_second":
                raise NodeSpent(self._names.index(answer["node"] or query.x))
            time.sleep(answer["retry_after"])
