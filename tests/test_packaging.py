"""What the wheel holds, and what may be installed with it."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.helpers.support import ROOT


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a clone")
def test_no_source_file_is_ignored():
    """hatch leaves whatever `.gitignore` matches out of the wheel, and ruff does not check it."""
    command = ["git", "ls-files", "--cached", "--ignored", "--exclude-standard"]
    assert subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout == b""


@pytest.mark.slow
def test_two_builds_give_the_same_wheel(tmp_path):
    """The second source is in another place, with other times and modes, in another time zone."""
    wheels = []
    for name, mode, zone in (("first", 0o644, "UTC"), ("second/deeper", 0o600, "JST-9")):
        source = tmp_path / name
        shutil.copytree(ROOT / "pplpd", source / "pplpd")
        for file in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
            shutil.copy(ROOT / file, source)
        for file in filter(os.path.isfile, source.rglob("*")):
            file.chmod(mode)
            os.utime(file, (mode * 10**6, mode * 10**6))
        command = [sys.executable, "-m", "hatchling", "build", "--target", "wheel"]
        subprocess.run(command, cwd=source, env=os.environ | {"TZ": zone}, check=True)
        wheels += [wheel.read_bytes() for wheel in source.glob("dist/*.whl")]
    assert len(wheels) == 2 and wheels[0] == wheels[1]


@pytest.mark.parametrize("path", sorted(ROOT.glob("constraints*.txt")), ids=lambda path: path.name)
def test_every_pin_has_a_hash(path):
    lines = re.findall(r"(?m)^\w.*", path.read_text().replace("\\\n", ""))
    assert lines and all(re.match(r"[\w.-]+==.* --hash=sha256:", line) for line in lines)
