"""Making a column's value of what web frameworks hand over: a dict for a model, or an upload."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from functools import lru_cache, partial, reduce
from operator import or_
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel, PydanticSchemaGenerationError, TypeAdapter, ValidationError
from typing_extensions import is_typeddict

from labox_orm.codec import unaliased
from labox_orm.core import (
    FileRejectedError,
    InvalidValueError,
    type_name,
)
from labox_orm.orm.tracking import Snapshot
from labox_orm.storables import StorableFile, file_of_upload, is_upload

Path = tuple[Any, ...]

_UNKNOWN_KEY = ("extra_forbidden", "unexpected_keyword_argument")
_adapter: Callable[[Any], TypeAdapter[Any]] = lru_cache(maxsize=256)(TypeAdapter[Any])


def converted(hint: Any, value: Any, path: Path = ()) -> Any:
    """Convert the dicts and uploads that stand where a type has a model or a file, and no more."""
    if type(value) not in (dict, list) and not is_upload(value):
        return value
    members = _members(hint)
    if is_upload(value):
        return _file_of(value, path) if StorableFile in members else value
    models = [it for it in members if _is_model(it)]
    if type(value) is dict and models and not any(map(_takes_dict, members)):
        with suppress(PydanticSchemaGenerationError):
            # A union's annotation may have a discriminator.
            is_whole = len(models) == len(members) > 1 and _is_hashable(hint)
            return _validated(hint if is_whole else reduce(or_, models), value, path)
    containers = [get_args(it) for it in members if get_origin(it) is type(value)]
    if len(containers) == 1 and containers[0]:
        pairs = enumerate(value) if type(value) is list else value.items()
        items = {key: converted(containers[0][-1], item, (*path, key)) for key, item in pairs}
        if any(item is not value[key] for key, item in items.items()):
            return list(items.values()) if type(value) is list else items
    return value


def ignored_keys(
    adapter: TypeAdapter[Any], validate: Callable[..., Any], data: Any, value: Any
) -> list[Path]:
    """Return the paths of the keys that validating the data into this value has dropped."""
    try:
        validate(data, extra="forbid")
    except ValidationError as error:
        kept = adapter.dump_python(value, by_alias=True, warnings=False)
        unknown = [it["loc"] for it in error.errors() if it["type"] in _UNKNOWN_KEY]
        return [loc for loc in unknown if not _has_path(kept, loc)]
    return []


def _has_path(data: Any, loc: Path) -> bool:
    for step in loc[:-1]:
        with suppress(LookupError, TypeError):  # Pydantic's path also names a union's member.
            data = data[step]
    return isinstance(data, dict) and loc[-1] in data


def _members(hint: Any) -> list[Any]:
    if get_origin(hint := unaliased(hint)) is Annotated:
        return _members(get_args(hint)[0])
    if get_origin(hint) in (Union, UnionType):
        return [member for it in get_args(hint) if it is not NoneType for member in _members(it)]
    return [hint]


def _is_hashable(hint: object) -> bool:
    with suppress(TypeError):
        return hash(hint) is not None
    return False


def _is_model(hint: Any) -> bool:
    return isinstance(hint, type) and (issubclass(hint, BaseModel) or is_dataclass(hint))


def _takes_dict(hint: Any) -> bool:
    cls = get_origin(hint) or hint
    return cls in (Any, object, dict, Mapping) or is_typeddict(cls)


def _validator(cls: Any) -> Callable[..., Any]:
    # `model_dump` gives names by default, and a client sends aliases.
    return partial(_adapter(cls).validate_python, by_name=True, by_alias=True)


def _validated(cls: Any, data: dict[Any, Any], path: Path) -> Any:
    try:
        value = _validator(cls)(data)
    except ValidationError as error:
        first = error.errors()[0]
        if isinstance(cause := first.get("ctx", {}).get("error"), FileRejectedError):
            cause.path = (*path, *first["loc"])
            raise cause from None
        raise _invalid((*path, *first["loc"]), f"{first['msg']}.") from error
    except (LookupError, AttributeError) as error:  # Pydantic passes these on from a validator.
        raise _invalid(path, f"its validation failed with {error!r}.") from error
    if has_mask(value):
        raise _invalid(path, "it has the mask of a secret, as a dump does. Send the secret itself.")
    for loc in ignored_keys(_adapter(type(value)), _validator(type(value)), data, value):
        problem = f"{type_name(type(value))} has no such field, and would drop it. Leave it out."
        raise _invalid((*path, *loc), problem)
    return value


def has_mask(value: object) -> bool:
    """Say whether a value has what a JSON dump shows in place of a secret."""
    from pydantic import Secret, SecretBytes, SecretStr  # These are slow to import.

    secrets = (
        it
        for it in Snapshot(value).everything()
        if isinstance(it, Secret | SecretStr | SecretBytes)
    )
    return any(it.get_secret_value() in ("**********", b"**********") for it in secrets)


def _file_of(upload: Any, path: Path) -> StorableFile:
    try:
        return file_of_upload(upload)
    except FileRejectedError as error:
        error.path = path
        raise


def _invalid(path: Path, problem: str) -> InvalidValueError:
    error = InvalidValueError(f"{'.'.join(map(str, ('value', *path))):.500}: {problem}")
    error.path = path
    return error
