"""Reads LangSmith's runs: as its API and SDK list them, nested, or as `post` and `patch` rows."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from typing import Any

from mnemo_agents.model.errors import Malformed
from mnemo_agents.replay.recording import as_object, decoded, first, origin_in, seconds
from mnemo_agents.replay.steps import Span, Step, steps_of, tool_run
from mnemo_agents.store.spool import Spool


def recognizes(row: Mapping[str, Any]) -> bool:
    """Whether a row is a run, or the end of one."""
    return "run_type" in row or "dotted_order" in row


def split(rows: Iterable[Any]) -> Iterator[tuple[str, Any]]:
    """Yield each run, with the name of its trace."""
    with closing(Spool()) as runs, closing(Spool()) as links:
        for row in rows:
            if not recognizes(row) and row.get("operation") != "patch":
                raise Malformed("has a row that is not a run")
            for run in _with_children(row):
                runs.add("all", run)
                # A dotted order begins with the root's time, a `Z` and the root's id.
                root = str(run.get("dotted_order") or "").partition(".")[0].partition("Z")[2]
                if above := run.get("trace_id") or root or run.get("parent_run_id"):
                    links.add(str(first(run, "id", "run_id")), str(above))
        for run in runs.values("all"):
            start = first(run, "id", "run_id")
            yield str(run.get("trace_id") or _root_of(str(start), links)), run


def _with_children(run: dict[str, Any]) -> Iterator[dict[str, Any]]:
    children = run.pop("child_runs", None) or ()
    yield run
    for child in children:
        yield from _with_children({"parent_run_id": run.get("id"), **child})


def _root_of(run_id: str, links: Spool) -> str:
    """Follow a run's parents to its trace's id, since not every row names its trace."""
    seen = set()
    while run_id not in seen:
        seen.add(run_id)
        run_id = next(links.values(run_id), run_id)
    return run_id


def steps(rows: Iterable[Any]) -> list[Step]:
    """Return the steps of one trace."""
    runs: dict[object, dict[str, Any]] = {}
    for number, row in enumerate(rows):
        run = runs.setdefault(first(row, "id", "run_id") or number, {})
        for key, value in row.items():
            if value is not None and (value or key not in run):
                run[key] = value
    return steps_of([_span(run) for run in runs.values()])


def _span(run: Mapping[str, Any]) -> Span:
    extra = as_object(run.get("extra"))
    # The run's own `session_id` is its project, so only the metadata names the thread.
    metadata = as_object(extra.get("metadata") or first(run, "metadata", "custom_metadata"))
    span = Span(
        id=first(run, "id", "run_id"),
        parent=run.get("parent_run_id"),
        origin=origin_in(metadata, run.get("start_time")),
        end=seconds(run.get("end_time")),
        inputs=run.get("inputs"),
        outputs=run.get("outputs"),
        is_model=run.get("run_type") == "llm",
    )
    if run.get("run_type") == "tool":
        arguments = decoded(span.inputs)
        # LangChain wraps the arguments so, but a tool may also have one of this name.
        is_wrapped = isinstance(arguments, dict) and arguments.keys() == {"input"}
        if is_wrapped and str(arguments["input"]).startswith("{"):
            arguments = arguments["input"]
        call_id = extra.get("tool_call_id") or metadata.get("tool_call_id")
        error = str(run["error"]) if run.get("error") else None
        span.run = tool_run(call_id, run["name"], arguments, decoded(span.outputs), error)
    return span
