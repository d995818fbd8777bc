"""A proposer is one function, from a `Prompt` to text or a `Reply`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from mnemo_agents.application import load
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.pilot.scenario import Moves

Ending = Literal["complete", "truncated", "refused", "error"]

SCRIPTED = ("none", "random", "rule", "solver", "llm-like", "adversarial")

_ADAPTERS = {
    **dict.fromkeys(("openai", "deepseek", "ollama"), "openai"),
    **{name: name for name in ("anthropic", "langchain", "recorded")},
    **dict.fromkeys(SCRIPTED, "scripted"),
}


@dataclass(frozen=True, slots=True)
class Prompt:
    system: str
    # Dicts of `role` and `content`, from `user` and `assistant` in turn.
    messages: tuple[Mapping[str, str], ...]
    episode_id: int = 0
    round: int = 1
    seed: int = 0
    max_tokens: int = 8192
    moves: Moves | None = field(default=None, repr=False)


@dataclass(frozen=True, slots=True)
class Reply:
    text: str
    ending: Ending = "complete"
    input_tokens: int = 0
    output_tokens: int = 0
    # How long it took. The harness measures this if the proposer does not say.
    seconds: float | None = None


# One with a true `is_free` is asked afresh on every run. One with `has_timeout` keeps its own time.
Proposer = Callable[[Prompt], Reply | str]


def proposer(source: Any, *, timeout: float = 120, retries: int = 4, **options: Any) -> Proposer:
    """From a name such as `openai:NAME`, a LangChain chat model, or a function as it is.

    `options` go to the SDK's client: `api_key`, `base_url` or `http_client`, say.
    """
    if not isinstance(source, str):
        source = (
            _adapter("langchain", source, timeout, retries) if hasattr(source, "invoke") else source
        )
        if not callable(source):
            raise MnemoError(
                f"A {type(source).__name__} is no proposer. Pass a name or a function."
            )
        made: Proposer = source
        return made
    kind = source.partition(":")[0]
    if kind in _ADAPTERS:
        return _adapter(_ADAPTERS[kind], source, timeout, retries, **options)
    if ".py" not in source and "." not in kind:
        live = ", ".join(f"{kind}:NAME" for kind in _ADAPTERS if kind not in SCRIPTED)
        known = f"{live}, {', '.join(SCRIPTED)}, or file.py:NAME"
        raise MnemoError(f"There is no proposer {source!r}. Use one of {known}.")
    return proposer(load(source, "propose"), timeout=timeout, retries=retries)


def _adapter(module: str, source: Any, timeout: float, retries: int, **options: Any) -> Proposer:
    made: Proposer = load(module, "make", "mnemo_agents.adapters")(
        source, timeout, retries, **options
    )
    return made
