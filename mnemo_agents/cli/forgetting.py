"""The commands that make a store forget: `erase` and `prune`. They need no policy."""

import re
from datetime import timedelta
from typing import Annotated

import typer

from mnemo_agents.cli.options import DEFAULT_DB, By, Db, DryRun, Json, operator
from mnemo_agents.cli.terminal import complain, emit, say
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.forgetting import Erasure, Pruning
from mnemo_agents.model.names import DEFAULT_TENANT

_UNITS = {"s": "seconds", "h": "hours", "d": "days", "w": "weeks"}
_VERDICTS_BETWEEN_REPORTS = 5000


def erase(
    *,
    thread: Annotated[str | None, typer.Option(metavar="ID", help="A conversation.")] = None,
    caller: Annotated[str | None, typer.Option(metavar="NAME", help="A person.")] = None,
    entity: Annotated[str | None, typer.Option(metavar="NAME", help="As in order:17.")] = None,
    tenant: Annotated[str, typer.Option(metavar="NAME", help="The subject's.")] = DEFAULT_TENANT,
    keep: Annotated[
        list[str] | None,
        typer.Option(metavar="FIELD", help="Leave this field. It may be repeated."),
    ] = None,
    by: By = None,
    dry_run: DryRun = False,
    db: Db = DEFAULT_DB,
    json: Json = False,
) -> None:
    """Erase a thread, a caller or an entity for good. No rule is loosened by it."""
    from mnemo_agents import forgetting
    from mnemo_agents.gate import without_policy

    subject = forgetting.subject_of(tenant, thread=thread, caller=caller, entity=entity)
    with without_policy(db) as committer:
        asker = by or operator() or ""
        erasure = forgetting.erase(committer, subject, asker, keep or (), dry_run=dry_run)

    if not erasure:
        raise MnemoError(
            f"Nothing matches the {subject.kind} {subject.name} in the tenant {tenant}. Check the "
            "name and --tenant, unless it is erased already."
        )
    if json:
        emit(erasure)
    else:
        _say_erasure(erasure)


def _say_erasure(erasure: Erasure) -> None:
    counts = f"{len(erasure.verdicts):,} verdicts and {len(erasure.records):,} records"
    if erasure.id is None:
        say(f"This would erase {counts}. Nothing was changed.")
        for verdict_id in erasure.verdicts:
            say(f"  {verdict_id}")
    else:
        say(f"Erased {counts}. The verdict {erasure.id} logs it.")
    if erasure.withdrawn:
        say(f"Withdrawn from approval: {', '.join(erasure.withdrawn)}")
    if erasure.shared:
        say(f"Others use these too, so their names stay: {', '.join(erasure.shared)}")


def prune(
    *,
    older_than: Annotated[str, typer.Option(metavar="AGE", help="As in 90d, 12w or 36h.")],
    by: By = None,
    dry_run: DryRun = False,
    db: Db = DEFAULT_DB,
    json: Json = False,
) -> None:
    """Drop every tenant's old history. It may be stopped, and run again."""
    from mnemo_agents import forgetting
    from mnemo_agents.gate import without_policy

    age = read_age(older_than)
    reported = 0

    def report(so_far: Pruning) -> None:
        nonlocal reported
        if so_far.verdicts - reported >= _VERDICTS_BETWEEN_REPORTS:
            reported = so_far.verdicts
            complain(f"{reported:,} verdicts so far.")

    with without_policy(db) as committer:
        pruning = forgetting.prune(committer, age, by or operator(), report, dry_run=dry_run)
    if json:
        emit(pruning)
    else:
        say_pruning(pruning, dry_run=dry_run)


def say_pruning(pruning: Pruning, *, dry_run: bool = False) -> None:
    """Print what a pruning has dropped."""
    say(
        f"{'This would drop' if dry_run else 'Dropped'} {pruning.verdicts:,} verdicts and "
        f"{pruning.effects:,} effects from before {pruning.before:%Y-%m-%d %H:%M:%S %Z}. "
        f"{pruning.kept:,} of that age are still needed."
    )


def read_age(text: str) -> timedelta:
    """Read an age such as `90d`, or raise `MnemoError`. A bare number is refused."""
    from mnemo_agents.forgetting import check_age

    found = re.fullmatch(r"([0-9]{1,8}) ?([shdw])", text.strip())
    if found is None:
        raise MnemoError(f"{text!r:.40} is not an age. Give a number and a unit, as in 90d or 36h.")
    age = timedelta(**{_UNITS[found[2]]: int(found[1])})
    check_age(age)
    return age
