"""Takes the tool calls of one MCP session through the gate."""

import asyncio
import json
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

from mnemo_agents.calls import (
    ASYNC,
    CallPosition,
    Calls,
    ConversationCall,
    Gate,
    JsonSchema,
    Parsed,
    Reply,
    Signature,
    ToolOutcome,
    turn_of,
)
from mnemo_agents.model.call import Speakers
from mnemo_agents.model.codec import clip
from mnemo_agents.model.data import Data, freeze, printable
from mnemo_agents.model.errors import Malformed, MnemoError, PolicyError
from mnemo_agents.model.names import new_id
from mnemo_agents.model.secrets import Redactor

# The part of a JSON-RPC response that is its `result` or its `error`, under that name.
Response = dict[str, Any]
# Sends a request to the server, and gives its response to come. Cancelling that cancels the
# request. None if the server has stopped, and so nothing was sent.
Send = Callable[[str, Data], Awaitable["asyncio.Future[Response] | None"]]


@dataclass(frozen=True, slots=True)
class _Tool:
    signature: Signature
    schema: JsonSchema


class GatedSession:
    """One client's conversation with one server. All its methods run on one event loop."""

    def __init__(self, gate: Gate, tenant: str, caller: str | None, timeout: float) -> None:
        """It raises `PolicyError` for a rule that needs what a proxy never sees."""
        self._calls = Calls(gate)
        constraints = self._calls.constraints()
        problems = [f"{why} A proxy never hears the user." for why in constraints.needs_user()]
        if caller is None:
            problems += [f"{why} Give --caller." for why in constraints.needs_caller()]
        if problems:
            raise PolicyError(" ".join(problems))
        self._speakers = Speakers(f"mcp-{new_id()}", tenant, caller)
        self._timeout = timeout
        self._tools: dict[str, _Tool] | None = None
        self._listing = asyncio.Lock()
        # The effects that the client last heard of as unsettled.
        self._doubts: set[str] = set()
        self._late: set[asyncio.Task[None]] = set()

    def forget_tools(self) -> None:
        """Have the server's tools listed anew before the next call."""
        self._tools = None

    async def call(self, params: Data, send: Send) -> Response:
        """Answer one `tools/call`."""
        name, given = str(params.get("name")), params.get("arguments")
        given = {} if given is None else given
        tools = await self._known_tools(send)
        if name in tools and isinstance(given, dict):
            runner = _Runner(tools[name], params, send, self._timeout)
            # A client may well be restarted between an escalation and its approval.
            context = ConversationCall(
                self._calls.recall, runner.signature, given, self._speakers, across_threads=True
            )
            reply = await self._calls.send(runner, given, context, ASYNC)
            if runner.overdue and reply.effect:
                late = asyncio.create_task(self._settle_late(runner.overdue, reply.effect.id))
                self._late.add(late)
                late.add_done_callback(self._late.discard)
        else:
            turn = turn_of(self._speakers)
            position = CallPosition(turn, turn.id, (name, given if isinstance(given, dict) else {}))
            problem = "The arguments must be one JSON object." if name in tools else None
            known = [tool.signature for tool in tools.values()]
            reply = await ASYNC.store(partial(self._calls.refuse, position, known, problem))
        return await self._with_news(_response(reply), reply)

    async def _settle_late(self, overdue: "asyncio.Future[Response]", effect_id: str) -> None:
        if _outcome(await overdue).status == "done":
            with suppress(MnemoError):  # it stays in doubt
                await self._calls.acknowledge(effect_id, "its server, late")

    async def _with_news(self, response: Response, reply: Reply) -> Response:
        """Add to a result how the session's earlier doubts have been settled."""
        news: list[str] = []
        if self._doubts and "result" in response:
            settled = partial(self._calls.recall.settled_doubts, tuple(self._doubts))
            told = await ASYNC.store(settled)
            news = [text for effect_id, text in told.items() if effect_id in self._doubts]
            self._doubts -= told.keys()
        if reply.effect and not reply.effect.settled:
            self._doubts.add(reply.effect.id)
        if not news:
            return response
        content = [*response["result"].get("content", ()), *map(_block, news)]
        return {"result": {**response["result"], "content": content}}

    async def _known_tools(self, send: Send) -> dict[str, _Tool]:
        async with self._listing:
            if (tools := self._tools) is None:
                tools = {
                    name: _Tool(self._calls.signature(name, schema), JsonSchema(schema))
                    async for name, schema in self._listed(send)
                }
                for problem in self._calls.misfits()[0]:
                    raise PolicyError(problem)
                self._tools = tools
            return tools

    async def _listed(self, send: Send) -> AsyncIterator[tuple[str, dict[str, Any]]]:
        """Ask the server for each tool's name and schema."""
        params: Data = {}
        cursors = set()
        while True:
            answer = await send("tools/list", params)
            try:
                response = await asyncio.wait_for(answer, self._timeout) if answer else {}
                page = response["result"]
            except (KeyError, TimeoutError):
                raise MnemoError("The MCP server did not list its tools, so nothing ran.") from None
            for tool in page["tools"]:
                yield tool["name"], tool.get("inputSchema") or {}
            if not page.get("nextCursor") or page["nextCursor"] in cursors:
                return
            cursors.add(page["nextCursor"])
            params = {"cursor": page["nextCursor"]}


