"""`state import`, from the stored samples."""

import json
import sqlite3
from contextlib import closing, suppress

import pytest
from msgspec.structs import replace

from pplpd.core.ledger.backends import SCHEMA
from pplpd.daemon.replicas import state_folder
from pplpd.daemon.replicas.state_folder import StateFolder
from pplpd.daemon.state import check_database, import_files, lock_state, open_stores
from pplpd.model.errors import StorageError
from pplpd.model.settings import load_config
from pplpd.storage.postgres_statements import PostgresConnection
from tests.daemon.test_stored import restore_state
from tests.helpers.postgres import sql
from tests.helpers.stores import prepared
from tests.helpers.support import pplpd

_CONTENT = {
    "ledger": [
        "SELECT peer, x, y, probes FROM {}charges ORDER BY id",
        "SELECT time, peer, kind, x, y, outcome FROM {}audit ORDER BY id",
        "SELECT * FROM {}totals ORDER BY 1, 2",
        "SELECT * FROM {}accounts ORDER BY 1",
    ],
    "jobs": [
        f"SELECT * FROM {{}}{table} ORDER BY 1, 2"
        for table in ("jobs", "pairs", "nodes", "degrees", "id_checks")
    ],
}


def in_files(holder):
    tables = []
    for name, queries in _CONTENT.items():
        with closing(sqlite3.connect(holder.folder / f"{name}.db")) as file:
            tables += [file.execute(query.format("")).fetchall() for query in queries]
    return tables


def in_database(url):
    return [sql(url, query.format("pplpd.")) for each in _CONTENT.values() for query in each]


@pytest.fixture
def abc(lab, database):
    return lab.holder("abc", database=database)


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_a_folder_moves_in_whole_and_once(abc, command, database, version):
    restore_state(abc, version)
    assert "pplpd state import" in command("check", holder=abc, status=1)
    assert "Imported " in command("state", "import", holder=abc)
    assert in_database(database) == in_files(abc)
    assert "has all that is in" in command("state", "import", holder=abc)
    assert in_database(database) == in_files(abc)
    assert json.loads(command("check", "--json", holder=abc))["warnings"] == []


async def test_an_import_that_is_cut_off_anywhere_goes_on(abc, database, monkeypatch):
    restore_state(abc, "v1")
    monkeypatch.setattr(state_folder, "_SLICE", 2)
    insert, failed_at = PostgresConnection._insert, set()

    def fail_once_at_each(connection, table, rows, *rest):
        place = table.split()[0], str([row[1:3] for row in rows])
        if place not in failed_at:
            failed_at.add(place)
            raise StorageError("cut off")
        return insert(connection, table, rows, *rest)

    monkeypatch.setattr(PostgresConnection, "_insert", fail_once_at_each)
    folder = StateFolder(abc.folder)
    async with prepared(database) as target:
        for _ in range(100):
            with suppress(StorageError):
                await state_folder.import_state(target, folder)
                break
            marks = await target.read("SELECT * FROM imports")
            assert state_folder.not_imported(folder.ledger, SCHEMA, "charges", marks) == 2
    assert {table for table, _ in failed_at} >= {"pairs", "audit", "accounts", "charges"}
    assert in_database(database) == in_files(abc)


def test_a_daemon_refuses_to_start_on_charges_made_since_the_import(abc, command, database):
    restore_state(abc, "v1")
    command("state", "import", holder=abc)
    with closing(sqlite3.connect(abc.folder / "ledger.db")) as ledger:
        ledger.executescript(
            """INSERT INTO charges SELECT NULL, peer, at, 'x', 'y', 5 FROM charges LIMIT 1;
               UPDATE accounts SET total_pairs = total_pairs + 1"""
        )
    assert "has counted 1 charge that" in pplpd("run", holder=abc, status=1).stderr
    assert json.loads(command("state", "import", "--json", holder=abc))["charges"] == 1
    assert sql(database, "SELECT * FROM pplpd.accounts") == [("xyz", 3)]


def test_a_second_folder_adds_up_and_its_jobs_get_new_numbers(abc, command, database):
    restore_state(abc, "v1")
    command("state", "import", holder=abc)
    for path in abc.folder.glob("*.db*"):
        path.unlink()
    restore_state(abc, "v1")
    assert "Job 4 is now job 8" in command("state", "import", holder=abc)
    assert sql(database, "SELECT * FROM pplpd.accounts") == [("xyz", 4)]
    assert sql(database, "SELECT count(*) FROM pplpd.pairs WHERE job = 8") == [(2,)]


def test_the_parts_of_a_job_stay_together_under_their_new_numbers(abc, command, database):
    for version in ("v1", "v3"):
        for path in abc.folder.glob("*.db*"):
            path.unlink()
        restore_state(abc, version)
        command("state", "import", holder=abc)
    parts = "SELECT id, peer, part_of FROM pplpd.jobs WHERE kind = 'nodes' ORDER BY id"
    assert sql(database, parts) == [(5, "xyz", None), (6, "uvw", 5)]
    assert sql(database, "SELECT DISTINCT job FROM pplpd.nodes ORDER BY 1") == [(5,), (8,)]


def test_an_import_needs_a_database_and_a_stopped_daemon(lab, abc, command):
    assert "first set `database`" in command("state", "import", holder=lab.holder("xyz"), status=2)
    with lock_state(abc.folder):
        assert "stop it first" in command("state", "import", holder=abc, status=1)


@pytest.mark.parametrize("joined_by", ["a start", "an import"])
async def test_leaving_the_database_is_refused_until_it_is_meant(abc, database, joined_by):
    async def start_on(url):
        config = replace(load_config(abc.config), database=url)
        try:
            await check_database(config)
        finally:
            async with open_stores(config):
                pass

    await (start_on(database) if joined_by == "a start" else import_files(load_config(abc.config)))
    await start_on(database)
    sql(database, "DROP SCHEMA pplpd CASCADE")
    with pytest.raises(StorageError, match="is empty"):
        await import_files(load_config(abc.config))
    for url, problem in ((None, "`database` is not set"), *[(database, "is empty")] * 2):
        with pytest.raises(StorageError, match=f"{problem}, so peers.*joined-database") as refusal:
            await start_on(url)
        assert str(refusal.value.__context__) == str(refusal.value)  # `check` says the same
    assert not (abc.folder / "ledger.db").exists()
    (abc.folder / "joined-database").unlink()
    await start_on(None)
