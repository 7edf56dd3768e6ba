"""How the guard and the ledger treat the queries of mode `suggest`, in each store."""

import pytest
import trio

from pplpd.core.answering.guard import Disclosure, Guard
from pplpd.core.ledger.audit_log import Selection
from pplpd.core.ledger.budgets import Charge
from pplpd.core.protocol.suggest import SUGGEST_REQUIREMENTS
from tests.core.answering.test_guard import NOON, guarding, policy
from tests.helpers.stores import count, ledger_at, only_sqlite


async def ask(guard, nodes, disclose=Disclosure, **limits):
    """Return the number of rows that were computed, or the refusal."""

    async def compute(charged):
        return disclose(charged)

    charges = [Charge("abc", "suggest", x, None, 0, 7) for x in nodes]
    allowed = policy(**{"modes": ("suggest",)} | limits)
    return await guard.answer(charges, SUGGEST_REQUIREMENTS, allowed, compute)


async def audited(guard, **selection):
    rows = await guard.ledger.audit.page(Selection(**selection), 0, 100)
    return [(row.kind, row.x, row.y, row.outcome) for row in rows]


async def test_rows_are_charged_in_turn_until_one_meets_a_limit(path, mock_clock):
    limits = {"pairs": 5, "pairs_per_node": 1, "total_pairs": 7}
    async with guarding(path) as guard:
        assert (await ask(guard, "a", modes=("psi", "sealed"))).reason == "modes"
        assert await ask(guard, "ab", **limits) == 2
        assert await ask(guard, "cad", **limits) == 1
        refusal = await ask(guard, "ad", **limits)
        assert (refusal.reason, refusal.node) == ("pairs_per_node", "a")
        assert await ask(guard, "defg", **limits) == 2
        assert (await ask(guard, "fg", **limits)).reason == "pairs"
        mock_clock.jump(100)
        assert await ask(guard, "fghi", **limits) == 2
        assert [x for _, x, _, end in await audited(guard) if end == "answered"] == list("abcdefg")


async def test_each_row_counts_towards_the_rate(path, mock_clock):
    async with guarding(path) as guard:
        assert await ask(guard, "abcde", pairs_per_second=3) == 3
        assert (await ask(guard, "de", pairs_per_second=3)).reason == "pairs_per_second"
        mock_clock.jump(0.7)
        assert await ask(guard, "defg", pairs_per_second=3) == 2


async def test_replicas_share_the_rate_and_the_secrets(database, mock_clock):
    secrets = []

    async def make(ledger):
        secrets.append(await ledger.secret("ties"))

    async with ledger_at(database, lambda: NOON) as a, ledger_at(database, lambda: NOON) as b:
        assert await ask(Guard(a), "ab", pairs_per_second=3) == 2
        assert await ask(Guard(b), "cde", pairs_per_second=3) == 1
        async with trio.open_nursery() as nursery:
            for ledger in (a, b) * 3:
                nursery.start_soon(make, ledger)
        assert len(set(secrets)) == 1 and await b.secret("another") not in secrets


async def test_many_full_messages_at_once_fit_the_database_and_cannot_overshoot(path):
    charged = []

    async def one(guard, message):
        nodes = [f"{message}.{row}" for row in range(256)]
        charged.append(await ask(guard, nodes, pairs=600, pairs_per_second=1e12))

    async with guarding(path) as guard, trio.open_nursery() as nursery:
        for message in range(70):
            nursery.start_soon(one, guard, message)
    assert sorted(getattr(each, "reason", "") for each in charged) == [""] * 3 + ["pairs"] * 67
    assert count(path, "charges") == 600


async def test_requests_for_names_are_no_id_checks(path):
    names, limits = Charge("abc", "names", None, None, 1024), policy(probes=5 * 1024 + 8256)
    async with guarding(path) as guard:
        assert all([(await guard.ledger.charge(names, limits)).entries for _ in range(5)])
        assert (await guard.ledger.charge(names._replace(probes=8256), limits)).entries
        assert (await guard.ledger.charge(names, limits)).limit == "probes"


async def test_suggested_ids_are_audited_and_erased_but_are_no_queries(path):
    def disclose(charged):
        return Disclosure(charged, [(1, "refused: max_list")], [("a", "y"), ("a", "z"), ("c", "y")])

    async with guarding(path) as guard:
        assert await ask(guard, "abc", disclose) == 3
        assert await audited(guard, nodes=["b"]) == [("suggest", "b", None, "refused: max_list")]
        assert [x for _, x, _, _ in await audited(guard, nodes=["y"])] == ["a", "c"]
        tally = (await guard.ledger.audit.tallies(Selection()))["abc"]
        assert (tally.outcomes.total(), tally.charged, tally.suggested) == (3, 3, 3)
        assert set(tally.nodes) == set("abc") and not tally.erased

        await guard.ledger.hash_ids(["a", "y"])
        assert await guard.ledger.audit.erase(["a", "y"]) == {"a": 3, "y": 2}
        assert await ask(guard, "a", lambda n: Disclosure(n, suggested=[("a", "z")])) == 1
        assert not await audited(guard, nodes=["a", "y"])


@only_sqlite
@pytest.mark.parametrize("fails", [False, True])
async def test_no_row_leaves_before_its_ids_are_in_the_audit(path, fails):
    async with guarding(path) as guard:
        guard.ledger._database._connection.execute(
            f"""CREATE TRIGGER trap BEFORE INSERT ON audit WHEN new.kind = 'suggested' AND {fails}
                BEGIN SELECT raise(ABORT, 'trapped'); END"""
        )
        reply = await ask(guard, "a", lambda _: Disclosure("row", suggested=[("a", "y")]))
        assert getattr(reply, "reason", reply) == ("ledger" if fails else "row")
        assert (count(path, "charges"), count(path, "audit")) == (1, 1 if fails else 2)
