"""Noticing that a graph's files have changed."""

import pytest

from pplpd.daemon.loader import source_of
from pplpd.model.errors import InputError
from pplpd.model.graph_settings import GraphSettings
from pplpd.model.toml_files import validate


def test_max_shrink_is_a_fraction_and_needs_no_new_reading(write):
    path = write("ann,bo\n")

    def settings(**table):
        return validate({"path": path.name, **table}, GraphSettings, path)

    assert (settings().max_shrink, settings(max_shrink="12.5%").max_shrink) == (None, 0.125)
    assert source_of(settings()) == source_of(settings(max_shrink="0%"))
    assert source_of(settings()) != source_of(settings(header=True))
    for wrong in (0.2, "20", "101%", "-1%"):
        with pytest.raises(InputError, match=r"max_shrink.*20%"):
            settings(max_shrink=wrong)
