"""How fast graphs load, and in how much memory. Every run is a process of its own.

    python -m benchmarks.loading gowalla.txt.gz     # against networkx.read_edgelist
    python -m benchmarks.loading gowalla.txt.gz --ids uuid      # the same links, with other ids
    python -m benchmarks.loading gowalla.txt.gz --postgres      # from a table, against CSV
    python -m benchmarks.loading --scale            # random graphs of up to 20 million links

It needs Linux, for the memory figures.
"""

import argparse
import gzip
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

import numpy as np
import psycopg
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from tests.helpers.postgres import Postgres

LINKS_PER_NODE = 10
ROWS_PER_WRITE = 10**6
RESPELLINGS = {
    "email": lambda name: f"user{name}@example.org",
    "uuid": lambda name: str(uuid.uuid5(uuid.NAMESPACE_OID, name)),
}

READ_WITH_NETWORKX = """
import json, sys, networkx
graph = networkx.read_edgelist(sys.argv[1])
print(json.dumps({"edges": graph.number_of_edges() - networkx.number_of_selfloops(graph)}))
"""
READ_AND_HOLD = """
import json, pathlib, re, sys
from pplpd.model.graph_settings import GraphSettings
from pplpd.readers.graphs import read_graph
from pplpd.readers.startup import keep_pandas_out
keep_pandas_out()
graph, _ = read_graph(GraphSettings(path=pathlib.Path(sys.argv[1])))
status = pathlib.Path("/proc/self/status").read_text()
memory = {key: int(kib) * 1024 for key, kib in re.findall(r"(VmHWM|VmRSS):\\s*(\\d+)", status)}
print(json.dumps({"nodes": graph.nodes, "edges": graph.edges, **memory}))
"""


def timed(*arguments: str | Path) -> tuple[float, dict[str, int]]:
    """Processor time, which other work on the machine disturbs less than it does the clock."""
    with subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE) as child:
        found = json.load(child.stdout)
        usage = os.wait4(child.pid, 0)[2]
    return usage.ru_utime + usage.ru_stime, found | {"peak": usage.ru_maxrss * 1024}


def compare(path: Path, runs: int) -> None:
    ours, theirs = [], []
    # In turns, so that other work on the machine weighs on both alike.
    for _ in range(runs):
        seconds, found = timed("-m", "pplpd", "graph", "--json", path)
        ours.append(seconds)
        seconds, expected = timed("-c", READ_WITH_NETWORKX, path)
        theirs.append(seconds)
        if found["edges"] != expected["edges"]:
            sys.exit(f"pplpd found {found['edges']} links, and networkx {expected['edges']}")
    our_time, their_time = statistics.median(ours), statistics.median(theirs)
    print(f"{path.name}: {found['edges']:,} links, median of {runs} runs")
    print(f"pplpd graph             {our_time:6.2f} s {found['peak'] / 1e6:5.0f} MB")
    print(f"networkx.read_edgelist  {their_time:6.2f} s {expected['peak'] / 1e6:5.0f} MB")
    print(f"ratio                   {their_time / our_time:6.1f}")


def write_respelt(path: Path, copy: Path, kind: str | None, separator: str) -> None:
    respell, opener = RESPELLINGS.get(kind, str), gzip.open if path.suffix == ".gz" else open
    with opener(path, "rt") as lines, copy.open("w") as file:
        rows = (line.split()[:2] for line in lines if not line.startswith("#"))
        file.writelines(separator.join(map(respell, row)) + "\n" for row in rows)


def compare_respelt(path: Path, kind: str, runs: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_respelt(path, copy := Path(folder, f"{kind}.txt"), kind, " ")
        compare(copy, runs)


def compare_with_postgres(path: Path, kind: str | None, runs: int) -> None:
    """Time by the clock, since the server does part of the work."""
    with tempfile.TemporaryDirectory() as folder, Postgres() as server:
        write_respelt(path, copy := Path(folder, "links.csv"), kind, ",")
        url, column = server.new_database(), {"email": "text", "uuid": "uuid"}.get(kind, "bigint")
        with psycopg.connect(url, autocommit=True) as session:
            session.execute(f"CREATE TABLE links (a {column}, b {column})")
            with session.cursor().copy("COPY links FROM STDIN (FORMAT csv)") as table:
                table.write(copy.read_bytes())
            session.execute("VACUUM links")
        sources = {"CSV": [copy], "PostgreSQL": [url, "--query", "TABLE links"]}
        times, edges = {name: [] for name in sources}, set()
        for name in [*sources] * runs:
            started = time.monotonic()
            edges.add(timed("-m", "pplpd", "graph", "--json", *sources[name])[1]["edges"])
            times[name].append(time.monotonic() - started)
    [links], (file, table) = edges, map(statistics.median, times.values())
    print(f"{links:,} links: CSV {file:.2f} s, PostgreSQL {table:.2f} s, ratio {table / file:.2f}")


def write_random_graph(path: Path, links: int, id_length: int) -> None:
    """Ends are uniform and unsorted, which is the worst case for the table of ids."""
    random = np.random.default_rng(0)
    schema = pa.schema({"source": pa.string(), "target": pa.string()})
    with csv.CSVWriter(path, schema, write_options=csv.WriteOptions(quoting_style="none")) as file:
        for start in range(0, links, ROWS_PER_WRITE):
            shape = (2, min(ROWS_PER_WRITE, links - start))
            ends = random.integers(links // LINKS_PER_NODE, size=shape)
            ids = [pc.utf8_lpad(pa.array(end).cast(pa.string()), id_length, "u") for end in ends]
            file.write(pa.table(ids, schema=schema))


def scale(most_links: int, id_length: int) -> None:
    print("     links      nodes  seconds  s per million  peak MB  held MB")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "edges.csv")
        for links in (most_links // 8, most_links // 4, most_links // 2, most_links):
            write_random_graph(path, links, id_length)
            seconds, found = timed("-c", READ_AND_HOLD, path)
            print(
                f"{found['edges']:10,} {found['nodes']:10,} {seconds:8.1f} "
                f"{seconds / links * 1e6:14.2f} "
                f"{found['VmHWM'] / 1e6:8.0f} {found['VmRSS'] / 1e6:8.0f}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", nargs="?", type=Path, help="an edge list that networkx can read")
    parser.add_argument("--ids", choices=RESPELLINGS, help="write its ids in this way first")
    parser.add_argument("--postgres", action="store_true", help="compare a table with CSV")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--scale", action="store_true", help="generate graphs and load them")
    parser.add_argument("--links", type=int, default=20_000_000, help="of the largest graph")
    parser.add_argument("--id-length", type=int, default=8, help="in the generated graphs")
    arguments = parser.parse_args()
    if not (arguments.file or arguments.scale):
        parser.error("give a file, or --scale")
    if arguments.file and arguments.postgres:
        compare_with_postgres(arguments.file, arguments.ids, arguments.runs)
    elif arguments.file and arguments.ids:
        compare_respelt(arguments.file, arguments.ids, arguments.runs)
    elif arguments.file:
        compare(arguments.file, arguments.runs)
    if arguments.scale:
        scale(arguments.links, arguments.id_length)


if __name__ == "__main__":
    main()
