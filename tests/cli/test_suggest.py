"""Mode `suggest` through real daemons, against networkx."""

import csv
import json
import re
import sqlite3
from contextlib import closing
from hashlib import sha256

import networkx as nx
import pytest

from pplpd import InputError, PplpdError
from pplpd.core.crypto.x25519 import map_to_curve
from tests.helpers.postgres import sql
from tests.helpers.stores import traces
from tests.helpers.suggest import expected_row, expected_scores
from tests.helpers.support import (
    TRUSTING,
    eventually,
    kill,
    pplpd,
    set_policy,
    settled_events,
    split_in_three,
    start,
)
from tests.helpers.wire import Wire

OURS, THEIRS, THIRD = split_in_three()
# Only the answerer has these, and it suggests them.
STRANGERS = {"n0": "stranger-zero", "n1": "stranger-one", "n2": "stranger-two"}
OURS = nx.Graph(link for link in OURS.edges if STRANGERS.keys().isdisjoint(link))
THEIRS = nx.relabel_nodes(THEIRS, STRANGERS)
NODES = sorted(OURS)
BOTH = {**TRUSTING, "modes": ["psi", "suggest"]}


def stored(holder, query, name="ledger"):
    if isinstance(holder.jobs_place, str):
        return sql(holder.jobs_place, query.replace("FROM ", "FROM pplpd."))
    with closing(sqlite3.connect(holder.folder / f"{name}.db")) as database:
        return database.execute(query).fetchall()


def row_at(holder, graph, x, length=10):
    [(secret,)] = stored(holder, "SELECT key FROM suggest_keys WHERE name = 'ties'")
    return expected_row(graph, x, length, secret)


def check_table(results, nodes, rows_of, *, ours=OURS, candidates=None, top=10):
    """Ties may fall either way, so compare each row's figures, and then the best scores."""
    assert list(dict.fromkeys(result.x for result in results)) == nodes
    for x in nodes:
        rows, own = rows_of(x), [result for result in results if result.x == x]
        scores = expected_scores(ours, x, rows, candidates)
        assert [result.rank for result in own] == list(range(1, min(top, len(scores)) + 1))
        assert [r.score for r in own] == pytest.approx(sorted(scores.values(), reverse=True)[:top])
        for result in own:
            y = result.y
            local = len(nx.common_neighbors(ours, x, y)) if x in ours and y in ours else 0
            assert (result.status, result.common_neighbours, result.local) == ("ok", None, local)
            assert result.score == pytest.approx(scores[y])
            assert result.suggested is any(y in row for row in rows)


def ranking(abc, nodes=None, peer="xyz", **options):
    job = abc.client.recommend_many(peer, nodes, mode="suggest", **options).job
    return abc.client.ranking(job, timeout=40)


def spent(holder):
    return holder.client.call("budget")[0]["total_pairs"]["used"]


@pytest.fixture(scope="module")
def holders(shared_lab):
    abc, xyz = shared_lab.pair(OURS, THEIRS, run=False, **BOTH)
    uvw = shared_lab.holder("uvw", THIRD)
    abc.trust(uvw)
    uvw.trust(abc, {"answer": BOTH | {"suggestions": 3}})
    start(abc, xyz, uvw)
    return abc, xyz, uvw


def test_a_table_for_every_node_costs_one_pair_each_and_shows_no_id_that_we_lack(holders):
    abc, xyz, _ = holders
    before = spent(xyz)
    done = pplpd("recommend", "xyz", "--all", "--mode", "suggest", "--format", "csv", holder=abc)
    assert f"Cost: {len(NODES) + 1} pairs and 1,024 probes" in done.stderr
    assert spent(xyz) - before == len(NODES) + 1
    results = abc.client.ranking(job := abc.client.jobs()[-1].job)
    check_table(results, NODES, lambda x: [row_at(xyz, THEIRS, x)])
    assert {result.suggested for result in results} == {True, False}
    assert list(abc.client.results(job)) == results
    printed = list(csv.DictReader(done.stdout.splitlines()))
    assert [(row["y"], float(row["score"])) for row in printed] == [(r.y, r.score) for r in results]
    assert "common_neighbours" not in printed[0] and printed[0]["suggested"] in ("true", "false")

    entries = xyz.client.call("audit", node="stranger-one")["entries"]
    assert {(entry["kind"], entry["y"]) for entry in entries} == {("suggested", "stranger-one")}
    assert not traces("stranger", abc.folder.rglob("*"))
    events = [
        event for event in settled_events(xyz, "query.answered") if event["mode"] == "suggest"
    ]
    assert len(events) < 5 and sum(event.get("queries", 1) for event in events) >= len(NODES)


