"""Reads instances and disruptions in Taillard's, the OR-Library's and REALM-Bench's layouts."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mnemo_agents import MnemoError

from .shop import Jobs, Outage

MAX_BYTES = 16 * 1024 * 1024
# A schedule is one proposal, with a step for each operation and one for the shop.
MAX_OPERATIONS = 9_999

_INTEGER = re.compile(r"[0-9]{1,12}")
_DOWN = ("machine_breakdown", "machine_breakdown_example", "power_outage", "emergency_shutdown")
_IMPACTS = ("machine_unavailable", "multiple_machines_unavailable", "complete_shutdown")


@dataclass
class Case:
    jobs: Jobs
    outages: list[Outage] = field(default_factory=list)
    # What the files ask for that this application does not model.
    unmodelled: list[str] = field(default_factory=list)


class _Problem(Exception):
    pass


def read_case(instance: Path, *disruptions: Path) -> Case:
    """Machines keep the numbers that the instance gives them, and disruptions use those."""
    case = Case([])
    for path in (instance, *disruptions):
        try:
            text = _text(path)
            document = json.loads(text) if text.lstrip().startswith(("{", "[")) else None
            if path is instance:
                case.jobs = _checked(
                    _from_text(text) if document is None else _from_json(document, case)
                )
            elif document is None or "disruptions" not in document:
                raise _Problem("is not JSON with a list under 'disruptions'")
            for disruption in (document or {}).get("disruptions") or ():
                _add(disruption, case)
        except _Problem as problem:
            raise MnemoError(f"{path} {problem}.") from None
        except json.JSONDecodeError as error:
            raise MnemoError(
                f"{path}, line {error.lineno}, is not valid JSON: {error.msg}."
            ) from None
        except KeyError as error:
            raise MnemoError(f"{path} lacks the field {error}. Add it.") from None
        except (TypeError, AttributeError, ValueError, RecursionError):
            raise MnemoError(
                f"{path} has a part of the wrong shape. Use REALM-Bench's layout."
            ) from None
    case.outages.sort(key=lambda outage: outage.start)
    return case


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
        if len(raw) > MAX_BYTES:
            raise _Problem(f"is past the limit of {MAX_BYTES >> 20} MiB")
        return re.sub("\r\n?", "\n", raw.decode(json.detect_encoding(raw)).strip("\ufeff\x1a"))
    except OSError as error:
        raise _Problem(f"cannot be read: {error.strerror}") from None
    except UnicodeError:
        raise _Problem("is not UTF-8 or UTF-16 text. Save it as UTF-8") from None


def _from_text(text: str) -> Jobs:
    taillard = re.search(r"^\s*times\s*:?\s*$", text, re.I | re.M) is not None
    header, *rows = list(_rows(text)) or [(0, [])]
    if len(header[1]) < 2 or (len(header[1]) > 2 and not taillard):
        raise _Problem("does not start with the numbers of jobs and machines")
    jobs, machines = header[1][:2]
    width, height = (machines, 2 * jobs) if taillard else (2 * machines, jobs)
    for number, row in rows:
        if len(row) != width:
            raise _Problem(f"has {len(row)} numbers on line {number}, and needs {width}")
    if len(rows) != height:
        raise _Problem(f"has {len(rows)} rows, and {jobs} jobs need {height}. Is it cut short?")
    table = [row for _, row in rows]
    if taillard:
        pairs = [
            zip(order, times, strict=True)
            for times, order in zip(table, table[jobs:], strict=False)
        ]
    else:
        pairs = [zip(row[::2], row[1::2], strict=True) for row in table]
    found = [list(job) for job in pairs]
    for machine in {machine for job in found for machine, _ in job}:
        if not taillard <= machine < machines + taillard:
            raise _Problem(
                f"names machine {machine}, and has {machines}, counted from {int(taillard)}"
            )
    return [[(str(machine), time) for machine, time in job] for job in found]


def _rows(text: str) -> Iterator[tuple[int, list[int]]]:
    """The lines of numbers. Text is a title before the first, or one of Taillard's headings."""
    begun = False
    for number, line in enumerate(text.splitlines(), 1):
        words = line.partition("#")[0].split()
        if words and all(_INTEGER.fullmatch(word) for word in words):
            begun = True
            yield number, [int(word) for word in words]
        elif begun and "".join(words).strip("+:").lower() not in ("", "times", "machines"):
            raise _Problem(f"has more than whole numbers on line {number}: {line.strip()[:40]!r}")


