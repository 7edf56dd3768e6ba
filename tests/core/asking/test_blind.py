"""Mode `blind` between two real daemons."""

import json
import re
import urllib.request

import msgspec
import networkx as nx
import pytest

from pplpd import InputError
from pplpd.cli.loopback import free_port
from tests.core.asking.test_secrets import secrets_in
from tests.helpers.blind import fetch_index, index_states, new_asker, wait_for_index
from tests.helpers.in_memory import party_of
from tests.helpers.stores import traces
from tests.helpers.support import (
    TRUSTING,
    eventually,
    expected,
    joint_count,
    outcomes,
    set_policy,
    settled_events,
    some_pairs,
    split_graph,
    start,
    start_watched,
    unlinked_pairs,
    whole_lines,
    write_links,
)
from tests.helpers.wire import Wire
from tests.system.blind import check

FIRST, SECOND = split_graph()
FIRST.add_edges_from(("our-hub", f"leaf{n}") for n in range(70))
SECOND.add_edges_from(("their-hub", f"leaf{n}") for n in range(70))
FIRST.add_edges_from(("zebra-x", f"zebra-{n}") for n in range(3))
SECOND.add_edges_from(("zebra-y", f"zebra-{n}") for n in range(3))
SMALL = split_graph()
POLICY = {"modes": ["psi", "blind"], "blind_size": 64, "direct_links": "disclose"}


@pytest.fixture(scope="module")
def daemons(shared_lab):
    abc, xyz = shared_lab.pair(FIRST, SECOND, run=False, **POLICY, overlap=True)
    abc.trust(xyz, {"ask": {"mode": "blind"}})
    abc.metrics_port = free_port()
    abc.configure({"metrics": {"listen": f"127.0.0.1:{abc.metrics_port}"}})
    abc.trust(shared_lab.holder("uvw"))
    start(abc, xyz)
    return abc, xyz


@pytest.fixture
def both(daemons):
    abc, xyz = daemons
    set_policy(xyz, abc, **TRUSTING, **POLICY, total_pairs=10**9)
    wait_for_index(abc, xyz)
    return daemons


def charged(holder):
    return holder.client.call("budget", peer="abc")[0]["pairs"]["used"]


def run_job(holder, pairs, **options):
    job = holder.client.submit("xyz", pairs, **options).job
    return job, list(holder.client.results(job, wait=True))


def test_counts_are_exact_across_a_restart_and_a_reload_of_each_side(lab):
    statuses = check(lab, nx.compose(*SMALL), 100, size=32)
    assert statuses["ok"] > 20 and statuses["refused"] and statuses["linked_at_peer"]


def test_queries_and_jobs_match_the_plain_union(both):
    abc, _ = both
    pairs = some_pairs(*SMALL, 40)
    assert outcomes(abc.client.query("xyz", *pair) for pair in pairs[:5]) == expected(
        FIRST, SECOND, pairs[:5]
    )
    _, results = run_job(abc, pairs)
    assert outcomes(results) == expected(FIRST, SECOND, pairs)
    assert {(each.mode, each.suite, each.terms) for each in results} == {("blind", None, None)}
    assert "x is not in our graph" in abc.client.query("xyz", "nobody", "n1").note


def test_linked_gives_a_count_unless_the_peer_discloses_the_link_too(both):
    abc, xyz = both
    ours = next(link for link in SMALL[0].edges if not SECOND.has_edge(*link))
    shared = next(link for link in SMALL[0].edges if SECOND.has_edge(*link))
    _, results = run_job(abc, [ours, shared], linked=True)
    counts = [joint_count(FIRST, SECOND, *pair) for pair in (ours, shared)]
    assert outcomes(results) == [("linked_locally", counts[0]), ("linked_locally", None)]
    set_policy(xyz, abc, direct_links="hide")
    assert abc.client.query("xyz", *shared, linked=True).common_neighbours == counts[1]


