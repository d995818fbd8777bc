"""Marks for the tests of features that the oldest supported LangChain does not have."""

import pytest

from mnemo_agents.hosts.langgraph.private import release_of

_LANGCHAIN = release_of("langchain")
_CORE = release_of("langchain-core")

RECORDS_REVIEWS = _LANGCHAIN >= (1, 4, 2)
GIVES_TOOL_MESSAGES_IDS = _CORE >= (1, 9)

needs_review_records = pytest.mark.skipif(
    not RECORDS_REVIEWS, reason="HumanInTheLoopMiddleware records a review from langchain 1.4.2"
)
needs_review_modes = pytest.mark.skipif(
    _LANGCHAIN < (1, 4, 6), reason="HumanInTheLoopMiddleware has modes from langchain 1.4.6"
)
needs_error_middleware = pytest.mark.skipif(
    _LANGCHAIN < (1, 3, 14), reason="ToolErrorMiddleware exists from langchain 1.3.14"
)
needs_aliased_arguments = pytest.mark.skipif(
    _CORE < (1, 5, 5), reason="A tool gets a value sent under an alias from langchain-core 1.5.5"
)
