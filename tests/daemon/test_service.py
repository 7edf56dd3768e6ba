"""The install, the unit, and the daemon as the unit would run it."""

import json
import os
import pwd
import re
import shutil
import subprocess
import tempfile
import tomllib
from pathlib import Path

import pytest

from pplpd.cli.loopback import free_port
from pplpd.cli.main import main
from pplpd.model import unit
from tests.helpers.support import ROOT, eventually, write_links

UNIT = ROOT / "systemd/pplpd.service"
NOBODY = pwd.getpwnam("nobody")

needs_systemd = pytest.mark.skipif(
    not shutil.which("systemd-analyze") and not os.environ.get("CI"), reason="no systemd-analyze"
)
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can change owners and users")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def pins_in(text):
    pins = re.findall(r"^([\w.-]+)==(\S+)", text.lower(), re.MULTILINE)
    return {(re.sub("[._]", "-", name), version) for name, version in pins}


@needs_systemd
def test_the_sandbox_scores_at_most_one_and_a_half():
    report = run("systemd-analyze", "security", "--offline=true", UNIT)
    assert float(re.search(r"Overall exposure level .*: ([\d.]+)", report)[1]) <= 1.5


@needs_systemd
@pytest.mark.slow
@pytest.mark.timeout(280)
def test_a_staged_install_works_once_moved_into_place():
    # Not under pytest's folder, which other users may not enter.
    with tempfile.TemporaryDirectory() as name:
        top = Path(name)
        top.chmod(0o755)
        prefix, stage = top / "usr", top / "stage"
        # Compiling every module of every library would be a third of this test's time.
        places = f"PREFIX={prefix}", f"DESTDIR={stage}"
        report = run("make", "-C", ROOT, "install", *places, env=os.environ | {"PIP_COMPILE": "0"})
        (stage / prefix.relative_to("/")).rename(prefix)
        assert run("systemd-analyze", "verify", prefix / "lib/systemd/system/pplpd.service") == ""
        users = run(
            "systemd-sysusers", "--dry-run", f"--root={stage}", prefix / "lib/sysusers.d/pplpd.conf"
        )
        assert "pplpd-analysts" in users
        installed = run(prefix / "lib/pplpd/bin/python", "-m", "pip", "freeze", "--exclude=pplpd")
        assert len(pins_in(installed)) > 15
        assert pins_in(installed) <= pins_in((ROOT / "constraints.txt").read_text())
        assert "match the plain union" in run(prefix / "bin/pplpd", "demo", cwd=top)
        if os.geteuid() == 0:
            serve_unprivileged(top, prefix / "bin/pplpd", python_is_hidden="warning" in report)


def serve_unprivileged(top, command, *, python_is_hidden):
    """With the unit's umask and folders, under a configuration that only root can write."""
    etc, graph = top / "etc", write_links(top / "graph.csv", [("p", "q")])
    graph.chmod(0o644)
    run(
        command,
        "init",
        etc,
        "--name",
        "abc",
        "--graph",
        graph,
        "--listen",
        f"127.0.0.1:{free_port()}",
    )
    config = etc / "pplpd.toml"
    config.write_text(
        f'state = "{top}/state"\nsocket = "{top}/run/pplpd.sock"\n' + config.read_text()
    )
    for folder in ("state", "run"):
        (top / folder).mkdir(0o700)
    for path in (top / "state", top / "run", etc / "pplpd.key"):
        shutil.chown(path, NOBODY.pw_uid)
    drop = ["setpriv", f"--reuid={NOBODY.pw_uid}", f"--regid={NOBODY.pw_gid}", "--clear-groups"]
    if python_is_hidden:  # in root's home: let the user read, and still not write
        drop += ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    files = set(etc.rglob("*"))
    with subprocess.Popen([*drop, command, "run", "-c", etc], umask=0o077) as daemon:
        try:
            eventually(lambda: (top / "run/pplpd.sock").exists() or daemon.poll())
            assert "Reloaded" in run(*drop, command, "reload", "-c", etc)
            assert json.loads(run(command, "status", "--json", "-c", etc))["backend"] == "portable"
            assert (top / "run/pplpd.sock").stat().st_mode & 0o777 == 0o660
        finally:
            daemon.terminate()
    run(command, "check", "-c", etc)
    assert (daemon.returncode, set(etc.rglob("*"))) == (0, files)
    assert {path.owner() for path in (top / "state").iterdir()} == {"nobody"}


@needs_root
def test_init_for_the_service_matches_the_unit(tmp_path, monkeypatch):
    settings = dict(re.findall(r"^(\w+)=(.*)$", UNIT.read_text(), re.MULTILINE))
    assert settings["User"] == unit.USER
    etc = tmp_path / "etc"
    monkeypatch.setattr(unit, "USER", "nobody")
    monkeypatch.setattr("pplpd.cli.identity.SYSTEM_FOLDER", etc)
    graph = write_links(tmp_path / "graph.csv", [("p", "q")])
    umask = os.umask(0o077)
    try:
        assert (
            main(["init", str(etc), "--name=abc", f"--graph={graph}", "--listen=127.0.0.1:1"]) == 0
        )
        assert main(["cert", "renew", "-c", str(etc)]) == 0
    finally:
        os.umask(umask)
    config = tomllib.loads((etc / "pplpd.toml").read_text())
    assert config["state"] == f"/var/lib/{settings['StateDirectory']}"
    assert config["socket"] == f"/run/{settings['RuntimeDirectory']}/pplpd.sock"
    for path in (etc, *etc.iterdir()):
        wanted = (
            ("nobody", 0o600)
            if ".key" in path.name
            else ("root", 0o755 if path.is_dir() else 0o644)
        )
        assert (path.owner(), path.stat().st_mode & 0o777) == wanted