def _from_json(document: Any, case: Case) -> Jobs:
    if "processing_times" in document:
        jobs = [
            sorted(job, key=lambda op: _whole(op["operation"]))
            for job in document["processing_times"]
        ]
        found = [[(_label(op["machine"]), op["processing_time"]) for op in job] for job in jobs]
        if _whole(document.get("total_operations", sum(map(len, jobs)))) != sum(map(len, jobs)):
            raise _Problem("does not have as many operations as its total_operations says")
        count = min(_whole(document.get("num_machines", 0)), MAX_OPERATIONS)
        is_numbered = any(machine.isdecimal() for job in found for machine, _ in job)
        first = 0 if any(machine == "0" for job in found for machine, _ in job) else 1
        return _on_known_machines(found, range(first, first + count) if is_numbered else ())
    if "entities" not in document:
        raise _Problem("holds no whole instance. Give the instance's own file first")
    entities = document["entities"]
    if entities.get("materials"):
        case.unmodelled.append("materials")
    templates = entities.get("operation_templates", ())
    routes = {job: template for template in templates for job in template["jobs"]}
    jobs = [
        (routes[job] if isinstance(job, str) else job)["operations"] for job in entities["jobs"]
    ]
    found = [[(_label(op["machine"]), op["duration"]) for op in job] for job in jobs]
    return _on_known_machines(found, entities.get("machines"))


def _on_known_machines(jobs: Jobs, declared: Any) -> Jobs:
    """A misspelt machine would be a new one, with nothing else to do."""
    known = [_label(machine) for machine in declared or ()]
    # REALM-Bench declares "M1 Lathe", and its operations name "M1".
    names = {*known, *(label.partition(" ")[0] for label in known)}
    for machine in (m for job in jobs for m, _ in job if known and m not in names):
        listed = ", ".join(known[:12])
        raise _Problem(f"has an operation on {machine!r:.40}, and its machines are {listed:.200}")
    return jobs


def _checked(jobs: Jobs) -> Jobs:
    if not jobs or not all(jobs):
        raise _Problem("has no jobs, or a job with no operations")
    if sum(map(len, jobs)) > MAX_OPERATIONS:
        raise _Problem(f"has more than {MAX_OPERATIONS:,} operations, which is the limit")
    return [[(machine, _whole(time, least=1)) for machine, time in job] for job in jobs]


def _add(disruption: Any, case: Case) -> None:
    kind, impact = (str(disruption.get(name)).strip().lower() for name in ("type", "impact"))
    if kind not in _DOWN and impact not in _IMPACTS:
        case.unmodelled.append(kind)
        return
    known = sorted({machine for job in case.jobs for machine, _ in job})
    if kind == "emergency_shutdown" or impact == "complete_shutdown":
        machines = known
    else:
        one = disruption.get("machine_id", disruption.get("machine"))
        machines = [
            _label(name) for name in (disruption["affected_machines"] if one is None else [one])
        ]
    for machine in set(machines) - set(known):
        raise _Problem(f"takes down machine {machine}, which the instance does not have")
    if "unavailable_start" in disruption:
        start = _whole(disruption["unavailable_start"])
        end = _whole(disruption["unavailable_end"], least=start + 1)
    else:
        start = _whole(disruption["start_time"])
        end = start + _whole(disruption["duration"], least=1)
    case.outages.append(Outage(tuple(machines), start, end))


def _label(machine: object) -> str:
    return machine.strip() if isinstance(machine, str) else str(_whole(machine))


def _whole(value: object, least: int = 0) -> int:
    text = str(value).strip().removesuffix(".0")
    if not _INTEGER.fullmatch(text) or int(text) < least:
        raise _Problem(f"has {value!r:.40} where it needs a whole number from {least}")
    return int(text)
