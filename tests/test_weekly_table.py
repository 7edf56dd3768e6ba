"""A weekly table, from PostgreSQL to Parquet, with an answerer behind a firewall."""

import os
import signal
import subprocess
import sys

import pyarrow.parquet as pq
import pytest

from pplpd import Client
from pplpd.cli.loopback import free_port
from tests.helpers.forward_proxies import PASSWORD, forward_proxy
from tests.helpers.postgres import sql
from tests.helpers.support import eventually, expected, pplpd, split_graph

OURS, THEIRS = split_graph()


@pytest.fixture
def launch(tmp_path):
    """Start a command as a process, with its messages in a file. All are killed at the end."""
    processes = []

    def launch(log, *words):
        with (tmp_path / log).open("w") as file:
            command = [sys.executable, "-m", "pplpd", *map(str, words)]
            processes.append(subprocess.Popen(command, stderr=file, cwd=tmp_path))
        return processes[-1]

    yield launch
    for process in processes:
        process.kill()
        process.wait()


def test_an_interrupted_table_is_paid_for_once_and_matches_networkx(
    tmp_path, postgres, launch, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    url, port = postgres.new_database(), free_port()
    for name, graph, listen in (
        ("abc", OURS, ["--listen", f"127.0.0.1:{port}"]),
        ("xyz", THEIRS, []),
    ):
        table = f"CREATE TABLE {name} AS SELECT * FROM unnest(%s::text[], %s::text[]) AS t (a, b)"
        sql(url, table, *map(list, zip(*graph.edges, strict=True)))
        query = f"SELECT a, b FROM {name}"
        pplpd("init", name, "--name", name, "--graph", url, "--query", query, *listen)
    pplpd("-c", "abc", "pair", "xyz/xyz.card", "--ask-only")
    pplpd("-c", "xyz", "pair", "abc/abc.card")
    nodes = [f"n{number}" for number in range(8)]
    (tmp_path / "nodes.txt").write_text("\n".join(nodes))
    weekly = ["-c", "abc", "recommend", "xyz", "--nodes", "nodes.txt", "--shortlist", "5"]
    weekly += ["--name", "week-1", "--check", "--format", "parquet", "--output", "top.parquet"]

    with forward_proxy("http", tmp_path) as proxy, Client(config="abc") as abc:
        # The small budget holds the job half way, where the interruption is sure to find it.
        pplpd("-c", "xyz", "peer", "set", "abc", "dial=true", f"proxy={proxy}", "answer.pairs=12")
        for name in ("abc", "xyz"):
            launch(f"{name}.log", "-c", name, "run")
        for name in ("abc", "xyz"):
            pplpd("-c", name, "status", "--wait", "--timeout", "60s")
        first = launch("first.log", *weekly)
        eventually(lambda: [(job.limit, job.done) for job in abc.jobs()] == [("pairs", 12)])
        first.send_signal(signal.SIGINT)
        assert first.wait() == 128 + signal.SIGINT and not os.path.lexists("top.parquet")

        pplpd("-c", "xyz", "peer", "set", "abc", "answer.pairs=500")
        pplpd("-c", "xyz", "reload")
        pplpd(*weekly)
        [job] = abc.jobs()
        with Client(config="xyz") as xyz:
            assert xyz.call("budget")[0]["pairs"]["used"] == job.pairs > 12
            assert xyz.call("status")["listen"] is None

    rows = pq.read_table("top.parquet").to_pylist()
    assert [(row["x"], row["rank"]) for row in rows] == [(x, n) for x in nodes for n in range(1, 6)]
    wanted = expected(OURS, THEIRS, [(row["x"], row["y"]) for row in rows])
    assert [(row["status"], row["common_neighbours"]) for row in rows] == wanted
    assert f"CONNECT 127.0.0.1:{port}" in (tmp_path / "http.log").read_text()
    logs = (tmp_path / "abc.log").read_text() + (tmp_path / "xyz.log").read_text()
    assert PASSWORD not in logs and "internal_error" not in logs
