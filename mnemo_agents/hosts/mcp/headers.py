"""The HTTP headers of a request to a remote server: the user's own, and those that MCP asks for."""

import base64
import os
import re
from collections.abc import Iterator, Mapping, Sequence

from mnemo_agents.hosts.mcp.wire import Message, object_at
from mnemo_agents.model.data import Data
from mnemo_agents.model.errors import MnemoError

_TOKEN = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_PROTOCOLS_OWN = re.compile(r"mcp-.*|accept|content-.*|transfer-encoding|last-event-id", re.I)
_CREDENTIAL = re.compile("auth|cookie|credential|key|password|secret|token", re.I)
# Anything shorter would be found in innocent text.
_MIN_CREDENTIAL_LENGTH = 8


def from_environment(options: Sequence[str]) -> dict[str, str]:
    """Read the headers that `NAME=VARIABLE` options name. No error quotes what may be a value."""
    headers = {}
    for option in options:
        name, _, variable = option.partition("=")
        if not (_TOKEN.fullmatch(name) and variable.isidentifier()):
            raise MnemoError(
                "--header takes a header's name and an environment variable's, as in "
                "Authorization=SHOP_AUTH. Keep the value itself off the command line."
            )
        if _PROTOCOLS_OWN.fullmatch(name):
            raise MnemoError(f"The proxy sets the header {name} itself. Leave it out.")
        value = os.environ.get(variable, "").strip()
        if not (value and value.isascii() and value.isprintable()):
            raise MnemoError(f"Set the variable for the header {name} to one line of ASCII.")
        headers[name] = value
    return headers


def credentials_in(headers: Mapping[str, str]) -> list[str]:
    """The secrets in these headers, without a scheme such as `Bearer`."""
    found = [value.split()[-1] for name, value in headers.items() if _CREDENTIAL.search(name)]
    return [secret for secret in found if len(secret) >= _MIN_CREDENTIAL_LENGTH]


def mirrored(message: Message, schemas: Mapping[str, Data]) -> dict[str, str]:
    """The headers in which revision 2026-07-28 repeats parts of a request, for routing."""
    method, params = str(message["method"]), object_at(message, "params")
    headers = {"Mcp-Method": _encoded(method)}
    name = None
    if method in ("tools/call", "prompts/get"):
        name = params.get("name")
    elif method == "resources/read":
        name = params.get("uri")
    elif method.startswith("tasks/"):
        name = params.get("taskId")
    if isinstance(name, str):
        headers["Mcp-Name"] = _encoded(name)
        if method == "tools/call":
            headers.update(_marked(object_at(params, "arguments"), schemas.get(name, {})))
    return headers


def _marked(arguments: Data, schema: Data) -> Iterator[tuple[str, str]]:
    """The header and the value of each argument that its schema marks with `x-mcp-header`."""
    for name, value in arguments.items():
        about = object_at(schema, "properties", name)
        header = about.get("x-mcp-header")
        if isinstance(value, Mapping):
            yield from _marked(value, about)
        elif isinstance(header, str) and _TOKEN.fullmatch(header) and value is not None:
            text = str(value).lower() if isinstance(value, bool) else str(value)
            yield f"Mcp-Param-{header}", _encoded(text)


def _encoded(text: str) -> str:
    is_plain = text.isascii() and text.isprintable() and text == text.strip()
    if is_plain and not (text.startswith("=?base64?") and text.endswith("?=")):
        return text
    return f"=?base64?{base64.b64encode(text.encode(errors='replace')).decode()}?="
