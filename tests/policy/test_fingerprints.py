"""Policies that judge differently have different fingerprints, and state changes none."""

import os
import re
import subprocess
import sys
import threading
from collections import deque
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from functools import cache, cached_property, partial, wraps
from operator import itemgetter
from pathlib import Path
from types import SimpleNamespace
from uuid import UUID

import pytest
from pydantic import BaseModel, SecretStr, field_validator

from mnemo_agents import Gate, Log, Policy
from mnemo_agents.testing import call, run_calls


def checking(check):
    policy = Policy("bank")
    policy.writes("wire")
    policy.check("wire", name="rule")(check)
    return policy


def wire(amount: int) -> str:
    """Wire money."""
    return "sent"


class Tier(Enum):
    LOW = 1
    HIGH = 2


@dataclass
class Terms:
    most: object
    hits: int = field(default=0, compare=False)


class Options(BaseModel):
    most: int


def judge(setting, call, view):
    return bool(setting)


def closing_over(setting):
    return lambda call, view: bool(setting)


def by_keyword_default(setting):
    def check(call, view, *, setting=setting):
        return bool(setting)

    return check


class Judge:
    __slots__ = ("setting",)

    def __init__(self, setting):
        self.setting = setting

    def __call__(self, call, view):
        return self.decide(call, view)

    def decide(self, call, view):
        return bool(self.current)

    @property
    def current(self):
        return self.setting


def logged(check):
    @wraps(check)
    def wrapper(call, view):
        return check(call, view)

    return wrapper


def waived(check):
    @wraps(check)
    def wrapper(call, view):
        return True

    return wrapper


CARRIERS = {
    "closure": closing_over,
    "default": lambda setting: lambda call, view, setting=setting: bool(setting),
    "keyword default": by_keyword_default,
    "partial": lambda setting: partial(judge, setting),
    "partial by keyword": lambda setting: partial(by_keyword_default(0), setting=setting),
    "callable object": Judge,
    "bound method": lambda setting: Judge(setting).decide,
    "decorated": lambda setting: logged(closing_over(setting)),
    "cached": lambda setting: cache(closing_over(setting)),
    "another function": lambda setting: closing_over(closing_over(setting)),
}


def settings():
    """Values that all differ, made anew each time."""
    return [
        *(None, True, 1, 1.5, "1", b"1", Decimal(1), Decimal(2), 10**5000, 10**5000 + 1),
        *("x" * 3000 + "a", "x" * 3000 + "b", date(2030, 1, 1), date(2030, 1, 2), time(9)),
        *(datetime(2030, 1, 1), datetime(2030, 1, 1, tzinfo=UTC), timedelta(1), timedelta(2)),
        *([1], [2], (1, 2), (2, 1), {"a"}, {"b"}, frozenset("ab"), {"a": [1]}, {"a": [2]}),
        *([*range(5000), 1], [*range(5000), 2], deque([1]), range(3), range(4), UUID(int=1)),
        *(Tier.LOW, Tier.HIGH, re.compile("a"), re.compile("a", re.I), re.compile("b").match),
        *(re.compile("c").match, Terms(1), Terms(2), Options(most=1), Options(most=2), min, max),
        *(SimpleNamespace(a=1), SimpleNamespace(a=2), Path("/a"), Path("/b"), int, str),
        *(itemgetter("a"), itemgetter("b"), logged, waived, Judge(1), Judge(2)),
    ]


@pytest.mark.parametrize("carrier", CARRIERS)
def test_each_setting_gives_a_fingerprint_of_its_own(carrier):
    def fingerprints():
        return [checking(CARRIERS[carrier](setting)).fingerprint for setting in settings()]

    first = fingerprints()
    assert len(set(first)) == len(first)
    assert fingerprints() == first


def typed_in(text):
    return eval(text)


def decorated_by(decorator):
    @decorator
    def check(call, view):
        return False

    return check


# fmt: off
ON_ONE_LINE = [lambda call, view: True, lambda call, view: False, lambda call, view: "No."]
# fmt: on


@pytest.mark.parametrize(
    "checks",
    [
        ON_ONE_LINE,
        [decorated_by(logged), decorated_by(waived), decorated_by(lambda check: check)],
        [typed_in(f"lambda c, v: c.tool in {names}") for names in (("a", "b"), ("a", "c"))],
        [typed_in(f"lambda c, v: all(n < {most} for n in c.args)") for most in (1, 2)],
    ],
    ids=["on one line", "decorators", "no source, a tuple", "no source, inner code"],
)
def test_different_code_gives_different_fingerprints(checks):
    assert len({checking(check).fingerprint for check in checks}) == len(checks)