class _Runner:
    """Has the server run one call.

    Attributes:
        overdue: The response to a request that has passed its timeout, and may yet come.
    """

    is_async = True

    def __init__(self, tool: _Tool, params: Data, send: Send, timeout: float) -> None:
        self.signature = tool.signature
        self.overdue: asyncio.Future[Response] | None = None
        self._schema = tool.schema
        self._params = params
        self._send = send
        self._timeout = timeout

    def parse(self, given: Data) -> Parsed:
        return Parsed(self._schema.conform(given))

    def run(self, parsed: Parsed) -> ToolOutcome:
        raise NotImplementedError("A server's tools are async.")

    async def arun(self, parsed: Parsed) -> ToolOutcome:
        answer = await self._send("tools/call", {**self._params, "arguments": dict(parsed.values)})
        if answer is None:
            return _unanswered("failed", "It was not sent: the MCP server has stopped.")
        try:
            await asyncio.wait([answer], timeout=self._timeout)
        except asyncio.CancelledError:
            answer.cancel()
            raise
        if answer.done():
            return _outcome(answer.result())
        self.overdue = answer
        return _unanswered("broke", f"It gave no answer in {self._timeout:g} seconds.")


def _outcome(response: Response) -> ToolOutcome:
    """Read the server's response. Any error says only that something broke."""
    outcome = ToolOutcome("broke", output=response, keep=partial(_keep, response))
    if (result := response.get("result")) is None:
        text = str(response["error"].get("message"))
        return replace(outcome, value=text, text=text)
    blocks = result.get("content") if isinstance(result.get("content"), list) else ()
    text = "\n".join(str(b["text"]) for b in blocks if isinstance(b, dict) and "text" in b)
    value = result.get("structuredContent")
    # A server wraps a result that is no object, and its text is then not the wrapper's.
    if isinstance(value, dict) and list(value) == ["result"]:
        wrapped, value = value, value["result"]
        with suppress(ValueError, RecursionError):
            value = wrapped if json.loads(text) == wrapped else value
    outcome = replace(outcome, value=text if value is None else value, text=text)
    return outcome if result.get("isError") else replace(outcome, status="done")


def _keep(response: Response, redactor: Redactor) -> object:
    with suppress(Malformed):
        return redactor.data(freeze(response, "output"))
    return None


def _unanswered(status: Literal["failed", "broke"], text: str) -> ToolOutcome:
    response = tool_error(text)
    return ToolOutcome(status, None, text, output=response, keep=partial(_keep, response))


def _response(reply: Reply) -> Response:
    """The server's own response, from this run or an earlier one, or else the gate's words."""
    verdict = reply.verdict
    if verdict.outcome == "escalated":
        why = " ".join(reason.message for reason in verdict.reasons if not reason.shadow)
        again = "Send the same call again once it is approved."
        return tool_error(f"{reply.text} {why} Its id is {verdict.id}. {again}")
    own = reply.kept
    if reply.outcome is not None:
        own = None if reply.effect else reply.outcome.output
    if not isinstance(own, Mapping):
        return {"result": {"content": [_block(reply.text or "")], "isError": reply.is_error}}
    if reply.is_error and "result" in own:
        return {"result": {**own["result"], "isError": True}}
    return dict(own)


def tool_error(text: str) -> Response:
    """A result that tells the model of an error."""
    return {"result": {"content": [_block(text)], "isError": True}}


def _block(text: str) -> dict[str, str]:
    return {"type": "text", "text": printable(clip(text, 50_000))}
