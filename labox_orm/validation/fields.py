"""The fields of an entity, worked out from its mapper on first use."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Annotated, Any, TypeVar

from pydantic import AliasGenerator, ConfigDict, PlainValidator, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import InitErrorDetails, PydanticUndefined
from sqlalchemy import Column, ColumnElement
from sqlalchemy.orm import MANYTOONE, ONETOMANY, ColumnProperty, Mapper, RelationshipProperty
from typing_extensions import TypedDict

from labox_orm.codec import StorableSpec, annotated, declares_fields, origin_of, walk_annotation
from labox_orm.core import ConfigurationError, Storable
from labox_orm.orm import compat, derivations_of
from labox_orm.store import columns_of
from labox_orm.validation import types
from labox_orm.validation.decorators import MarkedMethod, marked_methods

T = TypeVar("T")

_KEY = "labox_orm.fields"
# Pydantic's own choice for infinity and NaN is null, which would be read back as None.
_DEFAULT_CONFIG = ConfigDict(ser_json_bytes="base64", ser_json_inf_nan="strings")


class EntityField:
    """What columns, relationships and computed fields have in common."""

    nullable = False
    writable = False
    dumped = True
    """Whether a dump has it without being asked."""

    def __init__(self, owner: Fields, key: str, declared: Any) -> None:
        self.owner, self.key, self.declared = owner, key, declared
        self.plain_name = key
        """Its name in a dump with `by_alias=False`."""
        self.info = FieldInfo.from_annotation(annotated(Any, types.metadata(declared, FieldInfo)))
        """What the annotation's `Field(...)` calls say."""
        both, incoming, outgoing = owner.aliases.generate_aliases(key)
        self.alias = self.info.serialization_alias or outgoing or both or key
        accepted = self.info.validation_alias or incoming or both or key
        names = [*getattr(accepted, "choices", [accepted]), self.alias, key]
        self.names = [name for name in names if isinstance(name, str)]
        """All that it may be called in input."""
        methods = [method for method in owner.methods if method.keys & {key, "*"}]
        self.validators = [method for method in methods if method.kind == "field_validator"]
        self.serializers = [method for method in methods if method.kind == "field_serializer"]

    def typed(self, core: Any) -> Any:
        """Return the declared annotation, with its constraints, around this type."""
        annotation = types.with_core(self.declared, core)
        return types.or_none(annotation) if self.nullable else annotation


class ComputedField(EntityField):
    def __init__(self, owner: Fields, method: MarkedMethod) -> None:
        getter = method.options.wrapped_property
        if (declared := method.options.return_type) is PydanticUndefined:
            declared = types.return_type(getattr(getter, "fget", None) or getter.func)
        super().__init__(owner, method.name, declared)
        self.alias = method.options.alias or self.alias


class ColumnField(EntityField):
    def __init__(self, owner: Fields, prop: ColumnProperty[Any]) -> None:
        super().__init__(owner, prop.key, types.declared_type(owner.cls, prop.key))
        self.prop, self.storable = prop, columns_of(owner.mapper).get(prop.key)
        column = prop.columns[0]
        self.core = types.core_of(self.declared)
        if self.storable is None:
            self.core = types.column_type(column.type, self.core)
        elif self.core is Any:
            self.core = self.storable.value_type.cls
        origins = map(origin_of, walk_annotation(self.core)) if self.storable else ()
        self.classes: tuple[type[Storable], ...] = tuple(filter(_is_storable, origins))
        """The storable classes in its type, for which a subclass may stand."""
        self.limits = types.limits_of(column.type)
        is_derived = prop.key in derivations_of(owner.mapper)
        self.writable = isinstance(column, Column) and column.computed is None and not is_derived
        self.nullable = getattr(column, "nullable", True)
        self.generated = is_derived or any(
            _is_generated(owner.mapper, column) for column in prop.columns
        )
        """Whether the flush fills it in, so that it may be None until then."""
        has_default = any(getattr(it, "default", None) is not None for it in prop.columns)
        self.required = not (self.nullable or self.generated or has_default)
        self.is_foreign_key = bool(column.foreign_keys) and self.storable is None
        self.relations: list[RelationField] = []
        """The many-to-one relationships whose foreign key it is."""
        self.initial = self._initial()
        """Makes the default that SQLAlchemy knows nothing of: Pydantic's, or a dataclass's."""

    def input_type(self) -> Any:
        """Return the core type in a form that Pydantic can validate, be it an array or a file."""
        cls = origin_of(self.core)
        if self.storable is None or declares_fields(cls) or types.has_spec(self.declared):
            return self.core
        if _is_storable(cls):
            return cls
        return Annotated[self.core, StorableSpec(serializer=self.storable.value_type.serializer)]

    def _initial(self) -> Callable[[], Any] | None:
        if not self.info.is_required():
            return lambda: self.info.get_default(call_default_factory=True, validated_data={})
        declared = getattr(self.owner.cls, "__dataclass_fields__", {}).get(self.key)
        if declared is None or declared.default_factory is dataclasses.MISSING:
            return None
        return declared.default_factory  # type: ignore[no-any-return]


