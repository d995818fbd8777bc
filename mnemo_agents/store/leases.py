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


def new_owner() -> str:
    return f"{_process_space()}/{os.getpid()}/{os.urandom(8).hex()}"


def lease_end() -> float:
    return time.time() + LEASE_SECONDS


def next_try(failures: int) -> float:
    return time.time() + min(FIRST_BACKOFF_SECONDS * 2.0 ** min(failures, 30), MAX_BACKOFF_SECONDS)


def is_abandoned(owner: str, lease_until: float) -> bool:
    if lease_until < time.time():
        return True
    # On this machine there is no need to wait for the lease to end.
    space, pid, _ = owner.split("/")
    if not space or space != _process_space():
        return False
    try:
        os.kill(int(pid), 0)
    except ProcessLookupError:
        return True
    except PermissionError:
        pass
    return False


@cache
def _process_space() -> str:
    """Names the set of processes whose ids mean the same as ours. Empty where that is unknown."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot}-{Path('/proc/self/ns/pid').stat().st_ino}"
    except OSError:
        return ""
