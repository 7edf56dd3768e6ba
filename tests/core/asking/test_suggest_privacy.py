"""Privacy rule 6 in mode `suggest`: what we send, and when, never depends on what a row holds."""

import random

import pytest
import trio

from pplpd.core.answering.terms import terms_of
from pplpd.core.asking.suggest_requests import RowRequest
from pplpd.core.crypto.x25519 import Portable
from pplpd.core.policy import Policy
from pplpd.core.protocol import suggest
from pplpd.core.protocol.messages import Refusal, Terms
from pplpd.core.protocol.suggest import NamesAnswer, RowsAnswer
from pplpd.jobs.job_tables import UNKNOWN_X, Origin, StoredId, StoredPair
from tests.core.asking import test_pace
from tests.core.asking.test_pace import HANG_UP, SILENCE, Move, run_job  # noqa: F401

IDS = [f"id{number}" for number in range(6)]
NODES = [f"x{number}" for number in range(40)]
KEY_ID = b"k" * 16


@pytest.fixture(autouse=True)
def no_arithmetic(monkeypatch):
    """Make each id its own pseudonym. The pace is under test here, and the curve is slow."""
    monkeypatch.setattr(Portable, "multiply", lambda _, keys, *__: keys & 127)
    monkeypatch.setattr(suggest.X25519, "hash_ids", lambda *_: None)
    monkeypatch.setattr(suggest.X25519, "inverse", lambda _, key: key)
    monkeypatch.setattr(suggest, "_hashed", lambda ids, _: b"".join(i.ljust(16) for i in ids))


class Store(test_pace.Store):
    """A job with one request for names."""

    def __init__(self, nodes=NODES):
        super().__init__([("", ""), *((x, "") for x in nodes)], "suggest")
        self.data = {}

    async def get(self, *_):
        return (await super().get())._replace(kind="nodes", nodes=len(self.pairs) - 1)

    async def take(self, *arguments):
        page = await super().take(*arguments)
        return [StoredPair(*pair[:3], Origin.ROW + UNKNOWN_X) for pair in page]

    async def results_before(self, *_):
        return [self.results.get(0)]

    async def named_ids(self, *_):
        return [StoredId(7 * number, name) for number, name in enumerate(IDS)]

    async def save(self, job, answers, *_):
        self.data.update((position, answer.data) for position, answer in answers)
        return await super().save(job, answers)


def answerer_with(entries_of):
    """Make an answerer whose rows hold these ids, and which also notes the nodes asked about."""

    class Answerer(test_pace.Answerer):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self._terms = terms_of(Policy(modes=("suggest",), pairs_per_second=50))

        def _honest(self, request, changes):
            match request.__struct_config__.tag:
                case "names":
                    return NamesAnswer(KEY_ID, request.elements)
                case "rows":
                    self.seen.append((trio.current_time(), "nodes", request.nodes))
                    nodes = request.footprint().names[: dict(changes).get("rows")]
                    entries = (y.encode().ljust(16) + b"\7" for x in nodes for y in entries_of(x))
                    return RowsAnswer(KEY_ID, 2, b"".join(entries), bytes(len(nodes)))
            return super()._honest(request, changes)

    return Answerer


def moves_of(seed):
    chooser = random.Random(seed)
    habits = [
        *[Move()] * 3,
        *(Move(changes=(("rows", count),)) for count in (1, 2)),
        Move(Refusal("pairs", "spent", 3.0)),
        Move(Refusal("pairs_per_node", "spent", 2.0, chooser.choice(NODES))),
        Move(Refusal("pairs_per_second", "slower", 0.5, per_second=2.0)),
        Move(chooser.choice([SILENCE, HANG_UP])),
    ]
    return {
        kind: [
            chooser.choice(habits)._replace(delay=chooser.choice([0, 0.25])) for _ in range(count)
        ]
        for kind, count in (("names", 2), ("rows", 12))
    }


def views_of(run_job, seed):  # noqa: F811
    """Return what an answerer sees if we know all its entries, none, or those of some nodes."""
    kinds_of_row = (
        lambda _: IDS[:2],
        lambda _: ["unknown", "other"],
        lambda x: random.Random(f"{seed}{x}").sample([*IDS, "unknown", "other"] * 2, 2),
    )
    views = []
    for entries_of in kinds_of_row:
        seen, results = run_job(store := Store(), moves_of(seed), answerer_with(entries_of))
        assert [result.status for result in results] == ["ok"] * (1 + len(NODES))
        assert store.data[0][:16] == b"id0".ljust(16)
        views.append(seen)
    return views


@pytest.mark.parametrize("seed", range(6))
def test_the_requests_and_their_times_are_the_same_whatever_we_recognise(run_job, logs, seed):  # noqa: F811
    all_known, none_known, some_known = views_of(run_job, seed)
    assert all_known == none_known == some_known
    kinds = [kind for _, kind, _ in all_known if kind in ("names", "rows")]
    assert kinds == sorted(kinds) and kinds.count("rows") > 8


def test_the_property_fails_if_a_recognised_entry_takes_longer(run_job, logs, monkeypatch):  # noqa: F811
    ask = RowRequest._ask

    async def matching(*arguments):
        answers = await ask(*arguments)
        await trio.sleep(0.001 * answers[0].data.count(b"id"))
        return answers

    monkeypatch.setattr(RowRequest, "_ask", matching)
    all_known, none_known, _ = views_of(run_job, 0)
    assert all_known != none_known


@pytest.mark.parametrize("terms", [None, terms_of(Policy())], ids=["version 0.1", "others"])
def test_a_peer_that_does_not_offer_the_mode_never_gets_its_messages(run_job, logs, terms):  # noqa: F811
    old = Terms(["psi", "sealed"], "disclose", False, 100.0, 60.0, 9, 9, 9, 16, 16)
    moves = {"hello": [Move(changes=(("terms", terms),))], "ping": [Move(terms or old)] * 9}
    seen, results = run_job(Store(), moves, answerer_with(None))
    assert {kind for _, kind, _ in seen} <= {"hello", "ping"}
    assert {(result.status, result.limit) for result in results} == {("refused", "modes")}
    assert ("newer pplpd" in results[-1].reason) == (terms is None)


def messages_of(seen):
    return [nodes.decode().split("\0") for _, kind, nodes in seen if kind == "nodes"]


def test_a_withheld_node_cuts_no_message_short(run_job, logs):  # noqa: F811
    views = [
        run_job(
            Store([*NODES[:place], "secret", *NODES[place:]]), {}, answerer_with(lambda _: "ab")
        )
        for place in (2, 13)
    ]
    assert views[0][0] == views[1][0]
    assert messages_of(views[0][0]) == [NODES[start : start + 5] for start in range(0, 40, 5)]
    assert views[0][1][3].limit == "protect_queries"


def test_after_a_refused_node_the_next_goes_alone(run_job, logs):  # noqa: F811
    """Or a run of spent nodes would use up the rate with messages that are refused."""
    moves = {"rows": [Move(Refusal("pairs_per_node", "spent", 9.0, x)) for x in NODES[:2]]}
    seen, results = run_job(Store(NODES[:5]), moves, answerer_with(lambda _: "ab"))
    sizes = [size for _, kind, size in seen if kind == "rows"]
    assert sizes[1] == sizes[2] < sizes[0] and {result.status for result in results} == {"ok"}
    assert messages_of(seen)[:2] == [NODES[2:3], NODES[3:5]]
