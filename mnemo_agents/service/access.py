"""Who is asking, what they may do, and what they sent."""

import hashlib
import ipaddress
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from fastapi import FastAPI, HTTPException, Request, Response
from pydantic import (
    AfterValidator,
    BaseModel,
    Field,
    SecretStr,
    TypeAdapter,
    ValidationError,
    model_validator,
)
from pydantic.json_schema import models_json_schema

from mnemo_agents.model.data import MAX_SIZE
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.names import DEFAULT_TENANT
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


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Access:
    def __init__(self, tokens: Sequence[Token]) -> None:
        # Found by hash, so that the time of a look-up says nothing of a token.
        self._tokens = {_hash(token.token.get_secret_value()): token for token in tokens}
        if len(self._tokens) < len(tokens):
            raise MnemoError("Two entries have the same token. Give each its own.")

    def check(self, request: Request, right: Right) -> Token | None:
        """The caller's token. With none configured, any program on this machine has every right."""
        if not self._tokens:
            # The name matters too: a web page can reach loopback under a name of its own.
            if not (
                request.client and is_loopback(request.client.host) and _names_loopback(request)
            ):
                raise HTTPException(403, "Without tokens, only localhost is served. Set --tokens.")
            if request.headers.get("origin", own := f"http://{request.headers['host']}") != own:
                raise HTTPException(403, "Without tokens, no other site's page is served.")
            return None
        scheme, _, secret = request.headers.get("authorization", "").partition(" ")
        token = self._tokens.get(_hash(secret.strip())) if scheme.lower() == "bearer" else None
        if token is None:
            message = "Send a valid token, as in Authorization: Bearer TOKEN."
            raise HTTPException(401, message, {"WWW-Authenticate": "Bearer"})
        if right not in token.rights:
            raise HTTPException(403, f"This token does not have the right {right!r}.")
        return token


def tenant_for(token: Token | None, asked: Any) -> Any:
    if token is None:
        return DEFAULT_TENANT if asked is None else asked
    if asked is not None and asked != token.tenant:
        raise HTTPException(403, "This token is for another tenant. Leave the tenant out.")
    return token.tenant


async def body_of(request: Request) -> bytes:
    if (
        request.headers.get("content-type", "").partition(";")[0].strip().lower()
        != "application/json"
    ):
        raise HTTPException(415, "Send JSON, with Content-Type: application/json.")
    too_large = HTTPException(413, f"The body is past the limit of {MAX_SIZE >> 20} MiB.")
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and (len(declared) > 18 or int(declared) > MAX_SIZE):
        raise too_large
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_SIZE:
            raise too_large
    return bytes(body)


def parsed(body: bytes) -> dict[str, Any]:
    try:
        value = json.loads(body)
    except json.JSONDecodeError as error:
        raise HTTPException(400, f"The body is not valid JSON: {error}.") from None
    except (ValueError, RecursionError):
        message = "The body is not UTF-8, is nested too deeply, or has a number that is too long."
        raise HTTPException(400, message) from None
    if not isinstance(value, dict):
        raise HTTPException(400, "The body must be one JSON object.")
    return value


def as_json(value: object, status: int = 200) -> Response:
    headers = {"X-Content-Type-Options": "nosniff"}
    return Response(json.dumps(value), status, headers, media_type="application/json")


def _names_loopback(request: Request) -> bool:
    try:
        return is_loopback(urlsplit("//" + request.headers.get("host", "")).hostname or "")
    except ValueError:
        return False


def _hash(secret: str) -> bytes:
    return hashlib.sha256(secret.encode(errors="replace")).digest()


_REFERENCE = "#/components/schemas/{model}"
_ANSWERS = {
    200: "Admitted. The body is the verdict.",
    202: "Escalated to a person. The body is the verdict.",
    400: "The body is not a JSON object.",
    401: "The token is missing or unknown.",
    403: "The token lacks the right, or is another tenant's.",
    409: "Rejected. The body is the verdict, with its reasons.",
    413: "The body is too large.",
    415: "The content type is not application/json.",
    422: "Rejected as malformed. The body is the verdict.",
    503: "The store cannot be used. Send it again.",
}


def takes(model: type[BaseModel]) -> dict[str, Any]:
    schema = {"$ref": _REFERENCE.format(model=model.__name__)}
    body = {"required": True, "content": {"application/json": {"schema": schema}}}
    answers = {status: {"description": text} for status, text in _ANSWERS.items()}
    return {"openapi_extra": {"requestBody": body}, "responses": answers}


def takes_decision(model: type[BaseModel]) -> dict[str, Any]:
    answers = {
        200: "Recorded. The body is the decision's verdict.",
        404: "The token's tenant has nothing with that id.",
        409: "It was decided otherwise, has expired, or does not wait.",
        422: "The body is not valid.",
    }
    described = takes(model)
    del described["responses"][202]
    described["responses"] |= {status: {"description": text} for status, text in answers.items()}
    return described


def add_schemas(app: FastAPI, *models: type[BaseModel]) -> None:
    _, found = models_json_schema([(m, "validation") for m in models], ref_template=_REFERENCE)
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        document = generate()
        document.setdefault("components", {}).setdefault("schemas", {}).update(found["$defs"])
        return document

    app.openapi = openapi  # type: ignore[method-assign]
