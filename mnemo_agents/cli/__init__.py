"""The `mnemo` command. Each command imports what it needs when it runs, so `--help` is quick."""

import os
import sys
from collections.abc import Sequence

import typer

from mnemo_agents.cli import decisions, deployment, forgetting, policies, reading, running, stopping
from mnemo_agents.cli.terminal import complain
from mnemo_agents.model.errors import MnemoError

app = typer.Typer(
    help="The transaction layer for LangGraph agents.",
    epilog="Example: mnemo demo",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

# Each command with the example that ends its help, in the order that `--help` lists them.
_COMMANDS = (
    (running.demo, "demo --db demo.db"),
    (policies.init, "init my_agent.py:tools --out policy.py"),
    (running.run, "run jobshop TA01.txt TA01_disrupted.json --out gantt.svg"),
    (deployment.worker, "worker my_agent.py:application --db sqlite:///shop.db"),
    (decisions.contracts, "contracts --retry trip_repair/17"),
    (deployment.serve, "serve my_agent.py:policy --tokens tokens.json --host 0.0.0.0"),
    (running.pilot, "pilot jobshop-repair --proposer openai:NAME --proposer solver --rounds 3"),
    (running.score, "score pilots/jobshop-repair/boundary.jsonl"),
    (policies.replay, "replay my_agent.py:policy conversations.jsonl"),
    (reading.log, "log --entity order:17"),
    (reading.state, "state order:17 --at 42"),
    (reading.why, "why 19b2c3d4e5f0a1b2c3d4e5f6"),
    (decisions.effects, "effects --settle 19b2c3d4e5f0a1b2c3d4e5f6.0 --as done"),
    (decisions.approvals, "approvals --tenant acme"),
    (decisions.approve, "approve 19b2c3d4e5f0a1b2c3d4e5f6 --by ann"),
    (decisions.reject, "reject 19b2c3d4e5f0a1b2c3d4e5f6 --by ann --message 'Too much.'"),
    (stopping.halt, "halt 'refund_*' --tenant acme --by ann"),
    (stopping.undo, "undo my_agent.py:policy t1 --by ann --dry-run"),
    (forgetting.erase, "erase --caller ada@example.com --tenant acme --by dpo --dry-run"),
    (forgetting.prune, "prune --older-than 90d"),
    (deployment.proxy, "proxy policy.py:policy -- python server.py"),
    (deployment.export, "export argo my_agent.py:policy plan.json --url http://mnemo:8000"),
    (deployment.submit, "submit eyJwcm9wb3NhbCI6 --url http://mnemo:8000"),
    (reading.report, "report --db sqlite:///shop.db --out report.html"),
    (reading.head, "head --db sqlite:///shop.db"),
    (reading.verify, "verify --db sqlite:///shop.db"),
)

for _command, _example in _COMMANDS:
    app.command(epilog=f"Example: mnemo {_example}")(_command)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    A user's mistake gets one line on standard error and status 2, never a traceback.
    """
    if arguments is None:
        arguments = sys.argv[1:]
    try:
        status = app(list(arguments) or ["--help"], prog_name="mnemo", standalone_mode=False)
        sys.stdout.flush()
    except MnemoError as error:
        complain(str(error))
        return 2
    except typer.TyperException as error:
        complain(f"{error.format_message().rstrip('.')}. See --help.")
        return 2
    except (typer.Abort, KeyboardInterrupt):
        return 130
    except BrokenPipeError:
        # Whoever read the output has had enough, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    return status if isinstance(status, int) else 0
