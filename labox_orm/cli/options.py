"""The options that commands share, and the values that people type."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from functools import wraps
from typing import Annotated, Any
from uuid import UUID

import typer

from labox_orm.cli.output import print_fields, print_json

SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_SPAN = r"([0-9]+(?:\.[0-9]+)?)([smhdw])"
_CENTURY = 36_500 * SECONDS["d"]

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]


@dataclass(frozen=True)
class Options:
    """The options of every command that works on a database."""

    database: Annotated[
        str | None, typer.Option("--database", metavar="URL", help="By default LABOX_DATABASE_URL.")
    ] = None
    storage: Annotated[
        list[str] | None,
        typer.Option(
            "--storage",
            metavar="LOCATION",
            help="A folder or a URL, or NAME=LOCATION. Repeatable. By default LABOX_STORAGE_URL.",
        ),
    ] = None
    mirror: Annotated[
        list[str] | None,
        typer.Option(
            "--mirror",
            metavar="LOCATION",
            help="The storage's mirror, or NAME=LOCATION. Repeatable. By default LABOX_MIRROR_URL.",
        ),
    ] = None
    app: Annotated[
        list[str] | None,
        typer.Option(
            "--app",
            metavar="MODULE",
            help="A module to import for its models, storages and engine. Repeatable.",
        ),
    ] = None
    as_json: AsJson = False

    def print(self, fields: dict[str, Any]) -> None:
        (print_json if self.as_json else print_fields)(fields)


def with_options(command: Callable[..., int | None]) -> Callable[..., int | None]:
    """Show Typer the fields of `Options` instead of the command's first parameter."""
    _, *own = inspect.signature(command, eval_str=True).parameters.values()
    shared = inspect.signature(Options, eval_str=True).parameters

    @wraps(command)
    def run(**arguments: Any) -> int | None:
        options = Options(**{name: arguments.pop(name) for name in shared})
        return command(options, **arguments)

    run.__signature__ = inspect.Signature([*own, *shared.values()])  # type: ignore[attr-defined]
    return run


def manifest_id(text: str) -> UUID:
    try:
        return UUID(text.strip())
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a manifest's id, as `ls` lists them") from None


ManifestId = Annotated[
    UUID, typer.Argument(parser=manifest_id, metavar="MANIFEST", help="The manifest's id.")
]


def shard(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", text.strip())):
        raise typer.BadParameter(f"{text!r} is not a shard such as 0/4", param_hint="--shard")
    return int(match[1]), int(match[2])


Shard = Annotated[
    str | None, typer.Option(metavar="I/N", help="Do one of N shares of the work, from 0 to N-1.")
]
Despite = Annotated[
    list[str] | None,
    typer.Option(metavar="KIND", help="Go on though there are problems of this kind. Repeatable."),
]


def duration(text: str) -> timedelta:
    spans = text.replace(" ", "")
    if not re.fullmatch(rf"0|({_SPAN})+", spans):
        raise typer.BadParameter(f"{text!r} is not a duration such as 7d, 12h, 1h30m, 45s or 0")
    seconds = sum(float(number) * SECONDS[unit] for number, unit in re.findall(_SPAN, spans))
    if seconds > _CENTURY:
        raise typer.BadParameter(f"{text!r} is more than 100 years")
    return timedelta(seconds=seconds)


def duration_option(help: str) -> Any:
    return typer.Option(parser=duration, metavar="DURATION", help=help)
