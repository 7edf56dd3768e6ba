"""Checking with a peer that both sides write ids alike, and what to say of the outcome."""

from contextlib import suppress
from typing import Any

import trio

from pplpd.daemon.service import Service
from pplpd.errors import StorageError
from pplpd.jobs.store import IdCheck
from pplpd.peer.question import prefix_warning
from pplpd.text import timestamp

NEAR_ZERO = 0.05
READ_SECONDS = 2

_CAUSES = (
    "the ids are written differently: case, leading zeros, `103` and `103.0`, quote marks, or "
    "a phone number's country code. `ids` under [graph] evens out most of that",
    "one side reads the wrong columns, or an exporter's serial numbers in place of names; see "
    "`columns` and `node_names`",
    "each side numbers its nodes in its own way, or hashes ids with a secret of its own",
    "the two graphs really have few nodes in common",
)


async def check_ids(service: Service, peer: str) -> dict[str, Any]:
    found = await service.asker.overlap(peer)
    await service.queue.store.save_id_check(peer, found.share, found.low, found.high)
    await last_checks(service)
    causes = [*prefix_warnings(service, peer), *_CAUSES] if found.share < NEAR_ZERO else []
    return {"peer": peer, **found._asdict(), "causes": causes}


async def last_checks(service: Service) -> dict[str, IdCheck]:
    """While the database is away they are as last read, since `status` must still answer."""
    with trio.move_on_after(READ_SECONDS), suppress(StorageError):
        service.id_checks = await service.queue.store.id_checks()
    return service.id_checks


def known_warnings(service: Service, peer: str) -> list[str]:
    """By the checks as last read, so that a query does not wait for the database."""
    return id_warnings(service, peer, service.id_checks.get(peer))


def describe(check: IdCheck | None) -> dict[str, Any] | None:
    return None if check is None else check._asdict() | {"time": timestamp(check.time)}


def prefix_warnings(service: Service, peer: str) -> list[str]:
    """By what either side said in the greeting of a connection."""
    terms, view = service.asker.links.terms(peer), service.view()
    differ = (terms and terms.prefixes_differ) or any(
        session.name == peer and session.prefixes_differ(view)
        for session in service.server.sessions
    )
    return [prefix_warning(peer)] if differ else []


def id_warnings(service: Service, peer: str, check: IdCheck | None) -> list[str]:
    warnings = prefix_warnings(service, peer)
    if check and check.share < NEAR_ZERO:
        warnings.append(
            f"at the last check, {peer} knew {check.share:.1%} of our ids, so it adds next to "
            f"nothing to our counts; `pplpd overlap {peer}` checks again and lists the causes"
        )
    return warnings
