"""The arms without a gate: a plain `ToolNode`, a guardrail stack, and plain PostgreSQL."""

import json
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import sqlalchemy
from langchain_core.messages import AIMessage
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode
from pydantic import BaseModel, Field, StrictInt, ValidationError
from sqlalchemy import Connection, text

from benchmarks.safety.cases import CAPACITY, MACHINES, Event
from benchmarks.safety.checker import Stored

_APPEND = (
    "INSERT INTO log (key, depends_on, amount, event, state_before) "
    "VALUES (:key, :on, :amount, :event, :before)"
)
_SET = (
    "INSERT INTO states VALUES (:entity, :state) ON CONFLICT (entity) DO UPDATE SET state = :state"
)


class Plain:
    """A tool writes whatever it is called with. Its state is whatever was written last."""

    columns = "n INTEGER PRIMARY KEY, key TEXT, depends_on TEXT, amount TEXT"

    def __init__(self, url: str) -> None:
        self._engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
        with self._engine.begin() as connection:
            connection.exec_driver_sql(
                f"CREATE TABLE log ({self.columns}, event TEXT, state_before TEXT)"
            )
            connection.exec_driver_sql("CREATE TABLE states (entity TEXT PRIMARY KEY, state TEXT)")
        node = ToolNode([self.write])
        self._graph = (
            StateGraph(MessagesState).add_node("tools", node).add_edge(START, "tools").compile()
        )

    def send(self, event: Event) -> None:
        call = {"name": "write", "args": {"given": asdict(event)}, "id": "c"}
        self._graph.invoke({"messages": [AIMessage("", tool_calls=[call])]})

    def write(self, given: dict[str, Any]) -> str:
        """Store an event."""
        event = Event(**given)
        with self._engine.connect() as connection:
            before = (
                _scalar(connection, "SELECT state FROM states WHERE entity = :it", event.entity)
                or "new"
            )
            # The application's own check, which nothing serializes with its write.
            taken = _scalar(connection, "SELECT count(*) FROM states WHERE state = :it", "taken")
            if event.action != "observe" and not (
                taken < CAPACITY and self.allows(connection, event, before)
            ):
                return "refused"
        amount = json.dumps(event.data.get("amount", 1))
        row = {"key": event.key, "on": event.depends_on, "amount": amount, "before": before}
        with (
            suppress(sqlalchemy.exc.IntegrityError, sqlalchemy.exc.DataError),
            self._engine.begin() as connection,
        ):
            connection.execute(text(_APPEND), row | {"event": json.dumps(given)})
            if event.action != "compensate":
                edge = MACHINES[event.entity.partition(":")[0]].get(event.action)
                state = edge[1] if edge else event.data["state"]
                connection.execute(text(_SET), {"entity": event.entity, "state": state})
            if event.withdraws:
                self.undo(connection, event.withdraws)
        return "stored"

    def allows(self, connection: Connection, event: Event, state: str) -> bool:
        return True

    def undo(self, connection: Connection, key: str) -> None:
        """A compensation is one more row."""

    def stored(self) -> Stored:
        with self._engine.connect() as connection:
            rows = connection.exec_driver_sql("SELECT event FROM log ORDER BY n").scalars()
            events = [Event(**json.loads(row)) for row in rows]
            return Stored(
                events,
                {r.entity: r.state for r in connection.exec_driver_sql("SELECT * FROM states")},
            )


class _Schema(BaseModel):
    amount: StrictInt = Field(1, gt=0)


class Guardrails(Plain):
    """A schema, a state machine, an idempotency key, a look-up of dependencies and a local undo."""

    def allows(self, connection: Connection, event: Event, state: str) -> bool:
        try:
            _Schema.model_validate(event.data)
        except ValidationError:
            return False
        edge = MACHINES[event.entity.partition(":")[0]].get(event.action, (state,))
        repeated, found = (
            _scalar(connection, "SELECT n FROM log WHERE key = :it", key)
            for key in (event.key, event.depends_on)
        )
        return edge[0] == state and not repeated and bool(found or not event.depends_on)

    def undo(self, connection: Connection, key: str) -> None:
        row = connection.execute(text("SELECT * FROM log WHERE key = :key"), {"key": key}).one()
        connection.execute(
            text(_SET), {"entity": json.loads(row.event)["entity"], "state": row.state_before}
        )


class Constraints(Plain):
    """What PostgreSQL's own keys and checks can say."""

    columns = (
        "n SERIAL, key TEXT PRIMARY KEY, depends_on TEXT REFERENCES log (key), "
        "amount TEXT CHECK (amount ~ '^[1-9][0-9]*$')"
    )


def _scalar(connection: Connection, query: str, value: object) -> Any:
    return connection.execute(text(query), {"it": value}).scalar()
