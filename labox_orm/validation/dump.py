"""Dumps: which fields go in, and whether each reference is inlined or stays a ref."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal, NamedTuple, TypedDict

from sqlalchemy.orm import InstanceState, RelationshipProperty, Session
from sqlalchemy.orm.attributes import instance_state

from labox_orm.core import (
    InvalidOptionError,
    LaboxError,
    SerializationError,
    WrongTypeError,
)
from labox_orm.orm import compat, is_sql, load_bodies, slot_of
from labox_orm.store import ManifestRef
from labox_orm.validation import refs as _refs
from labox_orm.validation import related
from labox_orm.validation.fields import ColumnField, Field, Fields, RelationField, fields_of
from labox_orm.validation.loading import NOT_LOADED, is_async, reading
from labox_orm.validation.values import dump_value, has_json_form, name_subclasses


class Selection(NamedTuple):
    """What is asked for at one level of a dump."""

    include: Any = None
    exclude: Any = None

    def within(self, *names: Any, by_default: bool = True) -> Selection | None:
        """Return the selection inside the part that has these names. None if it is left out."""
        include, exclude = _entry(self.include, names), _entry(self.exclude, names)
        is_included = by_default if self.include is None else include is not None
        if not is_included or exclude is True:
            return None
        return Selection(None if include is True else include, exclude)


def _entry(spec: Any, names: tuple[Any, ...]) -> Any:
    """Return None for a part that is not named, True for all of it, or else what is inside."""
    found = None
    for name in (*names, "__all__") if spec else ():
        entry = spec.get(name) if isinstance(spec, Mapping) else name in spec
        if entry is not None and entry is not False:
            entry = True if entry is ... else entry
            found = entry if found is None else _merged(found, entry)
    return found


def _merged(one: Any, other: Any) -> Any:
    if one is True or other is True:
        return one
    one, other = (it if isinstance(it, Mapping) else dict.fromkeys(it, True) for it in (one, other))
    return {**other, **one}


_OMITTED = object()


class _UnflushedError(SerializationError):
    pass


class DumpOptions(TypedDict, total=False):
    mode: Literal["python", "json"]
    include: Any
    exclude: Any
    by_alias: bool
    exclude_none: bool
    context: Any


class Dump:
    """One call of a dump method."""

    def __init__(self, options: DumpOptions, *, refs: bool = False, awaited: bool = False) -> None:
        if unknown := options.keys() - DumpOptions.__optional_keys__:
            known = ", ".join(DumpOptions.__annotations__)
            raise WrongTypeError(f"A dump has no option {min(unknown)!r}. It takes {known}.")
        if (mode := options.get("mode", "python")) not in ("python", "json"):
            raise InvalidOptionError(f'mode must be "python" or "json", not {mode!r}.')
        self._refs, self._awaited = refs, awaited
        self._options: dict[str, Any] = {"mode": mode, "by_alias": True, **options}
        self._selection = Selection(
            self._options.pop("include", None), self._options.pop("exclude", None)
        )
        self._path: list[tuple[InstanceState[Any], RelationshipProperty[Any]]] = []
        self._followed: set[tuple[InstanceState[Any], RelationshipProperty[Any]]] = set()

    def run(self, entity: object) -> dict[str, Any]:
        state, selection = instance_state(entity), self._selection
        if (session := self._session(state)) is not None:
            with suppress(_UnflushedError), reading(state):
                return self._entity(state, selection)
            self._path, self._followed = [], set()
            compat.autoflush(session)
        with reading(state):
            return self._entity(state, selection)

    def _session(self, state: InstanceState[Any]) -> Session | None:
        """Return the session to load from, if this dump may do any I/O."""
        return state.session if self._awaited or not is_async(state) else None

    def _entity(self, state: InstanceState[Any], selection: Selection) -> dict[str, Any]:
        fields, session = fields_of(state.mapper), self._session(state)
        chosen = self._chosen(fields, selection)
        if session is None and (key := _first_unloaded(state, chosen)):
            raise _not_loaded(state, key)
        if session is not None and not self._refs:
            keys = [it.key for it in chosen if isinstance(it, ColumnField) and it.storable]
            for key in keys:
                compat.column_value(state, key)
            load_bodies(session, [state], keys)
        data = {}
        for field, inside in chosen.items():
            value = self._field(fields, state, field, inside, session)
            if value is not _OMITTED and not (value is None and self._options.get("exclude_none")):
                data[self._name(field)] = value
        return data

    def _chosen(self, fields: Fields, selection: Selection) -> dict[Field, Selection]:
        chosen = {}
        for key, field in fields.all.items():
            # A computed field may read whatever it likes, which a dump of refs must not load.
            by_default = field.dumped and (key in fields.mapped or not self._refs)
            names = (key, field.plain_name) if isinstance(field, RelationField) else (key,)
            inside = selection.within(*names, by_default=by_default)
            if inside is not None and not field.info.exclude:
                chosen[field] = inside
        return chosen

    def _name(self, field: Field) -> str:
        if self._options["by_alias"]:
            return field.alias
        return field.plain_name if isinstance(field, RelationField) else field.key

    def _field(
        self,
        fields: Fields,
        state: InstanceState[Any],
        field: Field,
        inside: Selection,
        session: Session | None,
    ) -> Any:
        key = field.key
        if isinstance(field, RelationField):
            if not fields.methods("field_serializer", key) or self._refs:
                return self._relation(state, field, inside, session)
        elif isinstance(field, ColumnField):
            if session is None and compat.needs_loading(state, key):
                return _OMITTED  # it is deferred
            if is_sql(held := compat.column_value(state, key)):
                raise _unflushed(state, key, "is an SQL expression, which has no value")
            if field.storable and held is not None:
                return self._stored(fields, state, field, inside)
        try:
            value = getattr(state.obj(), key)
        except NOT_LOADED:
            return _OMITTED
        return dump_value(fields, field, state, value, **inside._asdict(), **self._options)

    def _stored(
        self, fields: Fields, state: InstanceState[Any], field: ColumnField, inside: Selection
    ) -> Any:
        key, held = field.key, compat.column_value(state, field.key)
        is_loaded = not isinstance(held, ManifestRef) or slot_of(state, key).saved_as(held)
        if is_loaded and not self._refs:
            value = getattr(state.obj(), key)
            is_custom = fields.methods("field_serializer", key)
            if is_custom or self._options["mode"] == "python" or has_json_form(value):
                data = dump_value(fields, field, state, value, **inside._asdict(), **self._options)
                if field.classes and not is_custom:
                    name_subclasses(field, value, data)
                # A stored dict in the shape of a ref would be read back as the body that it names.
                if not _refs.is_ref(field, data):
                    return data
        if not isinstance(held, ManifestRef):
            raise _unflushed(state, key, "has no manifest for a ref to name")
        assert field.storable is not None
        return _refs.body_ref(field.storable, held)

    def _relation(
        self,
        state: InstanceState[Any],
        field: RelationField,
        inside: Selection,
        session: Session | None,
    ) -> Any:
        inline = not self._refs and self._may_follow(state, field.prop)
        is_keyed = field.prop.uselist and isinstance(field.empty, dict)
        found = related.members(state, field, session, load=inline)
        if found is None or (is_keyed and found and not inline):
            return _refs.row_ref(
                state.mapper, self._key(state, field, state.obj()), attribute=field.key
            )
        self._path.append((state, field.prop))
        self._followed.add((state, field.prop))
        dumped = []
        for index, member in enumerate(found):
            own = inside.within(index, index - len(found)) if field.prop.uselist else inside
            if own is not None and inline and self._may_inline(member, own):
                dumped.append(self._entity(instance_state(member), own))
            elif own is not None:
                dumped.append(_refs.row_ref(field.target, self._key(state, field, member)))
        self._path.pop()
        return dumped if field.prop.uselist else next(iter(dumped), None)

    def _may_follow(self, state: InstanceState[Any], prop: RelationshipProperty[Any]) -> bool:
        """Keep a dump from walking every path through a graph, of which there are too many."""
        if not self._path:
            return True
        is_way_back = prop.uselist and compat.is_reverse(prop, self._path[-1][1])
        is_repeat = (state, prop) in self._followed and any(it is prop for _, it in self._path)
        return not (is_way_back or is_repeat or len(self._path) >= _refs.MAX_DEPTH)

    def _may_inline(self, member: object, selection: Selection) -> bool:
        if isinstance(member, related.Key):
            return False
        state = instance_state(member)
        if any(state is ancestor for ancestor, _ in self._path) or compat.is_stand_in(state):
            return False
        return self._session(state) is not None or not _first_unloaded(
            state, self._chosen(fields_of(state.mapper), selection)
        )

    def _key(self, state: InstanceState[Any], field: Field, member: object) -> Any:
        identity = related.key_of(member)
        if identity is None and self._refs:
            raise _unflushed(state, field.key, "needs a primary key that does not exist")
        return identity


def _first_unloaded(state: InstanceState[Any], chosen: Mapping[Field, Selection]) -> str | None:
    """Name a column that the dump needs and the entity lacks. Deferred ones are left out."""
    for field in chosen:
        keys = []
        if isinstance(field, ColumnField) and not field.prop.deferred:
            keys = [field.key]
        elif isinstance(field, RelationField) and field.by_key:
            keys = list(field.foreign_keys)
        for key in keys:
            if compat.needs_loading(state, key):
                return key
    return None


def _not_loaded(state: InstanceState[Any], key: str) -> LaboxError:
    if state.session is None:
        cause, remedy = "the object is in no session", "Dump it before its session closes"
    else:
        cause, remedy = (
            "an AsyncSession cannot load it here",
            "Await session.refresh(obj) or obj.amodel_dump()",
        )
    return SerializationError(
        f"{state.class_.__name__}.{key} is not loaded, and {cause}. {remedy}, or set "
        "expire_on_commit=False if a commit has expired it."
    )


def _unflushed(state: InstanceState[Any], key: str, problem: str) -> LaboxError:
    return _UnflushedError(
        f"{state.class_.__name__}.{key} {problem} until it is flushed. Add the object to a "
        "session and flush before the dump."
    )
