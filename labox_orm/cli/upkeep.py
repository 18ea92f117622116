"""The commands that look after a database, its tables' version and its storages."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict
from datetime import timedelta
from itertools import groupby
from typing import Annotated, Any, TypeVar

import typer
from sqlalchemy import Engine, select

from labox_orm import db, migrations, orm, upkeep
from labox_orm.cli.options import Despite, Options, Shard, duration_option, manifest_id
from labox_orm.cli.options import shard as parse_shard
from labox_orm.cli.output import (
    complain,
    print_fields,
    print_json,
    progress_bars,
    say,
    without_secrets,
)
from labox_orm.cli.setup import Setup, import_object, set_up
from labox_orm.core import INLINE, ConfigurationError

R = TypeVar("R")

_PROBLEMS_SHOWN = 100
_ROWS_SHOWN = 20


def verify(
    options: Options,
    quick: Annotated[bool, typer.Option("--quick", help="Check only presence and size.")] = False,
    shard: Shard = None,
) -> int:
    """Read every content and check it against its hash."""
    with set_up(options) as setup:
        report = _run(setup, upkeep.verify, quick=quick, shard=parse_shard(shard))
    return _print(report, options.as_json)


def repair(
    options: Options,
    source: Annotated[
        str | None, typer.Option(metavar="LOCATION", help="A backup of the storage to copy from.")
    ] = None,
) -> int:
    """Put back missing and damaged objects, from a mirror or a backup, and fill a new mirror."""
    with set_up(options) as setup:
        report = _run(setup, upkeep.repair, source)
    return _print(report, options.as_json)


def collect(
    options: Options,
    apply: Annotated[bool, typer.Option("--apply", help="Really remove.")] = False,
    grace: Annotated[timedelta, duration_option("How long to keep what nothing refers to.")] = "7d",  # type: ignore[assignment]
    shard: Shard = None,
    despite: Despite = None,
) -> int:
    """Remove what nothing refers to. Without --apply, only say what would go."""
    with set_up(options) as setup:
        report = _run(
            setup,
            upkeep.collect,
            grace=grace,
            dry_run=not apply,
            shard=parse_shard(shard),
            despite=despite or (),
        )
    code = _print(report, options.as_json)
    if report.objects_inherited and report.ok and "inherited" not in (despite or ()):
        complain(
            "Objects from before `labox-orm claim` are never removed. If the original database is "
            "out of use for good, run `labox-orm claim --take-over`."
        )
    if not apply and not options.as_json:
        say()
        say("Nothing was changed. Add --apply to do this.")
    return code


def erase(
    options: Options,
    manifests: Annotated[list[str], typer.Argument(help="The ids of the manifests.")],
    despite: Despite = None,
) -> int:
    """Remove manifests that no row refers to, their earlier versions and their bytes, now."""
    ids = list(map(manifest_id, manifests))
    with set_up(options) as setup:
        report = _run(setup, upkeep.erase, *ids, despite=despite or ())
    return _print(report, options.as_json)


def move(
    options: Options,
    source: Annotated[str, typer.Argument(help="A storage's name, such as labox.file@v1.")],
    target: Annotated[str, typer.Argument(help="Another, such as labox.s3@v1.")],
) -> int:
    """Move all objects from one storage to another. Give both with --storage or --app."""
    with set_up(options) as setup:
        for name in (source, target):
            if name not in (*setup.registry.storages, INLINE):
                raise ConfigurationError(
                    f"No storage is named {name!r} (known: {list(setup.registry.storages)}). Give "
                    "both storages with --storage or --app, and their names as the arguments: "
                    "move labox.file@v1 labox.s3@v1 --storage ./blobs --storage s3://bucket/prefix"
                )
        report = _run(setup, upkeep.move, source, target)
    return _print(report, options.as_json)


def backfill(
    options: Options,
    source: Annotated[str, typer.Argument(help="The old attribute, such as Run.old_json.")],
    target: Annotated[str, typer.Argument(help="The attribute to fill, such as Run.trial.")],
    convert: Annotated[
        str | None,
        typer.Option(metavar="MODULE:FUNCTION", help="Makes the new value from the old one."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Compute a derived column again for all rows.")
    ] = False,
) -> int:
    """Fill a storable column from an old one, or a derived one from its source. Needs --app."""
    function = import_object(convert) if convert else None
    if convert and not callable(function):
        raise ConfigurationError(f"--convert takes MODULE:FUNCTION, and {convert} is no function.")
    with set_up(options) as setup:
        old, new = setup.find_attribute(source), setup.find_attribute(target)
        report = _run(setup, orm.backfill, old, new, convert=function, overwrite=overwrite)
    return _print(report, options.as_json)


def rewrite(
    options: Options,
    columns: Annotated[
        list[str] | None,
        typer.Argument(help="Storable attributes, such as Run.trial. By default all."),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Write nothing, and only find the problems.")
    ] = False,
) -> int:
    """Save values again in today's form, and name the rows that do not fit. Needs --app."""
    with set_up(options) as setup:
        targets = [setup.find_attribute(name) for name in columns or ()] or setup.all_entities()
        report = _run(setup, orm.rewrite, *targets, dry_run=dry_run)
    return _print(report, options.as_json)


