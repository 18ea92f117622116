"""What the codecs of models, dataclasses and named tuples share: a JSON object, by field name.

An instance is built without its constructor, since a validator may not be idempotent. Data that no
longer fits its class goes to evolution/, through the `ClassContext`.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from enum import Enum
from functools import cached_property, partial
from typing import Any, Protocol, cast, get_args

import pydantic
from pydantic import AliasChoices, AliasPath, TypeAdapter
from pydantic.fields import FieldInfo
from typing_extensions import TypedDict

from labox_orm.codec.adapters import validation_mismatch, validator_for
from labox_orm.codec.base import (
    ABSENT,
    MARKER,
    VALUE_NOTES,
    Changed,
    Codec,
    Reader,
    Writer,
    marker_of,
    refuse_if_guarded,
)
from labox_orm.codec.body import is_inlined
from labox_orm.codec.contents import embed, find_serializer
from labox_orm.codec.errors import CodecError, Mismatch, locate, too_deep
from labox_orm.codec.introspection import has_no_equality, instance_dict
from labox_orm.codec.kinds.unions import can_be_bypassed, encode_undeclared
from labox_orm.codec.kinds.untyped import ANY, encode_named, encode_storable
from labox_orm.codec.type_hints import (
    annotated,
    config_of,
    signature_of,
    substitute,
    union_of,
    walk_annotation,
    with_self,
)
from labox_orm.core import MAX_DEPTH, Registry, Storable, class_version_of, type_name

ByName = dict[str, Any]


_VALIDATORS: dict[str, Callable[[Any], Any]] = {
    "before": pydantic.BeforeValidator,
    "after": pydantic.AfterValidator,
    "plain": pydantic.PlainValidator,
    "wrap": pydantic.WrapValidator,
}
CONSTRAINED: dict[Any, type] = {
    **dict.fromkeys([pydantic.PastDate, pydantic.FutureDate], date),
    **dict.fromkeys([pydantic.PastDatetime, pydantic.FutureDatetime], datetime),
    **dict.fromkeys([pydantic.AwareDatetime, pydantic.NaiveDatetime], datetime),
}
"""Pydantic's classes that only constrain the values of another class."""
_INPUT_VALIDATORS = (pydantic.BeforeValidator, pydantic.PlainValidator, pydantic.WrapValidator)
# These are the prefixes of the settings that bear on the values of a class's fields.
_SETTINGS = ("str_", "use_enum_values", "allow_inf_nan", "coerce_numbers_to_str", "regex_engine")


@dataclass
class ClassField:
    owner: type
    name: str
    info: FieldInfo
    annotation: Any
    """With its constraints, specs and validators."""
    codec: Codec
    derived: bool = False
    """Whether it is left to `__post_init__`, and so may be absent."""

    def aliases(self) -> Iterator[list[Any]]:
        """Yield the paths at which older data may have this field."""
        alias = self.info.validation_alias
        choices = alias.choices if isinstance(alias, AliasChoices) else [alias]
        for choice in (*choices, self.info.alias, self.info.serialization_alias):
            if choice is not None:
                yield choice.path if isinstance(choice, AliasPath) else [choice]

    @property
    def has_validators(self) -> bool:
        """Whether a validator sees the field's input before its type does."""
        return any(isinstance(it, _INPUT_VALIDATORS) for it in get_args(self.annotation))

    @cached_property
    def takes_any_type(self) -> bool:
        """Whether a value of another type is stored as it is.

        A client builds its replies without validation. For a storable class or a dataclass, the
        refusal is the user's check on an edit.
        """
        owner = self.owner
        is_plain = issubclass(owner, pydantic.BaseModel) and not issubclass(owner, Storable)
        return is_plain and can_be_bypassed(self.annotation)

    def validate(self, value: Any, earlier: Mapping[str, Any]) -> Any:
        """Validate a value as the class would, whose validators may look at earlier fields."""
        given = {**earlier, self.name: value}
        try:
            return validator_for(self._adapter).validate_python(
                given, strict=False, by_name=True, from_attributes=False
            )[self.name]
        except Exception as error:
            raise validation_mismatch(error, value, skip=1) from None

    @cached_property
    def _adapter(self) -> TypeAdapter[Any]:
        # In a TypedDict, a validator finds the earlier fields in `info.data`, as in the class.
        names = list(getattr(self.owner, "__pydantic_fields__", ()))
        earlier = names[: names.index(self.name)] if self.name in names else []
        types = dict.fromkeys(earlier, Any) | {self.name: with_self(self.annotation, self.owner)}
        fields = cast(Any, TypedDict)("Fields", types, total=False)
        config = config_of(self.owner)
        settings = {key: it for key, it in config.items() if key.startswith(_SETTINGS)}
        fields.__pydantic_config__ = settings | {"arbitrary_types_allowed": True}
        return TypeAdapter(fields)


