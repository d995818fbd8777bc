"""The options of a live model, and its errors."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from mnemo_agents.model.errors import MnemoError

Timeout = Annotated[
    float | None,
    typer.Option(
        help="Seconds for one request. Default: 120, or 900 if local.", min=0.001, max=86400
    ),
]
Retries = Annotated[
    int | None, typer.Option(help="After a passing fault. Default: 4, or 1 if local.", min=0)
]
ReplyTokens = Annotated[
    int | None, typer.Option(help="The most for one reply. Default: 8192, or 1024 if local.", min=1)
]
Temperature = Annotated[float | None, typer.Option(help="Default: the provider's.", min=0, max=2)]
Seed = Annotated[int | None, typer.Option(help="For a provider that takes one.")]


@contextmanager
def provider_errors() -> Iterator[None]:
    """Turns whatever a provider's client raises into one line, with no key in it."""
    from mnemo_agents.pilot.models import showing_retries, without_keys

    try:
        with showing_retries():
            yield
    except Exception as error:
        frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
        if isinstance(error, MnemoError) or all(f.f_code.co_name != "_generate" for f in frames):
            raise
        problem = f"The provider failed: {error} Check the model's name, its server and the key."
        raise MnemoError(without_keys().text(problem)) from None
