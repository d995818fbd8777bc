"""Answers, from the log, the calls that a pause or a cancellation left open."""

from collections.abc import Iterator, Sequence
from typing import Any

from langchain_core.messages import AIMessage, ToolMessage
from langchain_core.runnables import RunnableConfig, ensure_config

from mnemo_agents.commit import Committer, Transaction
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.model.effect import Effect, Report
from mnemo_agents.nodes import feedback, history, turns
from mnemo_agents.store import reader
from mnemo_agents.store.reader import Reader

_ABANDONED = Report(ending="in_doubt", error="It paused to ask something, and was never resumed.")


def answer_open_calls(
    gate: Gate, messages: Sequence[Any], config: RunnableConfig | None = None
) -> list[Any]:
    """The messages, with an answer after each call that has none. Providers refuse them otherwise.

    Call it in the model's node. It uses the store only if some call is open.
    """
    return with_answers(committer_of(gate), messages, ensure_config(config))


def has_open_calls(messages: Sequence[Any]) -> bool:
    return any(True for _ in _open_calls(messages))


def with_answers(
    committer: Committer, messages: Sequence[Any], config: RunnableConfig
) -> list[Any]:
    patched = list(messages)
    for index, end, positions in reversed(list(_open_calls(messages))):
        message = patched[index] = messages[index].model_copy(deep=True)
        history.repair_ids(message, index)
        turn = turns.turn_of(messages[: index + 1], config)
        calls = [*message.tool_calls, *message.invalid_tool_calls]
        patched[end:end] = [
            _answer(committer, turn.tenant, turn.slot(position), calls[position])
            for position in positions
        ]
    return patched


def _open_calls(messages: Sequence[Any]) -> Iterator[tuple[int, int, list[int]]]:
    """Each message with open calls: its index, where its answers end, and the calls' positions."""
    for index, message in enumerate(messages):
        if not isinstance(message, AIMessage):
            continue
        end, answered = index + 1, set()
        while end < len(messages) and isinstance(messages[end], ToolMessage):
            answered.add(messages[end].tool_call_id)
            end += 1
        calls: list[Any] = [*message.tool_calls, *message.invalid_tool_calls]
        if positions := [n for n, call in enumerate(calls) if call["id"] not in answered]:
            yield index, end, positions


def _answer(committer: Committer, tenant: str, slot: str, call: Any) -> ToolMessage:
    with committer.database.reading() as session:
        source = Reader(session, tenant)
        admitted = source.admitted_calls(slot)
        written = [verdict for verdict in admitted if verdict.records]
        effect = source.effect(written[-1].records[0].id) if written else None
    if effect is None:
        what = "Its result was not kept." if admitted else "It was not run, and nothing changed."
        text = f"This call of {call['name']} was interrupted. {what} Send it again if you need it."
        return ToolMessage(text, name=call["name"], tool_call_id=call["id"], status="error")

    def abandon(door: Transaction, known: Effect = effect) -> Effect:
        now = reader.effect_by_id(door.session, known.id) or known
        if now.status == "paused":
            door.report(now, _ABANDONED)
        return reader.effect_by_id(door.session, known.id) or known

    if effect.status == "paused":
        effect = committer.write(abandon)
    return feedback.outcome(written[-1], effect, call["id"])
