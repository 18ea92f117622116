"""What becomes of the data that an upgrade moves, edits or builds."""

import pickle
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from enum import Enum
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import pytest
from pydantic import AfterValidator, BaseModel, Field, PositiveInt, create_model
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column
from typing_extensions import TypedDict

from labox_orm import (
    ConfigurationError,
    LaboxError,
    LaboxWarning,
    SerializationError,
    StorableDataclass,
    StorableFile,
    StorableMixin,
    StorableModel,
    StorableSpec,
    StorableType,
    StorableValue,
    history,
    load,
)
from labox_orm.builtin import JsonStreamSerializer
from tests.codec.evolution.test_versions import (
    OTHER,
    OUTER,
    PARIS,
    ROD,
    Increased,
    define,
    new_rod,
    old_rod,
    to_millimetres,
)
from tests.codec.support import REGISTRY, again, engine, exactly, forget, get, put, reread

Hashed = Annotated[str, AfterValidator(lambda it: f"#{it}")]
Start, Stop = (create_model(it, at=(int, 0)) for it in ("Start", "Stop"))
A, B = Enum("A", {"X": 1}), Enum("B", {"Y": 1})


def stream(item):
    return Annotated[Iterable[item], StorableSpec(JsonStreamSerializer)]


def store(annotation, value):
    return put(define("Outer", OUTER, part=annotation)(part=value))


def upgraded(saved, annotation, change):
    """Load `part` through an upgrade that returns it changed, or edits it and returns None."""

    def hook(data):
        result = change(data["part"])
        return data if result is None else {"part": result}

    define("Outer", OUTER, 2, hook, part=annotation)
    return get(saved).part


def double_lengths(items):
    for item in items:
        item["length"] *= 2


@pytest.mark.parametrize("source", [iter, list])
@pytest.mark.parametrize("target", [stream, lambda it: list[it]])
@pytest.mark.parametrize(
    ("change", "lengths"),
    [
        (list, [1000, 2000]),
        (double_lengths, [2000, 4000]),
        (lambda items: (it for it in items if it["length"] > 1), [2000]),
        (lambda items: dict(enumerate(items)).values(), [1000, 2000]),
    ],
)
def test_items_of_a_stream_keep_edits_and_are_upgraded(source, target, change, lengths):
    rod = old_rod()
    saved = store(stream(rod), source([rod(length=1), rod(length=2)]))
    rod = new_rod()
    items = upgraded(saved, target(rod), change)
    assert list(items) == list(items) == [rod(length=it) for it in lengths]
    assert list(again(get(saved)).part) == list(items)


@pytest.mark.parametrize("target", [stream, lambda it: Iterable[it]])
def test_changed_stream_is_validated(target):
    saved = store(stream(int), iter([1, 2]))
    days = upgraded(saved, target(date), lambda items: (f"2024-05-0{it}" for it in items))
    assert list(days) == list(days) == [date(2024, 5, 1), date(2024, 5, 2)]
    with pytest.raises(SerializationError, match="greater than 0") as caught:
        upgraded(saved, target(PositiveInt), lambda items: (2 - it for it in items))
    assert caught.value.path == ("part", 1)


def test_stream_that_is_left_alone_keeps_its_stored_bytes():
    saved = store(stream(int), iter([1, 2]))
    assert upgraded(saved, stream(int), lambda items: None).stored.size == 4


@pytest.mark.parametrize("size", [1, 200_000])
def test_edit_in_place_runs_once_on_a_value_in_two_places(size):
    fields = {"trace": np.ndarray, "held": StorableValue}
    rod = define("Rod", ROD, **fields)
    saved = store(rod, rod(trace=np.ones(size), held=StorableValue([1])))

    def scale(data):
        data["trace"] *= 1000
        data["held"].value.append(2)
        return data

    def edited_twice(data):
        data["trace"] += 1
        return [data, data]

    rod = define("Rod", ROD, 2, scale, **fields)
    for change, expected in ((lambda it: [it, it], 1000), (edited_twice, 2000)):
        rods = upgraded(saved, list[rod], change)
        assert [(it.trace[0], it.held.value) for it in rods] == [(expected, [1, 2])] * 2


