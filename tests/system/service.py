"""The service under a real systemd: installed afresh, and upgraded from an earlier revision.

    sudo python -m tests.system.service REVISION [--only install|upgrade]

It needs debootstrap and qemu-system-x86, and follows docs/operating.md. The oracle is networkx.
"""

import argparse
import json
import shlex
import shutil
import sys
import tomllib
from pathlib import Path
from tempfile import TemporaryDirectory

import networkx as nx

from tests.helpers.support import ROOT, expected, split_graph, unlinked_pairs, write_links
from tests.system.common import Tally, run, source_of
from tests.system.machine import PYTHON, Machine, booted

GRAPH = "/srv/pplpd/edges.csv"
CONFIG, PEER_FILE = "/etc/pplpd/pplpd.toml", "/etc/pplpd/peers/xyz.toml"
DROP_INS = "/etc/systemd/system/pplpd.service.d"
PYTHON_THERE = "/usr/local/lib/pplpd/bin/python"
PACKAGE = f"/usr/local/lib/pplpd/lib/python{PYTHON}/site-packages/pplpd"
OURS, THEIRS = split_graph()
JOB = unlinked_pairs(OURS, THEIRS, 150)
PAIR = ("ours", "theirs")
GROWN = nx.compose(OURS, nx.Graph([("ours", "n7"), ("ours", "n8")]))


def gather(folder: Path, revision: str) -> Path:
    """Both trees, their libraries and the graphs, since the machine has no network."""
    shutil.copytree(source_of(revision), folder / "old")
    for name in run("git", "ls-files", "-z", cwd=ROOT).split("\0")[:-1]:
        (folder / "new" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / "new" / name)
    download = [sys.executable, "-m", "pip", "download", "--dest", folder / "wheels"]
    download += ["--only-binary=:all:", "--python-version", PYTHON]
    table = tomllib.loads((folder / "old/pyproject.toml").read_text())
    postgres = table["project"]["optional-dependencies"].get("postgres", [])
    needed = [*table["build-system"]["requires"], *table["project"]["dependencies"]]
    pins = [f"--constraint={file}" for file in folder.glob("old/constraints.txt")]
    run(*download, *pins, *needed, *postgres)
    for part in ("", "-build", "-postgres"):
        run(*download, "--requirement", ROOT / f"constraints{part}.txt")
    for name, links in (("ours", OURS), ("theirs", THEIRS), ("grown", GROWN), ("job", JOB)):
        write_links(folder / f"{name}.csv", links)
    write_links(folder / "huge.csv", ((f"{n:0100}", f"{-n:0100}") for n in range(1, 1_500_000)))
    return folder


