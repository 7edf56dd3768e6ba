"""What a release wrote must open in every later one. Never edit the files in tests/stored/."""

import os
import pwd
import re
import shutil
import sqlite3
import subprocess
import sys
import time
from collections import Counter
from contextlib import closing
from datetime import date
from pathlib import Path

import pytest

from pplpd import InputError
from pplpd.core.asking.window import Speed
from pplpd.core.ledger.backends import open_ledger
from pplpd.core.policy import Policy, load_peer_settings
from pplpd.daemon.graph_checks import Shrinkage
from pplpd.daemon.json_files import JsonFile, Speeds
from pplpd.daemon.replicas.state_folder import StateFolder, import_state
from pplpd.model.errors import StorageError
from pplpd.model.text import DAY
from tests.helpers.postgres import sql
from tests.helpers.stores import count, ledger_at, prepared, traces
from tests.helpers.support import ROOT, outcomes, pplpd, set_policy, start

STORED = ROOT / "tests/stored/v1"
FIRST = [("ann", "cy"), ("bo", "cy"), ("ann", "di")]
SECOND = [("bo", "di"), ("ann", "ed"), ("bo", "ed")]


def restore(holder, name, afterwards="", version="v1"):
    with closing(sqlite3.connect(holder.folder / f"{name}.db")) as database:
        database.executescript((STORED.parent / version / f"{name}.sql").read_text() + afterwards)


def renewal():
    now = time.time()  # or they would have aged out by today
    return f"UPDATE charges SET at = {now}; UPDATE audit SET time = {now}"


def restore_state(holder, version):
    restore(holder, "jobs", version=version)
    restore(holder, "ledger", renewal(), version)


def restore_from(source, holder, database, dump, **files):
    """Give a holder its state as "files", or in PostgreSQL from "a dump" or "an import" of those.

    Each file has its sample's folder, and SQL to run afterwards. A dump gets all of that SQL.
    """
    if source != "files":
        holder.configure({"database": database})
    if source == "a dump":
        sql(database, (STORED.parent / dump / "postgres.sql").read_text())
        sql(database, "; ".join(["SET search_path = pplpd", *(then for _, then in files.values())]))
    else:
        for name, (version, afterwards) in files.items():
            restore(holder, name, afterwards, version)
    if source == "an import":
        pplpd("state", "import", holder=holder)


@pytest.fixture(params=["this SQLite", "SQLite 3.34"])
def environment(request):
    """RHEL 9 has SQLite 3.34. tests/helpers/programs.sh fetches that one."""
    if request.param == "this SQLite":
        return {}
    if not (library := Path(sys.prefix, "old-sqlite/lib/libsqlite3.so.0")).exists():
        pytest.skip(
            "there is no old SQLite to run: tests/helpers/programs.sh needs micromamba for it"
        )
    # Python links to newer functions too, which we never call. The usual library supplies those.
    usual = re.findall(r"/\S*libsqlite3\S*", Path("/proc/self/maps").read_text())[:1]
    changes = {"LD_PRELOAD": " ".join([str(library), *usual])}
    command = [sys.executable, "-c", "import sqlite3; print(sqlite3.sqlite_version)"]
    if not subprocess.check_output(command, env=changes, text=True).startswith("3.34."):
        pytest.skip("this Python has SQLite built in")
    return changes


def test_jobs_and_the_ledger_of_version_1_open_whole(lab, environment):
    abc, xyz = lab.pair(FIRST, SECOND, run=False)
    restore_state(abc, "v1")
    (abc.folder / "ledger.db.mark").write_text(f"{2:20}\n")
    start(xyz)
    start(abc, environment=environment)
    client = abc.client

    done = list(client.results(1))
    assert outcomes(done) == [("ok", 3), ("linked_locally", None), ("linked_at_peer", None)]
    assert done[0].scores == {"jaccard": 1.0}
    assert [result.y for result in client.ranking(2)] == ["ed", "bo"]
    assert client.job(3).state == "cancelled"
    assert outcomes(client.results(4, wait=True)) == [("linked_locally", None), ("ok", 2)]
    counted = [{k: n for k, n in job.outcomes.items() if n} for job in client.jobs()]
    assert counted == [
        Counter(r.status for r in client.results(job) if not r.reason) for job in (1, 2, 3, 4)
    ]

    [budget] = client.call("budget")
    assert [budget[key]["used"] for key in ("pairs", "pairs_per_node", "probes")] == [2, 2, 48]
    assert [(e["kind"], e["y"], e["outcome"]) for e in client.call("audit")["entries"]] == [
        ("psi", "di", "answered"),
        ("sealed", "ed", "answered"),
        ("degree", None, "refused: degrees"),
    ]
    assert xyz.client.query("abc", "cy", "di").common_neighbours == 2
    [budget] = client.call("budget")
    assert [budget[key]["used"] for key in ("pairs", "pairs_per_node", "total_pairs")] == [3, 3, 3]


