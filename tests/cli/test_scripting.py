"""What scripts rely on: timeouts, JSON on failure, `retry`, and `peer set`."""

import json
import signal
from pathlib import Path

import pytest

from pplpd import PplpdError
from pplpd.cli.main import build_parser
from tests.helpers.holders import NO_LIMITS
from tests.helpers.support import (
    eventually,
    expected,
    outcomes,
    set_policy,
    split_graph,
    unlinked_pairs,
    write_links,
)

FIRST, SECOND = split_graph()
PAIRS = unlinked_pairs(FIRST, SECOND, 6)


@pytest.fixture(scope="module")
def daemons(shared_lab):
    abc, xyz = shared_lab.pair(FIRST, SECOND)
    abc.client.query("xyz", *PAIRS[0])  # so that a budget can be spent without being 0
    return abc, xyz


@pytest.fixture
def pair(daemons):
    abc, xyz = daemons
    for job in abc.client.jobs():
        abc.client.cancel(job.job)
    set_policy(xyz, abc, **NO_LIMITS, total_pairs=10**9)
    return daemons


@pytest.fixture
def path(tmp_path):
    return write_links(tmp_path / "pairs.csv", PAIRS)


def allow_only(pair, limit, more):
    abc, xyz = pair
    set_policy(xyz, abc, **{limit: xyz.client.call("budget")[0][limit]["used"] + more})


def test_each_command_that_times_out_exits_4_and_leaves_its_job(pair, run, path):
    allow_only(pair, "pairs", 0)
    for words in (
        ["submit", "xyz", path, "--check"],
        ["recommend", "xyz", "n1"],
        ["recommend", "xyz", "--all", "--pairs", 5],
        ["evaluate", "--peer", "xyz"],
    ):
        done = run(*words, "--json", "--timeout", "0.2s", status=4)
        failure = json.loads(done.out)
        assert failure["exit_status"] == 4 and failure["error"] in done.err
        assert pair[0].client.job(failure["job"]).state in ("queued", "running", "waiting")
    assert "no evaluation" in run("evaluate", "--job", failure["job"] - 1, status=2).err
    for words in (["results", "--wait"], ["retry", "--wait"]):
        assert "goes on" in run(*words, failure["job"], "--timeout", "0.2s", status=4).err


def test_each_call_that_times_out_names_its_job(pair):
    allow_only(pair, "pairs", 0)
    client = pair[0].client
    job = client.recommend("xyz", "n1").job
    for call in (
        lambda **limit: client.score("xyz", PAIRS, **limit),
        lambda **limit: client.predict("xyz", ["n1"], **limit),
        lambda **limit: client.ranking(job, **limit),
        lambda **limit: client.table(job, **limit),
        lambda **limit: list(client.watch(job, **limit)),
        lambda **limit: list(client.results(job, wait=True, **limit)),
    ):
        with pytest.raises(TimeoutError) as raised:
            call(timeout=0.1)
        assert isinstance(raised.value, PplpdError)
        assert client.job(raised.value.job).done == 0


@pytest.mark.parametrize("frozen", [0, 1])
def test_a_query_times_out_on_a_frozen_daemon_and_the_client_works_afterwards(pair, frozen):
    client = pair[0].client
    pair[frozen].process.send_signal(signal.SIGSTOP)
    try:
        with pytest.raises(TimeoutError):
            client.query("xyz", *PAIRS[0], timeout=0.1)
    finally:
        pair[frozen].process.send_signal(signal.SIGCONT)
    result = client.query("xyz", *PAIRS[1])
    assert (result.x, result.y) == PAIRS[1]
    assert outcomes([result]) == expected(FIRST, SECOND, PAIRS[1:2])