@pytest.mark.parametrize(
    ("annotation", "value", "change", "expected"),
    [
        (list[Start | Stop], [Stop(), Start()], list.reverse, [Start(), Stop()]),
        (list[A | B], [A.X, B.Y], list.reverse, [B.Y, A.X]),
        (list[A | B], [A.X, B.Y], lambda it: it.append(A.X), [A.X, B.Y, A.X]),
        (dict[A | B, int], {B.Y: 1}, lambda it: dict.fromkeys(it, 2), {B.Y: 2}),
        (list[Start] | list[Stop], [Stop()], lambda it: it * 2, [Stop(), Stop()]),
        (list[A] | list[B], [B.Y], lambda it: it.append(B.Y), [B.Y, B.Y]),
    ],
)
def test_members_of_a_union_keep_their_class(annotation, value, change, expected):
    assert exactly(upgraded(store(annotation, value), annotation, change)) == exactly(expected)


def test_plain_dict_that_has_lost_its_member_is_refused():
    with pytest.raises(SerializationError, match="fits both Start and Stop"):
        upgraded(store(Start | Stop, Stop()), Start | Stop, dict)


def test_discriminator_changes_the_member():
    cat, dog = (create_model(it, kind=(Literal[it], it), age=int) for it in ("cat", "dog"))
    pet = Annotated[cat | dog, Field(discriminator="kind")]
    saved = store(pet, cat(age=1))
    assert upgraded(saved, pet, lambda it: it.update(kind="dog")) == dog(age=1)
    assert upgraded(saved, pet, lambda it: {**it, "age": 2}) == cat(age=2)


@pytest.mark.parametrize(
    "build",
    [dict, lambda it: {**it, "length": 2}, lambda it: {"length": it.pop("length")}, lambda _: {}],
)
def test_plain_dict_that_may_be_of_an_older_version_is_refused(build):
    rod = old_rod()
    saved = store(rod, rod(length=1))
    with pytest.raises(SerializationError, match="Rod.storable_upgrade has not seen.*instance"):
        upgraded(saved, new_rod(), build)
    rod = new_rod()
    assert upgraded(saved, rod, lambda it: rod(length=it["length"])) == rod(length=1)


def test_plain_dict_of_a_current_value_is_in_todays_form():
    rod = new_rod()
    saved, plain = store(rod, rod(length=1)), create_model("Plain", length=float)
    assert upgraded(saved, rod, dict) == rod(length=1)
    assert upgraded(saved, plain, dict) == plain(length=1)
    assert exactly(upgraded(saved, dict[str, float], dict)) == exactly({"length": 1.0})


class Login(TypedDict):
    word: Hashed
    tries: int


@pytest.mark.parametrize(
    ("annotation", "value", "change", "expected"),
    [
        (list[Hashed], ["a"], lambda it: it.insert(0, "b"), ["#b", "#a"]),
        (Sequence[Hashed] | None, ["a"], lambda it: [*it, "b"], ["#a", "#b"]),
        (set[Hashed], {"a"}, lambda it: {*it, "b"}, {"#a", "#b"}),
        (tuple[int, Increased], (1, 1), lambda it: [it[0], 1], (1, 2)),
        (dict[Hashed, Increased], {"a": 1}, lambda it: it | {"b": 2}, {"#a": 2, "#b": 3}),
        (
            dict[str, list[Hashed]],
            {"k": ["a"]},
            lambda it: it["k"].append("b"),
            {"k": ["#a", "#b"]},
        ),
        (
            Login,
            {"word": "a", "tries": 0},
            lambda it: it | {"tries": "1"},
            {"word": "#a", "tries": 1},
        ),
        (Any, {"a": {"b": 1}}, lambda it: [it, it["a"]], [{"a": {"b": 1}}, {"b": 1}]),
    ],
)
def test_only_new_items_are_validated(annotation, value, change, expected):
    assert exactly(upgraded(store(annotation, value), annotation, change)) == exactly(expected)


def test_only_new_items_of_a_stream_are_validated():
    saved = store(stream(Hashed), iter(["#a"]))
    assert list(upgraded(saved, stream(Hashed), lambda it: [*it, "b"])) == ["#a", "#b"]


def test_edited_list_is_still_checked_as_a_whole():
    short = Annotated[list[Hashed], Field(max_length=1)]
    with pytest.raises(SerializationError, match="at most 1 item"):
        upgraded(store(short, ["a"]), short, lambda it: it.append("b"))


def test_zoned_time_is_parsed_as_the_error_says():
    saved = store(datetime, PARIS)
    with pytest.raises(SerializationError, match=r'text.partition\("\["\)'):
        upgraded(saved, datetime, datetime.fromisoformat)
    parsed = upgraded(saved, datetime, lambda it: datetime.fromisoformat(it.partition("[")[0]))
    assert parsed == datetime(2024, 5, 1, 10, tzinfo=UTC)


