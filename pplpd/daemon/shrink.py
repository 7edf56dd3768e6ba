"""Noticing a reload that loses many links, as one of a half-written file does."""

from collections.abc import Mapping
from typing import Any

from pplpd.config.graph import GraphSettings
from pplpd.errors import InputError

WARN_ABOVE = 0.2

Summary = Mapping[str, Any]  # of a graph, as `status` shows it

_REMEDY = (
    "Check that the graph file is whole. If the loss is meant, run `pplpd reload --accept-shrink`"
)


def check_shrink(old: Summary, new: Summary, settings: GraphSettings) -> None:
    """Links that the protected list removes count as kept, so that no opt-out is ever refused."""
    before, after = (graph["edges"] + graph.get("protected_links", 0) for graph in (old, new))
    if settings.max_shrink is not None and _lost(before, after) > settings.max_shrink:
        limit = f"{100 * settings.max_shrink:g}%"
        raise InputError(
            f"this reload would lose {_describe(before, after)}, which is more than "
            f'max_shrink = "{limit}". {_REMEDY}'
        )


class Shrinkage:
    """A loss stands until the links are back, or until an operator accepts it."""

    def __init__(self) -> None:
        self._whole = self._links = 0

    def record(self, links: int, *, accepted: bool) -> None:
        self._links = links
        if accepted or not self.warning:
            self._whole = links

    @property
    def warning(self) -> str | None:
        if _lost(self._whole, self._links) <= WARN_ABOVE:
            return None
        return f"a reload lost {_describe(self._whole, self._links)}. {_REMEDY}"


def _lost(before: int, after: int) -> float:
    return (before - after) / max(1, before)


def _describe(before: int, after: int) -> str:
    return f"{_lost(before, after):.0%} of the links, from {before:,} to {after:,}"
