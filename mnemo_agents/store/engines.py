"""From what a user names as their database to a SQLAlchemy engine."""

import os
import re
from pathlib import Path

from sqlalchemy import URL, Engine, StaticPool, create_engine, make_url
from sqlalchemy.exc import ArgumentError

from mnemo_agents.model.errors import StoreError

DEFAULT_LOCATION = "sqlite:///mnemo.db"

# How long a transaction waits for its turn before it gives up.
BUSY_SECONDS = 30

Location = str | os.PathLike[str] | URL | Engine

_EXAMPLES = "Use a URL such as sqlite:///mnemo.db or postgresql://user@host/name."
# libpq's `host=... password=...`, or a URL that has lost its scheme. Neither may name a new file.
_NO_PATH = re.compile(
    r"(^|[\s;])(host|hostaddr|server|dbname|user|password|port|service|sslmode)\s*=|^[^/\\]+:[^/\\]*@",
    re.IGNORECASE,
)


def engine_for(location: Location) -> Engine:
    if isinstance(location, Engine):
        _check_supported(location.url)
        if in_memory(location.url) and not isinstance(location.pool, StaticPool):
            raise StoreError(
                "This in-memory Engine gives each thread a database of its own. Pass the URL "
                "'sqlite://' instead, or create the Engine with poolclass=StaticPool."
            )
        return location

    url = _url_of(location)
    _check_supported(url)
    try:
        if url.get_backend_name() == "postgresql":
            # The store begins each transaction itself, in one round trip with its settings.
            url = url.set(query={"connect_timeout": "5", "client_encoding": "utf8", **url.query})
            return create_engine(
                url, isolation_level="AUTOCOMMIT", max_overflow=25, hide_parameters=True
            )
        options = {"timeout": BUSY_SECONDS, "check_same_thread": False}
        pool = {"poolclass": StaticPool} if in_memory(url) else {"max_overflow": -1}
        return create_engine(url, connect_args=options, hide_parameters=True, **pool)
    except ImportError as error:
        raise StoreError(
            f"The database driver {error.name} is missing. Install mnemo-agents[postgres]."
        ) from None
    except ArgumentError as error:
        raise StoreError(f"{str(error).splitlines()[0]}. {_EXAMPLES}") from None


def describe(engine: Engine) -> str:
    """The database's name for messages, without credentials."""
    return engine.url.set(query={}).render_as_string(hide_password=True)


def sqlite_file(engine: Engine) -> Path | None:
    url = engine.url
    plain_file = url.get_backend_name() == "sqlite" and not in_memory(url) and not url.query
    return Path(url.database or "") if plain_file else None


def _url_of(location: object) -> URL:
    if isinstance(location, os.PathLike) or (isinstance(location, str) and "://" not in location):
        path = os.fspath(location)
        is_other = _NO_PATH.search(path) and not os.path.isfile(path)
        if (
            is_other
            or not path.strip()
            or (path.startswith(("sqlite:", "postgres")) and ":" in path)
        ):
            raise StoreError(f"That is neither a database's URL nor a file's path. {_EXAMPLES}")
        return URL.create("sqlite", database=path)
    if not isinstance(location, str | URL):
        raise StoreError(f"A {type(location).__name__} is not a database. {_EXAMPLES}")
    try:
        url = make_url(location)
    except (ArgumentError, ValueError):
        raise StoreError(f"The database's URL cannot be read. {_EXAMPLES}") from None
    if url.drivername in ("postgres", "postgresql", "postgresql+psycopg2"):
        return url.set(drivername="postgresql+psycopg")
    return url


def _check_supported(url: URL) -> None:
    backend, _, driver = url.drivername.partition("+")
    is_known = backend == "sqlite" or (
        backend == "postgresql" and driver in ("", "psycopg", "psycopg2")
    )
    if not is_known or driver.startswith("aio"):
        raise StoreError(
            f"{url.drivername} is not supported: the store needs SQLite, or PostgreSQL with "
            f"psycopg, through a synchronous driver, which async code can use too. {_EXAMPLES}"
        )


def in_memory(url: URL) -> bool:
    return url.get_backend_name() == "sqlite" and url.database in (None, "", ":memory:")
