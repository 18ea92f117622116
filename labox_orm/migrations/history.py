"""Reading which schema version an application's revisions lead to."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from pathlib import Path

from alembic.script import Script, ScriptDirectory

_PACKAGE = "labox_orm.migrations"


def declared_version(scripts: ScriptDirectory, upgrade_token: str) -> int | None:
    """Follow the `upgrade` and `downgrade` calls from base to heads. None means no sources."""
    version = 0
    for script in reversed(list(scripts.walk_revisions())):
        if not script.path.endswith(".py"):
            return None
        for function, to in _calls(script, upgrade_token):
            version = max(version, to) if function == "upgrade" else min(version, to)
    return version


def _calls(script: Script, upgrade_token: str) -> Iterator[tuple[str, int]]:
    source = Path(script.path).read_bytes()
    if b"labox_orm" not in source:
        return
    module = ast.parse(source)
    aliases = dict(_aliases(module))
    for function in _upgrade_functions(module, upgrade_token):
        for call in ast.walk(function):
            if not isinstance(call, ast.Call):
                continue
            first, dot, rest = ast.unparse(call.func).partition(".")
            package, _, name = f"{aliases.get(first, first)}{dot}{rest}".rpartition(".")
            if package == _PACKAGE and name in ("upgrade", "downgrade"):
                to = next((k.value for k in call.keywords if k.arg == "to"), None)
                constant = getattr(script.module, to.id, None) if isinstance(to, ast.Name) else None
                if isinstance(value := getattr(to, "value", constant), int):
                    yield name, value


def _aliases(module: ast.Module) -> Iterator[tuple[str, str]]:
    for node in ast.walk(module):
        if isinstance(node, ast.Import):
            yield from ((alias.asname, alias.name) for alias in node.names if alias.asname)
        elif isinstance(node, ast.ImportFrom):
            yield from ((a.asname or a.name, f"{node.module}.{a.name}") for a in node.names)


def _upgrade_functions(module: ast.Module, upgrade_token: str) -> list[ast.FunctionDef]:
    functions = [node for node in module.body if isinstance(node, ast.FunctionDef)]
    # Alembic's multidb template has a function for each database.
    own = f"upgrade_{upgrade_token.removesuffix('_upgrades')}"
    return [f for f in functions if f.name == own] or [
        f for f in functions if "downgrade" not in f.name
    ]
