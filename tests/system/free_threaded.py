"""The tests, in a new environment of a free-threaded Python.

python -m tests.system.free_threaded PYTHON [PYTEST_OPTION...]

psycopg's binary package and polars have no wheels for it. So this needs the system's libpq, and
leaves out the test files that import polars.
"""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from tests.helpers.support import ROOT
from tests.system.common import run

# A library that needs the lock turns it on when it is imported.
LOCK_STAYS_OFF = """
import importlib, pkgutil, sys, pplpd
for module in pkgutil.walk_packages(pplpd.__path__, "pplpd."):
    if module.name != "pplpd.__main__":
        importlib.import_module(module.name)
    assert not sys._is_gil_enabled(), f"the lock is on after importing {module.name}"
"""


def main(python: str, *options: str) -> int:
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    tools = [
        name
        for name in extras["optional-dependencies"]["dev"]
        if not name.startswith(("polars", "pplpd"))
    ]
    left_out = [
        f"--ignore={path}"
        for path in ROOT.glob("tests/**/test_*.py")
        if "import polars" in path.read_text()
    ]
    with tempfile.TemporaryDirectory() as folder:
        programs = Path(folder, "bin")
        run(python, "-m", "venv", folder)
        project = "--editable", ".[avx512,plot]", "psycopg", *tools
        run(programs / "pip", "install", "--requirement", "constraints.txt", cwd=ROOT)
        run(programs / "pip", "install", *project, cwd=ROOT)
        run(programs / "python", "-c", LOCK_STAYS_OFF)
        run(ROOT / "tests/helpers/programs.sh", folder)
        workers = "-n", "4", "--dist", "worksteal"
        return subprocess.call([programs / "pytest", "-q", *workers, *left_out, *options], cwd=ROOT)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
