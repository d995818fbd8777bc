"""Policies whose fingerprints are pinned. The text of each function here is part of a pin."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import wraps

from pydantic import BaseModel, SecretStr

from mnemo_agents import Assumption, Contradiction, Deadline, ExternalEffect, Policy

CEILING = 100


def bare():
    return Policy("pinned", version="7", fails=TimeoutError)


def machines():
    policy = bare()
    actions = {"lend": {"in": "out"}, "renew": {"out": "out"}, "take_back": {"out": "in"}}
    policy.machine("book", initial="in", actions=actions, states=["lost"])
    policy.machine("member", initial="good")
    return policy


def loaders():
    policy = machines()

    @policy.loader("book", max_age=60)
    def book(number):
        return {"state": "in"}

    @policy.loader("member")
    def member(number, tenant):
        return {"branch": tenant}

    return policy


class Loan(BaseModel):
    member: str
    pin: SecretStr


def requirements():
    policy = machines()
    policy.requires(
        "book",
        "lend",
        schema=Loan,
        depends_on={"member:{member}": {"state": "good", "fines": Decimal("0.00"), "tags": ["a"]}},
        evidence="member:{member}",
        fresh={"member:{member}": timedelta(hours=1)},
        scopes=["desk/{member}"],
        once="loan:{@id}",
        group="loans:{member}",
    )
    policy.requires("book", "renew", depends_on=lambda step: {"member:1": {}})
    return policy


def rules():
    policy, most, unit, strict = machines(), 3, "weeks", True

    @policy.rule("book", "lend", "renew", shadow=True)
    def short_loans(step, view):
        return step.data[unit] <= most or not strict

    @policy.invariant("book", "member", name="stock")
    def some_left(changed, view):
        return view.count("book", state="out") < CEILING

    return policy


def bindings():
    policy = machines()
    policy.reads("find_*", remembers=lambda arguments, result: {"found": result})
    policy.reads("get_book", entity="book:{number}", observes=True, fails=["No such", KeyError])
    policy.reads("get_any", entity=lambda arguments: arguments["name"])
    policy.reads("scan", observes=lambda a, r: r, remembers=lambda a, r: a)
    policy.writes(
        "lend",
        entity="book:{number}",
        action="lend",
        once="lend:{number}",
        secret=["pin", "card"],
        fails=lambda result: result is None,
        idempotent="key",
        retries=4,
        timeout=2.5,
        reconcile=lambda effect: None,
    )
    policy.writes("*")
    return policy


def undos():
    policy = machines()
    policy.reversible("book", "renew")
    policy.irreversible("book", "take_back")
    policy.compensable(
        "book",
        "lend",
        undo="recall",
        arguments=lambda data: {"number": data["number"]},
        within=3600,
        idempotent=True,
        reconcile=lambda effect: "done",
    )
    return policy


def all_is_well(contract, view):
    return True


def contracts():
    policy, lent = bindings(), {"on": ("book", "lend"), "scope": "book:{@id}"}
    back = {"book:{@id}": {"state": "in"}}
    policy.contract("due", Deadline(back, after=600, accept_late=False), **lent)
    policy.contract("due", Deadline(back, at=datetime(2030, 1, 1, tzinfo=UTC)), version=2, **lent)
    policy.contract("sent", ExternalEffect(30), on="lend", scope="book", rollback=True)
    policy.contract("good", Assumption({"member:1": {"state": "good"}}, fresh=9), expires=5, **lent)
    policy.contract("same", Contradiction(["book:1", "book:2"], "title"), until=back, **lent)
    policy.contract(
        "well",
        Assumption(all_is_well, watches="member"),
        id="{number}",
        description="All is well.",
        until=back,
        obligation=True,
        priority=2,
        signature="unwell",
        protects="member:1",
        guard=all_is_well,
        validator=all_is_well,
        resolved=all_is_well,
        affected=lambda contract, view: [],
        rounds=5,
        radius=2,
        displacement={"due": 1.5},
        rollback="before:{number}",
        **lent,
    )
    return policy


def rules_on_calls():
    policy = bindings()
    policy.limit("find_*", "scan", calls=20, per="thread")
    policy.limit("lend", total="fee", at_most=9.5, per="caller", within=60, name="fees")
    policy.sourced(["lend"], "number", "member.id", by=["user", "find_*"], shadow=True)

    @policy.check("lend")
    def looked_first(call, view):
        return bool(call.memory and call.history)

    policy.check("get_*", name="handed on")(lambda call, view: all_is_well(call, view))
    return policy


def passed_through(check):
    @wraps(check)
    def wrapper(call, view):
        return check(call, view)

    return wrapper


class Desk:
    def is_open(self, call, view):
        return True


def other_callables():
    policy, calls = bindings(), []

    @policy.check("lend")
    @passed_through
    def decorated(call, view):
        return True

    @policy.check("lend")
    def noting(call, view):
        calls.append(call.tool)

    policy.check("lend")(Desk().is_open)
    return policy
