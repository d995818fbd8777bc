"""Which of a call's values `sourced` traces, and to which of a thread's messages."""

import sqlite3
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NotRequired

import pytest
from langchain_core.messages import HumanMessage
from langchain_core.tools import StructuredTool
from langgraph.graph import START, MessagesState, StateGraph
from pydantic import (
    AliasChoices,
    AliasPath,
    BaseModel,
    ConfigDict,
    Field,
    SecretStr,
    create_model,
    model_validator,
    v1,
)
from pydantic.alias_generators import to_camel
from typing_extensions import TypedDict

from mnemo_agents import Gate, GateNode, Policy, PolicyError
from mnemo_agents.hosts.langgraph.messages import spoken
from mnemo_agents.rules.tokens import Search
from mnemo_agents.testing import call, run_calls, throwaway_gate
from tests.support.releases import needs_aliased_arguments


class Till:
    """A tool called `pay`, of any schema, and what it has really been given."""

    def __init__(self, schema=None, name="pay", **fields):
        self.paid = []
        self.tool = StructuredTool(
            name=name,
            description="Pay.",
            args_schema=schema or create_model("Arguments", **fields),
            func=lambda **arguments: self.paid.append(arguments),
        )

    def outcomes(self, policy, *sent, said="Use K7, 2 of them."):
        calls = [call("pay", **arguments) for arguments in sent]
        verdicts = run_calls(throwaway_gate(policy), [self.tool], said, *calls)
        assert len(self.paid) == sum(verdict.outcome == "admitted" for verdict in verdicts)
        return [", ".join(verdict.codes) or "admitted" for verdict in verdicts]


def tracing(*paths, tools="pay", **binding):
    policy = Policy("till")
    policy.writes("*", **binding)
    if paths:
        policy.sourced(tools, *paths)
    return policy


class Camel(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel)
    card_id: str = "house"


class Old(v1.BaseModel):
    card_id: str = v1.Field("house", alias="cardId")


class Renaming(BaseModel):
    card_id: str = "house"

    @model_validator(mode="before")
    @classmethod
    def accept_the_old_name(cls, given):
        return {"card_id": given["cardId"]} if "cardId" in given else given


class Initializing(BaseModel):
    card_id: str = Field(default_factory=str)

    def __init__(self, **given):
        super().__init__(card_id=given.get("cardId", ""))


def with_card(**options):
    return create_model("Arguments", card_id=(str, Field("house", **options)))


@pytest.mark.parametrize(
    "schema",
    [
        with_card(alias="cardId"),
        with_card(validation_alias="cardId"),
        with_card(validation_alias=AliasChoices("card", AliasPath("cardId"))),
        Camel,
        Old,
        Renaming,
        Initializing,
        create_model("Made", card_id=(str, Field(default_factory=lambda: "new", alias="cardId"))),
    ],
)
def test_a_value_is_traced_under_any_name_and_a_default_is_not(schema):
    till = Till(schema)

    outcomes = till.outcomes(tracing("card_id"), {"cardId": "K9"}, {"cardId": "K7"}, {})

    assert outcomes == ["unsourced", "admitted", "admitted"]
    assert till.paid[0] == {"card_id": "K7"}


@dataclass
class PlainCard:
    card_id: str = "house"


class TypedCard(TypedDict):
    card_id: NotRequired[str]


CARD = {"type": "object", "properties": {"card_id": {"type": "string", "default": "house"}}}
CARDS = {"type": "array", "items": {"anyOf": [{"$ref": "#/$defs/card"}, {"type": "null"}]}}
NESTED = [
    (create_model("A", cards=(list[Camel], ...)), "cardId"),
    (create_model("B", cards=(list[PlainCard] | None, ...)), "card_id"),
    (create_model("C", cards=(list[TypedCard], ...)), "card_id"),
    ({"type": "object", "properties": {"cards": CARDS}, "$defs": {"card": CARD}}, "card_id"),
]


