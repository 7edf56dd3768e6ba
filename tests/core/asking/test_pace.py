"""What an answerer sees of a job's pace, with privacy rule 9 as a property.

The asker is the real one, from the job's queue down to its frames. Only its threads, its database
and TLS are left out, so that it runs on a mock clock.
"""

import itertools
import random
import tempfile
from contextlib import nullcontext, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import networkx as nx
import pytest
import trio
from msgspec import inspect, structs
from trio.testing import MockClock, memory_stream_pair

from pplpd.core.answering.terms import terms_of
from pplpd.core.asking import asker as asker_module
from pplpd.core.asking import index_copies, requests
from pplpd.core.asking.asker import Asker
from pplpd.core.asking.blind_pair import BlindPair
from pplpd.core.crypto.arrays import serial
from pplpd.core.ledger.ledger import Receipt
from pplpd.core.network import dialling
from pplpd.core.network.channel import Channel
from pplpd.core.network.trust_store import TrustStore
from pplpd.core.policy import Policy
from pplpd.core.protocol import framing
from pplpd.core.protocol.messages import IndexOffer, IndexPiece, Ping, Refusal, Terms, Welcome
from pplpd.core.snapshot import Snapshot
from pplpd.jobs.job_tables import StoredJob, StoredPair
from pplpd.jobs.queue import JobQueue
from pplpd.model.graph import ProtectedIds
from pplpd.model.ids import IdScheme
from pplpd.model.settings import load_config
from tests.core.protocol.test_dh_psi import star
from tests.helpers.blind import Indexed
from tests.helpers.in_memory import party_of
from tests.helpers.support import Lab, expected, outcomes

OURS = nx.compose(
    star(ann=range(5), bo=range(3, 9), cy=[1, 2], hub=range(40)), nx.Graph([("ann", "cy")])
)
THEIRS = nx.compose(star(ann=[7, 20], bo=[20], large=range(17)), nx.Graph([("bo", "cy")]))
# Among their pairs are a link of each side, and ids that are too large, unknown, protected, erased.
IDS = ["ann", "bo", "cy", "hub", "large", "who", "secret", ""]
WORDS = [
    *("pairs", "pairs_per_node", "probes", "pairs_per_second", "total_pairs", "index", "modes"),
    *("stopping", "transfers", "blind", "psi", "hide", "disclose", "use --mode psi"),
]
LENGTH, HORIZON = 5, 2000
MESSAGES = framing._MESSAGES
SEEDS = range(2 * len(MESSAGES))
HONEST, SILENCE, HANG_UP = "honest", "silence", "hang up"


def value_of(kind, chooser, *, is_full=False):
    """Generate a message from its type, so that a new field or message is covered too."""

    def inner(kind):
        return value_of(kind, chooser, is_full=is_full)

    match kind:
        case inspect.StructType():
            return kind.cls(**{field.name: inner(field.type) for field in kind.fields})
        case inspect.UnionType() if kind.includes_none:
            return inner(kind.types[0]) if is_full or chooser.random() < 0.8 else None
        case inspect.ListType():
            return [inner(kind.item_type) for _ in range(kind.min_length or chooser.randrange(4))]
        case inspect.TupleType():
            return tuple(map(inner, kind.item_types))
        case inspect.LiteralType():
            return chooser.choice(kind.values)
        case inspect.StrType() if kind.pattern:
            return chooser.randbytes(32).hex()
        case inspect.StrType():  # only a node's id may not be empty
            return chooser.choice(IDS[:-1] if kind.min_length else WORDS)
        case inspect.BytesType():
            return chooser.randbytes(kind.min_length or 32)
        case inspect.IntType():
            return max(kind.ge or 0, chooser.choice([0, 1, 2, 16, 256]))
        case inspect.FloatType():
            return min(kind.le or 100.0, chooser.choice([0.01, 0.5, 1.0, 100.0]))
        case inspect.BoolType():
            return is_full or chooser.random() < 0.5
    raise AssertionError(f"cannot generate {kind}")


class Move(NamedTuple):
    """What the answerer does with one request."""

    reply: object = HONEST
    changes: tuple = ()  # to the fields of an honest reply, where it has them
    unasked: tuple = ()  # messages that it sends first, under the number 0
    delay: float = 0


