"""The blocks of docs/gateways.md, run with a real nginx, sshd and ssh on loopback.

    python -m tests.system.gateways

Only hosts, ports, paths and the analyst's login are replaced. The oracle is networkx. The check
needs root, IPv6 on loopback, nginx with its stream module, and OpenSSH. It adds a group and two
accounts, and removes them again.
"""

import csv
import json
import os
import re
import secrets
import shutil
import socket
import stat
import subprocess
import sys
import tomllib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import networkx as nx

from pplpd import Client
from pplpd.cli.loopback import free_port
from pplpd.core.network.outbound import IDLE_SECONDS
from pplpd.model import unit
from tests.helpers.holders import Holder
from tests.helpers.support import (
    ROOT,
    SMALL_POOL,
    Lab,
    events,
    eventually,
    expected,
    joint_count,
    outcomes,
    pplpd,
    some_pairs,
    split_graph,
    start,
    write_links,
)
from tests.system.common import Tally, run

PAGE = (ROOT / "docs/gateways.md").read_text()
NGINX, SETTINGS, TUNNEL, ASKING, RESTRICTION = re.findall(r"```\w+\n(.*?)```", PAGE, re.DOTALL)

OURS, THEIRS = (nx.relabel_nodes(graph, {"n0": "ann", "n1": "bo"}) for graph in split_graph())
OURS.add_edges_from([("ann", "cy"), ("bo", "cy"), ("ann", "di")])
THEIRS.add_edge("bo", "di")
for graph in OURS, THEIRS:
    graph.remove_edges_from([("ann", "bo")])  # A linked pair would get no count.
PAIRS = some_pairs(OURS, THEIRS, 100)
COUNT = joint_count(OURS, THEIRS, "ann", "bo")

_SECONDS = 120


def replaced(block: str, replacements: dict[str, object]) -> str:
    """Stop if the page has changed, so that no address of its own is ever used."""
    for old, new in replacements.items():
        if old not in block:
            raise SystemExit(f"this block of docs/gateways.md no longer has {old}:\n{block}")
        block = block.replace(old, str(new))
    return block


def quoted_in_page(error: str, *phrases: str) -> bool:
    return all(phrase in PAGE for phrase in phrases) and any(phrase in error for phrase in phrases)


def accepts(address: Path | tuple[str, int]) -> bool:
    is_path = isinstance(address, Path)
    with socket.socket(socket.AF_UNIX if is_path else socket.AF_INET) as probe:
        return probe.connect_ex(str(address) if is_path else address) == 0


@contextmanager
def serving(command: list, log: Path, is_ready: Callable[[], object], **options) -> Iterator[None]:
    with (
        log.open("ab") as output,
        subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, **options
        ) as process,
    ):
        try:
            eventually(lambda: process.poll() is not None or is_ready())
            if process.poll() is not None:
                raise SystemExit(f"{command[0]} did not start:\n{log.read_text()}")
            yield
        finally:
            process.terminate()


@contextmanager
def nginx(folder: Path, port: int, daemon: str, allowed: str) -> Iterator[None]:
    block = replaced(
        NGINX,
        {"listen 7450": f"listen 127.0.0.1:{port}", "10.0.0.11:7450": daemon, "192.0.2.7": allowed},
    )
    version = subprocess.run(["nginx", "-V"], capture_output=True, text=True).stderr
    head = f"daemon off;\npid {folder}/nginx.pid;\nevents {{}}\n"
    if "--with-stream=dynamic" in version:
        modules = re.search(r"--modules-path=(\S+)", version)[1]
        head = f"load_module {modules}/ngx_stream_module.so;\n{head}"
    (folder / "nginx.conf").write_text(head + block)
    command = ["nginx", "-e", "stderr", "-c", folder / "nginx.conf"]
    # nginx writes this file once it listens. A probe would reach the daemon, and be in its log.
    with serving(command, folder / "nginx.log", (folder / "nginx.pid").exists):
        yield


