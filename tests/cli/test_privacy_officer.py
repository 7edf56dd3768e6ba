"""The privacy officer's page, run as it stands against two real daemons."""

import csv
import json
import os
import re
import subprocess

import networkx as nx
import pytest

from tests.cli.test_recipes import PROGRAMS
from tests.helpers.stores import traces
from tests.helpers.support import ROOT, eventually, pplpd, start

PAGE = (ROOT / "docs/privacy-officer.md").read_text().replace(" ann", " ann-4711")
ANN = "ann-4711"
OURS = nx.Graph([(ANN, "bo"), (ANN, "cy"), ("bo", "di"), ("cy", "di"), ("di", "ed")])
THEIRS = nx.Graph([(ANN, "ed"), ("bo", "ed"), ("cy", "fay")])


def holding_the_id(holder):
    return set(traces(ANN, holder.folder.rglob("*")))


@pytest.mark.slow
def test_each_step_runs_and_the_erased_id_is_in_no_file_of_the_daemon(lab):
    abc, xyz = lab.holder("abc", OURS), lab.holder("xyz", THEIRS)
    pplpd("pair", xyz.card, "--policy", "trusted", holder=abc)
    pplpd("pair", abc.card, "--policy", "trusted", holder=xyz)
    start(abc, xyz)
    agree, monthly, opt_out, ending = re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)

    def run(block):
        variables = {"PPLPD_CONFIG": str(abc.config), "PATH": f"{PROGRAMS}:{os.environ['PATH']}"}
        options = {"cwd": abc.folder, "env": os.environ | variables, "text": True}
        done = subprocess.run(["bash", "-ec", block], capture_output=True, **options)
        assert done.returncode == 0 and "warning" not in done.stdout + done.stderr, done
        return done.stdout

    assert "Protected: 0 ids: 0 new, 0 match no node." in run(agree)
    for pair in [(ANN, "bo"), ("bo", ANN), (ANN, "di"), ("di", "ed"), ("bo", "cy")]:
        xyz.client.query("abc", *pair)
    abc.client.predict("xyz", scores=["jaccard"])

    printed = run(monthly)
    assert re.search(r"psi +2 answered; 3 linked", printed) and f"'{ANN}' (3), 'bo' (3)" in printed
    assert re.search(r"links disclosed +2 distinct ones, outright: 40% of the 5", printed)
    with (abc.folder / "audit.csv").open() as file:
        assert [row["x"] for row in csv.DictReader(file)] == [ANN, "bo", ANN, "di", "bo"]
    (abc.folder / "audit.csv").unlink()
    assert {name.partition("-")[0] for name in holding_the_id(abc)} == {"ledger.db", "jobs.db"}

    printed = run(opt_out)
    sent = len(re.findall(f"to xyz .*'{ANN}'.* sent", printed))
    assert printed.count(f"'{ANN}'") == 3 + sent > 3 and "1 id: 1 new, 0 match no node" in printed
    assert re.search(f"{ANN} +{3 + sent} +3 +[1-9]", printed) and "backups" in printed
    assert holding_the_id(abc) == {"opted-out.txt"}
    assert "psi     (erased) 'bo'  linked" in pplpd("audit", holder=abc).stdout
    assert "is protected" in pplpd("query", "xyz", ANN, "fay", holder=abc, status=3).stderr

    assert "xyz is no longer a peer, and gets no more answers. It spent 5 pairs" in run(ending)
    assert "2 distinct ones" in (abc.folder / "xyz-statement.txt").read_text()
    [summary] = json.loads(pplpd("audit", "xyz", "--summary", "--json", holder=abc).stdout)
    assert [summary[key] for key in ("removed", "pairs", "nodes")] == [True, 5, 4]
    eventually(lambda: "ended the partnership" in xyz.client.query("abc", "bo", "cy").reason)
    abc.stop()
    assert holding_the_id(abc) == {"opted-out.txt"}
