"""What the adapters of both admin sites check of a view's options."""

from __future__ import annotations

from typing import Any

from sqlalchemy import inspect

from labox_orm.core import ConfigurationError
from labox_orm.store import columns_of


def refuse_by_id(view: Any, model: Any, *options: str) -> None:
    for option in options:
        for key in _storable(model, getattr(view, option, None)):
            raise ConfigurationError(
                f"{type(view).__name__}.{option} has {key!r}, of which the database has only an "
                f"id. Give the entity a derived_column({key!r}), or one of a field, and name that. "
                "A StorableModelView shows and edits the value itself."
            )


def refuse_without_field(view: Any, model: Any, site: str) -> None:
    if has_storable_fields(view):
        return
    own = [*(view.form_overrides or ()), *(getattr(view, "form_extra_fields", None) or ())]
    for key in _storable(model, view.form_columns) - _storable(model, own):
        raise ConfigurationError(
            f"{type(view).__name__}.form_columns has {key!r}, for which there is no form field. "
            f"Derive the view from labox_orm.contrib.{site}.StorableModelView, or leave it out."
        )


def has_storable_fields(view: Any) -> bool:
    return hasattr(view, "_has_storable_fields")


def _storable(model: Any, given: Any) -> set[str]:
    """Return the storable attributes that an option names, in any of the forms that it may have."""
    if isinstance(given, list | tuple | set):
        return {key for item in given for key in _storable(model, item)}
    name = given if isinstance(given, str) else getattr(given, "key", None)
    is_own = isinstance(given, str) or issubclass(model, getattr(given, "class_", model))
    return {name} if is_own and name in columns_of(inspect(model)) else set()
