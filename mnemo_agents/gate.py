"""Admits and commits. Nothing else appends to the log."""

import asyncio
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime
from typing import Any, Literal, Self, TypeVar

from mnemo_agents.admission import checks, decision, governance, inbox, loading, request
from mnemo_agents.admission.draft import Draft
from mnemo_agents.admission.loading import Loaded, Unloaded
from mnemo_agents.admission.request import Request
from mnemo_agents.admission.steps import judge_steps
from mnemo_agents.admission.unsettled import reliance_on_unsettled
from mnemo_agents.model.call import Call, Moment
from mnemo_agents.model.change import Change
from mnemo_agents.model.data import Data
from mnemo_agents.model.effect import Effect, Report
from mnemo_agents.model.entity import View
from mnemo_agents.model.errors import Malformed, PolicyError
from mnemo_agents.model.names import DEFAULT_TENANT, name_or_none
from mnemo_agents.model.proposal import Proposal
from mnemo_agents.model.sighting import Snapshot
from mnemo_agents.model.verdict import Reason, Verdict
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.policy.policy import Policy, constraints_of
from mnemo_agents.store import reader, writer
from mnemo_agents.store.database import Database, Session
from mnemo_agents.store.engines import DEFAULT_LOCATION, Location
from mnemo_agents.store.log import Log, StoredView
from mnemo_agents.store.reader import Reader

_T = TypeVar("_T")

Clock = Callable[[], datetime]


class Busy(Exception):
    """These effects are running, and the verdict depends on how they end."""

    def __init__(self, effects: Iterable[Effect]) -> None:
        self.effects = list(effects)


class Transaction:
    """The doors to the log, within one database transaction."""

    def __init__(self, session: Session, committer: "Committer", loaded: Loaded) -> None:
        self.session = session
        self.constraints = committer.constraints()
        self.now = committer.now()
        self._shadow = committer.shadow
        self._loaded = loaded

    def admit(self, asked: Request, owner: str = "", *, patient: bool = False) -> Verdict:
        """The paper's admission. Its step 1, parsing, has made `asked`."""
        reasons: list[Reason] = [*asked.problems]
        draft, source = self._draft(asked)

        # 2. The same key returns the first admission. A call's key covers its content.
        readable = asked.proposal or asked.call
        if readable and asked.key and (first := source.admission(asked.kind, asked.key)):
            if asked.call or first[1] == asked.digest:
                return first[0]
            reasons.append(checks.reused_key(asked.key, first[0]))
            draft.unsound = True

        if proposal := asked.proposal:
            # 3 and 4. Read effective state, and apply the constraints to each step in turn.
            reasons += judge_steps(proposal, draft)
            reasons += decision.unseen_changes(proposal, draft)
            # 7. Nothing that is written, or relied on, may belong to an unsettled effect.
            reasons += checks.held_scopes(draft.scopes, draft)
            reasons += [*reliance_on_unsettled(proposal, draft, reasons)]
        elif not reasons and (subject := decision.subject_of_read(asked)):
            draft.read(subject)

        reasons += loading.failures(draft, self._loaded)
        running = [effect for effect in draft.blockers if effect.status == "running"]
        if patient and running and not self._shadow:
            raise Busy(running)
        reasons = decision.unapproved(reasons, draft)
        if self._shadow:
            reasons = decision.shadowed(reasons, draft)

        # 8. Append the records and stage the effect, or else store the rejection.
        return writer.append(source, decision.decide_call(draft, reasons, owner))

    def observe(self, asked: Request, began: Moment | None = None, *, own: bool = False) -> Verdict:
        draft, source = self._draft(asked)
        for observation in asked.observations:
            event = observation.event_id
            if event and (first := source.event(event, observation.entity)):
                if first[1] == asked.digest:
                    return first[0]
                reason = checks.reused_key(event, first[0])
                return writer.append(source, decision.decide(draft, [reason]))
        return writer.append(source, inbox.judge_observations(draft, began, own=own))

    def report(self, effect: Effect, report: Report, call: Call | None = None) -> Verdict:
        draft, source = self._draft(request.for_outcome(effect, report, call))
        return writer.append(source, inbox.judge_outcome(draft, effect, report))

    def keep_output(self, effect: Effect, report: Report) -> None:
        writer.keep_output(self.session, effect.id, report)

    def show(self, asked: Request, entity: str, snapshot: Snapshot) -> None:
        """Note what a read has shown its thread. That is no fact about the world, so not logged."""
        draft, source = self._draft(asked)
        draft.show(entity, snapshot)
        if asked.call:
            writer.remember(source, asked.call.turn.thread, draft.sightings)

    def approve(self, verdict_id: str, by: str | None) -> Verdict:
        found = reader.verdict_by_id(self.session, name_or_none(verdict_id) or "")
        if found is None or found[0].outcome != "escalated":
            what = "There is no verdict" if found is None else "Nothing is escalated by verdict"
            raise Malformed(f"{what} {verdict_id!r:.60}. Pass the id of an escalated verdict.")
        asked = governance.approval_request(*found, by)
        return self._once(asked, governance.judge_approval)

    def govern(self) -> None:
        """Log the policy, unless it is the one that was logged last under its name."""
        draft, source = self._draft(governance.policy_request(self.constraints))
        if change := governance.judge_policy(draft):
            writer.append(source, change)

    def _once(self, asked: Request, judge: Callable[[Draft], Change]) -> Verdict:
        draft, source = self._draft(asked)
        first = source.admission(asked.kind, asked.key or "")
        return first[0] if first else writer.append(source, judge(draft))

    def _draft(self, asked: Request) -> tuple[Draft, Reader]:
        source = Reader(self.session, asked.tenant)
        loaded = self._loaded.get(asked.tenant, ())
        return Draft(asked, source, self.constraints, self.now, loaded), source