class Site:
    """The service `abc`, its analyst `ana`, and a peer `xyz` that the user `partner` runs."""

    def __init__(self, machine: Machine, tally: Tally) -> None:
        self.machine, self.tally, self.run = machine, tally, machine.run
        # Emulated, compiling every library would take longer than all the rest.
        pip = "[global]\nno-index = true\nfind-links = /mnt/wheels\ncompile = false"
        self.run(f"echo '{pip}' > /etc/pip.conf")
        self.run("for user in ana eve partner; do useradd --create-home $user; done")
        # A copy of the installed command, so that an upgrade leaves the peer behind.
        self.theirs = "/opt/partner/bin/pplpd -c /home/partner/xyz"

    def install(self, tree: str) -> None:
        self.run(f"make -C /mnt/{tree} install {'EXTRAS=postgres' if tree == 'new' else ''}")
        self.run(f"{PYTHON_THERE} -m compileall -q {PACKAGE}")
        # Root's imports leave bytecode behind, and the service's cannot.
        # In every release, `run` imports the daemon before it finds that it cannot start.
        self.run("! pplpd run -c /nowhere")

    def set_up(self, tree: str, graph: str = GRAPH) -> None:
        self.install(tree)
        self.run(f"install -D -m 640 -g pplpd /mnt/ours.csv {graph}")
        self.run("usermod -aG pplpd-analysts ana")
        self.run(
            f"pplpd init /etc/pplpd --name abc --graph {graph} "
            "--listen '[::]:7450' --advertise '[::1]:7450'"
        )
        self.run("cp -al /usr/local /opt/partner")
        self.run(
            f"{self.theirs} init xyz --name xyz --graph /mnt/theirs.csv --listen 127.0.0.1:7451",
            "partner",
        )

    def swap_cards_and_start(self, command: str) -> None:
        self.run(f"pplpd {command} /home/partner/xyz/xyz.card")
        self.run(f"{self.theirs} {command} /etc/pplpd/abc.card", "partner")
        self.run(
            "systemd-run --unit partner --uid partner --service-type notify "
            f"--property TimeoutStartSec=10min {self.theirs} run"
        )
        self.run("pplpd check; systemctl enable --now pplpd")

    def set(self, file: str, table: str, key: str, value: object) -> None:
        edit = (
            f"import pathlib, tomlkit; path = pathlib.Path({file!r}); "
            f"document = tomlkit.parse(path.read_text()); {table!r} and document.setdefault("
            f"{table!r}, {{}}); (document[{table!r}] if {table!r} else document)[{key!r}] = "
            f"{value!r}; path.write_text(tomlkit.dumps(document))"
        )
        self.run(f"{PYTHON_THERE} -c {shlex.quote(edit)}")

    def unit(self, name: str) -> str:
        return self.run(f"systemctl show pplpd --value --property {name}")

    def errors(self) -> str:
        return self.run("journalctl --sync; journalctl -q -t pplpd -p err -o cat")

    def fails(self, what: str, script: str, words: str, user: str = "root") -> None:
        outcome = self.machine.attempt(script, user)
        self.tally.holds(what, outcome.status and words in outcome.err, outcome)

    def asks(self, what: str, ours: nx.Graph = OURS, options: str = "") -> dict:
        result = self.machine.json(f"pplpd query xyz {' '.join(PAIR)} {options}", "ana")
        self.tally.equal(what, _outcomes([result]), expected(ours, THEIRS, [PAIR]))
        return result

    def answers(self, what: str, ours: nx.Graph = OURS, options: str = "") -> dict:
        result = self.machine.json(f"{self.theirs} query abc {' '.join(PAIR)} {options}", "partner")
        self.tally.equal(what, _outcomes([result]), expected(THEIRS, ours, [PAIR]))
        return result

    def charged(self) -> int:
        return self.machine.json("pplpd budget xyz")[0]["pairs"]["used"]

    def begin_job(self) -> int:
        """The peer is frozen part of the way through, so that the job cannot end."""
        job = self.machine.json("pplpd submit xyz /mnt/job.csv", "ana")["job"]
        while not self.machine.json(f"pplpd jobs {job}")["done"]:
            pass
        self.run("systemctl freeze partner")
        done = self.machine.json(f"pplpd jobs {job}")["done"]
        self.tally.holds(f"a job stands at {done} of {len(JOB)} pairs", done < len(JOB), done)
        return job

    def finish_job(self, what: str, job: int, ours: nx.Graph = OURS) -> None:
        self.run("systemctl thaw partner")
        lines = self.run(f"pplpd results {job} --wait --format jsonl", "ana").splitlines()
        self.tally.equal(what, _outcomes(map(json.loads, lines)), expected(ours, THEIRS, JOB))

    def stops(self) -> None:
        self.run("systemctl stop pplpd")
        self.tally.equal("it stops in good order", self.unit("Result"), "success")
        self.tally.holds("it met no bug", "internal_error" not in self.errors(), self.errors())


def _outcomes(results) -> list[tuple[str, int | None]]:
    return [(result["status"], result.get("common_neighbours")) for result in results]


def install(site: Site) -> None:
    site.set_up("new", graph="/home/edges.csv")
    for step in (a_wrong_start, queries, permissions, reloads, crashes, a_database):
        step(site)
    site.stops()


