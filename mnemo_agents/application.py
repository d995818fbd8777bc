"""What the command line needs of an application, and how it loads a user's code by name."""

import importlib
import importlib.util
import inspect
import pkgutil
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from mnemo_agents.commit import Clock
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.model.approval import Approval
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.policy.policy import Policy

SHIPPED_GRAPHS = "mnemo_agents.graphs"


@dataclass(frozen=True, slots=True)
class Application:
    """A policy with all that a command needs to run it.

    Name one as `file.py:NAME` to `mnemo worker`, `serve`, `replay` or `proxy`.

    Attributes:
        policy: The policy that the gate enforces.
        tools: The tools that the policy names, as LangChain tools or functions. A worker runs
            staged effects with them, and a replay takes their schemas.
        clock: A function that returns the present time. None means the system's clock.
        continuations: What proposes each contract's remedy, by the contract's name. Each is a
            function or a runnable that takes a `Brief`.
        graph: The agent's graph, whose threads a worker resumes once a person has decided. It is a
            compiled graph with a checkpointer that processes share, a `RemoteGraph`, or a function
            that is given the worker's gate and returns one.
        context: Gives the runtime context of a run that a worker resumes, from its `Approval`.
            LangGraph does not store a context, so a graph that uses one needs this.

    Example:
        ```python
        from mnemo_agents import Application, Policy

        def refund(order_id: str) -> str:
            "Refund an order."
            return "Refunded."

        policy = Policy("shop")
        policy.writes("refund", once="refund:{order_id}")
        application = Application(policy, tools=[refund])
        ```
    """

    policy: Policy
    tools: Sequence[Any] = ()
    clock: Clock | None = None
    continuations: Mapping[str, Any] = field(default_factory=dict)
    graph: Any = None
    context: Callable[[Approval], object] | None = None


@dataclass(frozen=True, slots=True)
class Run:
    """The options that `mnemo run` passes to a graph's `story` function.

    The story yields its verdicts and what is said, for the command to print.

    Attributes:
        db: The store's URL, or the path of a SQLite file.
        tenant: A new tenant for this run, so that runs can share a store.
        model: A live LangChain chat model. With None, the story uses its own script.
        files: The input files that the command was given.
        out: Where the story should write its chart, if anywhere.
    """

    db: str
    tenant: str
    model: Any = None
    files: Sequence[Path] = ()
    out: Path | None = None


def load_application(name: str, data: Path | None = None) -> Application:
    """Load the application that a command names.

    The name may lead to an `Application`, a `Policy`, a `Gate`, or a function that returns one.
    Such a function may take the `data` folder.
    """
    loaded = load(name, "application")
    if callable(loaded):
        loaded = _call_factory(name, loaded, data)
    elif data is not None:
        raise MnemoError(f"{name} takes no data folder. Leave out --data.")
    if isinstance(loaded, Gate):
        return Application(loaded.policy, clock=committer_of(loaded).now)
    if isinstance(loaded, Policy):
        return Application(loaded)
    if isinstance(loaded, Application):
        return loaded
    raise MnemoError(
        f"{name} is a {type(loaded).__name__}. Name a Policy, a Gate or an Application."
    )


def _call_factory(name: str, factory: Callable[..., object], data: Path | None) -> object:
    """Call a function that makes an application, with the data folder if there is one."""
    parameters = list(inspect.signature(factory).parameters.values())
    if data is None:
        if parameters and parameters[0].default is inspect.Parameter.empty:
            raise MnemoError(f"{name} needs its data folder. Pass it with --data DIR.")
        return factory()
    if not parameters:
        raise MnemoError(f"{name} takes no data folder. Leave out --data.")
    if not data.is_dir():
        raise MnemoError(f"There is no folder {data}. Check --data.")
    return factory(data)


