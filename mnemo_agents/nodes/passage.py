"""The path of one tool call: validate, admit, claim, run, report, answer."""

import json
from dataclasses import replace
from functools import partial
from typing import Any

from langchain_core.messages import ToolMessage
from langchain_core.runnables import RunnableConfig
from langgraph.errors import ParentCommand

from mnemo_agents.commit import Committer
from mnemo_agents.effects import tickets
from mnemo_agents.effects.runner import Attempt, finish_read, run_effect
from mnemo_agents.effects.tickets import Ticket
from mnemo_agents.model.call import Call
from mnemo_agents.model.codec import clip, plain
from mnemo_agents.model.data import printable
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.verdict import Reason, Verdict
from mnemo_agents.nodes import feedback, host, outputs
from mnemo_agents.nodes.approvals import Approvals, Decision
from mnemo_agents.nodes.attempts import attempt
from mnemo_agents.nodes.bridge import Bridge
from mnemo_agents.nodes.prepared import Prepared
from mnemo_agents.nodes.turns import Site


def announce(verdict: Verdict, site: Site) -> None:
    host.stream(site.config, lambda: feedback.as_event(verdict, site.call_id))


class Passage:
    def __init__(
        self, committer: Committer, prepared: Prepared, bridge: Bridge, config: RunnableConfig
    ) -> None:
        self._committer = committer
        self._prepared = prepared
        self._bridge = bridge
        self._config = config
        self._site = prepared.site
        self._approvals = Approvals(committer.database, prepared.site)
        self._edit: Decision | None = None

    def run(self) -> Any:
        """What the tool node gets back, in place of the tool's own output."""
        denial = self._hear_decisions()
        ticket = self._admit(self._prepared.refused(_denied(denial)) if denial else None)
        if ticket.verdict.outcome == "escalated" and self._edit_covers(ticket.verdict):
            self._approve(ticket.verdict, self._edit)
            ticket = self._admit()
        verdict, call_id = ticket.verdict, self._site.call_id

        if verdict.outcome == "escalated":
            self._approvals.ask(verdict)
        if verdict.outcome == "rejected" and denial and denial.type == "respond":
            return ToolMessage(denial.message, name=verdict.tool, tool_call_id=call_id)
        if verdict.outcome == "rejected":
            answer = feedback.rejection(self._committer, verdict, call_id)
        elif ticket.effect is None:
            answer = self._read(ticket)
        elif ticket.owner is None:
            answer = self._stored(ticket, ticket.effect)
        else:
            answer = self._write(ticket, ticket.effect)
        return self._with_edit_noted(answer)

    def _admit(self, call: Call | None = None) -> Ticket:
        ticket = tickets.admit(self._committer, call or self._prepared.call, self._bridge.cancelled)
        announce(ticket.verdict, self._site)
        return ticket

    def _hear_decisions(self) -> Decision | None:
        """Apply what a person has said about this very call. Returns their refusal, if any."""
        denial = None
        for decision in self._approvals.decisions():
            if decision.verdict.key != self._prepared.call.key:
                continue
            if decision.type == "approve":
                self._prepared = self._prepared.pinned(decision.verdict.proposal["arguments"])
                self._approve(decision.verdict, decision)
            elif decision.arguments is not None:
                self._prepared, self._edit = self._prepared.edited(decision.arguments), decision
            else:
                denial = decision
        return denial

    def _edit_covers(self, verdict: Verdict) -> bool:
        """Whoever edits a call approves the result, on the grounds that they were shown."""
        if self._edit is None:
            return False
        shown = {reason.rule for reason in self._edit.verdict.reasons if not reason.shadow}
        return all(reason.shadow or reason.rule in shown for reason in verdict.reasons)

    def _approve(self, verdict: Verdict, decision: Decision | None) -> None:
        by = decision.by if decision else None
        self._committer.write(lambda door: door.approve(verdict.id, by))

    def _read(self, ticket: Ticket) -> Any:
        prepared = self._prepared
        if ticket.asked.problems:
            # Only a gate in shadow admits such a call. It goes as it would with no gate.
            return self._bridge.invoke(prepared.shape.tool, prepared.input, self._config)
        ended = attempt(prepared, self._bridge, self._config)
        # A read leaves nothing in doubt, so its exceptions are the tool node's to handle.
        if error := ended.raised or (ended.ending == "in_doubt" and ended.response):
            raise error
        if ended.ending == "done":
            finish_read(self._committer, ticket, ended.value)
        return ended.response

    def _write(self, ticket: Ticket, effect: Effect) -> Any:
        prepared = self._prepared.pinned(effect.arguments)
        run = partial(attempt, prepared, self._bridge, self._config)
        if changed := prepared.differences(effect.arguments):
            error = f"It cannot be resumed with the {', '.join(changed)} that was admitted."
            run = partial(Attempt, "in_doubt", error=error)
        ended = run_effect(self._committer, ticket, run)
        if ended.ending == "paused":
            self._approvals.hand_over()
        if ended.raised is not None:
            raise ended.raised
        if ended.ending == "in_doubt":
            effect = replace(effect, status="in_doubt", error=ended.error)
            return feedback.outcome(ticket.verdict, effect, self._site.call_id)
        return ended.response

    def _stored(self, ticket: Ticket, effect: Effect) -> Any:
        if ticket.output is None or not effect.settled:
            return feedback.outcome(ticket.verdict, effect, self._site.call_id)
        output = outputs.decode(ticket.output)
        if isinstance(output, dict):
            raise ParentCommand(output["parent"])
        if isinstance(output, ToolMessage):
            output.tool_call_id = self._site.call_id
        return output

    def _with_edit_noted(self, output: Any) -> Any:
        answer = self._edit and outputs.answer_in(output, self._site.call_id)
        if answer:
            call = self._prepared.call
            used = json.dumps(plain(call.redactor.arguments(call.arguments)), ensure_ascii=False)
            note = f"\n\nA reviewer changed this call's arguments to {used}."
            if isinstance(answer.content, str):
                answer.content += note
            else:
                answer.content = [*answer.content, {"type": "text", "text": note}]
        return output


def _denied(decision: Decision) -> Reason:
    said = f" They said: {decision.message}" if decision.message else ""
    message = f"A reviewer did not approve this call. Do not send it again unasked.{said}"
    return Reason("approval_denied", "approval", printable(clip(message, 4000)))
