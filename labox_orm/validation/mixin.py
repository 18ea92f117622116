"""The mixin, and what it listens to."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Self, Unpack

from pydantic import GetPydanticSchema, TypeAdapter
from pydantic_core import PydanticSerializationUnexpectedValue, core_schema, to_json
from sqlalchemy import event, inspect
from sqlalchemy.orm import Mapper

from labox_orm.orm import compat
from labox_orm.store import AwaitableAttributes, run_sync
from labox_orm.validation import changes, input
from labox_orm.validation import schema as _schema
from labox_orm.validation.dump import Dump, DumpOptions
from labox_orm.validation.fields import Fields, fields_of
from labox_orm.validation.validators import Options

if TYPE_CHECKING:
    from pydantic import GetCoreSchemaHandler, GetJsonSchemaHandler
    from pydantic.json_schema import JsonSchemaMode

_KEY = "labox_orm.validated"


class ModelMixin:
    """Gives an entity Pydantic's validation and dumps, with its mapped attributes as fields.

    The constructor and assignments validate and coerce. Loading a row validates nothing. The class
    may have Pydantic's `@field_validator`, `@model_validator`, `@field_serializer`,
    `@computed_field` and `model_config`. It may also be an abstract or a declarative base.
    """

    if not TYPE_CHECKING:  # or type checkers would let any name be assigned

        def __setattr__(self, name, value):
            if (state := compat.state_if_mapped(self, name)) is None:
                super().__setattr__(name, value)
            else:
                changes.assign(state, name, value, super().__setattr__)

    @property
    def awaitable_attrs(self) -> Any:
        """Any attribute as an awaitable, for lazy loads under an `AsyncSession`."""
        return AwaitableAttributes(self)

    def model_update(self, /, **fields: Any) -> None:
        """Change several fields as one step, which the model validators see only whole.

        If anything is refused, nothing changes.
        """
        state = inspect(self, raiseerr=True)
        changes.update(state, input.by_key(fields_of(state.mapper), fields), super().__setattr__)

    @classmethod
    def model_validate(
        cls, obj: Any, *, allow_refs: bool = True, strict: bool | None = None, context: Any = None
    ) -> Self:
        """Return a new entity from a dict such as a dump, ready for `session.merge`.

        Nothing is loaded, and `__init__` is not called.

        Args:
            obj: The fields, by name or alias. An entity of this class is returned as it is.
            allow_refs: Pass False for untrusted input: a ref grants access to what it names.
            strict: Whether to refuse values that would have to be coerced.
            context: What validators get as `info.context`.
        """
        options = Options(parsing=True, allow_refs=allow_refs, strict=strict, context=context)
        entity: Self = input.parse(inspect(cls, raiseerr=True), obj, options)
        return entity

    @classmethod
    def model_validate_json(
        cls,
        json_data: str | bytes | bytearray,
        *,
        allow_refs: bool = True,
        strict: bool | None = None,
        context: Any = None,
    ) -> Self:
        """`model_validate` for JSON text."""
        mapper = inspect(cls, raiseerr=True)
        data = fields_of(mapper).built(_json_reader).validate_json(json_data)
        options = Options(
            parsing=True, allow_refs=allow_refs, from_json=True, strict=strict, context=context
        )
        entity: Self = input.parse(mapper, data, options)
        return entity

    def model_dump(self, **options: Unpack[DumpOptions]) -> dict[str, Any]:
        """Return the fields, with many-to-one, many-to-many and storable ones inlined.

        A `Session` loads them. Under an `AsyncSession`, or in none, what is not loaded is a ref.

        Args:
            **options: `mode`, `include`, `exclude`, `exclude_none` and `context`, as in Pydantic,
                and `by_alias`, which is True by default. A one-to-many collection is dumped only
                if `include` names it.
        """
        return Dump(options).run(self)

    async def amodel_dump(self, **options: Unpack[DumpOptions]) -> dict[str, Any]:
        """`model_dump` that loads and inlines under an `AsyncSession`."""
        return await run_sync(Dump(options, awaited=True).run, self)

    def model_dump_refs(self, **options: Unpack[DumpOptions]) -> dict[str, Any]:
        """`model_dump` with a ref for every reference. No related row or body is loaded."""
        return Dump(options, refs=True).run(self)

    def model_dump_json(self, *, indent: int | None = None, **options: Unpack[DumpOptions]) -> str:
        """`model_dump` as JSON text."""
        return to_json(Dump({**options, "mode": "json"}).run(self), indent=indent).decode()

    def model_dump_json_refs(
        self, *, indent: int | None = None, **options: Unpack[DumpOptions]
    ) -> str:
        """`model_dump_refs` as JSON text."""
        data = Dump({**options, "mode": "json"}, refs=True).run(self)
        return to_json(data, indent=indent).decode()

    @classmethod
    def model_json_schema(
        cls, *, mode: JsonSchemaMode = "validation", **options: Any
    ) -> dict[str, Any]:
        """Return the JSON schema of what `model_validate` takes, or with "serialization" of a dump.

        Other options are those of Pydantic's method, such as `ref_template`.
        """
        return _schema.adapter_of(inspect(cls, raiseerr=True), mode).json_schema(
            mode=mode, **options
        )

    @classmethod
    def __get_pydantic_core_schema__(
        cls, source: Any, handler: GetCoreSchemaHandler
    ) -> core_schema.CoreSchema:
        # Nothing here looks at the mapper, whose relationships may name classes yet to be defined.
        dump = core_schema.plain_serializer_function_ser_schema(partial(_dump, cls), info_arg=True)
        schema = core_schema.with_info_plain_validator_function(
            partial(_validate, cls), serialization=dump
        )
        hooks = GetPydanticSchema(lambda *_: schema, partial(_json_schema, cls))
        return handler.generate_schema(Annotated[Any, hooks])


def _json_reader(fields: Fields) -> TypeAdapter[Any]:
    return TypeAdapter(Any, config=fields.config)


def _json_schema(cls: type, schema: object, handler: GetJsonSchemaHandler) -> dict[str, Any]:
    mapper: Mapper[Any] = inspect(cls, raiseerr=True)
    return handler(_schema.schema_of(mapper, handler.mode, refs=handler.mode != "validation"))


def _validate(cls: type, value: object, info: core_schema.ValidationInfo) -> Any:
    """Validate an entity inside a model or a request's body, which may come from anyone."""
    from_json = info.mode == "json"
    options = Options(parsing=True, report_missing=True, from_json=from_json, context=info.context)
    return input.parse(inspect(cls, raiseerr=True), value, options)


