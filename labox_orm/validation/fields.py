"""The fields of an entity, worked out from its mapper on first use."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

from pydantic import AliasGenerator, ConfigDict, ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import InitErrorDetails, PydanticUndefined
from sqlalchemy import Column, ColumnElement
from sqlalchemy.orm import MANYTOONE, ONETOMANY, ColumnProperty, Mapper, RelationshipProperty

from labox_orm.codec import origin_of, walk_annotation
from labox_orm.core import ConfigurationError, Storable
from labox_orm.orm import MANIFEST_SUFFIX, compat
from labox_orm.store import columns_of
from labox_orm.validation import types
from labox_orm.validation.decorators import Decorated, decorated
from labox_orm.validation.types import limits_of

T = TypeVar("T")

_KEY = "labox_orm.fields"


class Field:
    """What columns, relationships and computed fields have in common."""

    nullable = False
    writable = False
    dumped = True
    """Whether a dump has it without being asked."""

    def __init__(self, key: str, declared: Any, config: ConfigDict) -> None:
        self.key, self.declared = key, declared
        self.info: FieldInfo = types.field_info(declared)
        generator = config.get("alias_generator")
        if not isinstance(generator, AliasGenerator):
            generator = AliasGenerator(generator)
        both, incoming, outgoing = generator.generate_aliases(key)
        self.alias = self.info.serialization_alias or outgoing or both or key
        accepted = self.info.validation_alias or incoming or both or key
        names = [*getattr(accepted, "choices", [accepted]), self.alias, key]
        self.names = [name for name in names if isinstance(name, str)]
        """All that it may be called in input."""

    def typed(self, core: Any) -> Any:
        """Return the declared annotation, with its constraints, around this type."""
        annotation = types.with_core(self.declared, core)
        return types.or_none(annotation) if self.nullable else annotation


class ComputedField(Field):
    def __init__(self, method: Decorated, config: ConfigDict) -> None:
        options, getter = method.options, method.options.wrapped_property
        declared = options.return_type
        if declared is PydanticUndefined:
            declared = types.return_type(getattr(getter, "fget", None) or getter.func)
        super().__init__(method.name, declared, config)
        self.alias = options.alias or self.alias


class ColumnField(Field):
    def __init__(self, mapper: Mapper[Any], prop: ColumnProperty[Any], config: ConfigDict) -> None:
        super().__init__(prop.key, types.declared_type(mapper.class_, prop.key), config)
        self.prop, self.storable = prop, columns_of(mapper).get(prop.key)
        column = prop.columns[0]
        self.core = types.core_of(self.declared)
        if self.storable is None:
            self.core = types.column_type(column.type, self.core)
        elif self.core is Any:
            self.core = self.storable.value_type.cls
        self.classes = _storable_classes(self.core) if self.storable else ()
        """The storable classes in its type, for which a subclass may stand."""
        self.limits = limits_of(column.type)
        self.writable = isinstance(column, Column) and column.computed is None
        self.nullable = getattr(column, "nullable", True)
        self.generated = any(_is_generated(mapper, column) for column in prop.columns)
        """Whether the flush fills it in, so that it may be None until then."""
        has_default = any(getattr(it, "default", None) is not None for it in prop.columns)
        self.required = not (self.nullable or self.generated or has_default)
        self.is_foreign_key = bool(column.foreign_keys) and self.storable is None
        self.relations: list[RelationField] = []
        """The many-to-one relationships whose foreign key it is."""
        self.initial = _initial(mapper.class_, self)


class RelationField(Field):
    def __init__(
        self, mapper: Mapper[Any], prop: RelationshipProperty[Any], config: ConfigDict
    ) -> None:
        super().__init__(prop.key, types.declared_type(mapper.class_, prop.key), config)
        self.prop, self.target = prop, prop.mapper
        self.plain_name = f"_{prop.key}_ref"
        self.names.append(self.plain_name)
        self.writable = not prop.viewonly
        self.dumped = self.writable and prop.direction is not ONETOMANY
        pairs = prop.synchronize_pairs if prop.direction is MANYTOONE else []
        self.foreign_keys = {
            _key_of(mapper, local): _key_of(self.target, remote) for remote, local in pairs
        }
        """The attribute of the target that each attribute of the foreign key copies."""
        self.by_key = compat.is_plain_join(prop.primaryjoin, pairs) and sorted(
            self.foreign_keys.values()
        ) == sorted(primary_key(self.target))
        """Whether the foreign key is the target's primary key, and so says all that a ref does."""
        self.nullable = not prop.uselist and (
            not self.by_key or any(local.nullable for _, local in pairs)
        )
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
        self.config: ConfigDict = {
            "title": self.name,
            "ser_json_bytes": "base64",
            "ser_json_inf_nan": "strings",  # Pydantic's null would be read back as None
            **own,
        }
        self.config["arbitrary_types_allowed"] = True
        self.config.pop("alias_generator", None)
        self.dump_config: ConfigDict = {
            "val_json_bytes": self.config["ser_json_bytes"],
            **self.config,
        }
        """For reading a dump. There text for `bytes` is base64, which it is not in code."""
        self._methods = decorated(self.cls)
        self._built: dict[tuple[Any, ...], Any] = {}

        manifests = {key + MANIFEST_SUFFIX for key in columns_of(mapper)}
        self.columns = {
            prop.key: ColumnField(mapper, prop, own)
            for prop in sorted(mapper.column_attrs, key=self._position)
            if prop.instrument
        }
        self.relations = {
            prop.key: RelationField(mapper, prop, own)
            for prop in mapper.relationships
            if prop.key not in manifests and prop.lazy not in ("dynamic", "write_only")
        }
        self.mapped: dict[str, ColumnField | RelationField] = {**self.columns, **self.relations}
        computed = {it.name: ComputedField(it, own) for it in self.methods("computed_field")}
        self.all: dict[str, Field] = {**self.mapped, **computed}
        self.by_name = {name: field for field in self.all.values() for name in field.names}
        self.required = [field for field in self.columns.values() if field.required]
        self._link_foreign_keys()
        self._check_methods()

    def methods(self, kind: str, key: str | None = None) -> list[Decorated]:
        return [
            method
            for method in self._methods
            if method.kind == kind and (key is None or {key, "*"}.intersection(method.fields))
        ]

    def built(self, build: Callable[..., T], *arguments: Any) -> T:
        """Return `build(self, *arguments)`, which is called once."""
        key = (build, *arguments)
        if key not in self._built:
            self._built[key] = build(self, *arguments)
        result: T = self._built[key]
        return result

    def error(self, errors: list[InitErrorDetails]) -> ValidationError:
        hide = self.config.get("hide_input_in_errors", False)
        return ValidationError.from_exception_data(self.name, errors, hide_input=hide)

    def _position(self, prop: ColumnProperty[Any]) -> int:
        """Order fields as the table does. SQLAlchemy puts those without `mapped_column()` last."""
        columns = enumerate(self.mapper.persist_selectable.c)
        return next((at for at, column in columns if column is prop.columns[-1]), len(self.attrs))

    def _link_foreign_keys(self) -> None:
        for relation in self.relations.values():
            for key in relation.foreign_keys:
                column = self.columns[key]
                column.relations.append(relation)
                # A part of a key, such as a tenant's id, may have a value when the rest has none.
                is_shared = relation.nullable and len(relation.foreign_keys) > 1
                if relation.by_key and (column.nullable or not is_shared):
                    column.dumped = False

    def _check_methods(self) -> None:
        for method in self._methods:
            unknown = set(method.fields) - {*self.all, "*"}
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
    return [_key_of(mapper, column) for column in mapper.primary_key]


