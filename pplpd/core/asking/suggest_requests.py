"""The two requests of a job in mode `suggest`: for the pseudonyms of our ids, and for a row.

The peer learns the padded number of the ids that we have named, and each node whose row we ask for.
Neither request matches a row to our ids. So nothing that we send, and no pause, can depend on which
entries we would recognise (privacy rule 6).

A node that may not be named is not asked about. A peer that can guess our list sees that gap.
"""

from collections.abc import Awaitable, Callable, Container, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

from pplpd.core.asking.asker import Asker, Attempt
from pplpd.core.asking.options import QueryOptions
from pplpd.core.asking.pair import Answer, unanswered
from pplpd.core.asking.requests import RefusedError
from pplpd.core.protocol.messages import Refusal
from pplpd.core.protocol.suggest import (
    ROWS_PER_MESSAGE,
    SUGGEST,
    SUGGEST_REQUIREMENTS,
    NamesAnswer,
    NamesAsker,
    RowsAnswer,
    RowsQuery,
)
from pplpd.model.errors import InputError, PplpdError, ProtectedError
from pplpd.model.results import Result

# A message takes this share of a second's rate, so that all those in flight fit the peer's burst.
_SHARE_OF_RATE = 1 / SUGGEST.profile.in_flight
_TOO_MUCH_WORK = Refusal(
    SUGGEST.limit_key, "its max_list does not allow the work that the row of this node would take"
)
_NEW_KEY = (
    "its key for our pseudonyms has changed since the job began, so no entry would match; start a "
    "new job"
)


@dataclass
class SuggestContext:
    """What the requests of one job share."""

    asker: Asker
    options: QueryOptions
    erased: Container[str]
    key_id: bytes | None  # of the peer's key, once a reply has named it
    unnamed_because: str | None = None  # why some of our ids have no pseudonym

    def check_key(self, key_id: bytes) -> None:
        self.key_id = self.key_id or key_id
        if key_id != self.key_id:
            raise self.refusal_of_all(_NEW_KEY)

    def refusal_of_all(self, detail: str) -> RefusedError:
        return RefusedError(self.options.peer, Refusal("pseudonyms", detail))


class NamesRequest:
    """A request for pseudonyms. `read_ids` gives its ids, with None for each place of padding."""

    per_message: ClassVar[int] = 1
    names: tuple[str, ...] = ()

    def __init__(
        self, job: SuggestContext, read_ids: Callable[[], Awaitable[list[str | None]]]
    ) -> None:
        self._job, self._read_ids = job, read_ids

    async def ask_with(self, _: Sequence[Self]) -> list[Answer]:
        query = partial(self._name, await self._read_ids())
        pseudonyms = await self._job.asker.ask(self._job.options.peer, "names", query, bulk=True)
        return [Answer(Result("", "", "ok", SUGGEST.mode), pseudonyms)]

    def unanswered(self, error: PplpdError) -> Result:
        return unanswered(Result("", "", "failed", SUGGEST.mode), error)

    async def _name(self, ids: list[str | None], attempt: Attempt) -> bytes:
        await attempt.check_terms(SUGGEST_REQUIREMENTS)  # An older peer must never get the query.
        role = NamesAsker(attempt.party, ids)
        answer = await attempt.send(await attempt.compute(SUGGEST, role.query), NamesAnswer)
        self._job.check_key(answer.key)
        return await attempt.compute(SUGGEST, partial(role.receive, answer))


class RowRequest:
    """A request for one node's row. `was_in_graph` says that our graph had the node at first."""

    per_message: ClassVar[int] = ROWS_PER_MESSAGE

    def __init__(self, job: SuggestContext, x: str, *, was_in_graph: bool) -> None:
        self.names: tuple[str, ...] = (x,)
        self._job, self._x, self._was_in_graph = job, x, was_in_graph

    async def ask_with(self, following: Sequence[Self]) -> list[Answer]:
        job = self._job
        if job.unnamed_because:
            why = job.unnamed_because.removeprefix(f"{job.options.peer} refused: ")
            raise job.refusal_of_all(f"{why}; so our ids lack pseudonyms, and no row was asked for")
        self._check()
        terms = job.asker.connections.terms(job.options.peer)
        most = max(1, int(terms.pairs_per_second * _SHARE_OF_RATE)) if terms else 1
        message = [self, *following][:most]
        query = partial(self._ask, message)
        return await job.asker.ask(
            job.options.peer, SUGGEST.mode, query, bulk=True, queries=len(message)
        )

    def unanswered(self, error: PplpdError) -> Result:
        return unanswered(Result(self._x, "", "failed", SUGGEST.mode), error)

    async def _ask(self, message: Sequence["RowRequest"], attempt: Attempt) -> list[Answer]:
        await attempt.check_terms(SUGGEST_REQUIREMENTS)
        names = [self._check()]
        with suppress(InputError):  # The message ends here, and that request then comes first.
            names.extend(each._check() for each in message[1:])
        answer = await attempt.send(RowsQuery.about(names), RowsAnswer)
        self._job.check_key(answer.key)
        too_large = RefusedError(self._job.options.peer, _TOO_MUCH_WORK)
        rows, attempt.outcomes = answer.split(len(names)), answer.outcomes
        return [
            Answer(each.unanswered(too_large) if row is None else each._answered(), row)
            for each, row in zip(message, rows, strict=False)
        ]

    def _answered(self) -> Result:
        return Result(self._x, "", "ok", SUGGEST.mode)

    def _check(self) -> str:
        """Return the node's id, or raise InputError if it may not be sent."""
        snapshot, x = self._job.asker.snapshot(), self._x
        if x in self._job.erased:
            raise InputError("the id of this node was erased")
        if snapshot.withholds(x):
            raise ProtectedError(
                "x is protected, so it was not sent: we have protect_queries = true"
            )
        if self._was_in_graph and snapshot.graph.find(x) is None:
            raise InputError("x was not asked about: it has opted out, or left our graph")
        return x
