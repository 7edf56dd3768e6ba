"""Running the steps of an exchange, for either side."""

from collections.abc import Hashable
from typing import TypeVar

from pplpd.peer.view import View
from pplpd.protocol.way import Side, Step
from pplpd.workers import Workers

T = TypeVar("T")

# Longer lists take seconds. They have a lane of their own, so that no small query waits for one.
_LONGEST_USUAL = 2048


def side_of(view: View, workers: Workers) -> Side:
    return Side(view.graph, view.masks, workers.spread, workers.in_order)


async def run_step(workers: Workers, lane: Hashable, step: Step[T]) -> T:
    if step.light:
        return step.work()
    return await workers.run((lane, step.size > _LONGEST_USUAL), step.work)
