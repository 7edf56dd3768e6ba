"""Comparing a graph that was just read with the one before, to catch a damaged file.

A graph that has lost many links is usually half written. A protected list that has lost ids, or
whose new ids match no node, has usually been edited by mistake.
"""

from collections.abc import Collection
from pathlib import Path

import structlog

from pplpd.api.replies import GraphSummary, ProtectedReport
from pplpd.daemon.json_files import GraphSizes, JsonFile
from pplpd.model.errors import InputError, StorageError
from pplpd.model.graph import ProtectedIds
from pplpd.model.graph_settings import GraphSettings
from pplpd.model.text import counted

log = structlog.get_logger()

_SHRINK_TO_WARN_OF = 0.2
_REMEDY = "Check that the export is whole. If the loss is meant, run `pplpd reload --accept-shrink`"


class Shrinkage:
    """Remembers that the graph has lost links, until they return or the loss is accepted."""

    def __init__(self, state: Path) -> None:
        self._file = JsonFile(state / "graph-size.json", GraphSizes, "accept the graph as it is")
        self._sizes = GraphSizes()

    def recall(self) -> None:
        """Read the sizes that the last daemon saved in this state folder."""
        self._sizes = self._file.read()

    def check(self, graph: GraphSummary, settings: GraphSettings) -> None:
        """Refuse a reload that would lose more links than `max_shrink` allows."""
        if loss := self._excessive_loss(graph, settings):
            raise InputError(f"this reload would lose {loss}. {_REMEDY}")

    def out_of_service(self, graph: GraphSummary, settings: GraphSettings) -> str | None:
        """Return the reason why a starting daemon must not answer from this graph, if any."""
        loss = self._excessive_loss(graph, settings)
        return loss and f"the daemon answers nothing, as its graph has lost {loss}. {_REMEDY}"

    async def record(self, graph: GraphSummary, *, accepted: bool) -> None:
        """Save the size of a graph that is now in use. `accepted` ends any warning of a loss."""
        links, before = _links_in_file(graph), self._sizes
        whole = before.whole if self.warning_for(graph) and not accepted else links
        self._sizes = GraphSizes(in_use=links, whole=whole)
        try:
            await self._file.write(self._sizes)
        except StorageError as error:
            log.warning("graph.warning", detail=f"{error}, so the next start may misjudge it")

    @property
    def warning(self) -> str | None:
        return self._warning(self._sizes.in_use)

    def warning_for(self, graph: GraphSummary) -> str | None:
        return self._warning(_links_in_file(graph))

    def _warning(self, links: int) -> str | None:
        if _lost(self._sizes.whole, links) <= _SHRINK_TO_WARN_OF:
            return None
        return f"the graph has lost {_describe(self._sizes.whole, links)}. {_REMEDY}"

    def _excessive_loss(self, graph: GraphSummary, settings: GraphSettings) -> str | None:
        before, after, limit = self._sizes.in_use, _links_in_file(graph), settings.max_shrink
        if limit is None or _lost(before, after) <= limit:
            return None
        return f'{_describe(before, after)}, which is more than max_shrink = "{100 * limit:g}%"'


def shrink_advice(settings: GraphSettings) -> list[str]:
    if settings.max_shrink is not None:
        return []
    return [
        "a half-written export would give counts that are too low; to refuse one, set "
        '`max_shrink = "20%"` under [graph]'
    ]


def _links_in_file(graph: GraphSummary) -> int:
    """Count the links, with those of protected nodes, so that no opt-out looks like a loss."""
    return int(graph["edges"] + graph.get("protected_edges", 0))


def _lost(before: int, after: int) -> float:
    return (before - after) / max(1, before)


def _describe(before: int, after: int) -> str:
    return f"{_lost(before, after):.0%} of the links, from {before:,} to {after:,}"


def compare_protected(
    now: ProtectedIds, before: Collection[str] | None, settings: GraphSettings
) -> tuple[ProtectedReport | None, list[str]]:
    """Report how the protected list has changed, and warn of likely mistakes.

    `before` is None if no daemon has said what it protects. An old id that matches no node may
    simply have left the graph file, so only a new one is suspect.
    """
    new = now.listed.difference(before or ())
    gone = len(before or ()) - (len(now.listed) - len(new))
    warnings = []
    if gone:  # The list may have been overwritten, or two of its lines joined.
        warnings.append(
            f"{counted(gone, 'id')} {'is' if gone == 1 else 'are'} no longer on the protected "
            "list, and so not protected; unless that is meant, restore the list"
        )
    lines = sorted(now.unmatched[name] for name in new & now.unmatched.keys())
    if lines and before is not None:
        warnings.append(
            f"{len(lines):,} of {counted(len(new), 'new protected id')} "
            f"{'matches' if len(lines) == 1 else 'match'} no node, which is usually a typo; see "
            f"{settings.protected}, line {lines[0]}"
        )
    report = ProtectedReport(
        len(now.listed), len(now.unmatched), None if before is None else len(new)
    )
    return report if settings.protected else None, warnings


def protection_advice(settings: GraphSettings) -> list[str]:
    if not settings.protected or settings.protect_queries is not None:
        return []
    return [
        "a protected id is still sent to a peer if an analyst names it; to refuse such pairs, set "
        "`protect_queries = true` under [graph]"
    ]
