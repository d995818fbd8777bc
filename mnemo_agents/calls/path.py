"""The life of one tool call: `begin`, the tool's run, and `finish`.

    begin    validate the arguments, apply a person's decision, admit and claim   (first commit)
    run      the host's runner runs the tool, under the effect's lease
    finish   store how it ended, and make the reply                               (second commit)

`send` strings the three together. Each takes a `Scheduler`, so sync and async hosts share them.
"""

import asyncio
import time
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial

from mnemo_agents.admission import loading, notes
from mnemo_agents.admission.parsing import for_result, malformed, unknown_tool
from mnemo_agents.calls import approval, replies, secrets
from mnemo_agents.calls.admission import JudgedCall, admit, admit_reviewed
from mnemo_agents.calls.arguments import Arguments, unrunnable
from mnemo_agents.calls.code_calls import CodeCall, InnerCall, RunningCall
from mnemo_agents.calls.host import CallContext, CallPosition, Reply, Runner, Signature
from mnemo_agents.calls.recall import Recall
from mnemo_agents.commit import Transaction
from mnemo_agents.concurrency import ASYNC, Cancelled, Scheduler, is_cancelled
from mnemo_agents.effects import waiting
from mnemo_agents.effects.outbox import StagedTool
from mnemo_agents.effects.outcome import ToolOutcome, ending_of
from mnemo_agents.effects.runner import EffectRun, Overdue
from mnemo_agents.effects.waiting import Progress, commit_when_unblocked
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.model.call import LEFT_OUT, Moment, Turn, without
from mnemo_agents.model.data import Data, thaw
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.errors import PolicyError, StoreError
from mnemo_agents.model.secrets import NO_EARLIER_SECRETS, has_secret
from mnemo_agents.model.text import logger
from mnemo_agents.policy.bindings import Binding
from mnemo_agents.policy.constraints import doubtful_names, misfits
from mnemo_agents.rules.base import matches
from mnemo_agents.rules.validation import Aliases

_NO_ALIASES = Aliases()


@dataclass(frozen=True, slots=True)
class Begun:
    """An admitted call whose tool must now run.

    Attributes:
        arguments: What was judged, which is exactly what the tool gets.
        effect_run: For a write, its claimed effect. It must be finished, or it ends in doubt.
        began: For a read that observes, when it began to look.
        note: What the model must hear of a reviewer's edit.
    """

    arguments: Arguments
    admission: JudgedCall
    context: CallContext
    running: RunningCall
    effect_run: EffectRun | None
    began: Moment | None
    note: str

    def lease(self) -> AbstractContextManager[None]:
        """Run and finish a write in here. A read needs no lease."""
        return self.effect_run.lease(self.context.call_id) if self.effect_run else nullcontext()

    async def run(self, scheduler: Scheduler) -> ToolOutcome:
        """Run the tool, and again if it is an idempotent write that ends in doubt."""
        if self.effect_run is None:
            return await _run_tool(self.arguments, self.running, scheduler)
        # A write that was paused goes on with the defaults that it was admitted with.
        admitted = self.effect_run.claim.effect.arguments
        arguments = self.arguments.pinned(admitted)
        if changed := ", ".join(arguments.differences(admitted)):
            why = f"It cannot be resumed with the {changed} that was admitted."
            return ToolOutcome("broke", text=why, has_acted=True)
        run_once = partial(_run_tool, arguments, self.running, scheduler)
        return await self.effect_run.attempt(run_once, scheduler)


