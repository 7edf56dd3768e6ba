"""The stored inputs of each fuzz target, which include all that ever broke it."""

from collections import Counter

import pytest

from tests.fuzz.targets import TARGETS, corpus_of


@pytest.mark.parametrize("name", TARGETS)
def test_each_input_is_accepted_or_refused_cleanly(lab, name):
    with TARGETS[name](lab) as run:
        accepted = Counter(map(run, corpus_of(name)))
    assert accepted[True] and accepted[False]
