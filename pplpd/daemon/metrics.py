"""Prometheus metrics and the health check. Labels hold peer names and fixed words, never a node."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import trio
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from pplpd.core.ledger.budgets import Usage
from pplpd.core.protocol.messages import Terms
from pplpd.core.snapshot import QueryEvent
from pplpd.daemon.status_reports import Reports
from pplpd.model.errors import PplpdError

_MAX_SCRAPES = 16
_MAX_REQUEST = 8192
_SCRAPE_SECONDS = 5
_BUDGET_SECONDS = 3
_PING_EVERY = 300
_LATENCY_BUCKETS = (0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)


class Metrics:
    """Counts queries, and serves /metrics and /health."""

    def __init__(self, reports: Reports, is_healthy: Callable[[], bool]) -> None:
        self._reports, self._is_healthy = reports, is_healthy
        self._scrapes = 0
        self._terms: dict[str, Terms | None] = {}  # each peer's last reply to a ping
        self._ping_again_at: dict[str, float] = {}
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)
        labels = ("role", "peer", "mode")
        self._queries = Counter(
            "pplpd_queries", "Queries.", (*labels, "outcome"), registry=self._registry
        )
        self._latency = Histogram(
            "pplpd_query_duration_seconds",
            "Time for one query.",
            labels,
            registry=self._registry,
            buckets=_LATENCY_BUCKETS,
        )

    def observe(self, event: QueryEvent) -> None:
        self._queries.labels(event.role, event.peer, event.mode, event.outcome).inc(event.queries)
        # Only a query that was sent may bring a ping forward, or the ping would reveal the others.
        if event.role == "asked" and event.request:
            self._ping_again_at.pop(event.peer, None)
        if event.outcome == "ok":
            self._latency.labels(event.role, event.peer, event.mode).observe(event.seconds)

    async def handle(self, stream: trio.SocketStream) -> None:
        """Serve one GET request, with just enough of HTTP."""
        if self._scrapes >= _MAX_SCRAPES:
            return
        self._scrapes += 1
        try:
            with trio.move_on_after(_SCRAPE_SECONDS), suppress(trio.BrokenResourceError):
                request = b""
                while b"\r\n\r\n" not in request:
                    if len(request) > _MAX_REQUEST or not (data := await stream.receive_some()):
                        return
                    request += data
                await stream.send_all(await self._response(request))
        finally:
            self._scrapes -= 1

    async def _response(self, request: bytes) -> bytes:
        if request.startswith((b"GET /metrics ", b"GET /metrics?")):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._ping_if_due)
                budgets = await _budgets(self._reports)
            state = _Families([*_state(self._reports), *budgets, *self._own_budgets()])
            status, body = "200 OK", generate_latest(self._registry) + generate_latest(state)
        elif request.startswith((b"GET /health ", b"GET /health?")):
            status = "200 OK" if self._is_healthy() else "503 Service Unavailable"
            body = f"{status}\n".encode()
        else:
            status, body = "404 Not Found", b"Try GET /metrics or GET /health\n"
        head = (
            f"HTTP/1.1 {status}\r\nContent-Type: {CONTENT_TYPE_LATEST}\r\n"
            f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
        )
        return head.encode() + body

    async def _ping_if_due(self) -> None:
        now, peers = trio.current_time(), self._reports.reloader.snapshot().trust_store.peers
        recent = {peer: at for peer, at in self._ping_again_at.items() if at > now}
        self._ping_again_at = dict.fromkeys(peers, now + _PING_EVERY) | recent
        terms = self._terms | await self._reports.terms_at_peers(skipped=recent)
        self._terms = {peer: each for peer, each in terms.items() if peer in peers}

    def _own_budgets(self) -> Iterator[Metric]:
        left, allowed, labels = {}, {}, ["peer", "limit"]
        for peer, terms in self._terms.items():
            for key in Usage._fields:
                if terms and terms.modes and terms.left and getattr(terms, key) is not None:
                    left[peer, key] = getattr(terms.left, key) or 0
                    allowed[peer, key] = getattr(terms, key)
        yield _gauges("own_budget_left", "Our budget that is left at the peer.", labels, left)
        yield _gauges("own_budget_limit", "Our budget that the peer allows.", labels, allowed)


class _Families(NamedTuple):
    families: list[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.families


def _state(reports: Reports) -> Iterable[Metric]:
    reloader, snapshot = reports.reloader, reports.reloader.snapshot()
    masks, queue = snapshot.masks.status(), reports.queue.status()
    shrunk = snapshot.out_of_service or reloader.shrinkage.warning
    for name, meaning, value in (
        ("graph_nodes", "Nodes in the graph.", snapshot.graph.nodes),
        ("graph_edges", "Links in the graph.", snapshot.graph.edges),
        ("graph_timestamp_seconds", "When the graph's data was written.", reloader.loaded.written),
        ("graph_shrunk", "1 if the graph has lost too many links.", bool(shrunk)),
        ("masks_ready_ratio", "Share of nodes that have a mask.", masks.ready),
        ("masks_bytes", "Memory in the mask pool.", masks.memory),
        ("queue_pairs", "Pairs that jobs have yet to ask.", queue.pairs_left),
        ("reload_failed", "1 if the last reload failed.", bool(reloader.error)),
        ("ledger_failed", "1 if the last charge failed.", bool(reports.ledger_error)),
    ):
        yield GaugeMetricFamily(f"pplpd_{name}", meaning, value)
    yield CounterMetricFamily("pplpd_mask_hits", "Masks that were ready.", masks.hits)
    yield CounterMetricFamily("pplpd_mask_misses", "Masks made on the spot.", masks.misses)
    overruns = reports.asker.index_reader.overruns
    yield CounterMetricFamily("pplpd_index_overruns", "Reads of an index that overran.", overruns)

    registry, peers = reports.registry, snapshot.trust_store.peers.values()
    alive = len(registry.replicas) if registry else 1
    yield GaugeMetricFamily("pplpd_replicas", "Replicas that are alive.", alive)
    differing = {(a,): len(registry.differing(a)) if registry else 0 for a in ("graph", "policy")}
    yield _gauges("replicas_differing", "Replicas unlike this one.", ["aspect"], differing)
    jobs = {(state,): getattr(queue, state) for state in ("queued", "running", "waiting")}
    yield _gauges("jobs", "Unfinished jobs.", ["state"], jobs)
    indexes = {(each.peer or "", str(each.blind_size or "")): each for each in reports.indexes}
    for name, meaning, values in (
        ("ready", "1 if the index is in use.", {k: i.state == "ready" for k, i in indexes.items()}),
        ("bytes", "Size of the index.", {k: i.bytes or 0 for k, i in indexes.items()}),
    ):
        yield _gauges(f"index_{name}", meaning, ["peer", "blind_size"], values)
    expiry = {("own", reloader.config.name): snapshot.trust_store.own.certificate.expires}
    expiry |= {("peer", peer.name): peer.latest_pin.expires for peer in peers}
    name = "certificate_expiry_timestamp_seconds"
    yield _gauges(name, "When the certificate expires.", ["whose", "name"], expiry)
    failing = {(peer.name,): bool(reports.failure(peer)) for peer in peers}
    yield _gauges("peer_unreachable", "1 if our last try to reach it failed.", ["peer"], failing)
    ends = {(peer.name,): peer.settings.answer.ends for peer in peers}
    yield _gauges("policy_expiry_timestamp_seconds", "When the policy expires.", ["peer"], ends)


async def _budgets(reports: Reports) -> list[Metric]:
    left, allowed, labels = {}, {}, ["peer", "limit"]
    # The scrape must succeed even if the ledger fails, in order to report that.
    with trio.move_on_after(_BUDGET_SECONDS), suppress(PplpdError):
        for peer in reports.reloader.snapshot().trust_store.peers.values():
            budget = await reports.budget(peer.name)
            for key in Usage._fields:
                if (use := getattr(budget, key)).limit is not None:
                    left[peer.name, key], allowed[peer.name, key] = use.left, use.limit
    return [
        _gauges("budget_left", "Budget that the peer has left.", labels, left),
        _gauges("budget_limit", "Budget that the policy allows.", labels, allowed),
    ]


def _gauges(name: str, meaning: str, labels: list[str], values: Mapping[Any, float]) -> Metric:
    family = GaugeMetricFamily(f"pplpd_{name}", meaning, labels=labels)
    for label_values, value in values.items():
        family.add_metric(label_values, value)
    return family
