"""What the service does with a request before a route sees it.

It checks the bearer token and the tenant, and reads the JSON body. The bodies are described for
OpenAPI here too, since FastAPI does not parse them.
"""

import hashlib
import ipaddress
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar
from urllib.parse import urlsplit

from fastapi import Depends, FastAPI, HTTPException, Request, Response
from fastapi.security import HTTPBearer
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
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from mnemo_agents.model.data import MAX_SIZE
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.names import DEFAULT_TENANT
from mnemo_agents.model.proposal import Name, Value, explain

Right = Literal["propose", "observe", "read", "approve", "halt"]

_MAX_FILE_BYTES = 4 * 1024 * 1024

_T = TypeVar("_T")


def _check_secret(secret: SecretStr) -> SecretStr:
    text = secret.get_secret_value()
    if len(text) < 16 or not all("!" <= char <= "~" for char in text):
        raise ValueError("must be at least 16 characters of ASCII, with no spaces")
    return secret


class Token(Value):
    """A bearer token for the service, tied to one tenant and to its rights.

    Attributes:
        token: The secret that a client sends. It is at least 16 characters of ASCII, with no
            spaces.
        tenant: The only tenant that it can act for or read.
        rights: What it may do: one or more of `propose`, `observe`, `read`, `approve` and `halt`.
        name: Who holds it. This is stored with whatever it proposes or decides, and a token that
            may approve or halt must have one.

    Raises:
        pydantic.ValidationError: If a field breaks those rules.
    """

    token: Annotated[SecretStr, AfterValidator(_check_secret)]
    tenant: Name
    rights: Annotated[frozenset[Right], Field(min_length=1)]
    name: Name | None = None

    @model_validator(mode="after")
    def _names_its_approver(self) -> Self:
        for right in ("approve", "halt"):
            if right in self.rights and self.name is None:
                raise ValueError(f"needs a name for the log, since it may {right}")
        return self


def read_tokens(path: Path) -> Sequence[Token]:
    """Read the JSON list of tokens that `--tokens` names."""
    try:
        with path.open("rb") as file:
            entries = json.loads(file.read(_MAX_FILE_BYTES))
        tokens = TypeAdapter(list[Token]).validate_python(entries)
    except OSError as error:
        raise MnemoError(f"{path} cannot be read: {error.strerror}. Check --tokens.") from None
    except ValidationError as error:
        raise MnemoError(f"{path}: {explain(error, 'tokens')}") from None
    except (ValueError, RecursionError) as error:
        example = '[{"token": "...", "tenant": "acme", "rights": ["propose", "read"]}]'
        raise MnemoError(
            f"{path} is not JSON of up to 4 MiB{_place_of(error)}. Write it as {example}."
        ) from None
    if not tokens:
        raise MnemoError(f"{path} has no token. Add one, or leave out --tokens.")
    return tokens


def _place_of(error: Exception) -> str:
    """Say where a file stops being JSON. None of its text is quoted, since that may be a token."""
    if isinstance(error, json.JSONDecodeError):
        return f": see line {error.lineno}, column {error.colno} ({error.msg.removesuffix(' at')})"
    if isinstance(error, UnicodeDecodeError):
        line = error.object.count(b"\n", 0, error.start) + 1
        return f": see line {line}, which is not UTF-8"
    return ""


def is_loopback(host: str) -> bool:
    """Say whether a name or an address leads only to this machine."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Access:
    """The check of a request's token against those that the service was given."""

    def __init__(self, tokens: Sequence[Token]) -> None:
        # Found by hash, so that the time of a look-up says nothing of a token.
        self._tokens = {_hash(token.token.get_secret_value()): token for token in tokens}
        if len(self._tokens) < len(tokens):
            raise MnemoError("Two entries have the same token. Give each its own.")

    def check(self, request: Request, *rights: Right) -> Token | None:
        """Return the request's token if it has one of `rights`, or raise an `HTTPException`.

        With no tokens configured, any program on this machine has every right, and gets None.
        """
        if not self._tokens:
            _require_local(request)
            return None
        scheme, _, secret = request.headers.get("authorization", "").partition(" ")
        token = self._tokens.get(_hash(secret.strip()))
        if scheme.lower() != "bearer" or token is None:
            message = "Send a valid token, as in Authorization: Bearer TOKEN."
            raise HTTPException(401, message, {"WWW-Authenticate": "Bearer"})
        if token.rights.isdisjoint(rights):
            wanted = " or ".join(map(repr, rights))
            raise HTTPException(403, f"This token does not have the right {wanted}.")
        return token

    def requires(self, *rights: Right) -> Any:
        """Return a FastAPI dependency that gives a route its token, if that has one of `rights`."""
        # This only declares the scheme in OpenAPI. `check` reads the header itself.
        bearer = Depends(HTTPBearer(auto_error=False))

        async def check(request: Request, _: object = bearer) -> Token | None:
            return self.check(request, *rights)

        return Depends(check)


