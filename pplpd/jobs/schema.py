"""The tables of the jobs."""

from pplpd.database.sqlite import Schema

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
    ],
)