class RelationField(EntityField):
    def __init__(self, owner: Fields, prop: RelationshipProperty[Any]) -> None:
        super().__init__(owner, prop.key, types.declared_type(owner.cls, prop.key))
        self.prop, self.target = prop, prop.mapper
        self.plain_name = f"_{prop.key}_ref"
        self.names.append(self.plain_name)
        self.writable = not prop.viewonly
        self.dumped = self.writable and prop.direction is not ONETOMANY
        pairs = prop.synchronize_pairs if prop.direction is MANYTOONE else []
        self.foreign_keys = {
            key_of(owner.mapper, local): key_of(self.target, remote) for remote, local in pairs
        }
        """The attribute of the target that each attribute of the foreign key copies."""
        is_primary = sorted(self.foreign_keys.values()) == sorted(primary_key(self.target))
        self.by_primary_key = is_primary and compat.is_plain_join(prop.primaryjoin, pairs)
        """Whether the foreign key is the target's primary key, and so says all that a ref does."""
        is_required = self.by_primary_key and not any(local.nullable for _, local in pairs)
        self.nullable = not (prop.uselist or is_required)
        compat.resolve_on_merge(prop)

    @cached_property
    def empty(self) -> Any:
        """An empty collection of the relationship's kind."""
        return (self.prop.collection_class or list)()


