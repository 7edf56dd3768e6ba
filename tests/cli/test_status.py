"""`status --wait`, which scripts run after they have started a daemon."""

import json
import socket
import threading
import time

import pytest

from pplpd.cli.loopback import LoopbackDaemon
from pplpd.cli.main import main
from pplpd.model.settings import load_config
from tests.helpers.support import write_links


@pytest.fixture
def daemon(tmp_path):
    """A daemon that is set up, but not started."""
    daemon = LoopbackDaemon(tmp_path / "abc", "abc", write_links(tmp_path / "g.csv", [("a", "b")]))
    yield daemon
    daemon.stop()


@pytest.mark.slow
def test_it_waits_for_a_daemon_that_starts_later(daemon, command):
    assert "no daemon answers" in command("status", holder=daemon, status=1)
    start = threading.Timer(0.2, daemon.launch)
    start.start()
    printed = command("status", "--wait", "--timeout", "2m", "--json", holder=daemon)
    start.join()
    assert json.loads(printed)["pid"] == daemon.process.pid
    assert "ready, " in command("status", "--wait", holder=daemon)


@pytest.mark.parametrize("state", ["absent", "left by a crash", "frozen"])
def test_it_exits_4_at_the_timeout_whatever_the_state_of_the_socket(daemon, capsys, state):
    path = load_config(daemon.config).socket
    path.parent.mkdir(exist_ok=True)
    with socket.socket(socket.AF_UNIX) as listener:
        if state != "absent":
            listener.bind(str(path))
        if state == "frozen":
            listener.listen()
        started = time.monotonic()
        status = main(["status", "--wait", "--timeout", "0.3s", "--json", "-c", str(daemon.config)])
    assert time.monotonic() - started >= 0.3
    failure = json.loads(capsys.readouterr().out)
    assert status == failure["exit_status"] == 4 and "timed out" in failure["error"]


def test_it_does_not_wait_for_a_missing_configuration(command, tmp_path):
    assert "no configuration" in command("status", "--wait", "-c", tmp_path / "none", status=2)
