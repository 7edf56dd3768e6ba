"""What the daemon and its commands do for the unit's sake. tests/system/service.py boots one."""

import contextlib
import os
import pwd
import resource
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import trio

from pplpd import PplpdError
from pplpd.daemon import check
from pplpd.daemon.systemd import Notifier
from pplpd.model import unit
from pplpd.model.settings import load_config
from tests.helpers.holders import Holder
from tests.helpers.support import ROOT, eventually

UNIT = (ROOT / "systemd/pplpd.service").read_text().splitlines()


def reader_of(holder):
    """The process that reads the graph, once it has begun to."""
    for children in Path(f"/proc/{holder.process.pid}/task").glob("*/children"):
        for child in children.read_text().split():
            if Path(f"/proc/{child}/oom_score_adj").read_text() == "1000\n":
                return int(child)
    return None


def dumps_core(folder, first_line):
    """Whether the kernel dumps a Python that runs `first_line` and then aborts."""
    allow = "import os, resource; resource.setrlimit(resource.RLIMIT_CORE, (4096, 4096))"
    script = f"{allow}\n{first_line}\nos.abort()"
    with subprocess.Popen(
        [sys.executable, "-c", script], cwd=folder, stdin=subprocess.PIPE
    ) as child:
        ended = os.waitid(os.P_PID, child.pid, os.WEXITED | os.WNOWAIT)
    assert ended.si_status == signal.SIGABRT
    return ended.si_code == os.CLD_DUMPED


@pytest.mark.parametrize("module", ["pplpd", "pplpd.daemon.loader_child"])
def test_neither_a_command_nor_the_reader_dumps_core(tmp_path, module):
    if not resource.getrlimit(resource.RLIMIT_CORE)[1] or not dumps_core(tmp_path, "pass"):
        pytest.skip("this machine dumps no core in any case")
    # Each ends at once, for want of a command or of settings.
    run = f"os.close(0); import runpy; runpy.run_module({module!r}, run_name='__main__')"
    assert not dumps_core(tmp_path, f"try: {run}\nexcept (SystemExit, OSError): pass")


def test_a_reader_that_is_killed_for_memory_fails_only_its_reload(lab):
    assert "OOMPolicy=continue" in UNIT
    abc = lab.holder("abc")
    Holder.launch(abc)  # A forked daemon has no reader process.
    abc.wait_until_ready()
    abc.graph.unlink()
    os.mkfifo(abc.graph)  # which holds the reader up
    with ThreadPoolExecutor() as pool:
        reloading = pool.submit(abc.client.call, "reload")
        os.kill(eventually(lambda: reader_of(abc)), signal.SIGKILL)
        with pytest.raises(PplpdError, match="lack of memory"):
            reloading.result()
    assert abc.client.call("status")["graph"]["edges"] == 1


async def test_notices_wait_for_room_in_the_managers_queue(monkeypatch, nursery, autojump_clock):
    name = f"pplpd-full-{os.getpid()}"
    monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
    with (
        trio.socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager,
        contextlib.closing(Notifier()) as notifier,
    ):
        await manager.bind(f"\0{name}")
        nursery.start_soon(notifier.resend_forever)
        for rows in range(5000):
            notifier.loading(rows)
        notifier.ready("x" * 5000)
        heard = []
        with trio.move_on_after(60):
            while True:
                heard.append((await manager.recv(8192)).decode())
    assert len(heard) < 5000, "the queue was never full"
    assert "4,999 rows" in heard[-2]
    assert heard[-1].startswith("READY=1\nSTATUS=xxx") and len(heard[-1]) < 4096


def test_a_failed_start_reaches_the_journal_as_an_error(lab):
    assert "SyslogLevel=err" in UNIT  # for a crash, which cannot mark its lines
    abc = lab.holder("abc")
    abc.configure({"lisen": "x"})
    abc.log.touch()
    abc.launch({"JOURNAL_STREAM": f"{abc.log.stat().st_dev}:{abc.log.stat().st_ino}"})
    assert abc.process.wait() == 2
    assert abc.log.read_text().startswith("<3>pplpd: ")


