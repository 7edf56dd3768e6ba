"""A fuzz target for each parser of a peer's bytes or of a socket's line.

Each is a context manager that takes a lab, and gives a function of the input. That returns whether
the input was accepted. Bad input may be refused with one of our errors, and may do nothing else.
"""

import json
import socket
import ssl
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

import msgpack
import msgspec
import numpy as np

from pplpd.api.rpc import INTERNAL_ERROR
from pplpd.cli.peer_files import PendingPeer
from pplpd.core.answering.bits import bits_of_query
from pplpd.core.answering.presets import PLAIN_POLICY
from pplpd.core.answering.refusals import forbidden
from pplpd.core.answering.server import _checked_footprint, _objection
from pplpd.core.answering.terms import terms_of
from pplpd.core.asking.options import QueryOptions
from pplpd.core.asking.pair import Cost
from pplpd.core.asking.requests import reason_and_wait
from pplpd.core.network.trust_store import TrustStore
from pplpd.core.policy import Policy
from pplpd.core.protocol import framing, id_check, sealed, suggest
from pplpd.core.protocol.interface import Once, Query, Requirements
from pplpd.core.protocol.messages import Hello, Refusal, Terms
from pplpd.core.protocol.registry import COUNTING, PROTOCOLS, choose_protocol
from pplpd.core.protocol.rows import best_new_links, tie_breakers
from pplpd.jobs.forecast import node_schedule, outlook
from pplpd.jobs.proposal import NodeCosts
from pplpd.model.errors import InputError, ProtocolError
from pplpd.model.settings import load_config
from tests.helpers import blind
from tests.helpers.in_memory import answer, new_asker, party_of
from tests.helpers.support import start
from tests.vectors.exchanges import ANSWERER, ASKER, X, Y
from tests.vectors.generate import POLICY

CORPUS = Path(__file__).with_name("corpus")


def corpus_of(name):
    """Each line of a file is one input, in hexadecimal."""
    return list(map(bytes.fromhex, (CORPUS / f"{name}.txt").read_text().split()))


@contextmanager
def frames(_lab):
    """A stream gives the same messages however it is cut, and each can be encoded again."""

    def decoded(pieces):
        decoder, found = framing.Decoder(), []
        try:
            for piece in pieces:
                decoder.feed(piece)
                found += (each[:2] for each in iter(decoder.next_message, None))
        except ProtocolError:
            return None
        return found

    def run(data):
        found = decoded([data])
        assert found == decoded(data[at : at + 7] for at in range(0, len(data), 7))
        for number, message in found or ():
            assert decoded(framing.encode(number, message)) == [(number, message)]
        return bool(found)

    yield run


def filled_in(value, honest):
    """Put the honest value in place of each `bin` that begins with ff, since no fuzzer finds one.

    The next byte changes its length, and the rest overwrite its beginning.
    """
    if isinstance(value, dict) and isinstance(honest, dict):
        return {key: filled_in(item, honest.get(key)) for key, item in value.items()}
    if isinstance(value, list) and isinstance(honest, tuple | list):
        return [*map(filled_in, value, honest), *value[len(honest) :]]
    if isinstance(value, bytes) and isinstance(honest, bytes) and value[:1] == b"\xff":
        length = len(honest) + int.from_bytes(value[1:2], signed=True)
        return (value[2:] + honest[len(value[2:]) :]).ljust(length, b"\0")[:length]
    return value


class Peers:
    """Both roles of every protocol, and an honest message of each type, by its type and suite."""

    def __init__(self):
        self.ours, indexed = party_of(ASKER), blind.Indexed(ANSWERER)
        self.theirs, self.policy = indexed.party, Policy(**POLICY)
        self.key = suggest.PseudonymKey(bytes(32), self.theirs.graph.nodes)
        askers = [
            (None, blind.new_asker(self.ours, indexed.index, (X, Y))),
            (None, new_asker(id_check.ID_CHECK, self.ours, ())),
            (None, suggest.NamesAsker(self.ours, [None] * 1024)),
        ]
        for each in COUNTING[:-1]:
            wanted = dict.fromkeys(("weighted", "paths"), each.supports("neighbour_degrees"))
            suite = each.suite if each.profile.shows_members else None
            askers.append((suite, new_asker(each.count, self.ours, (X, Y), **wanted)))
            askers += [(suite, new_asker(each.degree, self.ours, [X]))] if each.degree else []
        self.honest, self.readers = {}, {}
        for suite, asker in askers:
            self.add(suite, asker.query(), asker.receive)
        self.add(None, suggest.RowsQuery.about([X]), self.read_rows)

    def add(self, suite, query, read):
        for message in (query, self.reply_to(query)):
            fields = msgspec.to_builtins(message, builtin_types=(bytes,))
            self.honest[fields["type"], suite] = fields
        self.readers[fields["type"], suite] = read

    def reply_to(self, query):
        footprint, graph = _checked_footprint(query), self.theirs.graph
        requirements = footprint.requirements._replace(index_id=None)
        if refusal := forbidden(requirements, terms_of(self.policy)):
            return refusal
        assert bits_of_query(footprint, self.policy) >= 0
        if isinstance(query, suggest.NamesQuery):
            return self.key.answer_names(self.theirs, query)
        if not isinstance(query, suggest.RowsQuery):
            return answer(self.theirs, query, **POLICY, direct_links="disclose")
        nodes = np.array([graph.find(name) or 0 for name in footprint.names], np.int32)
        rows = best_new_links(graph, nodes, 3, tie_breakers(graph, b""))
        return self.key.answer_rows(self.theirs, rows, np.zeros(len(nodes), np.bool_))

    def read_rows(self, reply):
        known = suggest.Recogniser(np.arange(2, dtype=np.int32), bytes(16) + b"\1" * 16)
        return known.recognise([row for row in reply.split(4) if row])

    def handle(self, fields):
        kind = str(fields.get("type")), str(fields["suite"]) if "suite" in fields else None
        message = framing._unpack(msgpack.packb(filled_in(fields, self.honest.get(kind))))[1]
        if isinstance(message, Query):
            framing.encode(1, self.reply_to(message))
        elif isinstance(message, Terms):
            foresee(message)
        elif isinstance(message, Refusal):
            reason_and_wait(message)
        elif isinstance(message, Hello):
            _objection(message, "exact")
        elif kind in self.readers:
            self.readers[kind](message)


