"""Seeded tables as people and programs write them, each with the links that it holds."""

import csv
import hashlib
import io
import json
import random
import uuid
from typing import NamedTuple

FIRST = [
    "Ann",
    "Bo",
    "Cy",
    "Di",
    "Ed",
    "Flo",
    "Gus",
    "Hal",
    "Ivy",
    "Jo",
    "Kai",
    "Lou",
    "Max",
    "Noor",
    "Ola",
    "Pia",
    "Raj",
    "Sam",
    "Tao",
    "Uma",
]
LAST = ["Lee", "Chen", "Diaz", "Park", "Okoro", "Søndergaard", "Müller", "García"]
IDS = {
    "numbers": lambda n: str(101 + 7 * n),
    "from 0": str,
    "words": lambda n: FIRST[n % 20].lower() + "abcdefghijklmnop"[n // 20] * (n >= 20),
    "codes": lambda n: f"u{n}",
    "names": lambda n: f"{FIRST[n % 20]} {LAST[n // 20]}",
    "names with commas": lambda n: f"{LAST[n // 20]}, {FIRST[n % 20]}",
    "addresses": lambda n: f"user{n}@example.org",
    "phones": lambda n: f"+4520{100000 + 37 * n}",
    "uuids": lambda n: str(uuid.UUID(bytes=hashlib.md5(bytes([n])).digest())),
    "like times": lambda n: str(1200000000000000000 + 7919000000123 * n),
}
HEADERS = [
    *[None] * 4,
    *(("source", "target"), ("from", "to"), ("caller", "callee"), ("user_id", "friend_id")),
    *(("id", "friend_id"), ("node1", "node2"), ("giver", "taker"), ("u", "v"), ("0", "1")),
    *(("employee", "manager"), ("rower_a", "rower_b")),
]
ATTRIBUTES = {
    "weight": lambda chance, _: str(chance.randint(1, 9)),
    "score": lambda chance, _: f"{chance.random():.2f}",
    "date": lambda chance, _: f"2024-0{chance.randint(1, 9)}-1{chance.randint(0, 9)}",
    "timestamp": lambda _, row: str(1700000000 + 61 * row),
    "context": lambda chance, _: chance.choice(["school", "work", "club"]),
    "note": lambda chance, _: chance.choice(["", "", "seen", "ask again, later"]),
    "id": lambda _, row: str(row + 1),
}
# Each takes the number of rows.
REMARKS = [
    "({} rows)",
    "\n({} rows affected)",
    "\n{} rows selected.",
    "Time taken: 0.5 seconds, Fetched: {} row(s)",
    "End of report",
    "\nGenerated on 2024-01-31 by the billing system",
    "\nExported by Ann, 31 Jan 2024\nPage 1 of 1",
    "END",
]
LIKE_FOOTERS = ["Count Basie", "Total Recall", "All Saints", "TIME", "Page", "Total", "Summer"]
ENCODINGS = ["utf-8"] * 5 + ["utf-8-sig", "utf-16"]


class Table(NamedTuple):
    content: bytes
    links: list[tuple[str, str]]
    traits: dict[str, str]


def table(seed):
    chance = random.Random(seed)
    traits = {"ids": chance.choice(list(IDS))}
    count = chance.choice([3, 5, 12, 40, 40, 200, 1100])
    names = [IDS[traits["ids"]](n) for n in range(min(count + 2, 150))]
    links = [tuple(chance.sample(names, 2)) for _ in range(count)]
    if chance.random() < 0.3:
        links.sort()
    traits["layout"] = chance.choices(["links", "lists", "adjlist", "matrix"], [16, 1, 1, 1])[0]
    if traits["layout"] == "links":
        rows, below = _rows_of_links(chance, links, traits)
    else:
        rows, below = _rows_of_nodes(links, traits["layout"]), ""
    traits["writer"] = chance.choice([*",,,,;;\t\t|  ", "shell", "json"])
    if traits["writer"] == "json" and traits.get("header") and not traits.get("last"):
        text = "".join(json.dumps(dict(zip(rows[0], row, strict=True))) + "\n" for row in rows[1:])
    elif traits["writer"] == "shell" and traits.get("header"):
        text = _drawn(rows) + below
    else:
        above = chance.choices(["", "# exported in May\n", "Calls in May\n\n"], [8, 1, 1])[0]
        traits["above"] = above
        text = above + _delimited(chance, rows, traits["writer"]) + below
    text = text.replace("\n", chance.choice(["\n", "\n", "\r\n"]))
    return Table(text.encode(chance.choice(ENCODINGS)), links, traits)


def _rows_of_links(chance, links, traits):
    header = chance.choice(HEADERS)
    traits["header"] = ",".join(header or ())
    attributes = chance.sample(list(ATTRIBUTES), chance.choice([0, 0, 1, 1, 2]))
    columns = [0, 1, *(name for name in attributes if name not in (header or ()))]
    if columns[2:] and chance.random() < 0.3:
        columns.insert(0, columns.pop())
    traits["columns"] = ",".join(map(str, columns))
    last = traits["last"] = chance.choices(["", "link", "total", "remark"], [5, 2, 2, 2])[0]
    if last == "link":
        traits["label"] = chance.choice(LIKE_FOOTERS)
        links.append((traits["label"], chance.choice([links[0][1], "1917"])))
    rows = [
        [ATTRIBUTES[c](chance, row) if c in ATTRIBUTES else ends[c] for c in columns]
        for row, ends in enumerate(links)
    ]
    if last == "total":
        rows.append(_total(chance, columns, rows))
    if header:
        rows.insert(0, [c if c in ATTRIBUTES else header[c] for c in columns])
    if last == "remark":
        traits["remark"] = chance.choice(REMARKS)
    return rows, traits.get("remark", "").format(len(links)) + "\n" * (last == "remark")


def _total(chance, columns, rows):
    cells = [""] * len(columns)
    if "weight" in columns:
        weight = columns.index("weight")
        cells[weight] = str(sum(int(row[weight]) for row in rows))
    else:
        cells[columns.index(1)] = str(len(rows))
    cells[columns.index(0)] = chance.choice(["Total", "Grand total", "TOTAL:", "Summe"])
    return cells


def _rows_of_nodes(links, layout):
    neighbours = {node: [] for ends in links for node in ends}
    for first, second in dict.fromkeys(links):
        neighbours[first].append(second)
    if layout == "lists":
        return [["user", "friends"], *([n, ";".join(row)] for n, row in neighbours.items() if row)]
    if layout == "adjlist":
        return [[node, *row] for node, row in neighbours.items()]
    cells = ([node, *(str(int(n in row)) for n in neighbours)] for node, row in neighbours.items())
    return [["", *neighbours], *cells]


def _delimited(chance, rows, separator):
    text = io.StringIO()
    quoting = chance.choice([csv.QUOTE_MINIMAL] * 3 + [csv.QUOTE_ALL])
    delimiter = separator if len(separator) == 1 else ","
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _drawn(rows):
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    top, *body = (" " + " | ".join(map(str.ljust, row, widths)) + "\n" for row in rows)
    return "".join([top, "+".join("-" * (width + 2) for width in widths), "\n", *body])
