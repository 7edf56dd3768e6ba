"""What `reload` and `check` say of the protected list."""

from collections.abc import Collection

from pplpd.api.replies import ProtectedReport
from pplpd.model.graph import ProtectedIds
from pplpd.model.graph_settings import GraphSettings
from pplpd.model.text import counted


def compare(
    now: ProtectedIds, before: Collection[str] | None, settings: GraphSettings
) -> tuple[ProtectedReport | None, list[str]]:
    """The report and its warnings. `before` is None if no daemon has said what it protects.

    An old id may well have left the graph file too, but a new one that matches nothing is suspect.
    """
    new = now.listed.difference(before or ())
    gone = len(before or ()) - (len(now.listed) - len(new))
    warnings = []
    if gone:  # as when the list was overwritten, or two of its lines were joined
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


def advice(settings: GraphSettings) -> list[str]:
    if not settings.protected or settings.protect_queries is not None:
        return []
    return [
        "a protected id is still sent to a peer if an analyst names it; to refuse such pairs, set "
        "`protect_queries = true` under [graph]"
    ]
