"""A proposer is one function, from a `Prompt` to text or a `Reply`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, cast

from mnemo_agents.application import load
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.pilot.models import Settings, chat_model
from mnemo_agents.pilot.scenario import Moves

Ending = Literal["complete", "truncated", "refused", "error"]

SCRIPTED = ("none", "random", "rule", "solver", "llm-like", "adversarial")

_ADAPTERS = {
    **dict.fromkeys(("openai", "deepseek", "ollama"), "openai"),
    **{name: name for name in ("anthropic", "langchain", "recorded")},
    **dict.fromkeys(SCRIPTED, "scripted"),
}
# Providers' words for how a reply ended. Any other, such as `abort`, is an error of the server's.
_WORDS: dict[Ending, str] = {
    "refused": "refusal content_filter content_filtered safety recitation prohibited_content "
    "sensitive guardrail_intervened",
    "truncated": "length max_tokens model_length context_exceeded model_context_window_exceeded "
    "pause_turn repetition",
    "complete": "stop stop_sequence end_turn eos eos_token complete completed tool_calls tool_call "
    "tool_use function_call",
}


@dataclass(frozen=True, slots=True)
class Prompt:
    system: str
    # Dicts of `role` and `content`, from `user` and `assistant` in turn. An agent's are OpenAI's.
    messages: tuple[Mapping[str, Any], ...]
    episode_id: int = 0
    round: int = 1
    seed: int = 0
    max_tokens: int = 8192
    moves: Moves | None = field(default=None, repr=False)
    temperature: float | None = None
    # For structured output, the reply's JSON Schema. For an agent, its tools in OpenAI's form.
    schema: Mapping[str, Any] | None = None
    tools: tuple[Mapping[str, Any], ...] = ()


@dataclass(frozen=True, slots=True)
class Reply:
    text: str
    ending: Ending = "complete"
    input_tokens: int = 0
    output_tokens: int = 0
    # How long it took. The harness measures this if the proposer does not say.
    seconds: float | None = None
    # An agent's tool calls, as dicts of `name` and `args`.
    calls: Sequence[Mapping[str, Any]] = ()

    @classmethod
    def ended_by(
        cls,
        words: Iterable[object],
        text: str,
        tokens: Iterable[object] = (),
        calls: Sequence[Mapping[str, Any]] = (),
    ) -> "Reply":
        """From a provider's words for its ending, and its counts of tokens, which may be null."""
        said = {str(getattr(word, "name", word)).lower() for word in words if word} or {"stop"}
        counts: list[Any] = [int(n) if isinstance(n, int | float) else 0 for n in tokens]
        for ending, known in _WORDS.items():
            if said.issubset(known.split()) or (ending != "complete" and said & {*known.split()}):
                return cls(text, ending, *counts, calls=tuple(calls))  # type: ignore[misc]
        return cls(
            f"The server ended the reply early: {', '.join(sorted(said))}.", "error", *counts
        )


# One with a true `is_free` is asked afresh on every run. One with `has_timeout` keeps its own time.
Proposer = Callable[[Prompt], Reply | str]


def proposer(
    source: Any, *, timeout: float | None = None, retries: int | None = None, **options: Any
) -> Proposer:
    """From a name such as `openai:NAME`, a LangChain chat model, or a function as it is.

    `options` go to the SDK's client: `api_key`, `base_url` or `http_client`, say.
    """
    return made(source, Settings(timeout, retries), **options)


def made(source: Any, settings: Settings, *, for_tools: bool = False, **options: Any) -> Proposer:
    settings, kind = settings.suiting(source), str(source).partition(":")[0]
    if kind == "langchain" or (for_tools and kind == "anthropic"):
        found = _adapter("langchain", chat_model(source, settings, **options), settings)
        found.has_timeout = kind == "anthropic"  # type: ignore[attr-defined]
        return found
    if not isinstance(source, str):
        source = _adapter("langchain", source, settings) if hasattr(source, "invoke") else source
        if not callable(source):
            raise MnemoError(
                f"A {type(source).__name__} is no proposer. Pass a name or a function."
            )
        return cast(Proposer, source)
    if kind in _ADAPTERS:
        return _adapter(_ADAPTERS[kind], source, settings, **options)
    if ".py" not in source and "." not in kind:
        live = ", ".join(f"{kind}:NAME" for kind in _ADAPTERS if kind not in SCRIPTED)
        known = f"{live}, {', '.join(SCRIPTED)}, or file.py:NAME"
        raise MnemoError(f"There is no proposer {source!r}. Use one of {known}.")
    return made(load(source, "propose"), settings)


def _adapter(module: str, source: Any, settings: Settings, **options: Any) -> Proposer:
    make = load(module, "make", "mnemo_agents.adapters")
    found: Proposer = make(source, settings.timeout, settings.retries, **options)
    return found
