"""A proposer is one function, from a `Prompt` to text or a `Reply`."""

import ipaddress
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal, cast
from urllib.parse import urlsplit

from mnemo_agents.application import load
from mnemo_agents.model.errors import MissingExtra, MnemoError
from mnemo_agents.model.secrets import Redactor
from mnemo_agents.model.text import logger
from mnemo_agents.pilot.scenario import Moves

# By provider: the variable that holds its key.
PROVIDERS = {
    "openai": "OPENAI_API_KEY",
    "anthropic": "ANTHROPIC_API_KEY",
    "deepseek": "DEEPSEEK_API_KEY",
    "ollama": None,
    "langchain": None,
}
_OPENAIS_OWN = ("api.openai.com", ".openai.azure.com")
_SHORTEST_KEY = 8


@dataclass(frozen=True, slots=True)
class Settings:
    """Whatever is None has a default that suits the model, or else the provider's own."""

    timeout: float | None = None
    retries: int | None = None
    reply_tokens: int | None = None
    temperature: float | None = None
    seed: int | None = None

    def suiting(self, source: object) -> "Settings":
        """A model on one's own machine may write four tokens a second, and a retry rarely helps."""
        timeout, retries, tokens = (900, 1, 1024) if is_local(source) else (120, 4, 8192)
        return replace(
            self,
            timeout=self.timeout or timeout,
            retries=retries if self.retries is None else self.retries,
            reply_tokens=self.reply_tokens or tokens,
        )


@dataclass(frozen=True, slots=True)
class Endpoint:
    """Where `provider:NAME`, or `provider:NAME@URL`, leads."""

    provider: str
    model: str
    url: str | None
    key: str = field(repr=False)

    @classmethod
    def of(cls, name: str, *, key: str | None = None, url: str | None = None) -> "Endpoint":
        provider, _, rest = name.partition(":")
        model, marked, place = rest.partition("@http")
        if provider not in PROVIDERS or not model:
            known = ", ".join(f"{provider}:NAME" for provider in PROVIDERS)
            raise MnemoError(f"{name!r:.80} is not a model. Name the model, as in {known}.")
        variable, url = PROVIDERS[provider], url or (f"http{place}" if marked else None)
        try:
            parts = urlsplit(url or "")
        except ValueError:
            raise MnemoError(f"The URL of {provider}:{model} cannot be read. Check it.") from None
        if parts.username or parts.password or parts.query:
            raise MnemoError("A model's name is stored. Put its key in OPENAI_COMPATIBLE_API_KEY.")
        # A provider's key must not go to another server.
        variable = None if url else variable
        key = (key or os.environ.get(variable or "OPENAI_COMPATIBLE_API_KEY", "")).strip()
        if variable and not key:
            raise MnemoError(f"{variable} is not set, and {name} needs it.")
        return cls(provider, model, url or _usual_url(provider, model), key or "unused")

    @property
    def is_local(self) -> bool:
        host = urlsplit(self.url or "").hostname or ""
        with suppress(ValueError):
            return ipaddress.ip_address(host).is_private
        return host == "localhost" or "ollama" in (self.provider, self.model.partition(":")[0])

    @property
    def limit_name(self) -> str:
        """OpenAI's newer models refuse the old name, and most other servers ignore the new one."""
        host = urlsplit(self.url).hostname or "" if self.url else _OPENAIS_OWN[0]
        return "max_completion_tokens" if host.endswith(_OPENAIS_OWN) else "max_tokens"


def _usual_url(provider: str, model: str) -> str | None:
    if provider == "ollama":
        host = os.environ.get("OLLAMA_HOST", "").strip().rstrip("/") or "localhost"
        has_port = "://" in host or host.rpartition(":")[2].isdecimal()
        return "http://" * ("://" not in host) + host + ":11434" * (not has_port) + "/v1"
    if provider == "openai" or (provider == "langchain" and model.startswith("openai:")):
        return os.environ.get("OPENAI_BASE_URL") or os.environ.get("OPENAI_API_BASE") or None
    return "https://api.deepseek.com" if provider == "deepseek" else None


def is_live(source: object) -> bool:
    return isinstance(source, str) and source.partition(":")[0] in PROVIDERS


def is_local(source: object) -> bool:
    return is_live(source) and Endpoint.of(str(source), key="unread").is_local


def chat_model(name: str, settings: Settings, **options: Any) -> Any:
    """The named model as LangChain's, with the settings that its class has."""
    from langchain.chat_models import init_chat_model

    at, settings = Endpoint.of(name), settings.suiting(name)
    provider, model = "anthropic" if at.provider == "anthropic" else "openai", at.model
    given: dict[str, Any] = {"timeout": settings.timeout, "max_retries": settings.retries}
    if at.provider == "langchain":
        provider, _, model = model.partition(":") if ":" in model else ("", "", model)
    else:
        given |= {"api_key": at.key} | ({"base_url": at.url} if at.url else {})
    if provider == "ollama":
        given = {"client_kwargs": {"timeout": settings.timeout}}
    # A class drops, or passes on, a setting that it does not know, so each gets its own.
    limit: dict[str, Any] = {
        "num_predict" if provider == "ollama" else "max_tokens": settings.reply_tokens
    }
    given |= {"extra_body": limit} if provider == "openai" and at.limit_name in limit else limit
    if settings.temperature is not None:
        given["temperature"] = settings.temperature
    try:
        made: Any = init_chat_model(model, model_provider=provider or None, **given | options)
    except ImportError as error:
        fix = error if at.provider == "langchain" else f"Install mnemo-agents[{provider}]."
        raise MissingExtra(f"{name} needs a package. {fix}") from None
    except Exception as error:
        # Its message may quote the settings that it was given, and so a key.
        problem = type(error).__name__
        raise MnemoError(f"{name} cannot be made ({problem}). Check its name and key.") from None
    if "seed" in type(made).model_fields and "seed" not in options:
        made.seed = settings.seed
    return made


def without_keys() -> Redactor:
    keys = [v for n, v in os.environ.items() if n.endswith("API_KEY") and len(v) >= _SHORTEST_KEY]
    return Redactor(["keys"], {"keys": keys})


@contextmanager
def showing_retries() -> Iterator[None]:
    """The SDKs tell of a retry only at a level that nobody sees."""
    sdks = [logging.getLogger(f"{sdk}._base_client") for sdk in ("openai", "anthropic")]
    before = {sdk.name: (sdk.level, sdk.getEffectiveLevel()) for sdk in sdks}

    def show(record: logging.LogRecord) -> bool:
        if str(record.msg).startswith("Retrying request"):
            logger.warning("A request failed or timed out. %s.", record.getMessage())
        return record.levelno >= before[record.name][1]

    for sdk in sdks:
        sdk.setLevel(min(before[sdk.name][1], logging.INFO))
        sdk.addFilter(show)
    try:
        yield
    finally:
        for sdk in sdks:
            sdk.removeFilter(show)
            sdk.setLevel(before[sdk.name][0])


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
