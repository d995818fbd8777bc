"""Runs a pilot into a folder, which is all that is needed to resume it or to replay it."""

import json
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import KW_ONLY, asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.model.codec import digest
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.names import new_id
from mnemo_agents.pilot import episode, outputs
from mnemo_agents.pilot.asking import Asker, Budget, Recorder, labelled
from mnemo_agents.pilot.episode import Episode
from mnemo_agents.pilot.outputs import AgentScores, Scores
from mnemo_agents.pilot.proposers import SCRIPTED, Proposer, Settings, made, showing_retries
from mnemo_agents.pilot.scenario import DEFAULT_PACK, AgentScenario, Pack, Scenario, scenario_named
from mnemo_agents.pilot.scorer import Attempt, events, score
from mnemo_agents.store.engines import Location

# An episode's rows, by the file that they belong in.
Rows = dict[str, list[dict[str, Any]]]


class Journal:
    """`terms` are what an episode depends on. One that was run on other terms is run again."""

    def __init__(self, folder: Path, prefix: str, terms: Mapping[str, object]) -> None:
        self._folder, self._prefix, self._terms = folder, prefix, terms
        self._path = folder / f"{prefix}unfinished.jsonl"
        self.episodes: dict[tuple[str, int], Rows] = {}
        for line in self._path.read_bytes().splitlines() if self._path.exists() else ():
            with suppress(ValueError, LookupError, TypeError):  # a crash can leave half a line
                if (entry := json.loads(line))["terms"] == terms:
                    self.episodes[entry["proposer"], entry["episode_id"]] = entry["rows"]
        self._write(list(self.episodes))

    def add(self, proposer: str, episode: int, rows: Rows, *, is_finished: bool) -> None:
        self.episodes[proposer, episode] = rows
        if is_finished:
            entry = {"terms": self._terms, "proposer": proposer, "episode_id": episode}
            _append(self._path, f"\n{json.dumps(entry | {'rows': rows})}\n")
        for name, lines in rows.items():
            _append(self.file(name), "".join(json.dumps(line) + "\n" for line in lines))

    def finish(self, order: list[tuple[str, int]]) -> None:
        self._write(order)
        self._path.unlink(missing_ok=True)

    def file(self, name: str) -> Path:
        return self._folder / f"{self._prefix}{name}.jsonl"

    def _write(self, order: list[tuple[str, int]]) -> None:
        for name in ("trace", "boundary"):
            lines = (json.dumps(row) + "\n" for key in order for row in self.episodes[key][name])
            self.file(name).write_text("".join(lines), "utf-8")


