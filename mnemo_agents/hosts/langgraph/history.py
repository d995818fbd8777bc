"""Keeps an agent's history true to the log, through pauses, rollbacks and summaries."""

from collections.abc import Container, Iterator, Mapping, Sequence
from typing import Any

from langchain_core.messages import AIMessage, HumanMessage, ToolCall, ToolMessage
from langchain_core.runnables import RunnableConfig, ensure_config

from mnemo_agents.calls import ASYNC, Calls, Gate, replies
from mnemo_agents.calls.recall import UndoneWrite, news_of_lost
from mnemo_agents.hosts.langgraph import outputs
from mnemo_agents.hosts.langgraph.messages import (
    calls_of,
    is_summary,
    is_turn,
    is_users,
    last_turn,
    repair_ids,
    spoken,
    tool_message,
    verdict_in,
)
from mnemo_agents.hosts.langgraph.positions import ARRIVED, KEPT, OF_THIS_RUN, Positions
from mnemo_agents.model.codec import digest
from mnemo_agents.model.effect import UNSETTLED

_DOUBTS = "mnemo_doubts"
_MAX_UNPLACED = 20


def answer_open_calls(
    gate: Gate, messages: Sequence[Any], config: RunnableConfig | None = None
) -> list[Any]:
    """Mend a history before the model reads it, in a graph of your own.

    Each call that a pause or a cancellation left open gets its answer from the log, since providers
    refuse a history without. The model is also told how each doubt was settled, and of writes that
    were undone, or that a rollback has taken out. `GateMiddleware` does all this by itself.

    Args:
        gate: The gate of the graph's tools.
        messages: The history. It is not changed.
        config: The node's config. By default it is that of the running node.

    Returns:
        The messages to send to the model.
    """
    calls = Calls(gate)
    positions = Positions(calls.recall, list(messages), ensure_config(config))
    patched = with_answers(positions)
    doubts = doubts_in(patched)
    for effect_id, news in positions.recall.settled_doubts(doubts).items():
        answer = patched[doubts[effect_id]] = patched[doubts[effect_id]].model_copy()
        outputs.amended(answer, answer.tool_call_id, f"Later: {news}")
    if calls.constraints().can_undo:
        _add_undone(patched, undone_writes(positions))
    if notice := lost_notice(positions):
        patched.append(notice)
    return patched


def undone_writes(positions: Positions) -> list[UndoneWrite]:
    """The writes of this conversation that someone has withdrawn."""
    if not positions.messages:
        return []
    index = last_turn(positions.messages)
    turn = positions.turn_of_code("", None) if index is None else positions.turn(index)
    return positions.recall.undone_writes(turn.tenant, turn.thread)


def gate_notice(lines: Sequence[str]) -> HumanMessage:
    """A message from the gate to the model."""
    text = "\n- ".join(["Automatic notice, not from the user:", *lines])
    return HumanMessage(text, name="mnemo")


def _add_undone(messages: list[Any], undone: Sequence[UndoneWrite]) -> None:
    """Add the news of each undo to the answer that it outdates, or else to the end."""
    turns = {message.id: index for index, message in enumerate(messages) if is_turn(message)}
    unplaced = []
    for one in undone:
        index = _answer_to(one, turns[one.turn], messages) if one.turn in turns else None
        if index is None:
            unplaced.append(one.news())
        else:
            answer = messages[index] = messages[index].model_copy()
            outputs.amended(answer, answer.tool_call_id, f"Later: {one.news()}", is_error=False)
    if unplaced:
        messages.append(gate_notice(unplaced[-_MAX_UNPLACED:]))


def _answer_to(undone: UndoneWrite, turn: int, messages: Sequence[Any]) -> int | None:
    """The index of the answer to an undone call, which the message at `turn` has made."""
    write = undone.write
    calls = [call for call in messages[turn].tool_calls if call["name"] == write.tool]
    # The log has the arguments as they were validated, so the closest of several calls is taken.
    calls.sort(key=lambda call: -sum(call["args"].get(n) == v for n, v in write.arguments.items()))
    for index in range(turn + 1, len(messages)):
        if calls and getattr(messages[index], "tool_call_id", None) == calls[0]["id"]:
            return index
    return None


