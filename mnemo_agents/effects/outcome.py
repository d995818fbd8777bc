"""How one run of a tool ended, and what the log is told of it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from mnemo_agents.model.codec import clip
from mnemo_agents.model.data import Data, freeze, parsed, printable
from mnemo_agents.model.effect import Report
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.secrets import Redactor
from mnemo_agents.policy.bindings import Binding

MAX_RESULT_CHARACTERS = 20_000
NEVER_BEGAN = "Its run was cancelled before the tool began."

# What MCP's SDKs put before the text of any exception, a timeout after the effect included. A
# server that masks its errors sends nothing else.
_SDK_PREAMBLE = re.compile(r"(Error (?:executing|calling) tool) \S+?(?::\s|:?\s*$)")


@dataclass(frozen=True, slots=True)
class ToolOutcome:
    """One run of a tool as its host saw it, before its binding has had a say.

    Attributes:
        status: `done` if it returned. `failed` is a local tool's own word that nothing happened,
            and `broke` is any other error. `paused` means that it asked a person something, and
            `unstarted` that its run was cancelled first.
        value: What it returned, as data for the policy to read.
        text: What it returned, as a model reads it.
        raised: The exception, if there was one.
        escapes: Whether `raised` is no error of the tool's, and must go up: an interrupt, say.
        output: The host's own form of the result, which is handed back to it unread.
        keep: Makes storable data of the output, without secrets, for a call that is sent again.
        by_model: Whether a model may have written the result.
        has_acted: Whether a write inside the tool has run, so that something has happened.
    """

    status: Literal["done", "failed", "broke", "paused", "unstarted"]
    value: object = None
    text: str | None = None
    raised: BaseException | None = None
    escapes: bool = False
    output: object = None
    keep: Callable[[Redactor], object] | None = None
    by_model: bool = False
    has_acted: bool = False


def ending_of(
    outcome: ToolOutcome, binding: Binding | None
) -> tuple[Literal["done", "failed", "in_doubt"], str | None]:
    """Say whether the run succeeded, definitely failed, or may have done either, and why."""
    raised = None if outcome.status == "done" else outcome.raised
    if outcome.status == "unstarted":
        return "failed", NEVER_BEGAN
    why = f"{type(raised).__name__}: {raised}" if raised else outcome.text
    try:
        if _is_own_word(outcome) or (binding and _is_named_failure(outcome, binding)):
            return "in_doubt" if outcome.has_acted else "failed", why
    except Exception as error:
        return "in_doubt", f"Its result could not be checked: {type(error).__name__}: {error}"
    # An adapter may hand a server's error over as if it were a result.
    if outcome.status == "done" and not _SDK_PREAMBLE.match(outcome.text or ""):
        return "done", None
    return "in_doubt", why or "It gave an error."


def report_of(outcome: ToolOutcome, binding: Binding, redactor: Redactor) -> Report:
    """What the log is told of a write's run. It holds no secret."""
    ending, error = ending_of(outcome, binding)
    told = outcome.text
    if outcome.raised and outcome.output is None and not outcome.escapes:
        # An exception's text is for the operator, unless the tool raised it for the model.
        told = type(outcome.raised).__name__ + (f": {outcome.text}" if outcome.text else ".")
        if ending == "failed":
            told = f"{binding.tool} failed, and nothing changed. {told}"

    def safe(text: str | None, most: int) -> str | None:
        return text and printable(clip(redactor.text(text), most))

    return Report(
        ending=ending,
        result=safe(told, MAX_RESULT_CHARACTERS),
        output=outcome.keep(redactor) if outcome.keep and ending != "in_doubt" else None,
        error=safe(error, 1000),
        for_undo=_for_undo(outcome, binding, redactor) if ending == "done" else None,
    )


def _for_undo(outcome: ToolOutcome, binding: Binding, redactor: Redactor) -> Data | None:
    """What the tool's undo takes from this result, whose text alone would not do."""
    if not (binding.undo and binding.undo.function) or outcome.escapes:
        return None
    try:
        result = freeze(parsed(outcome.value), "result")
    except Malformed:
        return None
    return binding.undo.function.taken_from(redactor.data(result))


def _is_own_word(outcome: ToolOutcome) -> bool:
    """Whether the tool itself says that nothing happened, and passes no server's error on."""
    return outcome.status == "failed" and not _SDK_PREAMBLE.match(outcome.text or "")


def _is_named_failure(outcome: ToolOutcome, binding: Binding) -> bool:
    """Whether the binding's `fails` names the exception or the result."""
    if outcome.escapes:
        return False
    if outcome.raised and binding.names_exception(outcome.raised):
        return True
    if outcome.raised and outcome.text is None:
        return False
    text = outcome.text or ""
    preamble = _SDK_PREAMBLE.match(text)
    if preamble is None:
        return binding.names_result(outcome.value, outcome.text)
    # `fails="Error"` was written for the tool's own words, and must not match the preamble.
    starts = [test for test in binding.fails if isinstance(test, str)]
    if any(start.startswith(preamble[1]) and text.startswith(start) for start in starts):
        return True
    own_words = text[preamble.end() :]
    return bool(own_words.strip()) and binding.names_result(own_words, own_words)
