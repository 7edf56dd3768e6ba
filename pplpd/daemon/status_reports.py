"""The replies of the methods `status`, `budget`, `audit`, `audit_summary` and `suggestions`."""

import os
import time
from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass, field

import msgspec
import trio

from pplpd.analysis.audit_summary import Scope, summary
from pplpd.analysis.risk import exposure
from pplpd.api import replies, rpc
from pplpd.core.answering.answerer import Answerer
from pplpd.core.answering.dialler import Dialler
from pplpd.core.answering.guard import Guard
from pplpd.core.answering.server import Server
from pplpd.core.asking.asker import Asker
from pplpd.core.ledger.audit_log import Selection, Tally
from pplpd.core.ledger.budgets import peer_asked
from pplpd.core.network.trust_store import Peer
from pplpd.core.policy import LONGEST_WINDOW, Policy
from pplpd.core.protocol.messages import Terms
from pplpd.daemon.id_checks import STATUS_READ_SECONDS, IdChecks
from pplpd.daemon.reload import Reloader
from pplpd.daemon.replicas.heartbeat import ReplicaRegistry
from pplpd.jobs.queue import JobQueue
from pplpd.model.errors import InputError, PplpdError, StorageError
from pplpd.model.results import IndexStatus, Suggestion
from pplpd.model.text import timestamp
from pplpd.model.values import Duration, span_of
from pplpd.version import VERSION

_AUDIT_PAGE = 1000
_PING_SECONDS = 2  # enough for a new connection to a distant peer
# A removed peer may ask nothing, and its charges are kept for the longest window.
_REMOVED = Policy(modes=(), window=Duration(LONGEST_WINDOW), pairs=0, pairs_per_node=0, probes=0)


