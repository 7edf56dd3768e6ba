"""Earlier revisions and the working tree read the same generated tables, as graphs and as pairs.

    python -m tests.system.reading REVISION... [--tables 3000] [--show 5]

It fails if a revision read a table rightly and the working tree does not. The one exception is a
stray link with a warning: a last row that fits its table is now kept unless it is proved a total.
"""

import argparse
import json
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.helpers.support import ROOT
from tests.readers.awkward import table
from tests.system.common import run, source_of

# It runs in each revision's folder. The readers have moved since the first release.
READ = """
import json, pathlib, sys
from pplpd import InputError
if pathlib.Path("pplpd/model").exists():
    from pplpd.model import graph_settings as config
else:
    from pplpd.config import graph as config
if pathlib.Path("pplpd/readers").exists():
    from pplpd.readers.graphs import read_graph
    from pplpd.readers.lists import read_pairs
else:
    from pplpd.graph.lists import read_pairs
    from pplpd.graph.reader import read_graph

def as_graph(path):
    graph, report = read_graph(config.GraphSettings(path=path))
    names = [*map(graph.name, range(graph.nodes))]
    links = [(x, names[y]) for n, x in enumerate(names) for y in graph.neighbours(n).tolist()]
    return links, getattr(report, "warnings", [])

def as_pairs(path):
    notes = []
    options = {"on_note": notes.append} if pathlib.Path("pplpd/readers").exists() else {}
    if hasattr(config, "ReadingOptions"):
        options["options"] = config.ReadingOptions()
    pairs = [pair[1:] for pair in read_pairs(path, **options)]
    return pairs, [note for note in notes if note.startswith("warning")]

for name in sys.stdin.read().split():
    for read in (as_graph, as_pairs):
        try:
            links, warnings = read(pathlib.Path(name))
            print(json.dumps([sorted({tuple(sorted(ends)) for ends in links}), warnings]))
        except InputError as error:
            print(json.dumps([None, [str(error)]]))
"""
RIGHT = ("right", "right, with a warning")


def verdict(links, found, warnings):
    if found is None:
        return "refused"
    wanted, found = {tuple(sorted(ends)) for ends in links}, set(map(tuple, found))
    outcome = "right" if found == wanted else "a stray link" if found > wanted else "wrong"
    return f"{outcome}, with a warning" if warnings else outcome


def read_all(source, paths):
    output = run(sys.executable, "-c", READ, cwd=source, input="\n".join(map(str, paths)))
    return [json.loads(line) for line in output.splitlines()]


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("revisions", metavar="REVISION", nargs="+")
    parser.add_argument("--tables", type=int, default=3000)
    parser.add_argument("--show", type=int, default=0, help="so many seeds of each change")
    arguments = parser.parse_args()
    tables = [table(seed) for seed in range(arguments.tables)]
    sources = {name: source_of(name) for name in arguments.revisions} | {"now": ROOT}
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, str(seed)) for seed in range(len(tables))]
        for path, written in zip(paths, tables, strict=True):
            path.write_bytes(written.content)
        readings = {name: read_all(source, paths) for name, source in sources.items()}

    losses = 0
    for offset, kind in enumerate(("graphs", "pairs")):
        verdicts = {
            name: [verdict(t.links, *one) for t, one in zip(tables, found[offset::2], strict=True)]
            for name, found in readings.items()
        }
        for name, found in verdicts.items():
            print(f"{kind}, {name}: {dict(sorted(Counter(found).items()))}")
        for name in arguments.revisions:
            changes = {}
            for seed, change in enumerate(zip(verdicts[name], verdicts["now"], strict=True)):
                if change[0] != change[1]:
                    changes.setdefault(change, []).append(seed)
            for (then, now), seeds in sorted(changes.items()):
                is_loss = then in RIGHT and now not in (*RIGHT, "a stray link, with a warning")
                losses += is_loss * len(seeds)
                print(f"{len(seeds):6} from {name}: {then} -> {now}", *seeds[: arguments.show])
    print(f"{losses} lost")
    return int(losses > 0)


if __name__ == "__main__":
    sys.exit(main())
