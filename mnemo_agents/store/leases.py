"""Tells a tool that is still running from one whose process has died.

Leases run on the system's clock and not the gate's: a fixed clock would never end one.
"""

import hashlib
import os
import time
from functools import cache
from pathlib import Path

from mnemo_agents.store.schema import FORMAT_MARK

LEASE_SECONDS = 15.0
FIRST_BACKOFF_SECONDS = 1.0
MAX_BACKOFF_SECONDS = 300.0
# How long past its lease a process that is seen to be running keeps it. A tool that holds the GIL
# stops the thread that would renew it.
GRACE_SECONDS = 600.0

# The claims that this process is acting on.
in_use: set[str] = set()


def new_owner() -> str:
    """Make the token of one claim: the format, this machine, this process, and a random part."""
    return f"{FORMAT_MARK}{_process_space()}/{os.getpid()}/{os.urandom(8).hex()}"


def lease_end() -> float:
    """When a lease that is taken or renewed now runs out, in seconds since 1970."""
    return time.time() + LEASE_SECONDS


def next_try(failures: int) -> float:
    """When to try again after so many failures, in seconds since 1970. Each doubles the wait."""
    return time.time() + min(FIRST_BACKOFF_SECONDS * 2.0 ** min(failures, 30), MAX_BACKOFF_SECONDS)


def is_abandoned(owner: str, lease_until: float) -> bool:
    """Whether the process that holds a claim should be taken for dead."""
    overdue = time.time() - lease_until
    space, pid, _ = owner.removeprefix(FORMAT_MARK).split("/")
    if owner in in_use and overdue < GRACE_SECONDS:
        return False
    if not space or space != _process_space() or int(pid) == os.getpid():
        return overdue > 0
    # On this machine the process speaks for itself: it may be dead early, or alive late.
    try:
        state = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[0]
    except (OSError, IndexError):
        return overdue > 0 or not _exists(int(pid))
    if state == b"Z":  # it has died, and its parent has yet to notice
        return True
    is_stopped = state in (b"T", b"t")
    return overdue > (0 if is_stopped else GRACE_SECONDS)


def _exists(pid: int) -> bool:
    """Whether there is such a process. /proc may hide another user's."""
    try:
        os.kill(pid, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True


@cache
def _process_space() -> str:
    """Name the set of processes whose ids mean the same as ours. Empty where that is unknown."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        name = f"{boot}-{Path('/proc/self/ns/pid').stat().st_ino}"
    except OSError:
        return ""
    # Every effect keeps its last claim, so the name is kept short.
    return hashlib.sha256(name.encode()).hexdigest()[:12]
