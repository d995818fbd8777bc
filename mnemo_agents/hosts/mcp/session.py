"""Takes the tool calls of one MCP session through the gate."""

import asyncio
from collections.abc import Coroutine
from contextlib import suppress
from functools import partial

from mnemo_agents.calls import ASYNC, CallPosition, Calls, Gate, JsonSchema, Reply, turn_of
from mnemo_agents.hosts.mcp import results
from mnemo_agents.hosts.mcp.call import EndedTask, ServerRunner, ToolCall
from mnemo_agents.hosts.mcp.catalog import Catalog, Listing, ListingRefused, Tool
from mnemo_agents.hosts.mcp.tasks import FollowedTask
from mnemo_agents.hosts.mcp.transport import Request, Response, Send
from mnemo_agents.hosts.mcp.wire import object_at
from mnemo_agents.model.call import Speakers
from mnemo_agents.model.data import Data
from mnemo_agents.model.errors import MnemoError, PolicyError
from mnemo_agents.model.names import new_id
from mnemo_agents.model.text import logger

# The parameters with which a client answers a server's request for input.
_ANSWER = ("inputResponses", "requestState")


class GatedSession:
    """One client's conversation with one server. All its methods run on one event loop."""

    def __init__(
        self,
        gate: Gate,
        tenant: str,
        caller: str | None,
        timeout: float,
        *,
        hides_rejected: bool = False,
    ) -> None:
        """It raises `PolicyError` for a rule that needs what a proxy never sees."""
        self._calls = Calls(gate)
        constraints = self._calls.constraints()
        problems = [f"{why} A proxy never hears the user." for why in constraints.needs_user()]
        if caller is None:
            problems += [f"{why} Give --caller." for why in constraints.needs_caller()]
        if problems:
            raise PolicyError(" ".join(problems))
        self.timeout = timeout
        self._speakers = Speakers(f"mcp-{new_id()}", tenant, caller)
        self._hides_rejected = hides_rejected and not self._calls.is_in_shadow
        # The calls that wait to be sent again, and those that wait for a task, by its id.
        self._paused: list[ToolCall] = []
        self._tasks: dict[str, FollowedTask] = {}
        # The effects that the client last heard of as unsettled.
        self._doubts: set[str] = set()
        self._background: set[asyncio.Task[None]] = set()

    def connect(self, send: Send) -> None:
        """Say how the server is reached, before anything else."""
        self._send = send
        self._catalog = Catalog(self._calls, send, self.timeout)

    # The list of tools

    def forget_tools(self) -> None:
        """Have the server's tools listed anew before the next call."""
        self._catalog.forget()

    def shown(self, response: Response) -> Response:
        """A response to the client's `tools/list`, without the tools that are to be hidden."""
        # The client may be about to learn of a change that nothing has announced.
        self.forget_tools()
        page = dict(object_at(response, "result"))
        if not (self._hides_rejected and isinstance(page.get("tools"), list)):
            return response
        is_hidden = self._catalog.is_always_rejected
        page["tools"] = [tool for tool in page["tools"] if not is_hidden(object_at(tool))]
        if "cacheScope" in page:
            page["cacheScope"] = "private"
        return {"result": page}

    # Calls

    async def call(self, params: Data) -> Response:
        """Answer one `tools/call`."""
        name, given = str(params.get("name")), params.get("arguments")
        given = {} if given is None else given
        if paused := self._take_paused(name, given, params.get("requestState")):
            return await self._resume(paused, params)
        try:
            listing = await self._catalog.for_call(name, params)
        except ListingRefused as refused:
            return refused.response
        tool = listing.tools.get(name)
        if tool is None and self._calls.is_in_shadow:
            tool = Tool(self._calls.signature(name, {}), JsonSchema({}))
        if tool is None or not isinstance(given, dict):
            return await self._refuse_unreadable(name, given, listing)
        call = ToolCall(self._calls, tool, given, self._speakers)
        await ASYNC.store(call.position)
        if call.takes_over:
            # Another session's `requestState` cannot be told from a forged one.
            call.states.append(None)
            return await self._resume(call, params)
        return await self._run(call, self._without_answer(params), resumes=False)

    def _take_paused(self, name: str, given: object, state: object) -> ToolCall | None:
        """The paused call that a request repeats, which no other request can then resume."""
        alike = [call for call in self._paused if (call.tool, call.given) == (name, given)]
        if not alike:
            return None
        call = next((call for call in alike if state in call.states), alike[0])
        self._paused.remove(call)
        return call

    async def _resume(self, call: ToolCall, params: Data) -> Response:
        if params.get("requestState") not in call.states:
            params = self._without_answer(params)
        if objection := self._objection(call, params):
            self._paused.append(call)
            tools = [call.definition]
            return await self._refuse(call.tool, call.given, tools, objection)
        return await self._run(call, params, resumes=True)

    def _objection(self, call: ToolCall, params: Data) -> str | None:
        return None if self._calls.is_in_shadow else call.objection_to(params.get("inputResponses"))

    def _without_answer(self, params: Data) -> Data:
        """Drop an answer that was not asked of this call, since it may stand for other arguments.

        The server then asks again.
        """
        if self._calls.is_in_shadow:
            return params
        return {key: value for key, value in params.items() if key not in _ANSWER}

    async def _run(self, call: ToolCall, params: Data, *, resumes: bool) -> Response:
        runner = ServerRunner(call, params, self._send, self.timeout, resumes=resumes)
        try:
            reply = await self._calls.send(runner, call.given, call, ASYNC)
        except BaseException:
            if resumes and not runner.has_sent:
                self._paused.append(call)
            raise
        finally:
            # These matter just as much if the client has cancelled the call.
            if call.effect_id:
                for request in runner.unanswered:
                    self._in_background(self._settle_late(request, call, params))
            if runner.has_paused and call.task_handle:
                self._follow(call, params)
            elif runner.has_paused:
                self._paused.append(call)
        return await self._with_news(reply)

    async def _refuse_unreadable(self, name: str, given: object, listing: Listing) -> Response:
        problem = listing.unusable.get(name)
        if name in listing.tools:
            problem = "The arguments must be one JSON object."
        arguments = object_at(given)
        if name in listing.unusable:
            # Nothing says which of the values are secret.
            arguments = dict.fromkeys(arguments)
        return await self._refuse(name, arguments, list(listing.tools.values()), problem)

    async def _refuse(
        self, name: str, given: Data, tools: list[Tool], problem: str | None
    ) -> Response:
        turn = turn_of(self._speakers)
        position = CallPosition(turn, turn.id, (name, given))
        known = [tool.signature for tool in tools]
        reply = await ASYNC.store(partial(self._calls.refuse, position, known, problem))
        return await self._with_news(reply)

    async def _with_news(self, reply: Reply) -> Response:
        """Make the response, and add to a result how the session's doubts have been settled."""
        response = results.response_to(reply)
        news: list[str] = []
        if self._doubts and "result" in response and not results.is_pause(response):
            settled = partial(self._calls.recall.settled_doubts, tuple(self._doubts))
            told = await ASYNC.store(settled)
            news = [text for effect_id, text in told.items() if effect_id in self._doubts]
            self._doubts -= told.keys()
        self._note_doubt(reply)
        return results.with_news(response, news) if news else response

    def _note_doubt(self, reply: Reply) -> None:
        if reply.effect and not reply.effect.settled:
            self._doubts.add(reply.effect.id)

    # Outcomes that come later

    def _in_background(self, work: Coroutine[object, None, None]) -> None:
        task = asyncio.create_task(work)
        self._background.add(task)
        task.add_done_callback(self._background.discard)

    async def _settle_late(self, request: Request, call: ToolCall, params: Data) -> None:
        """Settle a write that was given up on, if it succeeds after all."""
        response = await request.response
        if handle := results.task_in(response):
            call.task_handle = handle
            task = FollowedTask(call, params, self._send, self.timeout)
            self._tasks[handle["taskId"]] = task
            response = await task.outcome()
            self._drop(task)
        if call.effect_id and self._calls.is_success(results.outcome_of(response), call.tool):
            with suppress(MnemoError):  # it stays in doubt
                await self._calls.acknowledge(call.effect_id, "its server, late")

    def _follow(self, call: ToolCall, params: Data) -> None:
        task = FollowedTask(call, params, self._send, self.timeout)
        self._tasks[call.task_handle["taskId"]] = task
        self._in_background(self._finish(task))

    async def _finish(self, task: FollowedTask) -> None:
        """Store a task's outcome as that of its call."""
        call = task.call
        try:
            runner = EndedTask(call, await task.outcome())
            self._note_doubt(await self._calls.send(runner, call.given, call, ASYNC))
        except MnemoError as error:
            logger.error("The outcome of a task of %s was not stored. %s", call.tool, error)
        finally:
            self._drop(task)

    def _drop(self, task: FollowedTask) -> None:
        self._tasks.pop(task.call.task_handle["taskId"], None)
        task.settled.set()

    def objection_to_update(self, params: Data) -> str | None:
        """Say why the answers in a `tasks/update` must not be sent, if they must not."""
        task = self._tasks.get(str(params.get("taskId")))
        return self._objection(task.call, params) if task else None

    async def hear_of_task(self, method: str, params: Data, response: Response) -> None:
        """Read what the client is about to be told of a task, and store its end first."""
        if task := self._tasks.get(str(params.get("taskId"))):
            task.hear(method, response)
            if task.has_ended:
                await task.settled.wait()

    # The session's end

    async def wait_for_tasks(self) -> None:
        """Wait for the writes that run as tasks, once the client has gone."""
        writes = [task for task in self._tasks.values() if task.call.effect_id]
        for task in writes:
            task.lose_client()
        with suppress(TimeoutError):
            async with asyncio.timeout(self.timeout):
                for task in writes:
                    await task.settled.wait()

    async def close(self) -> None:
        """Leave in doubt each write that nobody can resume. The server must have been stopped."""
        while self._background:
            for task in self._tasks.values():
                task.give_up("The proxy stopped before its task had ended.")
            await asyncio.wait(self._background, return_when=asyncio.FIRST_COMPLETED)
        for call in self._paused:
            if call.effect_id and not call.outlasts_session:
                await ASYNC.store(partial(self._calls.recall.leave_behind, call.position()))
