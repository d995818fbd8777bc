"""Carries a call's secrets on to the thread's later calls, whose results may repeat them."""

import threading
from collections import OrderedDict
from collections.abc import MutableMapping
from weakref import WeakKeyDictionary

from mnemo_agents.commit import Committer, Transaction
from mnemo_agents.model.call import Call, Turn
from mnemo_agents.model.cleanup import holding
from mnemo_agents.model.errors import StoreError
from mnemo_agents.model.secrets import NO_EARLIER_SECRETS, EarlierSecrets, trace_of
from mnemo_agents.model.text import logger
from mnemo_agents.store import threads

MAX_THREADS = 10_000
MAX_CALLS = 100
# Each costs a slow hash.
MAX_SECRETS_TRACED = 20

# The secrets of each of a thread's calls, by the call's key.
_ByCall = dict[str, frozenset[str]]


class _Held:
    """The secrets that one gate has handed to its tools. They are never stored."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._threads: OrderedDict[tuple[str, str], _ByCall] = OrderedDict()

    def of(self, turn: Turn) -> _ByCall:
        with holding(self._lock):
            return dict(self._threads.get((turn.tenant, turn.thread), {}))

    def add(self, call: Call, secrets: frozenset[str]) -> None:
        thread = call.turn.tenant, call.turn.thread
        with holding(self._lock):
            calls = self._threads.setdefault(thread, {})
            calls[call.key] = secrets
            if len(calls) > MAX_CALLS:
                del calls[next(iter(calls))]
            self._threads.move_to_end(thread)
            if len(self._threads) > MAX_THREADS:
                self._threads.popitem(last=False)


_held: MutableMapping[Committer, _Held] = WeakKeyDictionary()


def recall(committer: Committer, turn: Turn) -> EarlierSecrets:
    """What is known of the secrets of the thread's earlier calls."""
    if turn.is_anonymous and not turn.is_inner:
        return NO_EARLIER_SECRETS
    held = _held[committer].of(turn) if committer in _held else {}
    if not (held or _may_have_traces(committer)):
        return NO_EARLIER_SECRETS
    stored = committer.store.glance(turn.tenant, lambda reader: reader.secret_traces(turn.thread))
    others = tuple(trace for trace in stored if trace.call not in held)
    return EarlierSecrets(turn.thread, frozenset[str]().union(*held.values()), others)


def remember(committer: Committer, call: Call) -> None:
    """Note the secrets of a call that is about to run."""
    secrets, turn = call.redactor.secrets, call.turn
    # Every value of a malformed call counts as secret, and most are not.
    if not secrets or call.problems:
        return
    held = _held.setdefault(committer, _Held())
    new = secrets.difference(*held.of(turn).values())
    if not new:
        return
    held.add(call, new)
    longest = sorted(new, key=len, reverse=True)[:MAX_SECRETS_TRACED]
    trace = trace_of(call.key, call.redactor.secret_names, longest, turn.thread)

    def keep(transaction: Transaction) -> None:
        stored = transaction.reader(turn.tenant).secret_traces(turn.thread)
        traces = [*(other for other in stored if other.call != call.key), trace]
        transaction.keep(turn.tenant, threads.as_note(turn.thread, traces[-MAX_CALLS:]))

    try:
        committer.write(keep)
    except StoreError as error:
        # The call is admitted and its effect is claimed, so its tool must run.
        logger.error("Only this process will recognise the secrets of %s. %s", call.tool, error)


def _may_have_traces(committer: Committer) -> bool:
    """A policy with no known secret, which keeps no read's result, is spared a read per call."""
    constraints = committer.constraints()
    if constraints.secret_names or committer.typed_secrets or "history" in constraints.uses:
        return True
    return any(binding.remembers or binding.observes for binding in constraints.bindings.values())
