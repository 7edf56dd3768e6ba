"""The tables of jobs.db, and a record for each kind of row.

A job has one row of `jobs` for each of its peers, called a part. Each part has its own copy of the
pairs, and runs by itself. Users see only the number of the first.

In mode `suggest`, the table `pairs` holds the requests for pseudonyms, and after them a request for
each node's row. A row is stored as it came, in `entries`. Each part also has a copy of the ids that
are named, in `pseudonyms`.
"""

from enum import IntEnum
from typing import Literal, NamedTuple

import msgspec

from pplpd.core.asking.options import QueryOptions
from pplpd.model.results import Result
from pplpd.storage.sqlite import Schema

SCHEMA = Schema(
    application_id=int.from_bytes(b"pplJ"),
    if_lost="which gives up all jobs and results",
    migrations=[
        """
        CREATE TABLE jobs (
            id INTEGER PRIMARY KEY AUTOINCREMENT,
            peer TEXT NOT NULL, mode TEXT NOT NULL, scores TEXT NOT NULL, cover INTEGER NOT NULL,
            top INTEGER, uid INTEGER NOT NULL, user TEXT NOT NULL, submitted REAL NOT NULL,
            state TEXT NOT NULL DEFAULT 'hidden',
            pairs INTEGER NOT NULL DEFAULT 0, done INTEGER NOT NULL DEFAULT 0,
            refused INTEGER NOT NULL DEFAULT 0, failed INTEGER NOT NULL DEFAULT 0);
        CREATE TABLE pairs (
            job INTEGER, position INTEGER, x TEXT NOT NULL, y TEXT NOT NULL,
            origin INTEGER NOT NULL, result BLOB,
            PRIMARY KEY (job, position)) WITHOUT ROWID;
        CREATE TABLE degrees (
            job INTEGER, node TEXT, degree INTEGER NOT NULL, PRIMARY KEY (job, node)) WITHOUT ROWID
        """,
        # Inside a JSON string every quote is escaped, so no id can pass for a status.
        """
        ALTER TABLE jobs ADD linked INTEGER NOT NULL DEFAULT 0;
        ALTER TABLE jobs ADD linked_locally INTEGER NOT NULL DEFAULT 0;
        ALTER TABLE jobs ADD linked_at_peer INTEGER NOT NULL DEFAULT 0;
        ALTER TABLE jobs ADD reason TEXT;
        UPDATE jobs SET (linked_locally, linked_at_peer) = (
            SELECT total(instr(CAST(result AS TEXT), '"status":"linked_locally"') > 0),
                   total(instr(CAST(result AS TEXT), '"status":"linked_at_peer"') > 0)
            FROM pairs WHERE job = jobs.id);
        CREATE TABLE id_checks (
            peer TEXT PRIMARY KEY, time REAL NOT NULL,
            share REAL NOT NULL, low REAL NOT NULL, high REAL NOT NULL) WITHOUT ROWID;
        CREATE TABLE identity AS SELECT hex(randomblob(16)) AS id
        """,
        """
        ALTER TABLE jobs ADD part_of INTEGER;
        ALTER TABLE jobs ADD kind TEXT NOT NULL DEFAULT 'pairs';
        ALTER TABLE jobs ADD nodes INTEGER;
        CREATE INDEX jobs_by_first_part ON jobs (part_of);
        CREATE TABLE nodes (
            job INTEGER, number INTEGER, node TEXT NOT NULL, pairs BLOB NOT NULL,
            PRIMARY KEY (job, number)) WITHOUT ROWID
        """,
        """
        ALTER TABLE jobs ADD key_id BLOB;
        ALTER TABLE jobs ADD erased_ids INTEGER NOT NULL DEFAULT 0;
        ALTER TABLE pairs ADD entries BLOB;
        CREATE TABLE pseudonyms (
            job INTEGER, slot INTEGER, node TEXT NOT NULL, pseudonym BLOB,
            PRIMARY KEY (job, slot)) WITHOUT ROWID
        """,
        """
        ALTER TABLE jobs ADD name TEXT;
        ALTER TABLE jobs ADD arguments TEXT;
        ALTER TABLE jobs ADD began REAL;
        ALTER TABLE jobs ADD ended REAL;
        ALTER TABLE jobs ADD graph TEXT;
        ALTER TABLE jobs ADD graph_changed INTEGER NOT NULL DEFAULT 0;
        CREATE INDEX jobs_by_name ON jobs (name)
        """,
    ],
)

