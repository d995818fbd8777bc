"""What works without the proxy works through it, and its end cuts nothing short."""

import json

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mnemo_agents.hosts.mcp import wire
from tests.support.mcp_ends import PAY, Proxy, statuses, text, tool, words
from tests.support.waiting import until

ODD = [
    b'"half \\ud83d"',
    b"[" * 5000 + b'"]"' + b"]" * 5000,
    b"9" * 5000,
    b"0.12345678901234567890123e400",
]
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text('"\\[]{}a\n\ud83d'),
    lambda inner: st.lists(inner) | st.dictionaries(st.text('"\\[}'), inner),
)


@given(JSON, st.sampled_from([0, 98, 99, 100, 199, 250]))
def test_any_json_comes_out_as_it_went_in(value, depth):
    line = b"[" * depth + json.dumps([value, value], separators=(",", ":")).encode() + b"]" * depth
    assert wire.encode(wire.decode(line)) == line


@pytest.mark.parametrize("inside", [b"[", b"]", b"'a'", b'"open', b"{]"])
def test_what_is_not_json_is_refused_at_any_depth(inside):
    with pytest.raises(ValueError, match=r"."):
        wire.decode(b"[" * 300 + inside + b"]" * 300)


def test_odd_values_and_stray_output_stop_nothing(mnemo):
    with Proxy("policy.writes('*')\npolicy.sourced('pay', 'to', by='note')") as proxy:
        proxy.tools.append(tool("note", body={}))
        for number, odd in enumerate(ODD):
            request_id = json.dumps(proxy.begin("note", {"body": number})["id"]).encode()
            result = b'{"content":[],"structuredContent":{"a":%b}}' % odd
            proxy.server.write(
                b'\xff\xfe up\n[1]\n\xe9{"id":%b,"result":%b}\n' % (request_id, result)
            )
            assert result in proxy.client.line()

            proxy.client.write(b'{"id":"p","method":"ping","params":{"a":\r%b}}\n' % odd)
            assert proxy.server.line() == b'{"id":"p","method":"ping","params":{"a":%b}}\n' % odd
            params = b'{"name":"note","arguments":{"body":%b}}' % odd
            proxy.client.write(b'{"id":"c","method":"tools/call","params":%b}\n' % params)
            assert "malformed" in words(proxy.client.read())
        assert statuses() == ["done"] * len(ODD)

        proxy.client.write(b"{]\n")
        assert proxy.client.read()["error"]["code"] == -32700
        proxy.client.send(id=1, method="ping", Method="tools/call")
        assert proxy.client.read()["error"]["code"] == -32600
        proxy.client.write(b'[{"id":1,"method":"tools/call","params":{"name":"none"}}]\n')
        assert "no tool 'none'" in words(proxy.client.read())
        assert proxy.server.lines.empty()


def test_tools_may_be_broken_hidden_or_yet_to_come(mnemo):
    rules = """
policy.writes("pay")
policy.writes("odd")
policy.writes("barred")
policy.writes("crm_*")
policy.limit("barred", calls=0)
policy.limit("crm_add", calls=1)
"""
    with Proxy(rules, "--hide-rejected") as proxy:
        pay = tool("pay", **PAY, public={"type": "boolean", "default": True})
        odd = {"name": "odd", "inputSchema": {"properties": 7}}
        proxy.tools = [pay, odd, None, tool("barred"), tool("unbound")]
        assert proxy.ask("tools/list")["result"]["tools"] == [pay]
        assert "cannot be read" in words(proxy.call("odd", {}))
        assert "Rejected" in words(proxy.call("unbound", {}))
        request = proxy.begin("pay", {"amount": "07"})
        assert request["params"]["arguments"] == {"amount": 7}
        proxy.answer(request, result=text("Paid."))

        proxy.tools.append(tool("crm_add"))
        assert words(proxy.answer(proxy.begin("crm_add", {}), result=text("Added."))) == "Added."
        assert "limit_exceeded" in words(proxy.call("crm_add", {}))


def test_a_misspelt_rule_lets_nothing_run(mnemo):
    with Proxy("policy.writes('*')\npolicy.limit('pya', calls=1)") as proxy:
        assert "matches no tool" in words(proxy.call("pay", {}))
    assert statuses() == []


def test_a_write_outlasts_its_cancellation_and_its_client(mnemo):
    with Proxy("policy.writes('pay', fails='Declined')") as proxy:
        cancelled = [proxy.begin("pay", {"to": to}) for to in ("ada", "bob")]
        for number in (1, 2):
            proxy.client.send(method="notifications/cancelled", params={"requestId": number})
        notices = {proxy.server.read()["params"]["requestId"] for _ in cancelled}
        assert notices == {request["id"] for request in cancelled}
        until(lambda: statuses() == ["in_doubt"] * 2)
        proxy.server.send(id=cancelled[0]["id"], result=text("Declined."))
        proxy.server.send(id=cancelled[1]["id"], result=text("Paid."))

        request = proxy.begin("pay", {"to": "cy"})
        proxy.server.send(id="q", method="elicitation/create")
        assert proxy.client.read()["id"] == "q"
        proxy.process.stdin.close()
        assert "error" in proxy.server.read()
        proxy.server.send(id=request["id"], result=text("Paid."))
        assert proxy.process.wait(60) == 0
        assert not psutil.pid_exists(proxy.server_pid)
    assert statuses() == ["in_doubt", "done", "done"]


def test_sigterm_stops_the_server_and_leaves_nothing_running(mnemo):
    with Proxy("policy.writes('pay')") as proxy:
        proxy.begin("pay", {"to": "ada"})
        request = proxy.begin("pay", {"to": "bob"})
        proxy.process.terminate()
        proxy.server.send(id=request["id"], result=text("Paid."))
    assert (statuses(), psutil.pid_exists(proxy.server_pid)) == (["in_doubt", "done"], False)
