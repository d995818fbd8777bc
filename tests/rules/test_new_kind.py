"""A new kind of call rule needs one class and one builder method, and nothing else."""

import re
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import pytest

import mnemo_agents
from mnemo_agents import GateNode, Policy, PolicyError, Reason
from mnemo_agents.model.verdict import reasons_for_model
from mnemo_agents.policy.policy import constraints_of
from mnemo_agents.rules import validation
from mnemo_agents.rules.base import CallRule
from mnemo_agents.testing import call, run_calls, throwaway_gate


@dataclass(frozen=True, slots=True, kw_only=True)
class Distinct(CallRule):
    """No two calls of a thread may have the same value of an argument."""

    argument: str

    kind = "distinct"

    def options(self, hash_code):
        return {"argument": self.argument}

    def paths(self):
        return [self.argument]

    def conversation_parts(self):
        return ["history"]

    def judge(self, call, admission):
        earlier = [past for past in call.history if past.tool == call.tool]
        admission.seen["results"] = [past.result for past in earlier]
        if any(past.args[self.argument] == call.args[self.argument] for past in earlier):
            yield Reason("repeated_value", self.name, f"That {self.argument} has been used.")


class ToyPolicy(Policy):
    def distinct(self, *tools, argument, shadow=False):
        patterns = validation.tools(tools, "policy.distinct('mail', argument='to')")
        rule = Distinct(name="distinct", tools=patterns, shadow=shadow, argument=argument)
        self._add_call_rule(rule)


@pytest.fixture
def sent():
    return []


@pytest.fixture
def tools(sent):
    def mail(to: str, text: str) -> str:
        """Send a mail."""
        sent.append(to)
        return f"Sent to {to}."

    return [mail]


def mailing(argument="to", **options):
    policy = ToyPolicy("post")
    policy.writes("mail")
    policy.distinct("mail", argument=argument, **options)
    return policy


def mails(*recipients):
    return [call("mail", to=to, text=f"No. {number}") for number, to in enumerate(recipients)]


def test_a_new_kind_is_judged_and_logged(open_gate, tools, sent):
    gate = open_gate(mailing())
    run_calls(gate, tools, *mails("ann", "bob", "ann"))

    assert sent == ["ann", "bob"]
    (refused,) = [verdict for verdict in gate.log.verdicts() if verdict.outcome == "rejected"]
    assert [(reason.code, reason.rule) for reason in refused.reasons] == [
        ("repeated_value", "distinct")
    ]
    # The log kept the results only because the rule said that it reads the history.
    assert refused.saw == {"distinct": {"results": ["Sent to ann.", "Sent to bob."]}}
    assert not gate.log.verify()


def test_a_new_kind_runs_in_shadow_with_no_code_of_its_own(tools, sent):
    verdicts = run_calls(throwaway_gate(mailing(shadow=True)), tools, *mails("ann", "ann"))

    assert sent == ["ann", "ann"]
    assert [verdict.if_enforced for verdict in verdicts] == ["admitted", "rejected"]


def test_a_new_kind_is_in_the_fingerprint_and_the_governance_record(tools):
    gate = throwaway_gate(mailing())
    run_calls(gate, tools, *mails("ann"))
    (adopted,) = [record for record in gate.log.records() if record.kind == "governance"]

    assert adopted.data["guards"] == [
        {
            "name": "distinct",
            "tools": ["mail"],
            "shadow": False,
            "kind": "distinct",
            "argument": "to",
        }
    ]
    assert adopted.data["fingerprint"] == mailing().fingerprint != mailing("text").fingerprint


def test_two_kinds_with_the_same_options_have_different_fingerprints():
    class Other(Distinct):
        kind = "other"

    policy = Policy("post")
    policy.writes("mail")
    policy._add_call_rule(Other(name="distinct", tools=("mail",), argument="to"))

    assert policy.fingerprint != mailing().fingerprint


def test_a_new_kind_is_fitted_to_its_tools(tools):
    with pytest.raises(PolicyError, match=r"no argument 'too', which the rule distinct names"):
        GateNode(throwaway_gate(mailing("too")), tools)
    with pytest.raises(PolicyError, match=r"no argument 'to\.name', which the rule distinct"):
        GateNode(throwaway_gate(mailing("to.name")), tools)


def test_a_new_kind_is_taken_for_no_other():
    constraints = constraints_of(mailing())

    assert not constraints.is_traced("mail")
    assert not constraints.is_limited("mail")
    assert not constraints.is_source("mail")
    assert not constraints.hears_the_user
    assert constraints.needs_user() == constraints.needs_caller() == []


def test_a_refusal_with_a_new_code_tells_the_model_nothing_of_the_entity(tools):
    policy = ToyPolicy("post")
    policy.machine("person", initial="new", actions={"greet": {"new": "greeted"}})
    policy.writes("mail", entity="person:{to}", action="greet")
    policy.distinct("mail", argument="to")
    _, refused = run_calls(throwaway_gate(policy), tools, *mails("ann", "ann"))

    assert refused.codes == ("illegal_transition", "repeated_value")
    assert [reason.code for reason in reasons_for_model(refused)] == ["repeated_value"]


def test_a_new_kind_can_keep_a_count_that_a_failed_call_does_not_use_up():
    @dataclass(frozen=True, slots=True, kw_only=True)
    class OnlyOne(CallRule):
        kind = "only_one"
        charges = True

        def options(self, hash_code):
            return {}

        def judge(self, call, admission):
            if admission.charge(self.name, Decimal(1), None):
                yield Reason("limit_exceeded", self.name, "One is enough.")

    def look(word: str) -> str:
        """Look a word up."""
        return word

    policy = Policy("post")
    policy.reads("look", fails="Error")
    policy._add_call_rule(OnlyOne(name="one", tools=("look",)))
    calls = [call("look", word=word) for word in ("Error", "cat", "dog")]
    verdicts = run_calls(throwaway_gate(policy), [look], *calls)

    assert [verdict.outcome for verdict in verdicts] == ["admitted", "admitted", "rejected"]


def test_a_kind_that_cannot_judge_is_refused_when_it_is_declared():
    class Unfinished(CallRule):
        kind = "unfinished"

    with pytest.raises(TypeError, match="judge"):
        Unfinished(name="unfinished", tools=("mail",))


def test_only_the_builder_imports_a_kind():
    root = Path(mnemo_agents.__file__).parent
    kinds = [path.stem for path in root.glob("rules/*.py") if "(CallRule):" in path.read_text()]
    a_kind = re.compile(rf"mnemo_agents\.rules(\.| import .*)({'|'.join(kinds)})\b")
    importers = [path for path in root.rglob("*.py") if a_kind.search(path.read_text())]

    assert importers == [root / "policy" / "policy.py"]
