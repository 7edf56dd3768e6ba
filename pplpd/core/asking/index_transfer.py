"""Fetching one index from a peer, with a copy on disk so that no transfer has to start again.

An index is always fetched whole, since a part that was fetched on demand would show the pair.
"""

import errno
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import structlog
import trio

from pplpd.core.asking.attempt import request
from pplpd.core.network.outbound import OutboundConnection
from pplpd.core.protocol.index import Index, id_of
from pplpd.core.protocol.messages import PIECE_SIZE, IndexOffer, IndexPiece, IndexRequest
from pplpd.model.errors import ProtocolError, UnreachableError
from pplpd.model.system import NO_ROOM, spare_bytes
from pplpd.model.text import cause, size

log = structlog.get_logger()

_FILE_NAME = re.compile(r"(?P<peer>.+)\.(?P<id>[0-9a-f]{64})\.index")


class BadIndexError(UnreachableError):
    """We cannot take the index that a peer offers."""

    def __init__(self, peer: str, fault: str) -> None:
        super().__init__(f"the index of {peer} {fault}")


class IndexTransfer:
    """The first bytes of an index. Its id shows any damage to the file, so nothing is synced."""

    def __init__(self, peer: str, offer: IndexOffer, folder: Path) -> None:
        """It reads the disk, and so belongs on a thread."""
        self.offer = offer
        self.received = 0
        self._peer, self._path = peer, folder / f"{peer}.{offer.id}.index"
        self._is_saved = True
        self._fault: str | None = None
        try:
            self._data = np.empty(offer.bytes, np.uint8).data
        except MemoryError:
            raise BadIndexError(peer, f"has {size(offer.bytes)}, too much for our memory") from None
        with suppress(OSError), self._path.open("rb") as file:
            self.received = file.readinto(self._data)
        self._trusts_the_disk = self.received > 0

    async def complete(self, connection: OutboundConnection) -> Index:
        """After a failure, another call goes on from there. A faulty index is not fetched twice."""
        while not self._fault:
            while self.received < self.offer.bytes:
                await self._fetch_piece(connection)
            if await trio.to_thread.run_sync(id_of, self._data) == self.offer.id:
                try:
                    return Index(self._data, self.offer.id)
                except ProtocolError as error:
                    self._fault = str(error)
            elif self._trusts_the_disk:
                log.warning("index.damaged", peer=self._peer, path=str(self._path))
                self.received, self._trusts_the_disk = 0, False
            else:
                self._fault = "is altered: its bytes do not have the hash that it gave as their id"
        self._data = memoryview(b"")
        await trio.to_thread.run_sync(_delete, self._path)
        raise BadIndexError(self._peer, self._fault)

    async def _fetch_piece(self, connection: OutboundConnection) -> None:
        wanted = IndexRequest(self.offer.id, self.received)
        piece = (await request(connection, connection.next_number(), wanted, IndexPiece)).data
        if len(piece) != min(PIECE_SIZE, self.offer.bytes - self.received):
            end = self.received + len(piece)
            raise BadIndexError(
                self._peer, f"is cut: a piece ends at byte {end:,} of {self.offer.bytes:,}"
            )
        await trio.to_thread.run_sync(self._keep, piece)

    def _keep(self, piece: bytes) -> None:
        self._data[self.received : self.received + len(piece)] = piece
        if self._is_saved:
            try:
                self._path.parent.mkdir(0o700, exist_ok=True)
                if len(piece) > spare_bytes(self._path.parent):
                    raise OSError(errno.ENOSPC, NO_ROOM)
                with open(self._path, "r+b", opener=_open_or_create) as file:
                    file.seek(self.received)
                    file.write(piece)
            except OSError as error:  # the copy in memory will do
                log.warning("index.unsaved", path=str(self._path), cause=cause(error))
                self._is_saved = False
                _delete(self._path)
        self.received += len(piece)


def delete_files(folder: Path, is_stale: Callable[[str, str], bool]) -> None:
    """`is_stale` is given the peer and the id of each copy. Other files stay."""
    with suppress(OSError):
        for path in list(folder.iterdir()):
            if (name := _FILE_NAME.fullmatch(path.name)) and is_stale(name["peer"], name["id"]):
                _delete(path)


def _delete(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _open_or_create(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_CREAT, 0o600)
