"""`ids`: a linter for class ids. It reads source files and never runs them.

`--fix` must change no byte but those of the placeholders, in a file of any encoding. Decoding and
encoding again could change others, so a placeholder is found in the bytes by counting the dots
before it. The new bytes are written only if they parse to the old syntax tree with the new ids.
"""

from __future__ import annotations

import ast
import os
import shutil
import tempfile
import tokenize
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated

import typer

from labox_orm.cli.options import AsJson
from labox_orm.cli.output import print_json, say
from labox_orm.core import (
    CLASS_ID_PLACEHOLDER,
    MIN_ID_DIGITS,
    ConfigurationError,
    class_id_digits,
    fresh_class_id,
)

_NOT_SOURCE = ("__pycache__", "build", "dist", "node_modules", "site-packages")


@dataclass(frozen=True)
class _Definition:
    path: Path
    line: int
    name: str
    class_id: object
    dots_before: int
    """How many dots the file has before the id."""

    def finding(self, kind: str, message: str) -> _Finding:
        return _Finding(str(self.path), self.line, kind, self.name, f"{self.name} {message}")


@dataclass(frozen=True, order=True)
class _Finding:
    path: str
    line: int
    kind: str
    name: str | None
    message: str


def ids(
    paths: Annotated[
        list[Path] | None, typer.Argument(help="Files and folders. By default this folder.")
    ] = None,
    fix: Annotated[bool, typer.Option("--fix", help="Give each placeholder a fresh id.")] = False,
    as_json: AsJson = False,
) -> int:
    """Find placeholder, short, invalid and duplicate class ids in source files."""
    definitions: list[_Definition] = []
    problems: list[_Finding] = []
    fixed: list[_Finding] = []
    for path in _files(paths or [Path()]):
        try:
            found = _definitions(path, data := path.read_bytes())
            definitions += found
            if fix and any(map(_is_placeholder, found)):
                definitions[-len(found) :] = new = _fix(path, data, found)
                fixed += [
                    it.finding("fixed", f'now has class_id="{it.class_id}".')
                    for it in new
                    if it not in found
                ]
        except (OSError, SyntaxError, ValueError, RecursionError) as error:
            reason = getattr(error, "strerror", None) or getattr(error, "msg", None) or error
            line = getattr(error, "lineno", None) or 1
            problems.append(_Finding(str(path), line, "skipped", None, f"{reason}."))
    problems = sorted([*problems, *_problems(definitions)])
    if as_json:
        lists = {"fixed": list(map(asdict, fixed)), "problems": list(map(asdict, problems))}
        print_json({"ok": not problems, "classes": len(definitions), **lists})
    else:
        for it in (*fixed, *problems):
            say(f"{it.path}:{it.line}: {it.kind}: {it.message}")
        say(f"Classes: {len(definitions)}. Fixed: {len(fixed)}. Problems: {len(problems)}.")
    return 1 if problems else 0


def _problems(definitions: Iterable[_Definition]) -> Iterator[_Finding]:
    owners: dict[str, list[_Definition]] = defaultdict(list)
    for it in definitions:
        if _is_placeholder(it):
            yield it.finding("placeholder", "has no class id yet. --fix gives it one.")
        elif (digits := class_id_digits(it.class_id)) is None:
            yield it.finding("invalid", f"needs 8 to 32 hex digits, not {it.class_id!r:.60}.")
        else:
            owners[digits.ljust(32, "0")].append(it)
            if len(digits) < MIN_ID_DIGITS:
                padded = digits.ljust(MIN_ID_DIGITS, "0")
                yield it.finding("short", f'has a short id. "{padded}" keeps what is stored.')
    for first, *others in owners.values():
        for it in others:
            # One class may be defined in each branch of an `if`.
            if (it.path, it.name) != (first.path, first.name):
                yield it.finding(
                    "duplicate",
                    f"has the id of {first.name} ({first.path}:{first.line}). Give the one that "
                    f'has stored nothing class_id="{CLASS_ID_PLACEHOLDER}", and run --fix.',
                )


def _is_placeholder(definition: _Definition) -> bool:
    return definition.class_id in (CLASS_ID_PLACEHOLDER, ...)


