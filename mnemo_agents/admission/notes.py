"""Decides what the log keeps of a conversation: no more than the policy can ask about."""

from mnemo_agents.admission.parsing import Request
from mnemo_agents.model.call import Call, Turn
from mnemo_agents.model.conversation import USER, Note, Threads
from mnemo_agents.model.data import Data, freeze, parsed, result_as_data
from mnemo_agents.model.pseudonyms import HashedKeys
from mnemo_agents.model.text import logger
from mnemo_agents.policy.bindings import Rememberer
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.rules.tokens import fingerprints

_LATEST_HEARD = 8
_MAX_LOOK_UPS = 8


class _Heard:
    """The keys of the user's messages that the log has, read only as far as they are asked for."""

    def __init__(self, log: Threads, thread: str) -> None:
        self._log = log
        self._thread = thread
        self.latest = set(log.heard(thread, _LATEST_HEARD))
        self._is_complete = len(self.latest) < _LATEST_HEARD
        self._look_ups = 0

    def __contains__(self, key: str) -> bool:
        if key in self.latest or self._is_complete:
            return key in self.latest
        self._look_ups += 1
        if self._look_ups <= _MAX_LOOK_UPS:
            return self._log.has_heard(self._thread, key)
        self.latest = set(self._log.heard(self._thread))
        self._is_complete = True
        return key in self.latest


def of_user(turn: Turn, log: Threads, constraints: Constraints) -> list[Note]:
    """The user's messages that the log has not heard yet, oldest first.

    A user speaks at the end of a conversation. Whatever has appeared before a message that the
    log knows is a summary, even if it has the user's role.
    """
    heard = _Heard(log, turn.thread)
    inputs = {key: text for key, text in turn.inputs.items() if key not in heard}
    forgotten = None if heard.latest else log.forgotten_messages(turn.thread)
    if forgotten:
        inputs = _heard_again(turn, forgotten) | inputs

    known = {*turn.inputs, *inputs}
    if heard.latest or forgotten:
        known.add(log.latest_turn(turn.thread) or "")

    # The messages come latest first, so the new ones are those before the first that is known.
    messages = turn.messages() if turn.messages else ()
    later = []
    is_all_new = True
    for key, text in messages:
        if key in known or key in heard:
            is_all_new = False
            break
        if text is not None:
            later.append((key, text))
    if is_all_new and known and (turn.inputs or len(later) > 1):
        # The history has been replaced, so it begins with the summary of the old one.
        later = later[:-1]
    traces = constraints.is_source(USER)
    return [
        Note(turn.thread, key, tokens=fingerprints(text, None, turn.thread) if traces else None)
        for key, text in [*inputs.items(), *reversed(later)]
    ]


def _heard_again(turn: Turn, forgotten: HashedKeys) -> dict[str, str]:
    """The user's messages whose notes were erased or pruned, and that the thread still has."""
    messages = turn.messages() if turn.messages else ()
    texts = {key: text for key, text in messages if text is not None} | dict(turn.inputs)
    return {key: texts[key] for key in forgotten.among(texts)}


def of_result(
    request: Request, status: str, value: object, constraints: Constraints, *, by_model: bool
) -> Note | None:
    """The note to keep of a call's result, or None if no rule could ask about it.

    `by_model` says that a model ran inside the tool.
    """
    call, binding = request.call, request.binding
    if call is None or binding is None:
        return None
    succeeded = status == "done"
    has_history = "history" in constraints.uses
    is_source = succeeded and constraints.is_source(call.tool)
    remembers = binding.remembers if succeeded else None
    if not (has_history or is_source or remembers):
        return None

    frozen = result_as_data(value)
    thread = call.turn.thread
    memory = _remembered(remembers, call, value) if remembers else None
    tokens = None
    if is_source:
        # A new code under an old secret's name must still count as a source.
        said = call.redactor.data(frozen, by_earlier_names=False)
        tokens = fingerprints(said, call.redactor.arguments(call.arguments), thread)
    result = call.redactor.data(frozen) if has_history else None
    return Note(thread, call.key, call.tool, status, result, memory, tokens, by_model)


def _remembered(remembers: Rememberer, call: Call, result: object) -> Data | None:
    """Run a binding's `remembers`. The tool has run by now, so an error is only logged."""
    try:
        kept = dict(remembers(call.arguments, parsed(result)) or {})
        memory: Data = call.redactor.data(freeze(kept, "memory"))
    except Exception as error:
        problem = call.redactor.text(f"{type(error).__name__}: {error}")
        logger.error("Nothing is remembered of %s, since remembers raised %s", call.tool, problem)
        return None
    return memory
