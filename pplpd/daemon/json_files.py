"""The small JSON files in which a daemon remembers things for its next start."""

from pathlib import Path
from typing import Generic, TypeVar

import msgspec
import trio

from pplpd.core.asking.window import Speed
from pplpd.model.errors import StorageError
from pplpd.model.system import write_durably
from pplpd.model.text import cause

_FORMAT_VERSION = 1


class _Header(msgspec.Struct):
    version: int  # A file without one is damaged.


class _Versioned(msgspec.Struct):
    version: int = _FORMAT_VERSION


class GraphSizes(_Versioned):
    in_use: int = 0  # the links of the graph in use
    whole: int = 0  # the links before a loss that we still warn of; otherwise the same as `in_use`


class Speeds(_Versioned):
    peers: dict[str, dict[str, Speed]] = {}  # by peer, and then by protocol


T = TypeVar("T", bound=_Versioned)


class JsonFile(Generic[T]):
    """`if_deleted` ends the error for a damaged file, and says what deleting it does."""

    def __init__(self, path: Path, kind: type[T], if_deleted: str) -> None:
        self._path, self._kind, self._if_deleted = path, kind, if_deleted

    def read(self) -> T:
        try:
            data = self._path.read_bytes()
            if (version := msgspec.json.decode(data, type=_Header).version) > _FORMAT_VERSION:
                raise StorageError(
                    f"{self._path} has version {version}, from a newer pplpd; this one reads up "
                    f"to {_FORMAT_VERSION}. Upgrade pplpd"
                )
            return msgspec.json.decode(data, type=self._kind)
        except FileNotFoundError:
            return self._kind()
        except (OSError, msgspec.DecodeError) as error:
            raise StorageError(
                f"cannot read {self._path}: {cause(error)}; delete it to {self._if_deleted}"
            ) from None

    async def write(self, content: T) -> None:
        text = msgspec.json.encode(content).decode()
        try:
            await trio.to_thread.run_sync(write_durably, self._path, text)
        except OSError as error:
            raise StorageError(f"cannot write {self._path}: {cause(error)}") from None
