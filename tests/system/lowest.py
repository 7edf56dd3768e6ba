"""The tests, in a new environment with the lowest version of everything that pyproject.toml names.

python -m tests.system.lowest [PYTEST_OPTION...]

Run it on the oldest supported Python, since old versions have no wheels for a newer one.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from tests.helpers.support import ROOT
from tests.system.common import run


def main(options: list[str]) -> int:
    with tempfile.TemporaryDirectory() as folder:
        programs = Path(folder, "bin")
        run(sys.executable, "-m", "venv", folder)
        run(programs / "pip", "install", "uv")
        uv, python = (programs / "uv", "pip"), ("--python", programs / "python")
        project = ("--editable", ".[dev,avx512]")
        run(*uv, "install", *python, "--resolution", "lowest-direct", *project, cwd=ROOT)
        print(run(*uv, "freeze", *python), flush=True)
        run(ROOT / "tests/helpers/programs.sh", folder)
        workers = ("-n", "2", "--dist", "worksteal")
        return subprocess.call([programs / "pytest", "-q", *workers, *options], cwd=ROOT)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
