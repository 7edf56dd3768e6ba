"""Prometheus metrics and the health check. Labels hold peer names and fixed words, never a node."""

from collections.abc import Iterable
from contextlib import suppress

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

from pplpd.daemon import reports
from pplpd.daemon.service import Service
from pplpd.errors import StorageError
from pplpd.guard.ledger import Usage
from pplpd.peer.view import QueryEvent

_MAX_SCRAPES = 16
_MAX_REQUEST = 8192
_SCRAPE_SECONDS = 5
_BUDGET_SECONDS = 3
_LATENCY_BUCKETS = (0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)


class Metrics:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._scrapes = 0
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
        self._queries.labels(event.role, event.peer, event.mode, event.outcome).inc()
        if event.outcome == "ok":
            self._latency.labels(event.role, event.peer, event.mode).observe(event.seconds)

    async def handle(self, stream: trio.SocketStream) -> None:
        """Just enough HTTP for one GET."""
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
            state = _Families([*_state(self._service), *await _budgets(self._service)])
            status, body = "200 OK", generate_latest(self._registry) + generate_latest(state)
        elif request.startswith((b"GET /health ", b"GET /health?")):
            status = "200 OK" if self._service.is_healthy else "503 Service Unavailable"
            body = f"{status}\n".encode()
        else:
            status, body = "404 Not Found", b"Try GET /metrics or GET /health\n"
        head = (
            f"HTTP/1.1 {status}\r\nContent-Type: {CONTENT_TYPE_LATEST}\r\n"
            f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
        )
        return head.encode() + body


class _Families:
    def __init__(self, families: list[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return self._families


def _state(service: Service) -> Iterable[Metric]:
    view = service.view()
    masks, depth = view.masks.status(), reports.queue_depth(service)
    for name, meaning, value in (
        ("graph_nodes", "Nodes in the graph.", view.graph.nodes),
        ("graph_edges", "Links in the graph.", view.graph.edges),
        ("graph_shrunk", "1 if a reload lost a fifth of them.", bool(service.shrinkage.warning)),
        ("masks_ready_ratio", "Share of nodes that have a bundle.", masks["ready"]),
        ("masks_bytes", "Memory in the mask pool.", masks["memory"]),
        ("queue_pairs", "Pairs that jobs have yet to ask.", depth.pop("pairs_left")),
        ("reload_failed", "1 if the last reload failed.", bool(service.reload_error)),
        ("ledger_failed", "1 if the last charge failed.", bool(service.ledger_error)),
    ):
        yield GaugeMetricFamily(f"pplpd_{name}", meaning, value)
    yield CounterMetricFamily("pplpd_mask_hits", "Bundles that were ready.", masks["hits"])
    yield CounterMetricFamily("pplpd_mask_misses", "Bundles made on the spot.", masks["misses"])

    roster = service.roster
    alive = len(roster.replicas) if roster else 1
    yield GaugeMetricFamily("pplpd_replicas", "Replicas that are alive.", alive)
    differing = GaugeMetricFamily(
        "pplpd_replicas_differing", "Those that differ from this one.", labels=["aspect"]
    )
    for aspect in ("graph", "policy"):
        differing.add_metric([aspect], len(roster.differing(aspect)) if roster else 0)
    yield differing

    jobs = GaugeMetricFamily("pplpd_jobs", "Unfinished jobs.", labels=["state"])
    for state, count in depth.items():
        jobs.add_metric([state], count)
    yield jobs

    expiry = GaugeMetricFamily(
        "pplpd_certificate_expiry_timestamp_seconds", "When it expires.", labels=["whose", "name"]
    )
    expiry.add_metric(["own", service.config.name], view.directory.own.certificate.expires)
    for peer in view.directory.peers.values():
        expiry.add_metric(["peer", peer.name], peer.latest_pin.expires)
    yield expiry

    ends = GaugeMetricFamily(
        "pplpd_policy_expiry_timestamp_seconds", "When answers to it stop.", labels=["peer"]
    )
    for peer in view.directory.peers.values():
        ends.add_metric([peer.name], peer.settings.answer.ends)
    yield ends


async def _budgets(service: Service) -> list[Metric]:
    labels = ["peer", "limit"]
    left = GaugeMetricFamily("pplpd_budget_left", "What the peer has left.", labels=labels)
    size = GaugeMetricFamily("pplpd_budget_limit", "What the policy allows.", labels=labels)
    # `pplpd_ledger_failed` must get through.
    with trio.move_on_after(_BUDGET_SECONDS), suppress(StorageError):
        for peer in service.view().directory.peers.values():
            budget = await reports.budget(service, peer)
            for limit in Usage._fields:
                if budget[limit]["limit"] is not None:
                    left.add_metric([peer.name, limit], budget[limit]["left"])
                    size.add_metric([peer.name, limit], budget[limit]["limit"])
    return [left, size]
