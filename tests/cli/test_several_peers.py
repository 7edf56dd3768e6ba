"""One asker and two partners, each a real daemon."""

import csv
import io
import json
import signal

import networkx as nx
import pytest

from pplpd.api import waiting
from pplpd.core.asking.queries import combined
from pplpd.model.results import Result
from tests.helpers.holders import NO_LIMITS
from tests.helpers.support import (
    TRUSTING,
    audited_pairs,
    eventually,
    expected,
    outcomes,
    set_policy,
    some_pairs,
    split_in_three,
    start,
    unlinked_pairs,
    write_links,
)

OURS, *_ = GRAPHS = split_in_three()
THEIRS = dict(zip(("xyz", "uvw"), GRAPHS[1:], strict=True))
UNION = nx.compose_all(GRAPHS)
HUBS = sorted(OURS, key=OURS.degree, reverse=True)[:8]
PAIRS = some_pairs(OURS, UNION, 10) + [(x, y) for x in HUBS for y in HUBS if x < y]
STRANGERS = unlinked_pairs(OURS, UNION, 4)


@pytest.fixture(scope="module")
def daemons(shared_lab):
    abc = shared_lab.holder("abc", OURS)
    partners = [shared_lab.holder(name, graph) for name, graph in THEIRS.items()]
    for partner, suite in zip(partners, ("strict", "x25519"), strict=True):
        abc.trust(partner, {"ask": {"suite": suite}})
        partner.trust(abc, {"answer": TRUSTING})
    start(abc, *partners)
    return abc, *partners


@pytest.fixture
def pair(daemons):
    for partner in daemons[1:]:
        set_policy(partner, daemons[0], **NO_LIMITS, modes=["psi"])
    return daemons


def check(results):
    """Each partner's count, and the two figures that are made of them."""
    pairs = [(result.x, result.y) for result in results]
    for name, graph in THEIRS.items():
        assert outcomes(each.peers[name] for each in results) == expected(OURS, graph, pairs)
    counted = [result for result in results if result.status == "ok"]
    assert counted and not any(result.partial for result in results)
    for result in counted:
        [(_, local)] = expected(OURS, OURS, [(result.x, result.y)])
        [(_, exact)] = expected(UNION, UNION, [(result.x, result.y)])
        counts = [each.common_neighbours for each in result.peers.values()]
        assert (result.local, result.common_neighbours) == (local, None)
        assert result.at_least == max(counts) <= exact
        assert result.estimate == sum(counts) - local


def spend_budget(partner, abc):
    abc.client.query(partner.name, *STRANGERS[0])
    set_policy(partner, abc, pairs=1)


def test_queries_jobs_and_tables_match_networkx(pair, run, tmp_path):
    abc, *partners = pair
    check([abc.client.query(list(THEIRS), *ends) for ends in STRANGERS])

    path = write_links(tmp_path / "pairs.csv", PAIRS)
    job = json.loads(run("submit", "xyz,uvw", path, "--check", "--json").out)
    results = list(abc.client.results(job["job"]))
    check(results)
    assert [(result.x, result.y) for result in results] == PAIRS
    assert {result.status for result in results} == {"ok", "linked_locally", "linked_at_peer"}
    rows = csv.DictReader(io.StringIO(run("results", job["job"]).out))
    assert [row["uvw.status"] for row in rows] == [each.peers["uvw"].status for each in results]

    plan = abc.client.recommend_many(list(THEIRS), HUBS[-3:], shortlist=6, decoys=2)
    ranking = abc.client.ranking(plan.job)
    check(ranking)
    for x in HUBS[-3:]:
        estimates = [each.estimate for each in ranking if each.x == x and each.status == "ok"]
        assert estimates == sorted(estimates, reverse=True)

    first, second = (set(audited_pairs(partner)[-plan.pairs :]) for partner in partners)
    assert first == second and len(first) == plan.pairs
    for partner, other in (partners, reversed(partners)):
        assert other.name not in partner.log.read_text()