def with_decorators(cls: type, name: str, info: FieldInfo) -> Any:
    """Return a field's annotation, with the class's validators and serializer for it."""
    metadata = list(info.metadata)
    if (decorators := getattr(cls, "__pydantic_decorators__", None)) is not None:
        for found in decorators.field_validators.values():
            if name in found.info.fields or "*" in found.info.fields:
                metadata.append(_VALIDATORS[found.info.mode](found.func))
        for found in decorators.field_serializers.values():
            if name in found.info.fields and found.info.mode == "plain":
                # `ForeignCodec` uses it, for a type that nothing else can store.
                unbound = "self" in signature_of(found.func).parameters
                function = partial(found.func, None) if unbound else found.func
                metadata.append(pydantic.PlainSerializer(function, return_type=Any))
    return annotated(info.annotation, metadata)


def model_validators(cls: type, mode: str) -> Sequence[Callable[..., Any]]:
    """Return the class's `model_validator`s of one mode, in the order of their definition."""
    decorators = getattr(cls, "__pydantic_decorators__", None)
    found = decorators.model_validators.values() if decorators else ()
    return [it.func for it in found if it.info.mode == mode]


def flatten_metadata(metadata: Sequence[Any]) -> list[Any]:
    """Replace each `Field()` in the metadata of an `Annotated` with its constraints."""
    return [
        it
        for entry in metadata
        for it in (entry.metadata if isinstance(entry, FieldInfo) else [entry])
    ]


class ClassContext(Protocol):
    """What the codec of a class needs from the modules above it."""

    def compile_member(self, owner: Codec, annotation: Any) -> Codec:
        """Compile an annotation within a class, which it may refer to as `Self`."""

    def upgrade(self, codec: ClassCodec, data: ByName, version: int, reader: Reader) -> Any:
        """Load data of another `class_version`."""

    def adapt(
        self, codec: ClassCodec, data: ByName, values: ByName, misfits: ByName, reader: Reader
    ) -> Any:
        """Load data that has other fields than the class, or fields that do not fit."""


