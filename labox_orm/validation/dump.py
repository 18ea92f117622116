"""Dumps: which fields go in, and whether each reference is inlined or stays a ref.

A dump walks the graph of entities depth first, without flushing. If it meets something that only a
flush can give, such as the primary key for a ref, it autoflushes and starts again, once.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, Literal, NamedTuple, TypedDict

from sqlalchemy.orm import InstanceState, RelationshipProperty, Session
from sqlalchemy.orm.attributes import instance_state

from labox_orm.core import InvalidOptionError, LaboxError, SerializationError, WrongTypeError
from labox_orm.orm import compat, is_sql, load_attributes, slot_of
from labox_orm.store import ManifestRef
from labox_orm.validation import refs, related
from labox_orm.validation.fields import ColumnField, EntityField, RelationField, fields_of
from labox_orm.validation.loading import NOT_LOADED, guarded_loads, is_async
from labox_orm.validation.values import dump_value, has_json_form, name_subclasses

_OMITTED = object()


class Selection(NamedTuple):
    """Pydantic's `include` and `exclude` at one level of a dump, carried across relationships."""

    include: Any = None
    exclude: Any = None

    def within(self, *names: Any, by_default: bool = True) -> Selection | None:
        """Return the selection inside the item with these names, or None if it is left out."""
        include, exclude = _entry(self.include, names), _entry(self.exclude, names)
        is_included = by_default if self.include is None else include is not None
        if not is_included or exclude is True:
            return None
        return Selection(None if include is True else include, exclude)


def _entry(spec: Any, names: tuple[Any, ...]) -> Any:
    """Return None for an item that is not named, True for all of it, or else what is inside."""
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


class _UnflushedError(SerializationError):
    """The dump needs something that a flush would supply."""


class DumpOptions(TypedDict, total=False):
    mode: Literal["python", "json"]
    include: Any
    exclude: Any
    by_alias: bool
    exclude_none: bool
    context: Any


