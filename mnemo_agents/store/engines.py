"""Turns what a user names as their database into a synchronous SQLAlchemy engine.

A synchronous `Engine` is used as it is. For a path, a URL or an `AsyncEngine`, the store makes an
engine of its own, with the standard library's SQLite driver or with psycopg 3.
"""

import inspect
import math
import os
import re
import ssl
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Protocol, runtime_checkable

from sqlalchemy import URL, Engine, NullPool, StaticPool, create_engine, make_url
from sqlalchemy.exc import ArgumentError

from mnemo_agents.model.errors import StoreError

DEFAULT_LOCATION = "sqlite:///mnemo.db"

# How long a transaction waits for its turn before it gives up.
BUSY_SECONDS = 30


@runtime_checkable
class AsyncEngine(Protocol):
    """SQLAlchemy's `AsyncEngine`, which is not imported because it needs greenlet."""

    @property
    def sync_engine(self) -> Engine: ...
    async def dispose(self) -> None: ...


Location = str | os.PathLike[str] | URL | Engine | AsyncEngine

_EXAMPLES = "Use a URL such as sqlite:///mnemo.db or postgresql://user@host/name."
# libpq's `host=... password=...`, or a URL that has lost its scheme. Neither may name a new file.
_NO_PATH = re.compile(
    r"(^|[\s;])(host|hostaddr|server|dbname|user|password|port|service|sslmode)\s*=|^[^/\\]+:[^/\\]*@",
    re.IGNORECASE,
)

_PSYCOPG = "postgresql+psycopg"
_ASYNCPG = "postgresql+asyncpg"
# The driver that the store uses in place of each of these.
_OWN_DRIVERS = {
    "postgres": _PSYCOPG,
    "postgresql": _PSYCOPG,
    "postgresql+psycopg2": _PSYCOPG,
    "postgresql+psycopg_async": _PSYCOPG,
    "sqlite+aiosqlite": "sqlite",
}


def engine_for(location: Location) -> Engine:
    """Give the engine for a location, without connecting. Only a user's `Engine` is not new."""
    if isinstance(location, AsyncEngine):
        return _create_engine(_url_of_async_engine(location.sync_engine))
    if not isinstance(location, Engine):
        return _create_engine(_url_of(location))
    if location.dialect.is_async:
        return _create_engine(_url_of_async_engine(location))

    _check_supported(location.url)
    if in_memory(location.url) and not isinstance(location.pool, StaticPool):
        raise StoreError(
            "This in-memory Engine gives each thread a database of its own. Pass the URL "
            "'sqlite://' instead, or create the Engine with poolclass=StaticPool."
        )
    return location


def describe(engine: Engine) -> str:
    """Name the database for messages, without credentials."""
    return engine.url.set(query={}).render_as_string(hide_password=True)


def in_memory(url: URL) -> bool:
    """Whether the URL is of an SQLite database that has no file."""
    return url.get_backend_name() == "sqlite" and url.database in (None, "", ":memory:")


def sqlite_file(engine: Engine) -> Path | None:
    """The engine's SQLite file, if its URL is a plain path with no query string."""
    url = engine.url
    if url.get_backend_name() != "sqlite" or in_memory(url) or url.query:
        return None
    return Path(url.database or "")


def _create_engine(url: URL) -> Engine:
    """Make an engine that is the store's own."""
    _check_supported(url)
    try:
        if url.get_backend_name() == "postgresql":
            # The store begins each transaction itself, in one round trip with its settings.
            url = url.set(query={"connect_timeout": "5", "client_encoding": "utf8", **url.query})
            return create_engine(
                url,
                isolation_level="AUTOCOMMIT",
                pool_size=20,
                max_overflow=10,
                pool_use_lifo=True,
                hide_parameters=True,
            )
        options = {"timeout": BUSY_SECONDS, "check_same_thread": False}
        # The store keeps its idle connections itself. Ctrl-C can leave a pool's own lock held.
        pool = StaticPool if in_memory(url) else NullPool
        return create_engine(url, connect_args=options, hide_parameters=True, poolclass=pool)
    except ImportError as error:
        raise StoreError(
            f"The database driver {error.name} is missing. Install mnemo-agents[postgres]."
        ) from None
    except ArgumentError as error:
        raise StoreError(f"{str(error).splitlines()[0]}. {_EXAMPLES}") from None


def _url_of(location: object) -> URL:
    """Read a path or a URL, and give it the store's own driver."""
    if isinstance(location, os.PathLike) or (isinstance(location, str) and "://" not in location):
        return _url_of_path(os.fspath(location))
    if not isinstance(location, str | URL):
        raise StoreError(f"A {type(location).__name__} is not a database. {_EXAMPLES}")
    try:
        url = make_url(location)
    except (ArgumentError, ValueError):
        raise StoreError(f"The database's URL cannot be read. {_EXAMPLES}") from None
    if url.drivername == _ASYNCPG:
        # Several hosts are written as a repeated option, which both dialects read alike.
        hosts = {name: value for name, value in url.query.items() if name in ("host", "port")}
        return url.set(drivername=_PSYCOPG, query={**_from_asyncpg(url.query), **hosts})
    return url.set(drivername=_OWN_DRIVERS.get(url.drivername, url.drivername))


