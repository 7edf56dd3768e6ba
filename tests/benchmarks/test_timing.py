import networkx as nx
import pytest

from benchmarks.timing import repeat_entry, repeat_tag
from pplpd.protocol.psi import X25519_WAY
from pplpd.protocol.strict import STRICT_WAY
from tests.in_memory import ask, side_of


@pytest.mark.parametrize(
    ("way", "forge", "count"), [(X25519_WAY, repeat_tag, 1), (STRICT_WAY, repeat_entry, 24)]
)
def test_a_forged_reply_matches_for_a_neighbour_only(way, forge, count):
    """Otherwise equal times would prove nothing."""
    side = side_of(nx.Graph([("x", "ann"), ("cy", "bo")]))
    for name, expected in ((b"ann", count), (b"bo", 0)):
        asking = ask(way, side)
        assert asking.finish(forge(asking.query, name, 24)).work().common_neighbours == expected
