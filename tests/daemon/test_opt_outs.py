"""Protecting and erasing ids, the audit's options, and changes that await a reload."""

import json
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import networkx as nx
import pytest

from pplpd import Client, InputError
from pplpd.core.asking.options import QueryOptions
from pplpd.core.asking.pair import Answer
from pplpd.daemon.methods import Methods
from pplpd.jobs.job_tables import Caller, Purpose, StoredNode, StoredPair
from pplpd.model.errors import NotAllowedError
from pplpd.model.results import Result
from tests.helpers.stores import count, jobs_at, traces
from tests.helpers.support import (
    TRUSTING,
    QuickLab,
    audited_pairs,
    eventually,
    expected,
    outcomes,
    set_policy,
    settled_events,
    start,
    start_watched,
    whole_lines,
    write_links,
)

OURS = nx.Graph([(name, f"n{n}") for name in ("annabel", "bo", "cy", "di") for n in range(3)])
THEIRS = nx.Graph([("annabel", "n5"), ("bo", "n5"), ("annabel", "di")])
POLICY = {**TRUSTING, "modes": ["psi", "blind"], "blind_size": 16, "degrees": True}


@pytest.fixture(scope="module")
def daemons(shared_lab):
    return shared_lab.pair(OURS, THEIRS, **POLICY)


@pytest.fixture
def both(daemons):
    abc, xyz = daemons
    protect(abc, protect_queries=False)
    set_policy(xyz, abc, **POLICY)
    yield daemons
    for job in abc.client.jobs():
        abc.client.cancel(job.job)


def protect(holder, *ids, reload=True, **keys):
    (holder.folder / "out.txt").write_text("".join(f"{name}\n" for name in ids))
    holder.configure({"graph": {"protected": "out.txt", **keys}})
    return holder.client.call("reload") if reload else None


def waiting_job(abc, xyz, pairs, **options):
    """Its first pair has been refused for the budget, and it has the others in hand."""
    used = xyz.client.call("budget")[0]["pairs"]["used"]
    abc.client.query("xyz", "n0", "n1", mode=options.get("mode"))
    set_policy(xyz, abc, pairs=used + 1)
    job = abc.client.submit("xyz", pairs, **options).job
    next(each for each in abc.client.watch(job) if each.limit == "pairs")
    return job


def answered_since(xyz, count):
    entries = xyz.client.call("audit")["entries"][count:]
    return [(entry["x"], entry["y"]) for entry in entries if entry["outcome"] == "answered"]


def test_without_protect_queries_the_note_says_that_the_id_is_protected(both):
    abc, _ = both
    protect(abc, "annabel", "gone")
    notes = [
        abc.client.query("xyz", *p).note
        for p in (("annabel", "typo"), ("gone", "annabel"), ("di", "annabel"))
    ]
    assert notes == [
        "x is protected, and so left out of our graph. y is not in our graph; check for a typo",
        "x and y are protected, and so left out of our graph",
        "y is protected, and so left out of our graph",
    ]
    forecast = abc.client.forecast("xyz", [("annabel", "bo")])
    assert forecast.unknown == 0 and "asked all the same" in forecast.warnings[0]
    assert "x is protected" in abc.client.recommend("xyz", "annabel", dry_run=True).note
    assert (
        "1 of the nodes is protected"
        in abc.client.recommend_many("xyz", ["annabel"], dry_run=True).note
    )


@pytest.mark.parametrize("options", [{}, {"scores": ["jaccard"]}, {"mode": "blind"}], ids=str)
def test_protect_queries_refuses_a_pair_before_anything_is_sent(both, options):
    abc, xyz = both
    protect(abc, "annabel", protect_queries=True)
    before = len(audited_pairs(xyz))
    result = abc.client.query("xyz", "bo", " annabel", **options)
    assert (result.status, result.limit) == ("refused", "protect_queries")
    assert "y is protected" in result.reason and len(audited_pairs(xyz)) == before


