import pytest
from langchain_core.messages import AIMessage, AIMessageChunk

from mnemo_agents.hosts.langgraph.replies import defect_of

OPENAI = {"model_provider": "openai"}


def streamed(arguments, **about):
    chunks = [{"name": "pay", "args": arguments, "id": "c", "index": 0}]
    return AIMessageChunk("", tool_call_chunks=chunks, response_metadata=about)


@pytest.mark.parametrize(
    ("about", "ending"),
    [
        ({}, None),
        ({"model_name": "home-made"}, None),
        ({**OPENAI, "finish_reason": None, "token_usage": {}}, None),
        (
            {
                **OPENAI,
                "finish_reason": "tool_callstool_calls",
                "normalized_finish_reason": "other",
            },
            None,
        ),
        ({"finish_reason": "STOP"}, None),
        ({"stopReason": "tool_use"}, None),
        ({"model_provider": "google_genai", "status": "requires_action"}, None),
        ({"model_provider": "google_genai", "status": "incomplete"}, "incomplete"),
        ({"finish_reason": "eos", "normalized_finish_reason": "other"}, None),
        (OPENAI, "no ending"),
        ({"model_provider": "anthropic", "model_name": "m"}, "no ending"),
        ({"finish_reason": "lengthlength"}, "lengthlength"),
        ({"finish_reason": "lengthstop"}, "lengthstop"),
        ({"finish_reason": "abort", "normalized_finish_reason": "other"}, "abort"),
        ({"finish_reason": "stop", "normalized_finish_reason": "refusal"}, "refusal"),
        ({"normalized_finish_reason": "other"}, "other"),
        ({"stopReason": "max_tokens"}, "max_tokens"),
        ({"status": "in_progress"}, "in_progress"),
    ],
    ids=str,
)
def test_only_an_ending_that_is_known_to_be_whole_passes(about, ending):
    defect = defect_of(AIMessage("", response_metadata=about))
    assert (defect and defect.actual) == ending


def test_arguments_that_were_kept_as_streamed_speak_for_themselves():
    assert defect_of(streamed('{"amount": 19}', **OPENAI)) is None
    assert defect_of(streamed('{"amount": 1', finish_reason="stop")).actual == "cut arguments"
