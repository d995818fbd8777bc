"""The calls that a tool makes of other tools, as a code interpreter or a dispatcher does.

Each is judged as a call of its own. Its place is its outer call's, its tool and its arguments, so
an outer tool that runs again gets the stored results.
"""

import threading
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

from langchain_core.messages import ToolCall
from langgraph.errors import GraphInterrupt

from mnemo_agents import concurrency
from mnemo_agents.calls import recall
from mnemo_agents.calls.host import CallPosition, Reply
from mnemo_agents.hosts.langgraph import private
from mnemo_agents.hosts.langgraph.interception import ToolStart
from mnemo_agents.hosts.langgraph.tools import BoundTool
from mnemo_agents.model.codec import digest
from mnemo_agents.model.data import sketch
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.names import new_id
from mnemo_agents.model.secrets import Redactor
from mnemo_agents.model.text import logger
from mnemo_agents.model.verdict import Verdict

_UNGATED_SUBAGENT = (
    "{tool!r} was called inside {outer!r}, where no gate stands, and would have run without "
    "admission. Give each subagent its own GateMiddleware(gate). For deepagents' default one, pass "
    "subagents=[{{**GENERAL_PURPOSE_SUBAGENT, 'middleware': [GateMiddleware(gate)]}}], with that "
    "name from deepagents.middleware.subagents."
)
_MAX_NOTES = 10


class InnerCalls:
    """The interceptor around one run of an outer call's tool."""

    def __init__(self, outer: Any, *, may_pause: bool) -> None:
        """A pause runs the outer tool again from its start, so only some tools `may_pause`."""
        self._outer, self._entrance, self._may_pause = outer, outer.entrance, may_pause
        self.committer = outer.entrance.committer
        self._lock = threading.Lock()
        self._counts = Counter[str]()
        self._slots: set[str] = set()
        # What became of the inner calls that did not succeed, since a program may hide that.
        self._notes: list[str] = []
        # The tools that may have changed something.
        self.acted: list[str] = []
        # What must go up once the outer tool has ended, even if that has swallowed it.
        self.pause: GraphInterrupt | None = None
        self.error: MnemoError | None = None

    @property
    def note(self) -> str:
        """What the model must hear along with the outer call's answer."""
        notes = list(dict.fromkeys(self._notes))[:_MAX_NOTES]
        return "\n".join(f"Inside this call: {note}" for note in notes)

    def claims(self, start: ToolStart) -> bool:
        if self.is_subagents(start):
            self._stop_if_it_matters(start.tool.name)
            return False
        return bool(self._entrance.governs(start.tool.name))

    def is_subagents(self, start: ToolStart) -> bool:
        """Whether a model called it, in a graph of its own inside the outer tool."""
        own, outer = (private.settings(config) for config in (start.config, self._outer.config))
        is_nested = own.get("checkpoint_ns") not in (None, outer.get("checkpoint_ns"))
        return start.call_id is not None and is_nested

    def run(self, start: ToolStart) -> Any:
        return self._send(start, *self._placed(start), awaits=False)

    async def arun(self, start: ToolStart) -> Any:
        # Its place is taken on the loop, where like calls start in the same order every time.
        bound, given, site = self._placed(start)
        send = partial(self._send, start, bound, given, site, awaits=bound.is_async)
        return await concurrency.off_loop(send)

    def _placed(self, start: ToolStart) -> tuple[BoundTool, dict[str, Any], CallPosition]:
        bound, outer = self._entrance.bound(start.tool), self._outer.site
        signature, given = bound.signature, bound.arguments_by_name(start.given)
        chosen = {name: value for name, value in given.items() if name not in signature.injected}
        public = Redactor(signature.secret_fields, chosen).arguments(sketch(chosen))
        likeness = digest([outer.turn.thread, outer.turn.caller, signature.name, public])[:12]
        with self._lock:
            self._counts[likeness] += 1
            slot = likeness + digest([outer.slot, self._counts[likeness]])[:12]
        turn = replace(
            outer.turn, id=slot, earlier=(), anchor=None, agent=outer.slot, is_inner=True
        )
        return bound, given, CallPosition(turn, slot, (signature.name, chosen), outer.defect)

    def _send(
        self,
        start: ToolStart,
        bound: BoundTool,
        given: dict[str, Any],
        site: CallPosition,
        *,
        awaits: bool,
    ) -> Any:
        if not (bound.is_sync or awaits):
            raise NotImplementedError(f"{bound.tool.name} is async. Call it with ainvoke.")
        if self.pause:
            raise self.pause
        with self._lock:
            slot = recall.slot_that_waited(self._entrance.committer, site, self._slots)
            self._slots.add(slot)
        call = ToolCall(name=bound.tool.name, args=site.written[1], id=start.call_id or new_id())  # type: ignore[typeddict-item]
        inner = self._outer.inner(call, replace(site, slot=slot), start.config)
        answer = inner.answer(bound, given, awaits, keeps_value=True)
        self._take_note(answer, bound)
        if answer.verdict.outcome == "escalated":
            self._ask(answer.verdict)
        return inner.output_of(answer) if start.call_id else inner.value_of(answer)

    def _take_note(self, answer: Reply, bound: BoundTool) -> None:
        is_write = bound.signature.binding and bound.signature.binding.action
        if answer.verdict.outcome != "admitted" or (answer.effect and not answer.effect.settled):
            self._notes.append(answer.text or "")
        if is_write and answer.verdict.outcome == "admitted" and not answer.has_failed:
            self.acted.append(bound.tool.name)

    def _ask(self, verdict: Verdict) -> None:
        """Pause the graph, if that is safe. Otherwise the call waits in the log alone."""
        with self._lock:
            if self._may_pause and not self.pause and self._outer.questions.is_next():
                try:
                    self._outer.questions.ask(verdict)
                except GraphInterrupt as pause:
                    self.pause = pause
        if self.pause:
            raise self.pause

    def _stop_if_it_matters(self, tool: str) -> None:
        """A subagent with no gate may only read, and only where no rule would judge it."""
        committer = self._entrance.committer
        binding = committer.constraints().binding(tool)
        is_write = binding is not None and binding.action is not None
        would_be_rejected = binding is None and tool in self._entrance.tools
        if is_write or would_be_rejected or committer.constraints().call_rules_of(tool):
            problem = _UNGATED_SUBAGENT.format(tool=tool, outer=self._outer.call["name"])
            logger.error("%s", problem)
            if not committer.shadow:
                self.error = MnemoError(problem)
                raise self.error
