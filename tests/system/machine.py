"""A Debian machine under QEMU, with a real systemd and no network, that runs our commands."""

import json
import select
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from tests.system.common import CACHE, building, run

PYTHON = "3.11"
_RELEASE = "bookworm"
_PACKAGES = (
    *("systemd", "systemd-sysv", "udev", "dbus", "linux-image-cloud-amd64"),
    *("sudo", "make", "python3-venv", "postgresql"),
)
# The processor is emulated, so everything takes ten times as long as it should, or more.
_PATIENCE_SECONDS = 3600
_AGENT_UNIT = """
[Unit]
RequiresMountsFor=/mnt
[Service]
ExecStart=/usr/bin/python3 /mnt/agent.py
OOMPolicy=continue
[Install]
WantedBy=multi-user.target
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


class Machine:
    def __init__(self, qemu: subprocess.Popen, console: Path) -> None:
        self._qemu, self._console = qemu, console
        self._receive()

    def attempt(self, script: str, user: str = "root") -> Outcome:
        print(json.dumps([user, script]), file=self._qemu.stdin, flush=True)
        return Outcome(*self._receive())

    def run(self, script: str, user: str = "root") -> str:
        status, out, err = self.attempt(script, user)
        if status:
            journal = self.attempt("journalctl -n 30").out
            raise SystemExit(f"{script}\nfailed with {status}:\n{out}{err}\n{journal}")
        return out.strip()

    def json(self, script: str, user: str = "root"):
        return json.loads(self.run(f"{script} --json", user))

    def wait_until(self, script: str) -> None:
        deadline = time.monotonic() + _PATIENCE_SECONDS / 4
        while self.attempt(script).status and time.monotonic() < deadline:
            time.sleep(2)
        self.run(script)

    def _receive(self) -> list:
        ready, _, _ = select.select([self._qemu.stdout], [], [], _PATIENCE_SECONDS)
        if not (line := ready and self._qemu.stdout.readline()):
            raise SystemExit(f"the machine does not answer:\n{self._console.read_text()[-3000:]}")
        return json.loads(line)


@contextmanager
def booted(files: Path) -> Iterator[Machine]:
    """A new machine that has `files` under /mnt. Nothing that it writes is kept."""
    system, disk, console = build_system(), files.with_suffix(".img"), files.with_suffix(".log")
    shutil.copy(Path(__file__).with_name("agent.py"), files)
    run("mkfs.ext4", "-F", "-d", files, disk, "1G")
    command = ["qemu-system-x86_64", "-accel", "tcg", "-cpu", "max", "-m", "3G", "-snapshot"]
    # The clock counts instructions, so that no time limit inside depends on our load.
    command += ["-icount", "shift=0"]
    command += ["-nodefaults", "-nic", "none", "-display", "none", "-no-reboot"]
    command += ["-kernel", system / "vmlinuz", "-initrd", system / "initrd.img"]
    command += ["-append", "root=/dev/vda rw console=ttyS0 quiet panic=1 mitigations=off"]
    command += ["-serial", f"file:{console}", "-serial", "stdio", "-device", "virtio-rng-pci"]
    for image in (system / "root.img", disk):
        command += ["-drive", f"file={image},format=raw,if=virtio"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as qemu:
        try:
            yield Machine(qemu, console)
        finally:
            qemu.kill()


def build_system() -> Path:
    folder = CACHE / _RELEASE
    with building(folder) as needed:
        if needed:
            root = folder / "root"
            # In namespaces of its own, so that no mount or process outlives it.
            isolated = ("unshare", "--mount", "--pid", "--fork", "--mount-proc")
            include = f"--include={','.join(_PACKAGES)}"
            run(*isolated, "debootstrap", "--variant=minbase", include, _RELEASE, root)
            (root / "etc/fstab").write_text("/dev/vdb /mnt ext4 defaults 0 0\n")
            (root / "etc/hostname").write_text("localhost\n")
            (root / "etc/hosts").write_text("127.0.0.1 localhost\n")
            (root / "etc/systemd/system/agent.service").write_text(_AGENT_UNIT)
            run("chroot", root, "systemctl", "enable", "agent")
            run("chroot", root, "systemctl", "disable", "postgresql")
            for name in ("vmlinuz", "initrd.img"):
                shutil.copy(root / name, folder)
            run("mkfs.ext4", "-d", root, folder / "root.img", "5G")
            shutil.rmtree(root)
    return folder