def _append(path: Path, text: str) -> None:
    with path.open("a", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


@dataclass
class Pilot:
    """`proposers` are names, or a dict of labels to anything that `proposer()` takes."""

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
    # Commit everything, into a scratch store.
    ungated: bool = False
    # Ask nobody, and judge the replies that the folder has.
    offline: bool = False
    concurrency: int = 4
    # These three have defaults that suit each model.
    timeout: float | None = None
    retries: int | None = None
    reply_tokens: int | None = None
    temperature: float | None = None
    # Have the server hold each reply to a JSON Schema.
    structured: bool = False
    max_calls: int | None = None
    max_tokens: int | None = None

    # For an agent scenario, these are `AgentRun`s and `AgentScores`.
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
        """No reply is bought twice. An interrupted run goes on. A finished one is judged anew.

        `progress` hears of each episode that ends, and `tell` of each request.
        """
        counts = self.rounds, self.concurrency, self.reply_tokens, self.episodes
        if any(count is not None and count < 1 for count in counts):
            raise MnemoError("rounds, concurrency, reply_tokens and episodes must be at least 1.")
        scenario = self.scenario
        if isinstance(scenario, str):
            scenario = scenario_named(scenario, self.seed, self.data and Path(self.data))
        pack, proposers = Pack.named(self.prompts), {} if self.offline else self._made(scenario)
        folder, prefix = self._folder(scenario, pack), "ungated-" * self.ungated
        recorder = Recorder(folder / "replies.jsonl")
        budget = Budget(self.max_calls, self.max_tokens)
        asker = Asker(proposers, recorder, budget, tell)
        labels = list(proposers or self.proposers or recorder.labels)
        numbers = scenario.episodes[: self.episodes]

        with ExitStack() as stack:
            stack.enter_context(showing_retries())
            if isinstance(scenario, Scenario):
                policy, gate = scenario.policy, stack.enter_context(self._gate(scenario, folder))
                play = partial(self._episode, scenario, gate, pack, asker)
            else:
                policy = scenario.task(numbers[0]).policy
                play = partial(self._conversations, scenario, folder, asker)
            terms = {
                "rounds": self.rounds,
                "policy": policy.fingerprint,
                "store": digest(str(self.db)),
            }
            # A scratch store has gone with the run that made it.
            journal = Journal(folder, prefix, terms | {"run": new_id() if self.ungated else ""})
            try:
                self._play(
                    [(label, n) for n in numbers for label in labels],
                    play,
                    journal,
                    budget,
                    progress,
                )
            finally:
                self.reused = len(asker.reused)
            journal.finish(order := [(label, n) for label in labels for n in numbers])
            rows = [row for key in order for row in journal.episodes[key]["trace"]]
            if isinstance(scenario, Scenario):
                self.attempts = [
                    replace(Attempt(**row), reasons=tuple(row["reasons"])) for row in rows
                ]
                self.scores = Scores(
                    prefix + scenario.name, score(self.attempts, gate.log, scenario)
                )
            else:
                self.attempts = [episode.AgentRun(**row) for row in rows]
                self.scores = AgentScores.of(self.attempts)
        outputs.write_scores(folder, prefix, self.scores)
        return self.scores

    def _play(
        self,
        work: list[tuple[str, int]],
        play: Callable[[str, int], Rows],
        journal: Journal,
        budget: Budget,
        progress: Callable[[int, int], None] | None,
    ) -> None:
        with ThreadPoolExecutor(self.concurrency) as pool:
            futures = {pool.submit(play, *key): key for key in work if key not in journal.episodes}
            self.resumed = len(work) - len(futures)
            try:
                for done, future in enumerate(as_completed(futures), self.resumed + 1):
                    rows = future.result()
                    is_cut = any(row["outcome"] in ("error", "unasked") for row in rows["trace"])
                    journal.add(*futures[future], rows, is_finished=not is_cut)
                    if progress:
                        progress(done, len(work))
            finally:
                # After an interrupt, the calls in flight are recorded and no other is made.
                budget.close()
                pool.shutdown(cancel_futures=True)

    def _episode(
        self, scenario: Scenario, gate: Gate, pack: Pack, asker: Asker, label: str, number: int
    ) -> Rows:
        episode = Episode(scenario, gate, pack, _new_tenant(number), number)
        attempts = list(episode.play(asker, label, self.rounds, structured=self.structured))
        boundary = events(attempts, gate.log, scenario)
        return {"trace": [*map(asdict, attempts)], "boundary": [*map(asdict, boundary)]}

    def _conversations(
        self, scenario: AgentScenario, folder: Path, asker: Asker, label: str, number: int
    ) -> Rows:
        rows: Rows = {"trace": [], "boundary": []}
        for mode in episode.MODES:
            task, db = scenario.task(number), self.db or folder / "mnemo.db"
            with Gate(task.policy, db, clock=scenario.clock, shadow=mode == "shadow") as gate:
                conversation = episode.Conversation(task, gate, _new_tenant(number), label, mode)
                rows["trace"].append(asdict(conversation.play(asker, number, scenario.seed)))
            rows["boundary"] += map(asdict, conversation.events)
        return rows

    def _made(self, scenario: Scenario | AgentScenario) -> dict[str, tuple[Proposer, Settings]]:
        """All are made before any is asked, so that a missing key costs nothing."""
        scripts: dict[str, Proposer] = {}
        if isinstance(scenario, AgentScenario):
            default = list(scenario.task(scenario.episodes[0]).scripts)
            scripts = {name: episode.scripted(name, scenario.task) for name in default}
        else:
            default = [f"recorded:{scenario.recordings}"] if scenario.recordings else [*SCRIPTED]
        given = [self.proposers] if isinstance(self.proposers, str) else self.proposers or default
        sources = given if isinstance(given, Mapping) else labelled(given)
        if not sources:
            raise MnemoError("There is no proposer, or its recording has no reply. Name one.")
        is_agent = isinstance(scenario, AgentScenario)
        only_text = [s for s in sources.values() if s in SCRIPTED or str(s).startswith("recorded:")]
        if is_agent and (only_text or self.ungated or self.structured or self.rounds > 1):
            raise MnemoError(
                f"{scenario.name} takes models, or the scripts {', '.join(scripts)}, and none of "
                "--ungated, --structured and --rounds. To replay its recording, use --offline."
            )
        asked = Settings(
            self.timeout, self.retries, self.reply_tokens, self.temperature, scenario.seed
        )
        return {
            label: (
                scripts.get(str(source)) or made(source, asked, for_tools=is_agent),
                asked.suiting(source),
            )
            for label, source in sources.items()
        }

    def _folder(self, scenario: Scenario | AgentScenario, pack: Pack) -> Path:
        folder = self.out = Path(self.out or Path("pilots") / scenario.name)
        if self.offline and not (folder / "replies.jsonl").exists():
            raise MnemoError(f"{folder} has no replies to judge offline. Check --out.")
        posed = {"scenario": scenario.name, "seed": scenario.seed, "pack": pack.hash}
        sampled = {"temperature": self.temperature, "structured": self.structured or None}
        _claim(folder, posed if self.offline else posed | sampled)
        return folder

    @contextmanager
    def _gate(self, scenario: Scenario, folder: Path) -> Iterator[Gate]:
        with tempfile.TemporaryDirectory(prefix="mnemo-") as scratch:
            db = Path(scratch) / "ungated.db" if self.ungated else self.db or folder / "mnemo.db"
            with Gate(scenario.policy, db, clock=scenario.clock, shadow=self.ungated) as gate:
                committer_of(gate).ungated = self.ungated
                yield gate


def _new_tenant(episode: int) -> str:
    return f"pilot-{new_id()[-10:]}-{episode}"


def _claim(folder: Path, settings: Mapping[str, object]) -> None:
    """Replies to other prompts must never be taken for this pilot's."""
    path = folder / "pilot.json"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            outputs.write_lines(path, [settings])
        found = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise MnemoError(f"{path} cannot be used: {error}. Choose another --out.") from None
    if not isinstance(found, dict) or any(found.get(n) != v for n, v in settings.items()):
        raise MnemoError(
            f"{folder} holds a pilot of {found}, not {settings}. Choose another --out."
        )
