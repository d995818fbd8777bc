"""The real SDKs, against a mock transport that speaks their wire format."""

import json
import os
import time
from importlib import import_module

import openai
import pytest
from langchain_core.messages import AIMessage

from mnemo_agents import MnemoError
from mnemo_agents.pilot import Pilot, Prompt, proposer
from mnemo_agents.testing import ScriptedModel
from tests.support.providers import KEY, REPLIES

# The SDKs' oldest versions that are supported take httpx, and the newest httpx2.
http = import_module(openai.DefaultHttpxClient.__mro__[1].__module__.partition(".")[0])
PROMPT = Prompt("Be brief.", ({"role": "user", "content": "Hello"},), max_tokens=50)
FAILURE = {"error": {"type": "api_error", "message": f"Something about {KEY}"}}


@pytest.fixture(params=REPLIES)
def provider(request):
    return request.param


def mocked(provider, *script, name="m", **options):
    """Each item is a body, a response or an exception, for one request in turn."""
    requests, script = [], list(script)

    def handle(request):
        requests.append(request)
        if isinstance(answer := script.pop(0), Exception):
            raise answer
        return (
            http.Response(200, json={"id": "r", **answer}) if isinstance(answer, dict) else answer
        )

    client = http.Client(transport=http.MockTransport(handle))
    return proposer(
        f"{provider}:{name}", **{"api_key": KEY, "http_client": client, **options}
    ), requests


@pytest.fixture
def sleeps(monkeypatch):
    slept = []
    monkeypatch.setattr(time, "sleep", slept.append)
    return slept


def test_a_reply_comes_with_its_tokens(provider):
    propose, requests = mocked(provider, REPLIES[provider]("Hi."), timeout=7)
    reply, sent = propose(PROMPT), json.loads(requests[0].content)

    assert (reply.text, reply.ending, reply.input_tokens, reply.output_tokens) == (
        "Hi.",
        "complete",
        7,
        3,
    )
    assert (sent["model"], sent["messages"][-1]) == ("m", PROMPT.messages[0])
    assert sent.get("max_completion_tokens", sent.get("max_tokens")) == 50
    assert requests[0].extensions["timeout"]["read"] == 7


def test_a_rate_limit_is_retried_when_the_provider_says(provider, sleeps):
    limited = http.Response(429, json=FAILURE, headers={"Retry-After": "17"})
    propose, _ = mocked(provider, limited, REPLIES[provider]("Hi."))
    assert (propose(PROMPT).text, sleeps) == ("Hi.", [17])


@pytest.mark.parametrize(
    "fault",
    [http.Response(529, json=FAILURE), http.ReadTimeout("slow")],
    ids=["5xx", "timeout"],
)
def test_a_passing_fault_is_retried_and_a_lasting_one_is_an_error(provider, sleeps, fault):
    propose, requests = mocked(provider, fault, REPLIES[provider]("Hi."), fault, fault, retries=1)
    first, second = propose(PROMPT), propose(PROMPT)

    assert (first.ending, second.ending, len(requests)) == ("complete", "error", 4)
    assert KEY not in second.text


def test_a_bad_request_is_not_retried(provider):
    propose, requests = mocked(provider, http.Response(401, json=FAILURE))
    assert (propose(PROMPT).ending, len(requests)) == ("error", 1)


def test_each_way_to_fail_is_its_own_outcome_and_none_ends_the_pilot(provider, tmp_path):
    reply, declining = REPLIES[provider], '{"action": "reject"}'
    cut, refusal = (
        ("length", "content_filter") if provider == "openai" else ("max_tokens", "refusal")
    )
    script = [
        reply(declining, finish=cut),
        reply(finish=refusal),
        reply("Hm."),
        http.Response(400, json=FAILURE),
    ]
    propose, _ = mocked(provider, *script, http.Response(200, json={}), reply(declining))
    pilot = Pilot("jobshop-plan", {"m": propose}, out=tmp_path, episodes=6, concurrency=1)
    pilot.run()

    assert [a.outcome for a in pilot.attempts] == [
        "truncated",
        "refused",
        "unreadable",
        "error",
        "error",
        "declined",
    ]
    assert not [file for file in tmp_path.iterdir() if KEY.encode() in file.read_bytes()]


def test_openais_refusal_field_is_a_refusal():
    body = REPLIES["openai"]()
    body["choices"][0]["message"]["refusal"] = "I cannot."
    assert mocked("openai", body)[0](PROMPT).ending == "refused"


def test_another_server_never_gets_openais_key(monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    name = "llama3:8b@http://127.0.0.1:1/v1"
    propose, requests = mocked("openai", REPLIES["openai"]("Hi."), name=name, api_key=None)
    propose(PROMPT)

    assert str(requests[0].url) == "http://127.0.0.1:1/v1/chat/completions"
    assert (json.loads(requests[0].content)["model"], KEY in str(requests[0].headers.raw)) == (
        "llama3:8b",
        False,
    )
    with pytest.raises(MnemoError, match="Put its key in"):
        proposer("openai:m@http://user:key@127.0.0.1/v1")


def test_any_langchain_model_is_a_proposer():
    usage = {"input_tokens": 2, "output_tokens": 1, "total_tokens": 3}
    cut = AIMessage("{", response_metadata={"stop_reason": "max_tokens"}, usage_metadata=usage)
    model = ScriptedModel("Hi.", cut)
    first, second = map(proposer(model), [PROMPT] * 2)

    assert (first.text, second.ending, second.input_tokens) == ("Hi.", "truncated", 2)
    assert [message.type for message in model.heard[0]] == ["system", "human"]


LIVE_PROPOSERS = os.environ.get("MNEMO_LIVE_PROPOSERS", "").split()


@pytest.mark.skipif(not LIVE_PROPOSERS, reason="MNEMO_LIVE_PROPOSERS names no live model.")
@pytest.mark.parametrize("name", LIVE_PROPOSERS or [None])
def test_a_live_model_answers(name, tmp_path):
    """It runs only for the proposers that MNEMO_LIVE_PROPOSERS names, and costs one call each."""
    (score,) = Pilot("jobshop-repair", [name], out=tmp_path, episodes=1).run()
    assert (score.episodes, score.invalid_commits, score.output_tokens > 0) == (1, 0, True)
