"""Who is asking, what they may do, and what they sent."""

import hashlib
import ipaddress
import json
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

from fastapi import HTTPException, Request, Response

from mnemo_agents.model.data import MAX_SIZE
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.names import DEFAULT_TENANT
from mnemo_agents.service.tokens import Right, Token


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