@pytest.mark.parametrize("library", ["btclib_secp256k1", "nacl", "gmpy2"])
def test_an_installation_that_cannot_compute_a_mode_never_offers_one(lab, library):
    abc = lab.holder("abc")
    (lab.folder / f"{library}.py").write_text("raise ImportError('no such file', name=__name__)")
    abc.launch({"PYTHONPATH": str(lab.folder)})
    assert abc.process.wait() == 1
    assert f"cannot load {library}: no such file" in abc.log.read_text()
    assert not (abc.folder / "ledger.db").exists()


def test_a_stopped_service_is_started_with_systemctl(lab, command, monkeypatch):
    abc = lab.holder("abc")
    assert "`pplpd run" in command("status", holder=abc, status=1)
    monkeypatch.setattr(unit, "SOCKET", abc.folder / "pplpd.sock")
    advice = command("status", holder=abc, status=1)
    assert "systemctl start pplpd" in advice and "pplpd run" not in advice


def test_a_hint_can_be_pasted(lab, command, monkeypatch):
    abc = lab.holder("abc")
    folder = abc.folder.rename(lab.folder / "our holder's")
    hint = command("cert", "activate", "-c", folder, status=2).split("`")[1]
    command(*shlex.split(hint)[1:])
    assert "`pplpd init`" in command("check", "-c", lab.folder, status=2)  # it takes no -c
    monkeypatch.setenv("PPLPD_CONFIG", str(folder))
    assert "`pplpd run`" in command("status", status=1)


@pytest.fixture
def service(lab, monkeypatch):
    """A holder that passes for the unit's, on a machine where systemd runs."""
    abc = lab.holder("abc")
    abc.configure({"state": str(abc.folder / "state")})
    monkeypatch.setattr(unit, "SOCKET", abc.folder / "pplpd.sock")
    monkeypatch.setattr(unit, "STATE", abc.folder / "state")
    monkeypatch.setattr(unit, "USER", "no-such-user")
    monkeypatch.setattr(check, "_HIDDEN", (lab.folder / "home",))
    monkeypatch.setattr(check, "_SYSTEMD_IS_RUNNING", lab.folder)
    monkeypatch.setattr(check, "_DROP_INS", lab.folder / "pplpd.service.d")
    return abc


def obstacles(holder):
    return check.check_sandbox(holder.config, load_config(holder.config))


def test_check_refuses_a_graph_that_the_sandbox_hides(service, lab, command):
    assert {"ProtectHome=yes", "PrivateTmp=yes"} <= set(UNIT)
    assert obstacles(service) == []
    (lab.folder / "home").mkdir()
    service.graph.symlink_to(service.graph.rename(lab.folder / "home/edges.csv"))
    assert "its sandbox hides" in command("check", holder=service, status=2)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"graph": {"protected": "../home/list"}}, "hides"),
        ({"key": "../home/key"}, "hides"),
        ({"state": "/srv/state"}, "can write only in"),
        ({"listen": "127.0.0.1:443"}, "change `listen`"),
        ({"metrics": {"listen": "127.0.0.1:80"}}, "change `metrics.listen`"),
    ],
)
def test_an_obstacle_only_warns_where_a_drop_in_may_lift_it(service, lab, settings, words):
    service.configure(settings)
    with pytest.raises(PplpdError, match=words):
        obstacles(service)
    (lab.folder / "pplpd.service.d").mkdir()
    assert [words in warning for warning in obstacles(service)] == [True]


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can change users")
def test_check_reads_as_the_services_user(monkeypatch):
    monkeypatch.setattr(unit, "USER", "nobody")
    with tempfile.NamedTemporaryFile() as file:
        assert not check._service_can_read(Path(file.name))
        os.chown(file.name, pwd.getpwnam("nobody").pw_uid, -1)
        assert check._service_can_read(Path(file.name))
