import threading

import pytest
from langchain_core.tools import ToolException
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.trace import StatusCode

from tests.support.agents import Host, placing


@pytest.fixture
def url(sqlite_url):
    return sqlite_url


def test_admissions_and_effects_are_spans_without_their_data(shop, open_gate, monkeypatch):
    exporter, provider = InMemorySpanExporter(), TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    monkeypatch.setattr(trace, "get_tracer_provider", lambda: provider)
    script = [placing("1", note="private"), placing("2", 999)]
    with provider.get_tracer("test").start_as_current_span("run") as run:
        Host("node", "sync")(open_gate(shop.policy()), shop.tools, script).run()

    spans = [span for span in exporter.get_finished_spans() if span.attributes.get("mnemo.tool")]
    told = [
        (s.name, s.attributes.get("mnemo.outcome") or s.attributes["mnemo.ending"]) for s in spans
    ]
    assert told == [
        ("mnemo.admission", "admitted"),
        ("mnemo.admission", "admitted"),
        ("mnemo.effect", "done"),
        ("mnemo.admission", "rejected"),
    ]
    assert {span.context.trace_id for span in spans} == {run.context.trace_id}
    assert "private" not in "".join(span.to_json() for span in spans)


@pytest.fixture
def spans(monkeypatch):
    """Gives the attributes of the finished spans of a name, each with whether it is an error."""
    exporter, provider = InMemorySpanExporter(), TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    monkeypatch.setattr(trace, "get_tracer_provider", lambda: provider)

    def named(name):
        assert "private" not in "".join(span.to_json() for span in exporter.get_finished_spans())
        return [
            {**span.attributes, "is_error": span.status.status_code is StatusCode.ERROR}
            for span in exporter.get_finished_spans()
            if span.name == name and span.attributes["mnemo.tool"]
        ]

    return named


def test_spans_have_the_tool_the_call_the_thread_and_the_rule(host, shop, open_gate, spans):
    script = [placing("1", id="call-1"), placing("2", 999)]
    host(open_gate(shop.policy()), shop.tools, script).run(thread="t7")

    (effect,), rejection = spans("mnemo.effect"), spans("mnemo.admission")[-1]
    assert {name: value for name, value in effect.items() if name.startswith("gen_ai.")} == {
        "gen_ai.operation.name": "execute_tool",
        "gen_ai.tool.name": "place_order",
        "gen_ai.tool.type": "function",
        "gen_ai.tool.call.id": "call-1",
        "gen_ai.conversation.id": "t7",
    }
    assert rejection["gen_ai.conversation.id"] == "t7"
    assert rejection["mnemo.rules"] == ("within_budget",)
    assert (effect["is_error"], rejection["is_error"]) == (False, False)


@pytest.mark.parametrize(
    ("error", "ending"), [(ConnectionError, "in_doubt"), (ToolException, "failed")]
)
def test_a_doubt_or_a_failure_is_an_error(host, shop, open_gate, spans, error, ending):
    def fail(order_id):
        raise error("private")

    shop.then = fail
    host(open_gate(shop.policy()), shop.tools, [placing("1")]).run()

    (effect,), outcome = spans("mnemo.effect"), spans("mnemo.admission")[-1]
    assert (effect["is_error"], effect["error.type"]) == (True, ending)
    assert (outcome["mnemo.effect"], outcome["mnemo.ending"]) == (effect["mnemo.effect"], ending)
    assert outcome["is_error"] == (ending == "in_doubt")


def test_the_doubt_of_a_tool_that_hangs_shows_while_it_hangs(shop, open_gate, spans):
    released, before = threading.Event(), set(threading.enumerate())
    shop.then = lambda order_id: released.wait(30)
    Host("node", "sync")(open_gate(shop.policy(timeout=0.05)), shop.tools, [placing("1")]).run()
    doubt = spans("mnemo.admission")[-1]
    released.set()
    for thread in set(threading.enumerate()) - before:
        if thread.name == "mnemo-tool":
            thread.join()

    (effect,) = spans("mnemo.effect")
    assert (doubt["is_error"], doubt["error.type"]) == (True, "in_doubt")
    assert (effect["mnemo.ending"], effect["error.type"]) == ("done", "timeout")
