"""When the client stops waiting for a job with several peers."""

import pytest

from pplpd import Job
from pplpd.api.waiting import _has_replied


@pytest.mark.parametrize(("hides_pairs", "expected"), [(True, True), (None, True), (False, False)])
def test_failures_of_hidden_pairs_do_not_change_the_waiting(hides_pairs, expected):
    def part(failed):
        return Job(1, "xyz", "", "done", 2, 2, 0, failed, "ann", 0, "", hides_pairs=hides_pairs)

    assert _has_replied(part(failed=1))
    assert _has_replied(part(failed=2)) == expected
