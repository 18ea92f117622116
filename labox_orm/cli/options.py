"""The options that commands share, and the values that people type."""

from __future__ import annotations

import re
from datetime import timedelta
from typing import Annotated, Any
from uuid import UUID

import typer

SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_SPAN = r"([0-9]+(?:\.[0-9]+)?)([smhdw])"
_CENTURY = 36_500 * SECONDS["d"]

Database = Annotated[
    str | None,
    typer.Option("--database", metavar="URL", help="By default LABOX_DATABASE_URL."),
]
Storages = Annotated[
    list[str] | None,
    typer.Option(
        "--storage",
        metavar="LOCATION",
        help="A folder or a URL, or NAME=LOCATION. Repeatable. By default LABOX_STORAGE_URL.",
    ),
]
Apps = Annotated[
    list[str] | None,
    typer.Option(
        "--app",
        metavar="MODULE",
        help="A module to import for its models, storages and engine. Repeatable.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]


def _manifest_id(text: str) -> UUID:
    try:
        return UUID(text.strip())
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a manifest's id, as `ls` lists them") from None


ManifestId = Annotated[
    UUID, typer.Argument(parser=_manifest_id, metavar="MANIFEST", help="The manifest's id.")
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