def _dump(cls: type, entity: object, info: core_schema.SerializationInfo) -> Any:
    if not isinstance(entity, cls):  # another member of a union
        raise PydanticSerializationUnexpectedValue(f"Expected {cls.__name__}")
    options = DumpOptions(
        mode="json" if info.mode_is_json() else "python",
        include=info.include,
        exclude=info.exclude,
        by_alias=info.by_alias is not False,
        exclude_none=info.exclude_none,
        context=info.context,
    )
    return Dump(options).run(entity)


# Ahead of `StorableMixin`'s listeners, so that a refused entity uploads nothing.
@event.listens_for(ModelMixin, "before_mapper_configured", propagate=True)
def _listen(mapper: Mapper[Any], cls: type) -> None:
    if _KEY in mapper.class_manager.info:  # configuration has failed before, and is tried again
        return
    compat.check_sqlalchemy()
    mapper.class_manager.info[_KEY] = True
    event.listen(mapper, "before_insert", changes.before_write, raw=True)
    event.listen(mapper, "before_update", changes.before_write, raw=True)
    compat.wrap_constructor(mapper, changes.construct)
    compat.load_past_setattr(mapper)
    for prop in compat.column_properties(mapper):
        if default := compat.python_default(prop.columns[0]):
            listener = partial(changes.read_default, prop.key, default)
            event.listen(
                mapper.class_manager[prop.key], "init_scalar", listener, raw=True, retval=True
            )