def _key_of(mapper: Mapper[Any], column: ColumnElement[Any]) -> str:
    return mapper.get_property_by_column(column).key


def _storable_classes(annotation: Any) -> tuple[type[Storable], ...]:
    origins = map(origin_of, walk_annotation(annotation))
    return tuple(cls for cls in origins if isinstance(cls, type) and issubclass(cls, Storable))


def _is_generated(mapper: Mapper[Any], column: ColumnElement[Any]) -> bool:
    if not isinstance(column, Column):
        return True
    return (
        column is getattr(column.table, "autoincrement_column", None)
        or column is mapper.polymorphic_on
        or (column is mapper.version_id_col and mapper.version_id_generator is not False)
        or column.server_default is not None
        or (column.default is not None and compat.python_default(column) is None)
    )


def _initial(cls: type, field: ColumnField) -> Callable[[], Any] | None:
    """Return the default that SQLAlchemy knows nothing of: Pydantic's, or a dataclass's."""
    if not field.info.is_required():
        return lambda: field.info.get_default(call_default_factory=True, validated_data={})
    declared = getattr(cls, "__dataclass_fields__", {}).get(field.key)
    if declared is None or declared.default_factory is dataclasses.MISSING:
        return None
    return declared.default_factory  # type: ignore[no-any-return]
