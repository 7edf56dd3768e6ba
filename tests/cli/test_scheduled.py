"""What a scheduler needs: named jobs, a table that is whole or absent, and a record of each job."""

import csv
import json
import stat
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import networkx as nx
import pyarrow.parquet as pq
import pytest

from pplpd import Client, InputError
from pplpd.api import client as client_module
from pplpd.cli import job_control
from tests.helpers.stores import count
from tests.helpers.support import (
    QuickLab,
    eventually,
    expected,
    pplpd,
    set_policy,
    split_graph,
    start,
    unlinked_pairs,
    write_links,
)

FIRST, SECOND = split_graph()
PAIRS = unlinked_pairs(FIRST, SECOND, 6)
SMALL = ("xyz", "n50", "--shortlist", 4)
in_one_store = pytest.mark.parametrize("_pair", ["sqlite"], indirect=True)


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def _pair(request, tmp_path_factory):
    server = request.getfixturevalue("postgres") if request.param == "postgres" else None
    with QuickLab(tmp_path_factory.mktemp("lab"), server) as lab:
        yield lab.pair(FIRST, SECOND, modes=["psi", "suggest"])


@pytest.fixture
def pair(_pair):
    abc, xyz = _pair
    yield abc, xyz
    for job in abc.client.jobs():
        abc.client.forget(abc.client.cancel(job.job).job)
    set_policy(xyz, abc, pairs=10**12, total_pairs=10**12)


def used(xyz):
    return xyz.client.call("budget")[0]["total_pairs"]["used"]


def test_a_name_stands_for_its_arguments_and_contents_until_it_is_forgotten(
    pair, tmp_path, monkeypatch
):
    (abc, xyz), file = pair, write_links(tmp_path / "pairs.csv", PAIRS)
    submit, before = ("submit", "xyz", file, "--name", "week 1", "--json"), used(pair[1])
    first = json.loads(pplpd(*submit, "--wait", holder=abc).stdout)
    monkeypatch.setattr(client_module, "_PAIRS_PER_CALL", 4)
    file.write_text("".join(f"{x}\t{y}\r\n" for x, y in PAIRS))
    assert json.loads(pplpd(*submit, "--timeout", "1h", holder=abc).stdout) == first
    assert abc.client.call("submit", peer="xyz", pairs=PAIRS, name="week 1")["job"] == first["job"]
    assert len(abc.client.score("xyz", PAIRS, name="week 1")) == len(PAIRS)

    for other in ([*submit, "--cover"], ["recommend", *SMALL, "--name", "week 1"]):
        assert "other arguments" in pplpd(*other, holder=abc, status=2).stderr
    write_links(file, PAIRS[:-1])
    assert f"forget {first['job']}" in pplpd(*submit, holder=abc, status=2).stderr
    assert [job.name for job in abc.client.jobs()] == ["week 1"] and used(xyz) == before + len(
        PAIRS
    )
    eventually(lambda: count(abc.jobs_place, "jobs") == 1)
    abc.client.forget(first["job"])
    assert json.loads(pplpd(*submit, holder=abc).stdout)["pairs"] == len(PAIRS) - 1


@pytest.mark.parametrize("method", ["submit", "recommend_many"])
def test_runs_that_start_at_once_queue_one_job(pair, method):
    (abc, _), together = pair, Barrier(4)
    arguments = {"pairs": PAIRS} if method == "submit" else {"nodes": ["n1"], "shortlist": 3}

    def run(_):
        with Client(config=abc.config) as client:
            client.jobs()
            together.wait()
            return getattr(client, method)("xyz", name="once", **arguments).job

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(run, range(4))) == {job.job for job in abc.client.jobs()}
    assert len(abc.client.jobs()) == 1


@in_one_store
def test_a_named_recommendation_is_not_planned_again(pair):
    abc, _ = pair
    options = {"nodes": ["n1", "n2"], "shortlist": 3, "decoys": 2, "name": "table"}
    assert abc.client.predict("xyz", **options) == abc.client.predict("xyz", **options)
    assert abc.client.recommend_many("xyz", **options).existed and len(abc.client.jobs()) == 1
    assert abc.client.recommend_many("xyz", dry_run=True, **options).job is None
    with pytest.raises(InputError, match="other arguments"):
        abc.client.predict("xyz", **options | {"nodes": ["n1", "n3"]})
    for name in ("", "a\nb", "a" * 201):
        with pytest.raises(InputError, match="printable"):
            abc.client.submit("xyz", PAIRS, name=name)