def case_of(seed):
    """Make two jobs, and an answerer's moves for each type of request. After those it is honest.

    Any run of as many seeds as there are messages sends each one. The first fills every field.
    """
    chooser = random.Random(seed)

    def message(kind, **options):
        return value_of(inspect.type_info(kind), chooser, **options)

    def changes():
        fields = structs.asdict(message(Terms)) | structs.asdict(message(Welcome))
        return tuple(chooser.sample(sorted(fields.items()), 2))

    habits = [
        lambda: Move(message(Refusal)),
        # A refusal with a rate is retried by itself. Any other is for the scheduler to judge.
        *[lambda: Move(structs.replace(message(Refusal, is_full=True), per_second=None))] * 2,
        lambda: Move(changes=changes()),
        lambda: Move(unasked=(message(Terms),)),
        lambda: Move(chooser.choice([SILENCE, HANG_UP])),
        Move,
    ]
    moves = {"hello": [Move(changes=(("terms", None),))] * chooser.choice([0, 20])}
    for kind in ("ping", "index", "blind"):
        usual = chooser.choice(habits)
        moves[kind] = [
            chooser.choice([usual, usual, *chooser.sample(habits, 1)])()._replace(
                delay=chooser.choice([0, 0, 0.25, 7])
            )
            for _ in range(chooser.choice([0, 3, 10]))
        ]
    odd = message(MESSAGES[seed % len(MESSAGES)], is_full=seed < len(MESSAGES))
    odd_move = chooser.choice([Move(odd), Move(unasked=(odd,))])
    # Every job gets as far as its first greeting and its first ping.
    victim = chooser.choice(["hello", "ping"] if seed < len(MESSAGES) else list(moves))
    moves[victim].insert(0 if seed < len(MESSAGES) else chooser.randrange(4), odd_move)
    pairs = list(itertools.permutations(IDS, 2))
    node = chooser.choice(IDS)
    about_one_node = [pair for pair in pairs if node in pair]
    return chooser.choices(about_one_node, k=LENGTH), chooser.choices(pairs, k=LENGTH), moves


class Answerer:
    """Follows its moves, and notes the time, type and size of all that it is sent."""

    def __init__(self, indexed, moves, nursery):
        self.seen = []
        self._indexed, self._nursery = indexed, nursery
        self._moves = {kind: iter(each) for kind, each in moves.items()}
        offer = IndexOffer(indexed.index.id, len(indexed.index.data))
        self._terms = terms_of(Policy(modes=("psi", "blind"), blind_size=16), index=offer)

    async def accept(self, *_):
        ours, theirs = memory_stream_pair()
        self._nursery.start_soon(self._serve, ours, trio.Lock())
        return SimpleNamespace(stream=theirs, socket=nullcontext())

    async def _serve(self, stream, writing):
        decoder = framing.Decoder()
        with suppress(trio.ClosedResourceError):
            async for data in stream:
                decoder.feed(data)
                while received := decoder.next_message():
                    kind = received.message.__struct_config__.tag
                    self.seen.append((trio.current_time(), kind, received.size))
                    move = next(self._moves.get(kind, iter(())), Move())
                    self._nursery.start_soon(self._make, move, received, stream, writing)

    async def _make(self, move, received, stream, writing):
        await trio.sleep(move.delay)
        reply = self._honest(received.message, move.changes) if move.reply == HONEST else move.reply
        messages = [(0, message) for message in move.unasked]
        if reply not in (SILENCE, HANG_UP):
            messages.append((received.number, reply))
        with suppress(trio.ClosedResourceError):
            async with writing:
                for number, message in messages:
                    await stream.send_all(b"".join(framing.encode(number, message)))
                if reply == HANG_UP:
                    await stream.aclose()

    def _honest(self, request, changes):
        def changed(message):
            own = {key: value for key, value in changes if key in message.__struct_fields__}
            return structs.replace(message, **own)

        match request.__struct_config__.tag:
            case "hello":
                return changed(Welcome(1, terms=changed(self._terms)))
            case "ping":
                return changed(self._terms)
            case "index":
                return IndexPiece(bytes(self._indexed.index.data))
        return self._indexed.answer(request)


class Store:
    """One job under `--cover`, in memory."""

    def __init__(self, pairs, mode):
        self.pairs, self.mode, self.results = pairs, mode, {}

    async def get(self, *_):
        await trio.lowlevel.checkpoint()
        state = "open" if len(self.results) < len(self.pairs) else "done"
        fields = {"id": 1, "peer": "xyz", "mode": self.mode, "scores": "", "cover": 1}
        fields |= {"state": state, "kind": "pairs", "pairs": len(self.pairs)}
        return StoredJob(**dict.fromkeys(StoredJob._fields) | fields | {"done": len(self.results)})

    release = get

    async def open_parts(self):
        return [await self.get()]

    async def take(self, _, start, __):
        await trio.lowlevel.checkpoint()
        left = (at for at in range(start, len(self.pairs)) if at not in self.results)
        return [StoredPair(at, *self.pairs[at]) for at in left]

    async def save(self, _, answers, *__):
        self.results.update((position, answer.result) for position, answer in answers)
        return await self.get()


class Ledger(NamedTuple):
    """Notes each write among what the answerer has `seen`, as if it could watch our disk."""

    seen: list

    async def charge(self, charge, _, following):
        self.seen.append((trio.current_time(), "write", charge))
        await trio.lowlevel.checkpoint()
        return Receipt(charge.peer, None, [charge, *following])


async def inline(work, *arguments):
    await trio.lowlevel.checkpoint()
    return work(*arguments)


