"""Proposers, and the live models behind them.

A proposer is one function, from a `Prompt` to text or a `Reply`. A live model has one name,
`provider:NAME`, for `mnemo demo`, `run` and `pilot` alike.
"""

import ipaddress
import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING, Any, Literal, cast
from urllib.parse import urlsplit

from mnemo_agents.application import load
from mnemo_agents.model.errors import MissingExtra, MnemoError
from mnemo_agents.model.secrets import Redactor
from mnemo_agents.model.text import logger
from mnemo_agents.pilot.scenario import Moves

if TYPE_CHECKING:
    from langchain_core.language_models import BaseChatModel

Ending = Literal["complete", "truncated", "refused", "error"]

SCRIPTED = ("none", "random", "rule", "solver", "llm-like", "adversarial")

# By provider: the variable that holds its key.
PROVIDERS = {
    "openai": "OPENAI_API_KEY",
    "anthropic": "ANTHROPIC_API_KEY",
    "deepseek": "DEEPSEEK_API_KEY",
    "ollama": None,
    "langchain": None,
}
# By the first part of a proposer's name: the module of `adapters` that makes it.
_ADAPTERS = {
    "openai": "openai",
    "deepseek": "openai",
    "ollama": "openai",
    "anthropic": "anthropic",
    "langchain": "langchain",
    "recorded": "recorded",
    **dict.fromkeys(SCRIPTED, "scripted"),
}
_OPENAI_HOSTS = ("api.openai.com", ".openai.azure.com")
_SHORTEST_KEY = 8
# OpenAI's models that Chat Completions does not serve, or serves without tools.
_RESPONSES_MODELS = re.compile(
    r"(gpt-[\d.]+|o\d)(-\w+)?-(pro|codex|deep-research|cyber|sol)\b"
    r"|codex-|computer-use-|gpt-(6|daybreak|rosalind)\b"
)
# How a server refuses any other such model.
_ASKS_FOR_RESPONSES = re.compile(
    r"v1/responses|responses (api|endpoint)|not supported in the v1/chat/completions", re.IGNORECASE
)

# Providers' words for how a reply ended. Any other, such as `abort`, is an error of the server's.
_REFUSED = {
    "refusal",
    "content_filter",
    "content_filtered",
    "safety",
    "recitation",
    "prohibited_content",
    "sensitive",
    "guardrail_intervened",
}
_TRUNCATED = {
    "length",
    "max_tokens",
    "max_output_tokens",
    "model_length",
    "context_exceeded",
    "model_context_window_exceeded",
    "pause_turn",
    "repetition",
}
_COMPLETE = {
    "stop",
    "stop_sequence",
    "end_turn",
    "eos",
    "eos_token",
    "complete",
    "completed",
    "tool_calls",
    "tool_call",
    "tool_use",
    "function_call",
}


@dataclass(frozen=True, slots=True)
class Prompt:
    """What a proposer is asked.

    Attributes:
        system: The system prompt.
        messages: Dicts of `role` and `content`, from `user` and `assistant` in turn. An agent's
            messages are in OpenAI's format.
        episode_id: The episode's number.
        round: Which try this is, or which turn of an agent's conversation, from 1.
        seed: The pilot's seed.
        max_tokens: The most tokens that the reply may have.
        moves: What the scripted proposers know of the episode.
        temperature: The temperature to sample at. None means the provider's own.
        schema: The JSON Schema that the reply must fit, for structured output.
        tools: An agent's tools, in OpenAI's format.
    """

    system: str
    messages: tuple[Mapping[str, Any], ...]
    episode_id: int = 0
    round: int = 1
    seed: int = 0
    max_tokens: int = 8192
    moves: Moves | None = field(default=None, repr=False)
    temperature: float | None = None
    schema: Mapping[str, Any] | None = None
    tools: tuple[Mapping[str, Any], ...] = ()


