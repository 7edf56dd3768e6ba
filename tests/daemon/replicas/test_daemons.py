"""Two replicas of xyz behind a balancer, and their peer abc. The tests leave all three running."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pytest

from pplpd import Client, PplpdError
from tests.helpers.balancer import balancer
from tests.helpers.holders import Holder
from tests.helpers.postgres import sql
from tests.helpers.support import (
    TRUSTING,
    QuickLab,
    events,
    eventually,
    expected,
    health,
    kill,
    outcomes,
    set_policy,
    settled_events,
    split_graph,
    start,
    unlinked_pairs,
    write_links,
)

FIRST, SECOND = split_graph()
PAIRS = unlinked_pairs(FIRST, SECOND, 300)


class Fleet(NamedTuple):
    abc: Holder
    replicas: list[Holder]
    url: str

    def wait_until_whole(self):
        def is_whole(replica):
            return len(replica.client.call("status")["replicas"]) == 2 and health(replica) == 200

        eventually(lambda: all(map(is_whole, self.replicas)))


@pytest.fixture(scope="module")
def _fleet(postgres, tmp_path_factory):
    with QuickLab(tmp_path_factory.mktemp("lab")) as lab:
        abc, xyz = lab.pair(FIRST, SECOND, run=False)
        url = postgres.new_database()
        with_password = url.partition("?")[0].replace("pplpd@", f"pplpd:{postgres.password}@")
        xyz.configure({"database": with_password})
        replicas = [lab.replica(xyz, label) for label in "ab"]
        with balancer([replica.port for replica in replicas]) as port:
            abc.trust(xyz, {"address": f"127.0.0.1:{port}"})
            start(abc, *replicas)
            yield Fleet(abc, replicas, url)


@pytest.fixture
def fleet(_fleet):
    _fleet.wait_until_whole()
    return _fleet


def ok(holder, event):
    return sum(each["outcome"] == "ok" for each in settled_events(holder, event))


def warnings(replica):
    return " ".join(replica.client.call("status")["warnings"])


def test_a_peers_job_spreads_over_replicas_that_have_one_budget(fleet):
    abc, (a, b), _ = fleet
    before = [ok(replica, "query.answered") for replica in (a, b)]
    used = a.client.call("budget")[0]["pairs"]["used"]
    for replica in (a, b):
        set_policy(replica, abc, pairs=used + 100)
    job = abc.client.submit("xyz", pairs := PAIRS[:150]).job
    eventually(lambda: (now := abc.client.job(job)).state == "waiting" and now.done == 100)
    shares = [ok(r, "query.answered") - n for r, n in zip((a, b), before, strict=True)]
    assert sum(shares) == 100 and min(shares) > 0
    assert [r.client.call("budget")[0]["pairs"]["left"] for r in (a, b)] == [0, 0]
    assert a.client.call("audit")["entries"][:100] == b.client.call("audit")["entries"][:100]

    for replica in (a, b):
        set_policy(replica, abc, **TRUSTING)
    abc.client.call("reload")  # which ends the job's wait
    assert outcomes(abc.client.results(job, wait=True)) == expected(FIRST, SECOND, pairs)


def test_status_lists_the_replicas_and_warns_of_differences(fleet, command, tmp_path):
    abc, (a, b), _ = fleet
    listed = json.loads(command("status", "--json", holder=a))["replicas"]
    assert {(r["pid"], r["this"]) for r in listed} == {
        (a.process.pid, True),
        (b.process.pid, False),
    }
    assert f"127.0.0.1:{b.port}, graph" in command("status", holder=a)
    eventually(lambda: "differs" not in warnings(a))

    other = write_links(tmp_path / "other.csv", [*SECOND.edges, ("one", "more")])
    b.configure({"graph": {"path": str(other)}})
    b.client.call("reload")
    eventually(lambda: "the graph differs at" in warnings(a))
    assert f"(pid {b.process.pid})" in warnings(a) and "policy differs" not in warnings(a)

    b.configure({"graph": {"path": str(write_links(other, list(SECOND.edges)[::-1]))}})
    set_policy(b, abc, pairs=7)
    eventually(lambda: "policy differs" in (said := warnings(a)) and "graph differs" not in said)
    set_policy(b, abc, **TRUSTING)


def test_any_replica_shows_a_job_and_it_finishes_when_one_dies(fleet):
    abc, (a, b), url = fleet
    abc.process.send_signal(signal.SIGSTOP)  # so that both sit on their leases
    try:
        job = a.client.submit("abc", PAIRS).job
        eventually(lambda: sql(url, "SELECT count(DISTINCT replica) FROM pplpd.leases") == [(2,)])
        kill(a)
    finally:
        abc.process.send_signal(signal.SIGCONT)
    assert b.client.job(job).done < len(PAIRS)
    # Spares the wait for the lease to lapse.
    dead = "(facts::json->>'pid')::int = %s"
    sql(url, f"UPDATE pplpd.replicas SET until = 0 WHERE {dead}", a.process.pid)
    a.launch()
    wanted = expected(SECOND, FIRST, PAIRS)
    assert outcomes(b.client.results(job, wait=True)) == wanted
    a.wait_until_ready()
    assert outcomes(a.client.results(job)) == wanted
    a.client.forget(job)
    assert b.client.jobs() == []


def test_one_replica_plans_a_table_and_the_other_retries_and_reads_it(fleet):
    abc, (a, b), _ = fleet
    set_policy(abc, a, total_pairs=abc.client.call("budget")[0]["total_pairs"]["used"] + 7)
    job = a.client.recommend_many("abc", ["n1", "n2", "n3"], shortlist=5).job
    so_far = b.client.ranking(job)
    set_policy(abc, a, total_pairs=10**9)
    assert [result.x for result in so_far if not result.partial] == ["n1"] * 5

    b.client.retry(job)
    table = b.client.ranking(job)
    assert [(result.x, result.rank) for result in table] == [
        (x, rank) for x in ("n1", "n2", "n3") for rank in range(1, 6)
    ]
    assert outcomes(table) == expected(SECOND, FIRST, [(result.x, result.y) for result in table])
    assert a.client.ranking(job) == table
    a.client.forget(job)


def test_a_rolling_restart_loses_no_single_query(fleet):
    def restart_in_turn():
        for replica in fleet.replicas:
            replica.stop()
            start(replica)
            fleet.wait_until_whole()

    results = []
    with ThreadPoolExecutor() as pool, Client(config=fleet.abc.config) as client:
        client.call("ping", peer="xyz")  # A replica resets a connection that it has yet to accept.
        restarting = pool.submit(restart_in_turn)
        while not restarting.done():
            results.append(client.query("xyz", *PAIRS[0]))
        restarting.result()
    assert set(outcomes(results)) == set(expected(FIRST, SECOND, PAIRS[:1]))


def test_without_the_database_peers_wait_and_then_all_goes_on(fleet, postgres):
    abc, (a, b), _ = fleet
    with postgres.away():
        job = abc.client.submit("xyz", PAIRS[:20]).job
        eventually(lambda: "ledger cannot be written" in (abc.client.job(job).reason or ""))
        eventually(lambda: health(a) == health(b) == 503)
        assert "peers are being refused" in (said := warnings(a))
        with pytest.raises(PplpdError, match="the database db") as error:
            a.client.submit("abc", PAIRS)
        assert "the database db" in a.client.query("abc", *PAIRS[0]).reason  # It has no audit.
        assert abc.client.job(job).done == 0
    fleet.wait_until_whole()
    abc.client.call("reload")
    assert outcomes(abc.client.results(job, wait=True)) == expected(FIRST, SECOND, PAIRS[:20])
    assert "being refused" not in warnings(a) and events(a, "database.back")
    assert "holds a password" in events(a, "database.warning")[0]["detail"]
    assert postgres.password not in f"{said}{error.value}{a.log.read_text()}"
    assert not list(a.folder.glob("*.db*"))