def check_gateway(tally: Tally, folder: Path, abc: Holder, xyz: Holder) -> None:
    minutes = int(re.search(r"proxy_timeout (\d+)m;", NGINX)[1])
    tally.holds("nginx waits longer than the daemon idles", 60 * minutes > 2 * IDLE_SECONDS, NGINX)

    # With the daemon on IPv6, the gateway's address differs from the peer's, which is 127.0.0.1.
    port, daemon = free_port(), f"[::1]:{xyz.port}"
    gateway = f"127.0.0.1:{port}"
    xyz.configure(
        tomllib.loads(replaced(SETTINGS, {"10.0.0.11:7450": daemon, "abc.example:7450": gateway}))
    )
    pplpd("cert", "card", holder=xyz)
    pplpd("pair", "--replace", xyz.card, holder=abc)
    [peer] = json.loads(pplpd("peer", "list", "--json", holder=abc).stdout)
    tally.equal("the card has the gateway's address", peer["address"], gateway)
    start(abc, xyz)

    def fails_as_the_page_says(what: str) -> None:
        error = abc.client.query("xyz", "ann", "bo").reason or ""
        phrase = "it closed the connection during the TLS handshake"
        tally.holds(what, quoted_in_page(error, phrase), error)

    with nginx(folder, port, daemon, allowed="127.0.0.2"):
        fails_as_the_page_says("a peer that nginx denies sees the page's error")
    with nginx(folder, port, daemon, allowed="127.0.0.1"):
        count = abc.client.query("xyz", "ann", "bo").common_neighbours
        tally.equal("a query through nginx is exact", count, COUNT)
        results = abc.client.results(abc.client.submit("xyz", PAIRS).job, wait=True)
        tally.equal(
            "a job through nginx is exact", outcomes(results), expected(OURS, THEIRS, PAIRS)
        )
        addresses = {event["address"] for event in events(xyz, "connection.opened")}
        tally.equal("the daemon logs the gateway's address", addresses, {"::1"})

        xyz.stop()
        eventually(lambda: not abc.client.call("status")["peers"][0]["outgoing"])
        fails_as_the_page_says("with the daemon down, a peer sees the page's error")
        start(xyz)
        count = abc.client.query("xyz", "ann", "bo").common_neighbours
        tally.equal("the daemon is reached again once it is back", count, COUNT)


@contextmanager
def accounts() -> Iterator[tuple[str, str, str]]:
    """Yield a new group, an account in it, and an account outside it."""
    suffix = secrets.token_hex(3)
    group, member, outsider = (f"pplpd-{role}-{suffix}" for role in ("group", "in", "out"))
    with ExitStack() as stack:
        run("groupadd", group)
        stack.callback(run, "groupdel", group)
        for user, groups in (member, group), (outsider, ""):
            # No password matches `*`. With the default `!`, sshd would refuse even a key.
            options = "--no-create-home", "--no-user-group", "--no-log-init", "--password", "*"
            run("useradd", *options, "--home-dir", "/", "--groups", groups, user)
            # The user's last sshd may still be exiting, and userdel refuses until it has.
            stack.callback(eventually, lambda user=user: _remove_account(user))
        yield group, member, outsider


def _remove_account(user: str) -> bool:
    return subprocess.run(["userdel", user], capture_output=True).returncode == 0


