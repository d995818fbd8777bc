"""An async engine or URL leads the store to the very database that the application uses."""

import asyncio
import socket
import ssl
import struct
import threading
from pathlib import Path

import pytest
import sqlalchemy
from sqlalchemy import NullPool, event, make_url, text
from sqlalchemy.ext.asyncio import create_async_engine

from benchmarks.servers import Postgres
from mnemo_agents import Gate, Log, StoreError
from tests.support.shop import place, shop_policy


def place_an_order(db):
    with Gate(shop_policy(), db) as gate:
        assert gate.submit(place("1")).outcome == "admitted"


def orders_in(db):
    with Log(db) as log:
        return [order.name for order in log.view().find("order")]


def orders_seen_through(engine):
    """What the application itself finds, through its own driver."""

    async def read():
        async with engine.connect() as connection:
            query = text("SELECT entity FROM mnemo_entities WHERE machine = 'order'")
            found = list(await connection.scalars(query))
        await engine.dispose()
        return found

    return asyncio.run(read())


def apart(postgres_url, driver):
    """The test's URL for another driver and without its schema, and that schema."""
    url = make_url(postgres_url)
    schema = url.query["options"].rpartition("=")[2]
    return url.difference_update_query(["options"]).set(drivername=f"postgresql+{driver}"), schema


def test_an_aiosqlite_url_opens_its_file(tmp_path):
    place_an_order(f"sqlite+aiosqlite:///{tmp_path}/app.db")
    assert orders_in(tmp_path / "app.db") == ["order:1"]


