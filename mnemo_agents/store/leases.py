"""Tells a tool that is still running from one whose process has died.

Leases run on the system's clock and not the gate's: a fixed clock would never end one.
"""

import os
import time
from functools import cache
from pathlib import Path

LEASE_SECONDS = 15.0
FIRST_BACKOFF_SECONDS = 1.0
MAX_BACKOFF_SECONDS = 300.0
# How long past its lease a process that is seen to be running keeps it. A tool that holds the GIL
# stops the thread that would renew it.
GRACE_SECONDS = 600.0

# The claims that this process is acting on.
in_use: set[str] = set()


def new_owner() -> str:
    return f"{_process_space()}/{os.getpid()}/{os.urandom(8).hex()}"


def lease_end() -> float:
    return time.time() + LEASE_SECONDS


def next_try(failures: int) -> float:
    return time.time() + min(FIRST_BACKOFF_SECONDS * 2.0 ** min(failures, 30), MAX_BACKOFF_SECONDS)


def is_abandoned(owner: str, lease_until: float) -> bool:
    overdue = time.time() - lease_until
    space, pid, _ = owner.split("/")
    if owner in in_use and overdue < GRACE_SECONDS:
        return False
    if not space or space != _process_space() or int(pid) == os.getpid():
        return overdue > 0
    # On this machine the process speaks for itself: it may be dead early, or alive late.
    try:
        state = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[0]
    except (OSError, IndexError):
        return overdue > 0 or not _exists(int(pid))
    return state == b"Z" or overdue > (0 if state in (b"T", b"t") else GRACE_SECONDS)


def _exists(pid: int) -> bool:
    """/proc may hide another user's processes."""
    try:
        os.kill(pid, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True


@cache
def _process_space() -> str:
    """Names the set of processes whose ids mean the same as ours. Empty where that is unknown."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot}-{Path('/proc/self/ns/pid').stat().st_ino}"
    except OSError:
        return ""