class Analyst:
    """An analyst's machine: a home folder, a key, and an sshd to log in to.

    The commands run as root, so only the SSH login can tell the daemon another name.
    """

    def __init__(self, folder: Path, daemon_socket: Path) -> None:
        self._folder, self._daemon_socket, self.port = folder, daemon_socket, free_port()
        self.home = folder / "home"
        self.home.mkdir()
        self.socket = self.home / ".pplpd/pplpd.sock"
        self._options = {
            "cwd": self.home,
            "env": os.environ
            | {
                "HOME": str(self.home),
                "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
                "PYTHONPATH": str(ROOT),
                "PPLPD_CONFIG": "",
            },
        }
        for key in "host", "analyst":
            run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / key)
        (folder / "analyst.pub").chmod(0o644)
        (folder / "known_hosts").write_text(f"gateway {(folder / 'host.pub').read_text()}")
        (folder / "ssh_config").write_text(
            f"Port {self.port}\nHostKeyAlias gateway\nUserKnownHostsFile {folder}/known_hosts\n"
            f"IdentityFile {folder}/analyst\nIdentityAgent none\nBatchMode yes\n"
        )

    @contextmanager
    def sshd(self, restricted: str | None = None) -> Iterator[None]:
        # StrictModes would refuse a key that lies below the shared temporary folder.
        text = (
            f"ListenAddress 127.0.0.1:{self.port}\nHostKey {self._folder}/host\nPidFile none\n"
            f"AuthorizedKeysFile {self._folder}/analyst.pub\nStrictModes no\n"
            "AuthenticationMethods publickey\nPermitRootLogin no\n"
        )
        if restricted:
            text += replaced(
                RESTRICTION, {"ANALYST": restricted, str(unit.SOCKET): self._daemon_socket}
            )
        config = self._folder / "sshd_config"
        config.write_text(text)
        # sshd insists on /run/sshd, so it gets a /run of its own, and the system's is left alone.
        script = 'mount -t tmpfs tmpfs /run && mkdir -m 755 /run/sshd && exec "$0" -D -e -f "$1"'
        command = ["unshare", "--mount", "sh", "-c", script, shutil.which("sshd"), config]
        with serving(command, self._folder / "sshd.log", lambda: accepts(("127.0.0.1", self.port))):
            yield

    def login(self, user: str) -> str:
        return f"-F {self._folder}/ssh_config {user}@127.0.0.1"

    @contextmanager
    def tunnel(self, user: str, target: object = None) -> Iterator[None]:
        commands = replaced(
            TUNNEL,
            {
                "ANALYST@abc.example": self.login(user),
                str(unit.SOCKET): target or self._daemon_socket,
                "\nssh ": "\nexec ssh ",  # The signal that ends the tunnel must reach ssh itself.
            },
        )
        log = self._folder / "ssh.log"
        with serving(["bash", "-ec", commands], log, lambda: accepts(self.socket), **self._options):
            yield

    def shell(self, commands: str) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            ["bash", "-ec", commands],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=_SECONDS,
            **self._options,
        )

    def pplpd(self, words: str) -> subprocess.CompletedProcess[str]:
        return self.shell(f"{ASKING.splitlines()[0]}\npplpd {words}")


def check_asking(tally: Tally, analyst: Analyst, user: str, abc: Holder) -> None:
    write_links(analyst.home / "pairs.csv", PAIRS)
    done = analyst.shell(ASKING)
    tally.holds("Client() over SSH is exact", done.stdout.split()[-1:] == [str(COUNT)], done)
    rows = csv.DictReader((analyst.home / "counts.csv").read_text().splitlines())
    counts = [(row["status"], json.loads(row["common_neighbours"] or "null")) for row in rows]
    tally.equal("a job over SSH is exact", counts, expected(OURS, THEIRS, PAIRS))
    abc.client.submit("xyz", PAIRS[:1])
    owners = [each["user"] for each in json.loads(analyst.pplpd("jobs --json").stdout)]
    tally.equal("`jobs` shows the SSH user, and no other's job", owners, [user])
    mode = stat.S_IMODE(analyst.socket.parent.stat().st_mode)
    tally.equal("the local socket's folder is private", mode, 0o700)

    for words in (
        "query xyz ann bo",
        "recommend xyz ann --pairs 5",
        "evaluate --peer xyz --pairs 10",
        "retry 1",
        "cancel 1",
        "forget 1",
        "status",
        "budget",
        "overlap xyz",
        "peer ping xyz",
    ):
        done = analyst.pplpd(words)
        tally.holds(f"`{words}` works over SSH", done.returncode == 0, done.stderr)
    for words in "audit", "reload":
        done = analyst.pplpd(words)
        is_refused = done.returncode == 1 and "only the daemon's user or root" in done.stderr
        tally.holds(f"`{words}` is refused", is_refused, done)


