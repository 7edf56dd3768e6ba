"""Checking that a peer writes ids as we do, and warning if the two sides share almost none."""

from contextlib import suppress

import trio

from pplpd.api.replies import IdCheckReport, LastIdCheck
from pplpd.core.answering.server import Server
from pplpd.core.asking.asker import Asker
from pplpd.jobs.job_store import JobStore
from pplpd.jobs.job_tables import StoredIdCheck
from pplpd.model.errors import StorageError
from pplpd.model.text import timestamp

_NEAR_ZERO = 0.05
STATUS_READ_SECONDS = 2  # `status` must answer even while the database is away.

_CAUSES = (
    "the ids are written differently: case, leading zeros, `103` and `103.0`, quote marks, or "
    "a phone number's country code. `ids` under [graph] evens out most of that",
    "one side reads the wrong columns, or an exporter's serial numbers in place of names; see "
    "`columns` and `node_names`",
    "each side numbers its nodes in its own way, or hashes ids with a secret of its own",
    "the two graphs really have few nodes in common",
)


class IdChecks:
    """Runs id checks. It caches each peer's last one, so that no query waits for the database."""

    def __init__(self, store: JobStore, asker: Asker, server: Server) -> None:
        self._store, self._asker, self._server = store, asker, server
        self._last: dict[str, StoredIdCheck] = {}

    async def run(self, peer: str, user: str) -> IdCheckReport:
        found = await self._asker.check_ids(peer, user)
        await self._store.save_id_check(peer, found.share, found.low, found.high)
        await self.refresh()
        causes = [*self._prefix_warnings(peer), *_CAUSES] if found.share < _NEAR_ZERO else []
        return IdCheckReport(peer=peer, **found._asdict(), causes=causes)

    async def load(self) -> None:
        self._last = await self._store.id_checks()

    async def refresh(self) -> None:
        """Reload the checks, since another replica may have run one. In an outage, keep ours."""
        with trio.move_on_after(STATUS_READ_SECONDS), suppress(StorageError):
            await self.load()

    def last(self, peer: str) -> LastIdCheck | None:
        if (check := self._last.get(peer)) is None:
            return None
        return LastIdCheck(timestamp(check.time), check.share, check.low, check.high)

    async def current_warnings(self, peer: str) -> list[str]:
        await self.refresh()
        return self.warnings(peer)

    def warnings(self, peer: str) -> list[str]:
        warnings = self._prefix_warnings(peer)
        if (check := self._last.get(peer)) and check.share < _NEAR_ZERO:
            warnings.append(
                f"at the last check, {peer} knew {check.share:.1%} of our ids, so it adds next to "
                f"nothing to our counts; `pplpd overlap {peer}` checks again and lists the causes"
            )
        return warnings

    def _prefix_warnings(self, peer: str) -> list[str]:
        """Warn if the greeting of a connection showed that we and the peer share no id prefix."""
        terms, inbound = self._asker.connections.terms(peer), self._server.connections_of(peer)
        differ = (terms and terms.prefixes_differ) or any(each.prefixes_differ for each in inbound)
        warning = (
            f"{peer} and we share none of the `prefixes` under [graph], so no id can match; unless "
            "that is meant, agree on them"
        )
        return [warning] if differ else []
