import networkx as nx
import pytest

from attacks.timing import repeat_entry, repeat_tag
from pplpd.core.protocol.dh_psi import DH_X25519
from pplpd.core.protocol.strict import STRICT
from tests.helpers.in_memory import new_asker, party_of


@pytest.mark.parametrize(
    ("protocol", "forge", "count"), [(DH_X25519, repeat_tag, 1), (STRICT, repeat_entry, 24)]
)
def test_a_forged_reply_matches_for_a_neighbour_only(protocol, forge, count):
    """Otherwise equal times would prove nothing."""
    party = party_of(nx.Graph([("x", "ann"), ("cy", "bo")]))
    for name, expected in ((b"ann", count), (b"bo", 0)):
        asker = new_asker(protocol.count, party)
        assert asker.receive(forge(asker.query(), name, 24)).common_neighbours == expected
