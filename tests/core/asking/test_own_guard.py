"""Our own rules for asking, and the audit of what we sent."""

import csv
import io
import json
import os
import pwd
from contextlib import contextmanager

import pytest

from pplpd import Client, PplpdError
from pplpd.core.ledger.audit_log import Selection
from pplpd.core.ledger.budgets import Charge, Sent, user_account, user_policy
from pplpd.core.ledger.ledger import Receipt
from pplpd.model.text import DAY
from tests.helpers.stores import count, ledger_at, traces
from tests.helpers.support import (
    QuickLab,
    events,
    eventually,
    expected,
    kill,
    outcomes,
    pplpd,
    set_policy,
    split_graph,
    start,
    unlinked_pairs,
)
from tests.helpers.wire import Impostor

FIRST, SECOND = split_graph()
PAIRS = unlinked_pairs(FIRST, SECOND, 30)
ME = pwd.getpwuid(os.geteuid()).pw_name
ALL_MODES = ["psi", "sealed", "blind", "suggest"]


@pytest.fixture(scope="module")
def _both(shared_lab):
    return shared_lab.pair(
        FIRST, SECOND, modes=ALL_MODES, degrees=True, overlap=True, blind_size=32
    )


@pytest.fixture
def both(_both):
    abc, xyz = _both
    yield abc, xyz
    for job in abc.client.jobs():
        abc.client.cancel(job.job)
    set_rules(abc, "modes=none", "pairs_per_user=none")
    set_policy(xyz, abc, pairs=10**12, pairs_per_second=10**9)


def set_rules(holder, *rules):
    pplpd("peer", "set", "xyz", *(f"ask.{rule}" for rule in rules), holder=holder)
    holder.client.call("reload")


def audit(holder, *options):
    return json.loads(pplpd("audit", "--json", *options, holder=holder).stdout)


@contextmanager
def new_entries(holder, *options):
    before, entries = len(audit(holder, *options)), []
    yield entries
    entries += [(e["kind"], e["x"], e["y"]) for e in audit(holder, *options)[before:]]


def allow_more(abc, pairs):
    used = sum(entry["user"] == ME for entry in audit(abc, "--sent"))
    set_rules(abc, f"pairs_per_user={used + pairs}")


def test_what_we_sent_is_what_the_peer_received_in_every_mode(both):
    abc, xyz = both
    set_policy(xyz, abc, pairs_per_second=300)  # The peer then cuts messages of rows short.
    with new_entries(abc, "--sent") as sent, new_entries(xyz) as received:
        abc.client.query("xyz", *PAIRS[0], scores=["jaccard"])
        abc.client.query("xyz", *PAIRS[1], mode="sealed")
        abc.client.query("xyz", *next(iter(FIRST.edges)))  # We link this pair, so it is not sent.
        abc.client.call("overlap", peer="xyz")
        abc.client.score("xyz", PAIRS[:2], mode="blind")
        for _ in range(3):
            abc.client.predict("xyz", mode="suggest", top=1)
    received = [entry for entry in received if entry[0] != "suggested"]
    assert sorted(sent, key=str) == sorted(received, key=str)
    assert {kind for kind, *_ in sent} == {*ALL_MODES, "degree", "overlap", "names"}
    assert not audit(abc) and not audit(xyz, "--sent")
    assert abc.client.call("audit_summary")[0]["pairs"] == 0

    printed = pplpd("audit", "--sent", "--node", PAIRS[1][0], "--format", "csv", holder=abc).stdout
    rows = list(csv.DictReader(io.StringIO(printed)))
    assert {(row["peer"], row["user"], row["outcome"]) for row in rows} == {("xyz", ME, "sent")}
    assert all(PAIRS[1][0] in (row["x"], row["y"]) for row in rows)
    assert pplpd("audit", "--format", "csv", holder=abc).stdout.endswith("x,y,outcome\n")


