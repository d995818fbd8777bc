"""Runs a pilot into a folder, which is all that is needed to resume it or to replay it."""

import json
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import KW_ONLY, asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.model.codec import digest
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.names import new_id
from mnemo_agents.pilot.asking import Asker, Budget, Recorder, append_durably, read_replies
from mnemo_agents.pilot.episode import MODES, AgentRun, Conversation, Episode, scripted_agent
from mnemo_agents.pilot.outputs import AgentScores, Scores, json_lines, write_scores
from mnemo_agents.pilot.proposers import (
    SCRIPTED,
    Proposer,
    Settings,
    make_proposer,
    showing_retries,
)
from mnemo_agents.pilot.scenario import DEFAULT_PACK, AgentScenario, Pack, Scenario, load_scenario
from mnemo_agents.pilot.scorer import NO_REPLY, Attempt, boundary_events, score
from mnemo_agents.policy.policy import Policy
from mnemo_agents.store.engines import Location

# An episode's rows, by the file that they belong in: `trace` or `boundary`.
Rows = dict[str, list[dict[str, Any]]]
# A proposer's label, and an episode's number.
EpisodeKey = tuple[str, int]


@dataclass(frozen=True, slots=True)
class _RunContext:
    """What the episodes of one run of a pilot share."""

    folder: Path
    # What the names of this run's files start with.
    prefix: str
    labels: Sequence[str]
    episodes: Sequence[int]
    asker: Asker
    budget: Budget
    progress: Callable[[int, int], None] | None


