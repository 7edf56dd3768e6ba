"""The tutorial's own code blocks, run in order against two real daemons."""

import re

import networkx as nx
import pandas as pd
import pytest

from tests.cli.test_recipes import run_in_shell
from tests.helpers.support import ROOT

TUTORIAL = (ROOT / "docs/tutorial.md").read_text()
SAVE_TABLES = """
table.to_csv("ranking.csv")
scored.to_csv("scored.csv")
everyone.to_csv("everyone.csv")
"""


def blocks(language):
    return re.findall(f"```{language}\n(.*?)```", TUTORIAL, re.DOTALL)


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows_and_counts_as_networkx_does(tmp_path):
    (tmp_path / "cells.py").write_text("".join(blocks("python")) + SAVE_TABLES)
    *before_notebook, evaluation, last = blocks("sh")
    # The page's last `kill` only signals. Waiting keeps the daemons from outliving the test.
    commands = [*before_notebook, "python cells.py\n", evaluation, last, "wait\n"]

    done = run_in_shell("".join(commands), tmp_path)

    assert done.returncode == 0, done.stderr
    assert re.search(".*".join(map(re.escape, blocks("text"))), done.stdout, re.DOTALL), done.stdout
    ours, theirs = (
        nx.from_pandas_edgelist(pd.read_csv(tmp_path / name)) for name in ("abc.csv", "xyz.csv")
    )
    union = nx.compose(ours, theirs)
    results = pd.concat(pd.read_csv(tmp_path / name) for name in ("ranking.csv", "scored.csv"))
    assert sorted(pd.read_csv(tmp_path / "everyone.csv").x) == sorted([*ours] * 10)
    assert len(results) == 15 * 10 + 2
    assert set(results.status) == {"ok", "linked_at_peer"}
    for row in results.itertuples():
        assert theirs.has_edge(row.x, row.y) == (row.status == "linked_at_peer")
        if row.status == "ok":
            assert row.common_neighbours == len(nx.common_neighbors(union, row.x, row.y))
            assert row.local == len(nx.common_neighbors(ours, row.x, row.y))
