"""The image, built on a base of our own, and run with the mounts of Docker and of Kubernetes.

    sudo python -m tests.system.container

It needs debootstrap and buildah, and follows docs/containers.md. The oracle is networkx.
"""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import textwrap
from ast import literal_eval
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import tomlkit

from pplpd.cli.loopback import free_port
from tests.helpers.support import (
    ROOT,
    Lab,
    eventually,
    health,
    joint_count,
    pplpd,
    split_graph,
    start,
    write_links,
)
from tests.system.common import CACHE, Tally, building, run

RELEASE = "trixie"  # It has the same Python as the default base.
USER, FS_GROUP = 1000680000, 2468
ISOLATED = ("unshare", "--mount", "--pid", "--fork")
OURS, THEIRS = split_graph()
PAIR = ("ours", "theirs")


def pip_options(folder: Path) -> list[str]:
    """Lend the build the settings by which our own pip reaches its index."""
    listed = run(sys.executable, "-m", "pip", "config", "list")
    found = re.findall(r"(?m)\.(index-url|proxy|trusted-host|cert)=(.*)", listed)
    settings = {key: literal_eval(value) for key, value in found}
    lines = (f"{key} = {value}" for key, value in settings.items())
    (folder / "pip.conf").write_text("\n".join(["[global]", *lines]))
    cert = [f"--volume={path}:{path}:ro" for key, path in settings.items() if key == "cert"]
    return [f"--volume={folder}/pip.conf:/etc/pip.conf:ro", *cert]


def build(folder: Path) -> tuple[Path, dict]:
    """Return the image's files and its settings. All that buildah stores is in `folder`."""
    base = CACHE / f"container-{RELEASE}"
    with building(base) as needed:
        if needed:
            options = ("--variant=minbase", "--include=python3-venv,ca-certificates")
            run(*ISOLATED, "--mount-proc", "debootstrap", *options, RELEASE, base)
    buildah = ("buildah", "--storage-driver=vfs", f"--root={folder}/a", f"--runroot={folder}/b")
    run(*buildah, "from", "--name=empty", "scratch")
    run(*buildah, "add", "empty", base, "/")
    run(*buildah, "config", "--env=PATH=/usr/sbin:/usr/bin", "empty")
    run(*buildah, "commit", "--rm", "empty", "base")
    options = ("--format=docker", "--isolation=chroot", "--build-arg=BASE=localhost/base")
    run(*buildah, "build", *options, *pip_options(folder), "--tag=pplpd", ROOT)
    print(run(*buildah, "images"), end="")
    run(*buildah, "from", "--name=built", "localhost/pplpd")
    image = json.loads(run(*buildah, "inspect", "--type=image", "localhost/pplpd"))
    return Path(run(*buildah, "mount", "built").strip()), image["Docker"]["config"]


class Container:
    """Runs each command as PID 1, where only /data can be written. `buildah run` cannot do so."""

    def __init__(self, root: Path, image: dict, mounts: dict[str, Path], *environment: str) -> None:
        self.root, self.image, self.mounts, self.environment = root, image, mounts, environment

    def command(self, *words: str) -> list[str]:
        steps = [("mount", "--bind", "-o", "ro", self.root, self.root)]
        for place, source in {"/dev": Path("/dev"), **self.mounts}.items():
            (target := self.root / place[1:]).mkdir(parents=True, exist_ok=True)
            steps += [("mount", "--bind", "-o", "rw" if place == "/data" else "ro", source, target)]
        steps += [("mount", "-t", "proc", "proc", self.root / "proc")]
        enter = ("exec", "chroot", f"--userspec={USER}:{USER}", f"--groups={FS_GROUP}", self.root)
        env = ("env", "-i", "-C", self.image["WorkingDir"], *self.image["Env"], *self.environment)
        steps += [(*enter, *env, *words)]
        return [*ISOLATED, "sh", "-c", " && ".join(shlex.join(map(str, step)) for step in steps)]

    def attempt(self, *words: str) -> subprocess.CompletedProcess:
        return subprocess.run(self.command(*words), capture_output=True, text=True, timeout=60)

    def run(self, line: str) -> str:
        return run(*self.command(*shlex.split(line)))

    def is_healthy(self) -> bool:
        return self.attempt(*self.image["Healthcheck"]["Test"][1:]).returncode == 0

    @contextmanager
    def serving(self, tally: Tally) -> Iterator[None]:
        """Run the image's own command, and check how it starts and stops."""
        tally.holds("the health check fails before the start", not self.is_healthy(), "")
        command = self.command(*self.image["Entrypoint"], *self.image["Cmd"])
        outer = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        find = ["pgrep", "--parent", str(outer.pid)]
        pid = int(eventually(lambda: subprocess.run(find, capture_output=True).stdout))
        try:
            eventually(lambda: outer.poll() is not None or self.is_healthy())
            if outer.poll() is not None:
                raise SystemExit(f"the daemon did not start:\n{outer.stderr.read()}")
            tally.holds("the health check passes after it", self.is_healthy(), "")
            tally.equal(
                "the daemon is PID 1", json.loads(self.run("pplpd status --json"))["pid"], 1
            )
            yield
            os.kill(pid, signal.SIGTERM)
            log = outer.communicate(timeout=10)[1]  # Docker waits no longer.
            clean = outer.returncode == 0 and "daemon.stopped" in log and '"error"' not in log
            tally.holds("SIGTERM stops it cleanly", clean, log)
        finally:
            if outer.poll() is None:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
                outer.wait()

    def check_query(self, tally: Tally) -> None:
        result = json.loads(self.run(f"pplpd query xyz {' '.join(PAIR)} --json"))
        tally.equal("its count", result["common_neighbours"], joint_count(OURS, THEIRS, *PAIR))


