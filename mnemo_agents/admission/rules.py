"""Runs a policy's own code, and fails closed on whatever it does."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal
from functools import partial
from itertools import islice
from types import GeneratorType
from weakref import ref

from mnemo_agents.admission.draft import Draft, RuleView
from mnemo_agents.model.cleanup import setting
from mnemo_agents.model.codec import clip
from mnemo_agents.model.conversation import CallView, Charge, Note
from mnemo_agents.model.data import Data, printable, sketch
from mnemo_agents.model.entity import EXACT, View
from mnemo_agents.model.erased import NeedsErased, guarded, touched
from mnemo_agents.model.errors import StoreError
from mnemo_agents.model.names import machine_of, name_or_none
from mnemo_agents.model.proposal import Step
from mnemo_agents.model.recollection import History, Memory
from mnemo_agents.model.text import logger
from mnemo_agents.model.verdict import Code, Reason
from mnemo_agents.policy.rules import Escalate, Reject
from mnemo_agents.rules.base import CallRule

MAX_OBJECTIONS = 100

Objection = Reject | Escalate


def judge_call(tool: str, args: Data, charge_id: str, draft: Draft) -> Iterator[Reason]:
    """Yield the objections of every call rule on a tool.

    `charge_id` is what the call is charged under: its effect's id, or a read's key.
    """
    for rule in draft.constraints.call_rules_of(tool):
        # Each rule gets a call of its own, so that the verdict can tell what each one read.
        call = CallView(tool, args, draft.request.tenant, draft.request.turn, draft.source)
        for reason in rule.judge(call, _DraftAdmission(draft, rule, charge_id)):
            yield replace(reason, shadow=rule.shadow)

        # What the rule has kept beyond its own run is read whole, while the transaction lasts.
        parts = [ref(part) for part in vars(call).values() if isinstance(part, History | Memory)]
        del call
        for part in parts:
            if (kept := part()) is not None:
                with suppress(NeedsErased):
                    kept.copy()


class _DraftAdmission:
    """A draft as one call rule sees it. `rules.base.Admission` describes each member."""

    def __init__(self, draft: Draft, rule: CallRule, charge_id: str) -> None:
        self._draft = draft
        self._rule = rule
        self._charge_id = charge_id
        request = draft.request
        self.now = draft.now
        self.seen = draft.saw.setdefault(rule.name, {})
        self.choices = request.call.choices if request.call else None
        self.redactor = request.redactor

    def ask(self, function: Callable[[View], object]) -> tuple[list[Reason], Mapping[str, object]]:
        name = self._rule.name
        view = RuleView(self._draft, shadow=self._rule.shadow)
        found = objections(name, partial(function, view), self._draft)
        reasons = [
            as_reason(objection, name, None, self._draft, shadow=self._rule.shadow)
            for objection in found
        ]
        return reasons, view.seen

    def charge(self, counter: str, amount: Decimal, within: timedelta | None) -> Decimal:
        used = self._draft.source.charged(counter, self.now, within)
        # The earlier steps of the same plan count too, though they are not stored yet.
        for earlier in self._draft.charges:
            if earlier.counter == counter and earlier.id != self._charge_id:
                used = EXACT.add(used, earlier.amount)
        self._draft.charges[Charge(counter, self._charge_id, amount)] = None
        return used

    def sources(self, thread: str, clues: Sequence[str] = ()) -> Iterable[Note]:
        return self._draft.source.sources(thread, clues)


def violated_rules(step: Step, draft: Draft, *, lacks_input: bool = False) -> Iterator[Reason]:
    """Yield the objections of the policy's rules to one step.

    `lacks_input` says that the step is rejected already for an entity that rules may rely on.
    """
    machine = machine_of(step.entity)
    for rule in draft.constraints.rules:
        if rule.covers(machine, step.action):
            ask = partial(rule.check, step, RuleView(draft, step, shadow=rule.shadow))
            for objection in objections(rule.name, ask, draft, lacks_input=lacks_input):
                yield as_reason(objection, rule.name, step.entity, draft, shadow=rule.shadow)


def broken_invariants(draft: Draft, *, lacks_input: bool) -> Iterator[Reason]:
    """Yield the invariants' objections to the state that the whole proposal leaves."""
    for invariant in draft.constraints.invariants:
        after = (projection.entity for projection in draft.changed.values())
        if changed := [guarded(entity) for entity in after if entity.machine in invariant.machines]:
            ask = partial(invariant.check, changed, RuleView(draft, shadow=invariant.shadow))
            for objection in objections(invariant.name, ask, draft, lacks_input=lacks_input):
                reason = as_reason(objection, invariant.name, None, draft, shadow=invariant.shadow)
                yield replace(reason, step=draft.last_step.get(reason.entity or ""))


def as_reason(
    found: Objection, rule: str, entity: str | None, draft: Draft, *, shadow: bool = False
) -> Reason:
    """Turn a rule's `Reject` or `Escalate` into a reason that can be stored."""
    code: Code = "approval_required" if isinstance(found, Escalate) else "rule_violated"
    compared = sketch(_plain(found.expected)), sketch(_plain(found.actual))
    about = name_or_none(found.entity) or entity
    wait = found.expires if isinstance(found, Escalate) else None
    expires = draft.now + wait if wait else None
    if isinstance(found, Escalate) and found.valid_for and not shadow:
        draft.approval_lifetimes.append(found.valid_for)
    return Reason(code, rule, found.message, *compared, about, shadow=shadow, expires=expires)


def _plain(value: object) -> object:
    """A thread's history as a list, which can be stored. Anything else is as it was."""
    return list(value) if isinstance(value, History) else value


def objections(
    name: str, ask: Callable[[], object], draft: Draft, *, lacks_input: bool = False
) -> list[Objection]:
    """Run a function of the user's, and return what it objects to, without secrets.

    An exception is an objection too, unless `lacks_input` says that another reason explains it.
    """
    redactor = draft.request.redactor
    absent_before = len(draft.absent)
    erased: list[str] = []
    found: list[Objection] = []
    try:
        with setting(touched, erased):
            answer = ask()
            answers = answer if isinstance(answer, GeneratorType) else [answer]
            found += islice(filter(None, (_read(a, name) for a in answers)), MAX_OBJECTIONS)
    except NeedsErased as error:
        found = [Reject(f"The rule {name} could not be checked. {error}")]
    except StoreError:
        raise
    except Exception as error:
        if lacks_input:
            return []
        found = [Reject(f"The rule {name} could not be checked: {type(error).__name__}: {error}")]
        if isinstance(error, LookupError) and len(draft.absent) > absent_before:
            found = [Reject(f"There is no {draft.absent[-1]}. Check its id.")]
        elif not draft.missing:  # or else it will run again, once the entity is loaded
            logger.warning("%s", redactor.text(found[0].message), exc_info=not redactor)
    if erased:
        found = [Reject(f"The rule {name} needs {erased[0]}, which was erased or pruned.")]
    return [replace(o, message=printable(clip(redactor.text(str(o.message)), 4000))) for o in found]


def _read(answer: object, name: str) -> Objection | None:
    """The objection in one answer of a rule, if there is one."""
    if answer is None or answer is True:
        return None
    if isinstance(answer, Reject | Escalate):
        return answer
    if answer is False or isinstance(answer, str):
        return Reject(answer or f"The rule {name} does not allow this.")
    return Reject(
        f"The rule {name} returned a {type(answer).__name__}. A rule must return None, "
        "True, False, a message, Reject or Escalate."
    )