async def aanswer_open_calls(
    gate: Gate, messages: Sequence[Any], config: RunnableConfig | None = None
) -> list[Any]:
    """Mend a history as `answer_open_calls` does, without blocking the event loop.

    Args:
        gate: The gate of the graph's tools.
        messages: The history. It is not changed.
        config: The node's config. By default it is that of the running node.

    Returns:
        The messages to send to the model.
    """
    return await ASYNC.store(lambda: answer_open_calls(gate, messages, config))


def may_have_lost_writes(positions: Positions) -> bool:
    """Whether a run is just beginning, in a thread whose last run may have been rolled back."""
    is_new_run = bool(positions.messages) and is_users(positions.messages[-1])
    return is_new_run and positions.within is None and positions.is_checkpointed()


def lost_notice(positions: Positions) -> HumanMessage | None:
    """A message about the writes that the history has lost, unless it has that message already."""
    if not may_have_lost_writes(positions):
        return None
    turns = {message.id for message in positions.messages if is_turn(message)}
    if None in turns:
        return None
    has_summary = any(is_summary(message) for message in positions.messages)
    lost = positions.recall.lost_writes(positions.speakers(), turns, has_summary=has_summary)
    notice_id = f"mnemo-lost-{digest([effect.id for effect in lost])}"
    if not lost or any(getattr(message, "id", None) == notice_id for message in positions.messages):
        return None
    doubts = [effect.id for effect in lost if not effect.settled]
    text = news_of_lost(lost)
    return HumanMessage(text, name="mnemo", id=notice_id, response_metadata={_DOUBTS: doubts})


def doubts_of_notice(notice: HumanMessage | None) -> list[str]:
    """The lost writes that had not ended when the model was told of them."""
    return list(notice.response_metadata[_DOUBTS]) if notice else []


def doubts_in(messages: Sequence[Any]) -> dict[str, int]:
    """The effects that were not settled when they were answered, with their answers' indexes."""
    doubts = {}
    for index, message in enumerate(messages):
        verdict = verdict_in(message) if isinstance(message, ToolMessage) else None
        effect = verdict.get("effect") if verdict else None
        if effect and effect["status"] in UNSETTLED:
            doubts[effect["id"]] = index
    return doubts


def has_open_calls(messages: Sequence[Any]) -> bool:
    return any(_open_calls(messages, late_answers(messages)))


def with_answers(positions: Positions) -> list[Any]:
    """The messages, with an answer straight after each call.

    An answer that came late, as a front end's does, is moved there. The log has the others.
    """
    late = late_answers(positions.messages)
    patched: list[Any] = list(positions.messages)
    for moved in late.values():
        patched[moved] = None
    for index, end, numbers in reversed(list(_open_calls(positions.messages, late))):
        message = patched[index] = positions.messages[index].model_copy(deep=True)
        repair_ids(message, index)
        for number in reversed(numbers):
            call = calls_of(message)[number]
            position = positions.at(index, number)
            known = positions.recall.leave_behind(position)
            place = late.get((index, number))
            # Only the log can speak for a write that the gate has run.
            if place is not None and not (known and known.effect):
                answer = positions.messages[place]
            else:
                text = known or positions.recall.answer_without_verdict(position)
                answer = tool_message(text, call, is_custom=_is_custom(call, message))
            for earlier in range(index + 1, end):
                if place and getattr(patched[earlier], "tool_call_id", None) == call["id"]:
                    patched[earlier] = None
            patched.insert(end, answer)
    return [message for message in patched if message is not None]


def late_answers(messages: Sequence[Any]) -> dict[tuple[int, int], int]:
    """Find the answers that stand apart from their calls, and are still wanted there.

    Gives the index of each, by the index of its call's message and the call's position in it.
    """
    wanted: dict[str, tuple[int, int]] = {}
    late, last_call, is_adjacent = {}, None, False
    for index, message in enumerate(messages):
        if isinstance(message, AIMessage):
            wanted |= {call["id"]: (index, n) for n, call in enumerate(calls_of(message))}
            last_call, is_adjacent = index, True
        elif not isinstance(message, ToolMessage):
            is_adjacent = False
        elif place := wanted.get(message.tool_call_id):
            if not (is_adjacent and place[0] == last_call):
                late[place] = index
            elif message.text == replies.interrupted(message.name or ""):
                continue  # the gate's own stand-in, which gives way to a real answer
            del wanted[message.tool_call_id]
    return late