def test_it_holds_for_candidates_and_is_foreseen(both, command):
    abc, xyz = both
    protect(abc, "annabel", protect_queries=True)
    before = len(audited_pairs(xyz))
    plan = abc.client.recommend("xyz", "bo", candidates=["annabel", "cy"])
    assert (
        plan.pairs == 1
        and "1 pair with a protected id will be refused" in plan.forecast.warnings[0]
    )
    assert [each.y for each in abc.client.ranking(plan.job)] == ["cy"]
    assert "x is protected" in command("recommend", "xyz", "annabel", holder=abc, status=3)
    assert audited_pairs(xyz)[before:] == [("bo", "cy")]


@pytest.mark.parametrize("mode", ["psi", "blind"])
@pytest.mark.parametrize("how", ["protected", "erased"])
def test_a_queued_job_never_sends_the_id_and_in_blind_asks_about_nobody(both, mode, how):
    abc, xyz = both
    pairs = [("annabel", "bo"), ("bo", "cy"), ("cy", "annabel")]
    job, before = waiting_job(abc, xyz, pairs, mode=mode), len(audited_pairs(xyz))
    if how == "protected":
        protect(abc, "annabel", protect_queries=True)
    else:
        abc.client.call("erase", ids=["annabel"])
    set_policy(xyz, abc, **POLICY)
    for _ in range(2):
        abc.client.retry(job)
        results = list(abc.client.results(job, wait=True))
    status = "refused" if how == "protected" else "failed"
    assert outcomes(results) == [
        (status, None),
        *expected(OURS, THEIRS, pairs[1:2]),
        (status, None),
    ]
    assert (results[0].x, results[2].y) == (("annabel",) * 2 if how == "protected" else ("",) * 2)
    assert answered_since(xyz, before) == ([("bo", "cy")] if mode == "psi" else [(None, None)] * 3)


def test_erase_keeps_a_jobs_other_results_and_its_counts_right(both, command):
    abc, _ = both
    pairs = [("annabel", "n0"), ("annabel", "di"), ("bo", "cy"), ("bo", "annabel")]
    job = abc.client.submit("xyz", pairs, scores=["jaccard"]).job
    before = list(abc.client.results(job, wait=True))
    ranked = abc.client.recommend_many("xyz", ["annabel", "bo"], shortlist=3).job
    others = [
        (r.y, r.common_neighbours)
        for r in abc.client.ranking(ranked)
        if "annabel" not in (r.x, r.y)
    ]

    report = json.loads(command("erase", "annabel", "mistake", "--json", holder=abc))
    assert report["ids"][0]["pairs"] >= 6
    assert "'annabel' is still in the graph" in report["warnings"][0]
    assert "'mistake' was found nowhere" in report["warnings"][1]
    after = list(abc.client.results(job))
    assert [(each.x, each.y, each.status) for each in after] == [
        *[("", "n0", "failed"), ("", "di", "failed")],
        *[("bo", "cy", "ok"), ("bo", "", "failed")],
    ]
    assert after[2] == before[2]
    assert {s: n for s, n in abc.client.retry(job).outcomes.items() if n} == {"ok": 1, "failed": 3}
    assert [(r.y, r.common_neighbours) for r in abc.client.ranking(ranked)] == others
    assert abc.client.call("rankings", job=ranked)["missing"] == []
    assert not traces("annabel", abc.folder.glob("jobs.db*"))
    assert settled_events(abc, "ids.erased")[-1]["ids"] == 2
    assert "annabel" not in abc.log.read_text()