def test_field_becomes_a_private_attribute():
    class Hidden(StorableModel):
        _day: date = date.max

    saved = store(date, date.min)
    define("Outer", OUTER, 2, lambda data: {"_day": data["part"]}, base=Hidden)
    assert get(saved)._day == again(get(saved))._day == date.min


class Point(StorableModel, class_id="7e510004", class_version=2):
    length: float

    @classmethod
    def storable_upgrade(cls, data, version):
        return to_millimetres(data)


class Track(StorableModel, class_id="7e510005"):
    points: stream(Point)


def test_pickling_an_upgraded_stream_is_refused_as_that_of_any_stored_one():
    track = get(put(create_model("Old", points=stream(dict))(points=iter([{"length": 1}]))), Track)
    assert list(track.points) == [Point(length=1000)]
    with pytest.raises(SerializationError, match="cannot be pickled. Send its ManifestRef"):
        pickle.dumps(track)


def test_bare_dict_is_version_1():
    rod, holder = new_rod(), create_model("Holder", rod=Point)
    assert reread({"length": 1}, dict, rod, dict)[0] == rod(length=1000)
    assert reread({"rod": {"length": 1}}, dict, holder, dict)[0].rod == Point(length=1000)
    with pytest.raises(LaboxError, match="upgrade="):
        get(put({"length": 1}), holder)


def test_column_upgrade_wraps_a_storable():
    rod = old_rod()
    [wrapped], _ = reread(rod(length=1), rod, lambda: list[new_rod()], lambda it: [it])
    assert wrapped.length == 1000
    file = get(put(StorableFile(b"a", "a.txt")))
    study = create_model("Study", rod=Point)
    assert reread(Point(length=1), Point, study, lambda it: {"rod": it})[0].rod.length == 1
    assert reread(file, StorableFile, list[StorableFile], lambda it: [it])[0][0].read() == b"a"


def test_load_with_the_columns_type_runs_its_upgrade():
    def entity(cls, **options):
        class Base(DeclarativeBase): ...

        class Row(StorableMixin, Base):
            __tablename__ = "upgraded_rows"
            id: Mapped[int] = mapped_column(primary_key=True)
            lab: Mapped[Any] = mapped_column(StorableType(cls, **options))

        Row.__table__.create(engine(), checkfirst=True)
        return Row

    old, new = create_model("Lab", a=int), create_model("Lab", b=(int, 0))
    with Session(engine(), info={"labox": REGISTRY}) as session:
        before = entity(old)
        session.add(before(id=1, lab=old(a=5)))
        session.flush()
        row = session.get(entity(new, upgrade=lambda it: {"b": it["a"]}), 1)
        [manifest] = history(row, "lab")
        assert load(session, manifest, cls=new) == load(session, manifest.id, cls=new) == new(b=5)


def test_two_parents_with_upgrades_need_one_of_the_childs():
    first = new_rod()
    second = define("Load", OTHER, 2, lambda data: data | {"mass": 1}, mass=int)
    with pytest.raises(ConfigurationError, match="from both Rod and Load"):

        class Silent(first, second): ...

    class Both(first, second, class_version=2):
        @classmethod
        def storable_upgrade(cls, data, version):
            return second.storable_upgrade(first.storable_upgrade(data, version), version)

    class Child(Both, BaseModel): ...

    assert Child.storable_upgrade({"length": 1}, 1) == {"length": 1000, "mass": 1}


def test_version_that_is_missing_or_misplaced_warns():
    forget(ROD)
    with pytest.warns(LaboxWarning, match="never runs"):
        define("Rod", ROD, None, to_millimetres)
    with pytest.warns(LaboxWarning, match="beside the bases"):

        class Model(StorableModel):
            class_version: ClassVar[int] = 2

    with pytest.warns(LaboxWarning, match="beside the bases"):

        @dataclass
        class Data(StorableDataclass):
            class_version = 2


def test_field_named_class_version_and_abstract_upgrade_do_not_warn():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        base = define("Base", None, None, to_millimetres)
        rod = define("Rod", ROD, base=base, class_version=(int, 2))
        define("Pipe", OTHER, 1, to_millimetres)
    assert (caught, again(rod()).class_version) == ([], 2)