def _url_of_path(path: str) -> URL:
    """Take text for an SQLite file's path, unless it looks like a mistyped URL."""
    is_connection_string = _NO_PATH.search(path) and not os.path.isfile(path)
    is_broken_url = path.startswith(("sqlite:", "postgres")) and ":" in path
    if is_connection_string or is_broken_url or not path.strip():
        raise StoreError(f"That is neither a database's URL nor a file's path. {_EXAMPLES}")
    return URL.create("sqlite", database=path)


def _check_supported(url: URL) -> None:
    backend, _, driver = url.drivername.partition("+")
    is_sqlite = backend == "sqlite" and not driver.startswith("aio")
    is_postgres = backend == "postgresql" and driver in ("", "psycopg", "psycopg2")
    if not (is_sqlite or is_postgres):
        raise StoreError(
            f"{url.drivername} is not supported: the store needs SQLite, or PostgreSQL through "
            f"psycopg or asyncpg. {_EXAMPLES}"
        )


# Async engines
#
# The store never connects through one. It works out where the engine would connect, and goes there
# with its own driver. Whatever could lead elsewhere, and cannot be carried over, is refused.

# Options that tune a driver, and say nothing of where it connects or how securely.
_SQLITE_TUNING = frozenset(
    {
        "autocommit",
        "cached_statements",
        "check_same_thread",
        "detect_types",
        "isolation_level",
        "iter_chunk_size",
        "loop",
        "timeout",
    }
)
_PSYCOPG_TUNING = frozenset(
    {"autocommit", "context", "cursor_factory", "prepare_threshold", "row_factory"}
)
_ASYNCPG_TUNING = frozenset(
    {
        "async_fallback",
        "command_timeout",
        "connection_class",
        "loop",
        "max_cacheable_statement_size",
        "max_cached_statement_lifetime",
        "prepared_statement_cache_size",
        "prepared_statement_name_func",
        "record_class",
        "statement_cache_size",
    }
)
_SSL_MODES = ("disable", "allow", "prefer", "require", "verify-ca", "verify-full")
_IN_MEMORY_URI = re.compile(r"^file:(:memory:)?(\?|$)|[?&](mode=memory|vfs=memdb)")
# Where the listeners come from that SQLAlchemy gives to every engine.
_BUILT_IN_LISTENERS = (
    "sqlalchemy.engine.create",
    "sqlalchemy.engine.default",
    "sqlalchemy.util.langhelpers",
)


def _url_of_async_engine(engine: Engine) -> URL:
    """The URL by which the store's own driver reaches the database of an async engine."""
    dialect = engine.dialect
    if dialect.driver not in ("aiosqlite", "asyncpg", "psycopg"):
        _check_supported(engine.url)
        raise _cannot_follow(f"the driver {dialect.driver}")
    arguments, options = _connect_arguments(engine)
    if None in (engine.get_execution_options().get("schema_translate_map") or {}):
        raise _cannot_follow("a schema_translate_map")
    if dialect.name == "sqlite":
        return _url_of_aiosqlite(engine.url, str(arguments[0]), options)

    _check_no_listeners(engine)
    if dialect.driver == "asyncpg":
        return _postgres_url(_from_asyncpg(options))
    kept = {name: value for name, value in options.items() if name not in _PSYCOPG_TUNING}
    return _postgres_url(_as_text(kept))


def _connect_arguments(engine: Engine) -> tuple[Sequence[object], Mapping[str, object]]:
    """What an engine passes to its driver's `connect`: its URL's parts and its `connect_args`.

    SQLAlchemy keeps them only in the closure of the pool's creator. Its one public way to see them
    is to add a listener and connect, which would change the user's engine. If they are not found
    where they are expected, the engine is refused.
    """
    if list(engine.dialect.dispatch.do_connect):
        raise _cannot_follow("a do_connect listener")
    creator = getattr(engine.pool, "_creator", None)
    if inspect.isfunction(creator) and creator.__module__ == "sqlalchemy.engine.create":
        found = inspect.getclosurevars(creator).nonlocals
        arguments = found.get("cargs_tup", found.get("cargs"))
        if found.get("dialect") is engine.dialect and arguments is not None and "cparams" in found:
            return arguments, found["cparams"]
    raise _cannot_follow("an async_creator, a creator or a pool of its own")


def _check_no_listeners(engine: Engine) -> None:
    """Refuse the listeners in which applications set a PostgreSQL `search_path` or role."""
    for target, events in (
        (engine.pool, ("first_connect", "connect", "checkout")),
        (engine, ("engine_connect", "begin")),
    ):
        for event in events:
            for listener in getattr(target.dispatch, event):
                if getattr(listener, "__module__", None) not in _BUILT_IN_LISTENERS:
                    raise _cannot_follow(f"a listener for {event!r}, which may choose a schema")