def a_wrong_start(site: Site) -> None:
    site.fails("check sees that the sandbox hides /home", "pplpd check", "hides /home")
    site.fails("so the start fails", "systemctl start pplpd", "failed")
    site.tally.holds("the journal has that as an error", "edges.csv" in site.errors(), "it has not")
    site.tally.equal("it is not started again", site.unit("ActiveState"), "failed")
    site.fails("status advises systemctl", "pplpd status", "systemctl start pplpd", "ana")
    site.run(f"install -D -m 600 /home/edges.csv {GRAPH}")
    site.set(CONFIG, "graph", "path", GRAPH)
    site.fails("check reads as the service's user", "pplpd check", "pplpd cannot read")
    site.run(f"chgrp pplpd {GRAPH}; chmod 640 {GRAPH}")


def queries(site: Site) -> None:
    site.swap_cards_and_start("pair")
    site.tally.holds(
        "systemd shows its status", "Serving" in site.unit("StatusText"), "it has none"
    )
    both = site.asks("an analyst asks"), site.answers("the peer asks")
    site.tally.equal("both in strict", [result.get("suite") for result in both], ["strict"] * 2)
    over_ipv4 = site.machine.attempt("bash -c ': < /dev/tcp/127.0.0.1/7450'")
    site.tally.equal("[::] takes IPv4 too", over_ipv4.status, 0)
    share = site.machine.json("pplpd overlap xyz", "ana")["share"]
    site.tally.holds("the peer knows most of our ids", share > 0.9, share)
    site.run(f"{site.theirs} pair /etc/pplpd/abc.card --replace --policy trusted", "partner")
    site.run(f"{site.theirs} reload", "partner")
    for suite in ("x25519", "modp2048", "strict"):
        site.set(PEER_FILE, "ask", "suite", suite)
        site.run("systemctl reload pplpd")
        site.tally.equal("so it is", site.asks(f"an analyst asks in {suite}").get("suite"), suite)
    site.asks("an analyst asks in sealed", options="--mode sealed")


def permissions(site: Site) -> None:
    site.fails("another user may not ask", "pplpd status", "join its group", "eve")
    site.fails("an analyst may not reload", "pplpd reload", "root", "ana")
    for secret in ("/etc/pplpd/pplpd.key", "/var/lib/pplpd/ledger.db", GRAPH):
        site.fails(f"nor read {secret}", f"cat {secret}", "Permission denied", "ana")


def reloads(site: Site) -> None:
    def reload_with(writing: str) -> str:
        new = f"{GRAPH}.new"
        return f"{writing} > {new}; mv {new} {GRAPH}; systemctl reload pplpd"

    pid = site.unit("MainPID")
    site.set(CONFIG, "graph", "max_shrink", "20%")
    site.run(reload_with("cat /mnt/grown.csv"))
    site.asks("a reload takes up a new graph", GROWN)
    site.fails("half a file fails the reload", reload_with("head -99 /mnt/grown.csv"), "failed")
    site.tally.holds("for max_shrink", "max_shrink" in site.errors(), site.errors())

    site.run("systemctl set-property --runtime pplpd MemoryMax=300M")
    huge = f"ln -sf /mnt/huge.csv {GRAPH}; systemctl reload pplpd"
    site.fails("so does a graph too large for memory", huge, "failed")
    site.tally.holds("as its reader is killed", "lack of memory" in site.errors(), site.errors())
    site.asks("the old graph serves on", GROWN)
    site.tally.equal("in the same process", site.unit("MainPID"), pid)
    site.run(reload_with("cat /mnt/ours.csv"))