# These tables hold the contents of a part, each under the column `job` and this key.
CONTENTS = {"pairs": "position", "degrees": "node", "nodes": "number", "pseudonyms": "slot"}
# The table `jobs` counts each of these statuses in a column. All other results are `ok`.
COUNTED = ("linked_locally", "linked_at_peer", "refused", "failed")
POSITION = "<i4"  # numpy's type for the position of a pair in its job

decode_result = msgspec.json.Decoder(Result).decode

# What a job is for. `nodes` and `all` are recommendations for given nodes, and for all of ours.
Kind = Literal["pairs", "nodes", "all", "evaluation"]


class Origin(IntEnum):
    """How a pair was chosen. All but the `GIVEN` ones were taken from our graph."""

    GIVEN = 0
    SHORTLIST = 1
    DECOY = 2
    # The three samples of an evaluation.
    LINK = 3
    RANDOM = 4
    TWO_HOPS = 5
    # The two requests of mode `suggest`. The first has no id, and the second only an x.
    NAMES = 6
    ROW = 7


# This is added to a pair's origin if its x is one of many nodes, and our graph lacked x when the
# job was planned.
UNKNOWN_X = 8


class Caller(NamedTuple):
    """The user at the other end of the Unix socket."""

    uid: int
    user: str
    is_operator: bool  # the daemon's own user, or root


class Purpose(NamedTuple):
    """What a job is for, which decides how its results are read."""

    kind: Kind = "pairs"
    top: int | None = None  # set for a recommendation
    nodes: int | None = None  # set for one with many nodes


class StoredJob(NamedTuple):
    """One part of a job: a row of `jobs`, for one peer."""

    id: int
    peer: str
    mode: str
    scores: str
    cover: int
    top: int | None
    uid: int
    user: str
    submitted: float
    state: str  # hidden (while it is uploaded), open, done, cancelled or deleted
    pairs: int
    done: int
    refused: int
    failed: int
    linked: int
    linked_locally: int
    linked_at_peer: int
    reason: str | None  # the refusal, or the bug, that ended it early
    part_of: int | None  # the id of the first part, unless this is it
    kind: Kind
    nodes: int | None
    key_id: bytes | None  # in mode `suggest`, of the peer's key for our pseudonyms
    erased_ids: int  # in mode `suggest`, how many of the named ids have been erased
    name: str | None
    arguments: str | None  # their digest, if the job has a name
    began: float | None  # when its first result was saved
    ended: float | None
    graph: str | None  # the digest of our graph when the job was queued; None before version 5
    graph_changed: int  # whether a result was saved under another graph

    @property
    def number(self) -> int:
        return self.part_of or self.id

    @property
    def first_row(self) -> int:
        """In mode `suggest`, the position at which the requests for pseudonyms end."""
        return self.pairs - (self.nodes or 1)

    @property
    def options(self) -> QueryOptions:
        scores, flags = tuple(self.scores.split()), (bool(self.cover), bool(self.linked))
        return QueryOptions(self.peer, self.mode, scores, *flags, self.user)

    @property
    def outcomes(self) -> dict[str, int]:
        others = {status: getattr(self, status) for status in COUNTED}
        return {"ok": self.done - sum(others.values())} | others


class StoredIdCheck(NamedTuple):
    """The share of our ids that a peer knew, with its bounds."""

    peer: str
    time: float
    share: float
    low: float
    high: float


class StoredPair(NamedTuple):
    """One pair of a job, with its result once it has one. An erased id is ''."""

    position: int
    x: str
    y: str
    origin: int = Origin.GIVEN
    result: bytes | None = None  # JSON
    entries: bytes | None = None


class StoredId(NamedTuple):
    """One of the ids that a job in mode `suggest` has named, and its pseudonym once it has one."""

    slot: int  # its place in all the requests for pseudonyms, taken one after another
    node: str
    pseudonym: bytes | None = None


class StoredNode(NamedTuple):
    """One of the many nodes of a recommendation."""

    number: int
    node: str
    pairs: bytes  # its candidates' positions, each a POSITION, in the order that breaks ties