def test_a_partner_without_budget_leaves_a_partial_result_that_fills_in_later(
    pair, run, tmp_path, monkeypatch
):
    abc, _, uvw = pair
    monkeypatch.setattr(waiting, "_LAST_CHANCE_SECONDS", 0)
    spend_budget(uvw, abc)
    result = json.loads(run("query", "xyz,uvw", *STRANGERS[0], "--json").out)
    assert (result["status"], result["partial"]) == ("ok", True)
    assert result["peers"]["uvw"]["limit"] == "pairs"
    assert result["estimate"] == result["peers"]["xyz"]["common_neighbours"]

    path = write_links(tmp_path / "pairs.csv", STRANGERS)
    job = json.loads(run("submit", "uvw,xyz", path, "--check", "--json", status=3).out)["job"]
    results = list(abc.client.results(job))
    assert [(each.status, each.partial) for each in results] == [("ok", True)] * len(STRANGERS)

    done = run("evaluate", "--peer", "xyz,uvw", "--pairs", 12, "--seed", 1)
    assert "figures are partial" in done.err and "xyz" in done.out and "uvw" not in done.out
    abc.client.cancel(abc.client.jobs()[-1].job)

    set_policy(uvw, abc, **NO_LIMITS)
    run("retry", job, "--check")
    check(list(abc.client.results(job)))
    run("forget", job)
    assert job not in [each.job for each in abc.client.jobs()]


def test_a_frozen_partner_does_not_hold_up_a_query(pair):
    abc, _, uvw = pair
    uvw.process.send_signal(signal.SIGSTOP)
    try:
        result = abc.client.query(list(THEIRS), *STRANGERS[0])
    finally:
        uvw.process.send_signal(signal.SIGCONT)
    assert outcomes([result.peers["xyz"]]) == expected(OURS, THEIRS["xyz"], STRANGERS[:1])
    assert result.partial and result.peers["uvw"].status == "failed"
    eventually(lambda: not abc.client.query(list(THEIRS), *STRANGERS[0]).partial)


def test_a_slow_partner_does_not_hold_up_a_table(pair, monkeypatch):
    abc, _, uvw = pair
    monkeypatch.setattr(waiting, "_STRAGGLER_SECONDS", 0)
    set_policy(uvw, abc, pairs_per_second=0.01)
    table = abc.client.predict(list(THEIRS), HUBS[:1], shortlist=5).to_pylist()
    job = abc.client.cancel(abc.client.jobs()[-1].job)
    assert [part.state for part in job.parts] == ["done", "cancelled"]
    assert len(table) == 5 and sum(row["partial"] for row in table) >= 4
    rows = [(row["xyz.status"], row["xyz.common_neighbours"]) for row in table]
    assert rows == expected(OURS, THEIRS["xyz"], [(row["x"], row["y"]) for row in table])


def test_an_empty_ranking_gives_the_reason_of_the_partner_that_refused(pair, run, tmp_path):
    set_policy(pair[2], pair[0], modes=[])
    (tmp_path / "linked.txt").write_text(next(iter(OURS[HUBS[0]])))
    words = "recommend", "xyz,uvw", HUBS[0], "--candidates", tmp_path / "linked.txt"
    assert "pplpd: uvw refused" in run(*words, status=3).err


def test_a_query_that_every_partner_refuses_is_refused(pair, run):
    for partner in pair[1:]:
        spend_budget(partner, pair[0])
    result = json.loads(run("query", "xyz,uvw", *STRANGERS[0], "--json", status=3).out)
    assert result["status"] == "refused" and "at_least" not in result
    assert "xyz refused" in result["reason"] and "uvw refused" in result["reason"]


def test_a_noisy_count_is_no_lower_bound():
    exact = Result("x", "y", "ok", "psi", common_neighbours=3, local=2)
    noisy = Result("x", "y", "ok", "sealed", common_neighbours=9, local=2, epsilon=0.5)
    both = combined({"xyz": exact, "uvw": noisy})
    assert (both.at_least, both.estimate) == (3, 10)