def project(folder: Path, files: dict[str, str], mode: int = 0o644) -> Path:
    """Write or update a ConfigMap or a Secret as the kubelet does, with links through `..data`."""
    version = folder / f"..{len(list(folder.glob('..*')))}"
    version.mkdir(parents=True)
    for name, text in files.items():
        (version / name).write_text(text)
        (version / name).chmod(mode)
        os.chown(version / name, 0, FS_GROUP)
        if not (folder / name).is_symlink():
            (folder / name).symlink_to(f"..data/{name}")
    (folder / "..new").symlink_to(version.name)
    (folder / "..new").replace(folder / "..data")
    return folder


def check_docker(root: Path, image: dict, lab: Lab, port: int, tally: Tally):
    (abc := lab.folder / "abc").mkdir()
    os.chown(abc, USER, USER)
    write_links(abc / "edges.csv", OURS)
    xyz = lab.holder("xyz", THEIRS)
    shutil.copy(xyz.card, abc)
    box = Container(root, image, {"/data": abc})
    tally.holds("the user has no name", box.attempt("whoami").returncode == 1, "")
    refusal = box.attempt("touch", "/tmp/file").stderr
    tally.holds("even /tmp is read-only", "Read-only file system" in refusal, refusal)
    tally.equal("psycopg is installed", box.attempt("python", "-c", "import psycopg").stderr, "")
    box.run(f"pplpd init /data --name abc --graph edges.csv --listen 127.0.0.1:{port}")
    box.run("pplpd pair xyz.card")
    pplpd("pair", abc / "abc.card", holder=xyz)
    start(xyz)
    with box.serving(tally):
        box.check_query(tally)
    return abc, xyz


def check_kubernetes(root: Path, image: dict, abc: Path, xyz, port: int, tally: Tally) -> None:
    example = (ROOT / "config/kubernetes.yaml").read_text()
    config = tomlkit.parse(textwrap.dedent(re.search(r"(?s)toml: \|\n(.*?)---", example)[1]))
    probed = SimpleNamespace(health_port=free_port())
    config["listen"] = f"127.0.0.1:{port}"
    config["metrics"]["listen"] = f"127.0.0.1:{probed.health_port}"
    refusing = {key: value for key, value in config.items() if key != "allow_group_readable_key"}

    pod = abc.with_name("pod")
    mounts = {
        place: pod / name for name, place in re.findall(r"(\w+), mountPath: ([\w/]+)", example)
    }
    for folder in mounts.values():
        folder.mkdir(parents=True)
    os.chown(pod / "state", 0, FS_GROUP)
    (pod / "state").chmod(0o2775)
    write_links(pod / "graph/edges.csv", OURS)
    secret = {name: (abc / name).read_text() for name in ("pplpd.key", "pplpd.crt")}
    project(pod / "key", secret, int(re.search(r"defaultMode: (\d+)", example)[1], 8))
    project(pod / "config", {"pplpd.toml": tomlkit.dumps(refusing)})
    variable = "=".join(re.search(r"(PPLPD_CONFIG), value: ([\w/]+)", example).groups())
    box = Container(root, image, mounts, variable)

    error = box.attempt("pplpd", "run").stderr
    tally.holds("the key's error names the setting", "allow_group_readable_key" in error, error)
    project(pod / "config", {"pplpd.toml": tomlkit.dumps(config)})
    with box.serving(tally):
        tally.equal("/health answers", health(probed), 200)
        project(pod / "peers", {"xyz.toml": (abc / "peers/xyz.toml").read_text()})
        box.run("pplpd reload")
        box.check_query(tally)
        answer = xyz.client.query("abc", *PAIR).common_neighbours
        tally.equal("the peer's count", answer, joint_count(OURS, THEIRS, *PAIR))


def check_quota(root: Path, image: dict, cgroup: Path, tally: Tally) -> None:
    """The quota is a file of ours, so that the machine's own control groups stay as they are."""
    cgroup.mkdir()
    box = Container(root, image, {"/sys/fs/cgroup": cgroup})
    code = "from pplpd.core.precomputed.workers import Workers; print(Workers().background_threads)"
    for quota, threads in (("max", min(len(os.sched_getaffinity(0)), 8)), ("50000", 1)):
        (cgroup / "cpu.max").write_text(f"{quota} 100000\n")
        got = int(box.run(f"python -c '{code}'"))
        tally.equal(f"threads under the quota {quota}: {threads}", got, threads)


def main() -> int:
    tally, port = Tally(), free_port()
    os.umask(0o022)  # The container's user must be able to read what we mount.
    with TemporaryDirectory() as temporary, Lab(Path(temporary)) as lab:
        root, image = build(lab.folder)
        print("As under Docker:")
        abc, xyz = check_docker(root, image, lab, port, tally)
        print("As under Kubernetes:")
        check_kubernetes(root, image, abc, xyz, port, tally)
        check_quota(root, image, lab.folder / "cgroup", tally)
    return tally.finish()


if __name__ == "__main__":
    sys.exit(main())