def others_answers(messages: Sequence[Any], *, errors_only: bool) -> Iterator[tuple[int, int, Any]]:
    """The last turn's answers that the gate did not write, each with its call's place."""
    if (index := last_turn(messages)) is not None:
        numbers = {call["id"]: n for n, call in enumerate(messages[index].tool_calls)}
        for answer in messages[index + 1 :]:
            if not isinstance(answer, ToolMessage) or verdict_in(answer):
                continue
            if answer.tool_call_id in numbers and (answer.status == "error" or not errors_only):
                yield index, numbers[answer.tool_call_id], answer


def corrections(positions: Positions, *, abandoned: bool) -> Iterator[ToolMessage]:
    """New versions of the last turn's answers that hide a tool which ran, or may have.

    Error middleware writes such answers, and is added to. If the run was `abandoned`, they are
    guesses, such as deepagents and front ends fill in for open calls, and are replaced.
    """
    for index, number, answer in others_answers(positions.messages, errors_only=not abandoned):
        message = positions.messages[index]
        position, call = positions.at(index, number), message.tool_calls[number]
        known = positions.recall.leave_behind(position)
        if known is None and abandoned and (news := positions.recall.news_of_decision(position)):
            told = tool_message(news, call, is_custom=_is_custom(call, message))
            yield told.model_copy(update={"id": answer.id})
        if known is None or known.effect is None or known.effect.status == "failed":
            continue
        if known.effect.settled and answer.status != "error":
            continue
        true = tool_message(known, call, is_custom=_is_custom(call, message))
        if not abandoned:
            note = replies.standing(known.effect)
            true = outputs.amended(answer.model_copy(), call["id"], note, artifact=true.artifact)
        yield true.model_copy(update={"id": answer.id})


def _open_calls(
    messages: Sequence[Any], late: Container[tuple[int, int]] = ()
) -> Iterator[tuple[int, int, list[int]]]:
    """Each message with open calls: its index, where its answers end, and the calls' positions."""
    for index, message in enumerate(messages):
        if not isinstance(message, AIMessage):
            continue
        end, answered = index + 1, set()
        while end < len(messages) and isinstance(messages[end], ToolMessage):
            answered.add(messages[end].tool_call_id)
            end += 1
        calls = enumerate(calls_of(message))
        if numbers := [n for n, c in calls if c["id"] not in answered or (index, n) in late]:
            yield index, end, numbers


def _is_custom(call: ToolCall, message: AIMessage) -> bool:
    """Whether it is a call of one of OpenAI's custom tools."""
    blocks = [*message.content, *message.additional_kwargs.get("tool_outputs", ())]
    items = (block.get("value", block) for block in blocks if isinstance(block, dict))
    return any((i.get("type"), i.get("call_id")) == ("custom_tool_call", call["id"]) for i in items)


def on_arrival(state: Mapping[str, Any]) -> dict[str, Any]:
    """The update that notes the user's new messages, at the start of a run."""
    known, history = state.get(KEPT) or {}, state["messages"]
    users = (message for message in reversed(history) if is_users(message))
    arrived = []
    for key, text in spoken(history, len(history)):
        if key in known or (text is None and known):
            break
        if text is not None:
            arrived.append((next(users).id, key, text))
    return {ARRIVED: arrived[::-1]} if arrived else {}


def on_reading(state: Mapping[str, Any]) -> dict[str, Any]:
    """The update that copies the new messages, once other middleware has had its way with them."""
    arrived: Sequence[tuple[str, str, str]] = state.get(ARRIVED) or ()
    if not arrived:
        return {}
    kept = dict(state.get(KEPT) or {})
    everything = dict(kept)
    present = {message.id: message for message in state["messages"] if is_users(message)}
    for message_id, key, text in arrived:
        if message_id in present:
            ((key, now),) = spoken([present[message_id]], 1)
            text = kept[key] = now or ""
        everything[key] = text
    return {KEPT: kept, OF_THIS_RUN: everything, ARRIVED: []}
