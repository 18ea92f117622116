"""The public names and signatures. A release may add to api.txt, but never change a line of it."""

import inspect
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path

from sqlalchemy import TypeDecorator

EXTRAS = ("imageio", "msgpack", "numpy", "pandas", "plotly", "polars", "pyarrow", "pydantic")
MODULES = ["", ".builtin", ".core", ".migrations", ".orm", ".store", ".testing"]
MODULES += [f".extra.{name}" for name in EXTRAS]

# What SQLAlchemy and Pydantic ask of a class, and the columns that only the format describes.
NOT_PROMISED = {*dir(TypeDecorator), "impl", "is_safe", "model_config", "registry"}
NOT_PROMISED |= {"blob_id", "blob_offset", "position", "unreferenced_at"}


def signature(function):
    """Without annotations, which may be spelled in new ways."""
    parameters = inspect.signature(function).parameters.values()
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    prefix = "async " if inspect.iscoroutinefunction(function) else ""
    return f"{prefix}{inspect.Signature(bare)}"


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("labox_orm")]
    found = {name: value for base in ours[::-1] for name, value in vars(base).items()}
    if is_dataclass(cls):
        found |= dict.fromkeys(field.name for field in fields(cls))
    for name, value in sorted(found.items()):
        if name != "__init__" and (name.startswith("_") or name in NOT_PROMISED):
            continue
        function = getattr(value, "__func__", value)
        if inspect.isfunction(function):
            if function.__module__.startswith("labox_orm"):
                yield f"{name} {signature(inspect.unwrap(function))}"
        elif name == "name" and isinstance(value, str):
            yield f"name = {value}"
        elif name != "__init__":
            yield name


def public_api():
    seen = set()
    for module in (import_module(f"labox_orm{name}") for name in MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield f"{path} {signature(value)}" if inspect.isfunction(value) else path
            if inspect.isclass(value) and value not in seen:
                seen.add(value)
                yield from (f"{path}.{member}" for member in members(value))


def test_public_api_is_the_pinned_one():
    pinned = Path(__file__).with_name("api.txt").read_text().splitlines()
    assert sorted(public_api()) == pinned
