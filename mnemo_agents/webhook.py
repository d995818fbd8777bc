"""Posts events to a receiver, signed as Standard Webhooks specifies."""

import base64
import hmac
import json
import re
import threading
import time
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from http.client import HTTPException
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import HTTPRedirectHandler, Request, build_opener

from mnemo_agents.effects.leases import heartbeat
from mnemo_agents.events import Subscription
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.model.codec import clip, digest, plain, show
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.event import Event
from mnemo_agents.store.leases import new_owner, next_try
from mnemo_agents.store.store import Lease

SECRET_VARIABLE = "MNEMO_WEBHOOK_SECRET"
_MIN_KEY_BYTES = 24
_TIMEOUT_SECONDS = 15.0
_MAX_TEXT = 1500
# A shorter argument, such as "EUR", is as likely to be a word of the rule's own.
_MIN_WITHHELD = 4


class Undelivered(MnemoError):
    """The receiver has not taken an event, which will be sent again."""


# The body


_HEADLINES = {
    "waiting": "{what} waits for approval.",
    "decided": "{what} was {decision}{by}.",
    "expired": "{what} was not approved in time.",
    "in_doubt": "{what} is in doubt: it may or may not have taken effect.",
    "dead": "{what} could not be confirmed, and waits for a person.",
    "settled": "The doubt about {what} was settled as {decision}{by}.",
    "contract_waiting": "A contract waits for a person.",
    "contract_settled": "A contract waits no more ({decision}{by}).",
}
# What begins a mention, a link, an entity or markup in some chat tool, and a look-alike for each.
_INERT = str.maketrans(
    {
        "@": "\N{FULLWIDTH COMMERCIAL AT}",
        "#": "\N{FULLWIDTH NUMBER SIGN}",
        "&": "\N{FULLWIDTH AMPERSAND}",
        "<": "\N{SINGLE LEFT-POINTING ANGLE QUOTATION MARK}",
        ">": "\N{SINGLE RIGHT-POINTING ANGLE QUOTATION MARK}",
        "[": "(",
        "]": ")",
        "`": "'",
        "\\": "\N{SET MINUS}",
    }
)
_DOTS = ".\N{IDEOGRAPHIC FULL STOP}"
_DOT_OF_A_HOST = re.compile(rf"(?<=[\w-])[{_DOTS}](?=[^\W\d]|\d+[^\W\d]|\d+[{_DOTS}-]\w)")
_COLON_OF_A_SCHEME = re.compile(r"(?<=[^\W\d]):(?=\S)|:(?=/)")


def inert(text: str) -> str:
    """Make one line of a text, in which no chat tool finds a mention or a link."""
    visible = []
    for character in unicodedata.normalize("NFKC", text):
        is_unseen = unicodedata.category(character).startswith(("C", "Z"))
        visible.append(" " if is_unseen else character)
    line = " ".join("".join(visible).split()).translate(_INERT)
    return _COLON_OF_A_SCHEME.sub(": ", _DOT_OF_A_HOST.sub("(.)", line))


def body_of(event: Event, *, with_arguments: bool) -> dict[str, object]:
    """What is posted of an event."""
    data = plain(event)
    if not with_arguments:
        quotable = sorted(set(_texts_in(data.pop("arguments"))), key=len, reverse=True)
        data["reasons"] = [_without(quotable, reason) for reason in event.reasons]

    by = f" by {event.by}" if event.by else ""
    what = event.tool or "A proposal"
    parts = [_HEADLINES[event.kind].format(what=what, decision=event.decision, by=by)]
    parts += [event.message or ""] if event.decision else data["reasons"]
    if with_arguments and event.arguments is not None:
        parts.append(show(event.arguments, 500))
    text = inert(f"{clip(' '.join(parts), _MAX_TEXT)} ({event.id}, tenant {event.tenant})")
    return {"type": f"mnemo.{event.kind}", "timestamp": data["time"], "text": text, "data": data}


def _texts_in(value: object) -> Iterator[str]:
    if isinstance(value, str) and len(value) >= _MIN_WITHHELD:
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts_in(item)


def _without(arguments: list[str], reason: str) -> str:
    for argument in arguments:
        reason = reason.replace(argument, "\N{HORIZONTAL ELLIPSIS}")
    return reason


# The receiver


