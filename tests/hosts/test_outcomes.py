"""A tool's outcome, in each form, and beside middleware that handles errors."""

import pytest
from langchain.agents import middleware
from langchain.agents.middleware import ToolRetryMiddleware
from langchain.tools import ToolRuntime
from langchain_core.messages import ToolMessage
from langchain_core.tools import ToolException, tool
from langchain_openai import custom_tool
from langgraph.types import Command, Overwrite

from mnemo_agents import answer_open_calls
from tests.support.agents import answers, call, decide, placing, says
from tests.support.releases import needs_error_middleware
from tests.support.shop import shop_policy


class Declined(Exception):
    pass


def failing(*errors):
    left = list(errors)

    def then(_):
        if left:
            raise left.pop(0)

    return then


def replayed(agent):
    history = agent.graph.get_state_history(agent.config())
    return agent.run(None, config=next(s for s in history if "tools" in s.next).config)


@pytest.mark.parametrize("side", ["before", "after"])
class TestErrorMiddleware:
    @pytest.mark.parametrize(
        ("kind", "status"), [(OSError, "in_doubt"), (Declined, "failed"), (ToolException, "failed")]
    )
    @needs_error_middleware
    def test_it_hides_an_exceptions_text_but_not_a_doubt(
        self, middleware_host, shop, open_gate, stored, side, kind, status
    ):
        shop.then = failing(kind("password=hunter2"))
        hiding = middleware.ToolErrorMiddleware(
            lambda e, _: "Oops." if isinstance(e, kind) else None
        )
        gate = open_gate(shop.policy(fails=Declined))
        agent = middleware_host(gate, shop.tools, [placing("1")], **{side: [hiding]})
        (answer,) = answers(agent.run())
        replayed(agent)

        assert answer.text.startswith("Oops.")
        assert ("may or may not" in answer.text) == (status == "in_doubt")
        assert agent.model.heard[1][-1].text == answer.text
        assert "hunter2" not in str(agent.model.heard)
        assert [(e.status, "hunter2" in e.error) for e in stored().effects()] == [(status, True)]

    @pytest.mark.parametrize("kind", [Declined, ToolException])
    def test_a_definite_failure_is_retried_under_one_approval(
        self, middleware_host, shop, open_gate, stored, side, kind
    ):
        shop.then = failing(kind(), kind())
        retrying = ToolRetryMiddleware(max_retries=2, initial_delay=0, retry_on=(kind,))
        gate = open_gate(shop.policy(fails=Declined, approve_over=5))
        agent = middleware_host(gate, shop.tools, [placing("1")], **{side: [retrying]})
        agent.run()
        told = [answers(s)[0].content for s in (agent.run(decide("approve")), replayed(agent))]

        assert told == ["placed 1 as #3"] * 2
        assert [effect.status for effect in stored().effects()] == ["failed", "failed", "done"]

    def test_a_read_is_retried(self, middleware_host, shop, open_gate, side):
        then = failing(ToolException(), OSError())

        def search_catalog(query: str) -> str:
            """Search."""
            return then(query) or "found"

        others = {side: [ToolRetryMiddleware(max_retries=2, initial_delay=0)]}
        script = [call("search_catalog", query="x")]
        state = middleware_host(open_gate(shop.policy()), [search_catalog], script, **others).run()
        assert answers(state)[0].content == "found"


def test_a_nodes_error_handler_hides_an_exceptions_text_but_not_a_doubt(node_host, shop, open_gate):
    shop.then = failing(OSError("password=hunter2"))
    agent = node_host(
        open_gate(shop.policy()), shop.tools, [placing("1")], handle_tool_errors="Oops."
    )
    (answer,) = answers(agent.run())
    assert answer.content.startswith("Oops.\n\nplace_order is in doubt")
    assert answer.artifact["effect"]["status"] == "in_doubt"


def test_the_model_hears_that_a_return_direct_tool_is_in_doubt(middleware_host, shop, open_gate):
    shop.then, shop.place_order.return_direct = failing(OSError()), True
    agent = middleware_host(open_gate(shop.policy()), shop.tools, [placing("1")])
    agent.run()
    assert "may or may not" in agent.model.heard[1][-1].content


def refusal(call_id, **fields):
    return {"role": "tool", "content": "Sorry, no.", "tool_call_id": call_id, **fields}


FORMS = {
    "blocks": lambda c: [{"type": "text", "text": "Sorry, no."}],
    "dict": lambda c: Command(update={"messages": [refusal(c)]}),
    "dict marked": lambda c: Command(
        update={"messages": [refusal(c, content="x", status="error")]}
    ),
    "blocks in a command": lambda c: Command(
        update={"messages": [ToolMessage([{"type": "text", "text": "Sorry"}], tool_call_id=c)]}
    ),
    "pairs": lambda c: Command(update=(("messages", [refusal(c)]),)),
    "overwrite": lambda c: Command(update=(("messages", Overwrite([refusal(c)])),)),
    "list": lambda c: [Command(update={}), ToolMessage("Sorry", tool_call_id=c)],
}


@pytest.mark.parametrize("form", FORMS)
def test_a_failure_is_read_in_any_form_of_answer(node_host, open_gate, stored, form):
    @tool
    def place_order(order_id: str, amount: int, runtime: ToolRuntime):
        """Place."""
        return FORMS[form](runtime.tool_call_id)

    policy = shop_policy(fails="Sorry")
    policy.writes("place_order", entity="order:{order_id}", action="place")
    node_host(open_gate(policy), [place_order], [placing("1")]).run(interrupt_after=["tools"])
    assert [effect.status for effect in stored().effects()] == ["failed"]


def test_a_custom_tool_is_always_answered_with_its_own_type_of_item(host, open_gate):
    @custom_tool
    def run_sql(text: str) -> str:
        """Run."""
        raise OSError

    policy = shop_policy()
    policy.machine("sql", initial="new", actions={"run": {"new": "ran"}})
    policy.writes("run_sql", entity="sql:{tool_input}", action="run")
    gate, running = open_gate(policy), call("run_sql", id="c", __arg1="x")
    told = answers(host(gate, [run_sql], [running, running]).run())
    left_open = says(running).model_copy(
        update={"content": [{"type": "custom_tool_call", "call_id": "c"}]}
    )
    told += answer_open_calls(gate, [left_open])[1:]

    assert [[block["type"] for block in m.content] for m in told] == [
        ["custom_tool_call_output"]
    ] * 3
    words = ("in doubt", "Rejected", "not run")
    assert all(word in m.content[0]["output"] for word, m in zip(words, told, strict=True))


class Refused(Exception):
    __slots__ = ("code",)

    def __init__(self, code):
        self.code = code


@pytest.mark.parametrize(
    ("error", "field"),
    [
        (FileNotFoundError(2, "No such file", "ledger"), "errno"),
        (FileNotFoundError(2, "No such file", "ledger"), "filename"),
        (UnicodeDecodeError("utf-8", b"\xff", 0, 1, "bad"), "reason"),
        (ImportError("gone", name="bank"), "name"),
        (Refused(503), "code"),
    ],
)
@needs_error_middleware
def test_middleware_sees_the_fields_of_an_exception(middleware_host, shop, open_gate, error, field):
    shop.then = failing(error)
    telling = middleware.ToolErrorMiddleware(
        lambda seen, request: f"It says {getattr(seen, field, None)}."
    )
    gate = open_gate(shop.policy(fails=type(error)))
    state = middleware_host(gate, shop.tools, [placing("1")], before=[telling]).run()
    assert answers(state)[0].content == f"It says {getattr(error, field)}."
