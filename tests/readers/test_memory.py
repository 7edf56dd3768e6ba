"""When memory runs out, a command says so in one line, and does not blame the file."""

import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pplpd.readers.reader import Reader
from tests.helpers.support import write_links

# The libraries are loaded first, since what they need differs from machine to machine.
WITH_LITTLE_MEMORY = """
import re, resource, sys
import pplpd.readers.graphs
from pplpd.cli.main import main
used = 1024 * int(re.search(r"VmData:\\s*(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_DATA, (used + 2**24, used + 2**24))
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.slow
def test_a_real_limit(tmp_path):
    path = tmp_path / "g.csv"
    path.write_bytes(b"source,target\n" + b"ann,bo\nbo,cy\n" * 2_000_000)
    command = [sys.executable, "-c", WITH_LITTLE_MEMORY, "graph", path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
    assert done.stderr.startswith("pplpd: out of memory")


@pytest.mark.parametrize(
    "error",
    [
        pa.ArrowMemoryError("malloc of size 189568 failed"),
        pa.ArrowException("Unknown error: Failed to launch worker thread"),
        OSError("Couldn't deserialize thrift: std::bad_alloc"),
    ],
)
def test_a_parquet_file_is_not_called_damaged(tmp_path, command, monkeypatch, error):
    def fail(*_, **__):
        raise error

    pq.write_table(pa.table({"source": ["a"], "target": ["b"]}), path := tmp_path / "g.parquet")
    monkeypatch.setattr(pq.ParquetFile, "iter_batches", fail)
    assert f"out of memory while reading {path}" in command("graph", path, status=1)


def test_every_command_that_reads_a_file(tmp_path, command, monkeypatch):
    path, folder = write_links(tmp_path / "g.csv", [("p", "q")]), tmp_path / "abc"
    monkeypatch.setattr(Reader, "batches", lambda *_, **__: np.empty(2**60, np.uint8))
    made = command(
        "init", folder, "--name", "abc", "--graph", path, "--listen", "[::1]:1", "--json"
    )
    assert "out of memory" in made  # as a warning
    for words in (
        ["graph", path],
        ["evaluate", path, path],
        ["demo", path, path],
        ["recommend", "xyz", "--nodes", path, "-c", folder],
    ):
        assert "out of memory" in command(*words, status=1)
