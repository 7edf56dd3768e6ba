"""The method `erase`, which removes ids from our stores, and lists what it cannot reach."""

from collections.abc import Iterator, Sequence

import structlog

from pplpd.api.replies import ErasedId, EraseReport
from pplpd.core.ledger.ledger import Ledger
from pplpd.daemon.reload import Reloader
from pplpd.daemon.replicas.state_folder import StateFolder
from pplpd.jobs.job_tables import Caller
from pplpd.jobs.queue import JobQueue
from pplpd.model.errors import BadPairError, InputError
from pplpd.model.graph import Graph
from pplpd.model.settings import Config

log = structlog.get_logger()


async def erase(
    given: Sequence[str], reloader: Reloader, ledger: Ledger, queue: JobQueue, caller: Caller
) -> EraseReport:
    """Erase ids from the jobs, the charges and the audit. A failed call can be repeated."""
    spellings = {}
    for index, text in enumerate(given):
        try:
            spellings[text] = reloader.snapshot().ids.spellings(text)
        except InputError as error:
            raise BadPairError(f"id {index + 1}: {error}; nothing was erased", index) from None
    ids = sorted({name for names in spellings.values() for name in names})
    pairs = await queue.erase(ids)
    # Hash the charges before erasing the audit. From then on, a query that names a charged id is
    # saved without that id.
    charges = await ledger.hash_ids(ids)
    entries = await ledger.audit.erase(ids)
    not_wiped = [await store.scrub(at_once=True) for store in (ledger, queue.store)]

    found = [
        ErasedId(
            text,
            audit=sum(entries[name] for name in names),
            charges=sum(charges[name] for name in names),
            pairs=sum(pairs[name] for name in names),
        )
        for text, names in spellings.items()
    ]
    log.info("ids.erased", ids=len(found), user=caller.user)
    graph = reloader.snapshot().graph
    return EraseReport(
        ids=found,
        out_of_reach=[*filter(None, not_wiped), *_out_of_reach(reloader.config)],
        warnings=[each for one in found for each in _warnings(one, spellings[one.id], graph)],
    )


def _warnings(found: ErasedId, names: Sequence[str], graph: Graph) -> Iterator[str]:
    shown = repr(found.id[:64])
    if any(graph.find(name) is not None for name in names):
        yield (
            f"{shown} is still in the graph, and not protected, so peers still learn of its links; "
            "put it on the protected list if it is not there, run `pplpd reload`, and erase again"
        )
        return
    was_a_node = any(n in graph.protected and n not in graph.protected.unmatched for n in names)
    if not (was_a_node or found.audit or found.charges or found.pairs):
        yield f"{shown} was found nowhere; unless it was erased before, check it for a typo"


def _out_of_reach(config: Config) -> Iterator[str]:
    if config.database:
        yield "PostgreSQL's free space, log and backups, which keep deleted rows for a time"
        yield (
            "a pair that another replica has in hand, unless protect_queries has stopped it there; "
            "if that is sent, it enters the audit again"
        )
        folder = StateFolder(config.state)
        if files := [str(file) for file in (folder.ledger, folder.jobs) if file.exists()]:
            yield f"what is left from before `database` was set: {', '.join(files)}"
    yield "backups, old blocks of the disk, and audits, summaries and results saved elsewhere"
    yield "a job's name, and a hash of its arguments that can confirm a guess, until `forget`"
    yield "the graph file and the protected list"
    yield "each peer's own audit and results; ask its holder to erase the id too"
    yield "later queries and jobs: one that names the id can bring it back"