class HeadAsGet:
    """Middleware that answers `HEAD` with the status and the headers of `GET`."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_without_body(message: Message) -> None:
            is_body = message["type"] == "http.response.body"
            await send({**message, "body": b""} if is_body else message)

        if scope.get("method") == "HEAD":
            await self._app({**scope, "method": "GET"}, receive, send_without_body)
        else:
            await self._app(scope, receive, send)


def _hash(secret: str) -> bytes:
    return hashlib.sha256(secret.encode(errors="replace")).digest()


def _require_local(request: Request) -> None:
    """Refuse a request from another machine, or from another site's page in a local browser."""
    is_from_loopback = request.client is not None and is_loopback(request.client.host)
    # The name matters too: a web page can reach loopback under a name of its own.
    if not is_from_loopback or not _names_loopback(request):
        raise HTTPException(403, "Without tokens, only localhost is served. Set --tokens.")
    origin = request.headers.get("origin")
    if origin is not None and origin != f"http://{request.headers['host']}":
        raise HTTPException(403, "Without tokens, no other site's page is served.")


def _names_loopback(request: Request) -> bool:
    try:
        return is_loopback(urlsplit("//" + request.headers.get("host", "")).hostname or "")
    except ValueError:
        return False


def tenant_for(token: Token | None, requested: _T | None) -> _T | str:
    """Return the tenant that a request acts for. A token allows only its own."""
    if token is None:
        return DEFAULT_TENANT if requested is None else requested
    if requested is not None and requested != token.tenant:
        raise HTTPException(403, "This token is for another tenant. Leave the tenant out.")
    return token.tenant


async def read_body(request: Request) -> bytes:
    """Read a JSON request's body, and stop as soon as it is past the limit."""
    media_type = request.headers.get("content-type", "").partition(";")[0]
    if media_type.strip().lower() != "application/json":
        raise HTTPException(415, "Send JSON, with Content-Type: application/json.")
    too_large = HTTPException(413, f"The body is past the limit of {MAX_SIZE >> 20} MiB.")
    declared = request.headers.get("content-length", "")
    # Its length comes first, since `int` refuses a number with thousands of digits.
    if declared.isdecimal() and (len(declared) > 18 or int(declared) > MAX_SIZE):
        raise too_large
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_SIZE:
            raise too_large
    return bytes(body)


def parse_body(body: bytes) -> dict[str, Any]:
    """Parse a body that must be one JSON object."""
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


def json_response(value: object, status: int = 200) -> Response:
    """Answer with JSON, which a browser may not take for anything else."""
    headers = {"X-Content-Type-Options": "nosniff"}
    return Response(json.dumps(value), status, headers, media_type="application/json")


# The gate parses each body itself, so that a bad one gets a verdict. OpenAPI must be told of them.

_SCHEMA_REFERENCE = "#/components/schemas/{model}"
_BODY_STATUSES = {
    400: "The body is not a JSON object.",
    401: "The token is missing or unknown.",
    403: "The token lacks the right, or is another tenant's.",
    413: "The body is too large.",
    415: "The content type is not application/json.",
    503: "The store cannot be used. Send it again.",
}
VERDICT_STATUSES = {
    200: "Admitted. The body is the verdict.",
    202: "Escalated to a person. The body is the verdict.",
    409: "Rejected. The body is the verdict, with its reasons.",
    422: "Rejected as malformed. The body is the verdict.",
}
DECISION_STATUSES = {
    200: "Recorded. The body is the decision's verdict.",
    404: "The token's tenant has nothing with that id.",
    409: "It was decided otherwise, has expired, or does not wait.",
    422: "The body is not valid.",
}


def documented(body: type[BaseModel], statuses: dict[int, str]) -> dict[str, Any]:
    """Return the options that describe a route's body and its statuses in OpenAPI."""
    schema = {"$ref": _SCHEMA_REFERENCE.format(model=body.__name__)}
    request_body = {"required": True, "content": {"application/json": {"schema": schema}}}
    described = sorted((_BODY_STATUSES | statuses).items())
    return {
        "openapi_extra": {"requestBody": request_body},
        "responses": {status: {"description": text} for status, text in described},
    }


def add_schemas(app: FastAPI, *bodies: type[BaseModel]) -> None:
    """Add the schemas that `documented` refers to, to the app's OpenAPI document."""
    _, schemas = models_json_schema(
        [(body, "validation") for body in bodies], ref_template=_SCHEMA_REFERENCE
    )
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        document = generate()
        document.setdefault("components", {}).setdefault("schemas", {}).update(schemas["$defs"])
        return document

    app.openapi = openapi  # type: ignore[method-assign]