class Dump:
    """One call of a dump method."""

    def __init__(
        self, options: DumpOptions, *, as_refs: bool = False, awaited: bool = False
    ) -> None:
        if unknown := options.keys() - DumpOptions.__optional_keys__:
            known = ", ".join(DumpOptions.__annotations__)
            raise WrongTypeError(f"A dump has no option {min(unknown)!r}. It takes {known}.")
        if (mode := options.get("mode", "python")) not in ("python", "json"):
            raise InvalidOptionError(f'mode must be "python" or "json", not {mode!r}.')
        self._as_refs, self._awaited = as_refs, awaited
        self._options: dict[str, Any] = {"mode": mode, "by_alias": True, **options}
        self._selection = Selection(*(self._options.pop(name, None) for name in Selection._fields))
        self._path: list[tuple[InstanceState[Any], RelationshipProperty[Any]]] = []
        """The relationships that lead from the first entity to the one being dumped."""
        self._followed: set[tuple[InstanceState[Any], RelationshipProperty[Any]]] = set()

    def run(self, entity: object) -> dict[str, Any]:
        state = instance_state(entity)
        if (session := self._session(state)) is not None:
            with suppress(_UnflushedError), guarded_loads(state):
                return self._entity(state, self._selection)
            self._path, self._followed = [], set()
            compat.autoflush(session)
        with guarded_loads(state):
            return self._entity(state, self._selection)

    def _session(self, state: InstanceState[Any]) -> Session | None:
        """Return the session to load from, if this dump may do any I/O."""
        return state.session if self._awaited or not is_async(state) else None

    def _entity(self, state: InstanceState[Any], selection: Selection) -> dict[str, Any]:
        chosen, session = self._chosen(state, selection), self._session(state)
        if session is None and (key := _first_unloaded(state, chosen)):
            raise _not_loaded(state, key)
        if session is not None and not self._as_refs:
            # The stored values are loaded together, once the row has given their `ManifestRef`s.
            keys = [it.key for it in chosen if isinstance(it, ColumnField) and it.storable]
            for key in keys:
                compat.column_value(state, key)
            load_attributes(session, [state], keys)
        data = {}
        for field, inside in chosen.items():
            value = self._field(state, field, inside)
            if value is not _OMITTED and not (value is None and self._options.get("exclude_none")):
                data[field.alias if self._options["by_alias"] else field.plain_name] = value
        return data

    def _chosen(self, state: InstanceState[Any], level: Selection) -> dict[EntityField, Selection]:
        fields, chosen = fields_of(state.mapper), {}
        for key, field in fields.all.items():
            # A computed field may read whatever it likes, which a dump of refs must not load.
            by_default = field.dumped and (key in fields.mapped or not self._as_refs)
            names = (key, field.plain_name) if isinstance(field, RelationField) else (key,)
            inside = level.within(*names, by_default=by_default)
            if inside is not None and not field.info.exclude:
                chosen[field] = inside
        return chosen

    def _field(self, state: InstanceState[Any], field: EntityField, inside: Selection) -> Any:
        if isinstance(field, RelationField) and (self._as_refs or not field.serializers):
            return self._relation(state, field, inside)
        if isinstance(field, ColumnField):
            if compat.needs_loading(state, field.key) and self._session(state) is None:
                return _OMITTED  # The column is deferred, or `_entity` would have raised.
            if is_sql(raw := compat.column_value(state, field.key)):
                raise _unflushed(state, field.key, "is an SQL expression, which has no value")
            if field.storable and raw is not None:
                return self._stored(state, field, inside, raw)
        try:
            value = getattr(state.obj(), field.key)
        except NOT_LOADED:
            return _OMITTED
        return dump_value(state, field, value, **inside._asdict(), **self._options)

    def _stored(
        self, state: InstanceState[Any], field: ColumnField, inside: Selection, raw: object
    ) -> Any:
        """Dump a storable attribute, whose column has a `ManifestRef` or an unflushed value."""
        is_loaded = not isinstance(raw, ManifestRef) or slot_of(state, field.key).saved_as(raw)
        if is_loaded and not self._as_refs:
            value = getattr(state.obj(), field.key)
            if field.serializers or self._options["mode"] == "python" or has_json_form(value):
                data = dump_value(state, field, value, **inside._asdict(), **self._options)
                if field.classes and not field.serializers:
                    name_subclasses(field, value, data)
                # A stored dict in the shape of a ref would be read back as the value that it names.
                if not refs.is_ref(field, data):
                    return data
        if not isinstance(raw, ManifestRef):
            raise _unflushed(state, field.key, "has no manifest for a ref to name")
        assert field.storable is not None
        return refs.value_ref(field.storable, raw)

    def _relation(self, state: InstanceState[Any], field: RelationField, inside: Selection) -> Any:
        inline = not self._as_refs and self._may_follow(state, field.prop)
        is_keyed = field.prop.uselist and isinstance(field.empty, dict)
        found = related.members(state, field, self._session(state), load=inline)
        # A keyed collection cannot be rebuilt from refs, which lack the members' keys.
        if found is None or (is_keyed and found and not inline):
            identity = self._identity(state, field, state.obj())
            return refs.row_ref(state.mapper, identity, attribute=field.key)
        self._path.append((state, field.prop))
        self._followed.add((state, field.prop))
        dumped = []
        for index, member in enumerate(found):
            own = inside.within(index, index - len(found)) if field.prop.uselist else inside
            if own is not None and inline and self._may_inline(member, own):
                dumped.append(self._entity(instance_state(member), own))
            elif own is not None:
                dumped.append(refs.row_ref(field.target, self._identity(state, field, member)))
        self._path.pop()
        return dumped if field.prop.uselist else next(iter(dumped), None)

    def _may_follow(self, state: InstanceState[Any], prop: RelationshipProperty[Any]) -> bool:
        """Keep a dump from walking every path through a graph, of which there are too many."""
        if not self._path:
            return True
        props = [followed for _, followed in self._path]
        is_way_back = prop.uselist and compat.is_reverse(prop, props[-1])
        is_repeat = (state, prop) in self._followed and prop in props
        return not (is_way_back or is_repeat or len(props) >= refs.MAX_NESTING)

    def _may_inline(self, member: object, selection: Selection) -> bool:
        if isinstance(member, related.Identity):
            return False
        state = instance_state(member)
        if any(state is ancestor for ancestor, _ in self._path) or compat.is_stand_in(state):
            return False
        may_load = self._session(state) is not None
        return may_load or not _first_unloaded(state, self._chosen(state, selection))

    def _identity(self, state: InstanceState[Any], field: RelationField, member: object) -> Any:
        identity = related.identity_of(member)
        if identity is None and self._as_refs:
            raise _unflushed(state, field.key, "needs a primary key that does not exist")
        return identity


def _first_unloaded(state: InstanceState[Any], chosen: Iterable[EntityField]) -> str | None:
    """Name a column that the dump needs and the entity lacks. Deferred ones are left out."""
    keys = []
    for field in chosen:
        if isinstance(field, ColumnField) and not field.prop.deferred:
            keys.append(field.key)
        elif isinstance(field, RelationField) and field.by_primary_key:
            keys += field.foreign_keys
    return next((key for key in keys if compat.needs_loading(state, key)), None)


def _not_loaded(state: InstanceState[Any], key: str) -> LaboxError:
    advice = (
        "the object is in no session. Dump it before its session closes"
        if state.session is None
        else "an AsyncSession cannot load it here. Await session.refresh(obj) or obj.amodel_dump()"
    )
    return SerializationError(
        f"{state.class_.__name__}.{key} is not loaded, and {advice}, or set "
        "expire_on_commit=False if a commit has expired it."
    )


def _unflushed(state: InstanceState[Any], key: str, reason: str) -> LaboxError:
    return _UnflushedError(
        f"{state.class_.__name__}.{key} {reason} until it is flushed. Add the object to a "
        "session and flush before the dump."
    )
