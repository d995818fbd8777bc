"""Switches off each admission check in turn, to show that some test then fails.

A check is any function of `admission` that gives reasons, and the `judge` of each kind of call
rule. This module is also the pytest plug-in that does the switching.
"""

import importlib
import inspect
import json
import os
import pkgutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import wraps
from pathlib import Path
from typing import Any

import mnemo_agents.admission
from benchmarks.results import Options, Table, progress
from mnemo_agents.model.verdict import Reason
from mnemo_agents.rules.base import CallRule

_SUITE = [
    "tests/gate",
    "tests/recovery",
    "tests/hosts/test_calls.py",
    "tests/hosts/test_effects.py",
    "tests/hosts/test_plans.py",
    "tests/rules",
    "tests/people/test_approvals.py",
    "tests/people/test_lifetimes.py",
    "tests/undo/test_halt.py",
    "tests/forgetting/test_erasure.py",
    # Hypothesis would spend minutes on shrinking each failure.
    "--ignore=tests/gate/test_against_a_model.py",
    "-k",
    "not postgres and not async and not middleware",
]
_RETURNS = (Iterator[Reason], list[Reason], Reason | None)
# It passes other checks' reasons through, less those that a person has approved, or in shadow.
_FILTERS = ("approvals.unapproved", "decision.shadowed")
_MOST_TESTS = 40


def run(options: Options) -> Iterator[Table]:
    table = Table("checks", ["Check", "Without it, this fails"])
    with tempfile.TemporaryDirectory() as folder:
        progress("finding the tests in which each check objects")
        seen = Path(folder) / "seen"
        _pytest(
            ["tests/gate/test_withdrawal.py", "-k", "chain and sqlite"]
            if options.small
            else [*_SUITE, "-n", "2"],
            MNEMO_SEEN=str(seen),
        )
        tests: dict[str, dict[str, None]] = {}
        for check, test in map(json.loads, seen.read_text().splitlines()):
            tests.setdefault(check, {})[test] = None

    def without(check: str) -> tuple[str, str]:
        progress(check)
        chosen = list(tests.get(check, ()))[:_MOST_TESTS]
        lines = _pytest(["-x", *chosen], MNEMO_SWITCH_OFF=check).splitlines() if chosen else []
        failed = [
            line.split()[1].rpartition("::")[2] for line in lines if line.startswith("FAILED ")
        ]
        return check, failed[0].partition("[")[0] if failed else "NOTHING"

    with ThreadPoolExecutor(2) as pool:
        table.rows += pool.map(without, ["checks.broken_chain"] if options.small else _checks())
    yield table


def _pytest(arguments: list[str], **settings: str) -> str:
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--tb=no",
        "-p",
        __name__,
        "-p",
        "no:cacheprovider",
        *arguments,
    ]
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")
    }
    root = Path(__file__).parents[2]
    return subprocess.run(
        command, cwd=root, env=environment | settings, capture_output=True, text=True
    ).stdout


def _checks() -> dict[str, Callable[..., Any]]:
    found: dict[str, Callable[..., Any]] = {}
    importlib.import_module("mnemo_agents.policy.policy")  # which imports every kind of call rule
    for part in pkgutil.iter_modules(mnemo_agents.admission.__path__):
        module = importlib.import_module(f"mnemo_agents.admission.{part.name}")
        for name, function in inspect.getmembers(module, inspect.isfunction):
            if (
                function.__module__ == module.__name__
                and function.__annotations__.get("return") in _RETURNS
            ):
                found[f"{part.name}.{name}"] = function
    for kind in CallRule.__subclasses__():
        found[f"{kind.__name__}.judge"] = kind.judge
    return {name: function for name, function in found.items() if name not in _FILTERS}


def _wrapped(name: str, check: Callable[..., Any]) -> Callable[..., Any]:
    def passed_on(reasons: Any) -> Iterator[Reason]:
        for reason in reasons:
            if path := os.environ.get("MNEMO_SEEN"):
                test = os.environ.get("PYTEST_CURRENT_TEST", "").rpartition(" ")[0]
                with open(path, "a") as file:
                    file.write(json.dumps([name, test]) + "\n")
            if name != os.environ.get("MNEMO_SWITCH_OFF"):
                yield reason

    @wraps(check)
    def wrapper(*arguments: Any, **named: Any) -> Any:
        found = check(*arguments, **named)
        if found is None or isinstance(found, Reason):
            return next(passed_on(filter(None, [found])), None)
        return list(passed_on(found)) if isinstance(found, list) else passed_on(found)

    return wrapper


def pytest_configure() -> None:
    importlib.import_module("mnemo_agents.commit")
    wrappers = {id(check): _wrapped(name, check) for name, check in _checks().items()}
    for kind in CallRule.__subclasses__():
        kind.judge = wrappers[id(kind.judge)]  # type: ignore[method-assign]
    for module in [
        module for name, module in sys.modules.items() if name.startswith("mnemo_agents.")
    ]:
        for name, value in list(vars(module).items()):
            if id(value) in wrappers:
                setattr(module, name, wrappers[id(value)])
