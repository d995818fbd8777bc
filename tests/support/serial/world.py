"""Policies that make every kind of read, and gates that perform actions under them.

An action is plain data, so that one process can perform it and another can perform it again.
"""

from datetime import UTC, datetime, timedelta

from langchain_core.messages import AIMessage
from langgraph.graph import START, MessagesState, StateGraph

from mnemo_agents import (
    Assumption,
    Escalate,
    Gate,
    GateNode,
    MnemoError,
    Policy,
    StoreError,
    conversation,
    gated,
    idempotency_key,
)
from mnemo_agents.admission.parsing import for_observation
from mnemo_agents.admission.unwinding import downstream
from mnemo_agents.gate import committer_of
from mnemo_agents.model.codec import digest
from mnemo_agents.model.contract import Move
from mnemo_agents.recovery.stages import Stages

NOW = datetime(2030, 1, 1, tzinfo=UTC)
_MACHINES = (
    *("doctor", "seat", "order", "ticket", "coupon", "trip"),
    *("part", "doc", "paper", "flight", "stay", "loan"),
)


class Declined(Exception):
    """A tool's word that nothing happened."""


class Broke(Exception):
    """Leaves a tool's effect in doubt."""


def _machine_policy():
    policy = Policy("serial")
    switch = {"start": {"off": "on"}, "stop": {"on": "off"}, "edit": {"off": "off", "on": "on"}}
    for machine in _MACHINES:
        policy.machine(machine, initial="off", actions=switch)
        # No unique index guards a rejection, so one shows a missing lock that an admission hides.
        policy.rule(machine, name=f"{machine}_is_wanted")(
            lambda step, view: not step.data.get("unwanted")
        )

    def bound(machine, action, read, most):
        """Reject a step if it reads more than `most`. What it read is in its verdict either way."""
        policy.rule(machine, action, name=f"{machine}_bound")(
            lambda step, view: read(step, view) <= most
        )
        policy.rule(machine, action, name=f"{machine}_witness", shadow=True)(
            lambda step, view: f"It read {read(step, view)}."
        )

    bound("doctor", "start", lambda step, view: int(view.get(step.data["other"]).state == "on"), 0)
    bound("seat", "start", lambda step, view: len(view.find("seat", state="on")), 2)
    bound("order", "start", lambda step, view: view.sum("order", "amount", state="on"), 60)
    bound("ticket", "start", lambda step, view: view.count("ticket", "on", row=step.data["row"]), 1)
    policy.requires("coupon", "edit", once="code:{code}")
    policy.rule("loan", "start", name="ask")(lambda step, view: Escalate("Ask a person."))
    flying = Assumption({"flight:{flight}": {"state": "off"}})
    policy.contract("stay", flying, on=("stay", "start"), scope="stay:{@id}", expires=timedelta(9))

    policy.writes("pay", entity="order:{name}", action="start", fails=Declined)
    policy.writes("refund", entity="order:{name}", action="stop", fails=Declined)
    policy.writes("book", entity="trip:{name}", action="edit", fails=Declined)
    policy.writes("revise", entity="doc:{name}", action="edit", fails=Declined)
    policy.writes("redeem", once="voucher:{name}", fails=Declined)
    policy.writes("cite", entity="paper:{name}", action="edit", fails=Declined)
    policy.requires("paper", "edit", depends_on={"doc:0": {"state": "off"}})
    policy.writes("spend", "send", fails=Declined)
    policy.limit("spend", total="amount", at_most=400)
    policy.limit("spend", calls=8, per="thread", within=3600)
    return policy


def _conversation_policy():
    """It is a policy apart, since a rule on a thread has each of the policy's calls lock that."""
    policy = Policy("talk")
    policy.writes("ask", "quote", fails=Declined)
    policy.writes("say", remembers=lambda arguments, result: {"said": result}, fails=Declined)
    policy.sourced("quote", "name", by="say")

    @policy.check("ask", shadow=True)
    def history_witness(call, view):
        return f"It read {[(past.tool, past.status) for past in call.history]}."

    @policy.check("ask")
    def was_said(call, view):
        return call.memory.get("said") == call.args["name"] or f"Not {call.memory.get('said')}."

    return policy


def _if_about(verdict_id, decision):
    """A decision that repeats an earlier one gets that one's verdict, which is not its own."""
    return decision if verdict_id in decision.proposal.values() else None


