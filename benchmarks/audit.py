"""`audit --summary` and `erase` on a million rows, in each database: python -m benchmarks.audit

The peer names 200,000 distinct ids, and a fifth of its pairs are links.
"""

import json
import random
import time
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import trio

from benchmarks.common import print_hardware, print_table, seconds_of
from tests.helpers.postgres import Postgres
from tests.helpers.stores import ledger_at
from tests.helpers.support import Lab, pplpd, start

ROWS, NODES, SLICE = 1_000_000, 200_000, 10_000


async def fill(place: Path | str) -> None:
    chooser, now = random.Random(1), time.time()

    def add(db) -> None:
        pairs = [
            [f"user{n}@example.org" for n in chooser.sample(range(NODES), 2)] for _ in range(SLICE)
        ]
        outcomes = chooser.choices(["answered", "linked"], [4, 1], k=SLICE)
        rows = [(now, "xyz", "psi", *pair, end) for pair, end in zip(pairs, outcomes, strict=True)]
        db.insert("audit (time, peer, kind, x, y, outcome)", rows)

    async with ledger_at(place, time.time, "abc") as ledger:
        for _ in range(ROWS // SLICE):
            await ledger._database.write_transaction(add)


def measure(label: str, postgres: Postgres | None) -> list[str]:
    with TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
        database = {"database": postgres.new_database()} if postgres else {}
        abc = lab.holder("abc", **database)
        trio.run(fill, database.get("database", abc.folder / "ledger.db"))
        start(abc)
        run = partial(pplpd, holder=abc)
        if json.loads(run("audit", "--summary", "--json").stdout)[0]["pairs"] != ROWS:
            raise SystemExit("the summary has missed some rows")
        commands = ("audit", "--summary"), ("audit", "--node", "#"), ("erase", "user7@example.org")
        return [label, *(f"{seconds_of(partial(run, *words)):.1f} s" for words in commands)]


if __name__ == "__main__":
    print_hardware()
    rows = []
    for label, server in (("SQLite", nullcontext()), ("PostgreSQL", Postgres())):
        with server as postgres:
            rows.append(measure(label, postgres))
    print_table(("", "`audit --summary`", "`audit --node`", "`erase`"), rows)
