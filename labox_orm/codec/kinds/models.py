"""The codec of Pydantic models."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Iterator, Sequence
from copy import copy
from functools import cached_property
from itertools import zip_longest
from types import NoneType
from typing import Any, TypeVar, cast, get_args

from pydantic import BaseModel, PydanticUserError

from labox_orm.codec.base import (
    ALL_FORMS,
    CLASS_MARKERS,
    MARKER,
    Changed,
    Codec,
    Reader,
    Writer,
    codec_for,
    marker_of,
)
from labox_orm.codec.body import generic_origin, is_inlined, own_class_id
from labox_orm.codec.errors import CodecError, Mismatch
from labox_orm.codec.introspection import scratch_copy
from labox_orm.codec.kinds.classes import ByName, ClassCodec, ClassContext, ClassField, encode_state
from labox_orm.codec.kinds.scalars import SCALAR_CODECS
from labox_orm.codec.kinds.unions import LenientCodec
from labox_orm.codec.kinds.untyped import ANY
from labox_orm.codec.names import in_module, name_of
from labox_orm.codec.type_hints import annotations_of, declares_fields, field_types
from labox_orm.core import defined_classes

# A `RootModel` hides some of these slots behind class attributes, so they are set directly.
_set_fields, _set_given, _set_extra, _set_private = (
    vars(BaseModel)[name].__set__
    for name in (
        "__dict__",
        "__pydantic_fields_set__",
        "__pydantic_extra__",
        "__pydantic_private__",
    )
)


class ModelCodec(ClassCodec):
    """A model, with its private attributes, its extra fields, and which fields were set."""

    cls: type[BaseModel]

    def __init__(self, cls: type[BaseModel], args: Sequence[Any], context: ClassContext) -> None:
        super().__init__(cls, args, context)
        self.keeps_extra = cls.model_config.get("extra") == "allow"
        self._origin = generic_origin(cls)
        self._has_private = bool(cls.__private_attributes__)

    def find_fields(self) -> Iterator[ClassField]:
        try:
            self.cls.model_rebuild()
        except (NameError, PydanticUserError) as error:
            raise CodecError(f"{self.label} is not fully defined: {error}") from None
        for name, info in self.cls.__pydantic_fields__.items():
            yield self.make_field(name, info, {})

    def accepts(self, value: Any) -> bool:
        return isinstance(value, self.cls) or generic_origin(type(value)) is self._origin

    def encode_subclass(self, value: Any, writer: Writer) -> Any:
        if generic_origin(type(value)) is self._origin and is_inlined(self.cls):
            return self.encode_own(value, writer)
        return super().encode_subclass(value, writer)

    def encode_instance(self, value: Any, writer: Writer) -> Any:
        if type(value) is not self.cls:
            # It is the same generic model with other arguments, such as a `Box[int]` in a `Box`.
            data = ModelCodec.encode_instance(
                cast(ModelCodec, codec_for(type(value))), value, writer
            )
            notes = data.setdefault(MARKER, {})
            notes["arguments"] = _arguments(type(value))
            if full_names := _full_names(type(value)):
                notes["full_names"] = full_names
            return data
        state = value.__dict__
        data = self.encode_fields(value, state, writer)
        if (
            len(state) != len(data)
            or self.slots
            or value.__pydantic_extra__
            or self._has_private
            or value.__pydantic_private__
            or len(data) != len(self._plan)
            or value.__pydantic_fields_set__ != data.keys()
        ):
            self._add_notes(value, data, writer)
        return data

    def _add_notes(self, value: Any, data: ByName, writer: Writer) -> None:
        extra = value.__pydantic_extra__ or {}
        given = value.__pydantic_fields_set__
        notes: ByName = {}
        if unset := [name for name in (*data, *extra) if name not in given]:
            notes["unset"] = unset
        if others := given.difference(data, extra):
            notes["set"] = sorted(others)
        if len(data) != len(self._plan):
            notes["absent"] = [name for name in self.fields if name not in data]
        if (self.slots or len(value.__dict__) != len(data)) and (
            attributes := self.attributes(value)
        ):
            notes["attributes"] = encode_state(attributes, {}, writer)
        if private := value.__pydantic_private__:
            notes["private"] = encode_state(private, self._private, writer, self._is_remade)
        is_partial = len(notes.get("private", ())) < len(self.cls.__private_attributes__)
        if is_partial and self._has_own_post_init:
            self.check_post_init(value, writer)
        if extra:
            if not self.keeps_extra or not all(type(name) is str for name in extra):
                raise CodecError(f"{self.label} has extra fields that its class does not allow.")
            codecs = dict.fromkeys(extra, self.extra_codec)
            for name, item in encode_state(extra, codecs, writer).items():
                taken = name == MARKER or name in self.fields
                (notes.setdefault("extra", {}) if taken else data)[name] = item
        if notes:
            data[MARKER] = notes

    def set_field(self, obj: Any, name: str, value: Any) -> None:
        obj.__dict__[name] = value

    def may_lack(self, name: str) -> bool:
        return not self._storable and self.fields[name].info.is_required()

    def was_set(self, obj: Any, name: str) -> bool:
        return name in obj.__pydantic_fields_set__

    def for_arguments(self, notes: ByName) -> ClassCodec:
        cls = self._parametrized(notes["arguments"], notes.get("full_names", []))
        return self if cls is self.cls else cast(ClassCodec, codec_for(cls))

    def takes(self, kind: str, name: str) -> bool:
        if kind == "private":
            return name in self.cls.__private_attributes__
        return self.keeps_extra if kind == "extra" else super().takes(kind, name)

    def build(
        self, values: ByName, notes: Any, reader: Reader, given: Collection[str], extra: Any
    ) -> Any:
        given = set(given)
        if self.keeps_extra:
            extra = extra or {}
            for name, item in (notes or {}).get("extra", {}).items():
                extra[name] = self.extra_codec.decode_named(item, reader, name)
            given.update(extra)
        obj = object.__new__(self.cls)
        _set_fields(obj, values)
        _set_given(obj, given)
        _set_extra(obj, extra if self.keeps_extra else None)
        _set_private(obj, None)
        if notes:
            given.difference_update(notes.get("unset", ()))
            if len(notes) > ("unset" in notes):
                given.update(notes.get("set", ()))
                self.restore_attributes(obj, notes, reader)
        if self._has_private:
            self._restore_private(obj, (notes or {}).get("private", {}), reader)
        return obj

    def _restore_private(self, obj: Any, stored: ByName, reader: Reader) -> None:
        declared = self.cls.__private_attributes__
        private = {
            name: self._private.get(name, ANY).decode_named(item, reader, name)
            for name, item in stored.items()
            if name in declared
        }
        if len(private) < len(declared):
            if self._has_own_post_init:
                self.guard_post_init(reader)
            private = self._post_init(obj) | private
        object.__setattr__(obj, "__pydantic_private__", private)

    def _post_init(self, obj: Any) -> ByName:
        """Return the private attributes that the hook makes, and undo its edits of the fields."""
        kept = vars(obj), obj.__pydantic_fields_set__, obj.__pydantic_extra__
        if self._has_own_post_init:
            _set_state(obj, *map(scratch_copy, kept))
        try:
            obj.model_post_init(None)
        except Exception as error:
            raise CodecError.of(error, f"{self.label}.model_post_init") from error
        _set_state(obj, *kept)
        return obj.__pydantic_private__ or {}

    def try_post_init(self, value: Any) -> None:
        twin = copy(value)
        _set_private(twin, None)
        self._post_init(twin)

    @cached_property
    def _has_own_post_init(self) -> bool:
        hooks = (vars(base).get("model_post_init") for base in self.cls.__mro__)
        return any(
            hook and not inspect.unwrap(hook).__module__.startswith("pydantic.") for hook in hooks
        )

    @cached_property
    def _private(self) -> dict[str, Codec]:
        found = field_types(self.cls, (), self.cls.__private_attributes__)
        compile = self._context.compile_member
        return {name: LenientCodec(compile(self, it), ANY) for name, it in found.items()}

    @cached_property
    def extra_codec(self) -> Codec:
        own = [base for base in self.cls.__mro__ if not base.__module__.startswith("pydantic.")]
        declared = any("__pydantic_extra__" in annotations_of(base) for base in own)
        found = field_types(self.cls, (), {"__pydantic_extra__"}) if declared else {}
        args = get_args(found.get("__pydantic_extra__"))
        return self._context.compile_member(self, args[1] if args else Any)

    def _is_remade(self, name: str, value: Any) -> bool:
        """Say whether loading would give a private attribute such a value again."""
        if (attribute := self.cls.__private_attributes__.get(name)) is None:
            return False
        return (
            attribute.default_factory is not None
            or type(attribute.default) is type(value)
            or self._has_own_post_init
        )

    def _parametrized(self, arguments: list[str], full_names: list[str | None]) -> type:
        """Find `Box[int]` again, among the classes that this process has or can make."""
        if not arguments:
            return self._origin
        subclasses: list[type] = self._origin.__subclasses__()
        ours = (cls for cls in subclasses if generic_origin(cls) is self._origin)
        alike = [cls for cls in ours if _arguments(cls) == arguments]
        if same := [cls for cls in alike if _full_names(cls) == full_names]:
            return same[0]
        known: dict[str, Any] = {
            **{_argument(cls): cls for cls in (Any, *SCALAR_CODECS, *defined_classes.values())},
            **{name: it for name in full_names if name and _is_open(it := in_module(name))},
        }
        names = [full or name for name, full in zip_longest(arguments, full_names)]
        can_be_made = all(name in known for name in names)
        # Release 1 noted no full names, and the class of an argument may have moved.
        if alike and not (full_names and can_be_made):
            return alike[0]
        if not can_be_made:
            raise Mismatch(
                f"it was saved as {self._origin.__name__}[{', '.join(names):.200}], which this "
                "process has not used. Name that class before loading."
            )
        made: type = self._origin[tuple(known[name] for name in names)]  # type: ignore[index]
        return made


class RootModelCodec(ModelCodec):
    """A `RootModel` is stored as its root alone, unless it has notes."""

    def __init__(self, cls: type[BaseModel], args: Sequence[Any], context: ClassContext) -> None:
        super().__init__(cls, args, context)
        self.forms = ALL_FORMS - {NoneType}

    def encode_instance(self, value: Any, writer: Writer) -> Any:
        data = super().encode_instance(value, writer)
        # A `root` marker keeps the model's own markers apart from those of its root.
        bare = (
            MARKER not in data
            and self.version == 1
            and marker_of(data["root"]) not in _OUTER_MARKERS
        )
        return data["root"] if bare else {MARKER: "root", "value": data}

    def decode(self, data: Any, reader: Reader) -> Any:
        marker = marker_of(data)
        if marker == "root":
            return self.decode_instance(data["value"], reader, 1)
        if marker == "versioned" and marker_of(data["value"]) == "root":
            return self.decode_instance(data["value"]["value"], reader, data["version"])
        if type(data) is Changed:
            raise self.misfit(data.value)
        if marker in _OUTER_MARKERS:
            seen = len(reader.notices)
            try:
                return self.decode_marker(data, reader)
            except Mismatch:
                # The field was of the root's type before it became this model.
                del reader.notices[seen:]
        return self.decode_instance({"root": data}, reader, 1)

    def may_lack(self, name: str) -> bool:
        return False

    def locate(self, error: CodecError, name: str) -> None:
        error.steps.append(f".{name}")  # Pydantic's `loc` omits the root, and so does `keys`.


_OUTER_MARKERS = {"root", "any", "member", *CLASS_MARKERS, "ref", "content", "versioned"}


def _set_state(obj: Any, fields: ByName, given: set[str], extra: Any) -> None:
    _set_fields(obj, fields)
    _set_given(obj, given)
    _set_extra(obj, extra)


def _arguments(cls: Any) -> list[str]:
    return [_argument(arg) for arg in cls.__pydantic_generic_metadata__["args"]]


def _full_names(cls: Any) -> list[str | None]:
    """Name the arguments that their labels do not tell from others, if there are any."""
    names = [
        name_of(arg) if _is_open(arg) or (declares_fields(arg) and not own_class_id(arg)) else None
        for arg in cls.__pydantic_generic_metadata__["args"]
    ]
    return names if any(names) else []


def _is_open(arg: Any) -> bool:
    return arg is object or isinstance(arg, TypeVar)


def _argument(arg: Any) -> str:
    return own_class_id(arg) or codec_for(arg).label
