"""Selecting from the audit and summing it up, in each store, against plain Python."""

import random
from collections import Counter
from datetime import UTC, datetime

import networkx as nx
import pytest

from pplpd import InputError
from pplpd.analysis.audit_summary import Scope, summary
from pplpd.core.ledger.audit_log import Selection, Tally
from pplpd.core.policy import Policy
from pplpd.model.values import span_of
from pplpd.storage import database
from tests.helpers.stores import ledger_at
from tests.helpers.support import store_of

NOW = datetime(2026, 1, 31, 12, tzinfo=UTC).timestamp()
GRAPH = store_of(nx.relabel_nodes(nx.complete_graph(250), str))


def random_rows(count):
    chooser, nodes = random.Random(1), ["ann", "=bo", "c'y", "é", "a\x1fb", *"def"]
    for number in range(count):
        kind, (x, y) = (
            chooser.choice(["psi", "sealed", "degree", "blind"]),
            chooser.sample(nodes, 2),
        )
        outcome = chooser.choice(["answered", "linked", "refused: pairs"])
        if kind in ("degree", "blind"):
            x, y, outcome = x if kind == "degree" else "", None, "answered"
        yield float(number), chooser.choice(["abc", "uvw"]), kind, x, y, outcome


@pytest.mark.parametrize(
    "selection",
    [Selection(), Selection("abc", 50, 250), Selection(since=100, nodes=["c'y", "é"])],
    ids=str,
)
async def test_pages_and_tallies_hold_just_the_rows_selected(path, monkeypatch, selection):
    monkeypatch.setattr(database, "_SLICE", 64)
    rows, table = list(random_rows(300)), "audit (time, peer, kind, x, y, outcome)"
    async with ledger_at(path, lambda: NOW) as ledger:
        await ledger._database.write_transaction(lambda db: db.insert(table, rows))
        page = await ledger.audit.page(selection, 0, 1000)
        tallies = await ledger.audit.tallies(selection)
    wanted = [
        row
        for row in rows
        if selection.peer in (None, row[1])
        and (selection.since or 0) <= row[0] < (selection.until or 1000)
        and (not selection.nodes or {*selection.nodes} & {*row[3:5]})
    ]
    assert [row.time for row in page] == [row[0] for row in wanted]
    assert tallies.keys() == {row[1] for row in wanted}
    for peer, tally in tallies.items():
        own = [row for row in wanted if row[1] == peer]
        assert tally.outcomes == Counter((row[2], row[5]) for row in own)
        assert tally.nodes == Counter(node for row in own for node in row[3:5] if node)
        assert len(tally.links) == nx.Graph(row[3:5] for row in own if row[5] == "linked").size()
        assert tally.erased == 0
        assert (tally.first, tally.last) == (own[0][0], own[-1][0])


def summed_up(policy, **unrated):
    outcomes = Counter({(kind, "answered"): count for kind, count in unrated.items()})
    tally = Tally(outcomes, unrated=Counter(unrated), links_at_risk=7, first=0, last=90_000)
    return summary("xyz", tally, policy, GRAPH, Scope("abc", 0, NOW, 86400)).links_at_risk - 7


def test_answers_from_before_the_upgrade_are_rated_by_the_worst_that_the_policy_allows():
    strict = Policy(suites=("strict",), pairs_per_node=1)
    assert summed_up(strict, psi=100, degree=10, sealed=50, overlap=3) == 25 * 110 + 15 * 50
    assert summed_up(None) == 0
    # In x25519 it could have tested a link with each probe of two windows.
    assert summed_up(Policy(probes=6000), psi=100) == 2500 + 2 * 6000
    assert summed_up(None, psi=100) == GRAPH.edges - 7


@pytest.mark.parametrize(
    ("text", "start", "length"),
    [
        ("24h", -86400, 0),
        ("2026-01-30", -36 * 3600, 86400),
        ("2026-01-31T11:59:58Z", -2, 1),
        ("2026-01-31 11:00", -3600, 1),
        ("2026-01-31T11:00:00.5+01:00", -7199.5, 0),
        ("11:30", -1800, 1),
    ],
)
def test_a_moment_is_a_date_a_time_or_a_duration(text, start, length):
    assert span_of(text, NOW) == (NOW + start, NOW + start + length)


@pytest.mark.parametrize("text", ["", "12", "yesterday", "2026-13-01", "31/01/2026", "-1h"])
def test_anything_else_is_an_error(text):
    with pytest.raises(InputError, match="is not a date"):
        span_of(text, NOW)
