"""The queue, through real daemons."""

import csv
import io
import json
import random
import re
import resource
import signal
import subprocess
import sys
from datetime import date

import pytest

from pplpd import InputError, PplpdError
from pplpd.core.asking.window import WIDEST
from tests.helpers.stores import count
from tests.helpers.support import (
    QuickLab,
    events,
    eventually,
    expected,
    kill,
    outcomes,
    pplpd,
    set_policy,
    settled_events,
    some_pairs,
    split_graph,
    start,
    unlinked_pairs,
)
from tests.helpers.wire import Impostor

FIRST, SECOND = split_graph()


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def server(request):
    return request.getfixturevalue("postgres") if request.param == "postgres" else None


@pytest.fixture(scope="module")
def pair(server, tmp_path_factory):
    with QuickLab(tmp_path_factory.mktemp("lab"), server) as lab:
        yield lab.pair(FIRST, SECOND)


@pytest.fixture
def either_lab(server, tmp_path):
    with QuickLab(tmp_path, server) as lab:
        yield lab


def as_text(pairs):
    return "x,y\n" + "".join(f"{x},{y}\n" for x, y in pairs)


def when(holder, job, state):
    return eventually(lambda: (now := holder.client.job(job.job)).state == state and now)


def finished(holder, job):
    return outcomes(holder.client.results(job.job, wait=True))


def test_a_job_from_submit_to_forget(pair):
    # Our own links need no query, and so fill more than a page cheaply.
    abc, chooser = pair[0], random.Random(1)
    pairs = some_pairs(FIRST, SECOND, 100) + chooser.choices(list(FIRST.edges), k=1000)
    chooser.shuffle(pairs)
    done = pplpd("submit", "xyz", "-", "--wait", "--json", holder=abc, input=as_text(pairs))
    job = json.loads(done.stdout)["job"]
    assert json.loads(done.stdout) == {"job": job, "pairs": 1100}
    assert "is done" in done.stderr and "pairs/s" not in done.stderr  # no bar off a terminal
    state = json.loads(pplpd("jobs", job, "--json", holder=abc).stdout)
    assert (state["state"], state["done"], state["pairs"]) == ("done", 1100, 1100)

    rows = list(csv.DictReader(io.StringIO(pplpd("results", job, holder=abc).stdout)))
    assert [(row["x"], row["y"]) for row in rows] == pairs
    counts = [
        (r["status"], int(r["common_neighbours"]) if r["common_neighbours"] else None) for r in rows
    ]
    assert counts == expected(FIRST, SECOND, pairs)
    pplpd("forget", job, holder=abc)
    assert f"no job {job}" in pplpd("results", job, holder=abc, status=2).stderr


def test_ids_stay_text_in_spreadsheets_and_exact_in_json(pair):
    abc = pair[0]
    ids = ["=1+1", "+45", "-2", "@SUM(A1)", 'a,"b";=c', "two\rlines", "\x1b[2J", "007", "é"]
    job = abc.client.submit("xyz", [(name, "n0") for name in ids]).job
    lines = pplpd("results", job, "--wait", "--format", "jsonl", holder=abc).stdout.splitlines()
    assert [json.loads(line)["x"] for line in lines] == ids
    command = [sys.executable, "-m", "pplpd", "results", str(job), "-c", abc.config]
    rows = csv.DictReader(io.StringIO(subprocess.check_output(command).decode(), newline=""))
    guarded = ["'=1+1", "'+45", "'-2", "'@SUM(A1)", """'a,"b";'=c"""]
    assert [row["x"] for row in rows] == guarded + ids[5:]
    assert "\x1b" not in pplpd("audit", holder=pair[1]).stdout


@pytest.mark.parametrize("bad", ["n1,n1", "n1,", "alone"])
def test_a_bad_line_is_named_and_nothing_is_queued(pair, tmp_path, bad):
    abc, path = pair[0], tmp_path / "pairs.csv"
    path.write_text(as_text([("n1", "n2")] * 4500) + f"\n{bad}\nn3,n4\n")
    before = abc.client.jobs()
    assert "line 4503" in pplpd("submit", "xyz", path, holder=abc, status=2).stderr
    assert abc.client.jobs() == before
    eventually(lambda: count(abc.jobs_place, "pairs") == sum(job.pairs for job in before))