def check_sample_of_version_2(abc, xyz):
    client = abc.client
    done = list(client.results(1))
    assert outcomes(done) == [("ok", 3), ("linked_locally", 0), ("linked_at_peer", None)]
    assert done[0].scores == {"jaccard": 1.0, "resource_allocation": pytest.approx(1.56066)}
    assert "total_pairs = 0" in client.job(2).reason and client.job(3).state == "cancelled"
    assert outcomes(client.results(4, wait=True)) == [("linked_locally", None), ("ok", 2)]
    assert [job.outcomes["linked_locally"] for job in client.jobs()] == [1, 0, 0, 1]
    assert client.call("status")["peers"][0]["ids"]["share"] == 0.75
    assert client.submit("xyz", [("ann", "bo")]).job == 5

    entries = client.call("audit")["entries"]
    assert [(entry["kind"], entry["y"]) for entry in entries] == [("psi", "di"), ("overlap", None)]
    set_policy(abc, xyz, pairs_per_node=2)
    assert [xyz.client.query("abc", "cy", "di").limit for _ in "12"] == [None, "pairs_per_node"]
    [budget] = client.call("budget")
    assert [budget[key]["used"] for key in ("pairs", "probes", "total_pairs")] == [3, 8496, 3]


def test_jobs_and_the_ledger_of_version_2_open_whole(lab, environment):
    abc, xyz = lab.pair(FIRST, SECOND, run=False, overlap=True)
    restore_state(abc, "v2")
    start(abc, xyz, environment=environment)
    check_sample_of_version_2(abc, xyz)

    # With these, an old SQLite has met every kind of statement.
    assert abc.client.call("overlap", peer="xyz")["share"] == 0.75
    job = abc.client.submit("xyz", [("ann", "secret")]).job
    assert outcomes(abc.client.results(job, wait=True)) == [("ok", 0)]
    abc.client.forget(job)
    assert not traces("secret", abc.folder.glob("jobs.db*"))


def test_the_first_schema_in_postgres_opens_whole(lab, database):
    sql(database, (STORED.parent / "v2/postgres.sql").read_text())
    sql(database, "UPDATE pplpd.charges SET at = %s", time.time())
    sql(database, "UPDATE pplpd.audit SET time = %s", time.time())
    abc, xyz = lab.pair(FIRST, SECOND, run=False)
    abc.configure({"database": database})
    start(abc, xyz)
    check_sample_of_version_2(abc, xyz)


def check_jobs_of_version_3(abc):
    def ranking(job):
        ranked = abc.client.ranking(job)
        return [(r.x, r.y, r.status, r.common_neighbours or r.estimate) for r in ranked]

    assert ranking(1) == [
        ("ann", "bo", "ok", 4),
        ("bo", "di", "linked_at_peer", 1),
        ("bo", "ann", "ok", 4),
    ]
    assert [job.peer for job in abc.client.jobs()] == ["xyz,uvw", "xyz", "xyz"]
    with pytest.raises(InputError, match="non-links: 6 of its 6 pairs"):
        abc.client.call("evaluation", job=3)
    assert ranking(4)[-3:] == [
        ("cy", "di", "ok", 2),
        ("di", "bo", "linked_at_peer", None),
        ("di", "cy", "ok", 2),
    ]
    assert abc.client.submit("xyz", [("ann", "bo")]).job == 5


def test_jobs_of_version_3_open_whole(lab, environment):
    abc, xyz = lab.pair(FIRST, SECOND, run=False)
    restore(abc, "jobs", version="v3")
    start(xyz)
    start(abc, environment=environment)
    check_jobs_of_version_3(abc)


def test_the_second_schema_in_postgres_opens_whole(lab, database):
    sql(database, (STORED.parent / "v3/postgres.sql").read_text())
    abc, xyz = lab.pair(FIRST, SECOND, run=False)
    abc.configure({"database": database})
    start(abc, xyz)
    check_jobs_of_version_3(abc)