def _files(paths: Iterable[Path]) -> list[Path]:
    found: dict[str, Path] = {}
    for path in paths:
        if not path.exists():
            raise ConfigurationError(f"There is no file or folder {path}.")
        for file in _walk(path) if path.is_dir() else [path]:
            found.setdefault(os.path.realpath(file), file)
    return list(found.values())


def _walk(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if path.is_dir():
            is_built = path.name in _NOT_SOURCE and not os.path.exists(path / "__init__.py")
            is_environment = any(os.path.exists(path / it) for it in ("pyvenv.cfg", "conda-meta"))
            if not (is_built or is_environment or path.is_symlink()) and os.access(path, os.R_OK):
                yield from _walk(path)
        elif path.suffix == ".py" and path.is_file():
            yield path


def _parse(data: bytes) -> tuple[str, ast.Module]:
    """Return a file's text as Python reads it, with one kind of line break, and its tree."""
    if b"\0" in data:
        raise ValueError("Python cannot read UTF-16 or NUL bytes. Save the file as UTF-8")
    encoding, _ = tokenize.detect_encoding(iter(data.splitlines(keepends=True)).__next__)
    try:
        text = data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        message = f"This is not {error.encoding}. Save the file so, or declare its encoding"
        raise SyntaxError(message, (None, line, None, None)) from None
    with warnings.catch_warnings(action="ignore"):
        return text, ast.parse(text)


def _definitions(path: Path, data: bytes) -> list[_Definition]:
    if b"class_id" not in data.replace(b"\0", b""):
        return []
    text, tree = _parse(data)
    lines = text.encode().split(b"\n")  # The parser counts columns in UTF-8 bytes.
    found = []
    for name, value in _keywords(tree, ""):
        before = [*lines[: value.lineno - 1], lines[value.lineno - 1][: value.col_offset]]
        dots = sum(line.count(b".") for line in before)
        found.append(_Definition(path, value.lineno, name, value.value, dots))
    return found


def _keywords(node: ast.AST, scope: str) -> Iterator[tuple[str, ast.Constant]]:
    """Yield each class that has a literal id, by its qualified name."""
    if isinstance(node, ast.ClassDef):
        for keyword in node.keywords:
            match keyword:
                case ast.keyword("class_id", ast.Constant() as value) if value.value is not None:
                    yield scope + node.name, value
    if isinstance(node, ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef):
        scope += f"{node.name}."
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.expr):
            yield from _keywords(child, scope)


def _fix(path: Path, data: bytes, found: list[_Definition]) -> list[_Definition]:
    """Replace the placeholders and no other byte. Return the definitions as they then are."""
    pieces = data.split(b".")
    wanted = list(found)
    # Going backwards keeps the count of dots true for the placeholders that are still to come.
    for index, it in reversed(list(enumerate(found))):
        if _is_placeholder(it):
            class_id, at = fresh_class_id(), it.dots_before
            literal = f'"{class_id}"' if it.class_id is ... else class_id
            pieces[at : at + 4] = [literal.encode().join([pieces[at], *pieces[at + 3 : at + 4]])]
            wanted[index] = replace(it, class_id=class_id)
    new = b".".join(pieces)
    with suppress(SyntaxError):
        if _dump_tree(new) == _dump_tree(data, wanted):
            _write(path.resolve(), new)
            return wanted
    raise ValueError("The placeholders cannot be replaced safely here. Do it by hand")


def _dump_tree(data: bytes, definitions: list[_Definition] | None = None) -> str:
    """Describe a file's syntax tree, or the one that it would have with these ids."""
    _, tree = _parse(data)
    for (_, value), it in zip(_keywords(tree, ""), definitions or (), strict=False):
        value.value = it.class_id  # type: ignore[assignment]
    return ast.dump(tree)


def _write(path: Path, data: bytes) -> None:
    """Swap the file in one step, so that a full disk cannot leave half of it."""
    if not os.access(path, os.W_OK):
        raise ValueError("The file is read-only")
    handle, name = tempfile.mkstemp(dir=path.parent, prefix=".labox-")
    try:
        with open(handle, "wb") as file:
            file.write(data)
        shutil.copymode(path, name)
        os.replace(name, path)
    finally:
        Path(name).unlink(missing_ok=True)
