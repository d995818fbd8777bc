"""Compares a replay's verdicts with those of an earlier one."""

from collections.abc import Iterator
from pathlib import Path

from pydantic import BaseModel, ValidationError

from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.proposal import explain
from mnemo_agents.replay.files import json_values


class _Reason(BaseModel):
    code: str
    rule: str
    message: str = ""


class _Row(BaseModel):
    conversation: int
    call: int
    tool: str
    outcome: str
    reasons: list[_Reason]

    @property
    def name(self) -> str:
        return f"conversation {self.conversation}, call {self.call}: {self.tool}"


class Expected:
    """A verdict is its outcome, and the codes and rules of its reasons. Wording may change."""

    def __init__(self, path: Path) -> None:
        self._rows: dict[tuple[int, int], _Row] = {}
        values = (
            v
            for value in json_values(path)
            for v in (value if isinstance(value, list) else [value])
        )
        for number, value in enumerate(values, 1):
            try:
                row = _Row.model_validate(value)
            except ValidationError as error:
                problem = explain(error, f"row {number}")
                raise Malformed(f"{path}: {problem} Save the output of replay --json.") from None
            if self._rows.setdefault((row.conversation, row.call), row) is not row:
                raise Malformed(f"{path} has two rows for {row.name}. Keep one replay in it.")

    def change_in(self, judged: object) -> str | None:
        new = _Row.model_validate(judged, from_attributes=True)
        old = self._rows.pop((new.conversation, new.call), None)
        if old is None or old.tool != new.tool:
            return f"{new.name} is {new.outcome}, and was not in the earlier replay."
        was, now = ({(r.code, r.rule): r.message for r in row.reasons} for row in (old, new))
        why = [
            f"{word} {code} ({rule}): {message}"
            for word, some, others in (("Now", now, was), ("No longer", was, now))
            for (code, rule), message in some.items()
            if (code, rule) not in others
        ]
        if old.outcome == new.outcome and not why:
            return None
        return " ".join([f"{new.name} was {old.outcome}, and is {new.outcome}.", *why])

    def missing(self) -> Iterator[str]:
        return (
            f"{row.name} was {row.outcome}, and is not in this replay."
            for row in self._rows.values()
        )
