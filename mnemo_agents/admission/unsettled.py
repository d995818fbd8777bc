"""Step 7 of admission, for what the checks read rather than what the proposal writes.

A record whose tool is still running may yet be compensated. If a running refund frees some
budget and a new order spends it, the refund's failure leaves the budget overspent. So a
proposal must also pass with such records taken out. Effects of one tool are assumed to fail
together, which covers the worst case of any rule that sums or counts.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations
from typing import Any

from mnemo_agents.admission.draft import Draft
from mnemo_agents.admission.staging import fallout
from mnemo_agents.admission.steps import judge_steps
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.proposal import Proposal
from mnemo_agents.model.verdict import Reason

# Each tool doubles the cases. Past this many, the proposal waits instead.
MAX_TOOLS = 5


def reliance_on_unsettled(
    proposal: Proposal, draft: Draft, reasons: list[Reason]
) -> Iterator[Reason]:
    by_tool = _unsettled_effects(draft)
    if len(by_tool) > MAX_TOOLS:
        yield _conflict([effect for group in by_tool for effect in group], "unsettled", draft)
        return
    known = {(reason.code, reason.rule, reason.step) for reason in reasons}
    for size in range(1, len(by_tool) + 1):
        for groups in combinations(by_tool, size):
            failed = [effect for group in groups for effect in group]
            for reason in judge_steps(proposal, _without(failed, draft)):
                if not reason.shadow and (reason.code, reason.rule, reason.step) not in known:
                    yield _conflict(failed, reason.rule, draft)
                    return


def _unsettled_effects(draft: Draft) -> list[list[Effect]]:
    # An entity that the proposal writes has been checked as a scope.
    read = draft.entities_read - draft.scopes
    if not (read or draft.machines_read):
        return []
    holds = [hold for machine in draft.machines_read for hold in draft.source.holds_in(machine)]
    holds += (hold for hold in draft.source.holds_overlapping(read) if hold.scope in read)
    own = {*draft.settles, *draft.request.inside}
    effects = {hold.effect.id: hold.effect for hold in holds if hold.effect.id not in own}
    by_tool = defaultdict(list)
    for _, effect in sorted(effects.items()):
        by_tool[effect.tool].append(effect)
    return list(by_tool.values())


def _without(effects: list[Effect], draft: Draft) -> Draft:
    trial = draft.blank()
    for effect in effects:
        for record in fallout(effect, trial):
            trial.withdraw(record, by="")
        # If an undo tool fails, what it was to undo still stands in the world.
        if undone := effect.undoes and trial.record(effect.undoes):
            same: dict[str, Any] = {
                "action": undone.action,
                "data": undone.data,
                "once": undone.once,
            }
            trial.append(
                trial.record_id(),
                "transition",
                undone.entity,
                state_after=undone.state_after,
                **same,
            )
    return trial


def _conflict(effects: list[Effect], rule: str, draft: Draft) -> Reason:
    draft.blockers += effects
    first = effects[0]
    message = (
        f"This relies on an earlier {first.tool} of {first.entity}, which is "
        f"{first.status.replace('_', ' ')} and may yet fail."
    )
    return Reason("scope_conflict", rule, message, "done", first.status, record=first.id)