def test_a_forbidden_mode_or_a_spent_quota_opens_no_connection(lab):
    abc, xyz = lab.pair(FIRST, SECOND, run=False)
    abc.trust(xyz, {"ask": {"modes": ["sealed"], "pairs_per_user": 0}})
    start(abc, xyz)
    results = [abc.client.query("xyz", *PAIRS[0], mode=mode) for mode in ("psi", "blind", "sealed")]
    assert [(each.status, each.limit) for each in results] == [
        *[("refused", "ask.modes")] * 2,
        ("refused", "ask.pairs_per_user"),
    ]
    assert "only mode sealed" in pplpd("query", "xyz", *PAIRS[0], holder=abc, status=3).stderr
    done = pplpd("recommend", "xyz", "n0", "--mode", "suggest", holder=abc, status=3)
    assert "the whole job will be refused" in done.stderr
    assert {
        r.limit for r in abc.client.results(abc.client.submit("xyz", PAIRS).job, wait=True)
    } == {"ask.modes"}
    abc.client.call("left")
    assert not audit(abc, "--sent") and not events(xyz, "connection.opened")
    assert events(abc, "ask.refused")[0]["user"] == ME


def test_new_modes_bind_an_open_job(both):
    abc, xyz = both
    set_policy(xyz, abc, pairs=xyz.client.call("budget")[0]["pairs"]["used"] + 3)
    job = abc.client.submit("xyz", PAIRS).job
    eventually(lambda: abc.client.job(job).limit == "pairs")
    set_rules(abc, "modes=blind")
    with new_entries(xyz) as received:
        set_policy(xyz, abc, pairs=10**12)
        limits = [result.limit for result in abc.client.results(job, wait=True)]
    assert not received and limits.count(None) == 3 and limits.count("ask.modes") == len(PAIRS) - 3


@pytest.mark.parametrize("mode", ["psi", "suggest"])
def test_a_job_stops_at_the_quota_and_goes_on_when_that_is_raised(both, mode):
    abc, xyz = both
    allow_more(abc, 7)
    with new_entries(xyz) as received:
        plan = abc.client.recommend_many("xyz", [f"n{n}" for n in range(12)], mode=mode, pairs=24)
        assert plan.forecast.waits and "ask.pairs_per_user" in plan.forecast.warnings[0]
        eventually(lambda: abc.client.job(plan.job).limit == "ask.pairs_per_user")
        result = abc.client.query("xyz", *PAIRS[0])
    assert (result.status, result.limit) == ("refused", "ask.pairs_per_user") and result.retry_at
    assert sum(kind == mode or kind == "names" for kind, *_ in received) == 7
    set_rules(abc, "pairs_per_user=none")
    assert len({result.x for result in abc.client.ranking(plan.job)}) == 12


def test_a_pair_whose_degrees_and_count_do_not_all_fit_sends_none_of_them(both):
    abc, xyz = both
    allow_more(abc, 2)
    with new_entries(xyz) as received:
        assert abc.client.query("xyz", *PAIRS[0], scores=["jaccard"]).limit == "ask.pairs_per_user"
    assert not received


def test_waiting_for_the_peers_budget_costs_no_quota(both):
    abc, xyz = both
    abc.client.query("xyz", *PAIRS[0])
    allow_more(abc, 3)
    set_policy(xyz, abc, pairs=xyz.client.call("budget")[0]["pairs"]["used"])
    job = abc.client.submit("xyz", PAIRS[:2]).job
    eventually(lambda: abc.client.job(job).limit == "pairs")
    for _ in range(5):
        abc.client.call("wake", job=job)
        abc.client.call("ping", peer="xyz")
    set_policy(xyz, abc, pairs=10**12)
    results = abc.client.results(job, wait=True, timeout=40)
    assert outcomes(results) == expected(FIRST, SECOND, PAIRS[:2])


