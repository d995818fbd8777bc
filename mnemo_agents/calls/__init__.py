"""The life of one tool call, for any framework. A host needs only this package and `model`.

`path.py` has the stages in order, and `host.py` what a host supplies and gets back.
"""

from mnemo_agents.calls.code_calls import (
    CodeCall,
    ConversationCall,
    RunningCall,
    present_speakers,
    speaking,
    turn_of,
)
from mnemo_agents.calls.functions import FunctionRunner
from mnemo_agents.calls.host import (
    CallContext,
    CallPosition,
    Decision,
    Parsed,
    Reply,
    Runner,
    Signature,
)
from mnemo_agents.calls.json_schema import JsonSchema
from mnemo_agents.calls.parameters import Parameters
from mnemo_agents.calls.path import Begun, Calls
from mnemo_agents.calls.surroundings import Surroundings
from mnemo_agents.calls.values import Returned, keep_value, value_of
from mnemo_agents.concurrency import ASYNC, BLOCKING, Scheduler, run_blocking
from mnemo_agents.effects.outcome import ToolOutcome
from mnemo_agents.gate import Gate
from mnemo_agents.rules.validation import Aliases

__all__ = [
    "ASYNC",
    "BLOCKING",
    "Aliases",
    "Begun",
    "CallContext",
    "CallPosition",
    "Calls",
    "CodeCall",
    "ConversationCall",
    "Decision",
    "FunctionRunner",
    "Gate",
    "JsonSchema",
    "Parameters",
    "Parsed",
    "Reply",
    "Returned",
    "Runner",
    "RunningCall",
    "Scheduler",
    "Signature",
    "Surroundings",
    "ToolOutcome",
    "keep_value",
    "present_speakers",
    "run_blocking",
    "speaking",
    "turn_of",
    "value_of",
]