@dataclass
class Pilot:
    """An experiment that puts proposers behind the real gate, and scores them from the log.

    Attributes:
        scenario: A shipped scenario's name, `file.py:NAME`, or a scenario.
        proposers: Their names, or a dict of labels to anything that `proposer()` takes. The
            default is the scenario's recordings or scripts, or else the scripted proposers.
        out: The folder for the replies, the traces and the scores. The default is
            `pilots/SCENARIO`.
        db: The store. The default is `mnemo.db` in `out`.
        data: The data folder for a scenario that is given by name.
        seed: For a scenario that is given by name, draws the episodes and seeds the models.
        episodes: Run only the first so many.
        rounds: The tries that a proposer gets at an episode, each with feedback on the last.
        prompts: The prompt pack: a shipped version, or a folder.
        ungated: Commit every readable proposal to a scratch store, to show what the gate stopped.
        offline: Ask nobody, and judge the replies that the folder has.
        concurrency: How many episodes run at a time.
        timeout: The seconds that one request may take. The default is 120, or 900 if local.
        retries: How often to try again after a passing fault. The default is 4, or 1 if local.
        reply_tokens: The most tokens in one reply. The default is 8,192, or 1,024 if local.
        temperature: The temperature to sample at. The default is the provider's.
        structured: Have the server hold each reply to a JSON Schema.
        max_calls: A cap on the requests of this run.
        max_tokens: A cap on the tokens of this run.
        attempts: After `run`, an `Attempt` for each round. For an `AgentScenario`, it has a
            summary of each conversation instead.
        scores: After `run`, what it returned.
        reused: After `run`, how many replies came from the folder.
        resumed: After `run`, how many episodes an interrupted run had finished already.

    Example:
        ```python
        from mnemo_agents.pilot import Pilot

        def cautious(prompt):
            return '{"action": "observe"}'

        [score] = Pilot("jobshop-repair", {"mine": cautious}, episodes=2).run()
        assert score.declined == 2
        ```
    """

    scenario: str | Scenario | AgentScenario
    proposers: Sequence[str] | Mapping[str, Any] = ()
    _: KW_ONLY
    out: str | Path | None = None
    db: Location | None = None
    data: Path | None = None
    seed: int = 0
    episodes: int | None = None
    rounds: int = 1
    prompts: str | Path = DEFAULT_PACK
    ungated: bool = False
    offline: bool = False
    concurrency: int = 4
    timeout: float | None = None
    retries: int | None = None
    reply_tokens: int | None = None
    temperature: float | None = None
    structured: bool = False
    max_calls: int | None = None
    max_tokens: int | None = None

    # Their types depend on the kind of scenario, which a name does not tell a type checker.
    attempts: list[Any] = field(default_factory=list, init=False, repr=False)
    scores: Any = field(default_factory=Scores, init=False, repr=False)
    reused: int = field(default=0, init=False, repr=False)
    resumed: int = field(default=0, init=False, repr=False)

    def run(
        self,
        progress: Callable[[int, int], None] | None = None,
        *,
        tell: Callable[[str], None] = lambda line: None,
    ) -> Any:
        """Run every proposer on every episode, and write the results to `out`.

        No reply is paid for twice. An interrupted run goes on, and a finished one is judged anew.

        Args:
            progress: Called as each episode ends, with the number finished and the total.
            tell: Called with a line of text before and after each request to a model.

        Returns:
            A list with a `Score` for each proposer. For an `AgentScenario`, it has the agent's
            scores for each proposer and mode. It also has `to_pandas()` and `chart()`.

        Raises:
            MnemoError: If a setting, the scenario or a proposer is wrong, a key is missing, or
                `out` holds another pilot. A proposer's own failure is an outcome instead.
        """
        counts = (self.rounds, self.concurrency, self.reply_tokens, self.episodes)
        if any(count is not None and count < 1 for count in counts):
            raise MnemoError("rounds, concurrency, reply_tokens and episodes must be at least 1.")
        scenario = self.scenario
        if isinstance(scenario, str):
            scenario = load_scenario(scenario, self.seed, Path(self.data) if self.data else None)
        pack = Pack.named(self.prompts)
        proposers = {} if self.offline else self._make_proposers(scenario)
        folder = self._claim_folder(scenario, pack)
        recorder = Recorder(folder / "replies.jsonl")
        budget = Budget(self.max_calls, self.max_tokens)
        context = _RunContext(
            folder=folder,
            prefix="ungated-" if self.ungated else "",
            labels=list(proposers or self.proposers or recorder.labels),
            episodes=scenario.episodes[: self.episodes],
            asker=Asker(proposers, recorder, budget, tell),
            budget=budget,
            progress=progress,
        )
        try:
            with showing_retries():
                if isinstance(scenario, Scenario):
                    self._run_episodes(scenario, pack, context)
                else:
                    self._run_conversations(scenario, context)
        finally:
            self.reused = len(context.asker.reused)
        write_scores(folder, context.prefix, self.scores)
        return self.scores

    def _run_episodes(self, scenario: Scenario, pack: Pack, context: _RunContext) -> None:
        """Play and score a `Scenario`. Its episodes share one gate."""
        with self._open_gate(scenario, context.folder) as gate:

            def play(label: str, number: int) -> Rows:
                episode = Episode(scenario, gate, pack, _new_tenant(number), number)
                attempts = list(
                    episode.play(context.asker, label, self.rounds, structured=self.structured)
                )
                events = boundary_events(attempts, gate.log, scenario)
                return {
                    "trace": [asdict(attempt) for attempt in attempts],
                    "boundary": [asdict(event) for event in events],
                }

            trace = self._play_all(play, scenario.policy, context)
            self.attempts = [
                replace(Attempt(**row), reasons=tuple(row["reasons"])) for row in trace
            ]
            title = context.prefix + scenario.name
            self.scores = Scores(title, score(self.attempts, gate.log, scenario))

    def _run_conversations(self, scenario: AgentScenario, context: _RunContext) -> None:
        """Play and score an `AgentScenario`. Each conversation has its own world and gate."""
        db = self.db or context.folder / "mnemo.db"

        def play(label: str, number: int) -> Rows:
            rows: Rows = {"trace": [], "boundary": []}
            for mode in MODES:
                task = scenario.task(number)
                tenant = _new_tenant(number)
                with Gate(task.policy, db, clock=scenario.clock, shadow=mode == "shadow") as gate:
                    conversation = Conversation(task, gate, tenant, label, number, mode)
                    rows["trace"].append(asdict(conversation.play(context.asker, scenario.seed)))
                rows["boundary"].extend(asdict(event) for event in conversation.boundary_events())
            return rows

        trace = self._play_all(play, scenario.task(context.episodes[0]).policy, context)
        self.attempts = [AgentRun(**row) for row in trace]
        self.scores = AgentScores.of(self.attempts)

    def _play_all(
        self, play: Callable[[str, int], Rows], policy: Policy, context: _RunContext
    ) -> list[dict[str, Any]]:
        """Play each episode that is not finished yet, and return the whole trace, by proposer."""
        terms = {
            "rounds": self.rounds,
            "policy": policy.fingerprint,
            "store": digest(str(self.db)),
            # A scratch store has gone with the run that made it, so that run cannot be resumed.
            "run": new_id() if self.ungated else "",
        }
        journal = _Journal(context.folder, context.prefix, terms)
        # Episode by episode, so that a run which is cut short has treated the proposers alike.
        keys = [(label, number) for number in context.episodes for label in context.labels]
        with ThreadPoolExecutor(self.concurrency) as pool:
            futures = {pool.submit(play, *key): key for key in keys if key not in journal.episodes}
            self.resumed = len(keys) - len(futures)
            try:
                for done, future in enumerate(as_completed(futures), self.resumed + 1):
                    journal.add(futures[future], future.result())
                    if context.progress:
                        context.progress(done, len(keys))
            finally:
                # After an interrupt, the calls in flight are recorded and no other is made.
                context.budget.close()
                pool.shutdown(cancel_futures=True)
        order = [(label, number) for label in context.labels for number in context.episodes]
        journal.finish(order)
        return journal.rows("trace", order)

    def _make_proposers(
        self, scenario: Scenario | AgentScenario
    ) -> dict[str, tuple[Proposer, Settings]]:
        """Make every proposer before any is asked, so that a missing key costs nothing."""
        is_agent = isinstance(scenario, AgentScenario)
        scripts: dict[str, Proposer] = {}
        if isinstance(scenario, AgentScenario):
            names = list(scenario.task(scenario.episodes[0]).scripts)
            scripts = {name: scripted_agent(name, scenario.task) for name in names}
            sources = self._sources(default=names)
            self._check_fits_agent(scenario, sources.values(), names)
        elif scenario.recordings:
            sources = self._sources(default=[f"recorded:{scenario.recordings}"])
        else:
            sources = self._sources(default=SCRIPTED)

        settings = Settings(
            self.timeout, self.retries, self.reply_tokens, self.temperature, scenario.seed
        )
        proposers = {}
        for label, source in sources.items():
            propose = scripts.get(str(source))
            if propose is None:
                propose = make_proposer(source, settings, for_tools=is_agent)
            proposers[label] = (propose, settings.with_defaults(source))
        return proposers

    def _sources(self, default: Sequence[str]) -> Mapping[str, object]:
        """Return what each proposer is made from, by its label."""
        chosen = [self.proposers] if isinstance(self.proposers, str) else self.proposers or default
        sources = chosen if isinstance(chosen, Mapping) else _by_label(chosen)
        if not sources:
            raise MnemoError("There is no proposer, or its recording has no reply. Name one.")
        return sources

    def _check_fits_agent(
        self, scenario: AgentScenario, sources: Iterable[object], scripts: Sequence[str]
    ) -> None:
        """Refuse the proposers that cannot call tools, and the settings that agents have not."""
        has_text_proposer = any(
            source in SCRIPTED or str(source).startswith("recorded:") for source in sources
        )
        if has_text_proposer or self.ungated or self.structured or self.rounds > 1:
            raise MnemoError(
                f"{scenario.name} takes models, or the scripts {', '.join(scripts)}, and none of "
                "--ungated, --structured and --rounds. To replay its recording, use --offline."
            )

    def _claim_folder(self, scenario: Scenario | AgentScenario, pack: Pack) -> Path:
        """Return the pilot's folder, once it is known to be new or to hold this same pilot.

        Replies to other prompts must never be taken for this pilot's.
        """
        folder = Path(self.out or Path("pilots") / scenario.name)
        self.out = folder
        if self.offline and not (folder / "replies.jsonl").exists():
            raise MnemoError(f"{folder} has no replies to judge offline. Check --out.")
        ours: dict[str, object] = {
            "scenario": scenario.name,
            "seed": scenario.seed,
            "pack": pack.hash,
        }
        if not self.offline:
            ours["temperature"] = self.temperature
            ours["structured"] = self.structured or None
        path = folder / "pilot.json"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not path.exists():
                path.write_text(json_lines([ours]), "utf-8")
            found = json.loads(path.read_bytes())
        except (OSError, ValueError) as error:
            raise MnemoError(f"{path} cannot be used: {error}. Choose another --out.") from None
        if not isinstance(found, dict) or any(found.get(name) != ours[name] for name in ours):
            raise MnemoError(
                f"{folder} holds a pilot of {found}, not {ours}. Choose another --out."
            )
        return folder

    @contextmanager
    def _open_gate(self, scenario: Scenario, folder: Path) -> Iterator[Gate]:
        """Open the pilot's gate. An ungated one gets a scratch store, which goes with it."""
        with tempfile.TemporaryDirectory(prefix="mnemo-") as scratch:
            db = self.db or folder / "mnemo.db"
            if self.ungated:
                db = Path(scratch) / "ungated.db"
            with Gate(scenario.policy, db, clock=scenario.clock, shadow=self.ungated) as gate:
                committer_of(gate).ungated = self.ungated
                yield gate