def test_jobs_share_a_peer_and_a_query_goes_ahead(pair):
    abc, pairs = pair[0], unlinked_pairs(FIRST, SECOND, 40)
    big = abc.client.submit("xyz", pairs * 300)
    assert finished(abc, abc.client.submit("xyz", pairs)) == expected(FIRST, SECOND, pairs)
    assert abc.client.query("xyz", *pairs[0]).status == "ok"
    with pytest.raises(InputError, match="cancel it first"):
        abc.client.forget(big.job)
    cancelled = abc.client.cancel(big.job)
    assert cancelled.state == "cancelled" and 0 < cancelled.done < 6000
    results = list(abc.client.results(big.job))
    assert [(r.x, r.y) for r in results] == pairs * 300
    assert sum(r.reason == "cancelled" for r in results) == 12_000 - cancelled.done


def test_kills_on_either_side_lose_and_double_nothing(lab):
    abc, xyz = lab.pair(FIRST, SECOND, pairs_per_second=150, pairs=40)
    pairs, chooser = some_pairs(FIRST, SECOND, 360), random.Random(1)
    job = abc.client.submit("xyz", pairs)
    # The budget grows in steps, so that however slow a start is, the job outlasts the kills.
    for step, victim in enumerate((abc, xyz, abc, xyz, xyz, abc), 2):
        kill(victim)
        start(victim)
        done = abc.client.job(job.job).done
        assert done < len(pairs)
        set_policy(xyz, abc, pairs=40 * step)
        abc.client.call("reload")  # which ends a job's wait
        enough = done + chooser.randrange(15)
        eventually(lambda enough=enough: abc.client.job(job.job).done > enough)
    set_policy(xyz, abc, pairs=10**6, pairs_per_second=10**6)
    abc.client.call("reload")
    results = list(abc.client.results(job.job, wait=True))
    assert [(r.x, r.y) for r in results] == pairs
    assert outcomes(results) == expected(FIRST, SECOND, pairs)
    received = [e for e in events(abc, "query.asked") if e["outcome"] in ("ok", "linked_at_peer")]
    assert xyz.client.call("budget")[0]["pairs"]["used"] >= len(received)
    assert len(received) >= sum(r.status != "linked_locally" for r in results)


def test_a_job_waits_for_a_peer_and_outlives_ctrl_c_and_holds_up_no_other_peer(lab):
    abc, xyz = lab.pair(FIRST, SECOND, run=False)
    slow = lab.holder("slow")
    abc.trust(slow)
    start(abc)
    pairs = unlinked_pairs(FIRST, SECOND, 40)
    (lab.folder / "pairs").write_text(as_text(pairs))
    command = [
        sys.executable,
        "-m",
        "pplpd",
        "submit",
        "xyz",
        lab.folder / "pairs",
        "--wait",
        "-c",
        abc.config,
    ]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True
    ) as waiter:
        assert any("waiting until 20" in line for line in waiter.stderr)
        waiter.send_signal(signal.SIGINT)
        assert "Job 1 goes on" in waiter.stderr.read()
    [job] = abc.client.jobs()
    assert (waiter.returncode, job.state, "cannot reach xyz" in job.reason) == (
        130,
        "waiting",
        True,
    )

    with Impostor(slow, lambda _: {"type": "working"}) as impostor:
        stuck = abc.client.submit("slow", pairs)
        eventually(lambda: impostor.requests)
        start(xyz)
        assert finished(abc, job) == expected(FIRST, SECOND, pairs)
        assert abc.client.cancel(stuck.job).done == 0


