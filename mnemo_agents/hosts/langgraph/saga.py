"""`all_or_nothing` for `GateMiddleware`. Each run's start is kept in the agent's private state."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from langgraph.errors import GraphBubbleUp
from langgraph.prebuilt.tool_node import ToolInvocationError

from mnemo_agents.calls import Gate
from mnemo_agents.hosts.langgraph.messages import last_turn
from mnemo_agents.hosts.langgraph.positions import Positions
from mnemo_agents.model.codec import show
from mnemo_agents.model.effect import UndoResult
from mnemo_agents.model.text import logger
from mnemo_agents.recovery.all_or_nothing import Run, end_run, require_undos, start_of_run

# The keys of the state. The first has where in the log the present run began.
START = "mnemo_run_start"
# The earlier runs that ended with a write in doubt.
UNSETTLED = "mnemo_unsettled_runs"
# What the model is to be told before its last word.
NEWS = "mnemo_news"

_Update = dict[str, Any]


class Saga:
    """Undoes the writes of each run that does not finish them all. Its methods block."""

    def __init__(self, gate: Gate) -> None:
        require_undos(gate)
        self._gate = gate

    def begin(self, state: Mapping[str, Any]) -> _Update:
        """Mark the start of a run, and end the earlier ones whose doubts have been settled."""
        update: _Update = {START: start_of_run(self._gate)}
        unsettled, news = [], []
        for stored in state.get(UNSETTLED, ()):
            standing, result = end_run(self._gate, Run(**stored), has_raised=False)
            if standing == "unsettled":
                unsettled.append(stored)
            news += _news_of(result)
        if state.get(UNSETTLED):
            update |= {UNSETTLED: unsettled, NEWS: news}
        return update

    def end(self, state: Mapping[str, Any], places: Positions) -> _Update:
        """End a run. If anything had to be undone, the update goes back to the model."""
        if (run := _run_of(state, places)) is None:
            return {}
        standing, result = end_run(self._gate, run, has_raised=False)
        if standing == "unsettled":
            ended = asdict(replace(run, end=start_of_run(self._gate)))
            return {UNSETTLED: [*state.get(UNSETTLED, ()), ended]}
        if news := _news_of(result):
            # Whatever the model does with its last word is a run of its own.
            return {"jump_to": "model", NEWS: news, START: start_of_run(self._gate)}
        return {}

    def fail(self, state: Mapping[str, Any], places: Positions) -> None:
        """End a run that an error is about to end. The model hears of it at its next turn."""
        if run := _run_of(state, places):
            for write in end_run(self._gate, run, has_raised=True)[1].left:
                logger.warning("%s (%s) is not undone. %s", write.tool, write.id, write.error)


def ends_the_run(error: Exception) -> bool:
    """Whether an exception that passes through the middleware is neither a pause nor an answer."""
    return not isinstance(error, GraphBubbleUp | ToolInvocationError)


def _run_of(state: Mapping[str, Any], places: Positions) -> Run | None:
    index = last_turn(places.messages)
    if index is None or START not in state:
        return None
    turn = places.turn(index)
    return Run(turn.tenant, turn.thread, state[START], agent=turn.agent or None)


def _news_of(result: UndoResult) -> list[str]:
    if not (result.undone or result.left):
        return []
    lines = ["The task could not be done in full, so its writes are taken back. Tell the user."]
    for write in result.left:
        lines.append(f"{write.tool} {show(write.arguments, 500)} is NOT undone, and may stand.")
    return lines
