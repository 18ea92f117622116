"""Every model of five packages loads exactly. `-s` shows the counts."""

import os
import pkgutil
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import is_dataclass
from importlib import import_module
from inspect import isabstract
from typing import Any

import pytest
from pydantic import BaseModel
from typing_extensions import is_typeddict

from labox_orm import SerializationError
from tests.codec.support import get, put
from tests.stacks.models.generate import Generator
from tests.stacks.models.state import state

THOROUGH = bool(os.environ.get("LABOX_TEST_THOROUGH"))
# The parts of each package that have its data, and the step between the modules of a quick run.
PACKAGES = {
    "openai": (["openai.types"], 100),
    "anthropic": (["anthropic.types"], 100),
    "langchain-core": (
        [
            f"langchain_core.{name}"
            for name in ("messages", "outputs", "documents", "agents", "prompt_values", "prompts")
        ],
        3,
    ),
    "pydantic-ai": (
        [f"pydantic_ai.{name}" for name in ("messages", "usage", "settings", "tools")],
        1,
    ),
    "fhir.resources": (["fhir.resources"], 100),
}


def modules_in(name, paths):
    """List modules without importing them, which a quick run has no time for."""
    yield name
    for it in pkgutil.iter_modules(paths):
        inner = [os.path.join(it.module_finder.path, it.name)] if it.ispkg else []
        yield from modules_in(f"{name}.{it.name}", inner)


def classes_of(package):
    roots, step = PACKAGES[package]
    names = [
        it for at in roots for it in modules_in(at, getattr(import_module(at), "__path__", []))
    ]
    for name in names if THOROUGH else names[::step]:
        for cls in list(vars(import_module(name)).values()):
            is_own = isinstance(cls, type) and cls.__module__ == name and not isabstract(cls)
            if is_own and (issubclass(cls, BaseModel) or is_dataclass(cls) or is_typeddict(cls)):
                yield cls


def instances_of(cls):
    """Yield a valid one and, of a model, one that is constructed and one that is off its spec."""
    unvalidated = [{"raw": True}, {"raw": True, "wild": True}]
    modes = [{}, *unvalidated] if issubclass(cls, BaseModel) else [{}]
    for mode in modes:
        # A class may refuse what is generated, so each attempt sets fewer optional fields.
        for fill in (0.9, 0.6, 0.4, 0.25, 0.1, 0):
            generator = Generator(f"{cls.__qualname__} {mode} {fill}", fill=fill, **mode)
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                value = generator.instance(cls)
                break
        else:
            continue
        yield value


def outcome(value, cls):
    before = state(value)
    try:
        manifest_id = put(value, cls)
    except SerializationError as error:
        return "refused", str(error)
    try:
        return "exact" if state(get(manifest_id, cls)) == before == state(value) else "changed", ""
    except Exception as error:
        return "changed", repr(error)


@pytest.mark.parametrize("package", PACKAGES)
def test_no_model_is_changed_or_refused(package):
    counts, problems = Counter(), []
    for cls in dict.fromkeys(classes_of(package)):
        values = list(instances_of(cls))
        results = [outcome(value, cls) for value in values]
        if values:
            results.append(outcome(values, list[Any]))
        failed = [it for it in results if it[0] != "exact"]
        counts[min(failed)[0] if failed else "exact" if values else "not built"] += 1
        counts["instances"] += len(values)
        problems += [f"{cls.__module__}.{cls.__name__}: {it}" for it in failed[:1]]
    print(f"\n{package}: {dict(counts)}")
    assert not problems, "\n".join(problems)
    assert counts["exact"] > 5 * counts["not built"]
