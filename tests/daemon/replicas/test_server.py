"""Reaching PostgreSQL: its schema, its settings, its password, and its absence."""

import re
import sys
from unittest.mock import Mock, patch

import psycopg
import pytest
import trio

from pplpd.cli.loopback import free_port
from pplpd.core.answering.guard import Guard
from pplpd.core.ledger.backends import SharedLedger
from pplpd.daemon.replicas.joining import rehearse
from pplpd.daemon.replicas.state_folder import StateFolder
from pplpd.daemon.state import open_stores
from pplpd.model.errors import InputError, StorageError
from pplpd.model.settings import load_config
from pplpd.storage import postgres as driver
from pplpd.storage.postgres import open_postgres
from pplpd.storage.postgres_server import PASSWORD_CREDENTIAL, PostgresServer
from tests.core.answering.test_guard import ANSWER, ask, policy
from tests.helpers.postgres import sql
from tests.helpers.stores import count, prepared

SECRET = "s3cr3t"


async def test_replicas_that_start_together_make_the_schema_once(database):
    made = []

    async def start():
        async with open_postgres(PostgresServer(database)) as own:
            made.append(await own.prepare("xyz"))

    async with trio.open_nursery() as nursery:
        for _ in range(6):
            nursery.start_soon(start)
    assert sorted(made) == [False] * 5 + [True]
    assert sql(database, "SELECT * FROM pplpd.holder") == [("xyz", 7)]


async def test_a_newer_schema_is_refused_by_a_running_replica_too(database):
    async with prepared(database) as own:
        guard = Guard(SharedLedger(own))
        assert await ask(guard, policy()) is ANSWER
        sql(database, "UPDATE pplpd.holder SET version = 1000")
        assert (await ask(guard, policy(), reply=AssertionError())).reason == "ledger"
        assert "from a newer pplpd" in guard.ledger_error
        with pytest.raises(StorageError, match="version 1000, from a newer pplpd"):
            await own.prepare("xyz")
    assert count(database, "charges") == 1


async def test_two_holders_cannot_share_a_database(database):
    async with prepared(database, "xyz") as own:
        with pytest.raises(StorageError, match="belongs to the holder xyz"):
            await own.prepare("abc")


@pytest.mark.parametrize("setting", ["fsync", "full_page_writes", "synchronous_commit"])
async def test_no_answer_leaves_while_a_commit_could_be_lost(postgres, database, setting):
    async with prepared(database) as own:
        guard = Guard(SharedLedger(own))
        assert await ask(guard, policy()) is ANSWER
        with postgres.setting(setting, "off"):
            assert (await ask(guard, policy(), reply=AssertionError())).reason == "ledger"
            with pytest.raises(StorageError, match=f"has {setting} off"):
                PostgresServer(database).connect()
        assert await ask(guard, policy()) is ANSWER


async def test_an_operator_can_accept_one_setting_and_not_another(lab, postgres, database):
    holder = lab.holder("abc", database=database, database_may_disable=["full_page_writes"])
    with postgres.setting("full_page_writes", "off"):
        async with open_stores(load_config(holder.config)) as stores:
            guard = Guard(stores.ledger)
            assert await ask(guard, policy()) is ANSWER
            with postgres.setting("fsync", "off"):
                assert (await ask(guard, policy(), reply=AssertionError())).reason == "ledger"
    assert re.search("has fsync off.*database_may_disable", guard.ledger_error)
    holder.configure({"database_may_disable": ["synchronous_commit"]})
    with pytest.raises(InputError, match="database_may_disable"):
        load_config(holder.config)


@pytest.mark.parametrize(
    ("place", "environment", "unverified"),
    [
        ("db.example.org/x", {}, True),
        ("db.example.org/x?sslmode=require", {}, True),
        ("localhost,db.example.org/x", {}, True),
        ("localhost/x?hostaddr=192.0.2.1", {}, True),
        ("/x", {"PGHOST": "db.example.org"}, True),
        ("db.example.org/x?sslmode=verify-full", {}, False),
        ("db.example.org/x?channel_binding=require", {}, False),
        ("db.example.org/x", {"PGSSLMODE": "verify-full"}, False),
        ("localhost,127.0.0.1,[::1],%2Frun/x", {}, False),
        ("/x", {}, False),
        ("db.example.org/x?sslrootcert=system", {}, psycopg.pq.version() < 160000),
        ("/x?service=far", {}, True),
        ("/x", {"PGSERVICE": "far"}, True),
        ("/x?service=far&sslmode=verify-full", {}, False),
        ("db.example.org/x?service=verified", {}, False),
    ],
)
def test_another_host_must_be_verified(monkeypatch, tmp_path, place, environment, unverified):
    services = tmp_path / "services"
    services.write_text("[far]\nhost=db.example.org\n[verified]\nsslmode=verify-full\n")
    monkeypatch.setenv("PGSERVICEFILE", str(services))
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert PostgresServer(f"postgresql://{place}").is_unverified == unverified


@pytest.mark.parametrize(
    "error",
    [OSError(24, "Too many open files"), UnicodeEncodeError("idna", SECRET, 0, 1, SECRET)],
    ids=["OSError", "UnicodeError"],
)
async def test_any_failure_to_connect_is_a_storage_error(monkeypatch, error):
    monkeypatch.setattr(psycopg, "connect", Mock(side_effect=error))
    async with open_postgres(PostgresServer("postgresql://127.0.0.1:1/x")) as own:
        with pytest.raises(StorageError, match="cannot reach the database x") as raised:
            await own.read("SELECT 1")
    assert SECRET not in str(raised.value)


