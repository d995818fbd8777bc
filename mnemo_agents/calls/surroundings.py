"""What a gated function needs to know of the framework that its caller runs in."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mnemo_agents.calls.code_calls import CodeCall, ConversationCall, RunningCall, present_speakers
from mnemo_agents.calls.host import Signature
from mnemo_agents.calls.path import Calls
from mnemo_agents.calls.values import Codec
from mnemo_agents.effects.outcome import ToolOutcome
from mnemo_agents.model.data import Data
from mnemo_agents.model.verdict import CallRejected


class Surroundings:
    """Plain Python, with no framework. A host that has one overrides what differs there."""

    codec: type[Codec] = Codec

    def __init__(self, calls: Calls) -> None:
        self.calls = calls

    def context(self, signature: Signature, given: Data) -> CodeCall:
        """Find where the call that is being made comes from."""
        if outer := RunningCall.current():
            return self.calls.inner_context(signature, given, outer)
        return ConversationCall(self.calls.recall, signature, given, present_speakers())

    def outcome_of_error(self, error: BaseException) -> ToolOutcome:
        """Say what an exception of the function's means."""
        # A call inside the function was refused, for a reason that the model may hear.
        text = str(error) if isinstance(error, CallRejected) else None
        return ToolOutcome(
            "broke", text=text, raised=error, escapes=not isinstance(error, Exception)
        )

    @contextmanager
    def watching_for_models(self) -> Iterator[Callable[[], bool]]:
        """Run the function in here. What it gives says whether a model was seen to run."""
        yield lambda: False