class Calls:
    """A gate, as one host of tools sees it."""

    def __init__(self, gate: Gate) -> None:
        self.gate = gate
        self._committer = committer_of(gate)
        self.recall = Recall(self._committer)
        self.constraints = self._committer.constraints
        self._warned: set[str] = set()

    @property
    def is_in_shadow(self) -> bool:
        return self._committer.shadow

    # The path of a call

    async def send(
        self, runner: Runner, given: Data, context: CallContext, scheduler: Scheduler
    ) -> Reply:
        """Take a call from its arguments to its reply."""
        if not isinstance(context, CodeCall):
            return await self._send(runner, given, context, scheduler)
        with context.siblings.one_under_way():
            reply = await self._send(runner, given, context, scheduler)
        if outer := RunningCall.current():
            outer.take_note(reply, runner.signature)
        if reply.pause:
            # A pause ends the code that made this call, and would cut its other calls short.
            await context.siblings.ended(scheduler)
        return reply

    async def _send(
        self, runner: Runner, given: Data, context: CallContext, scheduler: Scheduler
    ) -> Reply:
        runs: list[EffectRun] = []
        try:
            begun = await self.begin(runner, given, context, scheduler, runs)
            if isinstance(begun, Reply):
                return begun
            return await self._run_and_finish(begun, scheduler)
        except (KeyboardInterrupt, SystemExit):
            for run in runs:
                run.abandon()
            raise

    async def begin(
        self,
        runner: Runner,
        given: Data,
        context: CallContext,
        scheduler: Scheduler,
        runs: list[EffectRun],
    ) -> Begun | Reply:
        """Admit a call and claim its effect, or else give the reply of one that is not to run.

        It first waits for the loaders, and the running tools, that the verdict rests on. A run is
        added to `runs` before it holds its lease, so that the caller finds it even after Ctrl-C.
        """
        attempt = partial(self._try_to_begin, runner, given, context, runs)
        return await commit_when_unblocked(self._committer, attempt, scheduler, _give_up)

    def _try_to_begin(
        self,
        runner: Runner,
        given: Data,
        context: CallContext,
        runs: list[EffectRun],
        progress: Progress,
    ) -> Begun | Reply:
        committer = self._committer
        # 1. Arguments: validated once, so that the rules judge what the tool will get.
        position = context.position()
        if (earlier_secrets := secrets.recall(committer, position.turn)) != NO_EARLIER_SECRETS:
            position = replace(position, earlier_secrets=earlier_secrets)
        arguments = Arguments(position, runner, given)

        # 2. Approval: what a person has said since this call was last here.
        review = approval.review(committer, arguments, context.decisions(position.slot))

        # 3. Admission: judge, log and claim the effect, in one commit.
        arguments, admission = admit_reviewed(committer, review, context, progress)
        verdict = admission.verdict
        if verdict.outcome != "admitted":
            reply = review.response(verdict) or replies.refusal(committer, verdict)
            pause = context.pause(verdict) if verdict.outcome == "escalated" else None
            return replace(reply, note=review.note(), pause=pause)
        secrets.remember(committer, arguments.call)
        if admission.effect is not None:
            # It has run before, or is in doubt, so the log answers.
            reply = replies.of_effect(verdict, admission.effect, admission.kept)
            return replace(reply, note=review.note())

        effect_run = EffectRun(committer, admission.claim) if admission.claim else None
        if effect_run:
            runs.append(effect_run)
            effect_run.start()
        binding = admission.request.binding
        began = committer.moment() if binding and binding.observes and not effect_run else None
        running = RunningCall(self.gate, self, arguments, context)
        return Begun(arguments, admission, context, running, effect_run, began, review.note())

    async def _run_and_finish(self, begun: Begun, scheduler: Scheduler) -> Reply:
        async def work(scheduler: Scheduler) -> Reply:
            with begun.lease():
                outcome = await begun.run(scheduler)
                return await self.finish(begun, outcome, scheduler)

        if (effect_run := begun.effect_run) is None:
            return await work(scheduler)
        try:
            is_async = begun.arguments.runner.is_async
            return await effect_run.supervise(work, scheduler, is_async=is_async)
        except Overdue as overdue:
            reply = replies.of_doubt(begun.admission.verdict, effect_run.claim.effect, str(overdue))
            return replace(reply, note=begun.note)

    async def finish(self, begun: Begun, outcome: ToolOutcome, scheduler: Scheduler) -> Reply:
        """Store how the tool's run ended, and make the call's reply."""
        if begun.effect_run is None:
            reply = await self._finish_read(begun, outcome, scheduler)
        else:
            reply = await self._finish_write(begun, begun.effect_run, outcome, scheduler)
        if begun.running.error:
            raise begun.running.error
        note = f"{begun.note}\n{begun.running.note()}".strip()
        return replace(reply, note=note) if note else reply

    async def _finish_write(
        self, begun: Begun, effect_run: EffectRun, outcome: ToolOutcome, scheduler: Scheduler
    ) -> Reply:
        verdict, effect = begun.admission.verdict, effect_run.claim.effect
        report = await scheduler.store(partial(effect_run.finish, outcome))
        if report and report.ending == "failed":
            begun.context.failures.add(verdict.id)
        elif report and report.ending == "done":
            await self._read_back(begun, effect.entity, scheduler)
        return replies.of_write(verdict, effect, outcome, report)

    async def _read_back(self, begun: Begun, entity: str, scheduler: Scheduler) -> None:
        """Load what a write has made of its entity, lest it be taken for another's change."""
        committer, request = self._committer, begun.admission.request
        if not loading.is_reloaded(entity, self.constraints()):
            return
        need = loading.Unloaded(request, {entity})
        with suppress(StoreError, Cancelled):  # at worst, the next write is stale once
            for found in await loading.fetch(
                need, self.constraints(), committer.now(), {}, scheduler
            ):
                facts = {**found.observations[0].data, "state": found.observations[0].state}
                echo = partial(Transaction.echo, request=request, entity=entity, facts=facts)
                await scheduler.store(partial(committer.write, echo))

    async def _finish_read(self, begun: Begun, outcome: ToolOutcome, scheduler: Scheduler) -> Reply:
        """Admit what a read's result says of the world, and note what it has shown the model."""
        request, verdict = begun.admission.request, begun.admission.verdict
        if outcome.escapes:
            return replies.of_run(verdict, outcome, "paused")
        ending, _ = ending_of(outcome, request.binding)
        shows = ending == "done" and not request.problems
        began, constraints = begun.began, self.constraints()
        facts = for_result(request, outcome.value, began.time) if shows and began else None
        subject = begun.admission.subject if shows else None
        status = "done" if ending == "done" else "failed"
        # It may have failed in an earlier run, so a success is counted anew, too.
        is_limited = constraints.is_limited(begun.arguments.call.tool)
        note = notes.of_result(
            request, status, outcome.value, constraints, by_model=outcome.by_model
        )

        def work(transaction: Transaction) -> None:
            if subject:
                transaction.show(request, *subject)
            if note:
                transaction.keep(request.tenant, note)
            if is_limited:
                transaction.recount(begun.arguments.call.key, counts=ending != "failed")
            if facts and (refusals := transaction.observe(facts, began).reasons):
                logger.warning("%s", refusals[0].message)

        if facts or subject or note or is_limited:
            await scheduler.store(partial(self._committer.write, work))
        if ending == "failed" and is_limited:
            begun.context.failures.add(verdict.id)
        return replies.of_run(verdict, outcome, ending)

    # Calls that take another way

    def refuse(
        self, position: CallPosition, tools: Iterable[Signature], problem: str | None = None
    ) -> Reply:
        """Log and answer a call that has a `problem`, or else names none of these tools."""
        known = list(tools)
        if problem is None:
            why = unknown_tool(position.written[0], [tool.name for tool in known if tool.binding])
        else:
            why = malformed(problem)
        secret = self.constraints().secret_names.union(*(tool.secret_fields for tool in known))
        call = unrunnable(position, why, secret)
        verdict = admit(self._committer, call, Progress(may_wait=False)).verdict
        return replies.refusal(self._committer, verdict)

    def inner_context(self, signature: Signature, given: Data, outer: RunningCall) -> CodeCall:
        """The context of a call that a running tool makes."""
        return InnerCall(self.recall, signature, given, outer)

    def is_success(self, outcome: ToolOutcome, tool: str) -> bool:
        """Whether a run has succeeded, given what the tool's binding names as a failure."""
        return ending_of(outcome, self.constraints().binding(tool))[0] == "done"

    async def acknowledge(self, effect_id: str, by: str) -> None:
        """Settle a write that has turned out to succeed, after its runner gave up on it."""
        deadline = time.monotonic() + waiting.WAIT_SECONDS
        await waiting.ends(self._committer, effect_id, deadline, ASYNC)
        await self.gate.asettle(effect_id, "done", by=by)

    def staged(self, runner: Runner, effect: Effect) -> StagedTool:
        """Prepare an effect from the outbox, which has no conversation."""
        parameters, given = runner.signature.parameters, thaw(effect.arguments)
        if effect.undoes:
            given = {name: value for name, value in given.items() if name in parameters}
        elif effect.thread and (admitted := self.recall.verdict(effect.id.partition(".")[0])):
            given = without(given, admitted.saw.get(LEFT_OUT, {}).get("paths", ()))
        turn = Turn(effect.tenant, effect.thread or effect.id, effect.id, is_anonymous=True)
        position = CallPosition(turn, effect.id, key=effect.idempotency_key)
        arguments = Arguments(position, runner, given)

        async def run(scheduler: Scheduler) -> ToolOutcome:
            if problems := arguments.call.problems:
                return ToolOutcome("failed", text=f"It was not run. {problems[0].message}")
            if has_secret([given.get(name) for name in parameters]):
                why = "It was not run, since it needs a secret that is not stored."
                return ToolOutcome("failed", text=why)
            running = RunningCall(self.gate, self, arguments, None)
            outcome = await _run_tool(arguments, running, scheduler)
            if outcome.status == "paused":
                why = "It asked a question, and the outbox has nobody to ask."
                return ToolOutcome("broke", text=why, has_acted=True)
            return outcome

        return StagedTool(run, arguments.call.redactor)

    # The host's tools

    def signature(
        self,
        name: str,
        schema: Data,
        injected: frozenset[str] = frozenset(),
        aliases: Aliases = _NO_ALIASES,
        binding: Binding | None = None,
    ) -> Signature:
        """Show the gate a tool. It raises `PolicyError` if the policy does not fit the schema.

        A `binding` is for the outbox, where a tool may run as an undo.
        """
        committer, constraints = self._committer, self.constraints()
        own = binding or constraints.binding(name)
        signature = Signature.of(name, schema, constraints, own, injected, aliases)
        # Each is replaced whole, since other threads may be reading it.
        if binding is None:
            committer.tools = committer.tools | {name: signature.nameable}
        if signature.is_write and signature.secret_fields:
            committer.typed_secrets = committer.typed_secrets | {name: signature.secret_fields}
        return signature

    def offer(self, name: str, code: object) -> None:
        """Hand the gate a tool or a function, in case the policy names it as an action's undo."""
        self._committer.runnable[name] = code

    def offered(self, name: str) -> object:
        """The tool or the function of this name that some host has handed the gate, if any."""
        return self._committer.runnable.get(name)

    def expect_tools(self) -> None:
        """Say that this host is yet to show its tools, so no name in the policy is wrong yet."""
        self._committer.hosts_awaiting_tools.add(self)

    def misfits(self) -> tuple[list[str], bool]:
        """Say that this host has shown all its tools, and list what the policy names in vain.

        Also gives whether that is certain, as it is once every host has shown its own.
        """
        committer = self._committer
        committer.hosts_awaiting_tools.discard(self)
        found = list(misfits(self.constraints(), committer.tools)) if committer.tools else []
        is_certain = not committer.hosts_awaiting_tools
        if is_certain:
            for doubt in doubtful_names(self.constraints(), committer.tools):
                # A proxy shows its tools again and again.
                if doubt not in self._warned:
                    self._warned.add(doubt)
                    logger.warning("%s", doubt)
        return found, is_certain

    def misfits_so_far(self, unshown: Iterable[str]) -> list[str]:
        """List what the rules name in vain, for a host that may yet gain tools.

        A binding's pattern stands for the tools to come. `unshown` are those that the host has,
        and could not show.
        """
        constraints = self.constraints()
        patterns = tuple(name for name in constraints.bindings if name != "*")
        expected = {*unshown, *patterns}
        for rule in constraints.call_rules:
            expected.update(name for name in rule.tools_named() if matches(name, patterns))
        return list(misfits(constraints, self._committer.tools, expected))

    def is_bound(self, tool: str) -> bool:
        """Whether the policy has one binding for a name, which a model may have made up."""
        try:
            return self.constraints().binding(tool) is not None
        except PolicyError:  # two patterns match it
            return False

    def is_shown(self, tool: str) -> bool:
        """Whether some host of this gate has a tool of this name."""
        return tool in self._committer.tools

    def governs(self, tool: str) -> bool:
        """Whether a tool that code runs is an agent's or the policy's, and not a mere helper."""
        constraints = self.constraints()
        names = tuple(name for name in constraints.bindings if name != "*")
        is_named = matches(tool, names) or bool(constraints.call_rules_of(tool))
        return is_named or self.is_shown(tool)


async def _run_tool(
    arguments: Arguments, running: RunningCall, scheduler: Scheduler
) -> ToolOutcome:
    """Run the tool once, and add to its outcome what the calls inside it have done."""
    runner = arguments.runner
    running.new_attempt()
    try:
        if is_cancelled():
            raise Cancelled
        with running.entered():
            run = runner.arun if runner.is_async else runner.run
            outcome: ToolOutcome = await scheduler.call(partial(run, arguments.parsed))
    except Cancelled as cancelled:
        return ToolOutcome("unstarted", raised=cancelled, escapes=True)
    except asyncio.CancelledError as cancelled:
        return ToolOutcome("broke", raised=cancelled, escapes=True)
    if running.pause:
        return ToolOutcome("paused", raised=running.pause, escapes=True)
    return replace(outcome, has_acted=True) if running.acted else outcome


def _give_up(begun: Begun | Reply) -> None:
    """End a write whose caller was cancelled while it was being admitted."""
    if isinstance(begun, Begun) and begun.effect_run:
        with begun.lease():
            begun.effect_run.finish(ToolOutcome("unstarted", raised=Cancelled(), escapes=True))
