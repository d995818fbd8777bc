"""What tests run in processes of their own."""

import multiprocessing
import os
import signal

from mnemo_agents import Gate, Policy
from tests.support.shop import Shop, place, shop_policy


def in_processes(work, *arguments, count=1):
    """Run `work(number, barrier, *arguments)` in each, and return their exit codes."""
    # Each is forked from a server that has done the slow imports once.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.faults.worker", "psycopg", __name__])
    barrier = context.Barrier(count)
    processes = [context.Process(target=work, args=(n, barrier, *arguments)) for n in range(count)]
    for process in processes:
        process.start()
    for process in processes:
        process.join(180)
        process.kill()
    return [process.exitcode for process in processes]


def forked(work):
    """Starts `work` in a child. What it returns waits for the child's exit status."""
    if (child := os.fork()) == 0:
        try:
            os._exit(work() or 0)
        finally:
            os._exit(99)
    return lambda: os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def spend(number, barrier, url, rounds):
    barrier.wait(120)
    with Gate(shop_policy(), url) as gate:
        for tenant in range(rounds):
            barrier.wait(120)
            gate.submit(place("shared", 10, tenant=f"t{tenant}"))
            gate.submit(place(number, 30, tenant=f"t{tenant}"))


def die_in_a_tool(number, barrier, url, ledger, idempotent):
    from tests.support.agents import Host, placing, says

    def die(order):
        ledger.write_text("charged")
        os.kill(os.getpid(), signal.SIGKILL)

    shop = Shop()
    shop.then = die
    gate = Gate(shop.policy(idempotent=idempotent), url)
    Host("node", "sync")(gate, shop.tools, [says(placing("1"), id="m1")]).run()


def vans_on_file(path):
    from tests.support.delivery import Vans

    def do(name, depot):
        with path.open("a") as file:
            return str(file.write(f"{name} {depot}\n"))

    vans = Vans()
    vans.do = do
    return vans.tools


def die_in_recovery(number, barrier, url, folder, stops):
    """Process n dies after stage n. The one after the last dies inside its continuation."""
    from mnemo_agents import recovery_branch
    from tests.support.delivery import delivery_policy, reroute

    def die(*_):
        os.kill(os.getpid(), signal.SIGKILL)

    gate, tenant = Gate(delivery_policy(with_tools=True), url), f"t{number}"
    continuations = {"routed": reroute if number < len(stops) else die}
    branch = recovery_branch(gate, continuations, vans_on_file(folder / tenant))
    updates = branch.stream({}, {"configurable": {"tenant": tenant}}, stream_mode="updates")
    assert [next(iter(next(updates))) for _ in range(number + 1)] == stops[: number + 1]
    die()


def take_seats(number, barrier, url):
    """Ten each of 80 seats, of which 32 may be taken. The rule reads with `get`, and no scope."""
    policy = Policy("hall")
    policy.machine("seat", initial="free", actions={"take": {"free": "taken"}})
    policy.rule("seat", name="capacity")(
        lambda _, view: sum(view.get(f"seat:{n}").exists for n in range(80)) < 32
    )
    barrier.wait(120)
    with Gate(policy, url) as gate:
        barrier.wait(120)
        for seat in range(number, 80, 8):
            gate.submit(
                {"key": f"k{seat}", "steps": [{"entity": f"seat:{seat}", "action": "take"}]}
            )


def serve_temporal(number, barrier, address, url, dies):
    import asyncio

    from temporalio.client import Client
    from temporalio.worker import Worker

    from mnemo_agents.model import instruments
    from mnemo_agents.temporal import gate_activities

    async def main():
        activities = gate_activities(Gate(shop_policy(), url))
        instruments.hooks.append(
            lambda point, _: point == dies and os.kill(os.getpid(), signal.SIGKILL)
        )
        await Worker(
            await Client.connect(address), task_queue="activities", activities=activities
        ).run()

    asyncio.run(main())
