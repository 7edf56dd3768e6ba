PRAGMA application_id = 1886415948;
PRAGMA user_version = 2;
BEGIN TRANSACTION;
CREATE TABLE accounts (peer TEXT PRIMARY KEY, total_pairs INTEGER NOT NULL) WITHOUT ROWID;
INSERT INTO "accounts" VALUES('xyz',2);
CREATE TABLE audit (
            id INTEGER PRIMARY KEY AUTOINCREMENT, time REAL NOT NULL, peer TEXT NOT NULL,
            kind TEXT NOT NULL, x TEXT NOT NULL, y TEXT, outcome TEXT NOT NULL);
INSERT INTO "audit" VALUES(1,1.79805153936234283443e+09,'xyz','psi','cy','di','answered');
INSERT INTO "audit" VALUES(2,1.79805154414118480684e+09,'xyz','overlap','',NULL,'answered');
CREATE TABLE charges (
            id INTEGER PRIMARY KEY AUTOINCREMENT, peer TEXT NOT NULL, at REAL NOT NULL,
            x TEXT NOT NULL, y TEXT, probes INTEGER NOT NULL);
INSERT INTO "charges" VALUES(1,'xyz',1.79805153936233782768e+09,'cy','di',192);
INSERT INTO "charges" VALUES(2,'xyz',1.7980515441411795616e+09,'',NULL,8256);
CREATE TABLE identity(id);
INSERT INTO "identity" VALUES('674D85ABC9EB6D88FFDB1A9E402D7807');
CREATE TABLE totals (
            peer TEXT, node TEXT, pairs INTEGER NOT NULL, probes INTEGER NOT NULL, checks INTEGER NOT NULL DEFAULT 0,
            PRIMARY KEY (peer, node)) WITHOUT ROWID;
INSERT INTO "totals" VALUES('xyz','',2,8448,1);
INSERT INTO "totals" VALUES('xyz','cy',1,192,0);
INSERT INTO "totals" VALUES('xyz','di',1,192,0);
CREATE INDEX charges_by_time ON charges (peer, at);
CREATE INDEX totals_by_use ON totals (peer, pairs);
CREATE INDEX audit_by_time ON audit (time);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('charges',2);
INSERT INTO "sqlite_sequence" VALUES('audit',2);
COMMIT;