class Committer:
    """Runs transactions for a gate: under its policy, by its clock, with its loaders."""

    def __init__(
        self,
        database: Database,
        constraints: Callable[[], Constraints],
        clock: Clock | None = None,
        *,
        shadow: bool = False,
    ) -> None:
        self.database = database
        self.constraints = constraints
        self.shadow = shadow
        self._clock = clock or (lambda: datetime.now(UTC))
        self._governed = constraints().stands_for

    def now(self) -> datetime:
        moment = self._clock()
        if not isinstance(moment, datetime):
            raise PolicyError(f"The gate's clock gave a {type(moment).__name__}, not a datetime.")
        return moment if moment.tzinfo else moment.astimezone()

    def write(self, work: Callable[[Transaction], _T], loaded: Loaded | None = None) -> _T:
        """Commit `work`. If it needs a loader, roll back, load, and run it again."""
        loaded = {} if loaded is None else loaded

        def governed(session: Session) -> tuple[_T, str]:
            transaction = Transaction(session, self, loaded)
            if (fingerprint := transaction.constraints.fingerprint) != self._governed:
                transaction.govern()
            return work(transaction), fingerprint

        while True:
            try:
                result, self._governed = self.database.write(governed)
                return result
            except Unloaded as need:
                self.load(need, loaded)

    def load(self, need: Unloaded, loaded: Loaded) -> None:
        with self.database.reading() as session:
            began = Moment(reader.last_position(session), self.now())
        found = loading.fetch(need, self.constraints(), began.time, loaded)
        if found:
            verdicts = self.write(lambda door: [door.observe(asked, began) for asked in found])
            loading.note_refusals(found, verdicts, loaded)


