import gc
import os
import shutil
import sys
from pathlib import Path

import pytest
import sqlalchemy
from hypothesis import HealthCheck, settings

from benchmarks.servers import Missing, Postgres, new_schema, program
from mnemo_agents import Gate, Log
from mnemo_agents.cli import main
from mnemo_agents.store.schema import APPEND_ONLY, metadata
from tests.support.agents import Host
from tests.support.commands import Ran
from tests.support.shop import Shop

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[*HealthCheck]
)
settings.load_profile("seeded")


def pytest_collection_finish():
    # Otherwise each full collection walks all that the test modules have imported.
    gc.freeze()


@pytest.fixture(autouse=True)
def _no_outside_settings(monkeypatch):
    for name in ("MNEMO_DB", "LANGSMITH_TRACING", "LANGCHAIN_TRACING_V2"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(scope="session")
def needs():
    """Gives a server's program. CI never skips for want of one."""

    def find(name):
        try:
            return program(name)
        except Missing as missing:
            return (pytest.fail if os.environ.get("CI") else pytest.skip)(str(missing))

    return find


@pytest.fixture(scope="session")
def postgres_server(needs):
    if url := os.environ.get("MNEMO_TEST_POSTGRES_URL"):
        yield url
    else:
        needs("initdb")
        with Postgres() as server:
            yield server.url


@pytest.fixture
def postgres_url(postgres_server):
    with new_schema(postgres_server) as url:
        yield url


@pytest.fixture
def sqlite_url(tmp_path):
    return f"sqlite:///{tmp_path / 'mnemo.db'}"


@pytest.fixture(scope="session")
def empty_file(tmp_path_factory):
    Gate(db=(path := tmp_path_factory.mktemp("empty") / "db")).close()
    return path


@pytest.fixture
def ready_sqlite_url(sqlite_url, empty_file, tmp_path):
    shutil.copy(empty_file, tmp_path / "mnemo.db")
    return sqlite_url


@pytest.fixture(scope="session")
def shared_schema(postgres_server):
    with new_schema(postgres_server) as url:
        Gate(db=url).close()
        yield url, (engine := sqlalchemy.create_engine(url))
        engine.dispose()


@pytest.fixture
def ready_postgres_url(shared_schema):
    url, engine = shared_schema
    guards = "".join(f"ALTER TABLE {table.name} {{0}} TRIGGER USER; " for table in APPEND_ONLY)
    emptying = "".join(
        f"DELETE FROM {name}; " for name in metadata.tables if "settings" not in name
    )
    emptying += "DELETE FROM mnemo_settings WHERE name <> 'key'; "
    with engine.begin() as connection:
        connection.exec_driver_sql(guards.format("DISABLE") + emptying + guards.format("ENABLE"))
    return url


@pytest.fixture(params=["sqlite", "postgres"])
def url(request):
    """An empty store. To make one anew would take longer than most tests do."""
    return request.getfixturevalue(f"ready_{request.param}_url")


@pytest.fixture
def open_gate(url):
    """Opens gates on the test's store, and checks at the end that the store is whole."""
    opened = []

    def opener(policy, **options):
        opened.append(Gate(policy, url, **options))
        return opened[-1]

    yield opener
    for gate in opened:
        gate.close()
    if opened:
        with Log(url) as log:
            assert log.verify() == []


@pytest.fixture
def stored(url):
    """Opens the store afresh, so that a test sees only what was committed."""
    opened = []

    def opener():
        opened.append(Log(url))
        return opened[-1]

    yield opener
    for log in opened:
        log.close()


@pytest.fixture
def shop():
    return Shop()


@pytest.fixture(params=["node-sync", "node-async", "middleware-sync", "middleware-async"])
def host(request):
    return Host(*request.param.split("-"))


@pytest.fixture(params=["sync", "async"])
def node_host(request):
    return Host("node", request.param)


@pytest.fixture(params=["sync", "async"])
def middleware_host(request):
    return Host("middleware", request.param)


@pytest.fixture(scope="session")
def outside_data():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("MNEMO_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip("The outside data is absent. Set MNEMO_TEST_DATA to its folder.")
    return folder


@pytest.fixture
def mnemo(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return Ran(status, *capsys.readouterr())

    return run
