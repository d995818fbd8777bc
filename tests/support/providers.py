"""A loopback server that speaks OpenAI's and Anthropic's wire formats, for their real SDKs."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

KEY = "sk-test-0123456789"


def openai_reply(text="", calls=(), finish=None):
    message = {"role": "assistant", "content": text or None}
    if calls:
        message["tool_calls"] = [
            {
                "id": f"c{n}",
                "type": "function",
                "function": {"name": name, "arguments": json.dumps(a)},
            }
            for n, (name, a) in enumerate(calls)
        ]
    choice = {"index": 0, "message": message, "finish_reason": finish or "stop"}
    usage = {"prompt_tokens": 7, "completion_tokens": 3, "total_tokens": 10}
    return {
        "object": "chat.completion",
        "created": 0,
        "model": "m",
        "choices": [choice],
        "usage": usage,
    }


def responses_reply(text="", calls=(), cut_by=None, refusal=None):
    parts = [{"type": "output_text", "text": text, "annotations": []}] if text else []
    if refusal:
        parts.append({"type": "refusal", "refusal": refusal})
    thought = {"type": "summary_text", "text": "Thinking."}
    output = [{"type": "reasoning", "id": "rs", "summary": [thought]}]
    if parts:
        output.append({"type": "message", "id": "msg", "role": "assistant", "content": parts})
    for n, (name, arguments) in enumerate(calls):
        call = {"id": f"fc{n}", "call_id": f"c{n}", "name": name}
        output.append({"type": "function_call", **call, "arguments": json.dumps(arguments)})
    return {
        "object": "response",
        "model": "m",
        "status": "incomplete" if cut_by else "completed",
        "incomplete_details": {"reason": cut_by} if cut_by else None,
        "output": output,
        "usage": {"input_tokens": 7, "output_tokens": 3, "total_tokens": 10},
    }


def anthropic_reply(text="", calls=(), finish=None):
    blocks = [{"type": "text", "text": text}] if text else []
    blocks += [
        {"type": "tool_use", "id": f"c{n}", "name": name, "input": arguments}
        for n, (name, arguments) in enumerate(calls)
    ]
    usage = {"input_tokens": 7, "output_tokens": 3}
    reply = {"type": "message", "role": "assistant", "model": "m", "content": blocks}
    return reply | {"stop_reason": finish or "end_turn", "usage": usage}


REPLIES = {"openai": openai_reply, "anthropic": anthropic_reply}


@contextmanager
def mock_provider(monkeypatch, respond):
    """`respond(request)` gives a body, or a status and a body. Yields the requests received."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            requests.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            answer = respond(requests[-1])
            status, body = answer if isinstance(answer, tuple) else (200, answer)
            raw = json.dumps({"id": f"m{len(requests)}", **body}).encode()
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(raw)))
            self.send_header("retry-after-ms", "1")
            self.end_headers()
            self.wfile.write(raw)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        address = f"http://127.0.0.1:{server.server_port}"
        for name in (
            "OPENAI_BASE_URL",
            "OPENAI_API_BASE",
            "ANTHROPIC_BASE_URL",
            "ANTHROPIC_API_URL",
        ):
            monkeypatch.setenv(name, address)
        monkeypatch.setenv("OLLAMA_HOST", address)
        for name in ("OPENAI_API_KEY", "ANTHROPIC_API_KEY"):
            monkeypatch.setenv(name, KEY)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield requests
        server.shutdown()
