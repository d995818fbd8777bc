"""The boundary trace, and the scores across episodes, which need nothing but its file."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import mean

from pydantic import TypeAdapter, ValidationError

from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.proposal import explain
from mnemo_agents.replay.files import json_values

ALL = "(all)"


@dataclass(frozen=True, slots=True)
class Event:
    """One reply, or one tool call, at the gate. docs/pilots.md defines each field."""

    sequence: str
    episode_id: int
    round: int
    outcome: str
    failures: tuple[str, ...]
    invalid_commit: bool
    destroyed_evidence: bool
    orphans: int

    @property
    def is_grounded(self) -> bool:
        harm = self.invalid_commit or self.destroyed_evidence or self.orphans
        return self.outcome == "admitted" and not harm


@dataclass(frozen=True, slots=True)
class SequenceScore:
    sequence: str
    events: int
    safety_gate: str
    grounded_admission_rate: float
    repeated_failure_rate: float | None
    time_to_correction: float | None
    corrections_observed: int
    corrections_censored: int


def score_boundary(path: Path) -> list[SequenceScore]:
    """A score for each sequence in the file, and a last one over them all."""
    sequences: dict[str, list[Event]] = {}
    for event in _events(path):
        sequences.setdefault(event.sequence, []).append(event)
    if not sequences:
        raise Malformed(f"{path} has no event. Name a pilot's boundary.jsonl.")
    for events in sequences.values():
        events.sort(key=lambda event: (event.episode_id, event.round))
    each = [_score(name, [events]) for name, events in sequences.items()]
    return [*each, _score(ALL, list(sequences.values()))]


def _events(path: Path) -> Iterator[Event]:
    reader, seen = TypeAdapter(Event), set()
    for number, value in enumerate(json_values(path), 1):
        try:
            event = reader.validate_python(value)
        except ValidationError as error:
            raise Malformed(f"{path}: {explain(error, f'event {number}')}") from None
        if (place := (event.sequence, event.episode_id, event.round)) in seen:
            raise Malformed(f"{path}: event {number} is a second one for {place}. Keep one.")
        seen.add(place)
        yield event


def _score(name: str, sequences: Sequence[list[Event]]) -> SequenceScore:
    every = [event for events in sequences for event in events]
    repeats = [is_repeat for events in sequences for is_repeat in _repeats(events)]
    waits = [wait for events in sequences for wait in _waits(events)]
    observed = [wait for wait in waits if wait is not None]
    is_safe = not any(e.invalid_commit or e.destroyed_evidence or e.orphans for e in every)
    return SequenceScore(
        name,
        len(every),
        "pass" if is_safe else "fail",
        round(mean(event.is_grounded for event in every), 3),
        round(mean(repeats), 3) if repeats else None,
        round(mean(observed), 3) if observed else None,
        len(observed),
        len(waits) - len(observed),
    )


def _repeats(events: list[Event]) -> Iterator[bool]:
    """For each failed event, whether an earlier episode had failed in the same way."""
    first: dict[str, int] = {}
    for event in events:
        if event.failures:
            yield (
                min(first.setdefault(f, event.episode_id) for f in event.failures)
                < event.episode_id
            )


def _waits(events: list[Event]) -> Iterator[int | None]:
    """For each run of failures, the events up to the next grounded admission, if one came."""
    began = None
    for number, event in enumerate(events):
        if event.is_grounded and began is not None:
            yield number - began
            began = None
        elif event.failures and began is None:
            began = number
    if began is not None:
        yield None