@dataclass(frozen=True, slots=True)
class Reply:
    """What a proposer answers.

    Attributes:
        text: The reply's text, or what went wrong if its ending is `error`.
        ending: `complete`, `truncated`, `refused` or `error`.
        input_tokens: The provider's count for the prompt, or 0 if it gives none.
        output_tokens: The provider's count for the reply, or 0 if it gives none.
        seconds: How long it took. The pilot measures this if the proposer does not say.
        calls: An agent's tool calls, as dicts of `name` and `args`.
    """

    text: str
    ending: Ending = "complete"
    input_tokens: int = 0
    output_tokens: int = 0
    seconds: float | None = None
    calls: Sequence[Mapping[str, Any]] = ()

    @classmethod
    def ended_by(
        cls,
        words: Iterable[object],
        text: str,
        tokens: Iterable[object] = (),
        calls: Sequence[Mapping[str, Any]] = (),
    ) -> "Reply":
        """Make a reply from a provider's response.

        Args:
            words: The provider's words for how it ended, such as `stop` or `length`. Empty ones
                are ignored, and with none the reply is complete.
            text: The reply's text.
            tokens: The counts of input and output tokens, either of which may be None.
            calls: The tool calls, as dicts of `name` and `args`.

        Returns:
            The reply. If a word is not known, it is an `error` and has no calls.
        """
        counts = [int(count) if isinstance(count, int | float) else 0 for count in tokens]
        input_tokens, output_tokens = [*counts, 0, 0][:2]
        # Some providers give an enum's member.
        reasons = {str(getattr(word, "name", word)).lower() for word in words if word}
        ending: Ending
        if reasons & _REFUSED:
            ending = "refused"
        elif reasons & _TRUNCATED:
            ending = "truncated"
        elif reasons <= _COMPLETE:
            ending = "complete"
        else:
            problem = f"The server ended the reply early: {', '.join(sorted(reasons))}."
            return cls(problem, "error", input_tokens, output_tokens)
        return cls(text, ending, input_tokens, output_tokens, calls=tuple(calls))


Proposer = Callable[[Prompt], Reply | str]
"""A function that answers a `Prompt` with text or a `Reply`.

One with a true attribute `is_free` is asked afresh on every run, and counts against no cap. One
with a true `has_timeout` is trusted to give up by itself.
"""


@dataclass(frozen=True, slots=True)
class Settings:
    """How a live model is called. None means a default that suits it, or else the provider's."""

    timeout: float | None = None
    retries: int | None = None
    reply_tokens: int | None = None
    temperature: float | None = None
    seed: int | None = None

    def with_defaults(self, source: object) -> "Settings":
        """Fill in the defaults that suit the proposer `source`."""
        if is_local(source):
            # A model on one's own machine may write four tokens a second. A retry rarely helps.
            defaults = Settings(timeout=900, retries=1, reply_tokens=1024)
        else:
            defaults = Settings(timeout=120, retries=4, reply_tokens=8192)
        return replace(
            self,
            timeout=self.timeout or defaults.timeout,
            retries=defaults.retries if self.retries is None else self.retries,
            reply_tokens=self.reply_tokens or defaults.reply_tokens,
        )


