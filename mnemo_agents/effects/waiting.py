"""Commits work that may first need a loader to run, or another call's tool to end."""

import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from mnemo_agents.admission.loading import Loaded, Unloaded
from mnemo_agents.commit import Busy, Committer
from mnemo_agents.concurrency import Scheduler
from mnemo_agents.effects.runner import enclosing

_T = TypeVar("_T")

# How long a call waits for another's running tool before it is rejected as a `scope_conflict`.
WAIT_SECONDS = 60.0
# Another run of the very same call has the only answer, so that one is given longer.
OWN_WAIT_SECONDS = 3600.0


@dataclass(slots=True)
class Progress:
    """What has been done for a request between its tries."""

    loaded: Loaded = field(default_factory=dict)
    # The ids of the effects that were running when it met them.
    waited_for: set[str] = field(default_factory=set)
    # Once this is off, a running effect is a reason to reject, and no longer to wait.
    may_wait: bool = True


async def commit_when_unblocked(
    committer: Committer,
    attempt: Callable[[Progress], _T],
    scheduler: Scheduler,
    undo: Callable[[_T], object] | None = None,
) -> _T:
    """Try `attempt` until it raises neither `Unloaded` nor `Busy`, and give its result.

    Between tries it loads, or waits. If the caller is cancelled while a try commits, `undo` gets
    that try's result.
    """
    began, progress = time.monotonic(), Progress()
    # An effect whose tool this code runs inside cannot end while it is waited for.
    inside = {effect.id for effect in enclosing.get()}
    is_queued = False
    async with AsyncExitStack() as queues:
        while True:
            try:
                return await scheduler.store(partial(attempt, progress), undo)
            except Unloaded as need:
                await committer.load(need, progress.loaded, scheduler)
                continue
            except Busy as busy:
                blockers, is_own = busy.effects, busy.is_own
            first = blockers[0]
            progress.waited_for.update(effect.id for effect in blockers)
            if not inside.isdisjoint(effect.id for effect in blockers):
                progress.may_wait = False
                continue
            # Code inside a tool does not queue, since those before it may be waiting for that tool.
            if not (is_queued or inside):
                name = first.id if is_own else first.entity
                await queues.enter_async_context(scheduler.queue((committer, first.tenant, name)))
                is_queued = True
            deadline = began + (OWN_WAIT_SECONDS if is_own else WAIT_SECONDS)
            progress.may_wait = await ends(committer, first.id, deadline, scheduler)


async def ends(committer: Committer, effect_id: str, deadline: float, scheduler: Scheduler) -> bool:
    """Wait until the effect is no longer running. False if the deadline comes first."""
    pause = 0.002
    while time.monotonic() < deadline:
        await scheduler.sleep(pause)
        effect = await scheduler.store(partial(committer.store.effect, effect_id))
        if effect is None or effect.status != "running":
            return True
        pause = min(pause * 1.5, 0.1)
    return False
