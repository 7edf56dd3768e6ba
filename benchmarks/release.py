"""This tree against the last release, or against REVISION, at the paper's sizes.

Both pairs of daemons run at once and take turns, as a shared machine's speed drifts.
"""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from statistics import median
from typing import Any

from benchmarks.common import (
    PAUSE,
    Case,
    daemons_for,
    long_job,
    make_cases,
    ms,
    print_table,
    wait_until_idle,
)
from tests.helpers.blind import wait_for_index
from tests.helpers.holders import Holder
from tests.system.common import source_of

REVISION = os.environ.get("REVISION", "217f5f2")
TURNS = 10


def release() -> None:
    cases, rows = make_cases(400), []
    for label, measure, some, options in (
        ("`strict`, a query with masks ready", _query, cases[:100], {"ask": {"suite": "strict"}}),
        ("`strict`, a job's processor time", _job, cases, {"ask": {"suite": "strict"}}),
        ("`x25519`, a job's processor time", _job, cases, {"ask": {"suite": "x25519"}}),
        ("`blind`, a job's processor time", _job, cases[:40], {"ask": {"mode": "blind"}}),
    ):
        turns = _in_turns(measure, some, masks=measure is _query, **options)
        theirs, ours = map(median, zip(*turns, strict=True))
        rows.append((label, ms(theirs), ms(ours), f"{median(new / old for old, new in turns):.2f}"))
    print_table(("for one pair", REVISION, "this tree", "ratio"), rows)


def _in_turns(
    measure: Callable[[Holder, Holder, list[Case]], float], cases: list[Case], **options: Any
) -> Sequence[list[float]]:
    """Return the release's seconds and ours, for each turn."""
    with ExitStack() as stack:
        pairs = [
            stack.enter_context(daemons_for(cases, environment=environment, **options))
            for environment in ({"PYTHONPATH": str(source_of(REVISION))}, {})
        ]
        for pair in pairs:
            if options["ask"].get("mode") == "blind":
                wait_for_index(*pair)
            cases[0].timed(pair[0])
        turns = []
        for turn in range(TURNS):
            turns.append([])
            for pair in pairs:
                wait_until_idle(*pairs[0], *pairs[1])
                turns[-1].append(measure(*pair, cases[turn::TURNS]))
        return turns


def _query(abc: Holder, _: Holder, cases: list[Case]) -> float:
    return median(time.sleep(PAUSE) or case.timed(abc) for case in cases)


def _job(abc: Holder, xyz: Holder, cases: list[Case]) -> float:
    return long_job(abc, xyz, cases)[1]
