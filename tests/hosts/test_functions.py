"""`gated` on plain functions outside any graph, and under other frameworks."""

import asyncio
import inspect
import json
import os
import sqlite3
import subprocess
import sys
import threading
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated

import pytest
from langchain_core.tools import StructuredTool
from pydantic import AfterValidator, BaseModel, SecretStr

from mnemo_agents import (
    CallRejected,
    Escalate,
    MnemoError,
    Policy,
    PolicyError,
    conversation,
    gated,
)
from tests.support.agents import calls_in

ROOT = Path(__file__).parents[2]
CARD = "4929123456781111"


class Declined(Exception):
    pass


class Address(BaseModel):
    city: str


class Login(BaseModel):
    user: str
    password: SecretStr


@dataclass
class Parcel:
    grams: int


@pytest.fixture(params=["sync", "async"])
def behind(request):
    """Gates a function as it is, or as an async one, and gives a plain way to call it."""

    def put_behind(gate, function, **options):
        if request.param == "sync":
            return gated(gate, function, **options)

        @wraps(function)
        async def twin(*args, **kwargs):
            return await asyncio.to_thread(function, *args, **kwargs)

        gated_twin = gated(gate, twin, **options)
        return lambda *args, **kwargs: asyncio.run(gated_twin(*args, **kwargs))

    return put_behind


def writing(name, **options):
    policy = Policy("shop")
    policy.writes(name, **options)
    return policy


def refund_into(paid):
    def refund(order: str, amount: int = 5) -> dict:
        """Refund an order."""
        paid.append((order, amount))
        return {"refunded": amount}

    return refund


def statuses(gate):
    return [effect.status for effect in gate.log.effects()]


def bytes_in(folder):
    return b"".join(file.read_bytes() for file in folder.glob("mnemo.db*"))


def test_each_invocation_is_a_new_call(open_gate, behind):
    gate, paid = open_gate(writing("refund")), []
    refund = behind(gate, refund_into(paid))
    with conversation("t"):
        assert [refund("a"), refund("a")] == [{"refunded": 5}] * 2
    refund("a")

    assert paid == [("a", 5)] * 3
    assert statuses(gate) == ["done"] * 3


def test_once_stops_a_repeat(open_gate, behind):
    paid = []
    refund = behind(open_gate(writing("refund", once="r:{order}")), refund_into(paid))
    refund("a")
    with pytest.raises(CallRejected) as refused:
        refund(order="a")

    assert refused.value.verdict.outcome == "rejected"
    assert paid == [("a", 5)]


def test_an_approval_lets_the_same_call_through_once(open_gate, behind):
    policy, paid = writing("refund"), []
    policy.check("refund", name="ask")(lambda call, view: Escalate("Sure?"))
    gate = open_gate(policy)
    refund = behind(gate, refund_into(paid))
    with conversation("t"):
        with pytest.raises(CallRejected) as waiting:
            refund("a", 500)
        gate.approve(waiting.value.verdict.id, by="ann")
        with pytest.raises(CallRejected):
            refund("a", 501)
        assert refund("a", 500) == {"refunded": 500}
        with pytest.raises(CallRejected):
            refund("a", 500)

    assert paid == [("a", 500)]


def test_a_conversation_names_the_tenant_the_caller_and_the_users_words(open_gate, behind):
    policy, paid, callers = writing("refund"), [], set()
    policy.sourced("refund", "order")
    policy.check("refund", name="note")(lambda call, view: callers.add(call.caller))
    gate = open_gate(policy)
    refund = behind(gate, refund_into(paid))
    with conversation("t", tenant="acme", caller="ada", said=["Refund W1734, please."]):
        refund("W1734")
        with pytest.raises(CallRejected):
            refund("W9999")

    assert (paid, callers) == ([("W1734", 5)], {"ada"})
    assert [(e.tenant, e.thread) for e in gate.log.effects()] == [("acme", "t")]