def check_ledger_of_version_3(abc, xyz):
    """xyz has asked about (ann, di) and (bo, ann), and ann was then erased."""
    entries = abc.client.call("audit")["entries"]
    assert [(entry["x"], entry["y"]) for entry in entries] == [(None, "di"), ("bo", None)]
    set_policy(abc, xyz, pairs_per_node=3)
    assert [xyz.client.query("abc", "ann", "ed2").limit for _ in "12"] == [None, "pairs_per_node"]


def test_the_ledger_of_version_3_opens_whole(lab, environment):
    abc, xyz = lab.pair(FIRST, [("p", "q")], run=False)
    restore_state(abc, "v3")
    start(xyz)
    start(abc, environment=environment)
    check_ledger_of_version_3(abc, xyz)
    [summary] = abc.client.call("audit_summary")
    assert summary["links_disclosed"] == 1 and summary["bits_disclosed"] > 3 * 23
    assert any("no looser than the present one" in text for text in summary["unseen"])
    assert abc.client.call("erase", ids=["bo"])["ids"][0]["charges"] == 1


@pytest.mark.parametrize("source", ["a dump", "an import"])
def test_the_third_schema_in_postgres_opens_whole(lab, database, source):
    abc, xyz = lab.pair(FIRST, [("p", "q")], run=False)
    restore_from(source, abc, database, "v4", jobs=("v3", ""), ledger=("v3", renewal()))
    start(abc, xyz)
    check_ledger_of_version_3(abc, xyz)


@pytest.mark.parametrize("source", ["a file", "a dump", "an import"])
async def test_a_ledger_of_version_4_keeps_the_jump_of_its_clock(tmp_path, database, source):
    """Its two entries were a day old when the clock jumped 100 days."""
    folder = StateFolder(tmp_path)
    with closing(sqlite3.connect(folder.ledger)) as file:
        file.executescript((STORED.parent / "v4/ledger.sql").read_text())
        [(jumped_to,)] = file.execute("SELECT until FROM clock_jumps")
    if source == "a dump":
        sql(database, (STORED.parent / "v5/postgres.sql").read_text())
    elif source == "an import":
        async with prepared(database, "abc") as target:
            await import_state(target, folder)
    place = folder.ledger if source == "a file" else database
    async with ledger_at(place, lambda: jumped_to, "abc") as ledger:
        for retention, entries in ((2 * DAY, 2), (DAY / 2, 0)):
            await ledger.tidy({}, retention)
            assert count(place, "audit") == entries
        assert (await ledger.usage("xyz", Policy()))[0].total_pairs == 2


@pytest.mark.parametrize("source", ["files", "a dump", "an import"])
def test_a_job_in_mode_suggest_goes_on_under_its_stored_key(lab, database, source):
    """abc has had its ids named, and has got the row of ann. That of di was refused."""
    ours = [("ann", "cy"), ("bo", "cy"), ("di", "ed")]
    theirs = [(x, middle) for x in ("ann", "bo", "di") for middle in "pq"]
    abc, xyz = lab.pair(ours, theirs, run=False, modes=["suggest"])
    restore(xyz, "ledger", version="v5")
    if source == "an import":
        restore(abc, "ledger", version="v5")
    restore_from(source, abc, database, "v6", jobs=("v4", ""))
    start(abc, xyz)
    abc.client.retry(1)
    ranking = [(r.x, r.y, r.score) for r in abc.client.ranking(1)]
    assert ranking[:2] == [("ann", "bo", 1.0), ("ann", "di", 0.5)]
    assert sorted(ranking[2:]) == [("di", "ann", 0.5), ("di", "bo", 0.5)]
    assert xyz.client.call("budget")[0]["total_pairs"]["used"] == 3
    assert source == "files" or count(database, "suggest_keys") == 2


def test_the_size_of_a_graph_is_recalled_unless_it_is_newer_or_damaged(tmp_path):
    path, shrinkage = Path(shutil.copy(STORED / "graph-size.json", tmp_path)), Shrinkage(tmp_path)
    shrinkage.recall()
    assert "from 100 to 60" in shrinkage.warning
    for text, message in (
        ('{"version": 2}', "from a newer pplpd"),
        ("", "delete it"),
        ("{}", "delete it"),
    ):
        path.write_text(text)
        with pytest.raises(StorageError, match=message):
            shrinkage.recall()


def test_stored_speeds_are_recalled():
    speeds = JsonFile(STORED / "speeds.json", Speeds, "").read()
    assert speeds.peers == {"xyz": {"strict": Speed(seconds=17.5, queries=1500, neighbours=127440)}}