def check_failure(tally: Tally, analyst: Analyst, what: str, *phrases: str) -> None:
    done = analyst.pplpd("jobs")
    tally.holds(what, done.returncode and quoted_in_page(done.stderr, *phrases), done)


def abilities(analyst: Analyst, user: str, other_socket: Path) -> dict[str, bool]:
    """Try what the restriction should forbid. Every target is a server of this check."""

    def reaches(target: object) -> bool:
        with analyst.tunnel(user, target), socket.socket(socket.AF_UNIX) as stream:
            stream.settimeout(_SECONDS)
            stream.connect(str(analyst.socket))
            try:
                stream.sendall(b"[]\n")
                return bool(stream.recv(1))
            except ConnectionError:
                return False

    def listens(address: object) -> bool:
        forward = f"-o ExitOnForwardFailure=yes -R {address}:{other_socket}"
        done = analyst.shell(f"ssh {forward} {analyst.login(user)} true")
        return "remote port forwarding failed" not in done.stderr

    with TemporaryDirectory() as writable:
        shutil.chown(writable, user)
        return {
            "run a command": analyst.shell(f"ssh {analyst.login(user)} true").returncode == 0,
            "reach another socket": reaches(other_socket),
            "reach a port": reaches(f"127.0.0.1:{analyst.port}"),
            "listen on a socket": listens(f"{writable}/back.sock"),
            "listen on a port": listens(f"127.0.0.1:{free_port()}"),
        }


def share_socket(holder: Holder, folder: Path, group: str) -> Path:
    """Give the socket the group and the modes that it has under systemd."""
    folder.mkdir()
    shutil.chown(folder, group=group)
    folder.chmod(0o2750)
    path = folder / unit.SOCKET.name
    holder.configure({"socket": str(path)})
    holder.client = Client(path)
    return path


def check_ssh(tally: Tally, folder: Path, abc: Holder, xyz: Holder) -> None:
    with accounts() as (group, member, outsider):
        analyst = Analyst(folder, share_socket(abc, folder / "run-abc", group))
        other_socket = share_socket(xyz, folder / "run-xyz", group)
        start(abc, xyz)
        cut_off = "lost the daemon", "the daemon stopped"

        with analyst.sshd():
            with analyst.tunnel(member):
                check_asking(tally, analyst, member, abc)
            check_failure(tally, analyst, "a stopped tunnel is reported", "no daemon answers")
            # The last tunnel has left its socket behind, which this one must replace.
            with analyst.tunnel(outsider):
                check_failure(tally, analyst, "a user outside the group is kept out", *cut_off)
            analyst.socket.unlink()
            check_failure(
                tally, analyst, "a missing socket is reported", "the key `name` is missing"
            )
            unrestricted = abilities(analyst, member, other_socket)

        with analyst.sshd(restricted=member):
            for what, can in abilities(analyst, member, other_socket).items():
                got = unrestricted[what], can
                tally.equal(f"only an unrestricted account can {what}", got, (True, False))
            with analyst.tunnel(member):

                def count() -> object:
                    done = analyst.pplpd("query xyz ann bo --json")
                    return json.loads(done.stdout).get("common_neighbours", done.stderr)

                tally.equal("a restricted account can still ask", count(), COUNT)
                abc.stop()
                check_failure(tally, analyst, "a stopped daemon is reported", *cut_off)
                start(abc)
                tally.equal("the tunnel outlasts a restart of the daemon", count(), COUNT)


def main() -> int:
    if os.geteuid():
        raise SystemExit("this check needs root, to add accounts and let sshd log them in")
    if missing := [name for name in ("nginx", "sshd", "ssh") if not shutil.which(name)]:
        raise SystemExit(f"this check needs {' and '.join(missing)} on PATH")
    tally = Tally()
    for check in check_gateway, check_ssh:
        with TemporaryDirectory() as name, Lab(Path(name), masks=SMALL_POOL) as lab:
            lab.folder.chmod(0o755)  # The accounts must reach the socket and their key.
            check(tally, lab.folder, *lab.pair(OURS, THEIRS, run=False, overlap=True))
    return tally.finish()


if __name__ == "__main__":
    sys.exit(main())
