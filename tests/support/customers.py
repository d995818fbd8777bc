"""A shop under every kind of rule, whose customers put a marker of their own in all they say."""

import subprocess
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import sqlalchemy
from langchain_core.messages import AIMessage, HumanMessage, ToolMessage
from langchain_core.tools import ToolException
from langgraph.graph import START, MessagesState, StateGraph

from benchmarks.servers import program
from mnemo_agents import Escalate, Gate, GateNode, Policy
from mnemo_agents.testing import FixedClock

DAY = 86400


def bytes_of(url):
    """All that the store's files hold, or all that `pg_dump` gives."""
    url = sqlalchemy.make_url(url)
    if url.get_backend_name() == "sqlite":
        # In another process, since to close a file here would drop SQLite's locks on it.
        files = Path(url.database).parent.glob(Path(url.database).name + "*")
        return subprocess.run(["cat", *files], capture_output=True, check=True).stdout
    schema = url.query["options"].rpartition("=")[2]
    plain = url.set(drivername="postgresql").difference_update_query(["options"])
    command = [program("pg_dump"), "-n", schema, plain.render_as_string(hide_password=False)]
    return subprocess.run(command, capture_output=True, check=True).stdout


def marker(person):
    return f"zq{person}qz"


def email(person):
    return f"{marker(person)}@example.com"


@dataclass(frozen=True)
class Turn:
    """One message of a customer's, and the call that the model makes of it."""

    person: str
    thread: str
    id: str
    text: str
    tool: str
    args: dict


def random_turn(rng, person, number):
    mail, mark = email(person), marker(person)
    order = f"{mark}-{rng.randrange(4)}"
    note = f"{mark} says {rng.randrange(3)}"
    tool, args = rng.choice(
        [
            ("find_user", {"email": mail}),
            ("get_profile", {"email": mail}),
            ("get_order", {"order_id": order}),
            ("place", {"order_id": order, "customer": mail, "amount": rng.choice([10, 30, 70])}),
            ("place", {"order_id": order, "customer": mail, "amount": 20, "note": note}),
            ("cancel", {"order_id": order}),
            ("refund", {"order_id": order, "amount": rng.choice([5, 13, 20])}),
            ("send_mail", {"to": mail, "text": note}),
            ("voucher", {"email": mail}),
            ("post", {"text": note}),
            ("read_board", {}),
            ("close_account", {"email": mail}),
            ("report", {"customer": mail}),
        ]
    )
    text = rng.choice([f"I am {mail}", f"Do not close it, says {mark}", "Go on"])
    thread = f"chat{rng.randrange(2)}.{mark}"
    return Turn(person, thread, f"m{number}", text, tool, args)


