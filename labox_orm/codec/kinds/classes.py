"""What the codecs of models, dataclasses and named tuples share: a JSON object, by field name."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from labox_orm.codec.base import (
    ABSENT,
    MARKER,
    VALUE_NOTES,
    Changed,
    Codec,
    CodecError,
    Mismatch,
    Reader,
    Writer,
    codec_for,
    has_no_equality,
    locate,
    marker_of,
    too_deep,
)
from labox_orm.codec.contents import embed, serializer_for
from labox_orm.codec.introspection import instance_dict
from labox_orm.codec.kinds.fields import ClassField, decode_attribute, model_validators
from labox_orm.codec.kinds.storables import encode_storable, is_inlined
from labox_orm.codec.kinds.unions import encode_undeclared
from labox_orm.core import MAX_DEPTH, Registry, Storable, class_version_of, type_name

if TYPE_CHECKING:
    from labox_orm.codec.compiler import Compiler


class ClassCodec(Codec):
    """Objects are built without their constructors, since a validator may not be idempotent."""

    keeps_extra = False

    def __init__(self, cls: type[Any], compiler: Compiler) -> None:
        super().__init__(cls.__name__)
        self.cls = cls
        self.version = class_version_of(cls)
        self._compiler = compiler.within(self)
        self._post_init_checked = False
        self._inlined = is_inlined(cls)
        self._storable = issubclass(cls, Storable)
        self._serializer: tuple[Registry | None, Any] = None, None

    def find_fields(self) -> Iterable[ClassField]:
        raise NotImplementedError

    @cached_property
    def fields(self) -> dict[str, ClassField]:
        # On first use, as a field may refer to the class itself.
        if not issubclass(self.cls, tuple):
            try:
                object.__new__(self.cls)
            except TypeError:
                raise CodecError(
                    f"{self.label} derives from a built-in class, whose state its fields do not "
                    "hold. Give it a serializer or an unpacker of its own."
                ) from None
        return {field.name: field for field in self.find_fields()}

    def field_for(self, key: Any) -> ClassField | None:
        """Return the field that takes this key of its input, by name or by alias."""
        aliased = (it for it in self.fields.values() if any(key == at[0] for at in it.aliases()))
        return self.fields.get(key) or next(aliased, None)

    @cached_property
    def input_validators(self) -> list[Callable[..., Any]]:
        return [*model_validators(self.cls, "before"), *model_validators(self.cls, "wrap")]

    @cached_property
    def slots(self) -> list[str]:
        """The slots that are not fields."""
        return [
            name
            for base in self.cls.__mro__
            for name, slot in vars(base).items()
            if inspect.ismemberdescriptor(slot) and name not in self.fields and name[:2] != "__"
        ]

    def attributes(self, obj: Any) -> dict[str, Any]:
        """Return what an object holds beside its fields."""
        found = {name: it for name, it in instance_dict(obj).items() if name not in self.fields}
        return found | {name: getattr(obj, name) for name in self.slots if hasattr(obj, name)}

    @cached_property
    def _plan(self) -> list[tuple[str, frozenset[type], Codec, str]]:
        name = self.cls.__name__.partition("[")[0]
        return [
            (at, it.codec.passthrough, it.codec, f"{name}.{at}") for at, it in self.fields.items()
        ]

    def accepts(self, value: Any) -> bool:
        return isinstance(value, self.cls)

    def encode(self, value: Any, writer: Writer) -> Any:
        if type(value) is not self.cls:
            return self.encode_subclass(value, writer)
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

    def encode_own(self, value: Any, writer: Writer) -> Any:
        data = self.encode_instance(value, writer)
        if self.version == 1:
            return data
        # A marker and not a note, so that a release which knows no versions refuses it.
        return {MARKER: "versioned", "version": self.version, "value": data}

    def encode_instance(self, value: Any, writer: Writer) -> Any:
        raise NotImplementedError

    def check_post_init(self, value: Any) -> None:
        """Refuse a value that could never load, as its post-init hook fails the second time."""
        if self._post_init_checked:  # once for each class, since the hook may be costly
            return
        try:
            self.try_post_init(value)
        except CodecError as error:
            raise CodecError(
                f"an attribute that is not stored could not be made anew on loading: {error} "
                "Let the hook run on fields that it has seen before, or use a cached_property."
            ) from error.__cause__
        self._post_init_checked = True

    def try_post_init(self, value: Any) -> None:
        """Run the post-init hook on a copy, as loading will."""

    def encode_subclass(self, value: Any, writer: Writer) -> Any:
        if not isinstance(value, self.cls):
            raise self.wrong_type(value)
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
            for name, passthrough, codec, place in self._plan:
                value = values.get(name, ABSENT)
                if type(value) in passthrough:
                    data[name] = value
                elif value is not ABSENT:
                    writer.place = place
                    if codec.streams and (wrapped := codec.wrap_stream(value)) is not value:
                        value = self.replace(obj, name, wrapped)
                    depth, count = writer.depth, len(writer.contents)
                    try:
                        data[name] = codec.encode(value, writer)
                    except Mismatch as mismatch:
                        if not self._is_default(obj, name, value):
                            raise
                        writer.rewind((place, depth, count))
                        data[name] = encode_undeclared(value, codec_for(Any), mismatch, writer)
                elif not self.fields[name].derived:
                    raise CodecError("the field has no value. Set it before saving.")
        except CodecError as error:
            self.locate(error, name)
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

    def decode(self, data: Any, reader: Reader) -> Any:
        if type(data) is dict and type(marker := data.get(MARKER)) is not str:
            return self.decode_instance(data, reader, 1)
        if type(data) is dict and marker == "versioned" and marker_of(data["value"]) is None:
            return self.decode_instance(data["value"], reader, data["version"])
        return self.decode_marker(data, reader)

    def decode_instance(self, data: dict[str, Any], reader: Reader, version: int) -> Any:
        notes = data.get(MARKER)
        if notes and "arguments" in notes and (other := self.for_arguments(notes)) is not self:
            return other.decode_instance(data, reader, version)
        if version != self.version:
            from labox_orm.codec.evolution.changed_class import upgrade_instance

            return upgrade_instance(self, data, version, reader)
        # Before any field is read, or a deep tree would be read once for each way through it.
        if reader.exact and not self._has_same_fields(data):
            raise self.misfit(data)
        values = {}
        misfits: dict[str, Mismatch] = {}
        notices = reader.notices
        seen = len(notices)
        for name, passthrough, codec, _ in self._plan:
            item = data.get(name, ABSENT)
            if type(item) in passthrough:
                values[name] = item
            elif item is not ABSENT and type(item) is not Changed:
                try:
                    values[name] = codec.decode(item, reader)
                except CodecError as error:
                    self.locate(error, name)
                    if reader.exact or not isinstance(error, Mismatch):
                        raise
                    misfits[name] = error
                    del notices[seen:]
                if notices:
                    seen = locate(notices, seen, self.locate, name)
        if len(values) == len(self._plan) == len(data) - (notes is not None):
            return self.build(values, notes, reader, values, None)
        try:
            if len(values) == len(data) - (notes is not None) and not self.input_validators:
                return self.build(self.with_defaults(values), notes, reader, values, None)
            from labox_orm.codec.evolution.changed_class import ChangedClassLoader

            return ChangedClassLoader(self, data, values, misfits, reader).run()
        except Mismatch as mismatch:
            mismatch.final = not reader.exact
            raise

    def build(
        self,
        values: dict[str, Any],
        notes: dict[str, Any] | None,
        reader: Reader,
        given: Collection[str],
        extra: dict[str, Any] | None,
    ) -> Any:
        """Make the object from its fields, of which those that are not `given` are defaults."""
        raise NotImplementedError

    def for_arguments(self, notes: dict[str, Any]) -> ClassCodec:
        """Return the codec for the generic arguments that the notes name."""
        return self

    def locate(self, error: CodecError, name: str) -> None:
        error.at(name)

    def decode_extra(self, data: Any, reader: Reader, name: str) -> Any:
        return decode_attribute(None, data, reader, name)

    def takes(self, kind: str, name: str) -> bool:
        """Say whether today's class has a place for something in the notes of this kind."""
        has_room = bool(self.cls.__dictoffset__) or name in self.slots
        return kind == "attributes" and has_room and name not in self.fields

    def restore_attributes(self, obj: Any, notes: dict[str, Any], reader: Reader) -> None:
        """Set the stored attributes, and report all in the notes that today's class leaves."""
        for kind in VALUE_NOTES:
            for name, item in notes.get(kind, {}).items():
                if not self.takes(kind, name):
                    reader.drop([name])
                elif kind == "attributes":
                    value = decode_attribute(None, item, reader, name)
                    if name in self.slots:
                        object.__setattr__(obj, name, value)
                    else:
                        vars(obj)[name] = value

    def with_leftovers(self, data: dict[str, Any]) -> dict[str, Any]:
        """Move among the fields what today's class would drop from the notes, for an upgrade."""
        if MARKER not in data:
            return data
        notes = dict(data[MARKER])
        data = data | {MARKER: notes}
        for kind in notes.keys() & VALUE_NOTES:
            notes[kind] = dict(notes[kind])
            for name in [it for it in notes[kind] if not self.takes(kind, it) and it not in data]:
                data[name] = notes[kind].pop(name)
        return data

    def _has_same_fields(self, data: dict[str, Any]) -> bool:
        return all(name in data or field.derived for name, field in self.fields.items()) and (
            self.keeps_extra or data.keys() - self.fields.keys() <= {MARKER}
        )

    def with_defaults(self, values: dict[str, Any]) -> dict[str, Any]:
        done: dict[str, Any] = {}
        for name, field in self.fields.items():
            if name in values:
                done[name] = values[name]
            elif not field.info.is_required():
                default = field.info.get_default(call_default_factory=True, validated_data=done)
                try:
                    validates = field.info.validate_default
                    done[name] = field.validate(default, done) if validates else default
                except Mismatch as mismatch:
                    mismatch.at(name)
                    raise
            elif not field.derived:
                raise Mismatch("the body has no value for this field, and it has no default.").at(
                    name
                )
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
        except CodecError as error:
            handle = isinstance(error, Mismatch) and has_no_equality(value)
            if not (handle and remade(name, value)):
                error.at(name)
                raise
            writer.rewind(mark)
    writer.depth -= 1
    return data
