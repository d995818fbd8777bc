"""Random actions, by the kind of read that they race on. Few names are used, so that they meet."""

from mnemo_agents.model.effect import UNSETTLED


def submit(key, entity, action, data=None, *, depends_on=(), **more):
    step = {"entity": entity, "action": action, "data": data or {}, "depends_on": list(depends_on)}
    return ["submit", {"key": key, "steps": [step], **more}]


def compensate(key, record_id):
    return ["submit", {"key": key, "steps": [{"compensates": record_id}]}]


def call(tool, name, amount=1, ending="done", thread="t0"):
    return ["call", thread, tool, {"name": name, "amount": amount, "ending": ending}]


def observe(entity, state=None, data=None, event_id=None):
    return ["observe", entity, state, data or {}, event_id]


class Mixes:
    """Each public method gives one random action of its mix."""

    def __init__(self, rng, log, tenant):
        self._rng = rng
        self._log = log
        self._tenant = tenant

    def write_skew(self):
        own, other = self._rng.sample(["doctor:0", "doctor:1", "doctor:2"], 2)
        return self._submit(own, self._switch(), {"other": other})

    def find(self):
        return self._submit(self._one("seat:", 5), self._switch())

    def sum(self):
        name, amount = self._one("", 6), self._rng.randint(5, 40)
        return self._any(
            self._submit(f"order:{name}", self._switch(), {"amount": amount}),
            self._call(self._any("pay", "pay", "refund"), name, amount),
            observe(f"order:{name}", data={"amount": amount}),
        )

    def count(self):
        return self._submit(self._one("ticket:", 6), self._switch(), {"row": self._one("r", 2)})

    def same_key(self):
        data = {"unwanted": self._rng.random() < 0.5}
        proposal = submit(self._one("key", 8), self._one("coupon:k", 3), "start", data)
        return self._any(proposal, proposal, call("send", self._one("message", 4)))

    def once(self):
        return self._any(
            self._submit(self._one("coupon:", 9), "edit", {"code": self._one("c", 3)}),
            self._compensation("coupon"),
            self._call("redeem", self._one("v", 4)),
        )

    def limits(self):
        return self._call("spend", self._one("", 1000), self._rng.randint(1, 40))

    def scopes(self):
        paths = ["1", "1/hotel", "1/hotel/room", "1/car", "2"]
        claimed = [f"trip:{self._rng.choice(paths)}"]
        return self._any(
            self._call("book", self._rng.choice(paths)),
            self._call("book", self._rng.choice(paths)),
            self._submit(f"trip:{self._rng.choice(paths)}", "edit"),
            self._submit(self._one("trip:x", 9), "edit", scopes=claimed),
            self._settlement(),
        )

    def dependencies(self):
        resting = self._submit(self._one("part:", 9), "edit", depends_on=self._recent("part"))
        withdrawing = self._compensation("part")
        region = ["region", self._one("part:", 9)]
        return self._any(resting, resting, withdrawing, withdrawing, region)

    def groups(self):
        group = self._one("group", 2)
        joining = self._submit(self._one("part:g", 9), "edit", group=group)
        replacing = self._submit(self._one("part:g", 9), "edit", replaces=group)
        return self._any(joining, joining, replacing, ["unwind", group])

    def restore_points(self):
        editing = self._submit(self._one("part:r", 9), "edit")
        return self._any(editing, editing, ["mark", "point"], ["rollback", "point"])

    def conversation(self):
        number = self._rng.randrange(4)
        reading = self._call(self._any("ask", "quote"), f"word{number}", self._rng.randrange(1000))
        return self._any(reading, self._call("say", self._one("", 1000), number))

    def sightings(self):
        name = self._one("", 2)
        revising = self._call("revise", name, self._rng.randrange(1000))
        citing = self._call("cite", self._one("", 9))
        return self._any(revising, citing, observe(f"doc:{name}", data={"by": self._one("", 99)}))

    def events(self):
        state = self._any("on", "off", "no such state")
        event = self._one("event", 6)
        observing = observe(self._one("doc:e", 2), state, event_id=event)
        citing = self._submit(self._one("doc:c", 9), "edit", evidence=[event])
        return self._any(observing, observing, citing)

    def contracts(self):
        stay, flight = self._one("", 4), self._one("", 2)
        return self._any(
            self._submit(f"stay:{stay}", "start", {"flight": flight}),
            observe(f"flight:{flight}", self._any("on", "off"), {"gate": self._one("", 99)}),
            ["watch", f"stay/{stay}"],
        )

    def approvals(self):
        name = self._one("", 4)
        asking = submit(f"loan{name}", f"loan:{name}", "start")
        waiting = [verdict.id for verdict in self._verdicts(outcome="escalated")][-2:]
        if not waiting:
            return asking
        return self._any(asking, [self._any("approve", "reject"), self._rng.choice(waiting)])

    def batches(self):
        """These take their locks in any order, so they deadlock."""
        actions = [self.write_skew(), self.find(), self.count(), self.write_skew()]
        return ["submit_many", [proposal for _, proposal in self._rng.sample(actions, 3)]]

    def _any(self, *choices):
        return self._rng.choice(choices)

    def _one(self, prefix, among):
        return f"{prefix}{self._rng.randrange(among)}"

    def _switch(self):
        return self._any("start", "start", "stop")

    def _submit(self, entity, action, data=None, **more):
        data = {**(data or {}), "unwanted": self._rng.random() < 0.15}
        return submit(self._one("k", 10**12), entity, action, data, **more)

    def _call(self, tool, name, amount=1):
        [ending] = self._rng.choices(["done", "failed", "in_doubt"], [14, 5, 1])
        return call(tool, name, amount, ending, thread=self._one("t", 2))

    def _verdicts(self, outcome):
        return self._log.verdicts(tenant=self._tenant, outcome=outcome)

    def _recent(self, machine):
        """The id of one of the machine's last effective steps, in a list. Empty if it has none."""
        records = list(self._log.records(tenant=self._tenant))
        withdrawn = {record_id for record in records for record_id in record.withdraws}
        steps = [one for one in records if (one.machine, one.kind) == (machine, "transition")]
        ids = [step.id for step in steps if step.id not in withdrawn]
        return [self._rng.choice(ids[-2:])] if ids else []

    def _compensation(self, machine):
        for record_id in self._recent(machine):
            return compensate(self._one("k", 10**12), record_id)
        return self._submit(f"{machine}:first", "start")

    def _settlement(self):
        for effect in self._log.effects(*UNSETTLED, tenant=self._tenant):
            if effect.status == "in_doubt":
                return ["settle", effect.id, self._any("done", "failed")]
        return self._call("book", "1")


MIXES = [name for name in vars(Mixes) if not name.startswith("_")]
