"""Throwaway servers for tests and benchmarks, which listen on Unix sockets only.

`python -m benchmarks.servers` installs those that are missing, with apt, conda or Homebrew.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import psutil
import sqlalchemy

# Where conda-forge's builds go.
_PREFIX = Path(sys.prefix) / "servers"
# By program: its package in Debian, in conda-forge and in Homebrew.
_PACKAGES: dict[str, tuple[str | None, str | None, str | None]] = {
    "initdb": ("postgresql", "postgresql", "postgresql@17"),
    "pgbouncer": ("pgbouncer", None, "pgbouncer"),
    "temporal": (None, "temporalio-cli", "temporal"),
}
# These are installed when a test outside `make test` first needs them.
_FOR_EVERY_TEST = tuple(_PACKAGES)
_PACKAGES |= {
    "ollama": (None, "ollama=*=cpu*", "ollama"),
    "chromium": ("chromium", None, None),
    "etcd": (None, "etcd", "etcd"),
    "kube-apiserver": (None, "kubernetes-server", None),
    "kubectl": (None, "kubernetes-client", "kubernetes-cli"),
    "helm": (None, "kubernetes-helm", "helm"),
    "argo": (None, "argo-cli", "argo"),
}


class Missing(Exception):
    """A server's program is not installed."""


def program(name: str) -> str:
    # Debian and Homebrew keep PostgreSQL's programs off PATH.
    patterns = ("usr/lib/postgresql/*/bin", "opt/homebrew/opt/postgresql*/bin", "usr/sbin")
    folders = [folder for pattern in patterns for folder in sorted(Path("/").glob(pattern))[::-1]]
    places = [os.environ.get("PATH", ""), *folders, _PREFIX / "bin"]
    if found := shutil.which(name, path=os.pathsep.join(map(str, places))):
        return found
    sources = zip(("Debian", "conda-forge", "Homebrew"), _PACKAGES[name], strict=True)
    packages = ", or ".join(f"{source}'s {package}" for source, package in sources if package)
    raise Missing(f"{name} is not installed. Install {packages}.")


def installed(name: str) -> str:
    with suppress(Missing):
        return program(name)
    install(name)
    return program(name)


def install(name: str) -> None:
    debian, conda, brew = _PACKAGES[name]
    root = [] if os.geteuid() == 0 else ["sudo", "-n"]
    ways = []
    if debian and shutil.which("apt-get") and (not root or shutil.which("sudo")):
        apt = [*root, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
        ways.append([[*apt, "update"], [*apt, "install", "-y", debian]])
    for manager in filter(shutil.which, ("micromamba", "mamba", "conda") if conda else ()):
        verb = "install" if _PREFIX.exists() else "create"
        channel = ["--override-channels", "-c", "conda-forge"]
        ways.append([[manager, verb, "-y", "-q", "-p", str(_PREFIX), *channel, str(conda)]])
    if brew and shutil.which("brew"):
        ways.append([["brew", "install", brew]])
    for commands in ways:
        print(f"Installing {name}: {' '.join(commands[-1])}", flush=True)
        for command in commands:
            subprocess.run(command, stdout=subprocess.DEVNULL, check=False)
        with suppress(Missing):
            program(name)
            return


class _Server:
    # A shell's background job ignores SIGQUIT, and so does a child that sets no handler for it.
    _STOP = signal.SIGKILL

    def __init__(self) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="mnemo-"))
        # Neither server runs as root.
        self._user: dict[str, Any] = {"user": "nobody"} if os.geteuid() == 0 else {}
        if self._user:
            shutil.chown(self._folder, "nobody")
        self.url = f"postgresql+psycopg://postgres@/postgres?host={self._folder}"

    def _start(self, *command: object) -> None:
        with (self._folder / "log").open("a") as log:
            words = [str(word) for word in command]
            self._process = subprocess.Popen(words, stderr=log, cwd=self._folder, **self._user)
        engine = sqlalchemy.create_engine(self.url, poolclass=sqlalchemy.NullPool)
        for _ in range(3000):
            with suppress(sqlalchemy.exc.OperationalError), engine.connect():
                return
            if self._process.poll() is not None:
                break
            time.sleep(0.02)
        raise RuntimeError(f"{command[0]} did not start: {(self._folder / 'log').read_text()}")

    def _stop(self) -> None:
        self._process.send_signal(self._STOP)
        self._process.wait()

    def __exit__(self, *_: object) -> None:
        self._stop()
        shutil.rmtree(self._folder, ignore_errors=True)


