"""The options `--format` and `--output`, and the file that a table is written to in one step."""

import argparse
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pplpd.model.errors import InputError, PplpdError
from pplpd.model.system import sync_name
from pplpd.model.text import cause

_FORMATS = ("csv", "jsonl", "parquet")


def add_output_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--format", choices=_FORMATS, help="write rows as CSV, JSON lines or, to a file, Parquet"
    )
    parser.add_argument(
        "--output",
        metavar="FILE",
        type=Path,
        help="replace this file in one step, unless the command fails; its suffix implies --format",
    )


def check_output(arguments: argparse.Namespace) -> None:
    """Settle the format, and refuse a file that cannot be written before any budget is spent."""
    if (path := arguments.output) is None:
        if arguments.format == "parquet":
            raise InputError("--format parquet needs --output FILE")
        return
    if not (arguments.format or arguments.json) and path.suffix[1:] in _FORMATS:
        arguments.format = path.suffix[1:]
    if path.exists() and not path.is_file():
        raise InputError(f"--output must name a regular file, and {path} is none")
    if not os.access(folder := path.resolve().parent, os.W_OK | os.X_OK):
        raise InputError(
            f"cannot write {path}: the folder {folder} is missing, or not yours to change"
        )


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a new file that takes the place, mode and group of `path`, unless the block raises."""
    path = path.resolve()
    # Two runs may write at once. Readers of a folder of tables skip a name that starts with a dot.
    draft = path.with_name(f".pplpd-{secrets.token_hex(8)}")
    try:
        draft.touch(0o600 if path.exists() else 0o666, exist_ok=False)
        with draft.open("rb") as file:
            yield draft
            with suppress(FileNotFoundError, PermissionError):
                shutil.copymode(path, draft)
                os.chown(draft, -1, path.stat().st_gid)
            os.fsync(file.fileno())
        draft.replace(path)
        sync_name(path)
    except PplpdError:  # A timeout is an OSError too.
        raise
    except OSError as error:
        raise PplpdError(f"cannot write {path}: {cause(error)}") from None
    finally:
        draft.unlink(missing_ok=True)