def test_a_pair_that_is_too_large_on_either_side_is_charged_refused_and_final(both, command):
    abc, xyz = both
    before = charged(xyz)
    job, results = run_job(abc, [("our-hub", "n1"), ("n1", "their-hub"), ("n1", "nobody")])
    assert [(each.status, each.limit, each.final) for each in results] == [
        *[("refused", "blind_size", True)] * 2,
        ("ok", None, None),
    ]
    assert not any("mode" in each.reason for each in results[:2])
    assert "0 pairs left" in command("retry", job, "--wait", holder=abc)
    assert charged(xyz) == before + 3
    assert "blind_size = 64" in command("query", "xyz", "n1", "our-hub", holder=abc, status=3)


def test_cover_pays_for_our_links_and_hides_their_number(both):
    abc, xyz = both
    pairs, before = [("our-hub", "leaf1"), *list(SMALL[0].edges)[:2]], charged(xyz)
    for cover, cost in ((False, 0), (True, 3)):
        forecast = abc.client.forecast("xyz", pairs, cover=cover)
        assert forecast.cost == {"pairs": cost, "pairs_per_node": 0, "probes": 0}
        assert not forecast.warnings
        assert outcomes(run_job(abc, pairs, cover=cover)[1]) == [("linked_locally", None)] * 3
        assert charged(xyz) == before + cost


@pytest.mark.parametrize("cap", [None, 11])
def test_the_number_of_candidates_asked_does_not_count_our_links(both, cap):
    abc, xyz = both
    candidates = [*list(FIRST["n5"])[:4], *sorted(nx.non_neighbors(SMALL[0], "n5"))[:8]]
    before, plan = charged(xyz), abc.client.recommend("xyz", "n5", candidates=candidates, pairs=cap)
    assert len(abc.client.ranking(plan.job)) == 8
    assert charged(xyz) - before == plan.pairs == (cap or 12)
    assert plan.leak == f"xyz sees only that we ask about {plan.pairs} pairs, and when."


def test_recommendations_and_evaluations_are_those_of_psi(both, command):
    abc, _ = both
    tables = [
        abc.client.predict("xyz", ["n20", "n21"], top=3, shortlist=6, mode=mode).to_pydict()
        for mode in ("blind", "psi")
    ]
    assert tables[0] == tables[1] and len(tables[0]["y"]) == 6
    candidates = [*sorted(set(SECOND["n5"]) - set(FIRST["n5"]))[:4], "n18", "n19"]
    plans = [
        abc.client.recommend("xyz", "n5", candidates=candidates, mode=m) for m in ("blind", "psi")
    ]
    blind, psi = ([(r.y, r.status, r.local) for r in abc.client.ranking(p.job)] for p in plans)
    assert blind == psi and "linked_at_peer" in psi[0]
    words = "evaluate", "--peer", "xyz", "--pairs", 30, "--json"
    report = json.loads(command(*words, holder=abc))
    assert report["answered"] > 15 and report["together"]["auc"] >= report["alone"]["auc"]


def test_rule_9_no_id_reaches_the_answerers_log_ledger_or_audit(both):
    abc, xyz = both
    assert abc.client.query("xyz", "zebra-x", "zebra-y").common_neighbours == 3
    run_job(abc, [("zebra-x", "zebra-1"), ("zebra-9", "zebra-y")], cover=True)
    entry = xyz.client.call("audit")["entries"][-1]
    assert [entry[key] for key in ("kind", "x", "y", "outcome")] == [
        "blind",
        None,
        None,
        "answered",
    ]
    assert settled_events(xyz, "query.answered")[-1]["mode"] == "blind"
    files = [file for file in xyz.folder.rglob("*") if file.is_file()]
    assert len(files) > 5 and not traces("zebra", files)