def test_a_peer_file_that_pair_wrote_keeps_its_meaning():
    stored = load_peer_settings(STORED.parent / "v2")["old"]
    assert stored.ask.suite == "strict"
    assert stored.answer == Policy(
        suites=("strict",),
        overlap=True,
        pairs=500,
        probes=131_136_000,
        total_pairs=5000,
        max_list=65536,
        expires=date(2125, 12, 31),
    )


@pytest.mark.parametrize(
    ("history", "totals"),
    [
        ("UPDATE sqlite_sequence SET seq = 70", [70, 0]),
        ("DELETE FROM charges; UPDATE audit SET peer = 'other' WHERE id > 1", [1, 1]),
        ("DELETE FROM audit WHERE id < 3; UPDATE audit SET peer = 'other'", [2, 0]),
    ],
)
async def test_total_pairs_start_from_what_version_1_can_tell(tmp_path, history, totals):
    with closing(sqlite3.connect(tmp_path / "ledger.db")) as database:
        database.executescript((STORED / "ledger.sql").read_text() + history)
    async with open_ledger(tmp_path / "ledger.db") as ledger:
        usages = [(await ledger.usage(peer, Policy()))[0] for peer in ("xyz", "other")]
    assert [usage.total_pairs for usage in usages] == totals


def test_check_refuses_an_sqlite_that_is_too_old(lab, command, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 31, 1))
    assert "needs 3.32 or later" in command("check", holder=lab.holder("abc"), status=1)


@pytest.mark.parametrize("name", ["jobs", "ledger"])
def test_a_newer_database_is_refused_and_left_alone(lab, name):
    abc = lab.holder("abc")
    restore(abc, name, "PRAGMA user_version = 1000")
    before = (abc.folder / f"{name}.db").read_bytes()
    assert "from a newer pplpd" in pplpd("run", holder=abc, status=1).stderr
    assert (abc.folder / f"{name}.db").read_bytes() == before


def test_a_card_and_a_peer_file_of_version_1_name_the_same_peer(lab):
    by_card, by_file = lab.holder("abc"), lab.holder("xyz")
    pplpd("peer", "add", STORED / "old.card", holder=by_card)
    shutil.copy(STORED / "old.toml", by_file.folder / "peers")
    listed = [pplpd("peer", "list", holder=holder).stdout for holder in (by_card, by_file)]
    assert listed[0] == listed[1]
    assert "old.example:7450" in listed[0]


@pytest.mark.parametrize("source", ["files", "a dump", "an import"])
def test_a_named_job_and_its_sent_queries_open_whole(lab, database, source):
    """root has asked about two pairs, in a job that it called week-1."""
    abc, xyz = lab.pair(FIRST, SECOND, run=False)
    abc.trust(xyz, {"ask": {"pairs_per_user": 2}})
    me, pairs = pwd.getpwuid(os.geteuid()), [("ann", "bo"), ("cy", "di")]
    mine = f"UPDATE jobs SET uid = {me.pw_uid}, \"user\" = '{me.pw_name}'"
    restore_from(source, abc, database, "v7", jobs=("v5", mine), ledger=("v6", renewal()))
    start(abc)
    job = abc.client.submit("xyz", pairs, name="week-1")
    assert (job.job, job.state, job.graph_changed) == (1, "done", False) and job.began <= job.ended
    entries = abc.client.call("audit", sent=True)["entries"]
    assert sorted((e["x"], e["y"], e["user"]) for e in entries) == [(*p, "root") for p in pairs]
    if me.pw_name == "root":
        assert abc.client.query("xyz", *pairs[0]).limit == "ask.pairs_per_user"


@pytest.mark.parametrize("source", ["files", "a dump", "an import"])
def test_an_audit_keeps_the_bits_of_its_answers_whatever_the_policy_is_now(lab, database, source):
    """xyz has had a count and two degrees in `strict` at max_list = 65536, and an id check."""
    abc, xyz = lab.pair(FIRST, SECOND, run=False)
    abc.trust(xyz, {"answer": {"modes": []}})
    restore_from(source, abc, database, "v8", ledger=("v7", renewal()))
    start(abc)
    [summary] = abc.client.call("audit_summary")
    assert summary["bits_disclosed"] == 64 + 2 * 32 + 19
    assert "at most 147 bits" in pplpd("audit", "--summary", holder=abc).stdout