class _NoRedirects(HTTPRedirectHandler):
    """A redirected POST would arrive as a GET with no body, and so be lost."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


@dataclass(frozen=True, slots=True)
class Receiver:
    """Where events are posted. A chat tool's address is a secret, so only its host is shown."""

    url: str = field(repr=False)
    keys: tuple[bytes, ...] = field(repr=False)
    with_arguments: bool = False

    @classmethod
    def at(cls, url: str, secrets: str, *, with_arguments: bool) -> "Receiver":
        """Check an address and its secrets, or raise `MnemoError`."""
        try:
            parts = urlsplit(url)
            is_usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            is_usable = False
        if not is_usable or "@" in parts.netloc or not re.fullmatch(r"[!-~]+", url):
            raise MnemoError("--webhook needs an http(s) address in ASCII, with no user name.")
        keys = tuple(map(_key_of, secrets.split() or [""]))
        return cls(url, keys, with_arguments)

    def post(self, event: Event) -> None:
        """Send one event, or raise `Undelivered`."""
        body = json.dumps(body_of(event, with_arguments=self.with_arguments)).encode()
        # The signed text joins its parts with dots, so an id must have none.
        message_id = f"msg_{event.key.replace('.', '_')}"
        now = str(int(time.time()))
        signed = f"{message_id}.{now}.".encode() + body
        signatures = (base64.b64encode(hmac.digest(key, signed, "sha256")) for key in self.keys)
        headers = {
            "content-type": "application/json",
            "user-agent": "mnemo-agents",
            "webhook-id": message_id,
            "webhook-timestamp": now,
            "webhook-signature": " ".join(f"v1,{signature.decode()}" for signature in signatures),
        }
        host = urlsplit(self.url).netloc
        try:
            request = Request(self.url, body, headers)
            build_opener(_NoRedirects).open(request, timeout=_TIMEOUT_SECONDS).close()
        except HTTPError as refusal:
            refusal.close()
            raise Undelivered(f"The webhook at {host} answered {refusal.code}.") from None
        except (OSError, HTTPException) as error:
            raise Undelivered(f"The webhook at {host} did not answer: {error}.") from None


def _key_of(secret: str) -> bytes:
    try:
        key = base64.b64decode(secret.removeprefix("whsec_"), validate=True)
    except ValueError:
        key = b""
    if len(key) < _MIN_KEY_BYTES:
        raise MnemoError(
            f"--webhook needs a secret in {SECRET_VARIABLE}: whsec_ and at least {_MIN_KEY_BYTES} "
            "bytes in Base64. Make one with: echo whsec_$(openssl rand -base64 32)"
        )
    return key


# Delivery


class Courier:
    """Takes a store's events to one receiver, in order. One worker does so at a time."""

    def __init__(self, gate: Gate, receiver: Receiver, tenant: str | None) -> None:
        self._committer = committer_of(gate)
        self._receiver = receiver
        self._name = f"webhook-{digest(receiver.url)[:16]}"
        self._tenant = tenant

    def deliver(
        self,
        stop: threading.Event,
        interval: float | None,
        complain: Callable[[str], None],
    ) -> None:
        """Post events until `stop` is set. It returns at once if another worker is posting them.

        With no `interval` between looks, it posts what there is, and raises `Undelivered` at the
        first failure.
        """
        store, owner = self._committer.store, new_owner()
        opening = Subscription(self._committer, self._name, self._tenant)
        opening.open()
        name = opening.cursor_name
        if not store.claim_cursor(name, owner):
            return
        lease = Lease(owner, cursor=name)
        heartbeat.hold(store, lease)
        try:
            # The last holder may have moved the cursor since it was opened.
            subscription = Subscription(self._committer, self._name, self._tenant)
            while True:
                event = subscription.next()
                if stop.is_set() or (event is None and interval is None):
                    return
                if event is None:
                    stop.wait(interval)
                elif interval is None:
                    self._receiver.post(event)
                elif not self._insist(event, stop, complain):
                    return
        finally:
            heartbeat.release(store, lease)
            store.release_cursor(name, owner)

    def _insist(self, event: Event, stop: threading.Event, complain: Callable[[str], None]) -> bool:
        """Post an event until the receiver takes it. False if told to stop before that."""
        failures = 0
        while not stop.is_set():
            try:
                self._receiver.post(event)
            except Undelivered as error:
                wait = next_try(failures) - time.time()
                complain(f"{error} Trying again in {wait:.0f} s.")
                stop.wait(wait)
                failures += 1
            else:
                return True
        return False
