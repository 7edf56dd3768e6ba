"""The shell blocks of the README and the recipes, run as they stand but for the ports."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from pplpd.cli.loopback import free_port
from tests.helpers.forking import forked_commands
from tests.helpers.support import ROOT

pytestmark = pytest.mark.slow

PREAMBLE, *SECTIONS = (ROOT / "docs/recipes.md").read_text().split("\n## ")
EXAMPLE = (ROOT / "README.md").read_text().split("\n## ")[1]
PROGRAMS = Path(sys.executable).parent


@pytest.fixture
def forked(tmp_path_factory):
    """Programs with a quicker `pplpd`. The README's example and the tutorial run the real one."""
    folder = tmp_path_factory.mktemp("programs")
    with forked_commands(folder):
        yield f"{folder}:{PROGRAMS}"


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


def run_with_the_port_taken(commands, folder, programs):
    """Let each daemon fail in the foreground, so that `status --wait` need not wait long."""
    commands = commands.replace("/log &\n", "/log || :\n").replace(
        "--timeout 30s", "--timeout 0.1s"
    )
    with socket.create_server(("127.0.0.1", 0)) as taken:
        return run_in_shell(commands, folder, lambda: taken.getsockname()[1], programs)


def follow(section, folder, programs=PROGRAMS):
    if "```python" in section:
        (folder / "classify.py").write_text(block(section, "python"))
    return run_in_shell(block(PREAMBLE, "sh") + block(section, "sh"), folder, programs=programs)


@pytest.mark.parametrize("section", SECTIONS, ids=lambda section: section.split("\n")[0])
def test_a_recipe_prints_what_the_page_shows(section, tmp_path, forked):
    done = follow(section, tmp_path, forked)
    assert done.stdout == block(section, "text"), done.stderr


def test_the_recipes_say_why_a_daemon_cannot_start(tmp_path, forked):
    commands = block(PREAMBLE, "sh") + "echo a,b | tee ours.csv > theirs.csv; pair"
    done = run_with_the_port_taken(commands, tmp_path, forked)
    assert done.returncode == 1 and "in use" in done.stderr


def test_the_readme_prints_only_its_count_and_keeps_the_warnings(tmp_path):
    recommend = re.search("`(pplpd -c abc recommend .*?)`", EXAMPLE)[1]
    done = run_in_shell(f"{block(EXAMPLE, 'sh')}{recommend} > ranking 2> remarks", tmp_path)
    assert (done.returncode, done.stdout) == (0, block(EXAMPLE, "text")), done.stderr
    assert "warning: that is a high share" in (tmp_path / "setup.log").read_text()
    assert "candidate" in (tmp_path / "ranking").read_text()


def test_the_readme_stops_waiting_for_a_daemon_that_cannot_start(tmp_path, forked):
    done = run_with_the_port_taken(block(EXAMPLE, "sh"), tmp_path, forked)
    assert done.returncode == 1 and "in use" in done.stdout