@dataclass(frozen=True, slots=True)
class Endpoint:
    """The server and the key that a live model's name leads to.

    Attributes:
        provider: `openai`, `anthropic`, `deepseek`, `ollama` or `langchain`.
        model: The provider's name for the model.
        url: The server's address. None means the SDK's own default.
        key: The API key, or `unused` if there is none and none is needed.
    """

    provider: str
    model: str
    url: str | None
    key: str = field(repr=False)

    @classmethod
    def of(cls, name: str, *, key: str | None = None, url: str | None = None) -> "Endpoint":
        """Work out where a model's name leads.

        Args:
            name: `provider:NAME`, or `provider:NAME@URL`.
            key: The API key. By default it comes from the provider's variable, or from
                `OPENAI_COMPATIBLE_API_KEY` if a URL is given.
            url: The server's address, in place of any that the name has.

        Returns:
            The endpoint. Nothing is sent to it.

        Raises:
            MnemoError: If the name is no model's, its URL holds credentials, or a key is missing.
        """
        provider, _, rest = name.partition(":")
        model, has_url, rest_of_url = rest.partition("@http")
        if provider not in PROVIDERS or not model:
            known = ", ".join(f"{provider}:NAME" for provider in PROVIDERS)
            raise MnemoError(f"{name!r:.80} is not a model. Name the model, as in {known}.")
        if has_url and not url:
            url = f"http{rest_of_url}"
        try:
            parts = urlsplit(url or "")
        except ValueError:
            raise MnemoError(f"The URL of {provider}:{model} cannot be read. Check it.") from None
        if parts.username or parts.password or parts.query:
            raise MnemoError("A model's name is stored. Put its key in OPENAI_COMPATIBLE_API_KEY.")
        # A provider's key must not go to another server.
        variable = None if url else PROVIDERS[provider]
        key = (key or os.environ.get(variable or "OPENAI_COMPATIBLE_API_KEY", "")).strip()
        if variable and not key:
            raise MnemoError(f"{variable} is not set, and {name} needs it.")
        return cls(provider, model, url or _usual_url(provider, model), key or "unused")

    @property
    def is_local(self) -> bool:
        """Whether the model is at a private address, or is served by Ollama."""
        host = urlsplit(self.url or "").hostname or ""
        try:
            return ipaddress.ip_address(host).is_private
        except ValueError:
            return host == "localhost" or "ollama" in (self.provider, self.model.partition(":")[0])

    @property
    def limit_name(self) -> str:
        """The name under which this server's Chat Completions takes the limit on a reply's tokens.

        OpenAI's newer models refuse the old name, and most other servers ignore the new one.
        """
        if not self.url or (urlsplit(self.url).hostname or "").endswith(_OPENAI_HOSTS):
            return "max_completion_tokens"
        return "max_tokens"


def _usual_url(provider: str, model: str) -> str | None:
    """Return a provider's address, where a model's name gives none."""
    if provider == "ollama":
        host = os.environ.get("OLLAMA_HOST", "").strip().rstrip("/") or "localhost"
        if "://" in host:
            return f"{host}/v1"
        has_port = host.rpartition(":")[2].isdecimal()
        return f"http://{host}/v1" if has_port else f"http://{host}:11434/v1"
    if provider == "openai" or (provider == "langchain" and model.startswith("openai:")):
        return os.environ.get("OPENAI_BASE_URL") or os.environ.get("OPENAI_API_BASE") or None
    if provider == "deepseek":
        return "https://api.deepseek.com"
    return None


def is_live(source: object) -> bool:
    """Say whether `source` is the name of a live model."""
    return isinstance(source, str) and source.partition(":")[0] in PROVIDERS


def is_local(source: object) -> bool:
    """Say whether `source` is the name of a live model on the user's own network."""
    return is_live(source) and Endpoint.of(str(source), key="unread").is_local


def proposer(
    source: Any, *, timeout: float | None = None, retries: int | None = None, **options: Any
) -> Proposer:
    """Make a proposer, to give to a `Pilot` or to call.

    Args:
        source: A name such as `openai:NAME`, `solver`, `recorded:FILE` or `file.py:NAME`; a
            LangChain chat model; or a function, which is returned as it is.
        timeout: The seconds that one request may take. The default is 120, or 900 if local.
        retries: How often to try again after a passing fault. The default is 4, or 1 if local.
        **options: For the SDK's client, such as `api_key`, `base_url` or `http_client`. For
            OpenAI's models, `use_responses_api` settles which of its two APIs is asked.

    Returns:
        A function from a `Prompt` to text or a `Reply`.

    Raises:
        MnemoError: If there is no such proposer, or its key or its package is missing.
    """
    return make_proposer(source, Settings(timeout, retries), **options)