def test_what_would_name_the_pair_is_refused_before_anything_is_sent(both):
    abc, xyz = both
    before = len(xyz.client.call("audit")["entries"])
    for score in ("jaccard", "adamic_adar", "katz"):
        with pytest.raises(InputError, match=r"refused in mode blind.*Drop --scores$"):
            abc.client.query("xyz", "n1", "n2", scores=[score])
    with pytest.raises(InputError, match="xyz in mode blind, but uvw in psi"):
        abc.client.submit(["uvw", "xyz"], [("n1", "n2")])
    with pytest.raises(InputError, match="same node"):
        abc.client.query("xyz", "n1", "n1")
    assert len(xyz.client.call("audit")["entries"]) == before


def test_rules_8_and_9_a_policy_without_the_mode_is_not_sent_it_and_no_other_is_advised(both):
    abc, xyz = both
    before = len(xyz.client.call("audit")["entries"])
    set_policy(xyz, abc, modes=["psi", "sealed"])
    eventually(lambda: index_states(abc)["xyz"]["state"] == "failed")
    result = abc.client.query("xyz", "nobody", "n1")
    assert (result.status, result.limit) == ("refused", "modes")
    assert "pair --replace --blind" in result.reason and "psi" not in result.reason
    assert len(xyz.client.call("audit")["entries"]) == before
    assert not index_states(xyz) and not list((abc.folder / "indexes").iterdir())
    assert any("cannot ask xyz in mode blind" in w for w in abc.client.call("status")["warnings"])


def test_only_pairs_and_total_pairs_limit_it_and_a_job_waits_for_them(both):
    abc, xyz = both
    set_policy(xyz, abc, pairs=charged(xyz) + 6, pairs_per_node=0, probes=0)
    pairs = unlinked_pairs(*SMALL, 9)
    forecast = abc.client.forecast("xyz", [*pairs, ("our-hub", "n1")])
    assert re.fullmatch(r"pplpd peer set abc answer.pairs=\d+", forecast.peer_set)
    assert any("1 pair will be refused, and still be charged" in w for w in forecast.warnings)
    job = abc.client.submit("xyz", pairs).job
    waiting = next(each for each in abc.client.watch(job) if each.state == "waiting")
    assert (waiting.done, waiting.limit) == (6, "pairs")
    set_policy(xyz, abc, pairs=10**9)
    assert outcomes(abc.client.results(job, wait=True)) == expected(FIRST, SECOND, pairs)


def test_a_new_export_of_the_same_links_keeps_the_index(both):
    abc, xyz = both

    def index_after_a_reload():
        return xyz.client.call("reload")["graph_changed"], abc.client.call("ping", peer="xyz")[
            "terms"
        ]["index"]

    _, index = index_after_a_reload()
    write_links(xyz.graph, [(y, x) for x, y in reversed(list(SECOND.edges))])
    assert index and index_after_a_reload() == (False, index)
    (xyz.folder / "out.txt").write_text("no-node\n")
    xyz.configure({"graph": {"protected": "out.txt"}})
    assert index_after_a_reload() == (True, index)
    assert xyz.client.call("protected") == ["no-node"]


FAIL_TO_BUILD = """
from pplpd.core.precomputed import indexes

def exhausted(*_):
    raise MemoryError

indexes.IndexBuilder = exhausted
"""


def test_the_asker_is_told_that_the_building_has_failed(lab, command):
    abc, xyz = lab.pair([("x", "a")], [("y", "a")], run=False, **POLICY)
    start(abc)
    start_watched(xyz, FAIL_TO_BUILD)
    eventually(lambda: index_states(xyz)[None]["state"] == "failed")
    assert "xyz has failed to build" in abc.client.query("xyz", "x", "y", mode="blind").reason
    assert index_states(abc)["xyz"]["state"] == "failed"
    assert "failed to build its index" in command("peer", "ping", "xyz", holder=abc)