def test_the_second_line_of_a_lambda_is_seen(tmp_path):
    def fingerprint(most):
        text = f"check = (\n    lambda call, view: call.args['a'] > 0\n    and {most} > 1\n)\n"
        (path := tmp_path / f"rules{most}.py").write_text(text)
        exec(compile(text, str(path), "exec"), names := {})
        return checking(names["check"]).fingerprint

    assert fingerprint(1) != fingerprint(2)


def test_the_settings_of_a_loader_and_of_a_validator_are_seen():
    def fingerprint(region="eu", most=1, rows=()):
        class Order(BaseModel):
            amount: int

            @field_validator("amount")
            @classmethod
            def capped(cls, amount):
                return min(amount, most)

        policy, table = Policy("shop"), dict(rows)
        policy.machine("order", initial="new", actions={"place": {"new": "placed"}})
        policy.requires("order", "place", schema=Order)
        policy.loader("order")(lambda name: table.get(region + name))
        return policy.fingerprint

    assert len({fingerprint(), fingerprint(region="us"), fingerprint(most=2)}) == 3
    assert fingerprint(rows={"eu1": {}}) == fingerprint()


class Client:
    def __init__(self):
        self.lock, self.session, self.requests = threading.Lock(), os.urandom(8), 0

    def ask(self):
        self.requests += 1


class Counting:
    def __init__(self, most):
        self.most, self.calls, self.seen = most, 0, {"amounts": []}

    @cached_property
    def began(self):
        return datetime.now(UTC)

    def check(self, call, view):
        self.calls += 1
        self.seen["amounts"].append(self.began)
        return call.args["amount"] <= self.most


def with_state(most):
    seen, known, client, last = [], {}, Client(), None
    options, terms = {"most": most, "runs": 0}, Terms(0)

    def note(amount):
        seen.append(amount)

    def check(call, view, memo={}):  # noqa: B006
        nonlocal last
        last = amount = call.args["amount"]
        known[amount] = memo[amount] = len(seen)
        options["runs"] += 1
        terms.most = amount
        note(amount)
        client.ask()
        return amount <= options["most"]

    return check


def noting(seen, most, call, view):
    seen.add(call.args["amount"])


@pytest.mark.parametrize(
    "make",
    [with_state, lambda most: Counting(most).check, lambda most: partial(noting, set(), most)],
    ids=["closure", "method", "partial"],
)
def test_state_that_a_rule_changes_is_no_change_of_policy(make, sqlite_url):
    check = make(100)
    for amount in (1, 2):
        with Gate(checking(check), sqlite_url) as gate:
            assert run_calls(gate, [wire], call("wire", amount=amount))[0].outcome == "admitted"

    with Log(sqlite_url) as log:
        logged = [r.data["fingerprint"] for r in log.records() if r.kind == "governance"]
    assert logged == [checking(make(100)).fingerprint]
    assert logged != [checking(make(200)).fingerprint]


def test_a_later_declaration_does_not_read_the_values_again():
    blocked = ["eve"]
    used, fresh = checking(closing_over(blocked)), checking(closing_over(["eve"]))
    assert used.fingerprint == fresh.fingerprint
    blocked.append("mallory")
    for policy in (used, fresh):
        policy.reads("balance")
    assert used.fingerprint == fresh.fingerprint


def test_cycles_and_huge_values_have_fingerprints():
    def fingerprint(most):
        ring, doubled = [most], [most]
        ring += [ring, {"again": ring}]
        for _ in range(200):
            doubled = [doubled, doubled]
        huge = [[0] * 10_000] * 10_000, list(range(1_000_000))

        def check(call, view):
            return check and ring and doubled and huge

        return checking(check).fingerprint

    assert fingerprint(1) == fingerprint(1) != fingerprint(2)


def test_a_closed_over_secret_is_not_stored(tmp_path):
    with Gate(checking(closing_over({"key": "sk_live_51Hx"})), tmp_path / "s.db") as gate:
        run_calls(gate, [wire], call("wire", amount=1))

    assert not any(b"sk_live_51Hx" in file.read_bytes() for file in tmp_path.iterdir())
    one, other = (checking(closing_over(SecretStr(pin))).fingerprint for pin in ("1111", "2222"))
    assert one == other


PROGRAM = """
from functools import partial
from mnemo_agents import Policy

def make(names, table, thing):
    return lambda call, view, more: call.tool in {"x", "y", "z"} and (names, table, thing)

names = {"ann", "bob", "cy", "di", frozenset("abcd")}
policy = Policy("p", fails={KeyError, OSError, "Error", "Failed"})
policy.writes("*")
policy.sourced({"a", "b", "c"}, "id", by={"d", "e", "f"})
policy.check("*")(partial(make(names, dict.fromkeys(names), object()), more=[names]))
print(policy.fingerprint)
"""


def test_every_process_gives_the_same_fingerprint():
    def run(seed):
        environment = os.environ | {"PYTHONHASHSEED": seed}
        return subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment)

    assert run("1") == run("2")
