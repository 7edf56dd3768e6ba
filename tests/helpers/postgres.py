"""A real PostgreSQL, on loopback and in a temporary folder. `programs.sh` gets one."""

import itertools
import os
import pwd
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psycopg

from pplpd.cli.loopback import free_port
from tests.helpers.support import eventually

FETCHED = Path(sys.prefix, "postgres")


def system_initdb():
    found = [
        *filter(None, [shutil.which("initdb")]),
        *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), reverse=True),
        *sorted(Path("/usr").glob("pgsql-*/bin/initdb"), reverse=True),
    ]
    return Path(found[0]) if found else None


def fetched_initdb(folder):
    found = [*folder.glob("bin/initdb"), *folder.glob("usr/lib/postgresql/*/bin/initdb")]
    assert found, "PostgreSQL's initdb is missing; run tests/helpers/programs.sh .venv"
    return found[0]


def sql(url, statement, *values):
    with psycopg.connect(url, autocommit=True) as session:
        cursor = session.execute(statement, values or None)
        return cursor.fetchall() if cursor.description else None


class Postgres:
    """Its databases belong to the role pplpd, which has no other rights."""

    def __init__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="pplpd-postgres-"))
        self.port, self.password = free_port(), secrets.token_hex(12)
        self.process = None
        self._numbers = itertools.count()
        self._process_options = {"cwd": self.folder}
        initdb, fetched = system_initdb(), FETCHED
        if not initdb and FETCHED.exists() and os.geteuid() == 0:
            # The server runs as nobody, who may be unable to reach the venv.
            fetched = shutil.copytree(FETCHED, self.folder / "programs", symlinks=True)
        self._programs = (initdb or fetched_initdb(fetched)).resolve().parent
        if libraries := ":".join(map(str, fetched.glob("**/lib/*-linux-gnu"))):
            self._process_options["env"] = {**os.environ, "LD_LIBRARY_PATH": libraries}
        self._passfile = self.folder / "passwords"
        self._passfile.touch(0o600)
        self._passfile.write_text(f"*:*:*:*:{self.password}\n")
        (self.folder / "password").write_text(self.password)
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            nobody = pwd.getpwnam("nobody")
            self._process_options |= {
                "user": nobody.pw_uid,
                "group": nobody.pw_gid,
                "extra_groups": [],
            }
            for path in (self.folder, self.folder / "password"):
                os.chown(path, nobody.pw_uid, nobody.pw_gid)

    def __enter__(self):
        options = "-D data -U admin --pwfile password -A scram-sha-256 -E UTF8 --locale C --no-sync"
        command = [self._programs / "initdb", *options.split()]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **self._process_options)
        self.start()
        self.admin(f"CREATE ROLE pplpd LOGIN PASSWORD '{self.password}'")
        return self

    def __exit__(self, *_):
        self.crash()
        shutil.rmtree(self.folder)

    def url(self, name, user="pplpd"):
        return f"postgresql://{user}@127.0.0.1:{self.port}/{name}?passfile={self._passfile}"

    def admin(self, statement):
        return sql(self.url("postgres", "admin"), statement)

    def new_database(self, options=""):
        name = f"db{next(self._numbers)}"
        self.admin(f"CREATE DATABASE {name} OWNER pplpd {options}")
        return self.url(name)

    def start(self):
        command = [self._programs / "postgres", "-D", "data", "-h", "127.0.0.1", "-k", ""]
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(
                [*command, "-p", str(self.port)], stdout=log, stderr=log, **self._process_options
            )
        eventually(self._answers)

    def crash(self):
        """Without a checkpoint, so that the next start has only the log to go by."""
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait()

    def restart(self):
        """In good order, as `pg_ctl restart` does."""
        self.process.send_signal(signal.SIGINT)
        self.process.wait()
        self.start()

    @contextmanager
    def setting(self, name, value):
        def change(statement, wanted):
            self.admin(f"ALTER SYSTEM {statement}")
            self.admin("SELECT pg_reload_conf()")
            eventually(lambda: self.admin(f"SHOW {name}") == [(wanted,)])

        [(usual,)] = self.admin(f"SHOW {name}")
        try:
            change(f"SET {name} = '{value}'", value)
            yield
        finally:
            change(f"RESET {name}", usual)

    @contextmanager
    def away(self):
        self.crash()
        try:
            yield
        finally:
            self.start()

    @contextmanager
    def frozen(self):
        """Its connections stay open, and nothing answers on them."""
        pids = [self.process.pid, *(p for (p,) in self.admin("SELECT pid FROM pg_stat_activity"))]
        try:
            _signal_all(pids, signal.SIGSTOP)
            yield
        finally:
            _signal_all(pids, signal.SIGCONT)

    def _answers(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()[-2000:]
        with suppress(psycopg.OperationalError):
            return self.admin("SELECT 1")


def _signal_all(pids, number):
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, number)