def _new_tenant(episode: int) -> str:
    return f"pilot-{new_id()[-10:]}-{episode}"


def _by_label(names: Iterable[str]) -> dict[str, str]:
    """Put each proposer's name under its label. A whole recording stands for all that it has."""
    sources = {}
    for name in names:
        if not name.startswith("recorded:"):
            sources[name] = name
            continue
        path, _, only = name.removeprefix("recorded:").partition("#")
        labels = [only] if only else [label for label, _, _ in read_replies(Path(path))]
        for label in labels:
            sources[label] = f"recorded:{path}#{label}"
    return sources


class _Journal:
    """The episodes that a run has played, each written to the folder as it ends.

    `unfinished.jsonl` lets an interrupted run go on. `terms` are what an episode depends on, and
    one that was played on other terms is played again.
    """

    def __init__(self, folder: Path, prefix: str, terms: Mapping[str, object]) -> None:
        self._folder = folder
        self._prefix = prefix
        self._terms = terms
        self._path = self._file("unfinished")
        self.episodes: dict[EpisodeKey, Rows] = {}
        if self._path.exists():
            self._read()
        self._write_traces(list(self.episodes))

    def add(self, key: EpisodeKey, rows: Rows) -> None:
        """Keep an episode's rows. One that lacks a reply will be played again by a later run."""
        self.episodes[key] = rows
        if not any(row["outcome"] in NO_REPLY for row in rows["trace"]):
            label, number = key
            entry = {"terms": self._terms, "proposer": label, "episode_id": number, "rows": rows}
            # The first newline ends any half line that a crash has left.
            append_durably(self._path, f"\n{json.dumps(entry)}\n")
        for name, lines in rows.items():
            append_durably(self._file(name), json_lines(lines))

    def finish(self, order: Sequence[EpisodeKey]) -> None:
        """Write the traces in their final order, and mark the run as finished."""
        self._write_traces(order)
        self._path.unlink(missing_ok=True)

    def rows(self, name: str, order: Sequence[EpisodeKey]) -> list[dict[str, Any]]:
        """Return the rows that these episodes have for the file `name`."""
        return [row for key in order for row in self.episodes[key][name]]

    def _read(self) -> None:
        for line in self._path.read_bytes().splitlines():
            try:
                entry = json.loads(line)
                if entry["terms"] == self._terms:
                    self.episodes[entry["proposer"], entry["episode_id"]] = entry["rows"]
            except (ValueError, LookupError, TypeError):
                continue  # a crash can leave half a line

    def _write_traces(self, order: Sequence[EpisodeKey]) -> None:
        for name in ("trace", "boundary"):
            self._file(name).write_text(json_lines(self.rows(name, order)), "utf-8")

    def _file(self, name: str) -> Path:
        return self._folder / f"{self._prefix}{name}.jsonl"
