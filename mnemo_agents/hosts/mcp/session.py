"""Takes one MCP session's tool calls through `calls.path`. It runs on threads, and blocks."""

import json
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from typing import Any

from mnemo_agents.admission.parsing import malformed, unknown_tool
from mnemo_agents.calls import recall
from mnemo_agents.calls.arguments import Signature
from mnemo_agents.calls.host import CallPosition, Decision, Parsed, Reply, Result
from mnemo_agents.calls.json_schema import JsonSchema
from mnemo_agents.calls.path import refuse_call, run_call
from mnemo_agents.effects.runner import enclosing
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.model.call import Turn
from mnemo_agents.model.codec import clip, digest
from mnemo_agents.model.conversation import USER
from mnemo_agents.model.data import freeze, printable, sketch
from mnemo_agents.model.errors import Malformed, MnemoError, PolicyError
from mnemo_agents.model.names import new_id
from mnemo_agents.model.secrets import Redactor
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.policy.fit import misfits
from mnemo_agents.policy.guards import Check, Limit, Sourced
from mnemo_agents.store import approvals

# The part of a JSON-RPC response that is its `result` or its `error`, under that name.
Response = dict[str, Any]
# Sends a request to the server. None if it has stopped, and so nothing was sent.
Send = Callable[[str, Mapping[str, Any]], "Future[Response] | None"]


def unworkable(constraints: Constraints, caller: str | None) -> Iterator[str]:
    """The rules that need what a proxy never sees."""
    for guard in constraints.call_rules:
        if isinstance(guard, Check) and "said" in guard.uses:
            yield f"The check {guard.name} reads call.said, and a proxy never hears the user."
        elif isinstance(guard, Sourced) and USER in (guard.by or (USER,)):
            yield (
                f"sourced({guard.tools[0]!r}, ...) counts on the user's words, which a proxy never "
                "hears. Give it by=, with tools alone."
            )
        elif isinstance(guard, Limit) and guard.per == "caller" and caller is None:
            yield f"The limit {guard.name} needs a caller. Give --caller."


class GatedSession:
    def __init__(self, gate: Gate, tenant: str, caller: str | None, timeout: float) -> None:
        self.gate, self.timeout, self._committer = gate, timeout, committer_of(gate)
        if problems := list(unworkable(self._committer.constraints(), caller)):
            raise PolicyError(" ".join(problems))
        self._turn = Turn(tenant, f"mcp-{new_id()}", "", caller=caller, messages=None)
        self._tools: dict[str, tuple[Signature, JsonSchema]] | None = None
        self._lock = threading.Lock()
        self._doubts: set[str] = set()

    def forget_tools(self) -> None:
        self._tools = None

    def call(self, params: Mapping[str, Any], send: Send, cancelled: threading.Event) -> Response:
        name, given = str(params.get("name")), params.get("arguments")
        given = {} if given is None else given
        tools, caller = self._known_tools(send), _Caller(cancelled)
        site = CallPosition(replace(self._turn, id=(slot := new_id())), slot, (name, given))
        if name in tools and isinstance(given, dict):
            signature, schema = tools[name]
            runner = _Runner(
                self, schema, params, send, bool(signature.binding and signature.binding.action)
            )
            site = replace(site, slot=self._slot(signature, given))
            answer = run_call(self._committer, signature, given, site, runner, caller)
        else:
            why = unknown_tool(name, (n for n, (known, _) in tools.items() if known.binding))
            why = malformed("The arguments must be one JSON object.") if name in tools else why
            secret = frozenset(n for known, _ in tools.values() for n in known.secret_fields)
            site = replace(site, written=(name, given if isinstance(given, dict) else {}))
            answer = refuse_call(self._committer, site, why, secret, caller)
        return self._with_news(_response(answer), answer)

    def _slot(self, signature: Signature, given: dict[str, Any]) -> str:
        """A call that was escalated takes its old place when it is sent again, in any session."""
        public = Redactor(signature.secret_fields, given).arguments(sketch(given))
        start = digest([self._turn.caller, signature.name, public])[:12]
        with self._committer.database.reading() as session:
            earlier = approvals.unanswered_calls(session, self._turn.tenant, start)
        return earlier[0].partition("-")[0] if earlier else start + new_id()[-12:]

    def _with_news(self, response: Response, answer: Reply) -> Response:
        with self._lock:
            told = (
                recall.settled_doubts(self._committer, self._doubts) if "result" in response else {}
            )
            self._doubts -= told.keys()
            if answer.effect and not answer.effect.settled:
                self._doubts.add(answer.effect.id)
        if told:
            content = [*response["result"].get("content", ()), *map(_block, told.values())]
            return {"result": {**response["result"], "content": content}}
        return response

    def _known_tools(self, send: Send) -> dict[str, tuple[Signature, JsonSchema]]:
        with self._lock:
            if (tools := self._tools) is None:
                constraints = self._committer.constraints()
                tools = {
                    name: (
                        Signature.of(name, s, constraints, constraints.binding(name)),
                        JsonSchema(s),
                    )
                    for name, s in self._listed(send)
                }
                for problem in misfits(constraints, {n: t[0].nameable for n, t in tools.items()}):
                    raise PolicyError(problem)
                self._tools = tools
            return tools

    def _listed(self, send: Send) -> Iterator[tuple[str, dict[str, Any]]]:
        page: dict[str, Any] = {}
        cursors = set()
        while True:
            asked = send("tools/list", {"cursor": page["nextCursor"]} if page else {})
            try:
                page = (asked.result(self.timeout) if asked else {})["result"]
            except (KeyError, TimeoutError):
                raise MnemoError("The MCP server did not list its tools, so nothing ran.") from None
            yield from ((tool["name"], tool.get("inputSchema") or {}) for tool in page["tools"])
            if not page.get("nextCursor") or page["nextCursor"] in cursors:
                return
            cursors.add(page["nextCursor"])


