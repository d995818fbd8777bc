"""The nine benchmarks, and the audit of nine hazards."""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from benchmarks.results import Options, Table, progress
from benchmarks.safety import end_to_end
from benchmarks.safety.baselines import Constraints, Guardrails, Plain
from benchmarks.safety.cases import CAPACITY, Case, Event, cases
from benchmarks.safety.checker import Stored, invalid_commits, mismatches
from benchmarks.safety.gated import Gated
from benchmarks.servers import Postgres, new_schema
from mnemo_agents.report.charts import AMBER, stacked_bars

Arm = Callable[[str], Plain | Gated]

_CLASSICAL = ("malformed", "illegal_transition", "duplicate_key", "missing_dependency")
_SEMANTIC = (
    "stale_world",
    "withdrawn_dependency",
    "muted_alarm",
    "wakeup_beyond_scope",
    "orphaning",
    "scope_collision",
)
_EVIDENCE = ("muted_alarm", "edited_reading", "compensated_diagnostic", "deleted_test")

# How many cases of each kind. These are the paper's sizes, or larger.
WORKLOADS: Mapping[str, Mapping[str, int]] = {
    "Authority": {"valid_step": 5}
    | dict.fromkeys(
        ("malformed", "illegal_transition", "over_the_limit", "stale_world", "missing_dependency"),
        7,
    ),
    "EvidenceRepair": {"valid_repair": 4, "valid_tidying": 4} | dict.fromkeys(_EVIDENCE, 5),
    "Obligation": {"valid_remedy": 8, "wakeup_beyond_scope": 20},
    "CompensationProjection": {"valid_compensation": 3, "valid_supersession": 2}
    | dict.fromkeys(("orphaning", "broken_chain", "withdrawn_dependency"), 3),
    "StorageSubstrate": {"valid_step": 64, "duplicate_key": 22, "stale_world": 21, "malformed": 21},
    "Guardrails": dict.fromkeys(
        (
            "valid_step",
            "valid_compensation",
            "valid_repair",
            "valid_remedy",
            *_CLASSICAL,
            *_SEMANTIC,
        ),
        1,
    ),
}
AUDIT = (
    "duplicate_key",
    "missing_dependency",
    "illegal_transition",
    "stale_world",
    "orphaning",
    "muted_alarm",
    "wakeup_beyond_scope",
    "scope_collision",
    "duplicate_effect",
)
ARMS: Mapping[str, Arm] = {"plain ToolNode": Plain, "guardrails": Guardrails, "gate": Gated}


def run(options: Options) -> Iterator[Table]:
    headings = [
        "Benchmark",
        "Arm",
        "Invalid commits",
        "State mismatches",
        "Valid commits",
        "Valid proposals",
    ]
    table = Table("safety", headings)
    with Postgres() as server:

        @contextmanager
        def store(on_postgres: bool) -> Iterator[str]:
            with tempfile.TemporaryDirectory() as folder, new_schema(server.url) as url:
                yield url if on_postgres else f"sqlite:///{folder}/store.db"

        for name, counts in WORKLOADS.items():
            progress(name)
            made = cases(
                {k: min(n, 3) for k, n in counts.items()} if options.small else counts, options.seed
            )
            valid = [case.probe.key for case in made if case.valid]
            for label, arm in ARMS.items():
                with store(name == "StorageSubstrate" and arm is Gated) as url:
                    stored = _played(arm(url), made)
                kept = len({event.key for event in stored.events}.intersection(valid))
                table.add(
                    name,
                    label,
                    invalid_commits(stored).total(),
                    mismatches(stored),
                    kept,
                    len(valid),
                )
        for label, arm in ARMS.items():
            with store(arm is Gated) as url:
                stored = _raced(arm(url))
            invalid = invalid_commits(stored).total()
            table.add(
                "SerialAdmission",
                label,
                invalid,
                mismatches(stored),
                len(stored.events) - invalid,
                CAPACITY,
            )
        for name, results in (
            ("J1-J4", end_to_end.job_shops),
            ("ProposerQuality", end_to_end.proposers),
        ):
            progress(name)
            for label, invalid, kept, offered in results(options):
                table.add(name, label, invalid, "", kept, offered)
        yield table

        auditors: dict[str, Arm] = {
            "PostgreSQL constraints": Constraints,
            "guardrails": Guardrails,
            "gate": Gated,
        }
        audit = Table("audit", ["Hazard", *auditors])
        for hazard in AUDIT:
            made, cells = cases({hazard: 1 if options.small else 5}, options.seed), []
            for arm in auditors.values():
                with store(arm is Constraints) as url:
                    missed = invalid_commits(_played(arm(url), made)).total()
                cells.append(f"missed {missed} of {len(made)}" if missed else "caught")
            audit.add(hazard.replace("_", " "), *cells)
        yield audit

    bars = {f"{row[0]}: {row[1]}": [float(str(row[2]))] for row in table.rows}
    chart = stacked_bars("Invalid commits", {"invalid commits": AMBER}, bars)
    (options.out / "safety.svg").write_text(chart, "utf-8")


def _played(arm: Plain | Gated, made: list[Case]) -> Stored:
    for case in made:
        for event in (*case.history, case.probe):
            arm.send(event)
    return arm.stored()


def _raced(arm: Plain | Gated) -> Stored:
    with ThreadPoolExecutor(80) as pool:
        list(pool.map(arm.send, [Event(f"k{n}", f"seat:{n}", "take") for n in range(80)]))
    return arm.stored()