@pytest.mark.parametrize("path", ["app.db", "app.db?timeout=3", "file:{tmp}/app.db?uri=true"])
def test_an_aiosqlite_engine_keeps_its_file_in_another_directory(tmp_path, monkeypatch, path):
    monkeypatch.chdir(tmp_path)
    engine = create_async_engine(f"sqlite+aiosqlite:///{path.format(tmp=tmp_path)}")
    (elsewhere := tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(elsewhere)

    place_an_order(engine)

    assert (orders_seen_through(engine), list(elsewhere.iterdir())) == (["order:1"], [])


def test_the_users_engine_keeps_its_pool_and_its_connection(tmp_path):
    async def application():
        url = f"sqlite+aiosqlite:///{tmp_path}/app.db"
        engine = create_async_engine(url, poolclass=sqlalchemy.AsyncAdaptedQueuePool)
        async with engine.begin() as connection:
            await connection.execute(text("CREATE TEMP TABLE mine AS SELECT 7 AS n"))
        pool, used = engine.pool, []
        event.listen(pool, "checkout", lambda *_: used.append(True))
        place_an_order(engine)
        assert orders_in(engine.sync_engine) == ["order:1"]
        assert (engine.pool, used) == (pool, [])
        async with engine.connect() as connection:
            assert await connection.scalar(text("SELECT n FROM mine")) == 7
        await engine.dispose()

    asyncio.run(application())


@pytest.mark.parametrize(
    "path", ["", "/:memory:", "/file::memory:?uri=true", "/file:a?mode=memory&uri=true"]
)
def test_an_engine_in_memory_is_refused(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(StoreError, match=r"in memory.*Give the engine a file"):
        place_an_order(create_async_engine(f"sqlite+aiosqlite://{path}"))
    assert list(tmp_path.iterdir()) == []


def test_a_url_in_memory_gives_a_store_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Gate(shop_policy(), "sqlite+aiosqlite://") as gate:
        assert gate.submit(place("1")).outcome == "admitted"
        with Gate(shop_policy(), "sqlite+aiosqlite://") as other:
            assert [one.view().get("order:1").exists for one in (gate, other)] == [True, False]
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("driver", "options"),
    [
        ("psycopg_async", {}),
        ("asyncpg", {"prepared_statement_cache_size": "0", "ssl": "disable", "timeout": "2.5"}),
    ],
)
def test_an_async_postgres_url_opens_its_database(postgres_url, driver, options):
    url = make_url(postgres_url).set(drivername=f"postgresql+{driver}").update_query_dict(options)
    place_an_order(url.render_as_string(hide_password=False))
    assert orders_in(postgres_url) == ["order:1"]


@pytest.mark.parametrize("driver", ["asyncpg", "psycopg", "psycopg_async"])
def test_connect_args_choose_the_postgres_database_and_schema(postgres_url, driver):
    url, schema = apart(postgres_url, driver)
    if driver == "asyncpg":
        settings = {"search_path": f"{schema}, pg_temp", "application_name": "my \\ shop"}
        given = {"database": url.database, "server_settings": settings, "statement_cache_size": 0}
    else:
        given = {"dbname": url.database, "options": f"-csearch_path={schema}", "autocommit": False}
    engine = create_async_engine(url.set(database="not_this_one"), connect_args=given)

    place_an_order(engine)

    assert orders_seen_through(engine) == orders_in(postgres_url) == ["order:1"]


def test_a_postgres_password_is_used_and_a_schema_that_asyncpg_ignores_is_not(needs, monkeypatch):
    needs("initdb")
    with Postgres() as server:
        admin = sqlalchemy.create_engine(server.url, poolclass=NullPool)
        with admin.begin() as connection:
            connection.exec_driver_sql("CREATE ROLE shop SUPERUSER LOGIN PASSWORD 'p@ss/w rd'")
            connection.exec_driver_sql("CREATE SCHEMA other")
            rules = Path(connection.scalar(text("SHOW hba_file")))
        rules.write_text("local all shop scram-sha-256\n" + rules.read_text())
        server.crash_and_restart()
        monkeypatch.setenv("PGOPTIONS", "-csearch_path=other")
        url = make_url(server.url).set(drivername="postgresql+asyncpg", username="shop")
        right, wrong = url.set(password="p@ss/w rd"), url.set(password="hunter2")

        with pytest.raises(StoreError, match="password authentication failed") as raised:
            place_an_order(create_async_engine(wrong))
        engine = create_async_engine(wrong, connect_args={"password": right.password})
        place_an_order(engine)

        assert "hunter2" not in str(raised.value)
        assert orders_seen_through(engine) == ["order:1"]
        for db in (create_async_engine(right), right.render_as_string(hide_password=False)):
            assert orders_in(db) == ["order:1"]
            with Log(db) as log:
                assert "w rd" not in repr(log)


@pytest.fixture
def server_without_tls():
    """A port that declines TLS, and all that a client went on to send it in the clear."""
    heard = []

    def serve():
        connection, _ = listener.accept()
        with connection:
            # The requests for TLS and for GSSAPI's encryption.
            requests = [struct.pack("!II", 8, code) for code in (80877103, 80877104)]
            while (message := connection.recv(4096)) in requests:
                connection.sendall(b"N")
            heard.append(message)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(30)
        thread = threading.Thread(target=serve)
        thread.start()
        yield listener.getsockname()[1], lambda: thread.join() or b"".join(heard)
        thread.join()


@pytest.mark.parametrize(
    ("rest", "connect_args", "is_plain"),
    [
        ("asyncpg://{}?ssl=require", None, False),
        ("asyncpg://{}?sslmode=require", None, False),
        ("asyncpg://{}?ssl=verify-full", {}, False),
        ("asyncpg://{}?ssl=disable", {"ssl": "require"}, False),
        ("asyncpg://{}", {"ssl": True}, False),
        ("psycopg_async://{}", {"sslmode": "require"}, False),
        ("asyncpg://{}", {"ssl": False}, True),
    ],
)
def test_tls_is_never_dropped(server_without_tls, rest, connect_args, is_plain):
    port, heard = server_without_tls
    db = "postgresql+" + rest.format(f"shop@127.0.0.1:{port}/orders")
    if connect_args is not None:
        db = create_async_engine(db, connect_args=connect_args)

    with pytest.raises(StoreError) as raised:
        place_an_order(db)

    assert (b"orders" in heard()) == is_plain
    assert ("SSL was required" in str(raised.value)) != is_plain


@pytest.mark.parametrize(
    ("query", "told"),
    [
        ("ssl=true", "'ssl' must be one of"),
        ("ssl=require&sslmode=disable", "disagrees"),
        ("timeout=soon", "number of seconds"),
        ("dsn=postgresql://u:hunter2@/other", "'dsn'"),
        ("schema=app", 'invalid connection option "schema"'),
    ],
)
def test_an_asyncpg_url_with_a_bad_option_is_refused(tmp_path, query, told):
    with pytest.raises(StoreError, match=told) as raised:
        place_an_order(f"postgresql+asyncpg://u:hunter2@/db?host={tmp_path}&{query}")
    assert "hunter2" not in str(raised.value)


def never_called(*_, **__):
    raise AssertionError("The store used the application's engine.")


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"async_creator": never_called}, "async_creator"),
        ({"creator": never_called}, "creator"),
        ({"connect_args": {"async_creator_fn": never_called}}, "async_creator_fn"),
        ({"connect_args": {"password": never_called}}, "'password'"),
        ({"connect_args": {"ssl": ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)}}, "SSLContext|'ssl'"),
        ({"execution_options": {"schema_translate_map": {None: "app"}}}, "schema_translate_map"),
    ],
)
@pytest.mark.parametrize(
    "url", ["sqlite+aiosqlite:///{}/app.db", "postgresql+asyncpg://u:hunter2@/db?host={}"]
)
def test_an_engine_that_may_lead_elsewhere_is_refused(tmp_path, url, options, told):
    with pytest.raises(StoreError, match=f"({told}).*Pass a synchronous Engine") as raised:
        place_an_order(create_async_engine(url.format(tmp_path), **options))
    assert ("hunter2" in str(raised.value), list(tmp_path.iterdir())) == (False, [])


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("name", ["do_connect", "connect", "checkout", "engine_connect", "begin"])
def test_a_listener_that_may_choose_a_schema_is_refused(tmp_path, name, named):
    engine = create_async_engine(f"postgresql+asyncpg://u@/db?host={tmp_path}")
    event.listen(engine.sync_engine, name, never_called, named=named)
    for db in (engine, engine.execution_options(logging_token="copy")):
        with pytest.raises(StoreError, match=f"{name}.*Pass a synchronous Engine"):
            place_an_order(db)
