"""Bearer tokens, each tied to one tenant and to its rights."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, SecretStr, TypeAdapter, ValidationError, model_validator

from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.proposal import Name, Value, explain

Right = Literal["propose", "observe", "read", "approve"]

_MAX_FILE_BYTES = 4 * 1024 * 1024


def _usable(secret: SecretStr) -> SecretStr:
    text = secret.get_secret_value()
    if len(text) < 16 or not all("!" <= char <= "~" for char in text):
        raise ValueError("must be at least 16 characters of ASCII, with no spaces")
    return secret


class Token(Value):
    token: Annotated[SecretStr, AfterValidator(_usable)]
    tenant: Name
    rights: Annotated[frozenset[Right], Field(min_length=1)]
    # Stored with whatever the token proposes or decides.
    name: Name | None = None

    @model_validator(mode="after")
    def _names_its_approver(self) -> Self:
        if "approve" in self.rights and self.name is None:
            raise ValueError("needs a name for the log, since it may approve")
        return self


def read_tokens(path: Path) -> Sequence[Token]:
    try:
        with path.open("rb") as file:
            given = json.loads(file.read(_MAX_FILE_BYTES))
        tokens = TypeAdapter(list[Token]).validate_python(given)
    except OSError as error:
        raise MnemoError(f"{path} cannot be read: {error.strerror}. Check --tokens.") from None
    except ValidationError as error:
        raise MnemoError(f"{path}: {explain(error, 'tokens')}") from None
    except (ValueError, RecursionError):
        example = '[{"token": "...", "tenant": "acme", "rights": ["propose", "read"]}]'
        raise MnemoError(f"{path} is not JSON of up to 4 MiB. Write it as {example}.") from None
    if not tokens:
        raise MnemoError(f"{path} has no token. Add one, or leave out --tokens.")
    return tokens