@dataclass(frozen=True)
class Reports:
    """Reads the state of the daemon's parts, and changes none."""

    reloader: Reloader
    guard: Guard
    queue: JobQueue
    asker: Asker
    answerer: Answerer
    server: Server
    dialler: Dialler
    id_checks: IdChecks
    registry: ReplicaRegistry | None
    started: float = field(default_factory=time.time)

    @property
    def ledger_error(self) -> str | None:
        return (self.registry and self.registry.error) or self.guard.ledger_error

    @property
    def indexes(self) -> list[IndexStatus]:
        return [*self.reloader.indexes.status(), *self.asker.indexes.status()]

    def failure(self, peer: Peer) -> str | None:
        """Say why a peer was out of reach at our last try, if it was."""
        connections, name = self.asker.connections, peer.name
        if failure := self.dialler.failures.get(name) or connections.failure(name):
            return failure
        has_route = peer.settings.address or connections.connected(name)
        is_cut_off = connections.standbys.has_lost(name) and not has_route
        return "its standby connection has ended" if is_cut_off else None

    async def terms_at_peers(self, skipped: Container[str] = ()) -> dict[str, Terms | None]:
        """Ping the peers for their terms and our remaining budget. A silent one has None.

        Leave out those that we have never asked or dialled, since we may have no route to them.
        """
        connections, asked = self.asker.connections, set[str | None]()
        with trio.move_on_after(STATUS_READ_SECONDS), suppress(StorageError):
            asked.update(map(peer_asked, await self.guard.ledger.accounts()))
        terms: dict[str, Terms | None] = {
            peer: None
            for peer in self.reloader.snapshot().trust_store.peers
            if peer not in skipped
            and (peer in asked or connections.terms(peer) or connections.failure(peer))
        }

        async def ping(peer: str) -> None:
            with suppress(PplpdError):
                terms[peer] = await self.asker.terms_within(peer, _PING_SECONDS)

        async with trio.open_nursery() as nursery:
            for peer in terms:
                nursery.start_soon(ping, peer)
        return terms

    async def budget(self, peer: str) -> replies.BudgetReport:
        current = await self._policy_for(peer)
        policy = current or _REMOVED
        usage, frees_in = await self.guard.ledger.usage(peer, policy)
        budgets = {
            key: replies.BudgetUse(used=getattr(usage, key), limit=getattr(policy, key), left=left)
            for key, left in usage.left(policy).items()
        }
        frees_at = None if frees_in is None else timestamp(time.time() + frees_in)
        return replies.BudgetReport(
            peer=peer,
            window_seconds=float(policy.window),
            **budgets,
            expires=policy.expires.isoformat() if policy.expires else None,
            frees_at=frees_at if current else None,
            exposure=exposure(policy, self.reloader.snapshot().graph),
            removed=current is None,
        )

    async def audit(self, params: rpc.AuditParams) -> replies.AuditPage:
        selection = (await self._selection(params))._replace(sent=params.sent)
        rows = await self.guard.ledger.audit.page(selection, params.after, _AUDIT_PAGE)
        entries = [
            msgspec.convert(row._asdict() | {"time": timestamp(row.time)}, replies.AuditEntry)
            for row in rows
        ]
        return replies.AuditPage(entries, next=rows[-1].id if len(rows) == _AUDIT_PAGE else None)

    async def audit_summary(self, params: rpc.SelectionParams) -> list[replies.AuditSummary]:
        selection, config, now = await self._selection(params), self.reloader.config, time.time()
        tallies = await self.guard.ledger.audit.tallies(selection)
        snapshot = self.reloader.snapshot()
        since = min(max(selection.since or 0, now - config.audit.retention, 0), now)
        until = min(max(now if selection.until is None else selection.until, since), now)
        scope = Scope(config.name, since, until, config.audit.retention)
        policies = snapshot.trust_store.policies
        peers = sorted({*policies, *tallies}) if params.peer is None else [params.peer]
        return await trio.to_thread.run_sync(
            lambda: [
                summary(peer, tallies.get(peer, Tally()), policies.get(peer), snapshot.graph, scope)
                for peer in peers
            ]
        )

    async def suggestions(self, params: rpc.SuggestionsParams) -> list[Suggestion]:
        (snapshot := self.reloader.snapshot()).require_in_service()
        peer = None if params.peer is None else snapshot.trust_store.peer(params.peer)
        length = (peer.settings.answer if peer else Policy()).suggestions
        ids = list(dict.fromkeys(map(snapshot.ids.normalise, params.ids)))
        return await self.answerer.preview_rows(ids, length)

    async def _policy_for(self, peer: str) -> Policy | None:
        """Return a peer's policy, or None if it was removed. Refuse a name that we never had."""
        trust_store = self.reloader.snapshot().trust_store
        # SQL takes no NUL, and our own users have accounts in the ledger too.
        may_be_removed = not (peer in trust_store.peers or "\0" in peer or peer_asked(peer))
        if may_be_removed and await self.guard.ledger.knows(peer):
            return None
        return trust_store.peer(peer).settings.answer

    async def _selection(self, params: rpc.SelectionParams) -> Selection:
        if params.peer is not None:
            await self._policy_for(params.peer)  # This refuses an unknown name.
        now, ids = time.time(), self.reloader.snapshot().ids
        since = None if params.since is None else span_of(params.since, now)[0]
        until = None if params.until is None else span_of(params.until, now)[1]
        if since is not None and until is not None and since >= until:
            raise InputError("`since` is not before `until`; a duration says how long ago")
        nodes = [] if params.node is None else ids.spellings(params.node)
        return Selection(params.peer, since, until, nodes)

    async def status(self) -> replies.Status:
        await self.id_checks.refresh()
        spent, changed = await self._spent_policies(), await self.reloader.changed_files()
        reloader, snapshot = self.reloader, self.reloader.snapshot()
        peers = [self._peer(peer) for peer in snapshot.trust_store.peers.values()]
        jobs = self.queue.status()
        warnings = [*snapshot.trust_store.expiry_warnings(), *reloader.ending_policies()]
        warnings += spent + changed + self.queue.warnings()
        return replies.Status(
            name=reloader.config.name,
            version=VERSION,
            pid=os.getpid(),
            state="ready",
            started=timestamp(self.started),
            listen=reloader.config.listen and str(reloader.config.listen),
            backend=reloader.backend.name,
            graph=reloader.loaded.report.summary() | {"loaded": timestamp(reloader.loaded_at)},
            masks=snapshot.masks.status(),
            certificate=snapshot.trust_store.own.certificate.describe(),
            jobs=jobs,
            peers=peers,
            replicas=_replicas(self.registry) if self.registry else [],
            indexes=self.indexes,
            warnings=warnings + self._faults(peers, jobs) + reloader.file_warnings(),
        )

    def _faults(self, peers: list[replies.PeerStatus], jobs: replies.QueueStatus) -> list[str]:
        warnings = [f"peers are being refused: {self.ledger_error}"] if self.ledger_error else []
        if self.registry:
            warnings += self.registry.warnings()
        if self.reloader.error:
            warnings.append(f"the last reload failed: {self.reloader.error}")
        if jobs.waiting:
            warnings.append(f"jobs waiting: {jobs.waiting}; `pplpd jobs` says why")
        warnings += [
            f"{peer.name} was out of reach at our last try (`pplpd peer ping {peer.name}` tries "
            f"again): {peer.error}"
            for peer in peers
            if peer.error
        ]
        out_of_reach = {peer.name for peer in peers if peer.error}
        warnings += [
            f"{f'we cannot ask {index.peer}' if index.peer else 'no peer can ask us'} in mode "
            f"blind: {index.error}"
            for index in self.indexes
            if index.error and index.peer not in out_of_reach
        ]
        for peer in peers:
            warnings += self.id_checks.warnings(peer.name)
        return warnings

    async def _spent_policies(self) -> list[str]:
        spent = []
        with trio.move_on_after(STATUS_READ_SECONDS), suppress(StorageError):
            for name, policy in self.reloader.snapshot().trust_store.policies.items():
                if limit := policy.total_pairs:
                    usage, _ = await self.guard.ledger.usage(name, policy)
                    if usage.total_pairs >= limit:
                        spent.append(
                            f"{name} has spent its total_pairs = {limit}; to go on, raise it"
                        )
        return spent

    def _peer(self, peer: Peer) -> replies.PeerStatus:
        offers = self.dialler.failures.get(peer.name, "") is None
        return replies.PeerStatus(
            name=peer.name,
            address=peer.settings.address and str(peer.settings.address),
            outgoing=self.asker.connections.connected(peer.name),
            incoming=len(self.server.connections_of(peer.name)),
            error=self.failure(peer),
            certificate=peer.latest_pin.describe(),
            ids=self.id_checks.last(peer.name),
            standby=offers or self.asker.connections.standbys.has(peer.name),
        )


def _replicas(registry: ReplicaRegistry) -> list[replies.ReplicaStatus]:
    return [
        replies.ReplicaStatus(**msgspec.structs.asdict(replica), this=replica.id == registry.own_id)
        for replica in registry.replicas
    ]