def test_retry_asks_only_what_was_refused(pair, run, path):
    abc, xyz = pair
    allow_only(pair, "total_pairs", 2)
    done = run("submit", "xyz", path, "--check", "--json", status=3)
    job = json.loads(done.out)
    assert (job["outcomes"]["ok"], job["outcomes"]["refused"]) == (2, 4)
    assert "\r" not in done.err

    allow_only(pair, "total_pairs", 4)
    again = json.loads(run("retry", job["job"], "--check", "--json").out)
    assert (again["outcomes"]["ok"], again["refused"], again["reason"]) == (6, 0, None)
    assert outcomes(abc.client.results(job["job"])) == expected(FIRST, SECOND, PAIRS)
    assert xyz.client.call("budget")[0]["total_pairs"]["left"] == 0


def test_retry_reopens_the_pairs_of_a_job_that_is_still_waiting(pair):
    abc, xyz = pair
    hub = max(FIRST, key=FIRST.degree)
    pairs = [(hub, "nobody"), ("a", "b"), ("c", "d")]
    allow_only(pair, "pairs", 1)
    set_policy(xyz, abc, max_list=16)
    job = abc.client.submit("xyz", pairs).job
    eventually(lambda: (now := abc.client.job(job)).state == "waiting" and now.done == 2)
    assert abc.client.job(job).refused == 1

    set_policy(xyz, abc, max_list=1024)
    assert abc.client.retry(job).refused == 0
    set_policy(xyz, abc, **NO_LIMITS)
    assert outcomes(abc.client.results(job, wait=True)) == [("ok", 0)] * 3


def test_retry_takes_up_a_cancelled_job(pair, run):
    abc, xyz = pair
    allow_only(pair, "pairs", 2)
    job = abc.client.submit("xyz", PAIRS).job
    eventually(lambda: abc.client.job(job).done == 2)
    abc.client.cancel(job)
    set_policy(xyz, abc, **NO_LIMITS)
    run("retry", job, "--check")
    assert outcomes(abc.client.results(job)) == expected(FIRST, SECOND, PAIRS)


def test_cancel_and_forget_take_several_jobs_or_change_none(pair, run):
    allow_only(pair, "pairs", 0)
    client = pair[0].client
    jobs = [client.submit("xyz", PAIRS).job for _ in range(3)]
    assert "no job 9999" in run("cancel", *jobs, 9999, status=2).err
    cancelled = json.loads(run("cancel", *jobs[:2], "--json").out)
    assert [(each["job"], each["state"]) for each in cancelled] == [
        (job, "cancelled") for job in jobs[:2]
    ]
    assert "unfinished" in run("forget", *jobs, status=2).err
    run("forget", *jobs[:2])
    assert {each.job for each in client.jobs()} & set(jobs) == {jobs[2]}


@pytest.mark.parametrize(
    ("words", "status"), [(["jobs", 9999], 2), (["query", "xyz"], 2), (["query", "who", 1, 2], 2)]
)
def test_a_failure_under_json_is_one_object_beside_its_line(pair, run, words, status):
    done = run(*words, "--json", status=status)
    failure = json.loads(done.out)
    assert failure["exit_status"] == status and failure["error"] in done.err


@pytest.mark.parametrize(
    ("line", "key", "value"),
    [
        ("recommend xyz --top 2 n5", "x", "n5"),
        ("recommend xyz --top 2 -5", "x", "-5"),
        ("recommend xyz --top 2 -- -n", "x", "-n"),
        ("recommend xyz --top 2 --all", "x", None),
        ("evaluate a.csv --k 5 b.csv", "file2", Path("b.csv")),
    ],
)
def test_an_option_may_stand_between_two_arguments(line, key, value):
    assert getattr(build_parser().parse_args(line.split()), key) == value


def test_the_help_of_recommend_keeps_the_reading_options_for_last(capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args(["recommend", "--help"])
    main_part, reading = capsys.readouterr().out.split("how a file of ids is read:")
    assert "--shortlist" in main_part and "--encoding" not in main_part
    assert "--encoding" in reading
