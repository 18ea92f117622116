"""What the codecs of models, dataclasses and named tuples share: a JSON object, by field name."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from pydantic import AliasPath
from pydantic_core import PydanticUndefined

from labox_orm.core._errors import type_name
from labox_orm.core._limits import MAX_DEPTH
from labox_orm.core._registry import Registry
from labox_orm.core._storable import Storable
from labox_orm.extra.pydantic._codec import (
    TAG,
    Codec,
    Mismatch,
    Problem,
    Reader,
    Writer,
    codec_for,
    locate,
    too_deep,
)
from labox_orm.extra.pydantic._codecs.fields import Field, migrations, untyped
from labox_orm.extra.pydantic._codecs.foreign import has_no_equality
from labox_orm.extra.pydantic._codecs.storables import encode_storable, is_inlined
from labox_orm.extra.pydantic._codecs.unions import encode_undeclared
from labox_orm.extra.pydantic._contents import embed, serializer_for

if TYPE_CHECKING:
    from labox_orm.extra.pydantic._codecs.compiler import Compiler

ABSENT: Any = object()


class Record(Codec):
    """Objects are built without their constructors, since a validator may not be idempotent."""

    keeps_extra = False

    def __init__(self, cls: type[Any], compiler: Compiler) -> None:
        super().__init__(cls.__name__)
        self.cls = cls
        self._compiler = compiler.within(self)
        self._inlined = is_inlined(cls)
        self._storable = issubclass(cls, Storable)
        self._serializer: tuple[Registry | None, Any] = None, None

    def find_fields(self) -> Iterable[Field]:
        raise NotImplementedError

    @cached_property
    def fields(self) -> dict[str, Field]:
        # On first use, as a field may refer to the class itself.
        return {field.name: field for field in self.find_fields()}

    @cached_property
    def _plan(self) -> list[tuple[str, frozenset[type], Codec, str]]:
        name = self.cls.__name__.partition("[")[0]
        return [(at, it.codec.plain, it.codec, f"{name}.{at}") for at, it in self.fields.items()]

    def accepts(self, value: Any) -> bool:
        return isinstance(value, self.cls)

    def encode(self, value: Any, writer: Writer) -> Any:
        if type(value) is not self.cls:
            return self.encode_relative(value, writer)
        if not self._inlined:
            return encode_storable(value, writer)
        if not self._storable:
            registry, serializer = self._serializer
            if registry is not writer.registry:
                serializer = serializer_for(self.cls, writer.registry)
                self._serializer = writer.registry, serializer
            if serializer is not None:
                return embed(value, serializer, writer)
        return self.encode_own(value, writer)

    def encode_relative(self, value: Any, writer: Writer) -> Any:
        if not isinstance(value, self.cls):
            raise self.wrong(value)
        if isinstance(value, Storable):
            return encode_storable(value, writer)
        raise Mismatch(
            f"{type_name(type(value))} is a subclass of {self.label} without a class id, so it "
            "would not load as itself. Make it storable, or declare a union of the two."
        )

    def encode_fields(self, obj: Any, values: Mapping[str, Any], writer: Writer) -> dict[str, Any]:
        data = {}
        outer = writer.place
        writer.depth += 1
        if writer.depth > MAX_DEPTH:
            raise too_deep()
        try:
            for name, plain, codec, place in self._plan:
                value = values.get(name, ABSENT)
                if type(value) in plain:
                    data[name] = value
                elif value is not ABSENT:
                    writer.place = place
                    if codec.streams and (held := codec.hold(value)) is not value:
                        value = self.replace(obj, name, held)
                    depth, count = writer.depth, len(writer.contents)
                    try:
                        data[name] = codec.encode(value, writer)
                    except Mismatch as mismatch:
                        if not self._is_default(obj, name, value):
                            raise
                        writer.rewind((place, depth, count))
                        data[name] = encode_undeclared(value, codec_for(Any), mismatch, writer)
                elif not self.fields[name].derived:
                    raise Problem("the field has no value. Set it before saving.")
        except Problem as problem:
            problem.at(name)
            raise
        writer.depth -= 1
        writer.place = outer
        return data

    def replace(self, obj: Any, name: str, value: Any) -> Any:
        """Put a stream in the place of its source, which saving uses up."""
        return value

    def was_set(self, obj: Any, name: str) -> bool:
        return False

    def _is_default(self, obj: Any, name: str, value: Any) -> bool:
        """Defaults are not validated, so `x: str = None` and its like hold another type."""
        info = self.fields[name].info
        if info.default_factory is not None:
            made = not self.was_set(obj, name)
            return made and not isinstance(value, getattr(self.fields[name].codec, "cls", ()) or ())
        return type(value) is type(info.default) and bool(value == info.default)

    def decode_fields(
        self, data: dict[str, Any], reader: Reader
    ) -> tuple[dict[str, Any], dict[str, Any] | None]:
        """Return the fields' values and, if the class has changed or has extras, other keys."""
        # Before any field is read, or a deep tree would be read once for each way through it.
        if reader.exact and not self._has_same_fields(data):
            raise self.misfit(data)
        values = {}
        misfits: dict[str, Mismatch] = {}
        notices = reader.notices
        seen = len(notices)
        for name, plain, codec, _ in self._plan:
            item = data.get(name, ABSENT)
            if type(item) in plain:
                values[name] = item
            elif item is not ABSENT:
                try:
                    values[name] = codec.decode(item, reader)
                except Problem as problem:
                    problem.at(name)
                    if reader.exact or not isinstance(problem, Mismatch):
                        raise
                    misfits[name] = problem
                    del notices[seen:]
                if notices:
                    seen = locate(notices, seen, Problem.at, name)
        if len(values) == len(self._plan) == len(data) - (TAG in data):
            return values, None
        return self._upgrade(data, values, misfits, reader)

    def decode_extra(self, data: Any, reader: Reader, name: str) -> Any:
        return untyped(data, reader, name)

    def _has_same_fields(self, data: dict[str, Any]) -> bool:
        return all(name in data or field.derived for name, field in self.fields.items()) and (
            self.keeps_extra or data.keys() - self.fields.keys() <= {TAG}
        )

    def _upgrade(
        self,
        data: dict[str, Any],
        values: dict[str, Any],
        misfits: dict[str, Mismatch],
        reader: Reader,
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Fit a body to a class that has changed, validating only what no longer fits."""
        others = {key: data[key] for key in data if key not in self.fields and key != TAG}
        missing = [field for field in self.fields.values() if field.name not in data]
        raw = {name: self._raw(data[name], reader, misfit) for name, misfit in misfits.items()}
        for field in missing:
            self._find_renamed(field, others, values, raw, reader)
        lacking = [it for it in missing if it.name not in values and it.name not in raw]
        steps = migrations(self.cls)
        if steps and (
            raw or (others and not self.keeps_extra) or any(it.info.is_required() for it in lacking)
        ):
            given = {key: untyped(item, reader, key) for key, item in others.items()}
            given |= values | raw
            for step in steps:
                given = step(given)
            values = {name: it for name, it in values.items() if given.get(name, ABSENT) is it}
            raw = {name: given[name] for name in self.fields if name in given.keys() - values}
            extra = {key: item for key, item in given.items() if key not in self.fields}
        elif self.keeps_extra:
            extra = {key: self.decode_extra(item, reader, key) for key, item in others.items()}
        else:
            extra = others
        if not self.keeps_extra:
            reader.drop(extra)
        for name, value in raw.items():
            values[name] = self.fields[name].validate(value)
        return values, extra

    def _raw(self, data: Any, reader: Reader, misfit: Mismatch) -> Any:
        try:
            return codec_for(Any).decode(data, reader)
        except Mismatch:
            raise misfit from None

    def _find_renamed(
        self,
        field: Field,
        others: dict[str, Any],
        values: dict[str, Any],
        raw: dict[str, Any],
        reader: Reader,
    ) -> None:
        for path in field.aliases():
            item = AliasPath(*path).search_dict_for_path(others)
            if item is not PydanticUndefined:
                if len(path) == 1:
                    del others[path[0]]
                try:
                    values[field.name] = field.codec.decode(item, reader)
                except Mismatch as misfit:
                    misfit.at(field.name)
                    raw[field.name] = self._raw(item, reader, misfit)
                return

    def with_defaults(self, values: dict[str, Any]) -> dict[str, Any]:
        done: dict[str, Any] = {}
        for name, field in self.fields.items():
            if name in values:
                done[name] = values[name]
            elif not field.info.is_required():
                default = field.info.get_default(call_default_factory=True, validated_data=done)
                done[name] = field.validate(default) if field.info.validate_default else default
            elif not field.derived:
                mismatch = Mismatch("the body has no value for this field, and it has no default.")
                mismatch.at(name)
                raise mismatch
        return done


def encode_state(
    state: Mapping[str, Any],
    codecs: Mapping[str, Codec],
    remade: Callable[[str, Any], bool],
    writer: Writer,
) -> dict[str, Any]:
    """Encode attributes that are not fields, leaving out the locks and clients that are remade."""
    data = {}
    writer.depth += 1
    for name, value in state.items():
        mark = writer.mark()
        try:
            data[name] = (codecs.get(name) or codec_for(Any)).encode(value, writer)
        except Problem as problem:
            handle = isinstance(problem, Mismatch) and has_no_equality(value)
            if not (handle and remade(name, value)):
                problem.at(name)
                raise
            writer.rewind(mark)
    writer.depth -= 1
    return data


def scratch(value: Any) -> Any:
    """Copy plain containers, so that a post-init hook cannot edit what was loaded."""
    if type(value) is dict:
        return {key: scratch(item) for key, item in value.items()}
    if type(value) is list:
        return list(map(scratch, value))
    return value.copy() if type(value) in (set, bytearray) else value


def attributes_of(obj: Any, fields: Mapping[str, Field]) -> dict[str, Any]:
    """Return what an object holds beside its fields, other than cached properties."""
    return {
        name: value
        for name, value in vars(obj).items()
        if name not in fields
        and not name.startswith("__")
        and not isinstance(getattr(type(obj), name, None), cached_property)
    }
