"""Progress bars, for jobs and for long reads."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pplpd.cli.output import remark
from pplpd.client import Client
from pplpd.client.progress import QUIET_SECONDS, Bar, follow
from pplpd.results import Job


def wait_for(client: Client, number: int, to_resume: str) -> Job:
    try:
        return follow(client.watch(number), 0, remark)
    except KeyboardInterrupt:
        remark(f"Job {number} goes on. Come back with `{to_resume}`, or `pplpd cancel {number}`.")
        raise


@contextmanager
def reading_progress() -> Iterator[Callable[[int], None]]:
    """Show the rows read, once a load turns out to be long."""
    with Bar(QUIET_SECONDS, bar_format="reading: {n:,} rows") as bar:
        yield bar.update
