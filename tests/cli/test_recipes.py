"""The shell blocks of the README and the recipes, run as they stand but for the ports."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from pplpd.cli.loopback import free_port
from tests.helpers.support import ROOT

pytestmark = pytest.mark.slow

PREAMBLE, *SECTIONS = (ROOT / "docs/recipes.md").read_text().split("\n## ")
PROGRAMS = Path(sys.executable).parent


def block(text, language):
    return re.search(f"```{language}\n(.*?)```", text, re.DOTALL)[1]


def run_in_shell(commands, folder, port=free_port, programs=PROGRAMS):
    commands = re.sub(r":745\d", lambda _: f":{port()}", commands)
    return subprocess.run(
        ["timeout", "400", "bash", "-ec", f"trap 'kill $(jobs -p) || :; wait' EXIT\n{commands}"],
        cwd=folder,
        env=os.environ | {"PATH": f"{programs}:{os.environ['PATH']}"},
        capture_output=True,
        text=True,
    )


def follow(section, folder, programs=PROGRAMS):
    if "```python" in section:
        (folder / "classify.py").write_text(block(section, "python"))
    return run_in_shell(block(PREAMBLE, "sh") + block(section, "sh"), folder, programs=programs)


@pytest.mark.parametrize("section", SECTIONS, ids=lambda section: section.split("\n")[0])
def test_a_recipe_prints_what_the_page_shows(section, tmp_path):
    done = follow(section, tmp_path)
    assert done.stdout == block(section, "text"), done.stderr


def test_the_recipes_say_why_a_daemon_cannot_start(tmp_path):
    commands = block(PREAMBLE, "sh") + "echo a,b | tee ours.csv > theirs.csv; pair"
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = run_in_shell(commands, tmp_path, lambda: taken.getsockname()[1])
    assert done.returncode == 1 and "in use" in done.stderr


def test_the_readme_pairs_two_daemons_and_gets_its_count(tmp_path):
    section = (ROOT / "README.md").read_text().split("\n## ")[1]
    done = run_in_shell(block(section, "sh"), tmp_path)
    assert done.stdout.endswith(block(section, "text")), done.stderr


def test_the_readme_stops_waiting_for_a_daemon_that_cannot_start(tmp_path):
    section = (ROOT / "README.md").read_text().split("\n## ")[1]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = run_in_shell(block(section, "sh"), tmp_path, lambda: taken.getsockname()[1])
    assert done.returncode == 1 and "in use" in done.stderr
