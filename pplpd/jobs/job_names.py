"""A user's name for a job, which makes it safe to repeat the command that queued the job."""

from collections.abc import Sequence
from hashlib import sha256

import msgspec

from pplpd.jobs.job_tables import StoredJob
from pplpd.model.errors import InputError


class JobName:
    """A name, and a digest of all that was asked for under it."""

    def __init__(self, text: str, params: msgspec.Struct) -> None:
        # The encoding omits defaults, so a parameter that a later release adds changes no digest.
        self.text, self._hash = text, sha256(msgspec.json.encode(params, order="sorted"))

    @property
    def digest(self) -> str:
        return self._hash.hexdigest()

    def add_pairs(self, pairs: Sequence[tuple[str, str]]) -> None:
        """Add pairs to the digest, which does not depend on how they are split into calls."""
        if pairs:
            self._hash.update(msgspec.json.encode(pairs)[1:-1] + b",")

    def check_fits(self, job: StoredJob) -> None:
        if job.arguments != self.digest:
            raise InputError(
                f"your job {job.id} has the name {self.text!r}, but other arguments or other "
                f"contents in its files, so nothing was queued. Choose another name, or free this "
                f"one with `pplpd forget {job.id}`"
            )
