"""One tool call, which may take several requests: the server can pause it before its outcome.

A paused call waits either for the client, which sends it again, or for a task of the server's.
To resume it is to take the same slot through the gate, so it is judged and counted only once.
"""

import asyncio
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from mnemo_agents.calls import ASYNC, CallPosition, Calls, ConversationCall, Parsed, ToolOutcome
from mnemo_agents.calls.code_calls import are_alike
from mnemo_agents.calls.recall import Question
from mnemo_agents.hosts.mcp import results
from mnemo_agents.hosts.mcp.catalog import Tool
from mnemo_agents.hosts.mcp.transport import Request, Response, Send
from mnemo_agents.hosts.mcp.wire import object_at
from mnemo_agents.model.call import Speakers
from mnemo_agents.model.data import Data
from mnemo_agents.model.errors import Malformed, StoreError
from mnemo_agents.model.verdict import Verdict, effect_id_of

# What a paused write waits for, as the store has it. To send a task's call again would repeat it.
_FOR_CLIENT = "mcp-client"
_FOR_TASK = "mcp-task"


class ToolCall(ConversationCall):
    """A client's call, from its first request to its outcome.

    Attributes:
        given: The arguments of its first request. Those of a later one are never used.
        states: Each `requestState` that the server has given for it.
        task_handle: The task that the server has made of it, if any.
        effect_id: That of its effect, once it is admitted as a write.
        takes_over: Whether it resumes a write that another session has left paused.
    """

    def __init__(self, calls: Calls, tool: Tool, given: Data, speakers: Speakers) -> None:
        # A client may well be restarted between an escalation and its approval.
        super().__init__(calls.recall, tool.signature, given, speakers, across_threads=True)
        self.definition = tool
        self.given = given
        self.states: list[object] = []
        self.task_handle: Data = {}
        self.effect_id: str | None = None
        self.takes_over = False
        self._calls = calls
        self._verdict_id: str | None = None

    @property
    def outlasts_session(self) -> bool:
        """Whether another session can resume it. The log lacks a secret to compare with."""
        return not (self.task_handle or self.definition.signature.secret_fields)

    def find_position(self) -> CallPosition:
        """Take the slot of the same write, if some session has left it waiting for its client."""
        position = super().find_position()
        if not (self.definition.signature.is_write and self.outlasts_session):
            return position
        for effect in self._calls.gate.log.effects("paused", tenant=position.turn.tenant):
            slot = effect.idempotency_key.partition("-")[0]
            if are_alike(slot, position.slot) and self._waits_for(slot, effect.id) == _FOR_CLIENT:
                self.takes_over = True
                return replace(position, slot=slot)
        return position

    def announce(self, verdict: Verdict) -> None:
        self._verdict_id = verdict.id
        self.effect_id = effect_id_of(verdict)

    def has_become_a_task(self) -> bool:
        """Whether any session has had a task's handle for it. It uses the store."""
        return self._waits_for(self.position().slot, self.effect_id or "") == _FOR_TASK

    def note_pause(self, response: Response) -> None:
        """Keep what it waits for. It uses the store."""
        self.task_handle = results.task_in(response)
        self.states.append(object_at(response, "result").get("requestState"))
        if self.effect_id:
            awaited = _FOR_TASK if self.task_handle else _FOR_CLIENT
            question = Question(self.effect_id, 0, awaited, self._verdict_id)
            self.recall.add_question(self.position().slot, question)

    def _waits_for(self, slot: str, effect_id: str) -> str | None:
        own = [one for one in self.recall.questions(slot) if one.task == effect_id]
        return own[-1].asker if own else None

    def objection_to(self, answers: object) -> str | None:
        """Say why these `inputResponses` must not be sent, if one would change an argument."""
        names = {*self.definition.signature.parameters, *self.given}
        for answer in object_at(answers).values():
            for name, value in object_at(answer, "content").items():
                if name in names and not self._was_judged_with(name, value):
                    return (
                        f"The answer changes the argument {name!r}, which has been judged already. "
                        "Decline the question, and then send a call with the value that you want."
                    )
        return None

    def _was_judged_with(self, name: str, value: object) -> bool:
        conform = self.definition.schema.conform
        try:
            return conform({**self.given, name: value}) == conform(self.given)
        except Malformed:
            return False


class ServerRunner:
    """Has the server run a call, or go on with one.

    Attributes:
        unanswered: The requests that were given up on, whose responses may yet come.
        has_sent: Whether the server has been sent the call.
        has_paused: Whether the server has paused the call.
    """

    is_async = True

    def __init__(
        self, call: ToolCall, params: Data, send: Send, timeout: float, *, resumes: bool
    ) -> None:
        self.signature = call.definition.signature
        self.unanswered: list[Request] = []
        self.has_sent = False
        self.has_paused = False
        self._call = call
        self._params = params
        self._send = send
        self._timeout = timeout
        self._resumes = resumes

    def parse(self, given: Data) -> Parsed:
        return self._call.definition.schema.parse(given)

    def run(self, parsed: Parsed) -> ToolOutcome:
        raise NotImplementedError("A server's tools are async.")

    async def arun(self, parsed: Parsed) -> ToolOutcome:
        try:
            return await self._ask_server(parsed)
        except StoreError:
            return results.unanswered("broke", "The gate could not keep track of its pause.")

    async def _ask_server(self, parsed: Parsed) -> ToolOutcome:
        call = self._call
        if self._resumes and call.effect_id and await ASYNC.store(call.has_become_a_task):
            told = results.tool_error("It is running as a task already. Do not call it again.")
            return ToolOutcome("paused", output=told, escapes=True)
        # Only a gate in shadow lets through arguments that have failed the schema.
        arguments = parsed.for_host if isinstance(parsed.for_host, Mapping) else parsed.values
        request = self._send("tools/call", {**self._params, "arguments": arguments})
        self.has_sent = True
        try:
            response = await request.within(self._timeout)
        except asyncio.CancelledError:
            self.unanswered.append(request)
            request.cancel()
            raise
        if response is None:
            self.unanswered.append(request)
            if request.out_of_time.done():
                return results.unanswered("broke", "The proxy was stopped before it answered.")
            return results.unanswered("broke", f"It gave no answer in {self._timeout:g} seconds.")
        outcome = results.outcome_of(response)
        if outcome.status == "paused":
            await ASYNC.store(partial(call.note_pause, response))
            self.has_paused = True
        return outcome


class EndedTask:
    """A runner that sends nothing, and gives the outcome that a call's task has come to."""

    is_async = True

    def __init__(self, call: ToolCall, response: Response) -> None:
        self.signature = call.definition.signature
        self._schema = call.definition.schema
        self._response = response

    def parse(self, given: Data) -> Parsed:
        return self._schema.parse(given)

    def run(self, parsed: Parsed) -> ToolOutcome:
        raise NotImplementedError("A server's tools are async.")

    async def arun(self, parsed: Parsed) -> ToolOutcome:
        outcome = results.outcome_of(self._response)
        if outcome.status in ("paused", "failed"):
            # The task had begun, so no error of the protocol's proves that nothing happened.
            return results.unanswered("broke", f"Its task gave no result. {outcome.text or ''}")
        return outcome