def test_a_peer_written_from_the_manual_gets_the_same_row_and_can_name_a_guess(holders):
    abc, xyz, _ = holders
    xyz.client.call("suggestions", ids=["n9"])  # This makes the secret that `row_at` reads.
    guess = map_to_curve(b"stranger-one", b"pplpd-V01-suggest-with-curve25519_XMD:SHA-512_ELL2_NU_")
    with Wire.dial(xyz.port, abc) as wire:
        named = wire.ask({"type": "names", "id": 1, "elements": guess * 1024})
        pseudonym = sha256(b"pplpd-V01-pseudonym" + named["elements"][:32] + b"stranger-one")
        x = next(x for x in NODES if "stranger-one" in row_at(xyz, THEIRS, x))
        reply = wire.ask({"type": "rows", "id": 2, "nodes": f"nobody\0{x}".encode()})
        assert (reply["key"], reply["length"], reply["refused"]) == (named["key"], 10, bytes(2))
        empty, row = reply["rows"][:170], reply["rows"][170:]
        assert empty == bytes(170) and pseudonym.digest()[:16] in row
        scores = sorted(2.0 ** (score - 13) for score in row[16::17] if score)
        assert scores == sorted(row_at(xyz, THEIRS, x).values())
        before = spent(xyz)
        assert wire.ask({"type": "rows", "id": 3, "nodes": b"twice\0twice"}) is None
    assert spent(xyz) == before


def test_several_peers_scores_add_up_for_given_nodes_and_candidates(holders):
    abc, xyz, uvw = holders
    nodes, candidates = ["n9", "stranger-zero", "nobody", "n5"], [*NODES[::2], "stranger-one"]
    results = ranking(abc, nodes, ["xyz", "uvw"], candidates=candidates, top=7)

    def rows(x):
        return row_at(xyz, THEIRS, x), row_at(uvw, THIRD, x, 3)

    check_table(results, nodes, rows, candidates=candidates, top=7)
    assert not any(result.partial for result in results)


def test_one_node_predict_and_a_cap_on_the_pairs(holders):
    abc, xyz, _ = holders
    text = pplpd("recommend", "xyz", "n9", "--mode", "suggest", holder=abc).stdout
    assert re.match("rank +candidate +score +ours alone", text) and "suggested" in text
    results = abc.client.ranking(abc.client.jobs()[-1].job)
    check_table(results, ["n9"], lambda x: [row_at(xyz, THEIRS, x)])
    table = abc.client.predict("xyz", ["n9", "n8", "n7"], mode="suggest", pairs=2)
    assert table["y"].to_pylist() == [result.y for result in results]
    assert {"rank", "local", "score", "suggested"} <= set(table.column_names)


def test_the_operator_reads_a_row_whatever_the_policy(holders):
    abc, _, uvw = holders
    for holder, graph, length, flags in (abc, OURS, 10, []), (uvw, THIRD, 3, ["--peer", "abc"]):
        done = pplpd("suggestions", "n9", "nobody", "--json", *flags, holder=holder)
        row = row_at(holder, graph, "n9", length)
        assert json.loads(done.stdout) == [{"x": "n9", "y": y, "score": row[y]} for y in row]
    assert next(iter(row)) in pplpd("suggestions", "n9", holder=uvw).stdout
    assert "no entry for 1 id" in pplpd("suggestions", "nobody", holder=uvw).stderr


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("query xyz n8 n9", "gives no count"),
        ("evaluate --peer xyz", "gives no count"),
        ("submit xyz PAIRS", "gives no count"),
        ("recommend xyz n9 --scores jaccard", "Drop --scores"),
        ("recommend xyz --all --decoys 1", "no --decoys"),
        ("recommend xyz --all --shortlist 5", "no --shortlist"),
        ("recommend xyz --all --pairs 1", "does not pay for one row"),
    ],
)
def test_what_the_mode_cannot_give_is_refused_before_anything_is_sent(holders, words, reason):
    abc, xyz, _ = holders
    before = spent(xyz), abc.client.jobs()
    words = [abc.graph if word == "PAIRS" else word for word in words.split()]
    assert reason in pplpd(*words, "--mode", "suggest", holder=abc, status=2).stderr
    assert (spent(xyz), abc.client.jobs()) == before


