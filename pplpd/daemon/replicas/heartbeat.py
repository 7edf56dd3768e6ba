"""The heartbeat, by which a replica learns which others are alive, and if their files differ."""

import os
import secrets
import socket
import time
from contextlib import suppress
from hashlib import sha256

import msgspec
import structlog
import trio

from pplpd.api.replies import Replica
from pplpd.core.snapshot import Snapshot
from pplpd.model.errors import StorageError
from pplpd.model.settings import Config
from pplpd.model.text import timestamp
from pplpd.storage.database import Connection, Database
from pplpd.version import VERSION

log = structlog.get_logger()

HEARTBEAT_SECONDS = 1.0
LEASE_SECONDS = 10.0
_LEAVING_SECONDS = 1.0


class ReplicaRegistry:
    """The replicas that our last heartbeat saw. The list stays while the database is away."""

    def __init__(self, database: Database) -> None:
        self.own_id = secrets.token_hex(8)
        self.replicas: list[Replica] = []
        self.error: str | None = None
        self._database = database
        self._started = timestamp(time.time())
        self._described: tuple[Snapshot, Replica] | None = None

    async def heartbeat(self, config: Config, snapshot: Snapshot) -> None:
        """Renew our leases, and list the replicas.

        This writes over the ledger's connection, so it also shows whether a charge would succeed.
        """
        facts = msgspec.json.encode(self._describe(config, snapshot)).decode()
        try:
            rows = await self._database.write_transaction(lambda db: self._renew(db, facts))
        except StorageError as error:
            if not self.error:
                log.error("database.lost", error=str(error))
            self.error = str(error)
            return
        if self.error:
            log.info("database.back")
        replicas = [msgspec.json.decode(row, type=Replica) for row in rows]
        self.error, self.replicas = None, sorted(replicas, key=lambda r: (r.host, r.listen))

    async def leave(self) -> None:
        """Give up our leases at once, rather than let them lapse in a few seconds."""
        with trio.move_on_after(_LEAVING_SECONDS, shield=True), suppress(StorageError):
            await self._database.write("DELETE FROM replicas WHERE id = ?", self.own_id)

    def differing(self, aspect: str) -> list[Replica]:
        """List the replicas whose `graph` or `policy`, as `aspect` says, differs from ours."""
        ours = [getattr(each, aspect) for each in self.replicas if each.id == self.own_id]
        return [each for each in self.replicas if getattr(each, aspect) not in ours]

    def warnings(self) -> list[str]:
        return [
            f"the {aspect} differs at {', '.join(map(_place_of, others))}; "
            f"give every replica the same {files}, and reload each"
            for aspect, files in (("graph", "graph"), ("policy", "peer files and retention"))
            if (others := self.differing(aspect))
        ]

    def _renew(self, db: Connection, facts: str) -> list[str]:
        now = db.now()
        db.insert(
            "replicas",
            [(self.own_id, now + LEASE_SECONDS, facts)],
            "ON CONFLICT (id) DO UPDATE SET until = excluded.until, facts = excluded.facts",
        )
        lapsed = "SELECT id FROM replicas WHERE until <= ? FOR UPDATE SKIP LOCKED"
        db.execute(f"DELETE FROM replicas WHERE id IN ({lapsed})", [now])
        rows = db.execute("SELECT facts FROM replicas WHERE until > ?", [now]).fetchall()
        return [row[0] for row in rows]

    def _describe(self, config: Config, snapshot: Snapshot) -> Replica:
        last_snapshot, last = self._described or (None, None)
        if last and last_snapshot is snapshot:
            return last
        peers = snapshot.trust_store.peers.items()
        policies = {name: (peer.settings.ask, peer.settings.answer) for name, peer in peers}
        pins = {name: sorted(pin.der for pin in peer.pins) for name, peer in peers}
        settings = [policies, pins, config.audit]
        policy = sha256(msgspec.json.encode(settings, enc_hook=float, order="sorted"))
        own = Replica(
            id=self.own_id,
            host=socket.gethostname(),
            pid=os.getpid(),
            listen=str(config.listen or "no port"),
            version=VERSION,
            started=self._started,
            graph=snapshot.graph.digest[:12],
            policy=policy.hexdigest()[:12],
        )
        self._described = snapshot, own
        return own


def _place_of(replica: Replica) -> str:
    return f"{replica.host} (pid {replica.pid})"