class Postgres(_Server):
    _STOP = signal.SIGQUIT  # It handles this one, and takes its backends with it.

    def __enter__(self) -> Self:
        initdb = Path(program("initdb")).resolve()
        options = ["-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"]
        command = [str(initdb), "-D", "data", *options]
        subprocess.run(command, cwd=self._folder, check=True, capture_output=True, **self._user)
        self._command = initdb.with_name("postgres"), "-D", "data", "-h", "", "-k", self._folder
        self._start(*self._command)
        return self

    def crash_and_restart(self) -> None:
        """An immediate stop writes no checkpoint, so the server recovers as after a crash."""
        self._stop()
        self._start(*self._command)

    @contextmanager
    def stalled(self) -> Iterator[None]:
        """Its sockets stay open, and nothing answers."""
        self._process.send_signal(signal.SIGSTOP)
        ids = [
            self._process.pid,
            *(child.pid for child in psutil.Process(self._process.pid).children()),
        ]
        try:
            _signal_all(ids, signal.SIGSTOP)
            yield
        finally:
            _signal_all(ids, signal.SIGCONT)


class Standby(Postgres):
    """A streaming replica of another server, which can only be read."""

    def __init__(self, primary: Postgres) -> None:
        super().__init__()
        self._primary = primary

    def __enter__(self) -> Self:
        server = Path(self._primary._command[0])
        source = ["-h", str(self._primary._folder), "-U", "postgres"]
        copying = [str(server.with_name("pg_basebackup")), "-NR", "-c", "fast", "-D", "data"]
        subprocess.run([*copying, *source], cwd=self._folder, check=True, **self._user)
        self._command = server, "-D", "data", "-h", "", "-k", self._folder
        self._start(*self._command)
        return self


class PgBouncer(_Server):
    """In transaction mode, before the database and the schema that `url` names."""

    def __init__(self, url: str) -> None:
        super().__init__()
        self._behind = sqlalchemy.make_url(url)

    def __enter__(self) -> Self:
        behind = self._behind
        schema = str(behind.query.get("options", "=public")).partition("=")[2]
        place = f"host={behind.query.get('host', behind.host)} port={behind.port or 5432}"
        login = f"user={behind.username}" + f" password={behind.password}" * bool(behind.password)
        (self._folder / "ini").write_text(
            f"[databases]\npostgres = {place} dbname={behind.database} {login} "
            f"connect_query='SET search_path = {schema}'\n"
            f"[pgbouncer]\nlisten_addr =\nlisten_port = 5432\nunix_socket_dir = {self._folder}\n"
            "auth_type = any\npool_mode = transaction\ndefault_pool_size = 4\n"
            "server_round_robin = 1\nserver_login_retry = 0.1\n"
        )
        self._start(program("pgbouncer"), "ini")
        return self


def _signal_all(ids: list[int], number: signal.Signals) -> None:
    for pid in ids:
        with suppress(ProcessLookupError):
            os.kill(pid, number)


@contextmanager
def new_schema(server_url: str) -> Iterator[str]:
    """The URL of an empty schema, which is dropped afterwards."""
    server = sqlalchemy.make_url(server_url).set(drivername="postgresql+psycopg")
    admin = sqlalchemy.create_engine(
        server, isolation_level="AUTOCOMMIT", poolclass=sqlalchemy.NullPool
    )
    name = f"mnemo_test_{os.urandom(6).hex()}"
    with admin.connect() as connection:
        connection.exec_driver_sql(f"CREATE SCHEMA {name}")
    try:
        own = server.update_query_dict({"options": f"-csearch_path={name}"})
        yield own.render_as_string(hide_password=False)
    finally:
        with admin.connect() as connection:
            connection.exec_driver_sql(f"DROP SCHEMA {name} CASCADE")


if __name__ == "__main__":
    for wanted in _FOR_EVERY_TEST:
        with suppress(Missing):
            installed(wanted)
