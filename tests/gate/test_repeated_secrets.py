"""Secrets that come back as numbers or in later calls, and policies that would store one."""

from decimal import Decimal
from typing import Annotated

import pytest
from pydantic import BaseModel, Field, SecretStr

from mnemo_agents import Escalate, Gate, GateNode, Log, Policy, PolicyError, Reject
from mnemo_agents.gate import committer_of
from mnemo_agents.store import threads
from tests.support.agents import Host, answers, call

WRITE_ONLY = Field(json_schema_extra={"writeOnly": True})


@pytest.fixture
def run(tmp_path):
    """Runs calls in a gate of their own, as a process does that starts and stops."""

    def running(policy, tools, *calls, thread="t"):
        with Gate(policy, tmp_path / "s.db") as gate:
            return Host("node", "sync")(gate, tools, calls).run(thread=thread)

    return running


@pytest.fixture
def on_disk(tmp_path):
    def read():
        with Log(tmp_path / "s.db") as log:
            assert log.verify() == []
        return b"".join(file.read_bytes() for file in tmp_path.iterdir()).decode("latin-1")

    return read


def keeping_everything(seen, **secret):
    policy = Policy("bank")
    policy.machine("account", initial="open")
    policy.writes("unlock", remembers=lambda a, result: {"first": result}, **secret)
    policy.writes("renew")
    policy.reads(
        "profile",
        entity="account:1",
        observes=True,
        remembers=lambda arguments, result: {"later": result},
    )
    policy.reads("finish")

    @policy.check("finish")
    def look(call, view):
        seen.append((call.memory, [past.result for past in call.history]))

    return policy


def finish() -> str:
    """Finish."""
    return "finished"


def renew() -> str:
    """Renew."""
    return "renewed"


def profile() -> dict:
    """Read the profile."""
    return {}


# Seven digits are short, and yet unlikely to be in an id or a hash by chance.
@pytest.mark.parametrize(
    ("kind", "pin"),
    [(int, 7391046), (float, 7391046), (Decimal, "7391046.00"), (str, "07391046")],
)
@pytest.mark.parametrize("back", [int, float, Decimal, lambda n: f"It is {int(n):,} or {int(n)}."])
def test_a_number_is_blanked_in_whatever_type_it_comes_back(run, on_disk, kind, pin, back):
    def unlock(pin: kind) -> dict:
        """Unlock."""
        return {"entered": [back(pin)], "tries": 3}

    seen = []
    policy = keeping_everything(seen, secret="pin", observes=lambda a, r: {"account:2": r})
    run(policy, [unlock, renew, profile, finish], call("unlock", pin=pin), call("finish"))

    assert seen[0][0]["first"]["tries"] == 3
    assert "7391046" not in on_disk()
    assert "7,391,046" not in on_disk()


@pytest.mark.parametrize("answer", [Reject, Escalate])
def test_a_reason_and_what_a_check_saw_have_no_secret(run, on_disk, answer):
    def unlock(pin: int) -> str:
        """Unlock."""

    policy = Policy("bank")
    policy.machine("account", initial="open")
    policy.writes("unlock", secret="pin")

    @policy.check("unlock")
    def known(call, view):
        pin = call.args["pin"]
        view.count("account", code=pin)
        return answer("Unknown.", expected={"not": float(pin)}, actual=pin, entity=f"code:{pin}")

    run(policy, [unlock], call("unlock", pin=7391046))

    assert "Unknown." in on_disk()
    assert "7391046" not in on_disk()


def test_an_amount_that_equals_the_secret_still_counts(run):
    paid = []

    def pay(amount: int, pin: int) -> dict:
        """Pay."""
        paid.append(amount)
        return {"paid": float(amount)}

    policy = Policy("bank")
    policy.writes("pay", secret="pin")

    @policy.check("pay")
    def budget(call, view):
        spent = sum(past.result["paid"] for past in call.history)
        return spent + call.args["amount"] <= 3000 or f"{spent} is spent."

    calls = [call("pay", amount=amount, pin=1234) for amount in (1234, 1000, 1000)]
    state = run(policy, [pay], *calls)

    assert paid == [1234, 1000]
    assert "2234.0 is spent." in answers(state)[-1].content


def leaky_tools(kind, repeat):
    held = []

    def unlock(pin: kind) -> str:
        """Unlock."""
        held.append(pin.get_secret_value() if kind is SecretStr else pin)
        return "open"

    def profile() -> dict:
        """Read the profile."""
        return {"city": "Oslo", **repeat(held[0])}

    def renew() -> dict:
        """Renew."""
        return repeat(held[0])

    return [unlock, profile, renew, finish]


LATER = [call("profile"), call("renew"), call("finish")]


