"""Programs written against release 1 keep working. api.txt lists its names, and never changes."""

import ast
import inspect
import pkgutil
import subprocess
from dataclasses import fields, is_dataclass
from inspect import Parameter, Signature
from pathlib import Path

import pytest

from tests.fixtures.release1 import ARCHIVE, COMMIT, ROOT, files_of

LINES = Path(__file__).with_name("api.txt").read_text().splitlines()
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
STARRED = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def parse(text):
    """Return a listed signature, with each default as its source text."""
    tree = ast.parse(f"def listed{text}: pass")
    arguments = tree.body[0].args
    for defaults in (arguments.defaults, arguments.kw_defaults):
        defaults[:] = [it and ast.Constant(ast.unparse(it)) for it in defaults]
    exec(compile(ast.fix_missing_locations(tree), "api.txt", "exec"), scope := {})
    return inspect.signature(scope["listed"])


def breaks(listed: Signature, function):
    """Yield the ways in which a call that fitted `listed` would now fail, or mean another thing."""
    today = inspect.signature(function)
    parameters = list(listed.parameters.values())
    plain = [it for it in parameters if it.kind not in STARRED]
    kinds = {it.kind for it in today.parameters.values()}
    yield from (f"{it} is gone" for it in parameters if it.kind in set(STARRED) - kinds)
    required = [it for it in plain if it.default is it.empty]
    for chosen in (plain, required):
        for by_position in (POSITIONAL, POSITIONAL[:1]):
            args = [it.name for it in chosen if it.kind in by_position]
            kwargs = {it.name: it.name for it in chosen if it.kind not in by_position}
            try:
                bound = today.bind(*args, **kwargs).arguments
            except TypeError as error:
                yield str(error)
                continue
            for it in chosen:
                if it.kind is not it.POSITIONAL_ONLY and bound.get(it.name) != it.name:
                    yield f"{it.name} has moved"
    for it in plain:
        if it.default is not it.empty and it.name in today.parameters:
            default = repr(today.parameters[it.name].default)
            if default != it.default:
                yield f"the default of {it.name} is now {default}"


def find(path):
    """Return what a dotted name stands for. A method comes with its `self` or `cls`."""
    owner_path, _, name = path.rpartition(".")
    owner = pkgutil.resolve_name(owner_path)
    if inspect.ismodule(owner):
        assert name in owner.__all__
        return getattr(owner, name)
    if is_dataclass(owner) and name in {field.name for field in fields(owner)}:
        return None
    member = inspect.getattr_static(owner, name)
    return getattr(member, "__func__", member)


def test_every_listed_name_exists_and_every_listed_call_binds():
    problems = []
    for line in LINES:
        path, _, rest = line.partition(" ")
        found = find(path)
        if rest.startswith("= "):
            problems += [f"{path} is now {found}"] * (found != rest[2:])
        elif rest:
            function = inspect.unwrap(found)
            if inspect.iscoroutinefunction(function) != rest.startswith("async "):
                problems.append(f"{path} is awaited otherwise")
            listed = parse(rest.removeprefix("async "))
            problems += [f"{path}: {it}" for it in breaks(listed, function)]
    assert (len(LINES), problems) == (554, [])


@pytest.mark.parametrize(
    ("function", "is_break"),
    [
        (lambda a, /, b, c=1, *, d=None: 0, False),
        (lambda renamed, /, b, c=1, new=2, *, other=3, d=None: 0, False),
        (lambda a, b, c=1, d=None: 0, False),
        (lambda a, /, b, c=2, *, d=None: 0, True),
        (lambda a, /, b, c=1: 0, True),
        (lambda a, /, b, c=1, *, d=None, new: 0, True),
        (lambda a, /, b, new=0, c=1, *, d=None: 0, True),
        (lambda a, /, b, *, c=1, d=None: 0, True),
        (lambda a, b, /, c=1, *, d=None: 0, True),
        (lambda a, /, b, c, *, d=None: 0, True),
    ],
)
def test_check_tells_an_addition_from_a_break(function, is_break):
    assert any(breaks(parse("(a, /, b, c=1, *, d=None)"), function)) is is_break


def test_archive_is_release_1():
    try:
        made = subprocess.run(
            ["git", "archive", COMMIT, "labox_orm", "pyproject.toml"],
            cwd=ROOT,
            capture_output=True,
            check=True,
        )
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("This checkout has no history.")
    assert files_of(made.stdout) == files_of(ARCHIVE.read_bytes())
