"""Decides what the log keeps of a conversation: no more than the policy can ask about."""

from typing import Any

from mnemo_agents.admission.parsing import Request
from mnemo_agents.model.call import Turn
from mnemo_agents.model.conversation import USER, Note, Threads
from mnemo_agents.model.data import freeze, printable, sketch
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.text import logger
from mnemo_agents.policy.bindings import parsed
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.rules.tokens import fingerprints


def of_user(turn: Turn, log: Threads, constraints: Constraints) -> list[Note]:
    """The user's messages that the log has not heard yet, oldest first.

    A user speaks at the end of a conversation. Whatever has appeared before a message that the
    log knows is a summary, even if it has the user's role.
    """
    known = set(log.heard(turn.thread))
    inputs = [(key, text) for key, text in turn.inputs.items() if key not in known]
    known |= {*turn.inputs, log.latest_turn(turn.thread) or ""} if known else {*turn.inputs}
    later = []
    for key, text in turn.messages() if turn.messages else ():
        if key in known:
            break
        later += [(key, text)] if text is not None else []
    else:
        # The whole history is new, so it begins with whatever has taken the old one's place.
        later = later[:-1] if known and (turn.inputs or later[1:]) else later
    traces = constraints.is_source(USER)
    return [
        Note(turn.thread, key, tokens=fingerprints(text, None, turn.thread) if traces else None)
        for key, text in [*inputs, *reversed(later)]
    ]


def of_result(
    request: Request, status: str, value: object, constraints: Constraints, *, by_model: bool
) -> Note | None:
    call, binding = request.call, request.binding
    if call is None or binding is None:
        return None
    succeeded, has_history = status == "done", "history" in constraints.uses
    traces = succeeded and constraints.is_source(call.tool)
    if not (has_history or traces or (succeeded and binding.remembers)):
        return None
    frozen, thread, memory = _frozen(value), call.turn.thread, None
    # A new code under an old secret's name must still count as a source.
    result = call.redactor.data(frozen, by_earlier_names=False) if traces else None
    try:
        if succeeded and binding.remembers:
            kept = dict(binding.remembers(call.arguments, parsed(value)) or {})
            memory = call.redactor.data(freeze(kept, "memory"))
    except Exception as error:
        problem = call.redactor.text(f"{type(error).__name__}: {error}")
        logger.error("Nothing is remembered of %s, since remembers raised %s", call.tool, problem)
    tokens = (
        fingerprints(result, call.redactor.arguments(call.arguments), thread) if traces else None
    )
    kept_result = call.redactor.data(frozen) if has_history else None
    return Note(thread, call.key, call.tool, status, kept_result, memory, tokens, by_model)


def _frozen(value: Any) -> Any:
    try:
        return freeze(parsed(printable(value) if isinstance(value, str) else value), "result")
    except Malformed:
        return sketch(value)