def foresee(terms):
    cost, nodes = Cost(600, 30, 10**5, 10**4), NodeCosts(np.arange(1, 31) * 20, np.full(30, 20))
    for protocol in PROTOCOLS:
        choose_protocol(protocol.mode, "auto", (), terms)
        forbidden(Requirements(protocol, protocol.supported_flags, 24), terms)
        outlook(cost, QueryOptions("xyz", protocol.mode), protocol, terms, 5, 1.8e9, None)
    node_schedule(nodes, cost, terms, 1.8e9)


@contextmanager
def messages(_lab):
    """One message, as the role that receives it handles it."""
    # Small tables keep each input quick, and an asker must be able to read many replies.
    with (
        patch.object(id_check, "SAMPLE", 16),
        patch.object(sealed, "HASHES", 1),
        patch.object(Once, "spend", lambda once: once._content[0]),
    ):
        peers = Peers()

        def run(data):
            try:
                fields = msgpack.unpackb(data)
                msgpack.packb(fields)
            except (ValueError, msgpack.UnpackException):  # The target `frames` covers these.
                return False
            try:
                return isinstance(fields, dict) and peers.handle(fields) is None
            except ProtocolError:
                return False

        yield run


@contextmanager
def index(_lab):
    """An index, and a query that is made from it. The last byte says how far to repeat the rest."""
    ours = party_of(ASKER)

    def run(data):
        try:
            parsed = blind.index_of(data[:64] + data[64:-1] * sum(data[-1:]))
        except ProtocolError:
            return False
        if parsed.size <= 32:  # A larger one only takes longer.
            assert blind.new_asker(ours, parsed, (X, Y)).query().footprint().kind == "blind"
        return True

    yield run


@contextmanager
def cards(lab):
    """A card that is accepted must leave a daemon able to start. DER follows any NUL."""
    holder = lab.holder("own")
    config, path = load_config(holder.config), lab.folder / "fuzzed.card"

    def run(data):
        text, _, der = data.partition(b"\0")
        path.write_bytes(text.replace(b"PEM", ssl.DER_cert_to_PEM_cert(der).encode(), 1))
        try:
            pending = PendingPeer.of(config, path)
            pending.write(PLAIN_POLICY)
        except InputError:
            return False
        try:
            return pending.card.name in TrustStore(config).peers
        finally:
            pending.path.unlink()

    yield run


@contextmanager
def socket_lines(lab, start=start):
    """Lines of JSON-RPC, for a daemon with a real peer."""
    abc, xyz = lab.pair(ASKER.edges, ANSWERER.edges, run=False, **POLICY)
    start(abc, xyz)

    def run(data):
        with ExitStack() as stack:
            connection = stack.enter_context(socket.socket(socket.AF_UNIX))
            connection.settimeout(60)
            connection.connect(str(abc.folder / "pplpd.sock"))
            connection.sendall(data + b"\n")
            connection.shutdown(socket.SHUT_WR)
            lines = map(json.loads, stack.enter_context(connection.makefile("rb")))
            replies = [r for line in lines for r in (line if isinstance(line, list) else [line])]
        assert all(reply.get("error", {}).get("code") != INTERNAL_ERROR for reply in replies)
        assert b"internal_error" not in log.read()  # as from a job, or a notification
        return any("result" in reply for reply in replies)

    with abc.log.open("rb") as log:
        yield run


TARGETS = {each.__name__: each for each in (frames, messages, index, cards, socket_lines)}