@pytest.mark.parametrize(("kind", "status"), [(Declined, "failed"), (OSError, "in_doubt")])
def test_the_functions_own_exception_goes_up_as_it_is(open_gate, behind, kind, status):
    gate, error = open_gate(writing("pay", fails=Declined)), kind("no")

    def pay():
        raise error

    with pytest.raises(kind) as raised:
        behind(gate, pay)()

    assert raised.value is error
    assert statuses(gate) == [status]


def test_a_function_that_passes_its_timeout_is_in_doubt(open_gate):
    gate, release = open_gate(writing("pay", timeout=0.05)), threading.Event()
    pay = gated(gate, lambda: release.wait(30), name="pay")
    with pytest.raises(MnemoError, match=r"no answer within 0\.05 seconds"):
        pay()
    found = statuses(gate)
    release.set()

    assert found == ["in_doubt"]


def test_the_gate_fills_in_one_idempotency_key_for_all_attempts(open_gate, behind):
    gate, keys = open_gate(writing("pay", idempotent="key")), []

    def pay(amount: int, key: str):
        keys.append(key)
        if len(keys) == 1:
            raise ConnectionError
        return amount

    gated_pay = behind(gate, pay)

    assert [gated_pay(3), gated_pay(3)] == [3, 3]
    assert keys[0] == keys[1] != keys[2]


def test_a_method_is_gated_without_its_object(open_gate):
    gate = open_gate(writing("pay"))

    class Till:
        total = 0

        @gated(gate)
        def pay(self, amount: int):
            self.total += amount

    till = Till()
    till.pay(3)

    assert till.total == 3
    assert [effect.arguments for effect in gate.log.effects()] == [{"amount": 3}]


def test_every_kind_of_parameter_reaches_the_function_and_the_log(open_gate, behind):
    gate = open_gate(writing("send"))

    def send(first, /, second=2, *rest, flag=False, **more):
        return first, second, rest, flag, more

    gated_send = behind(gate, send)

    assert gated_send(1, 3, 4, 5, flag=True, x=6) == (1, 3, (4, 5), True, {"x": 6})
    assert gated_send(1) == (1, 2, (), False, {})
    with pytest.raises(TypeError):
        gated_send()
    logged = [effect.arguments for effect in gate.log.effects()]
    assert {"first": 1, "second": 3, "rest": [4, 5], "flag": True, "x": 6} in logged
    assert len(logged) == 2


def test_models_and_dataclasses_are_logged_as_data_and_passed_as_they_are(open_gate, behind):
    gate = open_gate(writing("ship"))

    def ship(to: Address, parcel: Parcel):
        return to, parcel

    given = Address(city="Oslo"), Parcel(20)

    assert behind(gate, ship)(*given) == given
    assert next(iter(gate.log.effects())).arguments == {
        "to": {"city": "Oslo"},
        "parcel": {"grams": 20},
    }


def test_an_argument_of_the_wrong_type_is_refused(open_gate, behind):
    paid = []
    with pytest.raises(CallRejected, match="amount"):
        behind(open_gate(writing("refund")), refund_into(paid))("a", "lots")

    assert paid == []


def test_secrets_reach_the_function_and_never_the_store(open_gate, behind, tmp_path):
    gate = open_gate(writing("pay", secret="card"))

    def pay(card: str, token: SecretStr, login: Login):
        return f"{card} {token.get_secret_value()} {login.password.get_secret_value()}"

    login = Login(user="ada-l", password="hunter2hunter2")
    answer = behind(gate, pay)(CARD, SecretStr("tok-abcdefgh"), login)

    assert answer == f"{CARD} tok-abcdefgh hunter2hunter2"
    assert b"ada-l" in bytes_in(tmp_path)
    assert [word for word in answer.split() if word.encode() in bytes_in(tmp_path)] == []


HIDDEN = {"type": "string", "writeOnly": True}
TYPES = {
    "Hidden": HIDDEN,
    "Card": {"type": "object", "properties": {"number": HIDDEN, "name": {"type": "string"}}},
    "Wallet": {"type": "object", "properties": {"card": {"$ref": "#/$defs/Card"}}},
}


