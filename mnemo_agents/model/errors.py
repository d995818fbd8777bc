"""The exceptions that reach a developer. A proposer's mistakes are verdicts, not exceptions."""

from collections.abc import Iterator
from contextlib import contextmanager


class MnemoError(Exception):
    """Base of every error that this library raises. The message names the cause and the fix."""


class PolicyError(MnemoError, ValueError):
    """A policy is declared wrongly, or does not fit the tools that it is used with.

    It is raised at the line that made the mistake, or else when the policy first meets the tools.
    """


class StoreError(MnemoError):
    """The store could not be opened, read or written."""


class Corrupt(StoreError):
    """The database's own pages cannot be read."""


class MissingExtra(MnemoError, ImportError):
    """An optional dependency is not installed. The message names the extra to install."""


class Malformed(MnemoError, ValueError):
    """Input that the gate cannot use, such as a badly written name or an unknown id.

    A method raises it for an argument of yours. A proposal or a tool call that is malformed raises
    nothing: it gets a verdict with the code `malformed`.
    """


class Unstorable(Malformed):
    """Input that is past a limit, or that the log cannot hold as it is."""


class Undecidable(Malformed):
    """An escalation cannot be approved or rejected any more.

    It has been decided the other way, it has expired, or its conversation has moved on. The first
    decision stands. It is a kind of `Malformed`.
    """


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turn a failed import of an optional dependency into `MissingExtra`."""
    try:
        yield
    except ImportError as error:
        missing = error.name or "a package"
        raise MissingExtra(f"This needs {missing}. Install mnemo-agents[{extra}].") from None
