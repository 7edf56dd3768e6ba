"""What the wheel holds."""

import subprocess

import pytest

from tests.helpers.support import ROOT


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a clone")
def test_no_source_file_is_ignored():
    """hatch leaves whatever `.gitignore` matches out of the wheel, and ruff does not check it."""
    command = ["git", "ls-files", "--cached", "--ignored", "--exclude-standard"]
    assert subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout == b""
