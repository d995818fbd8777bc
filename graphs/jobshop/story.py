"""`mnemo run jobshop [INSTANCE [DISRUPTIONS]]`: plan, break down, repair, and draw."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mnemo_agents import Gate, MnemoError, Run, recovery_branch

from .files import Case, read_case
from .gantt import gantt
from .policy import CONTINUATIONS, jobshop_policy, open_shop, planning, report, schedule_in
from .shop import cost, dispatch, makespan, random_breakdown, random_jobs


def story(run: Run) -> Iterator[dict[str, Any]]:
    case = read_case(*run.files) if run.files else Case(random_jobs(0, 6, 5))
    chart, first = run.out or Path("gantt.svg"), dispatch(case.jobs)
    if not chart.parent.is_dir() or chart.is_dir() or chart.suffix != ".svg":
        raise MnemoError(f"--out needs a name that ends in .svg, in a folder that exists: {chart}.")
    size = (
        f"{len(case.jobs)} jobs and {len(first)} operations, planned to end at {makespan(first)}."
    )
    yield {"speaker": "Shop", "text": size, "has_model": False}
    for kind, count in Counter(case.unmodelled).items():
        yield {"speaker": "Not modelled", "text": f"{kind} ({count}). The schedule ignores it."}
    if not (case.outages or case.unmodelled or run.files[1:]):
        case.outages.append(random_breakdown(0, first))
        yield {"speaker": "Shop", "text": "No disruption is given, so one is drawn with seed 0."}

    with Gate(jobshop_policy(), run.db) as gate:
        recovery = recovery_branch(
            gate, {"machines_are_up": run.model} if run.model else CONTINUATIONS
        )
        open_shop(gate, case.jobs, run.tenant)
        yield gate.submit({"key": "plan", "tenant": run.tenant, "steps": planning(first)}).to_dict()
        for number, outage in enumerate(case.outages, 1):
            down = f"Down from {outage.start} to {outage.end}: {', '.join(outage.machines)}."
            yield {"speaker": "Outage", "text": down}
            report(gate, outage, number, run.tenant)
            events: Any = recovery.stream(
                {}, {"configurable": {"tenant": run.tenant}}, stream_mode="custom"
            )
            yield from events
        last = schedule_in(gate.view(tenant=run.tenant))

    spent = cost(first, last, case.outages[0].start if case.outages else 0)
    try:
        chart.write_text(gantt(first, last, case.outages), "utf-8")
    except OSError as error:
        raise MnemoError(
            f"{chart} cannot be written: {error.strerror}. Use another --out."
        ) from None
    moved = f"{spent.operations} operations of {spent.jobs} jobs moved"
    yield {
        "speaker": "Shop",
        "text": f"{moved}, and it ends at {makespan(last)}. The chart is {chart}.",
    }
