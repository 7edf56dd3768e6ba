PRAGMA application_id = 1886415948;
PRAGMA user_version = 4;
BEGIN TRANSACTION;
CREATE TABLE accounts (peer TEXT PRIMARY KEY, total_pairs INTEGER NOT NULL) WITHOUT ROWID;
INSERT INTO "accounts" VALUES('xyz',2);
CREATE TABLE audit (
            id INTEGER PRIMARY KEY AUTOINCREMENT, time REAL NOT NULL, peer TEXT NOT NULL,
            kind TEXT NOT NULL, x TEXT NOT NULL, y TEXT, outcome TEXT NOT NULL, links_at_risk INTEGER);
INSERT INTO "audit" VALUES(1,1.79816762636958670613e+09,'xyz','psi','','di','linked',53);
INSERT INTO "audit" VALUES(2,1.79816762637683939937e+09,'xyz','psi','bo','','answered',53);
CREATE TABLE charges (
            id INTEGER PRIMARY KEY AUTOINCREMENT, peer TEXT NOT NULL, at REAL NOT NULL,
            x TEXT NOT NULL, y TEXT, probes INTEGER NOT NULL);
INSERT INTO "charges" VALUES(1,'xyz',1.80680762636946415896e+09,'erased:7f55baf1a5088a1333335080dcc5dd1c','di',48);
INSERT INTO "charges" VALUES(2,'xyz',1.80680762637671709063e+09,'bo','erased:7f55baf1a5088a1333335080dcc5dd1c',48);
CREATE TABLE clock_jumps (since REAL NOT NULL, until REAL NOT NULL);
INSERT INTO "clock_jumps" VALUES(1.79825402639328598983e+09,1.80689402637683939932e+09);
CREATE TABLE hash_keys (key TEXT PRIMARY KEY) WITHOUT ROWID;
INSERT INTO "hash_keys" VALUES('e6446cfadb259b062eda461ae45e1b53fe93eeb8d26fe03deea06245e290412a');
CREATE TABLE identity(id);
INSERT INTO "identity" VALUES('8F183A9995AF7B44813C747323DFB3B5');
CREATE TABLE totals (
            peer TEXT, node TEXT, pairs INTEGER NOT NULL, probes INTEGER NOT NULL, checks INTEGER NOT NULL DEFAULT 0,
            PRIMARY KEY (peer, node)) WITHOUT ROWID;
INSERT INTO "totals" VALUES('xyz','',2,96,0);
INSERT INTO "totals" VALUES('xyz','bo',1,48,0);
INSERT INTO "totals" VALUES('xyz','di',1,48,0);
INSERT INTO "totals" VALUES('xyz','erased:7f55baf1a5088a1333335080dcc5dd1c',2,96,0);
CREATE INDEX charges_by_time ON charges (peer, at);
CREATE INDEX totals_by_use ON totals (peer, pairs);
CREATE INDEX audit_by_time ON audit (time);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('charges',2);
INSERT INTO "sqlite_sequence" VALUES('audit',2);
COMMIT;
