"""Tools of a real MCP server, and other tools that have a JSON Schema."""

import pytest
from langchain_core.tools import StructuredTool, ToolException, tool
from mcp.server.fastmcp.exceptions import ToolError
from mcp.shared.exceptions import McpError, UrlElicitationRequiredError
from mcp.types import ElicitRequestURLParams

from mnemo_agents import recovery_branch
from tests.support.agents import Host, answers, call, calls_in, placing
from tests.support.mcp_shop import with_mcp_tools
from tests.support.shop import codes, shop_policy, step


@pytest.fixture(params=["node", "middleware"])
def talk(request, open_gate):
    def talk(policy, functions, script, **options):
        async def work(tools):
            agent = Host(request.param, "async")(open_gate(policy), tools, script)
            return answers(await agent.graph.ainvoke({"messages": "go"}, agent.config()))

        return with_mcp_tools(functions, work, **options)

    return talk


def ordering(**options):
    policy = shop_policy()
    policy.writes("place_order", entity="order:{order_id}", action="place", **options)
    return policy


def test_one_order_however_its_id_is_spelt_and_with_the_servers_defaults(talk, stored):
    ran = []

    def place_order(order_id: int, amount: int = 30) -> str:
        ran.append((order_id, amount))
        return "placed"

    script = [call("place_order", order_id=n, owner="me") for n in ("017", 17, 17.0, "x")]
    talk(ordering(), [place_order], script)

    assert ran == [(17, 30)]
    assert stored().view().get("order:17").data == {"order_id": 17, "amount": 30}
    assert [codes(v) for v in calls_in(stored())][1:] == [["illegal_transition"]] * 2 + [
        ["malformed"]
    ]


@pytest.mark.parametrize("handled", [True, False])
@pytest.mark.parametrize(
    ("error", "fails", "status"),
    [
        (TimeoutError("the bank is silent"), (), "in_doubt"),
        (TimeoutError("the bank is silent"), "Error", "in_doubt"),
        (ToolError("Declined: no funds"), "Declined", "failed"),
        (ToolError("Declined: no funds"), "Error executing tool place_order: Dec", "failed"),
        (ToolError("Declined: no funds"), lambda result: "no funds" in result, "failed"),
    ],
)
def test_an_error_is_in_doubt_unless_the_binding_names_it(
    talk, stored, error, fails, status, handled
):
    ran = []

    def place_order(order_id: str, amount: int) -> str:
        ran.append(order_id)
        raise error

    script = [placing("1"), placing("1")]
    first, _ = talk(ordering(fails=fails), [place_order], script, handle_tool_errors=handled)

    assert [effect.status for effect in stored().effects()] == [status] * len(ran)
    assert len(ran) == (2 if status == "failed" else 1)
    assert str(error) in first.text
    assert ("may or may not" in first.text) == (status == "in_doubt")


def test_results_read_as_a_local_tools_do(talk, stored):
    def one(order_id: str) -> dict:
        return {"state": "pending", "amount": 5}

    def some() -> list[dict[str, str]]:
        return [{"id": "2"}]

    def place_order(order_id: str, amount: int) -> str:
        return "Sorry, sold out."

    policy = ordering(fails="Sorry")
    policy.reads("one", entity="order:{order_id}", observes=True)
    policy.reads(
        "some", observes=lambda _, rows: {f"order:{r['id']}": {"state": "shipped"} for r in rows}
    )
    talk(policy, [one, some, place_order], [call("one", order_id="1"), call("some"), placing("3")])

    assert [(order.id, order.state) for order in stored().view().find("order")] == [
        ("1", "pending"),
        ("2", "shipped"),
    ]
    assert [effect.status for effect in stored().effects()] == ["failed"]


def test_an_argument_that_langchain_knows_reaches_the_server_or_is_refused(talk, stored):
    ran = []

    def place_order(order_id: str, amount: int, config: str, run_manager: str, runtime: str = ""):
        ran.append((order_id, config, run_manager))

    given = {"config": "gift", "run_manager": "Ann"}
    _, refused = talk(
        ordering(), [place_order], [placing("1", **given), placing("2", **given, runtime="x")]
    )

    assert ran == [("1", "gift", "Ann")]
    assert "keeps the name 'runtime'" in refused.text
    assert [order.data["config"] for order in stored().view().find("order")] == ["gift"]


def test_a_local_tool_gets_an_argument_called_config(host, open_gate):
    ran = []

    @tool
    def place_order(order_id: str, amount: int, config: str = "plain") -> str:
        """Place."""
        ran.append(config)
        return "ok"

    host(open_gate(ordering()), [place_order], [placing("1", config="gift")]).run()
    assert ran == ["gift"]


def test_a_request_to_sign_in_goes_up_and_pauses_the_write(open_gate, stored):
    link = ElicitRequestURLParams(url="https://shop.example/in", message="In.", elicitationId="1")
    placed = []

    def place_order(order_id: str, amount: int) -> str:
        placed.append(order_id)
        if len(placed) == 1:
            raise UrlElicitationRequiredError([link])
        return "placed"

    async def work(tools):
        agent = Host("middleware", "async")(open_gate(ordering()), tools, [placing("1")])
        with pytest.raises(McpError) as asked:
            await agent.graph.ainvoke({"messages": "go"}, agent.config())
        assert asked.value.error.data["elicitations"][0]["url"] == link.url
        assert [effect.status for effect in stored().effects()] == ["paused"]
        await agent.graph.ainvoke(None, agent.config())

    with_mcp_tools([place_order], work)

    assert [effect.status for effect in stored().effects()] == ["done"]


def test_a_local_tool_with_a_json_schema_is_converted_and_can_fail(host, open_gate, stored):
    ran = []

    def place(**arguments):
        ran.append(arguments)
        raise ToolException("sold out")

    properties = {"order_id": {"type": "integer"}, "amount": {"type": "number", "default": 2}}
    schema = {"type": "object", "properties": properties | {"self": {"type": "boolean"}}}
    made = StructuredTool(name="place_order", description="", args_schema=schema, func=place)
    script = [{"name": "place_order", "args": {"order_id": "07", "self": "true"}, "id": "c"}]
    host(open_gate(ordering()), [made], script).run()

    assert ran == [{"order_id": 7, "self": True}]
    assert calls_in(stored())[0].proposal["arguments"]["amount"] == 2
    assert [(e.entity, e.status) for e in stored().effects()] == [("order:7", "failed")]


def test_the_outbox_runs_a_servers_tool_and_doubts_its_error(open_gate, stored):
    def place_order(order_id: str, amount: int) -> str:
        return str(10 // amount)

    gate = open_gate(ordering())
    for amount in (5, 0):
        data = {"order_id": str(amount), "amount": amount}
        gate.submit(
            {"key": str(amount), "steps": [step(f"order:{amount}", "place", data)]}, dispatch=True
        )
    with_mcp_tools([place_order], lambda tools: recovery_branch(gate, {}, tools).ainvoke({}))

    assert [effect.status for effect in stored().effects()] == ["done", "in_doubt"]
