"""The classifier recipe, run from a wheel in a new environment beside pandas and scikit-learn.

python -m tests.system.wheel
"""

import sys
import tempfile
from pathlib import Path

from tests.cli.test_recipes import SECTIONS, block, follow
from tests.system.common import Tally, run, source_of


def main() -> int:
    [recipe] = (section for section in SECTIONS if "```python" in section)
    tally = Tally()
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        programs = folder / "analysis/bin"
        run(sys.executable, "-m", "venv", programs.parent)
        run(programs / "pip", "wheel", "--no-deps", source_of("HEAD"), cwd=folder)
        run(programs / "pip", "install", *folder.glob("*.whl"), "pandas", "scikit-learn")
        done = follow(recipe, folder, programs)
    printed = done.stdout == block(recipe, "text")
    tally.holds("the recipe prints what its page shows", printed, done.stdout + done.stderr)
    return tally.finish()


if __name__ == "__main__":
    sys.exit(main())