def test_only_this_mode_takes_over_100_000_nodes(holders):
    abc, nodes = holders[0], list(map(str, range(100_001)))
    with pytest.raises(InputError, match="more than 100,000 nodes"):
        abc.client.recommend_many("xyz", nodes, dry_run=True)
    assert abc.client.recommend_many("xyz", nodes, mode="suggest", dry_run=True).pairs == 100_002


def test_two_kinds_of_node_need_candidates_of_the_same_kind(lab):
    links = [(user, item) for user in "abc" for item in "pq"]
    abc, xyz = lab.pair([*links[:3], ("c", "r")], links, run=False, **BOTH)
    for holder in abc, xyz:
        holder.configure({"graph": {"prefixes": ["user:", "item:"]}})
    start(abc, xyz)
    for candidates in None, ["user:b", "item:q"]:
        with pytest.raises(InputError, match="another kind"):
            ranking(abc, ["user:a"], candidates=candidates)
    results = ranking(abc, ["user:a"], candidates=["user:b", "user:c"])
    assert [(r.y, r.score) for r in results] == [("user:b", 1.0), ("user:c", 0.5)]


@pytest.mark.parametrize("store", ["sqlite", "postgres"])
def test_a_job_waits_for_budget_and_survives_kills_without_paying_again(lab, store, request):
    abc, xyz = lab.pair(OURS, THEIRS, run=False, **BOTH | {"pairs": 31})
    if store == "postgres":
        for holder in abc, xyz:
            holder.jobs_place = request.getfixturevalue("postgres").new_database()
            holder.configure({"database": holder.jobs_place})
    start(abc, xyz)
    by_counts = abc.client.recommend_many("xyz", dry_run=True).forecast
    hint = f"--mode suggest, a table for these nodes costs {len(NODES) + 1} pairs"
    assert [hint in warning for warning in by_counts.warnings].count(True) == 1
    plan = abc.client.recommend_many("xyz", mode="suggest")
    assert plan.forecast.nodes["now"] == 30 and "ends our counts" in plan.forecast.warnings[-1]
    eventually(lambda: (job := abc.client.job(plan.job)).limit == "pairs" and job.done == 31)

    def rows(x):
        return [row_at(xyz, THEIRS, x)]

    check_table(abc.client.ranking(plan.job, wait=False), NODES[:30], rows)
    missing = pplpd("results", plan.job, "--missing", "--json", holder=abc).stdout
    assert json.loads(missing) == NODES[30:]
    # The new daemon need not wait for the leases of one that stopped in order.
    xyz.stop() if store == "postgres" else kill(xyz)
    abc.stop() if store == "postgres" else kill(abc)
    changed = pplpd(*plan.forecast.peer_set.split()[1:], "--json", holder=xyz).stdout
    changes = json.loads(changed)["changes"]
    assert changes["answer.modes"]["after"] == '["suggest"]'
    assert int(changes["answer.probes"]["after"]) < 6 * 1024
    start(xyz)
    start(abc)
    check_table(abc.client.ranking(plan.job, timeout=40), NODES, rows)
    assert spent(xyz) == len(NODES) + 1
    assert "only recommend with --mode suggest" in abc.client.query("xyz", "no", "body").reason

    [summary] = xyz.client.call("audit_summary")
    assert summary["outcomes"]["names"] == {"answered": 1} and summary["spent"] == len(NODES) + 1
    degrees = sorted((degree for _, degree in THEIRS.degree), reverse=True)[: len(NODES)]
    assert summary["links_at_risk"] == pytest.approx(0.34 * sum(degrees), abs=1)
    assert summary["suggested"] == sum(len(rows(x)[0]) for x in NODES)


def test_refusals_retry_and_a_changed_key(lab):
    graph = nx.compose(THEIRS, nx.Graph([("n9", "hub"), *(("hub", f"l{n}") for n in range(500))]))
    abc, xyz = lab.pair(OURS, graph)
    done = pplpd("recommend", "xyz", "--all", "--mode", "suggest", holder=abc, status=3)
    assert "pair --replace --suggest" in done.stderr and not done.stdout
    set_policy(xyz, abc, modes=["suggest"], probes=1000)
    plan = abc.client.recommend_many("xyz", ["n8", "n9", "n7"], mode="suggest")
    job = plan.job
    assert "can never finish" in plan.forecast.warnings[0] and not plan.forecast.nodes
    assert abc.client.ranking(job) == [] and "probes" in abc.client.job(job).reason
    assert spent(xyz) == 0

    set_policy(xyz, abc, probes=10**6, max_list=16)
    abc.client.retry(job)
    check_table(abc.client.ranking(job), ["n8", "n7"], lambda x: [row_at(xyz, graph, x)])
    [refused] = (result for result in abc.client.results(job) if result.reason)
    assert (refused.x, refused.limit, spent(xyz)) == ("n9", "max_list", 4)
    entries = xyz.client.call("audit", node="n9")["entries"]
    assert [entry["outcome"] for entry in entries if entry["x"] == "n9"] == ["refused: max_list"]

    with closing(sqlite3.connect(xyz.folder / "ledger.db")) as ledger, ledger:
        ledger.execute("DELETE FROM suggest_keys WHERE name != 'ties'")
    set_policy(xyz, abc, max_list=1024)
    abc.client.retry(job)
    assert {result.x for result in abc.client.ranking(job)} == {"n8", "n7"}
    assert "key for our pseudonyms has changed" in abc.client.job(job).reason


