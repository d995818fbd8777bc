"""The exception for code that calls a gated tool, and so has no message to read a verdict in."""

from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.verdict import Verdict


class CallRejected(MnemoError):
    """A call was not run: the gate rejected it, or it waits for a person's approval.

    Its text is the feedback that a model would get.

    Attributes:
        verdict: The stored verdict, with its outcome and its reasons.
    """

    def __init__(self, message: str, verdict: Verdict) -> None:
        super().__init__(message)
        self.verdict = verdict

    def __reduce__(self) -> tuple[type, tuple[str, Verdict]]:
        return type(self), (str(self), self.verdict)