def make_proposer(
    source: object, settings: Settings, *, for_tools: bool = False, **options: Any
) -> Proposer:
    """Make a proposer as `proposer` does. With `for_tools`, it is one that can call tools."""
    settings = settings.with_defaults(source)
    if not isinstance(source, str):
        if hasattr(source, "invoke"):
            return _from_adapter("langchain", source, settings)
        if not callable(source):
            raise MnemoError(
                f"A {type(source).__name__} is no proposer. Pass a name or a function."
            )
        return cast(Proposer, source)

    kind = source.partition(":")[0]
    if _is_openai(source) and "use_responses_api" not in options:
        return _on_either_api(source, settings, options)
    # An agent's messages are in OpenAI's format, which LangChain translates for Anthropic.
    if kind == "langchain" or (for_tools and kind == "anthropic"):
        propose = _from_adapter("langchain", chat_model(source, settings, **options), settings)
        propose.has_timeout = kind == "anthropic"  # type: ignore[attr-defined]
        return propose
    if kind in _ADAPTERS:
        return _from_adapter(_ADAPTERS[kind], source, settings, **options)
    if ".py" not in source and "." not in kind:
        live = ", ".join(f"{kind}:NAME" for kind in _ADAPTERS if kind not in SCRIPTED)
        known = f"{live}, {', '.join(SCRIPTED)}, or file.py:NAME"
        raise MnemoError(f"There is no proposer {source!r}. Use one of {known}.")
    return make_proposer(load(source, "propose"), settings)


def _is_openai(name: str) -> bool:
    """Say whether a model's name leads to OpenAI, or to a server that stands in for it."""
    if not is_live(name):
        return False
    endpoint = Endpoint.of(name, key="unread")
    if endpoint.provider != "langchain":
        return endpoint.provider == "openai"
    provider, model = _langchain_names(endpoint)
    if provider:
        return provider in ("openai", "azure_openai")
    # LangChain infers the provider from these.
    return model.startswith(("gpt-", "o1", "o3"))


def _needs_responses_api(name: str) -> bool:
    """Say whether a model's name is that of one which is known to need the Responses API."""
    _, model = _langchain_names(Endpoint.of(name, key="unread"))
    return _is_openai(name) and _RESPONSES_MODELS.match(model) is not None


def _on_either_api(name: str, settings: Settings, options: Mapping[str, Any]) -> Proposer:
    """Make a proposer that moves to the Responses API for good once its server asks for that.

    No list of models stays complete, and Azure's deployments have names of their owners' choosing.
    """

    @cache
    def on_api(use_responses_api: bool) -> Proposer:
        return make_proposer(name, settings, use_responses_api=use_responses_api, **options)

    if _needs_responses_api(name):
        return on_api(True)
    on_chat_completions = on_api(False)
    has_moved = False

    def propose(prompt: Prompt) -> Reply | str:
        nonlocal has_moved
        if not has_moved:
            # OpenAI's adapter returns an error, and LangChain's raises it.
            try:
                reply = on_chat_completions(prompt)
            except Exception as error:
                if not _ASKS_FOR_RESPONSES.search(str(error)):
                    raise
            else:
                if isinstance(reply, str) or reply.ending != "error":
                    return reply
                if not _ASKS_FOR_RESPONSES.search(reply.text):
                    return reply
            has_moved = True
        return on_api(True)(prompt)

    propose.has_timeout = getattr(on_chat_completions, "has_timeout", False)  # type: ignore[attr-defined]
    return propose


def _from_adapter(module: str, source: object, settings: Settings, **options: Any) -> Proposer:
    make: Callable[..., Proposer] = load(module, "make", "mnemo_agents.adapters")
    return make(source, settings.timeout, settings.retries, **options)