class World:
    """The gates of one process, and the notes that it keeps for the checker."""

    def __init__(self, db, inside_tool=lambda: None):
        self.gate = Gate(_machine_policy(), db, clock=lambda: NOW)
        self._talk = Gate(_conversation_policy(), db, clock=lambda: NOW)
        # By a verdict's id: the action that it answered. A call's is in the log itself.
        self.journal = {}
        # The idempotency key of each run of a tool.
        self.runs = []
        self.inside_tool = inside_tool

        def tool(name: str, amount: int, ending: str) -> str:
            self._run_tool(ending)
            return f"word{amount}"

        def send(name: str, amount: int, ending: str) -> str:
            """Send a message."""
            return tool(name, amount, ending)

        names = ("pay", "refund", "book", "revise", "cite", "redeem", "spend")
        self._tools = {name: gated(self.gate, tool, name=name) for name in names}
        for name in ("say", "ask", "quote"):
            self._tools[name] = gated(self._talk, tool, name=name)
        builder = StateGraph(MessagesState).add_node("tools", GateNode(self.gate, [send]))
        self._graph = builder.add_edge(START, "tools").compile()
        # This logs the policies, so that each later transaction has only its own verdicts.
        for gate in (self.gate, self._talk):
            gate.mark("opened", tenant="opener")

    def close(self):
        self.gate.close()
        self._talk.close()

    def _run_tool(self, ending):
        self.runs.append(idempotency_key())
        self.inside_tool()
        if ending == "failed":
            raise Declined
        if ending == "in_doubt":
            raise Broke

    def perform(self, tenant, action):
        """Do an action, which is a method's name and its arguments."""
        name, *arguments = action
        try:
            verdict = getattr(self, name)(tenant, *arguments)
        except StoreError:
            raise
        except (MnemoError, Declined, Broke):
            # A refusal, a decision that came too late, or a tool's own error.
            return
        if verdict is not None:
            self.journal[verdict.id] = action

    def submit(self, tenant, proposal):
        return self.gate.submit({**proposal, "tenant": tenant})

    def submit_many(self, tenant, proposals):
        verdicts = self.gate.submit_many({**one, "tenant": tenant} for one in proposals)
        for proposal, verdict in zip(proposals, verdicts, strict=True):
            self.journal[verdict.id] = ["submit", proposal]

    def observe(self, tenant, entity, state, data, event_id):
        return self.gate.observe(entity, state, data, event_id=event_id, tenant=tenant)

    def unwind(self, tenant, group):
        return self.gate.unwind(group, tenant=tenant)

    def mark(self, tenant, name):
        return self.gate.mark(name, tenant=tenant)

    def rollback(self, tenant, name):
        return self.gate.rollback(name, tenant=tenant, scope="part")

    def approve(self, tenant, verdict_id):
        return _if_about(verdict_id, self.gate.approve(verdict_id, by="ann"))

    def reject(self, tenant, verdict_id):
        return _if_about(verdict_id, self.gate.reject(verdict_id, by="bob"))

    def settle(self, tenant, effect_id, ending):
        return self.gate.settle(effect_id, ending, by="ann")

    def call(self, tenant, thread, tool, arguments):
        if tool == "send":
            # Its message is named for it, so two that are alike are the very same call.
            call = {"name": tool, "args": dict(arguments), "id": "c"}
            message = AIMessage("", tool_calls=[call], id=arguments["name"])
            names = {"thread_id": thread, "tenant": tenant}
            self._graph.invoke({"messages": [message]}, {"configurable": names})
        else:
            with conversation(thread, tenant=tenant):
                self._tools[tool](**arguments)

    def watch(self, tenant, contract):
        """Look at a contract, and propose the move that it is due."""
        verdict = self.look(tenant, contract)
        self.journal[verdict.id] = ["look", contract]
        if move := verdict.records[0].data["found"]:
            self.perform(tenant, ["move", contract, *move])

    def look(self, tenant, contract):
        def due_move(transaction):
            found = transaction.watch(tenant, contract)
            if isinstance(found, Move):
                return [found.state, found.action, found.cause, list(found.pending)]
            return None

        return self._logged(tenant, contract, due_move)

    def move(self, tenant, contract, state, action, cause, pending):
        move = Move(contract, state, action, cause, tuple(pending))
        return Stages(self.gate).admit_move(tenant, move)

    def region(self, tenant, entity):
        """Find all that depends on an entity, as the admission of a remedy does."""
        return self._logged(
            tenant, entity, lambda transaction: downstream([entity], transaction.reader(tenant))
        )

    def _logged(self, tenant, subject, read):
        """Give a read a place in the log, by observing in its own commit what it has found."""

        def read_and_observe(transaction):
            facts = {"entity": f"doc:{digest(subject)[:8]}", "data": {"found": read(transaction)}}
            request = for_observation({**facts, "tenant": tenant}, transaction.constraints)
            return transaction.observe(request)

        return committer_of(self.gate).write(read_and_observe)
