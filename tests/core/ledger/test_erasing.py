"""Erasing an id from the ledger hands no budget back, in either store."""

import random

from pplpd.core.ledger.audit_log import Selection
from pplpd.core.ledger.budgets import Account, Charge, Usage
from pplpd.core.ledger.charges import add_keys
from pplpd.storage import database
from tests.core.answering.test_guard import ANSWER, NOON, ask, guarding, policy
from tests.helpers.stores import ledger_at


async def saved_ids(ledger):
    columns = [f"SELECT {end} FROM {table}" for table in ("charges", "audit") for end in "xy"]
    rows = await ledger._database.read(" UNION ".join([*columns, "SELECT node FROM totals"]))
    return {name for (name,) in rows if name}


async def erase(ledger, *ids):
    return await ledger.hash_ids(ids), await ledger.audit.erase(ids)


async def test_a_charge_counts_under_its_hash_until_it_leaves_the_window(path, mock_clock):
    limits = policy(pairs_per_node=3)
    async with guarding(path) as guard:
        for pair in (("ann", "bo"), ("cy", "ann")):
            await ask(guard, limits, *pair)
            mock_clock.jump(10)
        before = await guard.ledger.usage("abc", limits)
        assert await erase(guard.ledger, "ann", "nobody") == ({"ann": 2}, {"ann": 2})
        assert await guard.ledger.usage("abc", limits) == before

    async with guarding(path, lambda: NOON + 20) as guard:
        ledger = guard.ledger
        assert await ask(guard, limits, "ann", "di") is ANSWER
        refusal = await ask(guard, limits, "ed", "ann")
        assert (refusal.reason, refusal.node, refusal.retry_after) == ("pairs_per_node", "ann", 80)
        [hashed] = await saved_ids(ledger) - {"bo", "cy", "di", "ed"}
        assert hashed.startswith("erased:")
        rows = await ledger.audit.page(Selection(), 0, 9)
        assert [row[4:6] for row in rows] == [
            (None, "bo"),
            ("cy", None),
            (None, "di"),
            ("ed", None),
        ]

        mock_clock.jump(100)
        await ledger.tidy({"abc": limits}, retention=10**6)
        assert await saved_ids(ledger) == {"bo", "cy", "di", "ed"}


async def test_erasing_at_any_moment_changes_no_verdict(path, monkeypatch):
    """The oracle is the bare rules, which never hear of an erasure."""
    monkeypatch.setattr(database, "_SLICE", 7)
    chooser, limits = random.Random(1), policy(pairs_per_node=9)
    accounts = {"abc": Account(), "uvw": Account()}
    async with ledger_at(path, lambda: NOON) as ledger:
        for step in range(120):
            charge = Charge(
                chooser.choice(list(accounts)), "psi", *chooser.sample("abcdefgh", 2), 1
            )
            wanted = accounts[charge.peer].charge(charge, limits, NOON)
            verdict = await ledger.charge(charge, limits)
            if isinstance(wanted, Usage):
                assert verdict.usage == wanted
            else:
                assert (verdict.limit, verdict.node) == (wanted.limit, wanted.node)
            if step % 10 == 9:
                await erase(ledger, *chooser.sample("abcd", 2))
            if step == 40:  # as an import brings, and ahead of ours in order
                await ledger._database.write_transaction(lambda db: add_keys(db, ["0"]))
        await erase(ledger, *"abcd")
        assert await saved_ids(ledger) & set("abcdefgh") == set("efgh")
