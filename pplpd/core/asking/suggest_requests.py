"""The two requests of a job in mode `suggest`: for the pseudonyms of our ids, and for a row.

The peer learns the padded number of the ids that we have named, and each node whose row we ask for.
Neither request matches a row to our ids. So nothing that we send, and no pause, can depend on which
entries we would recognise (privacy rule 6).

We do not ask about a node that has opted out or been erased. A peer that can guess our list sees
that gap. Any peer can tell from the sizes of the messages how many gaps each 1,000 nodes had, or
each 100 with replicas. If a node opts out just before its turn, its message ends there, which shows
its place in the list.
"""

from collections.abc import Awaitable, Callable, Container, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from typing import Self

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

# A message has the rows that the peer's rate allows in this time, so other jobs get their turn.
_SECONDS_PER_MESSAGE = 0.1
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

    per_message = 1
    names: tuple[str, ...] = ()

    def __init__(
        self, job: SuggestContext, read_ids: Callable[[], Awaitable[list[str | None]]]
    ) -> None:
        self._job, self._read_ids = job, read_ids

    async def ask_with(self, _: Sequence[Self]) -> list[Answer]:
        query = partial(self._name, await self._read_ids())
        pseudonyms = await self._job.asker.ask(self._job.options, "names", query, bulk=True)
        return [Answer(Result("", "", "ok", SUGGEST.mode), pseudonyms)]

    def unanswered(self, error: PplpdError) -> Result:
        return unanswered(Result("", "", "failed", SUGGEST.mode), error)

    async def _name(self, ids: list[str | None], attempt: Attempt) -> bytes:
        await attempt.check_terms(SUGGEST_REQUIREMENTS)  # An older peer must never get the query.
        await attempt.record([()])
        role = NamesAsker(attempt.party, ids)
        answer = await attempt.send(await attempt.compute(SUGGEST, role.query), NamesAnswer)
        self._job.check_key(answer.key)
        return await attempt.compute(SUGGEST, partial(role.receive, answer))


class RowRequest:
    """A request for one node's row. `was_in_graph` says that our graph had the node at first."""

    def __init__(self, job: SuggestContext, x: str, *, was_in_graph: bool) -> None:
        self.names: tuple[str, ...] = (x,)
        self._job, self._x, self._was_in_graph = job, x, was_in_graph
        self._is_recorded = False  # It stays so if the peer cuts its message short.

    @property
    def per_message(self) -> int:
        terms = self._job.asker.connections.terms(self._job.options.peer)
        rows = int(terms.pairs_per_second * _SECONDS_PER_MESSAGE) if terms else 1
        return min(max(1, rows), ROWS_PER_MESSAGE)

    async def ask_with(self, following: Sequence[Self]) -> list[Answer]:
        job = self._job
        if job.unnamed_because:
            why = job.unnamed_because.removeprefix(f"{job.options.peer} refused: ")
            raise job.refusal_of_all(f"{why}; so our ids lack pseudonyms, and no row was asked for")
        self._check()
        query, queries = partial(self._ask, [self, *following]), 1 + len(following)
        return await job.asker.ask(
            job.options,
            SUGGEST.mode,
            query,
            bulk=True,
            queries=queries,
            is_recorded=self._is_recorded,
        )

    def result_if_withheld(self) -> Result | None:
        """Return a result if the node may not be sent. To skip it early cuts no message short."""
        try:
            self._check()
        except InputError as error:
            return self.unanswered(error)
        return None

    def unanswered(self, error: PplpdError) -> Result:
        return unanswered(Result(self._x, "", "failed", SUGGEST.mode), error)

    async def _ask(self, message: Sequence["RowRequest"], attempt: Attempt) -> list[Answer]:
        await attempt.check_terms(SUGGEST_REQUIREMENTS)
        message = self._sendable(message)
        if attempt.is_recorded:
            message = list(takewhile(lambda each: each._is_recorded, message))
        message = message[: await attempt.record([each.names for each in message])]
        for each in message:
            each._is_recorded = True
        names = [each._x for each in self._sendable(message)]
        answer = await attempt.send(RowsQuery.about(names), RowsAnswer)
        self._job.check_key(answer.key)
        too_large = RefusedError(self._job.options.peer, _TOO_MUCH_WORK)
        rows, attempt.outcomes = answer.split(len(names)), answer.outcomes
        return [
            Answer(each.unanswered(too_large) if row is None else each._answered(), row)
            for each, row in zip(message, rows, strict=False)
        ]

    def _sendable(self, message: Sequence["RowRequest"]) -> list["RowRequest"]:
        """End the message before a node that may not be sent. That request then comes first."""
        self._check()
        return list(takewhile(lambda each: not each.result_if_withheld(), message))

    def _answered(self) -> Result:
        return Result(self._x, "", "ok", SUGGEST.mode)

    def _check(self) -> None:
        """Raise InputError if the node may not be sent."""
        snapshot, x = self._job.asker.snapshot(), self._x
        if x in self._job.erased:
            raise InputError("the id of this node was erased")
        if snapshot.withholds(x):
            raise ProtectedError(
                "x is protected, so it was not sent: we have protect_queries = true"
            )
        if self._was_in_graph and snapshot.graph.find(x) is None:
            raise InputError("x was not asked about: it has opted out, or left our graph")
