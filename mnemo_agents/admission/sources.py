"""Applies `policy.sourced`: traces a call's values to the user's words and to results."""

from collections.abc import Iterator, Mapping
from typing import Any

from mnemo_agents.admission.draft import Draft
from mnemo_agents.model import tokens
from mnemo_agents.model.codec import show
from mnemo_agents.model.conversation import USER, CallView, Note
from mnemo_agents.model.data import sketch
from mnemo_agents.model.verdict import Reason
from mnemo_agents.policy.guards import Sourced, matches

MAX_SOURCED_VALUES = 1000
_MAX_NAMED = 20


def unsourced_values(
    rule: Sourced, call: CallView, seen: dict[str, Any], draft: Draft
) -> Iterator[Reason]:
    exempt = draft.request.call.vouched if draft.request.call else ()
    origins = " or ".join("the user" if name == USER else name for name in rule.by)
    for path in (p for p in rule.arguments if p.partition(".")[0] not in exempt):
        values = list(dict.fromkeys(tokens.leaves(list(_at(call.args, path)))))
        if len(values) > MAX_SOURCED_VALUES:
            message = f"{path} has over {MAX_SOURCED_VALUES:,} values to trace. Send fewer."
            yield Reason("unsourced", rule.name, message)
            continue
        sources = [_source_of(value, rule, call.thread, draft) for value in values]
        seen |= {path: sources[:_MAX_NAMED]} if values else {}
        if made_up := [value for value, by in zip(values, sources, strict=True) if by is None]:
            actual = sketch(made_up[:_MAX_NAMED])
            if draft.request.redactor.hides(path.partition(".")[0]):
                actual = ["[secret]"]
            message = (
                f"{path} {', '.join(map(show, actual))} did not come from "
                f"{origins or 'the user or a result'}. Look it up, or ask the user."
            )
            yield Reason("unsourced", rule.name, message, actual=actual)


def _source_of(value: object, rule: Sourced, thread: str | None, draft: Draft) -> str | None:
    def is_allowed(note: Note) -> bool:
        if note.tool is None or not rule.by:
            return not note.by_model and (not rule.by or USER in rule.by)
        by = tuple(name for name in rule.by if name != USER)
        return note.tool in by if note.by_model else matches(note.tool, by)

    for note in draft.source.mentions(thread, tokens.hint(value, thread)) if thread else ():
        if is_allowed(note) and tokens.stood_in(note.tokens or "", value, note.thread):
            return note.tool or USER
    return None


def _at(value: object, path: str) -> Iterator[object]:
    """The values that a dotted path leads to, through any lists on the way."""
    name, _, rest = path.partition(".")
    if isinstance(value, list):
        for item in value:
            yield from _at(item, path)
    elif not path:
        yield value
    elif isinstance(value, Mapping):
        yield from _at(value.get(name), rest)
