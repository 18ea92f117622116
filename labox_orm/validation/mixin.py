"""`ModelMixin`, with the hooks through which Pydantic and SQLAlchemy reach it."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Self, Unpack

from pydantic import GetCoreSchemaHandler, GetPydanticSchema, TypeAdapter
from pydantic.json_schema import JsonSchemaMode
from pydantic_core import PydanticSerializationUnexpectedValue, core_schema, to_json
from sqlalchemy import event, inspect
from sqlalchemy.orm import Mapper

from labox_orm.orm import compat
from labox_orm.store import AwaitableAttributes, run_sync
from labox_orm.validation import changes
from labox_orm.validation.dump import Dump, DumpOptions
from labox_orm.validation.fields import Fields, fields_of
from labox_orm.validation.input import parse
from labox_orm.validation.schema import json_schema
from labox_orm.validation.validators import InputOptions

_KEY = "labox_orm.validated"


class ModelMixin:
    """Gives an entity Pydantic's validation and dumps, with its mapped attributes as fields.

    The constructor and assignments validate and coerce. Loading a row validates nothing. The class
    may have Pydantic's `@field_validator`, `@model_validator`, `@field_serializer`,
    `@computed_field` and `model_config`. It may also be an abstract or a declarative base.

    Raises:
        pydantic.ValidationError: If the constructor or an assignment is given a bad value, or if
            a required field is still missing at the flush.
        ConfigurationError: At first use, if a decorator is not supported or names no field.

    Examples:
        >>> class Plot(ModelMixin, StorableMixin, Base):
        ...     __tablename__ = "plots"
        ...     id: Mapped[int] = mapped_column(primary_key=True)
        ...     area: Mapped[float]
        ...     trial: Mapped[Trial | None] = mapped_column(StorableType(Trial))
        >>> Base.metadata.create_all(engine)
        >>> plot = Plot(id=1, area="2.5", trial={"site": "south"})
        >>> plot.area, plot.trial
        (2.5, Trial(site='south', counts=[]))
        >>> plot.area = "large"
        Traceback (most recent call last):
        pydantic_core._pydantic_core.ValidationError: 1 validation error for Plot...
        >>> plot.model_update(area=3, trial={"site": "east"})
        >>> session.add(plot)
        >>> session.commit()

        A dump inlines stored values, and a dump of refs names them.

        >>> plot.model_dump()
        {'id': 1, 'area': 3.0, 'trial': {'site': 'east', 'counts': []}}
        >>> plot.model_dump_json(exclude={"trial"})
        '{"id":1,"area":3.0}'
        >>> snapshot = plot.model_dump_refs()
        >>> snapshot["trial"]
        {'ref': {'class_name': 'Trial', 'object_id': '...', 'object_version': '...'}}
        >>> plot.model_dump_json_refs()
        '{"id":1,"area":3.0,"trial":{"ref":{...}}}'

        Merging a dump restores the fields that it has.

        >>> plot.trial = None
        >>> session.commit()
        >>> session.merge(Plot.model_validate(snapshot)).trial
        Trial(site='east', counts=[])
        >>> session.commit()
        >>> Plot.model_validate_json('{"area": 4}', allow_refs=False).area
        4.0
        >>> Plot.model_json_schema()["required"]
        ['area']

        Under an `AsyncSession`, loading must be awaited.

        >>> plot = await async_session.get_one(Plot, 1)
        >>> await plot.awaitable_attrs.trial
        Trial(site='east', counts=[])
        >>> await plot.amodel_dump(include={"trial": {"site"}})
        {'trial': {'site': 'east'}}
    """

    # If type checkers saw a `__setattr__`, they would let any name be assigned.
    if not TYPE_CHECKING:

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

        Args:
            **fields: The new values, by name or alias.

        Raises:
            pydantic.ValidationError: If a value is refused, or a field is unknown or frozen.
        """
        state = inspect(self, raiseerr=True)
        changes.update(state, fields_of(state.mapper).by_key(fields), super().__setattr__)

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

        Raises:
            pydantic.ValidationError: If a value or a ref is refused, or a foreign key contradicts
                its relationship. A missing field is reported only by the flush.
        """
        options = InputOptions(parsing=True, allow_refs=allow_refs, strict=strict, context=context)
        entity: Self = parse(inspect(cls, raiseerr=True), obj, options)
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
        """`model_validate` for JSON text.

        Args:
            json_data: A JSON object with the fields, by name or alias.
            allow_refs: Pass False for untrusted input: a ref grants access to what it names.
            strict: Whether to refuse values that would have to be coerced.
            context: What validators get as `info.context`.

        Raises:
            pydantic.ValidationError: If the text is no JSON, or as in `model_validate`.
        """
        mapper = inspect(cls, raiseerr=True)
        data = fields_of(mapper).built(_json_reader).validate_json(json_data)
        options = InputOptions(
            parsing=True, allow_refs=allow_refs, from_json=True, strict=strict, context=context
        )
        entity: Self = parse(mapper, data, options)
        return entity

    def model_dump(self, **options: Unpack[DumpOptions]) -> dict[str, Any]:
        """Return the fields, with many-to-one, many-to-many and storable ones inlined.

        A `Session` loads them. Under an `AsyncSession`, or in none, what is not loaded is a ref.

        Args:
            **options: `mode`, `include`, `exclude`, `exclude_none` and `context`, as in Pydantic,
                and `by_alias`, which is True by default. A one-to-many collection is dumped only
                if `include` names it.

        Raises:
            SerializationError: If a column is expired and cannot be loaded, or a value has no JSON
                form.
            MissingContentError: If the bytes of a stored value are gone.
            CorruptContentError: If they are damaged.
            WrongTypeError: If an option is unknown.
        """
        return Dump(options).run(self)

    async def amodel_dump(self, **options: Unpack[DumpOptions]) -> dict[str, Any]:
        """`model_dump` that loads and inlines under an `AsyncSession`.

        Args:
            **options: As in `model_dump`.

        Raises:
            SerializationError: As in `model_dump`.
        """
        return await run_sync(Dump(options, awaited=True).run, self)

    def model_dump_refs(self, **options: Unpack[DumpOptions]) -> dict[str, Any]:
        """`model_dump` with a ref for every reference. No related row or value is loaded.

        Args:
            **options: As in `model_dump`.

        Raises:
            SerializationError: If a ref needs an id that only a flush can give, and no session
                can autoflush. Otherwise as in `model_dump`.
        """
        return Dump(options, as_refs=True).run(self)

    def model_dump_json(self, *, indent: int | None = None, **options: Unpack[DumpOptions]) -> str:
        """`model_dump` as JSON text.

        Args:
            indent: How many spaces to indent by. By default the text is one line.
            **options: As in `model_dump`, except for `mode`.

        Raises:
            SerializationError: As in `model_dump`.
        """
        return to_json(Dump({**options, "mode": "json"}).run(self), indent=indent).decode()

    def model_dump_json_refs(
        self, *, indent: int | None = None, **options: Unpack[DumpOptions]
    ) -> str:
        """`model_dump_refs` as JSON text.

        Args:
            indent: How many spaces to indent by. By default the text is one line.
            **options: As in `model_dump`, except for `mode`.

        Raises:
            SerializationError: As in `model_dump_refs`.
        """
        data = Dump({**options, "mode": "json"}, as_refs=True).run(self)
        return to_json(data, indent=indent).decode()

    @classmethod
    def model_json_schema(
        cls, *, mode: JsonSchemaMode = "validation", **options: Any
    ) -> dict[str, Any]:
        """Return the JSON schema of the entity.

        Args:
            mode: "validation" for what `model_validate` takes, or "serialization" for a dump.
            **options: Those of Pydantic's method, such as `ref_template`.
        """
        hooks = GetPydanticSchema(None, partial(json_schema, cls, allow_refs=True))
        return TypeAdapter(Annotated[Any, hooks]).json_schema(mode=mode, **options)

    @classmethod
    def __get_pydantic_core_schema__(
        cls, source: Any, handler: GetCoreSchemaHandler
    ) -> core_schema.CoreSchema:
        # Nothing here looks at the mapper, whose relationships may name classes yet to be defined.
        dump = core_schema.plain_serializer_function_ser_schema(partial(_dump, cls), info_arg=True)
        schema = core_schema.with_info_plain_validator_function(
            partial(_validate, cls), serialization=dump
        )
        hooks = GetPydanticSchema(lambda *_: schema, partial(json_schema, cls, allow_refs=False))
        return handler.generate_schema(Annotated[Any, hooks])


def _json_reader(fields: Fields) -> TypeAdapter[Any]:
    return TypeAdapter(Any, config=fields.config)


def _validate(cls: type, value: object, info: core_schema.ValidationInfo) -> Any:
    """Validate an entity inside a model or a web request. Anyone may send it, so refuse refs."""
    options = InputOptions(
        parsing=True, report_missing=True, from_json=info.mode == "json", context=info.context
    )
    return parse(inspect(cls, raiseerr=True), value, options)


def _dump(cls: type, entity: object, info: core_schema.SerializationInfo) -> Any:
    if not isinstance(entity, cls):  # In a union, this makes Pydantic try the next member.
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


# These listeners are added before those of `StorableMixin`, so a refused entity uploads nothing.
@event.listens_for(ModelMixin, "before_mapper_configured", propagate=True)
def _listen(mapper: Mapper[Any], cls: type) -> None:
    if _KEY in mapper.class_manager.info:  # A configuration that failed is being tried again.
        return
    compat.check_sqlalchemy()
    mapper.class_manager.info[_KEY] = True
    event.listen(mapper, "before_insert", changes.check_at_flush, raw=True)
    event.listen(mapper, "before_update", changes.check_at_flush, raw=True)
    compat.wrap_constructor(mapper, changes.construct)
    compat.load_past_setattr(mapper)
    for prop in compat.column_properties(mapper):
        if default := compat.python_default(prop.columns[0]):
            listener = partial(changes.read_default, prop.key, default)
            event.listen(
                mapper.class_manager[prop.key], "init_scalar", listener, raw=True, retval=True
            )