async def test_an_unverified_host_is_warned_of(database, tmp_path):
    # The name is never looked up, since it has an address.
    server = PostgresServer(database.replace("127.0.0.1", "db.invalid") + "&hostaddr=127.0.0.1")
    assert await rehearse(server, "xyz", StateFolder(tmp_path)) == []
    with patch.object(PostgresServer, "is_unverified", True):
        [warning] = await rehearse(server, "xyz", StateFolder(tmp_path))
    assert "sslmode=verify-full" in warning


async def test_a_crash_of_the_server_loses_no_charge_and_needs_no_restart(postgres, database):
    async with prepared(database) as own:
        guard, three = Guard(SharedLedger(own)), policy(pairs=3)
        assert await ask(guard, three) is ANSWER
        with postgres.away():
            refusal = await ask(guard, three, reply=AssertionError())
        assert refusal.reason == "ledger" and refusal.retry_after
        while await ask(guard, three) is not ANSWER:
            await trio.lowlevel.checkpoint()
        postgres.restart()  # which leaves us a dead connection that we know nothing of
        assert await ask(guard, three) is ANSWER
        assert (await ask(guard, three)).reason == "pairs"


async def test_a_silent_server_is_given_up_on_and_charges_nothing_later(
    postgres, database, monkeypatch
):
    async with prepared(database) as own:
        guard = Guard(SharedLedger(own))
        assert await ask(guard, policy()) is ANSWER
        with postgres.frozen(), monkeypatch.context() as brief:
            brief.setattr(driver, "WAIT_SECONDS", 0.1)
            for _ in range(2):
                assert (await ask(guard, policy(), reply=AssertionError())).reason == "ledger"
            with pytest.raises(StorageError, match="gave no answer"):
                await guard.ledger.usage("abc", policy())
        while await ask(guard, policy()) is not ANSWER:
            await trio.lowlevel.checkpoint()
    assert count(database, "charges") == 2


def test_check_connects_and_makes_nothing(lab, command, database):
    assert "ready to run" in command("check", holder=lab.holder("abc", database=database))
    assert sql(database, "SELECT count(*) FROM pg_namespace WHERE nspname = 'pplpd'") == [(0,)]


async def test_a_standby_that_commits_do_not_wait_for_is_warned_of(postgres, database, tmp_path):
    arguments = PostgresServer(database), "xyz", StateFolder(tmp_path)
    assert await rehearse(*arguments) == []
    with psycopg.connect(postgres.url("postgres", "admin"), replication="database"):
        [warning] = await rehearse(*arguments)
    assert "wait for no standby" in warning


def test_of_several_hosts_the_one_that_answers_is_used(postgres, database):
    with PostgresServer(database.replace("@", f"@127.0.0.1:{free_port()},")).connect() as session:
        assert session.info.port == postgres.port


@pytest.mark.parametrize("place", ["PGPASSWORD", "PGPASSFILE", "CREDENTIALS_DIRECTORY"])
def test_the_password_can_stay_out_of_the_url(postgres, database, tmp_path, monkeypatch, place):
    (tmp_path / PASSWORD_CREDENTIAL).write_text(f"{postgres.password}\n")
    url, _, passfile = database.partition("?passfile=")
    with pytest.raises(StorageError, match=r"no password supplied.*PGPASSWORD"):
        PostgresServer(url).connect()
    values = {"PGPASSWORD": postgres.password, "PGPASSFILE": passfile}
    monkeypatch.setenv(place, values.get(place, str(tmp_path)))
    with PostgresServer(url).connect() as session:
        assert session.info.user == "pplpd"


@pytest.mark.parametrize(
    ("url", "status", "message"),
    [
        ("postgresql://pplpd:{wrong}@{here}/postgres", 1, "password authentication failed"),
        ("postgresql://pplpd@{here}/postgres?password={wrong}", 1, "authentication failed"),
        ("postgresql://pplpd:{right}@{here}/absent", 1, 'database "absent" does not exist'),
        ("postgresql://pplpd:{right}@{here}/postgres", 1, "make our role the database's owner"),
        ("postgresql://pplpd:{right}@{closed}/postgres", 1, "Connection refused"),
        ("postgresql://pplpd:{right}@{here}/postgres?sslmode=require", 1, "not support SSL"),
        ("postgresql://pplpd:{right}@{here}/postgres?colour=red", 2, "libpq's options"),
        ("postgresql://pplpd:p@{wrong}@{here}/postgres", 2, "%40"),
        ("postgresql://127.0.0.1:{wrong}/p@{here}/postgres", 2, "%2F"),
        ("postgresql://pplpd:%{wrong}@{here}/postgres", 2, "%25"),
        ("mysql://pplpd:{wrong}@{here}/postgres", 2, "expected a URL"),
    ],
)
def test_check_says_what_is_wrong_and_never_the_password(
    lab, command, postgres, url, status, message
):
    here, closed = f"127.0.0.1:{postgres.port}", f"127.0.0.1:{free_port()}"
    holder = lab.holder("abc")
    holder.configure(
        {"database": url.format(wrong=SECRET, right=postgres.password, here=here, closed=closed)}
    )
    said = command("check", holder=holder, status=status)
    assert message in said
    assert SECRET not in said and postgres.password not in said


def test_a_database_that_cannot_hold_every_id_is_refused(postgres):
    with pytest.raises(StorageError, match="the encoding LATIN1"):
        PostgresServer(postgres.new_database("ENCODING LATIN1 TEMPLATE template0")).connect()


def test_without_psycopg_the_extra_is_named(lab, command, database, monkeypatch):
    monkeypatch.setitem(sys.modules, "psycopg", None)
    holder = lab.holder("abc", database=database)
    assert "EXTRAS=postgres" in command("check", holder=holder, status=2)
