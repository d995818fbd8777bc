"""A real server and the smallest real model, through the real SDKs. What it says is not judged."""

import json
from pathlib import Path

import pytest

from tests.live.ollama import serving

pytestmark = pytest.mark.live
MODEL = "ollama:smollm2-135m-instruct"


@pytest.fixture(scope="module", autouse=True)
def _server():
    with (
        serving("HuggingFaceTB/SmolLM2-135M-Instruct") as host,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("OLLAMA_HOST", host)
        patch.setenv("no_proxy", "127.0.0.1")
        yield


@pytest.mark.parametrize(
    "words", [["jobshop-repair"], ["jobshop-repair", "--structured"], ["retail-agent"]]
)
def test_a_short_pilot_is_answered_within_its_token_limit(mnemo, words):
    options = "--episodes", 1, "--reply-tokens", 40, "--temperature", 0, "--out", "p", "--json"
    rows = mnemo("pilot", *words, "--proposer", MODEL, *options).rows
    replies = [json.loads(line) for line in Path("p/replies.jsonl").read_text().splitlines()]

    assert {row["outcome"] for row in rows}.isdisjoint({"error", "unasked"})
    assert {0 < reply["output_tokens"] <= 40 for reply in replies} == {True}
    assert "--structured" not in words or replies[0]["text"].lstrip().startswith("{")


def test_the_demo_takes_the_same_name(mnemo):
    ran = mnemo("demo", "--model", MODEL, "--reply-tokens", 20, "--temperature", 0)
    said = [line for line in ran.out.splitlines() if line.startswith("Model")]

    assert (ran.status, "live" in ran.out) == (0, True)
    assert {len(line.split()) <= 21 for line in said} == {True}
