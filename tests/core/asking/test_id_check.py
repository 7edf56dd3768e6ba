"""The id check, in memory against plain sets, and between two daemons."""

import json

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pplpd.core.protocol import id_check
from pplpd.core.protocol.id_check import ID_CHECK, IdCheckQuery, estimate
from pplpd.core.protocol.okvs_psi import OkvsMessage
from pplpd.model.errors import ProtocolError
from tests.helpers.cheat import honest_table, matches, new_key
from tests.helpers.in_memory import answer, new_asker, party_of
from tests.helpers.support import eventually, pplpd, set_policy, start
from tests.helpers.wire import Impostor


def nodes(first, count):
    return nx.empty_graph([f"n{number}" for number in range(first, first + count)])


@pytest.mark.parametrize(
    ("ours", "theirs", "truth"),
    [((0, 200), (50, 200), 0.75), ((0, 3000), (1500, 9000), 0.5), ((0, 6000), (0, 1200), 0.2)],
)
def test_the_share_is_near_the_truth_and_the_sizes_are_fixed(monkeypatch, ours, theirs, truth):
    monkeypatch.setattr(id_check, "SAMPLE", 256)
    asker = new_asker(ID_CHECK, party_of(nodes(*ours)), ())
    query = asker.query()
    reply = answer(party_of(nodes(*theirs)), query)
    found = asker.receive(reply)
    assert (query.table.probes, len(reply.entries) // 82) == (2 * 256 + 64, 256)
    assert found.low <= truth <= found.high and found.sampled <= 256
    assert (found.low == found.high) == (max(ours[1], theirs[1]) <= 256)


def test_a_check_takes_a_new_key_and_gives_one_count(monkeypatch):
    monkeypatch.setattr(id_check, "SAMPLE", 32)
    party, key = party_of(nodes(0, 20)), new_key()
    assert len({new_asker(ID_CHECK, party, ()).query().table.key for _ in range(2)}) == 2
    full = OkvsMessage(**honest_table(key, nodes(0, 32), "o"))
    reply = answer(party, IdCheckQuery(0, full))
    assert [label for _, label in matches(key, reply.entries)] == [0] * 20
    with pytest.raises(ProtocolError, match="not sized"):
        IdCheckQuery(0, OkvsMessage(**honest_table(key, []))).footprint()


@given(st.integers(0, 5000), st.integers(0, 4096), st.integers(0, 10**7))
def test_any_answer_gives_a_share_within_its_interval(matched, sampled, more):
    found = estimate(matched, sampled, sampled + more)
    assert 0 <= found.low <= found.share <= found.high <= 1


def test_overlap_between_two_daemons(lab):
    ours = [(f"{n}", f"{n + 1}") for n in range(0, 40, 2)]
    abc, xyz = lab.pair(ours, ours[:5], run=False)
    with Impostor(xyz, lambda _: None) as first_release:
        start(abc)
        pplpd("overlap", "xyz", holder=abc, status=1)
    assert [request["type"] for request in first_release.requests] == ["ping"]

    start(xyz)
    assert "`overlap = true`" in pplpd("overlap", "xyz", holder=abc, status=3).stderr
    assert abc.client.call("status")["peers"][0]["ids"] is None
    set_policy(xyz, abc, overlap=True)
    eventually(lambda: abc.client.call("ping", peer="xyz")["terms"]["overlap"])
    report = json.loads(pplpd("overlap", "xyz", "--json", holder=abc).stdout)
    assert [report[key] for key in ("share", "low", "high", "causes")] == [0.25, 0.25, 0.25, []]
    budget = xyz.client.call("budget")[0]
    assert (budget["pairs"]["used"], budget["probes"]["used"]) == (1, 2 * 4096 + 64)
    for words in (["status"], ["peer", "ping", "xyz"]):
        assert "it knew 25.0% of our ids" in pplpd(*words, holder=abc).stdout

    xyz.configure({"graph": {"prefixes": ["user:", "item:"]}})
    xyz.client.call("reload")
    eventually(lambda: abc.client.call("ping", peer="xyz")["warnings"])
    result = abc.client.query("xyz", "0", "2")
    assert result.status == "ok" and "`prefixes`" in result.note
    assert "`prefixes`" in xyz.client.call("status")["warnings"][0]
    done = pplpd("overlap", "xyz", holder=abc)
    assert "0.0% of our ids" in done.stdout and "`prefixes`" in done.stderr
    said = pplpd("submit", "xyz", "-", input="0,2\n", holder=abc).stderr
    assert "`prefixes`" in said and "xyz knew 0.0% of our ids" in said
    abc.stop()
    start(abc)
    assert "xyz knew 0.0% of our ids" in abc.client.call("status")["warnings"][0]
    assert "xyz knew 0.0% of our ids" in abc.client.query("xyz", "0", "2").note
