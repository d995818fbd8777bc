"""Runs a policy's rules, and fails closed on whatever they do."""

import logging
from collections.abc import Iterator

from mnemo_agents.admission.draft import Draft, RuleView
from mnemo_agents.model.codec import clip
from mnemo_agents.model.data import printable, sketch
from mnemo_agents.model.errors import StoreError
from mnemo_agents.model.names import machine_of
from mnemo_agents.model.proposal import Step
from mnemo_agents.model.verdict import Reason
from mnemo_agents.policy.rules import Escalate, Reject, Rule

logger = logging.getLogger("mnemo_agents")


def violated_rules(step: Step, draft: Draft, *, lacks_input: bool = False) -> Iterator[Reason]:
    """`lacks_input` says that the step is rejected already for an entity that rules may rely on."""
    machine = machine_of(step.entity)
    for rule in draft.constraints.rules:
        if rule.covers(machine, step.action) and (
            objection := _run(rule, step, draft, lacks_input)
        ):
            yield Reason(
                "approval_required" if isinstance(objection, Escalate) else "rule_violated",
                rule.name,
                printable(clip(draft.request.redactor.text(str(objection.message)), 4000)),
                sketch(objection.expected),
                sketch(objection.actual),
                step.entity,
                shadow=rule.shadow,
            )


def _run(rule: Rule, step: Step, draft: Draft, lacks_input: bool) -> Reject | Escalate | None:
    try:
        answer: object = rule.check(step, RuleView(draft))
    except StoreError:
        raise
    except Exception as error:
        if lacks_input:
            return None
        message = f"The rule {rule.name} could not be checked: {type(error).__name__}: {error}"
        # A rule may well trip over an entity that is yet to be loaded. It will run again.
        if not draft.missing:
            redactor = draft.request.redactor
            logger.warning("%s", redactor.text(message), exc_info=not redactor)
        return Reject(message)
    if answer is None or answer is True:
        return None
    if isinstance(answer, Reject | Escalate):
        return answer
    if answer is False or isinstance(answer, str):
        return Reject(answer or f"The rule {rule.name} does not allow this.")
    return Reject(
        f"The rule {rule.name} returned a {type(answer).__name__}. A rule must return None, "
        "True, False, a message, Reject or Escalate."
    )