@pytest.mark.parametrize("path", ["cards", "cards.card_id"])
@pytest.mark.parametrize(("schema", "key"), NESTED)
def test_a_nested_value_is_traced_and_a_nested_default_is_not(schema, key, path):
    sent = [{"cards": [{key: "K7"}, {key: "K9"}]}, {"cards": [{key: "K7"}, {}]}]

    assert Till(schema).outcomes(tracing(path), *sent) == ["unsourced", "admitted"]


@pytest.mark.parametrize("tools", ["pay", "p*"])
@pytest.mark.parametrize("path", ["cards.card_idd", "cards.cardId", "cards.x", "cards.card_id.x"])
@pytest.mark.parametrize("schema", [schema for schema, _ in NESTED])
def test_a_nested_key_that_the_schema_rules_out_is_a_mistake(schema, path, tools):
    with pytest.raises(PolicyError, match=path):
        GateNode(throwaway_gate(tracing(path, tools=tools)), [Till(schema).tool])


def test_a_pattern_may_cover_a_tool_without_the_key_but_not_one_that_has_it_as_an_alias():
    tools = [Till(NESTED[0][0]).tool, Till(name="post", cards=(str, ...), cardId=(str, ...)).tool]
    GateNode(throwaway_gate(tracing("cards.card_id", tools="p*")), tools)

    with pytest.raises(PolicyError, match="Use 'card_id'"):
        GateNode(throwaway_gate(tracing("cardId", tools="p*")), [Till(Camel).tool, tools[1]])


def limited(total):
    policy = tracing()
    policy.limit("pay", total=total, at_most=5)
    return policy


@pytest.mark.parametrize("schema", [Camel, Old])
@pytest.mark.parametrize(
    "policy",
    [tracing("cardId"), limited("cardId"), tracing(secret=["cardId"]), tracing(once="{cardId}")],
)
def test_a_policy_that_names_an_alias_is_a_mistake(schema, policy):
    with pytest.raises(PolicyError, match="card_id"):
        GateNode(throwaway_gate(policy), [Till(schema).tool])


def test_a_limit_on_a_nested_alias_is_a_mistake():
    with pytest.raises(PolicyError, match="is an alias"):
        GateNode(throwaway_gate(limited("cards.cardId")), [Till(NESTED[0][0]).tool])


@needs_aliased_arguments
def test_a_limit_and_a_business_key_hold_for_a_value_sent_under_an_alias():
    sent = [{"cardId": "4"}] * 2
    amounts = Till(card_id=(int, Field(alias="cardId")))

    assert amounts.outcomes(limited("card_id"), *sent) == ["admitted", "limit_exceeded"]
    assert Till(Camel).outcomes(tracing(once="{card_id}"), *sent) == ["admitted", "duplicate"]


def test_a_secret_under_an_alias_is_no_part_of_the_calls_key():
    def key_of(card):
        node = GateNode(gate := throwaway_gate(tracing(secret=["card_id"])), [Till(Camel).tool])
        graph = StateGraph(MessagesState).add_node("tools", node).add_edge(START, "tools").compile()
        message = call("pay", cardId=card).model_copy(update={"id": "m"})
        graph.invoke({"messages": [message]}, {"configurable": {"thread_id": "t"}})
        return [verdict.key for verdict in gate.log.verdicts() if verdict.kind == "call"]

    assert key_of("1111") == key_of("2222") != []


def test_in_a_free_dict_a_lookalike_key_is_traced_and_an_absent_one_is_reported(caplog):
    sent = [{"card": {"id": "K9"}}, {"card": "K9"}, {"card": {"id": "K7"}}, {"card": {"sum": 9}}]

    outcomes = Till(card=(Any, ...)).outcomes(tracing("card.idd"), *sent)

    assert outcomes == ["unsourced", "unsourced", "admitted", "admitted"]
    assert caplog.text.count("'card.idd', which this call of pay does not have") == 1