class ClassCodec(Codec):
    """A class with fields. Whatever else an instance has goes into its notes."""

    keeps_extra = False
    """Whether the class takes fields that it does not declare."""

    def __init__(self, cls: type[Any], args: Sequence[Any], context: ClassContext) -> None:
        super().__init__(cls.__name__)
        self.cls = cls
        self.version = class_version_of(cls)
        self._args = args
        self._context = context
        self._post_init_checked = False
        self._inlined = is_inlined(cls)
        self._storable = issubclass(cls, Storable)
        self._serializer: tuple[Registry | None, Any] = None, None

    def find_fields(self) -> Iterable[ClassField]:
        raise NotImplementedError

    def make_field(self, name: str, info: FieldInfo, variables: Mapping[Any, Any]) -> ClassField:
        annotation = stored = substitute(with_decorators(self.cls, name, info), variables)
        default = type(info.default)
        # Pydantic does not validate a default, so `color: str = Color.RED` may have the member.
        if issubclass(default, Enum) and default not in walk_annotation(annotation):
            stored = union_of([annotation, default])
        codec = self._context.compile_member(self, stored)
        return ClassField(self.cls, name, info, annotation, codec)

    @cached_property
    def fields(self) -> dict[str, ClassField]:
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

    def attributes(self, obj: Any) -> ByName:
        """Return what an object has beside its fields."""
        found = {name: it for name, it in instance_dict(obj).items() if name not in self.fields}
        return found | {name: getattr(obj, name) for name in self.slots if hasattr(obj, name)}

    @cached_property
    def _plan(self) -> list[tuple[str, frozenset[type], Codec, str]]:
        """For each field, what the hot loops need: name, passthrough, codec and `Writer.label`."""
        name = self.cls.__name__.partition("[")[0]
        return [
            (at, it.codec.passthrough, it.codec, f"{name}.{at}") for at, it in self.fields.items()
        ]

    def encode(self, value: Any, writer: Writer) -> Any:
        if type(value) is not self.cls:
            return self.encode_subclass(value, writer)
        if not self._inlined:
            return encode_storable(value, writer)
        if not self._storable:
            registry, serializer = self._serializer
            if registry is not writer.registry:
                serializer = find_serializer(self.cls, writer)
                self._serializer = writer.registry, serializer
            if serializer is not None:
                return embed(value, serializer, writer)
        return self.encode_own(value, writer)

    def encode_own(self, value: Any, writer: Writer) -> Any:
        data = self.encode_instance(value, writer)
        if self.version == 1:
            return data
        # This is a marker and not a note, so that a release which knows no versions refuses it.
        return {MARKER: "versioned", "version": self.version, "value": data}

    def encode_instance(self, value: Any, writer: Writer) -> Any:
        raise NotImplementedError

    def check_post_init(self, value: Any, writer: Writer) -> None:
        """Refuse a value that could never load, as its post-init hook fails the second time."""
        self.guard_post_init(writer)
        if self._post_init_checked:  # The hook may be costly, so each class is checked once.
            return
        try:
            self.try_post_init(value)
        except CodecError as error:
            raise CodecError(
                f"an attribute that is not stored could not be made anew on loading: {error} "
                "Let the hook run on fields that it has seen before, or use a cached_property."
            ) from error.__cause__
        self._post_init_checked = True

    def guard_post_init(self, state: Writer | Reader) -> None:
        refuse_if_guarded(state, f"the post-init hook of {self.label} would have to run again")

    def try_post_init(self, value: Any) -> None:
        """Run the post-init hook on a copy, as loading will."""

    def encode_subclass(self, value: Any, writer: Writer) -> Any:
        if not isinstance(value, self.cls):
            raise self.wrong_type(value)
        if isinstance(value, Storable):
            return encode_storable(value, writer)
        if writer.lenient:
            return encode_named(value, writer, guarded=False)
        raise Mismatch(
            f"{type_name(type(value))} is a subclass of {self.label} without a class id, so it "
            "would not load as itself. Make it storable, or declare a union of the two."
        )

    def encode_fields(self, obj: Any, values: Mapping[str, Any], writer: Writer) -> ByName:
        data = {}
        plan = self._plan  # Compiling may fail, and that is no error of one field.
        outer = writer.label
        writer.depth += 1
        if writer.depth > MAX_DEPTH:
            raise too_deep()
        try:
            for name, passthrough, codec, label in plan:
                value = values.get(name, ABSENT)
                if type(value) in passthrough:
                    data[name] = value
                elif value is not ABSENT:
                    writer.label = label
                    if codec.streams and (wrapped := codec.wrap_stream(value)) is not value:
                        value = wrapped
                        self.set_field(obj, name, value)
                    depth, count = writer.depth, len(writer.contents)
                    try:
                        data[name] = codec.encode(value, writer)
                    except Mismatch as mismatch:
                        as_it_is = writer.lenient and self.fields[name].takes_any_type
                        if not (as_it_is or self._is_default(obj, name, value)):
                            raise
                        writer.rewind((label, depth, count))
                        data[name] = encode_undeclared(value, ANY, mismatch, writer)
                elif not (self.fields[name].derived or (writer.lenient and self.may_lack(name))):
                    raise Mismatch("the field has no value. Set it before saving.")
        except CodecError as error:
            if writer.lenient and isinstance(error, Mismatch) and not self._args:
                error.final = True  # Each class around this one would double the attempts.
            self.locate(error, name)
            raise
        writer.depth -= 1
        writer.label = outer
        return data

    def set_field(self, obj: Any, name: str, value: Any) -> None:
        """Set a field without validation."""
        raise NotImplementedError

    def may_lack(self, name: str) -> bool:
        """Say whether an instance that was made without this field can be stored."""
        return False

    def was_set(self, obj: Any, name: str) -> bool:
        """Say whether a field is known to have been given, and not left to its default."""
        return False

    def _is_default(self, obj: Any, name: str, value: Any) -> bool:
        """Say whether a value is the default, which may be of another type: `x: str = None`."""
        info = self.fields[name].info
        if info.default_factory is not None:
            made = not self.was_set(obj, name)
            return made and not isinstance(value, self.fields[name].codec.cls or ())
        return type(value) is type(info.default) and bool(value == info.default)

    def decode(self, data: Any, reader: Reader) -> Any:
        if type(data) is dict and type(marker := data.get(MARKER)) is not str:
            return self.decode_instance(data, reader, 1)
        if type(data) is dict and marker == "versioned" and marker_of(data["value"]) is None:
            return self.decode_instance(data["value"], reader, data["version"])
        return self.decode_marker(data, reader)

    def decode_instance(self, data: ByName, reader: Reader, version: int) -> Any:
        notes = data.get(MARKER)
        if notes and "arguments" in notes and (other := self.for_arguments(notes)) is not self:
            return other.decode_instance(data, reader, version)
        if version != self.version:
            return self._context.upgrade(self, data, version, reader)
        # Refuse before any field is read. Otherwise a deep tree of unions takes exponential time.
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
        all_decoded = len(values) == len(data) - (notes is not None)
        if all_decoded and len(values) == len(self._plan):
            return self.build(values, notes, reader, values, None)
        try:
            if all_decoded and not self.input_validators:
                return self.build(self.with_defaults(values, notes), notes, reader, values, None)
            return self._context.adapt(self, data, values, misfits, reader)
        except Mismatch as mismatch:
            mismatch.final = not reader.exact
            raise

    def build(
        self, values: ByName, notes: Any, reader: Reader, given: Collection[str], extra: Any
    ) -> Any:
        """Make an instance.

        Args:
            values: Its fields, decoded.
            notes: Its stored notes, or None.
            given: The names of the fields that were stored. The others are defaults.
            extra: The undeclared fields by name, decoded, or None.
        """
        raise NotImplementedError

    def for_arguments(self, notes: ByName) -> ClassCodec:
        """Return the codec for the generic arguments that the notes name."""
        return self

    def locate(self, error: CodecError, name: str) -> None:
        """Add a field to the path of an error or a notice."""
        error.at(name)

    @cached_property
    def extra_codec(self) -> Codec:
        """The codec of the fields that the class does not declare."""
        return ANY

    def takes(self, kind: str, name: str) -> bool:
        """Say whether today's class has room for something in the notes of this kind."""
        has_room = bool(self.cls.__dictoffset__) or name in self.slots
        return kind == "attributes" and has_room and name not in self.fields

    def restore_attributes(self, obj: Any, notes: ByName, reader: Reader) -> None:
        """Set the stored attributes, and report whatever in the notes the class has no room for."""
        for kind in VALUE_NOTES:
            for name, item in notes.get(kind, {}).items():
                if not self.takes(kind, name):
                    reader.drop([name])
                elif kind == "attributes":
                    value = ANY.decode_named(item, reader, name)
                    if name in self.slots:
                        object.__setattr__(obj, name, value)
                    else:
                        vars(obj)[name] = value

    def with_leftovers(self, data: ByName) -> ByName:
        """Show an upgrade, as if they were fields, the notes that today's class would drop."""
        if MARKER not in data:
            return data
        notes = dict(data[MARKER])
        data = data | {MARKER: notes}
        for kind in notes.keys() & VALUE_NOTES:
            notes[kind] = dict(notes[kind])
            for name in [it for it in notes[kind] if not self.takes(kind, it) and it not in data]:
                data[name] = notes[kind].pop(name)
        return data

    def _has_same_fields(self, data: ByName) -> bool:
        known = data.keys() | absent_fields(data.get(MARKER))
        return all(name in known or field.derived for name, field in self.fields.items()) and (
            self.keeps_extra or data.keys() - self.fields.keys() <= {MARKER}
        )

    def with_defaults(self, values: ByName, notes: Any) -> ByName:
        done: ByName = {}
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
            elif not field.derived and name not in absent_fields(notes):
                reason = "the body has no value for this field, and it has no default."
                raise Mismatch(reason).at(name)
        return done


def absent_fields(notes: Any) -> Sequence[str]:
    """Name the required fields that a model lacked when it was saved."""
    return notes.get("absent", ()) if notes else ()


def encode_state(
    state: ByName,
    codecs: Mapping[str, Codec],
    writer: Writer,
    is_remade: Callable[[str, Any], bool] = lambda name, value: False,
) -> ByName:
    """Encode attributes that are not fields.

    A lock or a client cannot be stored. It is left out if `is_remade` says that loading remakes it.
    """
    data = {}
    writer.depth += 1
    for name, value in state.items():
        mark, lenient = writer.mark(), writer.lenient
        # A client that happens to be a dataclass is still remade, and not copied.
        writer.lenient = lenient and not (has_no_equality(value) and is_remade(name, value))
        try:
            data[name] = (codecs.get(name) or ANY).encode(value, writer)
        except CodecError as error:
            handle = isinstance(error, Mismatch) and has_no_equality(value)
            if not (handle and is_remade(name, value)):
                error.at(name)
                raise
            writer.rewind(mark)
        finally:
            writer.lenient = lenient
    writer.depth -= 1
    return data
