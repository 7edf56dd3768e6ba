PRAGMA application_id = 1886415948;
PRAGMA user_version = 6;
BEGIN TRANSACTION;
CREATE TABLE accounts (peer TEXT PRIMARY KEY, total_pairs INTEGER NOT NULL) WITHOUT ROWID;
INSERT INTO "accounts" VALUES('xyz',0);
INSERT INTO "accounts" VALUES('xyz root',2);
CREATE TABLE audit (
            id INTEGER PRIMARY KEY AUTOINCREMENT, time REAL NOT NULL, peer TEXT NOT NULL,
            kind TEXT NOT NULL, x TEXT NOT NULL, y TEXT, outcome TEXT NOT NULL, links_at_risk INTEGER, user TEXT);
INSERT INTO "audit" VALUES(1,1.79872158337825512885e+09,'xyz','psi','ann','bo','sent',NULL,'root');
INSERT INTO "audit" VALUES(2,1.7987215834142830372e+09,'xyz','psi','cy','di','sent',NULL,'root');
CREATE TABLE charges (
            id INTEGER PRIMARY KEY AUTOINCREMENT, peer TEXT NOT NULL, at REAL NOT NULL,
            x TEXT NOT NULL, y TEXT, probes INTEGER NOT NULL);
INSERT INTO "charges" VALUES(1,'xyz root',1.79872158337824511529e+09,'',NULL,0);
INSERT INTO "charges" VALUES(2,'xyz root',1.7987215834142730236e+09,'',NULL,0);
CREATE TABLE clock_jumps (since REAL NOT NULL, until REAL NOT NULL);
INSERT INTO "clock_jumps" VALUES(1.79872158291113400452e+09,1.79872158291113400452e+09);
CREATE TABLE hash_keys (key TEXT PRIMARY KEY) WITHOUT ROWID;
CREATE TABLE identity(id);
INSERT INTO "identity" VALUES('978A725924E204FD338D2D4FD1C6E7C7');
CREATE TABLE suggest_keys (name TEXT PRIMARY KEY, key BLOB NOT NULL) WITHOUT ROWID;
CREATE TABLE totals (
            peer TEXT, node TEXT, pairs INTEGER NOT NULL, probes INTEGER NOT NULL, checks INTEGER NOT NULL DEFAULT 0,
            PRIMARY KEY (peer, node)) WITHOUT ROWID;
INSERT INTO "totals" VALUES('xyz root','',2,0,0);
CREATE INDEX charges_by_time ON charges (peer, at);
CREATE INDEX totals_by_use ON totals (peer, pairs);
CREATE INDEX audit_by_time ON audit (time);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('charges',2);
INSERT INTO "sqlite_sequence" VALUES('audit',2);
COMMIT;
