"""What the checks share: an earlier revision's files, and a line for each thing checked."""

import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tests.helpers.support import ROOT

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pplpd-checks"


def run(*command: object, **options) -> str:
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    if done.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


@contextmanager
def building(folder: Path) -> Iterator[bool]:
    """Yields whether `folder` must be built. One that was cut short is built again."""
    mark = folder.with_name(f"{folder.name}.done")
    if not mark.exists():
        print(f"Building {folder}, once.", flush=True)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
    yield not mark.exists()
    mark.touch()


def source_of(revision: str) -> Path:
    commit = run("git", "rev-parse", "--verify", f"{revision}^{{commit}}", cwd=ROOT).strip()
    folder = CACHE / commit[:12] / "source"
    with building(folder) as needed:
        if needed:
            archive = folder.with_suffix(".tar")
            run("git", "archive", "--output", archive, commit, cwd=ROOT)
            run("tar", "-xf", archive, "-C", folder)
            archive.unlink()
    return folder


class Tally:
    def __init__(self) -> None:
        self._passed = self._failed = 0

    def equal(self, what: str, got: object, wanted: object) -> None:
        self.holds(what, got == wanted, f"got    {got}\nwanted {wanted}")

    def holds(self, what: str, condition: object, evidence: object) -> None:
        self._passed += bool(condition)
        self._failed += not condition
        print(f"ok      {what}" if condition else f"FAILED  {what}\n{evidence}", flush=True)

    def finish(self) -> int:
        print(f"{self._passed} passed, {self._failed} failed")
        return 1 if self._failed else 0
