"""Our copies of the peers' indexes, for mode `blind`: fetching them, and keeping them current.

An index is always fetched whole, since a piece that was fetched on demand would show the pair. A
copy is kept on disk, so that no transfer has to start again. The peer sees when we fetch, and our
pings in between, with one at each of our starts and reloads.
"""

import errno
import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import structlog
import trio

from pplpd.core.answering.refusals import forbidden
from pplpd.core.asking.requests import RefusedError, request
from pplpd.core.network.outbound import ConnectionPool, OutboundConnection
from pplpd.core.policy import AskSettings
from pplpd.core.precomputed.workers import restarting
from pplpd.core.protocol.blind import BLIND, asker_batch
from pplpd.core.protocol.index import Index, id_of
from pplpd.core.protocol.interface import Requirements
from pplpd.core.protocol.messages import (
    PIECE_SIZE,
    IndexOffer,
    IndexPiece,
    IndexRequest,
    Ping,
    Terms,
)
from pplpd.core.snapshot import CurrentSnapshot
from pplpd.model.errors import PeerError, PplpdError, ProtocolError, UnreachableError
from pplpd.model.rate import Backoff, TokenBucket, Wakeup
from pplpd.model.results import IndexState, IndexStatus
from pplpd.model.system import NO_ROOM, spare_bytes
from pplpd.model.text import DAY, cause, size, timestamp

log = structlog.get_logger()

# These are the seconds between two looks at which index the peer offers.
_SHORTEST_PAUSE, _WHILE_BUILDING, _LONGEST_PAUSE = 0.1, 2, 900
_FILE_NAME = re.compile(r"(?P<peer>.+)\.(?P<id>[0-9a-f]{64})\.index")


class BadIndexError(UnreachableError):
    """We cannot take the index that a peer offers."""

    def __init__(self, peer: str, fault: str) -> None:
        super().__init__(f"the index of {peer} {fault}")


class IndexTransfer:
    """An index that is partly fetched. Making one reads the disk, and so belongs on a thread.

    The index's id is its hash, which shows any damage to the file. So the file is never synced.
    """

    def __init__(self, peer: str, offer: IndexOffer, folder: Path) -> None:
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
        """Fetch the rest. A later call resumes after a failure, unless the index is faulty."""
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
    """Delete each copy for whose peer and id `is_stale` is true. Other files stay."""
    with suppress(OSError):
        for path in list(folder.iterdir()):
            if (name := _FILE_NAME.fullmatch(path.name)) and is_stale(name["peer"], name["id"]):
                _delete(path)