def claim(
    options: Options,
    take_over: Annotated[
        bool,
        typer.Option(
            "--take-over", help="Own the original's objects: after a move, a failover or a restore."
        ),
    ] = False,
) -> None:
    """Let a copy of a database collect what it writes itself, and nothing of the original's."""
    with set_up(options) as setup, setup.engine.begin() as connection:
        upkeep.claim(connection, take_over=take_over)
        home = connection.execute(
            select(*db.tables.schema.c["database_id", "location", "address"])
        ).one()
        locations = [one.location for one in setup.registry.storages.values() if one.location]
    where = " and ".join(map(repr, locations)) or "the storages"
    if take_over:
        complain(
            f"Warning: `collect` now removes from {where} what this database has no row for. If "
            "the original is still in use, run `labox-orm claim` without --take-over at once."
        )
    else:
        complain(
            f"Warning: what is in {where} from before now will be read, but never removed. The "
            "`collect` of release 1 does not know that rule, so never run it on this database. If "
            "the original is out of use for good, run `labox-orm claim --take-over`."
        )
    options.print(home._asdict() | {"database_id": home.database_id.hex})


def upgrade(options: Options) -> None:
    """Make or upgrade the labox tables. First replace every process that runs release 1."""
    with set_up(options) as setup:
        options.print(_migrate(setup.engine, "upgrade", db.VERSION))


def downgrade(
    options: Options,
    to: Annotated[int, typer.Option(min=1, help="The version. Release 1 needs 1.")],
) -> None:
    """Take the labox tables back to an earlier version, unless anything needs the present one."""
    with set_up(options) as setup:
        options.print(_migrate(setup.engine, "downgrade", to))


def _migrate(engine: Engine, direction: str, to: int) -> dict[str, int]:
    # Alembic is imported here, so that the other commands start sooner.
    from alembic.migration import MigrationContext
    from alembic.operations import Operations

    with db.connect(engine, direction) as database:
        # This has a transaction of its own, or its lock would hold up another run of the command.
        with database.reading() as connection:
            previous = migrations.installed_version(connection)
        with database.reading() as connection:
            with Operations.context(MigrationContext.configure(connection)):
                getattr(migrations, direction)(to=to)
            db.database_id(connection)  # This raises unless this code can use the tables now.
            return {
                "previous_version": previous,
                "version": migrations.installed_version(connection),
            }


def _run(setup: Setup, job: Callable[..., R], *args: object, **kwargs: object) -> R:
    with progress_bars() as progress:
        return job(setup.engine, *args, **kwargs, registry=setup.registry, progress=progress)


def _print(report: Any, as_json: bool) -> int:
    """Print a report, and return the exit code."""
    fields = asdict(report)
    problems = [{**it, "message": without_secrets(it["message"])} for it in fields.pop("problems")]
    if as_json:
        for problem in problems:
            if "rows" in problem:
                problem["rows"] = [row._asdict() for row in problem["rows"]]
        print_json({"ok": report.ok, **fields, "problems": problems})
    else:
        print_fields({**fields, "problems": len(problems)})
        if problems:
            say()
        for problem in problems[:_PROBLEMS_SHOWN]:
            say(_subject(problem) + problem["message"])
            _print_rows(problem.get("rows", ()))
        if len(problems) > _PROBLEMS_SHOWN:
            say(f"And {len(problems) - _PROBLEMS_SHOWN} more, which --json lists.")
    return 0 if report.ok else 1


def _print_rows(rows: Sequence[upkeep.AffectedRow]) -> None:
    for (table, column), found in groupby(rows, key=lambda row: row[:2]):
        keys = [str(row.primary_key) for row in found]
        more = f" and {len(keys) - _ROWS_SHOWN} more, which --json lists" * (
            len(keys) > _ROWS_SHOWN
        )
        say(f"  Rows of {table}.{column}: {', '.join(keys[:_ROWS_SHOWN])}{more}")


def _subject(problem: dict[str, Any]) -> str:
    """Return the start of a problem's line: its kind, or its row and column."""
    if "kind" in problem:
        return f"{problem['kind']}: "
    row = None if problem["key"] is None else f"Row {problem['key']}"
    subject = " of ".join(filter(None, (row, problem["column"])))
    return subject and f"{subject}: "
