import pytest
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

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