@pytest.mark.parametrize(
    ("kind", "value", "other"),
    [
        ("Hidden", CARD, "note"),
        ("Card", {"number": CARD, "name": "Ada"}, "note"),
        ("Card", {"number": CARD, "name": "Ada"}, "number"),
        ("Wallet", {"card": {"number": CARD}}, "note"),
    ],
)
def test_a_secret_behind_a_reference_is_not_stored(open_gate, tmp_path, kind, value, other):
    gate = open_gate(writing("pay"))
    properties = {"means": {"$ref": f"#/$defs/{kind}"}, other: {"type": "string"}}
    schema = {"type": "object", "properties": properties, "$defs": TYPES}
    tool = StructuredTool(name="pay", args_schema=schema, func=lambda **given: json.dumps(given))

    assert CARD in gated(gate, tool).invoke({"means": value, other: "plain"})
    assert next(iter(gate.log.effects())).arguments[other] == "plain"
    assert CARD.encode() not in bytes_in(tmp_path)


def test_an_argument_that_is_no_data_points_to_ignore(open_gate, behind):
    gate, connection = open_gate(writing("save")), object()

    def save(row, db, typed: sqlite3.Connection | None = None):
        return db

    with pytest.raises(CallRejected, match=r"ignore=\['db'\]"):
        behind(gate, save)(1, connection)

    assert behind(gate, save, ignore=["db"])(1, connection) is connection
    assert [effect.arguments for effect in gate.log.effects()] == [{"row": 1}]


def test_a_function_that_the_policy_does_not_bind_warns_and_is_refused(open_gate, behind):
    paid = []
    refund = behind(open_gate(Policy("empty")), refund_into(paid))
    with pytest.warns(UserWarning, match="no binding for refund"), pytest.raises(CallRejected):
        refund("a")

    assert paid == []


def test_a_generator_is_refused(open_gate):
    def rows():
        yield 1

    async def async_rows():
        yield 1

    for function in (rows, async_rows):
        with pytest.raises(PolicyError, match="generator"):
            gated(open_gate(writing(function.__name__)), function)


def test_a_gated_function_keeps_its_name_signature_and_docstring(open_gate):
    plain = refund_into([])
    refund = gated(open_gate(writing("refund")), plain)

    assert (refund.__name__, refund.__doc__) == ("refund", plain.__doc__)
    assert inspect.signature(refund) == inspect.signature(plain)


def test_a_program_that_uses_only_gated_loads_no_langgraph(tmp_path):
    program = """
import sys
from mnemo_agents import Gate, Policy, conversation, gated
policy = Policy("p")
policy.writes("pay")
with conversation("t"):
    print(gated(Gate(policy), lambda n: n, name="pay")(3))
print([name for name in sys.modules if name.startswith(("langgraph", "langchain"))])
"""
    ran = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )

    assert ran.stdout == "3\n[]\n", ran.stderr


