"""The files behind a path: one file, or the parts of a table in a folder or a zip archive."""

import re
import stat
import sys
import zipfile
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import unquote

from pplpd.model.errors import InputError
from pplpd.model.text import cause
from pplpd.readers.limits import MAX_FOLDER_DEPTH, MAX_PARTS
from pplpd.readers.source.source import Source
from pplpd.readers.source.unpacking import Allowance

# These files often lie beside the data: markers, checksums, lock files and documentation.
_NOT_DATA = re.compile(
    r"(?i)[._]|~\$|(read_?me|licen[cs]e)(\.(txt|html?))?$|thumbs\.db$|desktop\.ini$"
    r"|.*(\.crc|\.md|\.metadata|_\$folder\$|manifest(\.json|\.csv)?)$"
)
_NOT_A_PLAIN_TABLE = {
    "_temporary": "a job is still writing to it, or has failed; wait, or run the job again",
    "_delta_log": "a Delta table keeps deleted rows in its files; export it as Parquet",
    ".hoodie": "a Hudi table keeps deleted rows in its files; export it as Parquet",
}
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


@contextmanager
def open_parts(
    path: Path | None, encoding: str | None, piped: bytes | None = None
) -> Iterator[Iterator[Source]]:
    """Open each file in turn, and raise if one changes meanwhile. None means standard input.

    `piped` is the content of a pipe that has been read already.
    """
    before = stamp(path) if path else None
    parts = _parts(path, encoding, piped)
    try:
        yield parts
    except InputError:
        # A half-written file often fails to parse. The change is then the better error to report.
        _check_unchanged(path, before)
        raise
    finally:
        parts.close()
    _check_unchanged(path, before)


class Stamp(NamedTuple):
    file: tuple[int, int]  # its device and inode
    size: int
    written_ns: int
    changed_ns: int


def stamp(path: Path) -> list[Stamp] | None:
    """Return a value that changes whenever the file, or any part in the folder, is written to."""
    try:
        found = [file.stat() for file in (_listing(path) if path.is_dir() else [path])]
    except (OSError, InputError):
        return None
    return [
        Stamp(
            (status.st_dev, status.st_ino), status.st_size, status.st_mtime_ns, status.st_ctime_ns
        )
        for status in found
        if stat.S_ISREG(status.st_mode)
    ]


def _check_unchanged(path: Path | None, before: list[Stamp] | None) -> None:
    if not (path and before):
        return
    after = stamp(path)
    # If a new file was renamed into place, the old one that we had open stayed whole.
    if after and path.is_file() and after[0].file != before[0].file:
        return
    if after != before:
        raise InputError(
            f"{path}: it changed while it was read; try again, and have new files written under "
            "another name and renamed into place"
        ) from None


def _parts(
    path: Path | None, encoding: str | None, piped: bytes | None
) -> Generator[Source, None, None]:
    allowance = Allowance()
    if path is None:
        yield from _unzipped(Source(sys.stdin.buffer, "standard input", encoding, allowance))
        return
    file_path = path
    try:
        for file_path in _listing(path) if path.is_dir() else [path]:
            with file_path.open("rb") if piped is None else BytesIO(piped) as file:
                source = Source(file, str(file_path), encoding, allowance)
                if file_path != path:
                    source.partition = _partition(file_path.relative_to(path).parts)
                yield from _unzipped(source)
    except OSError as error:
        raise InputError(f"{error.filename or file_path}: {cause(error)}") from None


def _listing(top: Path) -> list[Path]:
    files: list[Path] = []
    folders, entries = [top], 0
    while folders:
        folder = folders.pop()
        if len(folder.parts) - len(top.parts) > MAX_FOLDER_DEPTH:
            raise InputError(f"{top}: its folders nest deeper than the limit, {MAX_FOLDER_DEPTH}")
        for entry in folder.iterdir():
            entries += 1
            if entries > MAX_PARTS:
                raise InputError(f"{top}: it holds more files than the limit, {MAX_PARTS:,}")
            if entry.name in _NOT_A_PLAIN_TABLE:
                raise InputError(f"{top}: {_NOT_A_PLAIN_TABLE[entry.name]}")
            if not _is_data(entry.name, is_folder=entry.is_dir()):
                continue
            if entry.is_dir():
                folders.append(entry)
            elif entry.is_file():
                files.append(entry)
            else:
                raise InputError(f"{entry}: it is neither a file nor a folder")
    if not files:
        raise InputError(f"{top}: the folder holds no data files")
    return sorted(files)


def _is_data(name: str, *, is_folder: bool) -> bool:
    """Tell data from the files beside it. A folder named `key=value` counts, however it ends."""
    return (is_folder and "=" in name and name[0] != ".") or not _NOT_DATA.match(name)


def _partition(steps: tuple[str, ...]) -> dict[str, str]:
    """Read the columns that Hive and Spark put into the names of folders, as `key=value`."""
    halves = (step.split("=", 1) for step in steps[:-1] if "=" in step)
    return {
        unquote(key): "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in halves
    }


def _unzipped(source: Source, *, nested: bool = False) -> Iterator[Source]:
    if source.binary != "zip":
        yield source
        return
    try:
        archive = zipfile.ZipFile(source.seekable())
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise source.error("the zip archive or workbook is damaged or cut short") from None
    if len(archive.filelist) > MAX_PARTS:
        raise source.error(f"it holds more files than the limit, {MAX_PARTS:,}")
    if _WORKBOOK_MEMBERS & set(archive.namelist()):
        source.binary = "workbook"
        yield source
    elif nested:
        raise source.error("it is an archive within an archive; unpack it")
    else:
        yield from _members(source, archive)


def _members(source: Source, archive: zipfile.ZipFile) -> Iterator[Source]:
    found = False
    for member in sorted(archive.infolist(), key=lambda member: member.filename):
        steps = PurePosixPath(member.filename).parts
        for step in _NOT_A_PLAIN_TABLE.keys() & steps:
            raise source.error(_NOT_A_PLAIN_TABLE[step])
        kept = (_is_data(step, is_folder=n < len(steps)) for n, step in enumerate(steps, 1))
        if not steps or member.is_dir() or not all(kept):
            continue
        # zipfile expands the other methods without a bound.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise source.error("only deflate is read in a zip archive; unpack it")
        try:
            file = archive.open(member)
        except (zipfile.BadZipFile, RuntimeError, ValueError):
            raise source.error("the zip archive is encrypted or damaged; unpack it") from None
        with file:
            name = f"{source.name}/{member.filename}"
            part = Source(file, name, source.given_encoding, source.allowance, zipped=True)
            part.partition = _partition(steps)
            found = True
            yield from _unzipped(part, nested=True)
    if not found:
        raise source.error("the archive holds no data files")
