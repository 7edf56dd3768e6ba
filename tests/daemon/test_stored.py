"""What a release wrote must open in every later one. Never edit the files in tests/stored/."""

import shutil
import sqlite3
import time
from contextlib import closing

import pytest

from tests.support import ROOT, outcomes, pplpd, start

STORED = ROOT / "tests/stored/v1"
FIRST = [("ann", "cy"), ("bo", "cy"), ("ann", "di")]
SECOND = [("bo", "di"), ("ann", "ed"), ("bo", "ed")]


def restore(holder, name, afterwards=""):
    with closing(sqlite3.connect(holder.folder / f"{name}.db")) as database:
        database.executescript((STORED / f"{name}.sql").read_text() + afterwards)


def test_jobs_and_the_ledger_of_version_1_open_whole(lab):
    abc, xyz = lab.pair(FIRST, SECOND, run=False)
    restore(abc, "jobs")
    now = time.time()  # or they would have aged out by today
    restore(abc, "ledger", f"UPDATE charges SET at = {now}; UPDATE audit SET time = {now}")
    (abc.folder / "ledger.db.mark").write_text(f"{2:20}\n")
    start(abc, xyz)
    client = abc.client

    done = list(client.results(1))
    assert outcomes(done) == [("ok", 3), ("linked_locally", None), ("linked_at_peer", None)]
    assert done[0].scores == {"jaccard": 1.0}
    assert [result.y for result in client.ranking(2)] == ["ed", "bo"]
    assert client.job(3).state == "cancelled"
    assert outcomes(client.results(4, wait=True)) == [("linked_locally", None), ("ok", 2)]

    [budget] = client.call("budget")
    assert [budget[key]["used"] for key in ("pairs", "pairs_per_node", "probes")] == [2, 2, 48]
    assert [(e["kind"], e["y"], e["outcome"]) for e in client.call("audit")["entries"]] == [
        ("psi", "di", "answered"),
        ("sealed", "ed", "answered"),
        ("degree", None, "refused: degrees"),
    ]


@pytest.mark.parametrize("name", ["jobs", "ledger"])
def test_a_newer_database_is_refused_and_left_alone(lab, name):
    abc = lab.holder("abc")
    restore(abc, name, "PRAGMA user_version = 1000")
    before = (abc.folder / f"{name}.db").read_bytes()
    assert "from a newer pplpd" in pplpd("run", holder=abc, status=1).stderr
    assert (abc.folder / f"{name}.db").read_bytes() == before


def test_a_card_and_a_peer_file_of_version_1_name_the_same_peer(lab):
    by_card, by_file = lab.holder("abc"), lab.holder("xyz")
    pplpd("peer", "add", STORED / "old.card", holder=by_card)
    shutil.copy(STORED / "old.toml", by_file.folder / "peers")
    listed = [pplpd("peer", "list", holder=holder).stdout for holder in (by_card, by_file)]
    assert listed[0] == listed[1]
    assert "old.example:7450" in listed[0]
