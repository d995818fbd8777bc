"""Runs a pilot into a folder, which is all that is needed to resume it or to replay it."""

import json
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import KW_ONLY, asdict, dataclass, field
from pathlib import Path
from typing import Any

from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.names import new_id
from mnemo_agents.pilot import outputs
from mnemo_agents.pilot.asking import Asker, Budget
from mnemo_agents.pilot.episode import Episode
from mnemo_agents.pilot.outputs import Scores
from mnemo_agents.pilot.packs import DEFAULT_PACK, Pack
from mnemo_agents.pilot.proposers import SCRIPTED, Proposer, proposer
from mnemo_agents.pilot.recordings import Recorder, labelled
from mnemo_agents.pilot.scenario import Scenario, scenario_named
from mnemo_agents.pilot.scorer import Attempt, read_trace, score
from mnemo_agents.store.engines import Location


@dataclass
class Pilot:
    """`proposers` are names, or a dict of labels to anything that `proposer()` takes."""

    scenario: str | Scenario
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
    timeout: float = 120
    retries: int = 4
    reply_tokens: int = 8192
    max_calls: int | None = None
    max_tokens: int | None = None

    attempts: list[Attempt] = field(default_factory=list, init=False, repr=False)
    reused: int = field(default=0, init=False, repr=False)
    scores: Scores = field(default_factory=Scores, init=False, repr=False)

    def run(self, progress: Callable[[int, int], None] | None = None) -> Scores:
        """Every run judges anew. A reply that the folder has is not asked for again."""
        if min(self.rounds, self.concurrency, self.reply_tokens, self.episodes or 1) < 1:
            raise MnemoError("rounds, concurrency, reply_tokens and episodes must be at least 1.")
        scenario = self.scenario
        if isinstance(scenario, str):
            scenario = scenario_named(scenario, self.seed, self.data and Path(self.data))
        pack, proposers = Pack.named(self.prompts), {} if self.offline else self._made(scenario)
        folder = self.out = Path(self.out or Path("pilots") / scenario.name)
        if self.offline and not (folder / "replies.jsonl").exists():
            raise MnemoError(f"{folder} has no replies to judge offline. Check --out.")
        _claim(folder, {"scenario": scenario.name, "seed": scenario.seed, "pack": pack.hash})
        recorder, budget = (
            Recorder(folder / "replies.jsonl"),
            Budget(self.max_calls, self.max_tokens),
        )
        asker, run = Asker(proposers, recorder, budget, self.timeout), new_id()[-6:]
        labels = list(proposers or self.proposers or recorder.labels)
        work = [(label, n) for n in scenario.episodes[: self.episodes] for label in labels]

        with self._gate(scenario, folder) as gate, ThreadPoolExecutor(self.concurrency) as pool:

            def play(label: str, number: int) -> list[Attempt]:
                tenant = f"pilot-{run}-{labels.index(label)}-{number}"
                episode = Episode(scenario, gate, pack, tenant, number)
                return list(episode.play(asker, label, self.rounds, self.reply_tokens))

            futures = [pool.submit(play, *item) for item in work]
            try:
                for done, future in enumerate(as_completed(futures), 1):
                    future.result()
                    if progress:
                        progress(done, len(work))
            finally:
                # After an interrupt, the calls in flight are recorded and no other is made.
                budget.close()
                pool.shutdown(cancel_futures=True)
            attempts = (attempt for future in futures for attempt in future.result())
            self.attempts = sorted(attempts, key=lambda attempt: labels.index(attempt.proposer))
            self.reused = len(asker.reused)
            prefix = "ungated-" * self.ungated
            outputs.write_lines(folder / f"{prefix}trace.jsonl", map(asdict, self.attempts))
            scores = score(read_trace(folder / f"{prefix}trace.jsonl"), gate.log, scenario)
        self.scores = Scores(prefix + scenario.name, scores)
        outputs.write_scores(folder, prefix, scenario.name, self.scores)
        return self.scores

    def _made(self, scenario: Scenario) -> dict[str, Proposer]:
        """All are made before any is asked, so that a missing key costs nothing."""
        default = [f"recorded:{scenario.recordings}"] if scenario.recordings else SCRIPTED
        given = [self.proposers] if isinstance(self.proposers, str) else self.proposers or default
        sources = given if isinstance(given, Mapping) else labelled(given)
        if not sources:
            raise MnemoError("The recording has no reply. Check its path.")
        limits: dict[str, Any] = {"timeout": self.timeout, "retries": self.retries}
        return {label: proposer(source, **limits) for label, source in sources.items()}

    @contextmanager
    def _gate(self, scenario: Scenario, folder: Path) -> Iterator[Gate]:
        with tempfile.TemporaryDirectory(prefix="mnemo-") as scratch:
            db = Path(scratch) / "ungated.db" if self.ungated else self.db or folder / "mnemo.db"
            with Gate(scenario.policy, db, clock=scenario.clock, shadow=self.ungated) as gate:
                committer_of(gate).ungated = self.ungated
                yield gate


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
    if found != settings:
        raise MnemoError(
            f"{folder} holds a pilot of {found}, not {settings}. Choose another --out."
        )