def test_the_keys_of_a_free_dict_are_traced():
    sent = [{"counts": {"K9": 2}}, {"counts": {"K7": 2}}]

    outcomes = Till(counts=(dict[str, int], ...)).outcomes(tracing("counts"), *sent)

    assert outcomes == ["unsourced", "admitted"]


class Login(BaseModel):
    code: SecretStr


@pytest.mark.parametrize(
    ("kind", "wrap", "secret"),
    [
        (SecretStr, str, []),
        (list[Login], lambda code: [{"code": code}], []),
        (str, str, ["login"]),
    ],
)
@pytest.mark.parametrize("codes", [("tulip-4471", "tulip-4472"), ("z4z", "z5z")])
def test_a_secret_is_traced_and_never_stored(tmp_path, kind, wrap, secret, codes):
    till = Till(login=(kind, ...))
    calls = [call("pay", login=wrap(code)) for code in codes]
    with Gate(tracing("login", secret=secret), tmp_path / "db") as gate:
        verdicts = run_calls(gate, [till.tool], f"It is {codes[0]}.", *calls)
    with closing(sqlite3.connect(tmp_path / "db")) as connection:
        # The thread salts the hashes, so three letters can turn up in them by chance.
        dump = "".join(line for line in connection.iterdump() if "mnemo_notes" not in line)

    assert [verdict.codes for verdict in verdicts] == [(), ("unsourced",)]
    assert len(till.paid) == 1
    assert not [code for code in codes if code in dump + repr(verdicts)]


def look(text: str) -> str:
    """Look something up."""
    return f"Found {text}, and Z{len(text)}."


def test_a_number_sign_needs_the_bare_id_and_a_call_that_succeeded_with_it():
    till = Till(card=(str, ...))
    calls = [call("pay", card="#K7"), call("look", text="#K7"), call("look", text="#K8")]
    calls += [call("pay", card=card) for card in ("#K7", "#K8")]
    run_calls(throwaway_gate(tracing("card")), [till.tool, look], "Use K7.", *calls)

    assert till.paid == [{"card": "#K7"}]


def test_notes_are_read_newest_first_once_each_and_only_as_far_as_needed(open_gate, monkeypatch):
    reads, read = [], Search.read
    monkeypatch.setattr(Search, "read", lambda *given: reads.append(1) or read(*given))
    policy, till = Policy("till"), Till(cards=(list[str], ...))
    policy.reads("pay")
    policy.sourced("pay", "cards", by="user")
    gate = open_gate(policy)
    said = [f"K{n} L{n}" for n in range(50)]

    def notes_read(cards):
        reads.clear()
        (verdict,) = run_calls(gate, [till.tool], *said, call("pay", cards=cards))
        return verdict.outcome, len(reads)

    assert notes_read(["K49", "L48"]) == ("admitted", 2)
    assert notes_read(" ".join(said).split()) == ("admitted", 50)
    # Past the newest ten, the database leaves out the notes that cannot have the value.
    assert notes_read(["K50"]) == ("rejected", 10)
    assert notes_read(["K0"]) == ("admitted", 11)


@pytest.mark.parametrize(
    "marks",
    [
        {"additional_kwargs": {"deepagents_notification": {"task_id": "1"}}},
        {"additional_kwargs": {"read_file_media_result": True}},
        {"additional_kwargs": {"lc_source": "rubric_grader"}},
        {"name": "nemotron_entity_guard"},
        {"name": "mnemo"},
    ],
)
def test_what_code_wrote_in_the_users_role_is_not_heard(marks):
    flat = marks.get("additional_kwargs", marks)
    history = [
        ("user", "one"),
        HumanMessage("K9", **marks),
        {"role": "user", "content": "K9", **marks},
        {"type": "human", "content": "K9", **flat},
        {"role": "user", "content": "two", "name": "ada"},
    ]

    assert [text for _, text in spoken(history, len(history))] == ["two", "one"]