class _Caller:
    def __init__(self, cancelled: threading.Event) -> None:
        self.cancelled, self.failures = cancelled, set[str]()

    def announce(self, verdict: Verdict) -> None:
        pass

    def decisions(self) -> Iterable[Decision]:
        return ()

    def approval_of(self, verdict: Verdict) -> Decision | None:
        return None


class _Runner:
    def __init__(
        self,
        of: GatedSession,
        schema: JsonSchema,
        params: Mapping[str, Any],
        send: Send,
        writes: bool,
    ) -> None:
        self._session, self._schema, self._params = of, schema, params
        self._send, self._writes = send, writes

    def parse(self, given: Mapping[str, Any]) -> Parsed:
        return Parsed(self._schema.conform(given))

    def run(self, parsed: Parsed) -> Result:
        asked = self._send("tools/call", {**self._params, "arguments": dict(parsed.values)})
        if asked is None:
            return _unanswered("failed", "It was not sent: the MCP server or the call has stopped.")
        try:
            return _result(asked.result(self._session.timeout))
        except TimeoutError:
            if self._writes:
                effect = enclosing.get()[-1].id
                threading.Thread(
                    target=self._settle_late, args=(asked, effect), daemon=True
                ).start()
            return _unanswered("broke", f"It gave no answer in {self._session.timeout:g} seconds.")

    def keep(self, result: Result, redactor: Redactor) -> Any:
        with suppress(Malformed):
            return redactor.data(freeze(result.output, "output"))
        return None

    def _settle_late(self, asked: "Future[Response]", effect: str) -> None:
        gate = self._session.gate
        if _result(asked.result()).status == "done":
            with suppress(MnemoError):  # it stays in doubt
                recall.wait_while_running(committer_of(gate), effect)
                gate.settle(effect, "done", by="its server, late")


def _result(response: Response) -> Result:
    if (result := response.get("result")) is None:
        text = str(response["error"].get("message"))
        return Result("broke", text, text, output=response)
    blocks = result.get("content") if isinstance(result.get("content"), list) else ()
    text = "\n".join(str(b["text"]) for b in blocks if isinstance(b, dict) and "text" in b)
    value = result.get("structuredContent")
    # A server wraps a result that is no object, and its text is then not the wrapper's.
    if isinstance(value, dict) and list(value) == ["result"]:
        wrapped, value = value, value["result"]
        with suppress(ValueError, RecursionError):
            value = wrapped if json.loads(text) == wrapped else value
    status: Any = "broke" if result.get("isError") else "done"
    return Result(status, text if value is None else value, text, output=response)


def _unanswered(status: Any, text: str) -> Result:
    return Result(status, None, text, output=tool_error(text))


def _response(answer: Reply) -> Response:
    verdict = answer.verdict
    if verdict.outcome == "escalated":
        why = " ".join(reason.message for reason in verdict.reasons if not reason.shadow)
        again = "Send the same call again once it is approved."
        return tool_error(f"{answer.text} {why} Its id is {verdict.id}. {again}")
    own = answer.kept if answer.result is None else None if answer.effect else answer.result.output
    if own is None:
        return {"result": {"content": [_block(answer.text or "")], "isError": answer.is_error}}
    is_unmarked = answer.is_error and "result" in own
    return {"result": {**own["result"], "isError": True}} if is_unmarked else dict(own)


def tool_error(text: str) -> Response:
    return {"result": {"content": [_block(text)], "isError": True}}


def _block(text: str) -> dict[str, str]:
    return {"type": "text", "text": printable(clip(text, 50_000))}