class Fields:
    """All fields of one mapped class, which need not have `ModelMixin` itself."""

    def __init__(self, mapper: Mapper[Any]) -> None:
        self.mapper, self.attrs, self.cls = mapper, mapper.attrs, mapper.class_
        self.name: str = self.cls.__name__
        own: ConfigDict = getattr(self.cls, "model_config", ConfigDict())
        self.config: ConfigDict = {"title": self.name, **_DEFAULT_CONFIG, **own}
        self.config["arbitrary_types_allowed"] = True
        aliases = self.config.pop("alias_generator", None)
        self.aliases = aliases if isinstance(aliases, AliasGenerator) else AliasGenerator(aliases)
        self.dump_config = ConfigDict(val_json_bytes=self.config["ser_json_bytes"]) | self.config
        """For reading a dump. There text for `bytes` is base64, which it is not in code."""
        self.methods = marked_methods(self.cls)
        self.model_validators = [it for it in self.methods if it.kind == "model_validator"]
        self._built: dict[tuple[Any, ...], Any] = {}

        props = sorted(mapper.column_attrs, key=self._position)
        self.columns = {prop.key: ColumnField(self, prop) for prop in props if prop.instrument}
        self.relations = {
            prop.key: RelationField(self, prop)
            for prop in mapper.relationships
            if prop.lazy not in ("dynamic", "write_only")
        }
        self.mapped: dict[str, ColumnField | RelationField] = {**self.columns, **self.relations}
        computed = [ComputedField(self, it) for it in self.methods if it.kind == "computed_field"]
        self.all: dict[str, EntityField] = {**self.mapped, **{it.key: it for it in computed}}
        self.by_name = {name: field for field in self.all.values() for name in field.names}
        self.required = [field for field in self.columns.values() if field.required]
        self._link_foreign_keys()
        self._check_methods()

    def built(self, build: Callable[..., T], *arguments: Any) -> T:
        """Return `build(self, *arguments)`, which is called once."""
        key = (build, *arguments)
        if key not in self._built:
            self._built[key] = build(self, *arguments)
        result: T = self._built[key]
        return result

    def typed_dict(self, annotations: dict[str, Any]) -> Any:
        """Return the type of a dict with any of these fields, named after the entity."""
        return TypedDict(self.name, annotations, total=False)  # type: ignore[operator]

    def plain_adapter(self, read: Callable[[Any, Any], Any]) -> TypeAdapter[Any]:
        """Return an adapter that only calls `read(field, value)`, and says which field failed."""
        annotations = {
            key: Annotated[Any, PlainValidator(partial(read, field))]
            for key, field in self.mapped.items()
        }
        return types.adapter(self.typed_dict(annotations), self.config)

    def by_key(self, data: Mapping[str, Any]) -> dict[str, Any]:
        """Replace aliases with attribute keys, and leave unknown names as they are."""
        return {
            self.by_name[name].key if name in self.by_name and name not in self.all else name: value
            for name, value in data.items()
        }

    def missing(self, values: Mapping[str, Any], *, only_given: bool) -> list[ColumnField]:
        """Return the required fields that have no value, nor a relationship to take one from."""
        return [
            field
            for field in self.required
            if values.get(field.key) is None
            and (field.key in values or not only_given)
            and not (field.key in values and field.prop.columns[0].type.should_evaluate_none)
            and all(values.get(relation.key) is None for relation in field.relations)
        ]

    def error(self, details: list[InitErrorDetails]) -> ValidationError:
        hide = self.config.get("hide_input_in_errors", False)
        return ValidationError.from_exception_data(self.name, details, hide_input=hide)

    def refusal(self, kind: Any, inputs: Mapping[str, Any], **ctx: Any) -> ValidationError:
        """Return an error of this Pydantic kind for each of these fields."""
        return self.error(
            [{"type": kind, "loc": (key,), "input": it, "ctx": ctx} for key, it in inputs.items()]
        )

    def _position(self, prop: ColumnProperty[Any]) -> int:
        """Order fields as the table does. SQLAlchemy puts those without `mapped_column()` last."""
        columns = enumerate(self.mapper.persist_selectable.c)
        return next((at for at, column in columns if column is prop.columns[-1]), len(self.attrs))

    def _link_foreign_keys(self) -> None:
        """Leave a foreign key out of dumps if its relationship can restore it."""
        for relation in self.relations.values():
            # One column of a key, such as a tenant's id, may have a value when the rest has none.
            is_shared = relation.nullable and len(relation.foreign_keys) > 1
            for key in relation.foreign_keys:
                column = self.columns[key]
                column.relations.append(relation)
                if relation.by_primary_key and (column.nullable or not is_shared):
                    column.dumped = False

    def _check_methods(self) -> None:
        for method in self.methods:
            unknown = method.keys - {*self.all, "*"}
            if unknown and method.options.check_fields is not False:
                raise ConfigurationError(
                    f"{self.name}.{method.name} names {min(unknown)!r}, which is not a field of "
                    f"{self.name}. Correct the name, or pass check_fields=False."
                )


def fields_of(mapper: Mapper[Any]) -> Fields:
    fields: Fields | None = mapper.class_manager.info.get(_KEY)
    # `attrs` is made anew when the class gains an attribute, such as a backref.
    if fields is None or fields.attrs is not mapper.attrs:
        fields = mapper.class_manager.info[_KEY] = Fields(mapper)
    return fields


def primary_key(mapper: Mapper[Any]) -> list[str]:
    return [key_of(mapper, column) for column in mapper.primary_key]


def key_of(mapper: Mapper[Any], column: ColumnElement[Any]) -> str:
    return mapper.get_property_by_column(column).key


def _is_storable(cls: Any) -> bool:
    return isinstance(cls, type) and issubclass(cls, Storable)


def _is_generated(mapper: Mapper[Any], column: ColumnElement[Any]) -> bool:
    return (
        not isinstance(column, Column)
        or column is getattr(column.table, "autoincrement_column", None)
        or column is mapper.polymorphic_on
        or (column is mapper.version_id_col and mapper.version_id_generator is not False)
        or column.server_default is not None
        or (column.default is not None and compat.python_default(column) is None)
    )