async def test_a_result_that_was_in_flight_is_saved_without_the_id(path):
    async with jobs_at(path) as store:
        options = [QueryOptions(peer, "psi") for peer in ("xyz", "uvw")]
        job = await store.create(options, Caller(0, "root", True), Purpose())
        pairs = [StoredPair(0, "annabel", "bo"), StoredPair(1, "cy", "bo")]
        await store.add(job, pairs, [StoredNode(0, "annabel", b"")])
        await store.publish(job, 2)
        await store.save_degree(job, "annabel", 3)
        assert await store.erase({"annabel"}) == {"annabel": 2}
        saved = await store.save(
            job, [(p.position, Answer(Result(p.x, p.y, "ok", "psi", 1))) for p in pairs]
        )
        assert (saved.state, saved.failed) == ("done", 1)
        assert "annabel" not in repr([await store.page(job, 0), await store.nodes(job, 0, 9)])
    assert count(path, "degrees") == 0


@pytest.mark.parametrize("method", ["erase", "audit_summary", "protected", "suggestions"])
async def test_only_the_operator_may(method):
    methods = Methods(*[Mock()] * 7, Caller(7, "eve", is_operator=False))
    with pytest.raises(NotAllowedError):
        await methods.call(
            method, b'{"ids": ["annabel"]}' if method in ("erase", "suggestions") else b"{}"
        )


@pytest.mark.parametrize("text", ["", "a\0b", "x" * 1025])
def test_text_that_cannot_be_an_id_is_refused(both, text):
    for method, params in (("erase", {"ids": [text]}), ("audit", {"node": text})):
        with pytest.raises(InputError, match=r"the id (is|holds)"):
            both[0].client.call(method, **params)


def test_the_audit_takes_a_span_a_node_and_a_format(both, command):
    abc, xyz = both
    abc.client.query("xyz", "=1+1", "a,b")
    [entry] = json.loads(command("audit", "--node", "=1+1", "--json", holder=xyz))
    rows = command("audit", "abc", "--node", "a,b", "--format", "csv", holder=xyz).splitlines()
    assert rows[0] == "id,time,peer,kind,x,y,outcome" and rows[1].endswith(
        """'=1+1,"a,b",answered"""
    )

    def lines(*words):
        return command(
            "audit", "--node", "a,b", "--format", "jsonl", *words, holder=xyz
        ).splitlines()

    for when in (entry["time"], entry["time"][:10]):
        assert list(map(json.loads, lines("--since", when, "--until", when))) == [entry]
    assert lines("--since", "1h") and not lines("--until", "1h")
    assert "not before" in command("audit", "--since", "1h", "--until", "2h", holder=xyz, status=2)
    assert "is not a date" in command("audit", "--since", "May", "--json", holder=xyz, status=2)
    table = command("audit", "--summary", "--node", "a,b", "--format", "csv", holder=xyz)
    assert table.splitlines()[1].startswith("abc,false,1,1,2,0,")
    for words in (["audit"], ["audit", "--summary"], ["budget"]):
        assert "unknown peer acb" in command(*words, "acb", holder=xyz, status=2)


def test_the_summary_rates_each_pair_as_it_was_asked_and_outlasts_the_peer(lab, command):
    theirs = nx.Graph([*THEIRS.edges, *(("hub", f"m{n}") for n in range(500))])
    abc, xyz = lab.pair(OURS, theirs, **POLICY, max_list=16)
    xyz.trust(lab.holder("uvw"))
    xyz.client.call("reload")
    abc.client.query("xyz", "annabel", "bo")  # in x25519, with 48 probes
    abc.client.query("xyz", "annabel", "bo", mode="blind")
    abc.trust(xyz, {"ask": {"suite": "strict"}})
    abc.client.call("reload")
    assert abc.client.query("xyz", "hub", "bo").limit == "max_list"  # which is charged
    set_policy(xyz, abc, pairs=0)
    assert abc.client.query("xyz", "cy", "bo").limit == "pairs"

    def figures():
        [summary] = xyz.client.call("audit_summary", peer="abc")
        return [summary[key] for key in ("pairs", "spent", "links_at_risk", "nodes", "erased")]

    assert figures() == [4, 3, (25 + 48) + 45 + 25, 4, 0]
    for peer in ("abc", "uvw"):
        command("peer", "remove", peer, holder=xyz)
    xyz.client.call("reload")
    xyz.client.call("erase", ids=["bo"])
    assert figures() == [4, 3, (25 + 48) + 45 + 25, 3, 3]
    assert "It spent 0 pairs" in command("budget", "uvw", holder=xyz)  # it never asked
    assert "uvw, which was removed" in command("audit", "uvw", "--summary", holder=xyz)


