"""What `submit` and `query` tell an analyst, before and after the work."""

import json
import signal
import subprocess
import sys
from collections import Counter

import pytest

from pplpd.api import progress
from tests.helpers.support import expected, some_pairs, split_graph, write_links

FIRST, SECOND = split_graph()
PAIRS = some_pairs(FIRST, SECOND, 150)


@pytest.fixture(scope="module")
def pair(shared_lab):
    return shared_lab.pair(FIRST, SECOND)


@pytest.fixture
def path(tmp_path):
    return write_links(tmp_path / "pairs.csv", PAIRS)


def test_a_job_ends_with_its_outcomes_and_unknown_ids_are_counted(run, path):
    said = run("submit", "xyz", path, "--wait", "--check").err
    for status, count in Counter(status for status, _ in expected(FIRST, SECOND, PAIRS)).items():
        assert f" {count} {status}" in said
    unknown = sum(x not in FIRST or y not in FIRST for x, y in PAIRS)
    assert f"note: {unknown} of 150 pairs name an id" in said and "warning" not in said

    write_links(path, [(x.upper(), y) for x, y in PAIRS[:3]])
    assert "warning: most pairs name an id" in run("submit", "xyz", path).err


def test_check_turns_the_outcomes_into_a_status(pair, run, path):
    done = run("submit", "xyz", path, "--scores", "jaccard", "--check", "--json", status=3)
    job = json.loads(done.out)["job"]
    assert "degrees = true" in run("results", job).err
    run("results", job, "--check", status=3)

    job = pair[0].client.submit("xyz", PAIRS * 100).job
    pair[0].client.cancel(job)
    assert "is cancelled, with" in run("results", job, "--check", status=1).err


def test_the_progress_of_recommend_bears_its_name(pair, run, monkeypatch):
    labels = []

    def pending(label, delay):
        labels.append(label)
        return progress.pending(label, delay)

    monkeypatch.setattr("pplpd.api.connection.pending", pending)
    run("recommend", "xyz", "--all", "--dry-run")
    assert labels == ["recommend"]


def test_a_slow_query_shows_that_it_is_waiting(pair):
    abc, xyz = pair
    command = [sys.executable, "-m", "pplpd", "query", "xyz", "p", "q", "-c", abc.config]
    xyz.process.send_signal(signal.SIGSTOP)
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as query:
        try:
            shown = query.stderr.read(20)
        finally:
            xyz.process.send_signal(signal.SIGCONT)
        assert b"query: waiting for" in shown and b"have 0 common" in query.communicate()[0]


def test_flags_say_how_pairs_and_candidates_are_read(run, path):
    def size(*flags):
        return json.loads(run("submit", "xyz", path, "--json", *flags).out)["pairs"]

    path.write_text("a,b\nn1,n2\nn3,n4\n")
    assert size() == 3
    assert size("--header", "--footer", 1, "--format", "csv", "--separator", "comma") == 1
    flags = "--candidates", path, "--title", 1, "--no-header", "--columns", 2, "--json"
    assert {result["y"] for result in json.loads(run("recommend", "xyz", "q", *flags).out)} == {
        "n2",
        "n4",
    }
