"""The client as a notebook uses it, through real daemons."""

import os
import pty
import re
import signal
import subprocess
import sys
import termios

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from pplpd import InputError, PplpdError
from tests.helpers.support import expected, split_in_two

FIRST, SECOND = split_in_two(nx.karate_club_graph())
UNION = nx.compose(FIRST, SECOND)
PAIRS = [(5, 30), (0, 33), (0, 1), (33, 0), (0, 33), (2, 3), (99, 4), (32, 33), (8, 13)]
FRAME = pd.DataFrame(PAIRS, list("zzyxwvuts"), ["a", "b"])


@pytest.fixture(scope="module")
def pair(shared_lab):
    abc, xyz = shared_lab.pair(FIRST, SECOND, degrees=True)
    abc.trust(shared_lab.holder("down"))
    abc.client.call("reload")
    return abc, xyz


def outcomes(table):
    return [(row["status"], row["common_neighbours"]) for row in pa.table(table).to_pylist()]


def test_a_frame_keeps_its_order_repeats_and_index(pair):
    scored = pair[0].client.score("xyz", FRAME, scores=["jaccard"])
    assert outcomes(scored) == expected(FIRST, SECOND, PAIRS)
    assert set(scored.status) == {"ok", "linked_locally", "linked_at_peer"}
    pd.testing.assert_frame_equal(scored[["a", "b"]], FRAME)
    known = scored[(scored.status == "ok") & (scored.a != 99)]
    truth = nx.jaccard_coefficient(UNION, known[["a", "b"]].to_numpy())
    assert known.jaccard.tolist() == [score for _, _, score in truth]

    nothing = pair[0].client.score("xyz", FRAME[:0], scores=["jaccard"])
    pd.testing.assert_frame_equal(nothing, scored[:0])


@pytest.mark.parametrize(
    ("pairs", "kind"),
    [
        (pl.DataFrame(PAIRS, ["x", "y"], orient="row"), pl.DataFrame),
        (pa.table({"x": FRAME.a, "y": FRAME.b}), pa.Table),
        (np.array(PAIRS), pa.Table),
    ],
)
def test_other_tables_come_back_in_kind_and_can_be_scored_again(pair, pairs, kind, caplog):
    scored = pair[0].client.score("xyz", pairs)
    assert isinstance(scored, kind) and outcomes(scored) == expected(FIRST, SECOND, PAIRS)
    assert "replace" not in caplog.text
    assert pair[0].client.score("xyz", scored).equals(scored)
    assert "replace your status, common_neighbours" in caplog.text
    assert pair[0].client.score("xyz", pairs[:0]).equals(scored[:0])


@pytest.mark.parametrize("scores", ["cosine, jaccard", iter(["cosine", "jaccard"])])
def test_scores_come_as_text_or_as_any_iterable(pair, scores):
    [row] = pair[0].client.score("xyz", [(0, 33)], scores=scores).to_pylist()
    assert row["cosine"] > row["jaccard"] > 0


def test_every_method_takes_the_integers_of_numpy(pair):
    client, (x, y, top) = pair[0].client, np.array([0, 33, 2])
    assert client.query("xyz", x, y).common_neighbours == len(nx.common_neighbors(UNION, 0, 33))
    job = np.int64(client.submit("xyz", FRAME, scores=np.array(["cosine"])).job)
    table = client.table(job)
    assert outcomes(table) == expected(FIRST, SECOND, PAIRS) and "cosine" in table.column_names
    plan = client.recommend("xyz", x, candidates=pd.Series([33, 26]), top=top)
    assert [result.y for result in client.ranking(plan.job)] == ["33", "26"]


def test_the_daemon_s_objection_names_the_row_too(pair):
    client, jobs = pair[0].client, pair[0].client.jobs()
    with pytest.raises(InputError, match=r"row 1 \(index q\): x and y are the same"):
        client.score("xyz", pd.DataFrame([(1, 2), (3, 3)], ["p", "q"]))
    with pytest.raises(InputError, match="y is a float"):
        client.query("xyz", 1, 2.0)
    assert client.jobs() == jobs


def test_what_the_daemon_does_not_know_hints_at_its_age(pair):
    for method, params in ("foretell", {}), ("status", {"verbose": True}):
        with pytest.raises(PplpdError, match="older than this client"):
            pair[0].client.call(method, **params)


def test_gaps_and_unknown_ids_are_not_passed_over(pair, caplog):
    scored = pair[1].client.score("abc", FRAME + 100, scores=["cosine"])
    assert scored.cosine.isna().all() and scored.reason.str.contains("degrees = true").all()
    assert "our graph lacks" in caplog.text and "9 refused" in caplog.text


def test_a_terminal_shows_progress_and_ctrl_c_names_the_job_without_pandas(pair, tmp_path):
    (tmp_path / "pandas.py").write_text("raise ImportError")
    program = f"""
import pplpd
client = pplpd.Client(config={str(pair[0].config)!r})
assert client.score("xyz", [(0, 33)])["status"].to_pylist() == ["ok"]
client.score("down", [(0, 33)])"""
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    with subprocess.Popen([sys.executable, "-c", program], cwd=tmp_path, stderr=terminal) as child:
        os.close(terminal)
        shown = b""
        while b"0/1" not in shown:
            shown += os.read(screen, 4096)
        child.send_signal(signal.SIGINT)
        while not re.search(rb"client.cancel\(\d", shown):
            shown += os.read(screen, 4096)
    os.close(screen)
    job = pair[0].client.jobs()[-1]
    assert f"Job {job.job} goes on" in shown.decode() and b"cannot reach down" in shown
    assert pair[0].client.cancel(job.job).done == 0