def load_tools(name: str) -> list[object]:
    """Load the tools that `source:attribute` names, or that the module `source` holds."""
    source, attribute = _split(name)
    if attribute is None:
        loaded = _tools_in(_import(source, SHIPPED_GRAPHS, may_be_module=True))
    else:
        loaded = load(name, "tools")
    if isinstance(loaded, Application):
        loaded = loaded.tools
    tools = loaded if isinstance(loaded, list | tuple) else [loaded]
    # A module may hold one tool under two variables.
    by_name = {}
    for tool in tools:
        is_documented_function = inspect.isroutine(tool) and tool.__doc__
        if not _is_langchain_tool(tool) and not is_documented_function:
            raise MnemoError(f"{name} has {tool!r:.60}: no tool, nor a function with a docstring.")
        by_name[getattr(tool, "name", tool)] = tool
    return list(by_name.values())


def _tools_in(module: ModuleType) -> Sequence[object]:
    """Return a module's `tools`, or else its LangChain tools, or else its documented functions."""
    listed = getattr(module, "tools", None)
    if isinstance(listed, list | tuple):
        return listed
    public = [value for name, value in vars(module).items() if not name.startswith("_")]
    langchain_tools = [value for value in public if _is_langchain_tool(value)]
    if langchain_tools:
        return langchain_tools
    return [
        value
        for value in public
        if inspect.isfunction(value) and value.__module__ == module.__name__ and value.__doc__
    ]


def _is_langchain_tool(value: object) -> bool:
    # By name, so that this module need not import LangChain.
    return any(base.__name__ == "BaseTool" for base in type(value).__mro__)


def load(name: str, default: str, shipped: str = SHIPPED_GRAPHS) -> Any:
    """Load what `source:attribute` names, or the attribute `default` of a bare `source`.

    The source is a plug-in of the package `shipped`, a `file.py`, or a module. A module needs
    its attribute, so that a misspelt plug-in is not imported as one.
    """
    source, attribute = _split(name)
    module = _import(source, shipped, may_be_module=attribute is not None)
    attribute = attribute or default
    if hasattr(module, attribute):
        return getattr(module, attribute)
    plugins = plugin_names(shipped)
    if source in plugins and name == source:
        others = [other for other in plugins if hasattr(_import(other, shipped), attribute)]
        raise MnemoError(
            f"{source} has no {attribute!r}. Use one of {', '.join(others)}, or file.py:NAME."
        )
    suggestion = "NAME"
    for variable, value in vars(module).items():
        if isinstance(value, Application | Gate | Policy):
            suggestion = variable
            break
    raise MnemoError(
        f"{source} has no {attribute!r}. Name what to load, as in {source}:{suggestion}."
    )


def plugin_names(shipped: str = SHIPPED_GRAPHS) -> list[str]:
    """Return the names of the plug-ins in the package `shipped`."""
    package = importlib.import_module(shipped)
    return [module.name for module in pkgutil.iter_modules(package.__path__)]


def _split(name: str) -> tuple[str, str | None]:
    """Split `source:attribute`. A colon in a path, as after a drive letter, splits nothing."""
    source, _, attribute = name.rpartition(":")
    if source and attribute.isidentifier():
        return source, attribute
    return name, None


def _import(source: str, shipped: str, *, may_be_module: bool = False) -> ModuleType:
    """Import a shipped plug-in, a file, or a module."""
    plugins = plugin_names(shipped)
    if source in plugins:
        return importlib.import_module(f"{shipped}.{source}")
    is_file = source.endswith(".py")
    if is_file and not Path(source).is_file():
        raise MnemoError(f"There is no file {source}. Check the path.")
    if not is_file and not may_be_module:
        known = ", ".join(sorted(plugins))
        raise MnemoError(f"Nothing is called {source!r}. Use one of {known}, or file.py:NAME.")
    # As when Python runs a script, its neighbours can be imported.
    folder = Path(source).resolve().parent if is_file else Path.cwd()
    sys.path.insert(0, str(folder))
    try:
        if is_file:
            return _import_file(Path(source))
        return importlib.import_module(source)
    except Exception as error:
        raise MnemoError(f"{source} could not be loaded: {type(error).__name__}: {error}") from None


def _import_file(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"mnemo_plugin_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise ImportError("it is not a Python file")
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    spec.loader.exec_module(module)
    return module