@in_one_store
def test_check_publishes_only_a_complete_table(pair, tmp_path):
    (abc, xyz), table = pair, tmp_path / "top.csv"
    table.write_text("last week")
    table.chmod(0o640)
    set_policy(xyz, abc, total_pairs=used(xyz) + 2)
    command = ("recommend", *SMALL, "--name", "a", "--output", table)
    assert "was not written" in pplpd(*command, "--check", holder=abc, status=3).stderr
    job = abc.client.jobs()[0].job
    pplpd("results", job, "--check", "--output", table, holder=abc, status=3)
    assert table.read_text() == "last week"
    assert f"pplpd retry {job}" in pplpd(*command, holder=abc).stderr
    assert len(table.read_text().splitlines()) == 1 + 2

    refused = abc.client.recommend(*SMALL[:2], shortlist=1).job
    pplpd("results", refused, "--ranked", "--output", table, holder=abc, status=3)
    assert len(table.read_text().splitlines()) == 1 + 2

    set_policy(xyz, abc, total_pairs=10**12)
    abc.client.retry(job)
    pplpd(*command, "--check", holder=abc)
    assert len(list(csv.DictReader(table.open()))) == 4
    assert stat.S_IMODE(table.stat().st_mode) == 0o640 and [*tmp_path.iterdir()] == [table]


@in_one_store
def test_output_serves_every_format(pair, tmp_path):
    abc, file = pair[0], tmp_path / "table"
    job = abc.client.submit("xyz", [*PAIRS, ("=1", "n1")]).job
    for options in ([], ["--json"], ["--format", "csv"], ["--format", "jsonl"]):
        printed = pplpd("results", job, "--wait", *options, holder=abc).stdout
        assert not pplpd("results", job, *options, "--output", file, holder=abc).stdout
        assert file.read_text() == printed
    pplpd("results", job, "--format", "parquet", "--output", file, holder=abc)
    table = pq.read_table(file)
    assert table == abc.client.table(job) and table["x"][-1].as_py() == "=1"
    counts = table["common_neighbours"].to_pylist()[:-1]
    assert counts == [count for _, count in expected(FIRST, SECOND, PAIRS)]

    file = tmp_path / "all.parquet"
    pplpd(
        "recommend", "xyz", "--all", "--mode", "suggest", "--top", 2, "--output", file, holder=abc
    )
    job = abc.client.jobs()[-1].job
    assert pq.read_table(file) == abc.client.table(job, ranked=True)
    pplpd("results", job, "--missing", "--output", file, holder=abc)
    assert pq.read_table(file).to_pydict() == {"node": []}


@in_one_store
def test_a_reading_that_fails_half_way_leaves_the_old_file(pair, tmp_path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    abc, file = pair[0], tmp_path / "table.parquet"
    file.write_text("last week")
    monkeypatch.setattr(job_control, "flattened", fail)
    said = pplpd("recommend", *SMALL, "--output", file, holder=abc, status=1).stderr
    assert (
        "No space" in said and file.read_text() == "last week" and [*tmp_path.iterdir()] == [file]
    )


@in_one_store
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--format", "parquet"], "needs --output"),
        (["--output", "/nowhere/top.csv"], "is missing"),
        (["--output", "/dev/null"], "regular file"),
        (["--detach", "--check"], "does not wait"),
    ],
)
def test_a_table_that_cannot_be_written_is_not_queued(pair, options, cause):
    assert cause in pplpd("recommend", *SMALL, *options, holder=pair[0], status=2).stderr
    assert not pair[0].client.jobs()


def test_a_job_records_its_times_and_a_ranking_notes_a_new_link(pair):
    abc, xyz = pair
    ended = abc.client.recommend("xyz", "n50", shortlist=2).job
    abc.client.ranking(ended)
    set_policy(xyz, abc, pairs=xyz.client.call("budget")[0]["pairs"]["used"] + 1)
    queued = json.loads(pplpd("recommend", *SMALL, "--detach", "--json", holder=abc).stdout)
    assert queued.keys() == {"job", "pairs"} and queued["pairs"] == 4
    job = eventually(lambda: (now := abc.client.job(queued["job"])).limit and now)
    assert job.submitted <= job.began and (job.ended, job.graph_changed) == (None, False)

    [answered] = abc.client.ranking(job.job, wait=False)
    abc.stop()  # The job must remember its graph through a restart.
    write_links(abc.graph, nx.compose(FIRST, nx.Graph([("n50", answered.y)])))
    try:
        start(abc)
        assert abc.client.job(job.job).graph_changed
        set_policy(xyz, abc, pairs=10**12)
        notes = {result.y: result.note for result in abc.client.ranking(job.job)}
        assert notes.pop(answered.y) == "our graph has since linked this pair"
        assert list(notes.values()) == [None] * 3
        assert "since linked" in pplpd("results", job.job, "--ranked", holder=abc).stdout
    finally:
        write_links(abc.graph, FIRST)
        abc.client.call("reload")
    job = abc.client.job(job.job)
    assert job.began <= job.ended and job.graph_changed and not abc.client.job(ended).graph_changed
    assert job.ended in (listed := pplpd("jobs", holder=abc).stdout) and "graph changed" in listed