def test_a_type_checker_sees_the_functions_own_signature(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "use.py").write_text("""\
from mnemo_agents.gate import Gate
from mnemo_agents import gated

@gated(Gate())
def refund(order: str) -> int:
    return 1

async def fetch(order: str) -> int:
    return 1

async def main() -> int:
    refund(17)
    await gated(Gate(), fetch)(17)
    return refund("a") + await gated(Gate(), fetch)("a")
""")
    # Following every import would check LangChain too, which is slow.
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\nstrict = True\nfollow_imports = skip\n"
        "[mypy-mnemo_agents,mnemo_agents.hosts.functions]\nfollow_imports = silent\n"
    )
    ran = subprocess.run(
        [sys.executable, "-m", "mypy", "use.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )

    errors = [line for line in ran.stdout.splitlines() if ": error:" in line]
    assert [(e.split(":")[1], e.split()[-1]) for e in errors] == [
        ("12", "[arg-type]"),
        ("13", "[arg-type]"),
    ], ran.stdout


# Other frameworks


def test_under_openai_agents(open_gate):
    agents = pytest.importorskip("agents")
    from openai.types import responses

    gate, paid = open_gate(writing("refund", once="r:{order}")), []

    @agents.function_tool
    @gated(gate)
    def refund(context: agents.RunContextWrapper[str], order: str) -> str:
        """Refund an order."""
        paid.append((context.context, order))
        return "Refunded."

    script = [
        responses.ResponseFunctionToolCall(
            type="function_call", call_id=name, name="refund", arguments='{"order": "a"}'
        )
        for name in ("first", "second")
    ]
    text = responses.ResponseOutputText(type="output_text", text="done", annotations=[])
    script.append(
        responses.ResponseOutputMessage(
            id="m", type="message", role="assistant", status="completed", content=[text]
        )
    )

    class Scripted(agents.Model):
        async def get_response(self, *args, **kwargs):
            return agents.ModelResponse([script.pop(0)], agents.Usage(), None)

        def stream_response(self, *args, **kwargs):
            raise NotImplementedError

    agent = agents.Agent("shop", model=Scripted(), tools=[refund])
    config = agents.RunConfig(tracing_disabled=True)
    with conversation("t", tenant="acme"):
        result = asyncio.run(agents.Runner.run(agent, "go", context="mine", run_config=config))

    assert (result.final_output, paid) == ("done", [("mine", "a")])
    assert list(refund.params_json_schema["properties"]) == ["order"]
    logged = [(verdict.tenant, verdict.outcome) for verdict in calls_in(gate.log)]
    assert logged == [("acme", "admitted"), ("acme", "rejected")]


@pytest.mark.parametrize("is_async", [False, True])
def test_under_pydantic_ai(open_gate, is_async):
    ai = pytest.importorskip("pydantic_ai")
    from pydantic_ai.models.function import FunctionModel

    gate, paid = open_gate(writing("refund", once="r:{order}")), []

    def refund(context: ai.RunContext[str], order: str, to: Address) -> str:
        paid.append((context.deps, order, to.city))
        return "Refunded."

    async def async_refund(context: ai.RunContext[str], order: str, to: Address) -> str:
        return refund(context, order, to)

    def model(messages, info):
        return ai.ModelResponse([ai.ToolCallPart("refund", {"order": "a", "to": {"city": "Oslo"}})])

    tool = gated(gate, async_refund if is_async else refund, name="refund")
    agent = ai.Agent(FunctionModel(model), deps_type=str, tools=[tool])
    with conversation("t", tenant="acme"), pytest.raises(CallRejected):
        asyncio.run(agent.run("go", deps="mine"))

    assert paid == [("mine", "a", "Oslo")]
    logged = [(effect.tenant, effect.arguments) for effect in gate.log.effects()]
    assert logged == [("acme", {"order": "a", "to": {"city": "Oslo"}})]


def test_a_ground_that_identifies_a_secret_keeps_its_approval_from_another(open_gate):
    policy, charged = Policy("billing"), []
    policy.writes("charge", secret="card")
    policy.check("charge", name="ask")(
        lambda call, view: Escalate(f"A card ending in {call.args['card'][-4:]}.")
    )
    gate = open_gate(policy)

    @gated(gate)
    def charge(card: str) -> None:
        charged.append(card)

    with conversation("t"):
        with pytest.raises(CallRejected) as first:
            charge("4000000000001111")
        gate.approve(first.value.verdict.id)
        with pytest.raises(CallRejected) as second:
            charge("4000000000002222")
        assert second.value.verdict.reasons[0].message == "A card ending in 2222."
        gate.approve(second.value.verdict.id)
        charge("4000000000002222")

    assert charged == ["4000000000002222"]


def test_a_business_key_is_made_from_the_validated_argument(open_gate):
    policy, paid = Policy("billing"), []
    policy.writes("pay", once="pay:{invoice}")

    @gated(open_gate(policy))
    def pay(invoice: Annotated[str, AfterValidator(str.upper)]) -> None:
        paid.append(invoice)

    pay("w17")
    with pytest.raises(CallRejected, match="only once"):
        pay("W17")

    assert paid == ["W17"]