def test_in_blind_a_query_about_nobody_counts_and_no_entry_has_a_pair(both):
    abc, _ = both
    allow_more(abc, 3)
    hub = max(FIRST, key=FIRST.degree)
    pairs = [next(iter(FIRST.edges)), (hub, "theirs"), ("nobody", "theirs")]
    with new_entries(abc, "--sent") as sent:
        job = abc.client.submit("xyz", pairs, mode="blind", cover=True).job
        statuses = [result.status for result in abc.client.results(job, wait=True)]
    assert statuses == ["linked_locally", "refused", "ok"] and sent == [("blind", None, None)] * 3
    assert abc.client.query("xyz", *PAIRS[0], mode="blind").limit == "ask.pairs_per_user"


def test_erase_reaches_what_we_sent(both):
    abc, _ = both
    abc.client.query("xyz", "patient-7", "n1")
    assert abc.client.call("erase", ids=["patient-7"])["ids"][0]["audit"] == 1
    assert [audit(abc, "--sent")[-1][end] for end in "xy"] == [None, "n1"]
    assert not traces("patient-7", abc.folder.glob("ledger.db*"))


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can call as other users")
def test_each_user_has_a_quota_and_only_the_operator_reads_the_audit(both):
    abc, _ = both
    set_rules(abc, "pairs_per_user=1")
    socket = abc.folder / "pplpd.sock"
    socket.chmod(0o666)
    descriptor = os.open(socket, os.O_PATH)  # The user may not enter the folders above it.
    os.seteuid(40001)
    try:
        with Client(f"/proc/self/fd/{descriptor}") as client:
            limits = [client.query("xyz", *PAIRS[0]).limit for _ in "12"]
            with pytest.raises(PplpdError, match="only the daemon's user or root"):
                client.call("audit", sent=True)
    finally:
        os.seteuid(0)
        os.close(descriptor)
    assert limits == [None, "ask.pairs_per_user"] and audit(abc, "--sent")[-1]["user"] == "40001"


def test_the_entry_is_on_disk_when_the_query_arrives(lab):
    abc, xyz = lab.pair(FIRST, SECOND, run=False)
    on_disk = []

    def answer(_):
        kill(abc)
        on_disk.append(count(abc.folder / "ledger.db", "audit WHERE user IS NOT NULL"))
        return {"type": "linked"}

    with Impostor(xyz, answer):
        start(abc)
        pplpd("query", "xyz", *PAIRS[0], holder=abc, status=1)
        assert eventually(lambda: on_disk) == [1]


def test_replicas_share_the_quota_and_the_audit(tmp_path, postgres):
    with QuickLab(tmp_path) as lab:
        abc, xyz = lab.pair(FIRST, SECOND, run=False)
        abc.configure({"database": postgres.new_database()})
        abc.trust(xyz, {"ask": {"pairs_per_user": 2}})
        a, b = (lab.replica(abc, label) for label in "ab")
        start(a, b, xyz)
        results = [
            each.client.query("xyz", *pair) for each, pair in zip((a, b, a), PAIRS, strict=False)
        ]
        assert outcomes(results) == [*expected(FIRST, SECOND, PAIRS[:2]), ("refused", None)]
        assert [(entry["x"], entry["y"]) for entry in audit(b, "--sent")] == PAIRS[:2]


async def test_the_quota_lasts_a_day_whatever_the_retention(path, mock_clock):
    account, wall = user_account("xyz", "ann"), [1_800_000_000.0]
    charge = Charge(account, "psi", None, None, 0, sent=Sent("xyz", "ann", "a", "b"))

    async def after(seconds):
        mock_clock.jump(seconds)
        wall[0] += seconds
        await ledger.tidy({}, retention=3600)
        return len(await ledger.audit.page(Selection(sent=True), 0, 9)), count(path, "charges")

    async with ledger_at(path, lambda: wall[0]) as ledger:
        assert isinstance(await ledger.charge(charge, user_policy(1)), Receipt)
        assert [await after(3599), await after(2)] == [(1, 1), (0, 1)]
        assert await ledger.charge(charge, user_policy(1)) == (
            "pairs",
            pytest.approx(DAY - 3601),
            None,
        )
        assert await after(DAY) == (0, 0)
        assert isinstance(await ledger.charge(charge, user_policy(1)), Receipt)
