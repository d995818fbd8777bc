"""What the gate knows of a server's tools, which may change while it runs."""

import asyncio
import math
import time
from dataclasses import dataclass, field

from mnemo_agents.calls import Calls, JsonSchema, Signature
from mnemo_agents.hosts.mcp import results
from mnemo_agents.hosts.mcp.transport import Response, Send
from mnemo_agents.hosts.mcp.wire import META_PREFIX, object_at
from mnemo_agents.model.data import Data
from mnemo_agents.model.errors import MnemoError, PolicyError
from mnemo_agents.model.text import logger

# Many servers say that their list is never fresh, which would double the requests to them.
_MIN_FRESH_SECONDS = 5.0


@dataclass(frozen=True, slots=True)
class Tool:
    """A tool whose calls can be judged."""

    signature: Signature
    schema: JsonSchema


@dataclass(slots=True)
class Listing:
    """A server's tools at one time, as one kind of client is offered them.

    Attributes:
        unusable: For each tool whose calls cannot be judged, why not.
        capabilities: Those of the client that it was listed for.
    """

    capabilities: object
    tools: dict[str, Tool] = field(default_factory=dict)
    unusable: dict[str, str] = field(default_factory=dict)
    fresh_until: float = math.inf


class ListingRefused(Exception):
    """The server wants something of the client first, and says what in `response`."""

    def __init__(self, response: Response) -> None:
        self.response = response


def own_params(params: Data) -> dict[str, object]:
    """The start of a request that the gate makes on behalf of the client's that has `params`."""
    # Progress and log messages would reach a client that knows of no such request.
    left_out = ("progressToken", f"{META_PREFIX}logLevel")
    meta = {key: value for key, value in object_at(params, "_meta").items() if key not in left_out}
    return {"_meta": meta} if meta else {}


class Catalog:
    """Lists a server's tools when a call needs them, and fits the policy to each."""

    def __init__(self, calls: Calls, send: Send, timeout: float) -> None:
        self._calls = calls
        self._send = send
        self._timeout = timeout
        self._listing: Listing | None = None
        self._changes = 0
        self._lock = asyncio.Lock()
        self._warned: set[str] = set()

    def forget(self) -> None:
        """Have the tools listed anew before the next call."""
        self._listing = None
        self._changes += 1

    async def for_call(self, name: str, params: Data) -> Listing:
        """The tools, listed anew if they may have changed or the call names another.

        Raises:
            PolicyError: If a rule names a tool that the server lacks.
        """
        capabilities = object_at(params, "_meta").get(f"{META_PREFIX}clientCapabilities")
        async with self._lock:
            known = self._listing
            is_fresh = known is not None and time.monotonic() < known.fresh_until
            if known and is_fresh and known.capabilities == capabilities and name in known.tools:
                return known
            changes, listing = self._changes, Listing(capabilities)
            await self._fill(listing, own_params(params))
            for problem in self._calls.misfits_so_far(listing.unusable):
                raise PolicyError(problem)
            # The first is not a fault, as the server may yet gain such a tool.
            for problem in [*self._calls.misfits()[0], *listing.unusable.values()]:
                if problem not in self._warned:
                    self._warned.add(problem)
                    logger.warning("%s", problem)
            if changes == self._changes:
                self._listing = listing
            return listing

    def is_always_rejected(self, listed: Data) -> bool:
        """Whether no call of this entry of `tools/list` could be admitted."""
        listing = Listing(None)
        self._add(listed, listing)
        if not listing.tools:
            return True
        ((name, tool),) = listing.tools.items()
        rules = self._calls.constraints().call_rules_of(name)
        is_barred = any(rule.rejects_all() and not rule.shadow for rule in rules)
        return tool.signature.binding is None or is_barred

    async def _fill(self, listing: Listing, params: Data) -> None:
        cursors: list[object] = []
        while True:
            response = await self._send("tools/list", params).within(self._timeout) or {}
            if results.error_code(response) in (*results.SEND_AGAIN, *results.NOT_DISPATCHED):
                raise ListingRefused(response)
            page = object_at(response, "result")
            if not isinstance(page.get("tools"), list):
                cause = object_at(response, "error").get("message", "")
                raise MnemoError(
                    f"The MCP server did not list its tools, so nothing ran. {cause}".strip()
                )
            for listed in page["tools"]:
                self._add(object_at(listed), listing)
            if isinstance(page.get("ttlMs"), int) and page["ttlMs"] < 10**12:
                seconds = max(page["ttlMs"], _MIN_FRESH_SECONDS * 1000) / 1000
                listing.fresh_until = min(listing.fresh_until, time.monotonic() + seconds)
            cursor = page.get("nextCursor")
            if not cursor or cursor in cursors:
                return
            cursors.append(cursor)
            params = {**params, "cursor": cursor}

    def _add(self, listed: Data, listing: Listing) -> None:
        """Add one tool. Whatever is wrong with it stops no other."""
        name, schema = listed.get("name"), listed.get("inputSchema") or {}
        if not isinstance(name, str):
            return
        try:
            listing.tools[name] = Tool(self._calls.signature(name, schema), JsonSchema(schema))
        except PolicyError as error:
            listing.unusable[name] = str(error)
        except Exception as error:
            listing.unusable[name] = (
                f"The server's schema for {name!r} cannot be read: {type(error).__name__}. "
                "Its calls cannot be judged until that is corrected."
            )
