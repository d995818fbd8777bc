"""Reads HTML as a browser would, and fills a store with text that tries to be markup."""

from html.parser import HTMLParser

from mnemo_agents import Assumption
from mnemo_agents.testing import call, run_calls

MARKUP = '</script></pre><img src=x onerror="window.broken=1"><!--<script>window.broken=1</script>'


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text, self.scripts = [], [], "", []
        self.feed(html)
        self.close()

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        if self.cdata_elem == "script":
            self.scripts.append(data)
        elif self.cdata_elem is None:
            self.text += data

    @property
    def is_inert(self):
        active = {name for name, _ in self.attributes if name.startswith("on") or name == "src"}
        return not active and not {"img", "script"} & set(self.tags)


def eventful_day(open_gate, shop):
    """Two conversations, with each outcome, an effect in doubt and a live contract."""
    policy = shop.policy(approve_over=60)
    pending = Assumption({"order:{@id}": {"state": "pending"}})
    policy.contract("held", pending, on=("order", "place"), scope="order:{@id}", expires=3600)
    gate = open_gate(policy)

    def fail_the_lamp(order_id):
        if order_id == "lamp":
            raise ConnectionError(MARKUP)

    shop.then = fail_the_lamp
    run_calls(
        gate,
        shop.tools,
        call("search_catalog", query="desk"),
        call("place_order", order_id="desk", amount=30, note=MARKUP),
        call("place_order", order_id=MARKUP, amount=500),
        call(MARKUP),
    )
    run_calls(
        gate,
        shop.tools,
        call("place_order", order_id="sofa", amount=65),
        call("place_order", order_id="lamp", amount=5),
        tenant=MARKUP,
    )
    return gate
