"""The exceptions that reach a developer. A proposer's mistakes are verdicts, not exceptions."""

from collections.abc import Iterator
from contextlib import contextmanager


class MnemoError(Exception):
    """Base of every error that this library raises. The message names the cause and the fix."""


class PolicyError(MnemoError, ValueError):
    """A policy is declared wrongly, or does not fit the tools that it is used with."""


class StoreError(MnemoError):
    """The store could not be opened, read or written."""


class MissingExtra(MnemoError, ImportError):
    """An optional dependency is not installed."""


class Malformed(MnemoError, ValueError):
    """Input that cannot be judged. The gate turns it into a `malformed` verdict."""


class Unstorable(Malformed):
    """Input that is past a limit, or that the log cannot hold as it is."""


class Undecidable(Malformed):
    """An escalation that has been decided otherwise, has expired, or waits no more."""


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Around the import of an optional dependency."""
    try:
        yield
    except ImportError as error:
        missing = error.name or "a package"
        raise MissingExtra(f"This needs {missing}. Install mnemo-agents[{extra}].") from None
