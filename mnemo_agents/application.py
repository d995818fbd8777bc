"""What the command line needs of a domain, and how it finds one by name."""

import importlib
import importlib.util
import inspect
import pkgutil
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from mnemo_agents.commit import Clock
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.policy.policy import Policy

SHIPPED_GRAPHS = "mnemo_agents.graphs"


@dataclass(frozen=True, slots=True)
class Application:
    """A policy, with the tools that it names, its clock, and its contracts' continuations."""

    policy: Policy
    tools: Sequence[Any] = ()
    clock: Clock | None = None
    continuations: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Run:
    """What `mnemo run` gives a graph's `story`, which yields verdicts and what is said."""

    db: str
    tenant: str
    # A live chat model. Without one, the story uses its own script.
    model: Any = None
    files: Sequence[Path] = ()
    out: Path | None = None


def load_application(name: str, data: Path | None = None) -> Application:
    """`name` gives an Application, a Policy, a Gate, or a function of the data folder for one."""
    found = load(name, "application")
    takes_data = callable(found) and inspect.signature(found).parameters
    if data is not None and not takes_data:
        raise MnemoError(f"{name} takes no data folder. Leave out --data.")
    if data is not None and not data.is_dir():
        raise MnemoError(f"There is no folder {data}. Check --data.")
    if (
        takes_data
        and data is None
        and next(iter(takes_data.values())).default is inspect.Parameter.empty
    ):
        raise MnemoError(f"{name} needs its data folder. Pass it with --data DIR.")
    if callable(found):
        found = found() if data is None else found(data)
    if isinstance(found, Gate):
        return Application(found.policy, clock=committer_of(found).now)
    if isinstance(found, Policy):
        return Application(found)
    if isinstance(found, Application):
        return found
    raise MnemoError(
        f"{name} is a {type(found).__name__}. Name a Policy, a Gate or an Application."
    )


def load_tools(name: str) -> list[Any]:
    """The list that `source:attribute` names. With no attribute, the module's `tools`, or else
    its LangChain tools, or else its own public functions that have a docstring."""
    source, _, attribute = name.rpartition(":")
    if attribute.isidentifier() and source:
        found = load(name, "tools")
    else:
        module = _module(name, SHIPPED_GRAPHS, explicit=True)
        values = [value for key, value in vars(module).items() if key[0] != "_"]
        own = [v for v in values if inspect.isfunction(v) and v.__module__ == module.__name__]
        declared = [value for value in values if _is_tool(value)]
        found = getattr(module, "tools", None)
        if not isinstance(found, list | tuple):
            found = declared or [function for function in own if function.__doc__]
    found = found.tools if isinstance(found, Application) else found
    tools = list(found) if isinstance(found, list | tuple) else [found]
    for tool in tools:
        if not (_is_tool(tool) or (inspect.isroutine(tool) and tool.__doc__)):
            raise MnemoError(f"{name} has {tool!r:.60}: no tool, nor a function with a docstring.")
    return list({getattr(tool, "name", tool): tool for tool in tools}.values())


def _is_tool(value: object) -> bool:
    return any(kind.__name__ == "BaseTool" for kind in type(value).__mro__)


def load(name: str, default: str, shipped: str = SHIPPED_GRAPHS) -> Any:
    """An attribute of a shipped plug-in, of `file.py`, or of a module: `source[:attribute]`."""
    source, _, attribute = name.rpartition(":")
    if not attribute.isidentifier() or not source:
        source, attribute = name, default
    module = _module(source, shipped, explicit=source != name)
    if not hasattr(module, attribute):
        fits = [n for n, v in vars(module).items() if isinstance(v, Application | Gate | Policy)]
        example = f"{source}:{fits[0] if fits else 'NAME'}"
        raise MnemoError(f"{source} has no {attribute!r}. Name what to load, as in {example}.")
    return getattr(module, attribute)


def _module(source: str, shipped: str, *, explicit: bool) -> ModuleType:
    names = [m.name for m in pkgutil.iter_modules(importlib.import_module(shipped).__path__)]
    if source in names:
        return importlib.import_module(f"{shipped}.{source}")
    is_file = source.endswith(".py")
    if is_file and not Path(source).is_file():
        raise MnemoError(f"There is no file {source}. Check the path.")
    if not (is_file or explicit):
        known = ", ".join(sorted(names))
        raise MnemoError(f"Nothing is called {source!r}. Use one of {known}, or file.py:NAME.")
    # As when Python runs a script, its neighbours can be imported.
    sys.path.insert(0, str(Path(source).resolve().parent if is_file else Path.cwd()))
    try:
        return _run_file(Path(source)) if is_file else importlib.import_module(source)
    except Exception as error:
        raise MnemoError(f"{source} could not be loaded: {type(error).__name__}: {error}") from None


def _run_file(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"mnemo_plugin_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise ImportError("it is not a Python file")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