def crashes(site: Site) -> None:
    def crash(signal: str) -> None:
        restarts = int(site.unit("NRestarts"))
        site.run(f"systemctl kill --kill-whom main --signal {signal} pplpd")
        site.machine.wait_until(
            f"test $(systemctl show pplpd --value --property NRestarts) -gt {restarts}; "
            "systemctl is-active pplpd"
        )

    charged, job = site.charged(), site.begin_job()
    crash("KILL")
    site.finish_job("the job outlives a kill, and is exact", job)
    site.tally.equal("so do the peer's charges", site.charged(), charged)

    site.run("mkdir /cores; echo '|/usr/bin/dd of=/cores/%e' > /proc/sys/kernel/core_pattern")
    site.machine.attempt("ulimit -c 0; kill -ABRT $$")
    site.machine.wait_until("test -s /cores/sh")
    crash("ABRT")
    site.tally.equal(
        "a piped handler gets a shell's core, and not ours", site.run("ls /cores"), "sh"
    )
    crash("STOP")
    site.answers("the watchdog replaces a daemon that hangs")


def a_database(site: Site) -> None:
    """As docs/replicas.md says, with the password in a credential."""
    charged, password = site.charged(), "/etc/pplpd/database-password"
    site.run("systemctl start postgresql; systemctl stop pplpd")
    site.run("psql -c \"CREATE USER pplpd PASSWORD 'open sesame'\"", "postgres")
    site.run("createdb --owner pplpd --encoding UTF8 --template template0 pplpd", "postgres")
    site.set(CONFIG, "", "database", "postgresql://pplpd@127.0.0.1/pplpd")
    site.run(f"umask 077; echo open sesame > {password}")
    drop_in = f"[Service]\nLoadCredential=database-password:{password}"
    site.run(f"mkdir {DROP_INS}; echo '{drop_in}' > {DROP_INS}/override.conf")
    site.run("export PGPASSWORD='open sesame'; pplpd state import; pplpd check")
    site.run("systemctl daemon-reload; systemctl start pplpd")
    site.answers("it answers with its ledger in PostgreSQL")
    site.tally.equal("where the charges went on", site.charged(), charged + 1)


def upgrade(site: Site) -> None:
    site.set_up("old")
    site.swap_cards_and_start("peer add")
    site.asks("the earlier revision asks")
    site.answers("and answers")
    audit, job = site.machine.json("pplpd audit"), site.begin_job()
    settings = site.run("find /etc/pplpd -type f | sort | xargs sha256sum")

    site.run("systemctl stop pplpd; tar -cf /root/backup.tar /etc/pplpd /var/lib/pplpd")
    site.install("new")
    site.run("pplpd check; systemctl start pplpd")
    difference = site.machine.attempt(f"diff -r -x __pycache__ /mnt/new/pplpd {PACKAGE}")
    site.tally.equal("the new code has replaced the old", difference, (0, "", ""))
    site.tally.equal("and the new unit", site.unit("OOMPolicy"), "continue")
    site.tally.equal("the budget carries over", site.charged(), 1)
    kept = [{key: entry[key] for key in audit[0]} for entry in site.machine.json("pplpd audit")]
    site.tally.equal("so does the audit", kept, audit)
    site.finish_job("the job goes on, and is exact", job)
    for mode in ("psi", "sealed"):
        site.asks(f"it asks the peer that has not upgraded, in {mode}", options=f"--mode {mode}")
        site.answers("and answers it", options=f"--mode {mode}")
    now = site.run("find /etc/pplpd -type f | sort | xargs sha256sum")
    site.tally.equal("the configuration is untouched", now, settings)
    site.stops()

    site.install("old")
    site.fails("the earlier revision refuses the new databases", "pplpd check", "newer pplpd")
    site.run("rm -r /var/lib/pplpd; tar -xf /root/backup.tar -C /; systemctl start pplpd")
    site.answers("and runs on the backup")


def main() -> int:
    stories = {"install": install, "upgrade": upgrade}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("revision")
    parser.add_argument("--only", choices=stories)
    arguments, tally = parser.parse_args(), Tally()
    with TemporaryDirectory() as top:
        files = gather(Path(top, "files"), arguments.revision)
        for name in [arguments.only] if arguments.only else stories:
            with booted(files) as machine:
                print(f"{name}, under {machine.run('systemctl --version | head -1')}", flush=True)
                stories[name](Site(machine, tally))
    return tally.finish()


if __name__ == "__main__":
    sys.exit(main())
