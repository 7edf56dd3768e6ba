"""Whether the asker's time shows a match: python -m attacks.timing

A malicious answerer fills its reply with one id's tag, so that any extra work for a match is done
many times over. Each try times the asker's reading of two such replies, in random order: one for a
neighbour of x and one for a stranger. The clock is the asker's processor time, with no network in
between, which is a sharper view than any peer has.

In `blind` it also chooses an index, in which the rows of one node are the slowest to decode and
those of another the quickest. Each try then times the asker's reading for both.
"""

import math
import random
import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any
from unittest.mock import patch

import networkx as nx
import numpy as np

from benchmarks.common import print_hardware, print_table, seconds_of
from pplpd.core.asking.index_reader import IndexReader
from pplpd.core.crypto import secp256k1 as curve
from pplpd.core.crypto.arrays import cut, random_rows, serial
from pplpd.core.crypto.membership_tests import AnswererMasker
from pplpd.core.crypto.okvs import CELL_SIZE
from pplpd.core.crypto.x25519 import X25519, Portable
from pplpd.core.precomputed.workers import Workers
from pplpd.core.protocol import blind, dh_psi, okvs_psi, strict
from pplpd.core.protocol.index import Index, digests_of, slot_names
from pplpd.core.protocol.interface import CountingProtocol
from pplpd.core.protocol.messages import Reply
from tests.helpers.blind import Indexed, chosen_index
from tests.helpers.in_memory import new_asker, party_of
from tests.helpers.support import store_of

# From a query, the id in question and the number of repeats.
Forger = Callable[[Any, bytes, int], Reply]
# For each try, the seconds with a match and without.
Tries = list[tuple[float, float]]

_TRIES = 200
_NEIGHBOURS = [f"n{number:02}" for number in range(16)]
_STRANGERS = [f"s{number:02}" for number in range(16)]


def repeat_tag(query: dh_psi.PsiQuery, name: bytes, repeats: int) -> Reply:
    group = X25519(Portable())
    key, lists = group.new_key(), dh_psi.read_lists(group, query.lists)
    own, *returned = group.mask([(key, rows) for rows in (group.hash_ids([name]), *lists)])
    [tag], unrelated = dh_psi._tags(own), bytes(16 * dh_psi.TAG_SIZE)
    tags = tag * repeats, unrelated, unrelated
    return dh_psi.PsiAnswer(tuple(rows.tobytes() for rows in returned), tags, 0)


def repeat_entry(query: strict.StrictQuery, name: bytes, repeats: int) -> Reply:
    group, table = AnswererMasker(serial), query.tables[0]
    [rows] = group.mask([(beta := group.new_key(), group.hash_ids([name]))])
    only, real = np.uint8([okvs_psi.ONLY]), np.ones(1, np.bool_)
    lookup = okvs_psi.Lookup(table.validated(), okvs_psi.MaskedList(beta, [name], rows), only, real)
    [entry] = okvs_psi.look_up([lookup], party_of(nx.Graph()))
    return strict.StrictAnswer((entry * 16, entry * repeats), bytes(4))


def time_tries(protocol: CountingProtocol, forge: Forger, repeats: int, tries: int) -> Tries:
    party, chooser = party_of(nx.Graph(("x", name) for name in _NEIGHBOURS)), random.Random(1)

    def seconds(name: str) -> float:
        asker = new_asker(protocol.count, party)
        reply = forge(asker.query(), name.encode(), repeats)
        started = time.process_time()
        counted = asker.receive(reply)
        taken = time.process_time() - started
        if bool(counted.common_neighbours) != (name in _NEIGHBOURS):
            raise SystemExit(f"the reply for {name} does not test it: the asker read {counted}")
        return taken

    def one_try() -> tuple[float, float]:
        names = chooser.choice(_NEIGHBOURS), chooser.choice(_STRANGERS)
        taken = {name: seconds(name) for name in chooser.sample(names, 2)}
        return taken[names[0]], taken[names[1]]

    return [one_try() for _ in range(tries)]


def slow_index(size: int = 256) -> Index:
    """The slots of the node x are slow to decode, and those of z quick."""
    honest = Indexed(nx.Graph([(f"a{n}", "b") for n in range(2 * size)]), size).index
    salt, values = honest.table.salt, random_rows(20 * size, CELL_SIZE)
    passes = [[seconds_of(partial(curve.decode, row[None])) for row in values] for _ in range(5)]
    values = values[np.min(passes, axis=0).argsort()]
    names = [slot_names(digests_of(salt, [node]), np.arange(size)) for node in (b"z", b"x")]
    return chosen_index(honest, names, [values[:size], values[-size:]])


def reading_tries(*, padded: bool) -> Tries:
    index, graph, chooser = slow_index(), store_of(nx.Graph()), random.Random(1)
    reader = IndexReader(Workers())

    def seconds(node: str) -> float:
        work = partial(blind.read_end, graph, index, (node, "y"), 0)
        started = time.thread_time()
        reader.in_fixed_time(work, index.size) if padded else work()
        return time.thread_time() - started

    tries = ({node: seconds(node) for node in chooser.sample("xz", 2)} for _ in range(_TRIES))
    return [(taken["x"], taken["z"]) for taken in tries]


def forged_row(label: str, protocol: CountingProtocol, forge: Forger, repeats: int) -> list[str]:
    return row(f"{label}, {repeats:,} repeats", time_tries(protocol, forge, repeats, _TRIES))


def row(label: str, tries: Tries) -> list[str]:
    slower = sum(match > miss for match, miss in tries)
    # The sign test: how often a coin strays as far from a half, in either direction.
    tail = sum(math.comb(_TRIES, heads) for heads in range(min(slower, _TRIES - slower) + 1))
    ratio = median(match / miss for match, miss in tries)
    chance = min(1, 2 * tail / 2**_TRIES)
    return [label, f"{ratio:.3f}", f"{slower} of {_TRIES}", f"{chance:.2g}"]


def intersect(ours: list[bytes], theirs: bytes) -> int:
    """Works more for each hit, and so shows that this attack can see a leak."""
    return len(set(ours).intersection(cut(theirs, dh_psi.TAG_SIZE)))


if __name__ == "__main__":
    print_hardware()
    with patch.object(dh_psi, "_count_shared", intersect):
        control = forged_row("control: a set's intersection", dh_psi.DH_X25519, repeat_tag, 65536)
    rows = [
        control,
        forged_row("`x25519`", dh_psi.DH_X25519, repeat_tag, 65536),
        forged_row("`strict`", strict.STRICT, repeat_entry, 1024),
        row("control: reading an index, unpadded", reading_tries(padded=False)),
        row("`blind`, reading an index", reading_tries(padded=True)),
    ]
    print_table(("the asker", "match ÷ miss", "match was slower", "p"), rows)
