"""Reading a TOML file into a struct, with errors that name the key at fault."""

import difflib
import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import msgspec.inspect

from pplpd.model.errors import InputError
from pplpd.model.text import as_unicode, cause

FORMAT_VERSION = 1
MAX_FILE_SIZE = 2**20

S = TypeVar("S", bound=msgspec.Struct)


class Settings(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """A TOML table, in which an unknown key is an error."""


def read_small_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_SIZE + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {cause(error)}") from None
    if len(data) > MAX_FILE_SIZE:
        raise InputError(f"{path} is larger than the limit of 1 MiB; is it the right file?")
    # Windows editors and shells add byte-order marks and CRLF, and some write UTF-16.
    if (text := as_unicode(data)) is None:
        raise InputError(f"{path} is not UTF-8 text; save it as UTF-8")
    return str(text).replace("\r\n", "\n")


def load(path: Path, struct: type[S], newest: int = FORMAT_VERSION) -> S:
    return validate(parse_table(read_small_text(path), path, newest), struct, path)


def read_table(path: Path) -> dict[str, Any]:
    return parse_table(read_small_text(path), path)


def parse_table(text: str, path: Path, newest: int = FORMAT_VERSION) -> dict[str, Any]:
    try:
        table = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    except ValueError:
        raise InputError(f"{path} has a number with thousands of digits") from None
    version = table.pop("version", FORMAT_VERSION)
    if type(version) is not int or not 1 <= version < 2**63:
        raise InputError(f"{path}: `version`: expected a whole number from 1, without quotes")
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this pplpd reads {newest}; upgrade pplpd"
        )
    return table


def validate(table: dict[str, Any], struct: type[S], path: Path, source: str = "") -> S:
    """Convert a table that was read from `path` to `struct`.

    Relative paths are resolved from the file's folder. Errors name `source`, or else the file.
    """

    def parse(kind: Any, value: object) -> object:
        if kind is not Path:
            return kind.parse(value)
        if not isinstance(value, str) or not value or "\0" in value:
            raise ValueError("expected a path in quotes")
        return path.absolute().parent / value

    try:
        return msgspec.convert(table, struct, dec_hook=parse)
    except msgspec.ValidationError as error:
        raise InputError(f"{source or path}: {_explain(str(error), struct)}") from None


def _explain(error: str, struct: type[msgspec.Struct]) -> str:
    problem, _, place = error.partition(" - at `$.")
    keys = re.findall(r"[a-z_]+", place)
    prefix = "".join(f"{key}." for key in keys)
    if match := re.fullmatch(r"Object contains unknown field `(.*)`", problem, re.DOTALL):
        known = [field.name for field in _type_at(struct, keys).fields]
        close = difflib.get_close_matches(match[1], known, n=1)
        remedy = f"did you mean `{close[0]}`?" if close else f"the keys are {', '.join(known)}"
        return f"unknown key `{prefix}{match[1]}`; {remedy}"
    if match := re.fullmatch(r"Object missing required field `(.*)`", problem):
        return f"the key `{prefix}{match[1]}` is missing"
    if problem.startswith("Invalid enum value"):
        choices = ", ".join(_type_at(struct, keys).values)
        problem = f"{problem.removeprefix('Invalid enum value ')} is not one of {choices}"
    problem = problem[0].lower() + problem[1:]
    return f"`{'.'.join(keys)}`: {problem}" if keys else problem


def _type_at(struct: type[msgspec.Struct], keys: list[str]) -> Any:
    found: Any = msgspec.inspect.type_info(struct)
    for key in keys:
        found = next(field.type for field in found.fields if field.name == key)
        found = getattr(found, "types", [found])[0]  # Take X from `X | None`.
        found = getattr(found, "item_type", found)
    return found
