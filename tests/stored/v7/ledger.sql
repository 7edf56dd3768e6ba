PRAGMA application_id = 1886415948;
PRAGMA user_version = 7;
BEGIN TRANSACTION;
CREATE TABLE accounts (peer TEXT PRIMARY KEY, total_pairs INTEGER NOT NULL) WITHOUT ROWID;
INSERT INTO "accounts" VALUES('xyz',4);
CREATE TABLE audit (
            id INTEGER PRIMARY KEY AUTOINCREMENT, time REAL NOT NULL, peer TEXT NOT NULL,
            kind TEXT NOT NULL, x TEXT NOT NULL, y TEXT, outcome TEXT NOT NULL, links_at_risk INTEGER, user TEXT, bits INTEGER);
INSERT INTO "audit" VALUES(1,1.79887220270776152612e+09,'xyz','degree','cy',NULL,'answered',25,NULL,32);
INSERT INTO "audit" VALUES(2,1.79887220271663141255e+09,'xyz','degree','di',NULL,'answered',25,NULL,32);
INSERT INTO "audit" VALUES(3,1.79887220274879622459e+09,'xyz','psi','cy','di','answered',25,NULL,64);
INSERT INTO "audit" VALUES(4,1798872203.09766,'xyz','overlap','',NULL,'answered',0,NULL,19);
CREATE TABLE charges (
            id INTEGER PRIMARY KEY AUTOINCREMENT, peer TEXT NOT NULL, at REAL NOT NULL,
            x TEXT NOT NULL, y TEXT, probes INTEGER NOT NULL);
INSERT INTO "charges" VALUES(1,'xyz',1.79887220270775222783e+09,'cy',NULL,96);
INSERT INTO "charges" VALUES(2,'xyz',1.79887220271662259104e+09,'di',NULL,96);
INSERT INTO "charges" VALUES(3,'xyz',1.79887220274878740309e+09,'cy','di',192);
INSERT INTO "charges" VALUES(4,'xyz',1.79887220309764933592e+09,'',NULL,8256);
CREATE TABLE clock_jumps (since REAL NOT NULL, until REAL NOT NULL);
INSERT INTO "clock_jumps" VALUES(1.79887220264147019389e+09,1.79887220264147019389e+09);
CREATE TABLE hash_keys (key TEXT PRIMARY KEY) WITHOUT ROWID;
CREATE TABLE identity(id);
INSERT INTO "identity" VALUES('01334889B61C7BC2716983F111167F0B');
CREATE TABLE suggest_keys (name TEXT PRIMARY KEY, key BLOB NOT NULL) WITHOUT ROWID;
CREATE TABLE totals (
            peer TEXT, node TEXT, pairs INTEGER NOT NULL, probes INTEGER NOT NULL, checks INTEGER NOT NULL DEFAULT 0,
            PRIMARY KEY (peer, node)) WITHOUT ROWID;
INSERT INTO "totals" VALUES('xyz','',4,8640,1);
INSERT INTO "totals" VALUES('xyz','cy',2,288,0);
INSERT INTO "totals" VALUES('xyz','di',2,288,0);
CREATE INDEX charges_by_time ON charges (peer, at);
CREATE INDEX totals_by_use ON totals (peer, pairs);
CREATE INDEX audit_by_time ON audit (time);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('charges',4);
INSERT INTO "sqlite_sequence" VALUES('audit',4);
COMMIT;
