import os
import signal
from functools import cache

import pytest
import structlog
from hypothesis import settings

from pplpd.cli import main as main_module
from pplpd.cli.main import main
from pplpd.readers.startup import without_collection
from tests.helpers.postgres import Postgres, sql
from tests.helpers.support import QuickLab

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")

# A run in the background starts with SIGINT ignored, and would pass that on to the commands.
signal.signal(signal.SIGINT, signal.default_int_handler)

# The test workers fill the cores already, so further threads of scikit-learn would only spin.
os.environ["OMP_NUM_THREADS"] = "1"
# Building the parser is most of the time of a command that runs in this process.
main_module.build_parser = cache(main_module.build_parser)

SLOW_FIXTURES = {"lab", "shared_lab", "server", "postgres"}
# These hold the longest tests. One that began last would keep the other workers waiting.
RUN_FIRST = {"test_recipes.py", "test_service.py", "test_setup.py", "test_tutorial.py"}


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the garbage collector from scanning the libraries and the tests again and again."""
    with without_collection():
        return (yield)


def pytest_collection_modifyitems(items):
    """A test is slow if it starts a daemon or PostgreSQL. A few others say so themselves."""
    items.sort(key=lambda item: item.path.name not in RUN_FIRST)
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        if parameters.get("path") == "postgres" or SLOW_FIXTURES.intersection(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def lab(tmp_path):
    with QuickLab(tmp_path) as lab:
        yield lab


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    with QuickLab(tmp_path_factory.mktemp("lab")) as lab:
        yield lab


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(scope="session")
def _reused_database(postgres):
    return postgres.new_database()


@pytest.fixture
def database(_reused_database):
    """The URL of an empty database."""
    sql(_reused_database, "DROP SCHEMA IF EXISTS pplpd CASCADE")
    return _reused_database


@pytest.fixture(params=["sqlite", "postgres"])
def path(request, tmp_path):
    """A place for a ledger or for jobs, in each store."""
    return tmp_path / "own.db" if request.param == "sqlite" else request.getfixturevalue("database")


@pytest.fixture
def logs():
    with structlog.testing.capture_logs() as events:
        yield events


@pytest.fixture
def command(capsys):
    """The command line in this process, for commands that need no daemon."""

    def run(*words, holder=None, status=0):
        returned = main([*map(str, words), *(["-c", str(holder.config)] if holder else [])])
        output = capsys.readouterr()
        assert returned == status, output.err
        return output.err if status else output.out

    return run


@pytest.fixture
def remarks(capsys):
    """What such a command says on standard error, when it succeeds."""

    def run(*words, holder):
        assert main([*map(str, words), "-c", str(holder.config)]) == 0
        return capsys.readouterr().err

    return run