def test_no_node_is_finished_before_all_ids_are_named(lab):
    abc, xyz = lab.pair(OURS, THEIRS, **BOTH | {"total_pairs": 2})
    options = {"candidates": [f"c{number}" for number in range(1500)], "mode": "suggest"}
    with pytest.raises(PplpdError, match="takes 2 pairs, and xyz will answer only 2 more"):
        abc.client.recommend("xyz", "n9", **options)
    set_policy(xyz, abc, total_pairs=1000, probes=1500)
    plan = abc.client.recommend_many("xyz", NODES[:3], **options)
    assert (plan.forecast.nodes["now"], plan.forecast.nodes["ever"]) == (0, 3)
    eventually(lambda: (job := abc.client.job(plan.job)).limit == "probes" and job.done == 1)
    abc.client.cancel(plan.job)
    assert [(r.x, r.reason) for r in abc.client.results(plan.job)] == [
        (x, "cancelled") for x in NODES[:3]
    ]
    assert spent(xyz) == 1


def test_a_reading_does_not_outlast_an_erasure_at_another_replica(lab, database):
    abc, xyz = lab.pair(OURS, THEIRS, run=False, **BOTH)
    abc.configure({"database": database})
    other = lab.replica(abc, "other")
    start(abc, xyz, other)
    job = abc.client.recommend_many("xyz", NODES[:4], top=5000, mode="suggest").job
    assert {"n6", "n7"} <= {result.y for result in abc.client.ranking(job) if result.x == NODES[3]}
    after = abc.client.call("rankings", job=job)["next"]
    other.client.call("erase", ids=["n6"])
    page = abc.client.call("rankings", job=job, start=after)["results"]
    assert {result["y"] for result in page} & {"n6", "n7"} == {"n7"}


def test_opt_outs_and_erasures_reach_the_rows_and_the_table(lab):
    abc, xyz = lab.pair(OURS, THEIRS, run=False, **BOTH | {"total_pairs": 21})
    lists = {holder: holder.folder / "protected.txt" for holder in (abc, xyz)}
    for holder, path in lists.items():
        path.write_text("n3\n" if holder is xyz else "nobody\n")
        holder.configure({"graph": {"protected": str(path)}})
    start(abc, xyz)
    before = ranking(abc)
    [(job,)] = stored(abc, "SELECT id FROM jobs", "jobs")
    assert {"n4", "n6"} <= {result.y for result in before if result.suggested}
    assert not [e for e in xyz.client.call("audit", node="n3")["entries"] if e["y"]]

    lists[abc].write_text(f"n4\n{NODES[0]}\n")
    abc.client.call("reload")
    erased = abc.client.call("erase", ids=["n6", NODES[1]])["ids"]
    assert [each["pairs"] for each in erased] == [2, 2]
    set_policy(xyz, abc, total_pairs=1000)
    abc.client.retry(job)
    ours, theirs = (nx.Graph(graph) for graph in (OURS, THEIRS))
    ours.remove_nodes_from(["n4", NODES[0]])
    theirs.remove_node("n3")
    left = [x for x in NODES[2:] if x not in ("n4", "n6")]
    check_table(
        abc.client.ranking(job),
        left,
        lambda x: [row_at(xyz, theirs, x)],
        ours=ours,
        candidates=left,
    )
    asked = {x for (x,) in stored(xyz, "SELECT x FROM audit WHERE outcome = 'answered'")}
    assert asked == {"", *NODES} - {"n4", "n6"}
    assert len(stored(abc, "SELECT 1 FROM pseudonyms", "jobs")) == len(NODES) - 2
    assert not stored(abc, "SELECT 1 FROM pairs WHERE x = '' AND entries IS NOT NULL", "jobs")
    abc.client.forget(job)
    assert not stored(abc, "SELECT 1 FROM pseudonyms", "jobs")