WORKERS = SimpleNamespace(
    run=lambda _lane, work, *_: inline(work),
    parallel=serial,
    serial_yielding=serial,
    expect_work=lambda: None,
    expect_answer=lambda: None,
)


@pytest.fixture(scope="module")
def run_job(tmp_path_factory):
    """Gives a function that runs a job against some moves, and returns what each side has then.

    The job is a Store, or else a list of pairs for mode `blind`.
    """
    with Lab(tmp_path_factory.mktemp("lab")) as lab:
        abc, _ = lab.pair(OURS, THEIRS, run=False)
        trust_store = TrustStore(load_config(abc.config))
    indexed, party = Indexed(THEIRS), party_of(OURS)
    protected = ProtectedIds(frozenset(["secret"]))
    snapshot = Snapshot(trust_store, IdScheme(), party.graph, party.masks, protected)

    async def handshake(transport, *_):
        return Channel(transport.stream, trust_store.peer("xyz").pins[0].der)

    async def run(store, moves, answerer_type, folder, patch):
        async with trio.open_nursery() as nursery:
            answerer = answerer_type(indexed, moves, nursery)
            patch.setattr(trio, "open_tcp_stream", answerer.accept)
            asker = Asker(
                lambda: snapshot, Ledger(answerer.seen), WORKERS, nursery, lambda _: None, folder
            )
            await JobQueue(store, asker, nursery).resume()
            nursery.cancel_scope.deadline = HORIZON
        return answerer.seen, [result for _, result in sorted(store.results.items())]

    def run_job(job, moves, answerer_type=Answerer):
        store = job if isinstance(job, Store) else Store(job, "blind")
        with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
            patch.setattr(trio.to_thread, "run_sync", inline)
            patch.setattr(dialling, "handshake", handshake)
            # trio runs the tasks of one instant in random order, unless it is told otherwise.
            patch.setattr(trio._core._run, "_ALLOW_DETERMINISTIC_SCHEDULING", True)
            trio._core._run._r.seed(0)
            clock = MockClock(autojump_threshold=0)
            return trio.run(run, store, moves, answerer_type, Path(folder), patch, clock=clock)

    return run_job


def test_an_honest_answerer_gets_one_query_for_each_pair_and_gives_the_counts(run_job, logs):
    pairs = [("ann", "bo"), ("ann", "cy"), ("bo", "cy"), ("who", "bo"), ("hub", "bo"), ("", "bo")]
    seen, results = run_job(pairs, {})
    kinds = [kind for _, kind, _ in seen]
    assert kinds.count("write") == kinds.count("blind") == len(pairs)
    assert outcomes(results[:4]) == expected(OURS, THEIRS, pairs[:4])
    assert [result.status for result in results[4:]] == ["refused", "failed"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_two_jobs_send_the_same_requests_at_the_same_times(run_job, logs, seed):
    first, second, moves = case_of(seed)
    seen = run_job(first, moves)[0]
    assert seen == run_job(second, moves)[0]
    kinds = {kind for _, kind, _ in seen}
    assert {"hello", "ping"} <= kinds <= {"hello", "ping", "index", "write", "blind"}
    assert "internal_error" not in [event["event"] for event in logs]


@pytest.mark.slow
def test_the_property_fails_if_a_refused_ping_can_name_a_node(run_job, monkeypatch, logs):
    """Put back the leak of version 0.3. That takes two changes, as either guard would stop it."""

    async def believing(connection, number, message, expected):
        if not isinstance(message, Ping):
            return await requests.request(connection, number, message, expected)
        reply = await connection.request(number, message)
        if isinstance(reply, Refusal):
            raise requests.RefusedError("xyz", reply)
        given_back = SimpleNamespace(request=lambda *_: inline(lambda: reply), peer=connection.peer)
        return await requests.request(given_back, number, message, expected)

    monkeypatch.setattr(asker_module, "request", believing)
    monkeypatch.setattr(index_copies, "request", believing)
    monkeypatch.setattr(BlindPair, "names", property(lambda pair: (pair.x, pair.y)))
    assert any(
        run_job(first, moves)[0] != run_job(second, moves)[0]
        for first, second, moves in map(case_of, reversed(SEEDS))
    )


@pytest.mark.parametrize("pair", [("ann", "cy"), ("ann", "bo")], ids=["linked", "unlinked"])
def test_under_cover_a_job_resumes_at_the_same_pace_whatever_we_link(run_job, logs, pair):
    """A peer can force a wait, and watch whether one pair or many follow its next answer."""
    spent = Move(Refusal("pairs", "spent", retry_after=0.25), delay=1)
    moves = [Move(delay=1), *[spent] * 3, *[Move(delay=1)] * 3]
    seen, _ = run_job(Store([pair] * 4, "psi"), {"psi": moves})
    times = [time for time, kind, _ in seen if kind == "psi"]
    assert [time - times[0] for time in times] == pytest.approx([0, 1, 1, 1, 2.25, 3.25, 3.25])