def chat_model(name: str, settings: Settings, **options: Any) -> "BaseChatModel":
    """Make the LangChain chat model that a live model's name stands for."""
    from langchain.chat_models import init_chat_model

    endpoint = Endpoint.of(name)
    provider, model = _langchain_names(endpoint)
    uses_responses = options.get("use_responses_api", _needs_responses_api(name))
    arguments = _chat_arguments(endpoint, provider, settings.with_defaults(name), uses_responses)
    if provider == "openai" or _is_openai(name):
        # Left to itself, LangChain may choose an API that these arguments do not fit.
        arguments["use_responses_api"] = uses_responses
    arguments |= options
    try:
        chat: BaseChatModel = init_chat_model(model, model_provider=provider or None, **arguments)
    except ImportError as error:
        fix = error if endpoint.provider == "langchain" else f"Install mnemo-agents[{provider}]."
        raise MissingExtra(f"{name} needs a package. {fix}") from None
    except Exception as error:
        # Its message may quote the settings that it was given, and so a key.
        problem = type(error).__name__
        raise MnemoError(f"{name} cannot be made ({problem}). Check its name and key.") from None
    # The Responses API takes no seed.
    if "seed" in type(chat).model_fields and "seed" not in options and not uses_responses:
        chat.seed = settings.seed  # type: ignore[attr-defined]
    return chat


def _langchain_names(endpoint: Endpoint) -> tuple[str, str]:
    """Return LangChain's names for the provider and the model. It infers an empty provider."""
    if endpoint.provider == "anthropic":
        return "anthropic", endpoint.model
    if endpoint.provider != "langchain":
        return "openai", endpoint.model
    if ":" not in endpoint.model:
        return "", endpoint.model
    provider, _, model = endpoint.model.partition(":")
    return provider, model


def _chat_arguments(
    endpoint: Endpoint, provider: str, settings: Settings, uses_responses: bool
) -> dict[str, Any]:
    """Spell the settings as a provider's class does. It drops, or passes on, any other spelling."""
    arguments: dict[str, Any] = {}
    if provider == "ollama":
        arguments["client_kwargs"] = {"timeout": settings.timeout}
        arguments["num_predict"] = settings.reply_tokens
    else:
        arguments["timeout"] = settings.timeout
        arguments["max_retries"] = settings.retries
        if provider == "openai" and endpoint.limit_name == "max_tokens" and not uses_responses:
            # LangChain would rename it to what OpenAI's own servers take.
            arguments["extra_body"] = {"max_tokens": settings.reply_tokens}
        else:
            arguments["max_tokens"] = settings.reply_tokens
    if endpoint.provider != "langchain":
        arguments["api_key"] = endpoint.key
        if endpoint.url:
            arguments["base_url"] = endpoint.url
    if settings.temperature is not None:
        arguments["temperature"] = settings.temperature
    return arguments


def key_redactor() -> Redactor:
    """Return a redactor that takes every API key of the environment out of a text."""
    keys = [
        value
        for name, value in os.environ.items()
        if name.endswith("API_KEY") and len(value) >= _SHORTEST_KEY
    ]
    return Redactor(["keys"], {"keys": keys})


@contextmanager
def showing_retries() -> Iterator[None]:
    """Log a warning for each retry of an SDK's. They log it at a level that nobody sees."""
    sdk_loggers = [logging.getLogger(f"{sdk}._base_client") for sdk in ("openai", "anthropic")]
    own_levels = {sdk.name: sdk.level for sdk in sdk_loggers}
    effective_levels = {sdk.name: sdk.getEffectiveLevel() for sdk in sdk_loggers}

    def warn_of_retry(record: logging.LogRecord) -> bool:
        if str(record.msg).startswith("Retrying request"):
            logger.warning("A request failed or timed out. %s.", record.getMessage())
        # Only what would have been logged anyway goes further.
        return record.levelno >= effective_levels[record.name]

    for sdk in sdk_loggers:
        sdk.setLevel(min(effective_levels[sdk.name], logging.INFO))
        sdk.addFilter(warn_of_retry)
    try:
        yield
    finally:
        for sdk in sdk_loggers:
            sdk.removeFilter(warn_of_retry)
            sdk.setLevel(own_levels[sdk.name])