def test_an_id_that_is_erased_during_an_upload_is_not_stored(both):
    abc, _ = both
    job = abc.client.call("submit", peer="xyz", pairs=[["annabel", "bo"]], more=True)["job"]
    abc.client.call("erase", ids=["annabel"])
    abc.client.call("submit_more", job=job, pairs=[["cy", "annabel"]])
    results = abc.client.results(job, wait=True)
    assert [(r.x, r.y, r.status) for r in results] == [("", "bo", "failed"), ("cy", "", "failed")]


# Each of these steps waits until the test has removed the file `hold`.
HOLD_STEPS = """
import os, time
from pplpd.jobs import planning
from pplpd.core.protocol import strict

def holding(owner, name):
    def held(*arguments, step=getattr(owner, name)):
        notes.write(name + "\\n")
        while os.path.exists(notes.name + ".hold"):
            time.sleep(0.01)
        return step(*arguments)
    setattr(owner, name, held)

holding(strict.StrictAsker, "query")
holding(planning, "for_many_nodes")
"""


def test_an_opt_out_overtakes_a_query_that_is_being_computed_and_a_plan(lab):
    friends = [("annabel", f"friend{n}") for n in range(17)]  # too many for the event loop
    abc, xyz = lab.pair([*OURS.edges, *friends], THEIRS, run=False)
    abc.trust(xyz, {"ask": {"suite": "strict"}})
    notes = start_watched(abc, HOLD_STEPS)
    start(xyz)
    (hold := notes.with_suffix(".hold")).touch()
    with (
        ThreadPoolExecutor() as threads,
        Client(config=abc.config) as a,
        Client(config=abc.config) as b,
    ):
        query = threads.submit(a.query, "xyz", "annabel", "bo")
        plan = threads.submit(b.recommend_many, "xyz", shortlist=2)
        eventually(lambda: len(whole_lines(notes)) == 2)
        protect(abc, "annabel", protect_queries=True)
        abc.client.call("erase", ids=["annabel"])
        hold.unlink()
        assert query.result().limit == "protect_queries"
        assert abc.client.ranking(plan.result().job)
    assert not any("annabel" in pair for pair in audited_pairs(xyz))
    assert not traces("annabel", abc.folder.glob("jobs.db*"))


def test_reload_and_check_count_new_ids_and_warn_of_one_that_matches_nothing(
    both, command, remarks
):
    abc, _ = both
    assert protect(abc, "annabel", "gone")["protected"] == {"ids": 2, "unmatched": 1, "new": 2}
    protect(abc, "annabel", "gone", "bo", "cyy", reload=False)
    assert "4 ids: 2 new, 2 match no node" in command("check", holder=abc)
    typo = f"1 of 2 new protected ids matches no node, which is usually a typo; see {abc.folder}"
    assert f"warning: {typo}/out.txt, line 4" in remarks("check", holder=abc)
    assert typo in remarks("reload", holder=abc)
    assert "4 ids: 0 new, 2 match no node" in command("reload", holder=abc)
    assert not abc.client.call("reload")["warnings"]
    protect(abc, "annabel", "gone", "bocyy", reload=False)
    for word in ("check", "reload"):
        assert "2 ids are no longer on the protected list" in remarks(word, holder=abc)