def _url_of_aiosqlite(url: URL, file: str, options: Mapping[str, object]) -> URL:
    """The URL of the file that an aiosqlite engine opens."""
    if in_memory(url) or _IN_MEMORY_URI.search(file):
        raise StoreError(
            "This AsyncEngine's database is in memory, where the store's own connection cannot "
            "reach it. Give the engine a file, or pass the URL 'sqlite://' for a separate store."
        )
    for name in options:
        if name not in _SQLITE_TUNING and name != "uri":
            raise _cannot_follow(f"the option {name!r}")
    if file.startswith("file:") and options.get("uri"):
        return url.set(drivername="sqlite")
    # The engine made its path absolute when it was created, perhaps in another working directory.
    return URL.create("sqlite", database=os.path.abspath(file))


def _postgres_url(options: dict[str, str]) -> URL:
    """Put libpq's options together as a URL. Messages show all of it but the password and query."""
    host = None
    port = None
    if re.fullmatch(r"[\w.-]+", options.get("host", "")) and options.get("port", "0").isdigit():
        host = options.pop("host")
        if "port" in options:
            port = int(options.pop("port"))
    user = options.pop("user", None)
    password = options.pop("password", None)
    database = options.pop("dbname", None)
    return URL.create(_PSYCOPG, user, password, host, port, database, options)


def _from_asyncpg(given: Mapping[str, object]) -> dict[str, str]:
    """Translate asyncpg's options into libpq's.

    An option that is not known here is passed on, and libpq refuses it if it does not know it.
    """
    options = {
        name: value
        for name, value in given.items()
        if name not in _ASYNCPG_TUNING and value is not None
    }
    translated = _tls_options(options.pop("ssl", None))
    if options.pop("direct_tls", False):
        translated["sslnegotiation"] = "direct"
    if "database" in options:
        translated["dbname"] = options.pop("database")
    if "timeout" in options:
        translated["connect_timeout"] = _whole_seconds(options.pop("timeout"))
    if "server_settings" in options:
        translated["options"] = _server_options(options.pop("server_settings"))

    for name, value in translated.items():
        if options.setdefault(name, value) != value:
            raise StoreError(
                f"The database's {name!r} disagrees with asyncpg's option for the same thing. "
                "Keep one of them."
            )
    # Otherwise libpq would take a search_path from PGOPTIONS, which asyncpg does not read.
    options.setdefault("options", "")
    return _as_text(options)


def _tls_options(given: object) -> dict[str, object]:
    """libpq's options for asyncpg's `ssl`. They never ask for less than it does."""
    if given is None:
        return {}
    if given is False:
        return {"sslmode": "disable"}
    if given is True:
        # asyncpg then checks the certificate and the host's name against Python's authorities.
        authorities = ssl.get_default_verify_paths().cafile or "system"
        return {"sslmode": "verify-full", "sslrootcert": authorities}
    if isinstance(given, ssl.SSLContext):
        raise _cannot_follow("an SSLContext")
    # asyncpg's own `SSLMode` is an enum.
    mode = str(getattr(given, "name", given)).replace("_", "-")
    if mode not in _SSL_MODES:
        raise StoreError(f"The database's option 'ssl' must be one of {', '.join(_SSL_MODES)}.")
    return {"sslmode": mode}


def _whole_seconds(given: object) -> int:
    try:
        return math.ceil(float(str(given)))
    except (ValueError, OverflowError):
        raise StoreError("The database's option 'timeout' must be a number of seconds.") from None


def _server_options(settings: object) -> str:
    """libpq's `options` for asyncpg's `server_settings`, such as a `search_path`."""
    if not isinstance(settings, Mapping):
        raise _cannot_follow("server_settings that are not a mapping")
    words = []
    for name, value in settings.items():
        escaped = re.sub(r"([\\\s])", r"\\\1", f"{name}={value}")
        words.append(f"-c {escaped}")
    return " ".join(words)


def _as_text(options: Mapping[str, object]) -> dict[str, str]:
    """Write options as libpq takes them. No error shows a value, which may be a secret."""
    written = {}
    for name, value in options.items():
        if value is None:
            continue
        if name in ("host", "port") and isinstance(value, list | tuple):
            written[name] = ",".join(str(item) for item in value)
        elif isinstance(value, str | int | os.PathLike) and name not in ("dsn", "conninfo"):
            written[name] = str(value)
        else:
            raise _cannot_follow(f"the option {name!r} in a form that psycopg cannot take")
    return written


def _cannot_follow(what: str) -> StoreError:
    return StoreError(
        f"The store opens an async database with a synchronous driver of its own, and this one has "
        f"{what}, so it cannot be sure to connect in the same way. Pass a synchronous Engine, or a "
        "URL that says it all, such as "
        "postgresql://user@host/name?sslmode=verify-full&options=-csearch_path%3Dapp."
    )
