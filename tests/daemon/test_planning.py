"""Plans take turns, and end with their caller."""

import json
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest

from pplpd import Client
from pplpd.api.rpc import socket_address
from tests.helpers.support import eventually, split_graph, start_watched, whole_lines

# Each plan notes that it has begun, and waits for as long as the file `hold` exists.
HOLD_EACH_PLAN = """
import pathlib, time, trio
from pplpd.jobs import planning

def held(plan):
    def waiting(*arguments):
        notes.write("began\\n")
        try:
            while pathlib.Path(notes.name).with_name("hold").exists():
                trio.from_thread.check_cancelled()
                time.sleep(0.01)
            return plan(*arguments)
        finally:
            notes.write("ended\\n")
    return waiting

for name in ("for_one_node", "for_many_nodes", "for_evaluation"):
    setattr(planning, name, held(getattr(planning, name)))
"""
CALLS = {"recommend": {"x": "n1", "shortlist": 2}, "predict": {"pairs": 2}, "evaluate": {}}


@pytest.fixture(scope="module")
def daemon(shared_lab):
    abc, _ = shared_lab.pair(*split_graph(), run=False)
    abc.notes = start_watched(abc, HOLD_EACH_PLAN)
    abc.hold = abc.notes.with_name("hold")
    return abc


@pytest.fixture
def abc(daemon):
    daemon.notes.write_text("")
    daemon.hold.touch()
    return daemon


def send(abc, method, number=1, **more):
    request = {
        "jsonrpc": "2.0",
        "method": method,
        "params": {"peer": "xyz", **CALLS[method], **more},
    }
    connection = socket.socket(socket.AF_UNIX)
    with socket_address(abc.folder / "pplpd.sock") as address:
        connection.connect(address)
    connection.sendall(json.dumps(request | ({"id": number} if number else {})).encode() + b"\n")
    return connection


def reply_on(connection):
    with connection.makefile() as lines:
        return json.loads(lines.readline())["result"]


def job_numbers(abc):
    return [job.job for job in abc.client.jobs()]


@pytest.mark.parametrize("method", CALLS)
def test_a_plan_stops_when_its_caller_hangs_up(abc, method):
    before = job_numbers(abc)
    with send(abc, method):
        eventually(lambda: whole_lines(abc.notes) == ["began"])
    eventually(lambda: whole_lines(abc.notes) == ["began", "ended"])
    assert job_numbers(abc) == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_command_leaves_no_job(abc, number):
    before = job_numbers(abc)
    words = [sys.executable, "-m", "pplpd", "recommend", "xyz", "--all", "-c", abc.config]
    with subprocess.Popen(words) as command:
        eventually(lambda: whole_lines(abc.notes))
        command.send_signal(number)
    eventually(lambda: "ended" in whole_lines(abc.notes))
    assert job_numbers(abc) == before


def test_a_caller_that_only_stops_sending_or_wants_no_reply_gets_its_job(abc):
    before = job_numbers(abc)
    send(abc, "recommend", number=None).close()
    with send(abc, "recommend") as connection:
        connection.shutdown(socket.SHUT_WR)
        eventually(lambda: whole_lines(abc.notes) == ["began"] * 2)
        abc.hold.unlink()
        assert reply_on(connection)["job"] in job_numbers(abc)
    eventually(lambda: len(job_numbers(abc)) == len(before) + 2)


@pytest.mark.parametrize("method", ["recommend", "evaluate"])
def test_many_plans_at_once_take_turns_and_keep_nobody_from_the_socket(abc, method):
    with ExitStack() as stack:
        callers = [stack.enter_context(send(abc, method, dry_run=True)) for _ in range(48)]
        eventually(lambda: len(whole_lines(abc.notes)) >= 3)
        with Client(config=abc.config) as newcomer:
            assert newcomer.call("status", timeout=30)["state"] == "ready"
        assert whole_lines(abc.notes) == ["began"] * 3
        abc.hold.unlink()
        assert all(reply_on(each)["candidates"] for each in callers)