class Gate:
    """Judges proposals against a policy, and commits the admitted ones to the store at `db`.

    `db` is a SQLAlchemy URL or Engine, or the path of a SQLite file. A gate in `shadow` records
    what it would have rejected, and blocks nothing. Threads and processes can share a store.
    """

    def __init__(
        self,
        policy: Policy,
        db: Location = DEFAULT_LOCATION,
        *,
        clock: Clock | None = None,
        shadow: bool = False,
    ) -> None:
        if not isinstance(policy, Policy):
            raise PolicyError(f"A Gate takes a Policy first, not a {type(policy).__name__}.")
        database = Database(db, create=True)
        self.policy = policy
        self.log = Log(database)
        self._committer = Committer(database, lambda: constraints_of(policy), clock, shadow=shadow)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.log.close()

    def submit(self, proposal: Proposal | Mapping[str, Any]) -> Verdict:
        """Judge a proposal and store the verdict. Bad input is a `malformed` verdict."""
        asked = request.for_proposal(proposal, self._committer.constraints())
        return self._committer.write(lambda door: door.admit(asked))

    async def asubmit(self, proposal: Proposal | Mapping[str, Any]) -> Verdict:
        return await asyncio.to_thread(self.submit, proposal)

    def submit_many(self, proposals: Iterable[Proposal | Mapping[str, Any]]) -> list[Verdict]:
        """As `submit` for each in turn, in one commit. A loader that must run splits the commit."""
        if isinstance(proposals, Mapping | Proposal | str):
            raise Malformed("submit_many takes a list of proposals. Use submit for a single one.")
        constraints = self._committer.constraints()
        queue = [request.for_proposal(proposal, constraints) for proposal in proposals]
        verdicts: list[Verdict] = []
        loaded: Loaded = {}

        def admit_next(door: Transaction) -> list[Verdict]:
            done: list[Verdict] = []
            try:
                for asked in queue[len(verdicts) :]:
                    done.append(door.admit(asked))
            except Unloaded:
                if not done:
                    raise
            return done

        while len(verdicts) < len(queue):
            verdicts += self._committer.write(admit_next, loaded)
        return verdicts

    def observe(
        self,
        entity: str,
        state: str | None = None,
        data: Data | None = None,
        *,
        event_id: str | None = None,
        tenant: str = DEFAULT_TENANT,
        observed_at: datetime | None = None,
    ) -> Verdict:
        """Admit a fact about the world. No rule judges it, and no proposal can withdraw it.

        An `event_id` is taken once. With `observed_at`, a late report overwrites nothing newer.
        """
        facts = {"entity": entity, "state": state, "data": {} if data is None else data}
        origin = {"event_id": event_id, "tenant": tenant, "observed_at": observed_at}
        asked = request.for_observation(facts | origin, self._committer.constraints())
        return self._committer.write(lambda door: door.observe(asked))

    def approve(self, verdict_id: str, *, by: str | None = None) -> Verdict:
        """Record a person's approval of an escalated proposal, which can then be sent again."""
        return self._committer.write(lambda door: door.approve(verdict_id, by))

    def settle(
        self,
        effect_id: str,
        ending: Literal["done", "failed"],
        *,
        result: str | None = None,
        by: str | None = None,
    ) -> Verdict:
        """Say how an effect in doubt ended. That frees its scope, and compensates a failure."""
        return _settle(self._committer, effect_id, inbox.settlement(ending, result, by))

    def view(self, *, tenant: str = DEFAULT_TENANT, at: int | None = None) -> View:
        """A tenant's effective state: live, or as it was once the record at `at` was written."""
        committer = self._committer
        initial = {name: m.initial for name, m in committer.constraints().machines.items()}
        return StoredView(committer.database, tenant, at, initial, committer.now())


def committer_of(gate: Gate) -> Committer:
    if not isinstance(gate, Gate):
        raise PolicyError(f"The first argument must be a Gate, not a {type(gate).__name__}.")
    return gate._committer


def settle_without_policy(db: Location, effect_id: str, report: Report) -> Verdict:
    """For an operator, who has the store alone. The verdict names the effect's own policy."""
    database = Database(db, create=False)
    with Log(database) as log:
        record = log.record(effect_id)
        blank = Constraints("", stands_for=record.policy if record else "unknown")
        return _settle(Committer(database, lambda: blank), effect_id, report)


def _settle(committer: Committer, effect_id: str, report: Report) -> Verdict:
    def work(door: Transaction) -> Verdict:
        effect = reader.effect_by_id(door.session, name_or_none(effect_id) or "")
        if effect is None:
            raise Malformed(f"There is no effect {effect_id!r:.60}. `mnemo effects` lists them.")
        return door.report(effect, report)

    return committer.write(work)
