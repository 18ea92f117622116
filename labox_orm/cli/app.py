"""The list of commands, and how each way of ending becomes one line and an exit code."""

from __future__ import annotations

import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from typing import Annotated

import typer
from sqlalchemy.exc import DBAPIError

from labox_orm.cli import browse, class_ids, export, upkeep
from labox_orm.cli.options import with_options
from labox_orm.cli.output import complain, hide_secrets_of, print_json, without_secrets
from labox_orm.core import (
    ConfigurationError,
    LaboxError,
    NotRegisteredError,
    SchemaError,
    WrongTypeError,
)

_FAILED, _BAD_USAGE, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141

_app = typer.Typer(add_completion=False, context_settings={"help_option_names": ["-h", "--help"]})
for _command in (
    browse.ls,
    browse.show,
    export.export,
    browse.stats,
    upkeep.verify,
    upkeep.repair,
    upkeep.collect,
    upkeep.erase,
    upkeep.move,
    upkeep.backfill,
    upkeep.rewrite,
    upkeep.claim,
    upkeep.upgrade,
    upkeep.downgrade,
):
    _app.command()(with_options(_command))
_app.command()(class_ids.ids)


def _print_version(wanted: bool) -> None:
    if wanted:
        print("labox-orm", version("labox-orm"))
        raise typer.Exit


@_app.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Look into and look after what labox-orm has stored."""


_COMMAND = typer.main.get_command(_app)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    hide_secrets_of(arguments)

    def fail(message: str, code: int, error: BaseException) -> int:
        complain(message if code == _INTERRUPTED else f"Error: {message}")
        if "--json" in arguments:
            details = {"type": type(error).__name__, "message": without_secrets(message)}
            print_json({"ok": False, "error": details})
        return code

    try:
        with warnings.catch_warnings(), _interrupted_by_sigterm():
            warnings.showwarning = lambda message, *_, **__: complain(f"Warning: {message}")
            code = _run(arguments)
            sys.stdout.flush()
            return code
    except KeyboardInterrupt as error:
        return fail(
            "Interrupted. Nothing is lost: run the command again to go on.", _INTERRUPTED, error
        )
    except BrokenPipeError:
        # Python flushes once more at exit, which would fail again.
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except Exception as error:
        if os.environ.get("LABOX_TRACEBACK"):
            print(without_secrets(traceback.format_exc()), file=sys.stderr)
        message, code = _explain(error)
        return fail(message, code, error)


def _run(arguments: list[str]) -> int:
    # Not through `_app()`, whose own messages quote the arguments, passwords and all.
    try:
        with _COMMAND.make_context("labox-orm", _command_first(arguments) or ["--help"]) as context:
            return int(_COMMAND.invoke(context) or 0)
    except typer.Exit as done:
        return done.exit_code if arguments else _BAD_USAGE


def _command_first(arguments: list[str]) -> list[str]:
    """Let the options that commands share come before the command too."""
    index = 0
    while index < len(arguments):
        name, has_value, _ = arguments[index].partition("=")
        if name not in ("--database", "--storage", "--mirror", "--app", "--json"):
            return [arguments[index], *arguments[:index], *arguments[index + 1 :]]
        index += 1 if has_value or name == "--json" else 2
    return arguments


def _explain(error: Exception) -> tuple[str, int]:
    if isinstance(error, ConfigurationError | NotRegisteredError | SchemaError | WrongTypeError):
        return str(error), _BAD_USAGE
    # This is an error of Click, of which newer versions of Typer have their own copy.
    if hasattr(error, "format_message"):
        path = getattr(getattr(error, "ctx", None), "command_path", "labox-orm")
        text = error.format_message()
        return f"{text}{'' if text[-1:] in '.?' else '.'} See `{path} --help`.", _BAD_USAGE
    if isinstance(error, DBAPIError):
        reason = str(error.orig).strip().partition("\n")[0]
        return f"The database failed: {reason}", _FAILED
    if isinstance(error, LaboxError | OSError):
        return str(error), _FAILED
    return f"{type(error).__name__}: {error} (LABOX_TRACEBACK=1 shows where)", _FAILED


@contextmanager
def _interrupted_by_sigterm() -> Iterator[None]:
    """Unwind on a scheduler's signal as on Ctrl-C, so that nothing half written stays."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