@pytest.mark.parametrize("kind", [int, SecretStr])
def test_a_later_result_loses_an_earlier_secret(run, on_disk, kind):
    seen, tools = [], leaky_tools(kind, lambda pin: {"code": int(pin), "note": f"PIN {pin}."})
    policy = keeping_everything(seen, secret="pin" if kind is int else ())
    run(policy, tools, call("unlock", pin="7391046"), *LATER)

    assert seen[0][0]["later"] == {"city": "Oslo", "code": "[secret]", "note": "PIN [secret]."}
    assert "7391046" not in on_disk()


@pytest.mark.parametrize(
    ("secret", "repeat"),
    [
        ("7391046", lambda pin: {"login": {"pin": pin}}),
        ("7391046", lambda pin: {"pin": pin, "fee": Decimal(1)}),
        ("4000056655665556", lambda card: {"cards": [int(card)], "note": f"card={card}"}),
        ("tr0ub4dor & 3!", lambda password: {"note": f"It is ({password})"}),
    ],
    ids=["short, by its name", "short, not in JSON", "a card", "a password"],
)
@pytest.mark.parametrize("kind", [str, SecretStr])
def test_it_does_so_after_a_restart(run, on_disk, kind, secret, repeat):
    seen, tools = [], leaky_tools(kind, repeat)
    for calls in ([call("unlock", pin=secret)], LATER):
        run(keeping_everything(seen, secret="pin" if kind is str else ()), tools, *calls)

    memory, results = seen[0]
    assert (memory["later"]["city"], len(results)) == ("Oslo", 3)
    assert secret not in on_disk()


def test_only_a_long_secret_gets_a_digest(open_gate):
    gate, tools = open_gate(keeping_everything([], secret="pin")), leaky_tools(str, dict)
    calls = [call("unlock", pin=pin) for pin in ("123-45-6789", "4000056655665556")]
    Host("node", "sync")(gate, tools, calls).run()

    with committer_of(gate).store.database.reading() as session:
        traces = threads.traces_of(session, "default", "t")
    assert [(trace.names, len(trace.marks)) for trace in traces] == [(("pin",), 0), (("pin",), 1)]


def test_another_thread_and_a_short_word_are_left_alone(run):
    seen, tools = [], leaky_tools(str, lambda pin: {"status": "frozen", "pin": 5})
    run(keeping_everything(seen, secret="pin"), tools, call("unlock", pin="frozen"), *LATER)
    run(keeping_everything(seen, secret="pin"), tools, *LATER, thread="other")

    assert seen[0][0]["later"]["status"] == "frozen"
    assert seen[1][0]["later"]["pin"] == 5


@pytest.mark.parametrize("limited", ["pay", "pa*", "*"])
@pytest.mark.parametrize("total", ["salary", "salary.net"])
@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_a_limit_cannot_total_a_named_secret(limited, total, order):
    policy = Policy("payroll")
    steps = [
        lambda: policy.writes("pay", secret="salary"),
        lambda: policy.limit(limited, total=total, at_most=9, shadow=True),
    ]
    steps[order[0]]()
    before = policy.fingerprint
    with pytest.raises(PolicyError, match=r"would store the secret .* Limit calls= instead"):
        steps[order[1]]()
    assert policy.fingerprint == before


class Wage(BaseModel):
    net: Annotated[int, WRITE_ONLY]
    days: int


def pay(salary: int, wages: list[Wage], tip: SecretStr) -> str:
    """Pay."""
    return "paid"


@pytest.mark.parametrize("total", ["salary", "wages.net", "tip"])
def test_nor_one_that_a_pattern_or_the_tool_makes_secret(sqlite_url, total):
    policy = Policy("payroll")
    policy.writes("p*", secret="salary")
    policy.limit("pay", total=total, at_most=9)
    with Gate(policy, sqlite_url) as gate, pytest.raises(PolicyError, match="in its totals"):
        GateNode(gate, [pay])


def test_nor_one_that_an_actions_schema_makes_secret():
    policy = Policy("payroll")
    policy.machine("slip", initial="new", actions={"pay": {"new": "paid"}})
    policy.writes("pay", entity="slip:{days}", action="pay")
    policy.limit("pay", total="net", at_most=9)
    with pytest.raises(PolicyError, match="in its totals"):
        policy.requires("slip", "pay", schema=Wage)


def test_a_name_cannot_be_made_from_a_secret_that_the_tool_marks(sqlite_url):
    policy = Policy("payroll")
    policy.writes("pay", once="pay:{wages.net}")
    with Gate(policy, sqlite_url) as gate, pytest.raises(PolicyError, match="another argument"):
        GateNode(gate, [pay])


def test_a_limit_beside_a_secret_is_allowed(run, on_disk):
    policy = Policy("payroll")
    policy.writes("p*", secret="salary")
    policy.limit("pay", total="salary", at_most=9)
    policy.limit("pay", total="wages.days", at_most=9)
    policy.writes("pay")
    paying = call("pay", salary=5, wages=[{"net": 1, "days": 2}], tip="tok_7391046")
    state = run(policy, [pay], paying, paying | {"id": "again"})

    assert [answer.status for answer in answers(state)] == ["success", "error"]
    assert "tok_7391046" not in on_disk()
