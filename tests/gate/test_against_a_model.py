"""Random histories, judged by the gate and by a model that refolds a list for every answer."""

import itertools
from dataclasses import dataclass, field

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from tests.support.shop import ORDER, shop_policy

ORDERS = ["order:1", "order:2", "order:3"]
FIELDS = st.dictionaries(st.sampled_from("ab"), st.integers(0, 3), max_size=2)
PICKS = st.lists(st.integers(0, 5), max_size=1)
TRANSITIONS = st.tuples(
    st.sampled_from(ORDERS), st.integers(0, 9), st.sampled_from([10, 30, 60]), FIELDS, PICKS, PICKS
)


@dataclass
class Entry:
    entity: str
    observed: bool
    before: str
    after: str
    data: dict
    depends_on: list = field(default_factory=list)
    id: str | None = None

    @property
    def moves(self):
        return self.before != self.after


def fold(entries, entity):
    state, data = "new", {}
    for entry in entries:
        if entry.entity == entity:
            state = entry.after if entry.moves else state
            data |= entry.data
    return state, data


def without(entries, target_id):
    """The entries less the target, or None if the target may not go."""
    index = next((i for i, entry in enumerate(entries) if entry.id == target_id), None)
    if index is None or entries[index].observed:
        return None
    target = entries[index]
    later = [e for e in entries[index + 1 :] if e.entity == target.entity]
    if target.moves and any(e.moves or not e.observed for e in later):
        return None
    return entries[:index] + entries[index + 1 :]


def has_orphans(entries):
    ids = {entry.id for entry in entries}
    return any(needed not in ids for entry in entries for needed in entry.depends_on)


def after_transition(entries, step):
    for target in step["supersedes"]:
        if (entries := without(entries, target)) is None:
            return None
    state, _ = fold(entries, step["entity"])
    pending = [data for now, data in (fold(entries, o) for o in ORDERS) if now == "pending"]
    over = step["action"] == "place" and sum(d["amount"] for d in [*pending, step["data"]]) > 100
    known = {entry.id for entry in entries}
    if over or state not in ORDER[step["action"]] or not known.issuperset(step["depends_on"]):
        return None
    after = ORDER[step["action"]][state]
    return [*entries, Entry(step["entity"], False, state, after, step["data"], step["depends_on"])]


class History(RuleBasedStateMachine):
    gate = None
    tenants = itertools.count()
    outcomes = None

    def __init__(self):
        super().__init__()
        self.tenant = f"t{next(self.tenants)}"
        self.entries, self.ids, self.past, self.admitted = [], [], {}, []

    def pick(self, picks):
        return [self.ids[-1 - n % len(self.ids)] for n in picks if self.ids]

    def submit(self, steps, expected, kind):
        proposal = {"key": f"k{len(self.admitted)}", "tenant": self.tenant, "steps": steps}
        verdict = self.gate.submit(proposal)
        valid = expected is not None and not has_orphans(expected)
        assert (verdict.outcome == "admitted") == valid, verdict.reasons
        self.outcomes.add((kind, valid))
        if valid:
            self.admitted.append((proposal, verdict))
            self.accept(expected, verdict)

    def accept(self, entries, verdict):
        for entry, record in zip([e for e in entries if not e.id], verdict.records, strict=False):
            entry.id = record.id
            self.ids.append(record.id)
        self.entries = entries
        self.past[max(r.position for r in verdict.records)] = [fold(entries, o) for o in ORDERS]

    @rule(drawn=st.lists(TRANSITIONS, min_size=1, max_size=2))
    def propose(self, drawn):
        steps, expected = [], self.entries
        for entity, choice, amount, data, needs, replaces in drawn:
            # Mostly a legal action, or histories would stay short.
            state = fold(expected or [], entity)[0]
            actions = [a for a in ORDER if state in ORDER[a] and choice < 8] or list(ORDER)
            step = {"entity": entity, "action": actions[choice % len(actions)]}
            step |= {"data": {**data, "amount": amount}, "depends_on": self.pick(needs)}
            steps.append(step | {"supersedes": self.pick(replaces) if choice % 3 == 0 else []})
            expected = None if expected is None else after_transition(expected, steps[-1])
        self.submit(steps, expected, "supersede" if any(s["supersedes"] for s in steps) else "step")

    @initialize(entity=st.sampled_from(ORDERS))
    def start(self, entity):
        self.propose([(entity, 1, 30, {}, [], [])])

    @rule(pick=st.integers(0, 5), amount=st.sampled_from([10, 60]))
    def replace(self, pick, amount):
        """Supersede a record with a step of its own entity, which chance alone seldom does."""
        if self.entries:
            old = self.entries[-1 - pick % len(self.entries)]
            action = "place" if old.before == "new" else "amend"
            step = {"entity": old.entity, "action": action, "data": {"amount": amount}}
            step |= {"depends_on": [], "supersedes": [old.id]}
            self.submit([step], after_transition(self.entries, step), "supersede")

    @rule(picks=st.lists(st.integers(0, 5), min_size=1, max_size=2))
    def compensate(self, picks):
        expected, targets = self.entries, self.pick(picks)
        for target in targets:
            expected = None if expected is None else without(expected, target)
            expected = None if expected is None or has_orphans(expected) else expected
        if targets:
            self.submit([{"compensates": target} for target in targets], expected, "compensate")

    @rule(
        entity=st.sampled_from(ORDERS), state=st.sampled_from([None, "new", "pending"]), data=FIELDS
    )
    def observe(self, entity, state, data):
        data = {**data, "amount": 20} if state else data
        before = fold(self.entries, entity)[0]
        verdict = self.gate.observe(entity, state, data, tenant=self.tenant)
        self.accept([*self.entries, Entry(entity, True, before, state or before, data)], verdict)

    @rule(pick=st.integers(0, 9))
    def resubmit(self, pick):
        if self.admitted:
            proposal, verdict = self.admitted[pick % len(self.admitted)]
            assert self.gate.submit(proposal) == verdict

    def states(self, at=None):
        view = self.gate.view(tenant=self.tenant, at=at)
        return [(order.state, order.data) for order in map(view.get, ORDERS)]

    @invariant()
    def the_projection_equals_the_model_and_a_replay_of_the_log(self):
        expected = [fold(self.entries, order) for order in ORDERS]
        assert self.states() == expected == self.states(at=self.gate.log.position())

    def teardown(self):
        for position, expected in self.past.items():
            assert self.states(at=position) == expected


def test_the_gate_agrees_with_the_model(open_gate, url):
    History.gate, History.outcomes = open_gate(shop_policy()), set()
    examples = 40 if url.startswith("sqlite") else 15
    run_state_machine_as_test(
        History, settings=settings(max_examples=examples, stateful_step_count=25)
    )

    assert History.outcomes == set(
        itertools.product(["step", "supersede", "compensate"], [True, False])
    )