def _delete(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _open_or_create(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_CREAT, 0o600)


class IndexCopy:
    """Our copy of one peer's index, and the task that replaces it when the peer has a new one."""

    def __init__(
        self, peer: str, folder: Path, snapshot: CurrentSnapshot, connections: ConnectionPool
    ) -> None:
        self.scope = trio.CancelScope()
        self._peer, self._folder = peer, folder
        self._snapshot, self._connections = snapshot, connections
        self._settings = self._read_settings()
        self._allowance = self._full_allowance()
        self._index: Index | None = None
        self._transfer: IndexTransfer | None = None
        self._built: float | None = None  # the peer's progress, while it has no index
        self._error: PplpdError | None = None  # of the last look
        self._terms_heard: Terms | None = None
        self._woken, self._looked = Wakeup(), Wakeup()

    async def get(self, terms: Terms, seconds: float) -> Index:
        """Return the index that the terms name, or a later one. Raise if that takes too long."""
        with trio.move_on_after(seconds):
            for _ in range(2):  # the first look may have begun before these terms
                if not self._holds(terms.index):
                    self._woken.set()
                    await self._looked.wait()
                    if self._error:
                        raise self._error.with_traceback(None)
            if self._index:
                return self._index
        status = self.status()
        doing = "it is building" if status.state == "building" else "we are fetching"
        raise UnreachableError(
            f"we must wait for the index of {self._peer}, which {doing} ({status.progress:.0%}); "
            "a job waits by itself, and `pplpd status` shows the progress"
        )

    def status(self) -> IndexStatus:
        index, transfer = self._index, self._transfer
        if index:
            return IndexStatus(self._peer, "ready", 1.0, len(index.data), index.size)
        state: IndexState = "fetching" if self._built is None else "building"
        return IndexStatus(
            self._peer,
            "failed" if self._error else state,
            round(transfer.received / transfer.offer.bytes, 2) if transfer else self._built or 0.0,
            transfer.offer.bytes if transfer else None,
            error=str(self._error) if self._error else None,
        )

    def is_wanted_under(self, settings: AskSettings) -> bool:
        """Keep an index that was fetched for `--mode blind` until a refresh fails."""
        return settings.mode == BLIND.mode or not (self._settings.mode == BLIND.mode or self._error)

    def follow_reload(self) -> None:
        old, self._settings = self._settings, self._read_settings()
        if old.indexes_per_day != self._settings.indexes_per_day:
            self._allowance = self._full_allowance()
        self._prepare_masks()
        self._woken.set()

    def follow_terms(self, terms: Terms | None) -> None:
        if terms and terms != self._terms_heard:
            self._terms_heard = terms
            self._woken.set()

    async def run(self, on_new_index: Callable[[str], None]) -> None:
        backoff = Backoff(2 * _SHORTEST_PAUSE, _LONGEST_PAUSE)
        with self.scope:
            while True:
                before = self._index and self._index.id
                self._error = await self._look()
                self._looked.set()
                self._looked.clear()
                if self._index and self._index.id != before:
                    self._prepare_masks()
                    on_new_index(self._peer)
                if not self._error:
                    backoff.reset()
                await self._sleep(backoff.next_wait() if self._error else _LONGEST_PAUSE)

    async def _look(self) -> PplpdError | None:
        """Update our copy, waiting while the peer builds its index. Return any error."""
        try:
            while not await self._update():
                await self._sleep(_WHILE_BUILDING)
        except (PeerError, RefusedError) as error:
            if isinstance(error, BadIndexError) and str(error) != str(self._error):
                log.warning("index.rejected", peer=self._peer, cause=str(error))
            return error.with_traceback(None)
        except Exception:  # a bug should cost this mode, not the daemon
            log.exception("internal_error", peer=self._peer)
            return UnreachableError("an internal error; see the log")
        return None

    async def _update(self) -> bool:
        """Ping the peer, fetch its index if that is new, and return whether we now hold it."""
        snapshot = self._snapshot()
        self._woken.clear()
        async with self._connections.borrow(
            snapshot.trust_store, snapshot.hello, self._peer
        ) as connection:
            terms = await request(connection, connection.next_number(), Ping(), Terms)
            if refusal := forbidden(Requirements(BLIND), terms):
                await self._drop_all_but(None)
                raise RefusedError(self._peer, refusal)
            if self._holds(offer := terms.index):
                return True
            await self._drop_all_but(offer)
            self._built = None if offer else terms.index_progress or 0.0
            if offer:
                await self._fetch(offer, connection)
            elif terms.index_failed:
                raise UnreachableError(
                    f"{self._peer} has failed to build its index, and tries again every minute; "
                    '"pplpd status" tells its operator why'
                )
            else:
                self._error = None
        return self._index is not None

    async def _drop_all_but(self, offer: IndexOffer | None) -> None:
        self._snapshot().masks.expect_batches(self._peer, None)
        self._index = None
        if self._transfer and self._transfer.offer != offer:
            self._transfer = None
        await trio.to_thread.run_sync(
            delete_files,
            self._folder,
            lambda peer, index: peer == self._peer and not (offer and offer.id == index),
        )

    async def _fetch(self, offer: IndexOffer, connection: OutboundConnection) -> None:
        started = trio.current_time()
        transfer = self._transfer = self._transfer or await self._begin(offer)
        at_hand = transfer.received
        try:
            self._index = await transfer.complete(connection)
        except RefusedError as error:
            if error.refusal.reason == "index":  # it has been replaced meanwhile
                return
            raise
        self._transfer, seconds = None, round(trio.current_time() - started, 2)
        fields = {"bytes": offer.bytes, "at_hand": at_hand, "seconds": seconds}
        log.info("index.fetched", peer=self._peer, **fields)

    async def _begin(self, offer: IndexOffer) -> IndexTransfer:
        peer, settings = self._peer, self._settings
        if offer.bytes > settings.max_index:
            raise BadIndexError(
                peer,
                f"is too large: it has {size(offer.bytes)}, and `max_index` under [ask] in our "
                f"file for it allows {size(settings.max_index)}",
            )
        transfer = await trio.to_thread.run_sync(IndexTransfer, peer, offer, self._folder)
        # Each new index costs a transfer, and lets the peer choose again what we must read.
        if not transfer.received and (wait := self._allowance.take()):
            raise BadIndexError(
                peer,
                f"changes too often: our file for it has indexes_per_day = "
                f"{settings.indexes_per_day} under [ask], so we take the next at about "
                f"{timestamp(round(time.time() + wait, -2))}",
            )
        self._error = None
        return transfer

    def _holds(self, offer: IndexOffer | None) -> bool:
        return bool(self._index and offer and self._index.id == offer.id)

    def _read_settings(self) -> AskSettings:
        return self._snapshot().trust_store.peer(self._peer).settings.ask

    def _full_allowance(self) -> TokenBucket:
        return TokenBucket(self._settings.indexes_per_day / DAY, self._settings.indexes_per_day)

    def _prepare_masks(self) -> None:
        if index := self._index:
            kind = asker_batch(index.public_key, index.size)
            self._snapshot().masks.expect_batches(self._peer, kind)

    async def _sleep(self, seconds: float) -> None:
        if not self._index or self._error:  # so that no peer can keep us redialling at full speed
            await trio.sleep(_SHORTEST_PAUSE)
        with trio.move_on_after(seconds):
            await self._woken.wait()


class IndexCopies:
    """Keeps a copy for each peer that we ask in `blind`, by its file or by `--mode`."""

    def __init__(
        self,
        folder: Path,
        snapshot: CurrentSnapshot,
        connections: ConnectionPool,
        nursery: trio.Nursery,
    ) -> None:
        self.on_new_index: Callable[[str], None] = lambda _: None
        self._folder, self._snapshot = folder, snapshot
        self._connections, self._nursery = connections, nursery
        self._by_peer: dict[str, IndexCopy] = {}
        connections.on_new_terms.append(self._follow_terms)
        connections.standbys.on_return.append(self._fetch_ahead)

    def of(self, peer: str) -> IndexCopy:
        if peer not in self._by_peer:
            copy = IndexCopy(peer, self._folder, self._snapshot, self._connections)
            self._by_peer[peer] = copy
            self._nursery.start_soon(copy.run, self.on_new_index)
        return self._by_peer[peer]

    def follow_reload(self) -> None:
        """Start and drop copies to match the peers' files. This runs at the start too."""
        peers = self._snapshot().trust_store.peers
        wanted = set(peers)
        for name, copy in list(self._by_peer.items()):
            if name in peers and copy.is_wanted_under(peers[name].settings.ask):
                copy.follow_reload()
            else:
                self._by_peer.pop(name).scope.cancel()
                self._snapshot().masks.expect_batches(name, None)
                wanted.discard(name)
        for name, peer in peers.items():
            # A peer without an address may only ask, and so may never open a connection for us.
            if peer.settings.address or self._connections.standbys.has(name):
                self._fetch_ahead(name)
        delete = partial(delete_files, self._folder, lambda name, _: name not in wanted)
        self._nursery.start_soon(restarting, partial(trio.to_thread.run_sync, delete))

    def status(self) -> list[IndexStatus]:
        return [copy.status() for copy in self._by_peer.values()]

    def _fetch_ahead(self, name: str) -> None:
        peer = self._snapshot().trust_store.peers.get(name)
        if peer and peer.settings.ask.mode == BLIND.mode:
            self.of(name)

    def _follow_terms(self, peer: str) -> None:
        if copy := self._by_peer.get(peer):
            copy.follow_terms(self._connections.terms(peer))
