"""Waiting while the daemon is frozen, or its database is away."""

import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

from pplpd import Client, PplpdError
from pplpd.api import connection
from pplpd.api.connection import FreezeWatch, Stream
from pplpd.cli.main import main
from tests.helpers.support import (
    eventually,
    set_policy,
    split_graph,
    start,
    unlinked_pairs,
    write_links,
)

FIRST, SECOND = split_graph()
PAIRS = unlinked_pairs(FIRST, SECOND, 3)


@pytest.fixture(scope="module")
def pair(shared_lab, postgres):
    abc, xyz = shared_lab.pair(FIRST, SECOND, run=False)
    abc.configure({"database": postgres.new_database()})
    start(abc, xyz)
    return abc, xyz


@contextmanager
def frozen(holder):
    holder.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        holder.process.send_signal(signal.SIGCONT)


@contextmanager
def without_budget(pair):
    """Jobs wait meanwhile."""
    abc, xyz = pair
    abc.client.query("xyz", *PAIRS[0])
    set_policy(xyz, abc, pairs=xyz.client.call("budget")[0]["pairs"]["used"])
    try:
        yield
    finally:
        set_policy(xyz, abc, pairs=10**9)


def command_at(holder, *words):
    return lambda: main([*map(str, words), "-c", str(holder.config)]) == 0


def call_at(holder, use):
    def call():
        with Client(config=holder.config) as client:
            return len(use(client))

    return call


def test_every_wait_outlasts_the_database(pair, postgres, tmp_path, caplog):
    abc, path = pair[0], write_links(tmp_path / "pairs.csv", PAIRS)
    job = abc.client.recommend("xyz", "n1", shortlist=3).job
    abc.client.ranking(job)
    before = [
        command_at(abc, "submit", "xyz", path, "--wait"),
        command_at(abc, "recommend", "xyz", "n2", "--shortlist", 3),
        command_at(abc, "evaluate", "--peer", "xyz", "--pairs", 10),
        call_at(abc, lambda client: client.score("xyz", PAIRS)),
        call_at(abc, lambda client: client.predict("xyz", ["n3"], shortlist=3)),
    ]
    during = [
        command_at(abc, "results", job, "--wait"),
        command_at(abc, "results", job, "--ranked"),
        call_at(abc, lambda client: client.table(job)),
        call_at(abc, lambda client: client.ranking(job)),
        call_at(abc, lambda client: list(client.watch(job))),
        call_at(abc, lambda client: list(client.results(job, wait=True))),
    ]
    with ThreadPoolExecutor(len(before + during)) as threads:
        with without_budget(pair):
            waits = [threads.submit(wait) for wait in before]
            eventually(lambda: abc.client.call("status")["jobs"]["waiting"] == len(before))
            with postgres.away():
                waits += [threads.submit(wait) for wait in during]
                eventually(lambda: caplog.text.count("for the daemon's database") == len(waits))
                with pytest.raises(TimeoutError) as raised:
                    abc.client.ranking(job, timeout=0)
                assert raised.value.job == job
                with pytest.raises(PplpdError):  # it does not wait for the job either
                    abc.client.table(job, wait=False)
        assert all(wait.result() for wait in waits)


def test_a_frozen_daemon_is_reported_and_waited_for(pair, monkeypatch, caplog):
    monkeypatch.setattr(connection, "_PROBE_SECONDS", 0.1)
    abc, long_line = pair[0], ["c" * 1000] * 1000  # more than the socket holds
    calls = [
        command_at(abc, "status"),
        call_at(abc, lambda client: client.call("send_part", part=0, nodes=long_line) or "sent"),
    ]
    with ThreadPoolExecutor() as threads:
        with frozen(abc):
            waits = [threads.submit(call) for call in calls]
            eventually(lambda: caplog.text.count("does not respond") == len(calls))
        assert all(wait.result() for wait in waits)


def test_a_slow_call_is_no_frozen_daemon(pair, caplog):
    watch = FreezeWatch(pair[0].folder / "pplpd.sock", float("inf"))
    watch._due = 0
    watch.check()
    assert not caplog.text


def test_a_timeout_holds_while_the_backlog_is_full(tmp_path):
    with ExitStack() as stack:
        listener, first = (stack.enter_context(socket.socket(socket.AF_UNIX)) for _ in range(2))
        listener.bind(path := str(tmp_path / "sock"))
        listener.listen(0)
        first.connect(path)
        with pytest.raises(TimeoutError):
            Client(path).call("status", timeout=0.1)


def test_a_submit_that_loses_the_daemon_at_its_last_call_says_what_may_have_happened(
    pair, monkeypatch
):
    client = pair[0].client

    def lose_the_next_reply(_forecast):
        monkeypatch.setattr(Stream, "read_line", lambda *_: b"")

    with pytest.raises(PplpdError, match=r"job \d+ may have been queued.*the daemon stopped"):
        client.submit("xyz", PAIRS, on_forecast=lose_the_next_reply)