def test_rule_7_another_index_is_refused_uncharged_and_a_bad_query_is_charged(both):
    abc, xyz = both
    with Wire.dial(xyz.port, abc) as wire:
        index = fetch_index(wire)
        query = new_asker(party_of(FIRST), index).query()
        query = msgspec.to_builtins(query, builtin_types=(bytes,)) | {"id": 1}
        assert wire.ask(query)["type"] == "blind_answer"
        before = charged(xyz)
        write_links(xyz.graph, [*SECOND.edges, ("one", "more")])
        assert xyz.client.call("reload")["graph_changed"]
        piece = {"type": "index", "id": 1, "index": index.id, "offset": 0}
        assert [wire.ask(each)["reason"] for each in (query, piece)] == ["index"] * 2
        assert charged(xyz) == before
        assert wire.ask(query | {"index": fetch_index(wire).id, "key": bytes(33)}) is None
    assert charged(xyz) == before + 1


@pytest.mark.parametrize("limit", [{"pairs": 0}, {"total_pairs": 0}, {"modes": ["psi"]}])
def test_a_peer_that_cannot_ask_gets_no_index(both, limit):
    abc, xyz = both
    with Wire.dial(xyz.port, abc) as wire:
        piece = {"type": "index", "id": 1, "index": fetch_index(wire).id, "offset": 0}
        set_policy(xyz, abc, **limit)
        assert [wire.ask(piece)["reason"]] == list(limit)


def test_an_index_is_sent_only_so_often(both):
    abc, xyz = both
    set_policy(xyz, abc, total_pairs=10**8)
    with Wire.dial(xyz.port, abc) as wire:
        piece = {"type": "index", "id": 1, "index": fetch_index(wire).id, "offset": 0}
        replies = [wire.ask(piece).get("reason") for _ in range(32)]
        assert replies == [None] * 31 + ["transfers"]
        assert wire.ask(piece | {"offset": 2**40}) is None


def test_status_metrics_and_masks(both, command):
    abc, xyz = both
    assert re.search(r"index of xyz +ready, .*KiB, blind_size 64", command("status", holder=abc))
    assert re.search(r"our index +ready, .* 1 node too large", command("status", holder=xyz))
    assert "Its index for mode blind has" in command("peer", "ping", "xyz", holder=abc)

    def finds_its_masks_ready():
        hits = abc.client.call("status")["masks"]["hits"]
        abc.client.query("xyz", "nobody", "n1")
        return abc.client.call("status")["masks"]["hits"] == hits + 1

    eventually(finds_its_masks_ready)
    with urllib.request.urlopen(f"http://127.0.0.1:{abc.metrics_port}/metrics") as page:
        metrics = page.read().decode()
    assert 'pplpd_index_ready{blind_size="64",peer="xyz"} 1.0' in metrics
    assert 'pplpd_queries_total{mode="blind",outcome="ok",peer="xyz",role="asked"}' in metrics


NOTE_EACH_SCALAR = """
import os
from pplpd.core.crypto import secp256k1

def noted(count, draw=secp256k1.random_scalars):
    scalars = draw(count)
    os.write(notes.fileno(), "".join(f"{bytes(row).hex()}\\n" for row in scalars).encode())
    return scalars

secp256k1.random_scalars = noted
"""


def test_rule_1_no_key_or_mask_is_on_disk_in_either_role(lab):
    policy = {"modes": ["blind"], "blind_size": 16}
    abc, xyz = lab.pair(nx.Graph(["xa"]), nx.Graph(["ya"]), run=False, **policy)
    abc.trust(xyz, {"answer": policy})
    notes = start_watched(xyz, NOTE_EACH_SCALAR)
    start(abc)
    for asker, answerer in ((abc, xyz), (xyz, abc)):
        assert asker.client.query(answerer.name, "x", "y", mode="blind").common_neighbours == 1
    xyz.stop()
    scalars = set(map(bytes.fromhex, whole_lines(notes)))
    files = [file for file in lab.folder.glob("[ax][by][cz]/**/*") if file.is_file()]
    assert len(scalars) > 100 and sum(file.suffix == ".index" for file in files) == 2
    assert not any(secrets_in(file.read_bytes(), scalars) for file in files)