def test_nothing_is_sent_while_a_change_to_blind_awaits_its_reload(both, command):
    abc, xyz = both
    before = len(audited_pairs(xyz))
    abc.trust(xyz, {"ask": {"mode": "blind"}})
    for words in (("query", "xyz", "annabel", "bo"), ("recommend", "xyz", "annabel")):
        assert "not in force until" in command(*words, holder=abc, status=2)
    abc.trust(xyz, {"ask": {"mode": "psi"}})
    assert len(audited_pairs(xyz)) == before


def test_check_advises_protect_queries_until_it_is_set(lab, command, remarks):
    abc = lab.holder("abc", OURS)
    assert "protect_queries" not in remarks("check", holder=abc)
    protect(abc, "annabel", "typo", reload=False)
    assert "set `protect_queries = true`" in remarks("check", holder=abc)
    assert "2 ids: 1 matches no node" in command("check", holder=abc)
    abc.configure({"graph": {"protect_queries": False}})
    assert "protect_queries" not in remarks("check", holder=abc)


def test_status_warns_of_each_change_until_it_is_in_force(lab, command):
    abc, xyz = lab.pair(OURS, THEIRS, run=False)
    protect(abc, "annabel", reload=False)
    start(abc)

    def warning():
        [only] = abc.client.call("status")["warnings"]
        abc.client.call("reload")
        assert not abc.client.call("status")["warnings"]
        return only

    file = abc.folder / "peers/xyz.toml"
    file.write_text(f"# a remark\n{file.read_text()}")
    protect(abc, "annabel", reload=False)
    assert not abc.client.call("status")["warnings"]
    protect(abc, "annabel", "bo", reload=False)
    assert "out.txt has changed, but the old one is in force until `pplpd reload`" in warning()
    abc.configure({"graph": {"protect_queries": True}})
    assert "`protect_queries` has changed" in warning()
    abc.trust(xyz, {"answer": {"pairs": 1}})
    assert "our file for xyz has changed" in warning()
    command("peer", "remove", "xyz", holder=abc)
    assert "we have removed xyz, but go on answering" in warning()
    abc.trust(xyz, {"answer": TRUSTING})
    assert "we have added xyz" in warning()

    file.write_text("pairs = ")
    assert "a reload would fail" in abc.client.call("status")["warnings"][0]
    command("reload", holder=abc, status=2)
    assert "the last reload failed" in abc.client.call("status")["warnings"][1]


def test_a_bare_id_is_withheld_if_it_is_protected_under_a_prefix(lab):
    abc, _ = lab.pair(OURS, THEIRS, run=False)
    write_links(abc.graph, [("annabel", "book"), ("bo", "book")])
    protect(abc, "user:annabel", reload=False, prefixes=["user:", "item:"], protect_queries=True)
    start(abc)
    limits = [
        abc.client.query("xyz", x, "user:bo").limit
        for x in ("user:annabel", "annabel", "item:annabel")
    ]
    assert limits == ["protect_queries", "protect_queries", None]


def test_an_id_that_another_replica_erases_is_not_sent_in_a_retry(tmp_path, postgres):
    with QuickLab(tmp_path, postgres) as lab:
        abc, xyz = lab.pair([("annabel", "n0"), ("bo", "n0")], [("annabel", "n1")], pairs=1)
        abc.client.query("xyz", "n0", "n1")
        job = abc.client.submit("xyz", [("annabel", "bo")]).job
        next(each for each in abc.client.watch(job) if each.limit == "pairs")
        start(twin := lab.replica(abc, "b"))
        twin.client.call("erase", ids=["annabel"])
        twin.stop()
        set_policy(xyz, abc, **TRUSTING)
        [result] = abc.client.results(job, wait=True)
        assert result.status == "failed" and "erased" in result.reason
        answered = [e for e in xyz.client.call("audit")["entries"] if e["outcome"] == "answered"]
        assert [(entry["x"], entry["y"]) for entry in answered] == [("n0", "n1")]