def test_spent_budgets_hold_up_only_what_they_must(either_lab):
    abc, xyz = either_lab.pair(FIRST, SECOND, pairs_per_node=4, max_list=32)
    busy = [("busy", f"b{n}") for n in range(40)]
    others = [(f"p{n}", f"q{n}") for n in range(20)]
    hub = max(FIRST, key=FIRST.degree)
    assert FIRST.degree[hub] > 32
    job = abc.client.submit("xyz", [*busy, (hub, "nobody"), *others])
    waiting = when(abc, job, "waiting")
    assert "pairs_per_node = 4" in waiting.reason and waiting.until > waiting.submitted
    eventually(lambda: abc.client.job(job.job).done == 4 + 1 + 20)
    assert abc.client.job(job.job).refused == 1
    assert "(1 refused, 0 failed)" in pplpd("jobs", holder=abc).stdout

    set_policy(xyz, abc, pairs_per_node=100, pairs=30, window="2s")
    assert finished(abc, job) == [("ok", 0)] * 40 + [("refused", None)] + [("ok", 0)] * 20

    set_policy(xyz, abc, modes=[])
    asked = len(settled_events(xyz, "query.answered"))
    assert finished(abc, abc.client.submit("xyz", others)) == [("refused", None)] * 20
    assert len(settled_events(xyz, "query.answered")) == asked + 1


def limit_files(holder, size):
    """As a full disk does, this fails every write that would make a file grow past `size`."""
    resource.prlimit(holder.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def test_a_full_disk_refuses_answers_and_loses_no_accepted_job(lab):
    abc, xyz = lab.pair(FIRST, SECOND)
    pairs = unlinked_pairs(FIRST, SECOND, 100)
    limit_files(xyz, 32)
    refusal = abc.client.query("xyz", *pairs[0])
    assert (refusal.status, refusal.limit) == ("refused", "ledger")
    assert "being refused" in xyz.client.call("status")["warnings"][0]
    job = abc.client.submit("xyz", pairs)
    assert when(abc, job, "waiting").done == 0

    limit_files(abc, 32)
    limit_files(xyz, resource.RLIM_INFINITY)
    with pytest.raises(PplpdError, match=r"cannot write jobs\.db"):
        abc.client.submit("xyz", pairs)
    eventually(lambda: "cannot write ledger.db" in (abc.client.job(job.job).reason or ""))
    limit_files(abc, resource.RLIM_INFINITY)
    assert finished(abc, job) == expected(FIRST, SECOND, pairs)
    assert len(abc.client.jobs()) == 1


def test_a_job_ends_at_a_limit_that_never_renews(either_lab):
    abc, xyz = either_lab.pair(FIRST, SECOND, total_pairs=10)
    pairs = unlinked_pairs(FIRST, SECOND, 200)
    job = abc.client.submit("xyz", pairs)
    ended = when(abc, job, "done")
    assert (ended.outcomes["ok"], ended.outcomes["refused"]) == (10, 190)
    assert "total_pairs = 10" in ended.reason and ended.until is None
    assert len(xyz.client.call("audit")["entries"]) <= 10 + WIDEST  # those in flight
    assert [e["limit"] for e in events(xyz, "budget.low")] == ["total_pairs"]

    set_policy(xyz, abc, total_pairs=1000, expires=date(2020, 1, 1))
    before = len(xyz.client.call("audit")["entries"])
    assert "expires = 2020-01-01" in when(abc, abc.client.submit("xyz", pairs), "done").reason
    assert len(xyz.client.call("audit")["entries"]) == before + 1
    assert events(xyz, "policy.expiring")
    shown = pplpd("budget", holder=xyz).stdout
    assert re.search(r"total_pairs \(ever\) +10 +990 +1,000", shown) and "2020-01-01" in shown


def test_a_job_that_has_waited_still_saves_as_it_goes(lab):
    abc, xyz = lab.pair(FIRST, SECOND, run=False, pairs_per_second=5)
    start(abc)
    job = abc.client.submit("xyz", unlinked_pairs(FIRST, SECOND, 1000))
    when(abc, job, "waiting")
    start(xyz)
    abc.client.call("reload")  # which ends the wait
    assert len(eventually(lambda: list(abc.client.results(job.job)))) < job.pairs