class Customers:
    """One store of that shop, with its threads' histories and a ledger of the writes that ran."""

    def __init__(self, url):
        self.url = url
        self.ledger = []
        self.clock = FixedClock()
        # While it is set, every call is rejected.
        self.is_shut = False
        self.gate = Gate(self._policy(), url, clock=self.clock)
        self._histories = defaultdict(list)
        builder = StateGraph(MessagesState)
        builder.add_node("tools", GateNode(self.gate, self._tools(), max_rejections=None))
        self._graph = builder.add_edge(START, "tools").compile()

    def send(self, turn):
        """Make a turn's call, or make it again from its checkpoint, and give its verdict."""
        history = self._histories[turn.thread]
        ids = [message.id for message in history]
        if turn.id not in ids:
            call = {"name": turn.tool, "args": turn.args, "id": turn.id}
            history.append(HumanMessage(turn.text, id=f"user-{turn.id}"))
            history.append(AIMessage("", id=turn.id, tool_calls=[call]))
            history.append(ToolMessage("", id=f"tool-{turn.id}", tool_call_id=turn.id))
            ids = [message.id for message in history]
        state = {"messages": history[: ids.index(turn.id) + 1]}
        names = {"thread_id": turn.thread, "caller": email(turn.person), "tenant": "acme"}
        return list(self._graph.stream(state, {"configurable": names}, stream_mode="custom"))[-1]

    def _tools(self):
        def did(*what):
            self.ledger.append(what)
            return f"done for {what[1]}"

        def find_user(email: str) -> str:
            """Find a user."""
            return f"user-{email}"

        def get_profile(email: str) -> str:
            """Read a profile."""
            return f"profile of {email}"

        def get_order(order_id: str) -> dict:
            """Read an order."""
            return {"carrier": f"carrier of {order_id}"}

        def read_board() -> str:
            """Read the notice board."""
            return "There are notices."

        def place(order_id: str, customer: str, amount: int, note: str = "") -> str:
            """Place an order."""
            return did("place", order_id)

        def cancel(order_id: str) -> str:
            """Cancel an order."""
            return did("cancel", order_id)

        def refund(order_id: str, amount: int) -> str:
            """Refund an order."""
            if amount == 13:
                raise ToolException(f"The bank declines {order_id}.")
            return did("refund", order_id)

        def send_mail(to: str, text: str) -> str:
            """Send a mail."""
            return did("send_mail", to)

        def voucher(email: str) -> str:
            """Give a voucher."""
            return did("voucher", email)

        def post(text: str) -> str:
            """Write on the notice board."""
            return did("post", text)

        def close_account(email: str) -> str:
            """Close an account."""
            return did("close_account", email)

        def report(customer: str) -> str:
            """Send a report."""
            return did("report", customer)

        reads = [find_user, get_profile, get_order, read_board]
        return [*reads, place, cancel, refund, send_mail, voucher, post, close_account, report]

    def _policy(self):
        policy = Policy("customers")
        moves = {"place": {"new": "pending"}, "cancel": {"pending": "cancelled"}}
        policy.machine("order", initial="new", actions=moves)
        policy.machine("board", initial="open", actions={"post": {"open": "open"}})
        policy.machine("profile", initial="known", actions={})
        policy.loader("profile")(lambda email: {"street": f"street of {email}"})

        policy.reads("find_user", remembers=lambda arguments, result: {"user": result})
        policy.reads("get_profile", entity="profile:{email}")
        policy.reads("get_order", entity="order:{order_id}", observes=True)
        policy.reads("read_board", entity="board:main")
        policy.writes("place", entity="order:{order_id}", action="place")
        policy.writes("cancel", entity="order:{order_id}", action="cancel")
        policy.writes("post", entity="board:main", action="post")
        policy.writes("refund", once="refund:{order_id}")
        policy.writes("send_mail", "voucher", "close_account", "report")

        policy.limit("refund", total="amount", at_most=45, per="caller", within=400 * DAY)
        policy.limit("send_mail", calls=2, per="thread")
        policy.limit("find_user", calls=3, per="caller")
        policy.limit("report", calls=6, per="tenant")
        policy.sourced("send_mail", "to")

        @policy.rule("order", "place")
        def within_budget(step, view):
            own = view.sum("order", "amount", state="pending", customer=step.data["customer"])
            if own + step.data["amount"] > 100 or view.count("order", state="pending") >= 7:
                return f"{step.data['customer']} has ordered enough."
            return Escalate(f"{step.entity} is large.") if step.data["amount"] > 50 else None

        @policy.rule("board", "post")
        def not_twice(step, view):
            standing = view.get("board:main").data.get("text")
            return standing != step.data["text"] or f"The board has {standing} already."

        @policy.invariant("order", "board")
        def is_open(changed, view):
            return not self.is_shut

        @policy.check("voucher")
        def one_voucher(call, view):
            return not any(
                past.tool == "voucher" and past.status == "done" for past in call.history
            )

        @policy.check("send_mail")
        def no_repeat(call, view):
            mails = (past for past in call.history if past.tool == "send_mail")
            return all(past.args["text"] != call.args["text"] for past in mails)

        @policy.check("close_account")
        def wanted_by_a_stranger(call, view):
            return "user" not in call.memory and not any("Do not" in text for text in call.said)

        @policy.check("report")
        def few_orders(call, view):
            return len(view.find("order", customer=call.args["customer"])) < 2

        @policy.check(
            "find_user",
            "get_*",
            "read_*",
            "refund",
            "send_mail",
            "voucher",
            "report",
            "close_account",
        )
        def is_open_for_calls(call, view):
            return not self.is_shut

        return policy
