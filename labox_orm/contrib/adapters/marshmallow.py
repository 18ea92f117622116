"""Has marshmallow-sqlalchemy's auto schemas dump and load a column's value, and not a UUID."""

from __future__ import annotations

import json
from contextlib import suppress
from functools import partial, wraps
from typing import Any

from marshmallow import ValidationError, fields
from pydantic import PydanticUserError, TypeAdapter
from sqlalchemy import inspect

from labox_orm.core import SerializationError
from labox_orm.orm import StorableType, checked_assignment, derivations_of, has_mask
from labox_orm.store import StorableColumn, columns_of
from labox_orm.validation import json_form


class _Value(fields.Raw):  # type: ignore[misc]
    def __init__(self, column: StorableColumn, **options: Any) -> None:
        super().__init__(**options)
        self._column = column

    def _serialize(self, value: Any, attr: Any, obj: Any, **options: Any) -> Any:
        session = getattr(inspect(obj, raiseerr=False), "session", None)
        return json_form(value, self._column.label, session)

    def _deserialize(self, value: Any, attr: Any, data: Any, **options: Any) -> Any:
        try:
            try:
                return checked_assignment(self._column, value)
            except SerializationError:
                # JSON has no date, set or tuple, so it is read as Pydantic reads JSON.
                with suppress(ValueError, TypeError, PydanticUserError):
                    adapter = TypeAdapter(self._column.value_type.cls)
                    read = adapter.validate_json(text := json.dumps(value), strict=True)
                    if json.loads(text) == json_form(read, "", None) and not has_mask(read):
                        return checked_assignment(self._column, read)
                raise
        except SerializationError as error:
            raise ValidationError(str(error)) from error


def adapt(library: Any) -> None:
    converter = library.ModelConverter
    converter.SQLA_TYPE_MAPPING[StorableType] = lambda _, type_: partial(_Value, type_._column)
    without_keys = converter.fields_for_model

    @wraps(without_keys)
    def fields_for_model(self: Any, model: Any, **options: Any) -> Any:
        """Add the storable columns, which count as foreign keys. Load no derived one."""
        found, mapper = without_keys(self, model, **options), inspect(model)
        for key in columns_of(mapper):
            if key not in found:
                declared = (options.get("base_fields") or {}).get(key)
                found[key] = declared or self.property2field(mapper.attrs[key])
        for key in derivations_of(mapper).keys() - (options.get("base_fields") or {}).keys():
            if found.get(key):
                found[key].dump_only, found[key].required = True, False
        return found

    converter.fields_for_model = fields_for_model
