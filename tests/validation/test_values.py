"""Stored values as fields, and their forms in JSON."""

import json
import math
from collections import OrderedDict, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import pytest
from numpy.typing import NDArray
from pydantic import (
    ConfigDict,
    Field,
    SecretStr,
    computed_field,
    field_serializer,
    field_validator,
    model_validator,
)
from sqlalchemy import PickleType
from sqlalchemy.orm import Mapped, Session, mapped_column

from labox_orm import (
    SerializationError,
    Storable,
    StorableDataclass,
    StorableFile,
    StorableModel,
    StorableSpec,
    StorableStream,
    StorableType,
    StorableValue,
    Unpacker,
    history,
    save,
)
from labox_orm.builtin import JsonStreamSerializer
from labox_orm.extra.pandas import ArrowDataFrameSerializer
from tests.fixtures.app import add, stored
from tests.validation.garage import Car, Manual, errors, ref


class Illustrated(Manual, class_id="30de1a0000000002"):
    scan: StorableFile
    grid: np.ndarray
    lines: Annotated[Iterable[int], StorableSpec(serializer=JsonStreamSerializer)]


class Leaflet(Manual, class_id="30de1a0000000006"):
    printed: Annotated[date, Field(strict=True)]


class Reprint(Manual, class_id="30de1a0000000007"):
    pass


class Score(StorableModel, class_id="30de1a0000000008"):
    best: float
    notes: dict[str, Any] = {}


class Log(StorableModel, class_id="30de1a0000000009"):
    lines: Annotated[Iterable[int], StorableSpec(serializer=JsonStreamSerializer)]


class Settings(StorableModel, class_id="30de1a0000000003"):
    volume: int = 0


@dataclass
class Login(StorableDataclass, class_id="30de1a0000000004"):
    day: date
    password: SecretStr


class TokenUnpacker(Unpacker):
    name = "tests.model.token@v1"

    def unpack_object(self, obj, registry):
        return {"value": {"value": 1}}

    def repack_object(self, cls, contents, registry):
        return cls()


class Token(Storable, class_id="30de1a0000000005", unpacker=TokenUnpacker()):
    pass


@pytest.fixture
def holder(base, engine, storage):
    """Return a function that maps a class whose field `value` stores a type."""

    def define(cls, **options):
        class Holder(base):
            __tablename__ = "holders"
            id: Mapped[int] = mapped_column(primary_key=True)
            value: Mapped[cls | None] = mapped_column(StorableType(cls, **options))

        base.metadata.create_all(engine)
        return Holder

    return define


def as_json(engine, cls):
    with Session(engine) as session:
        entity = session.get_one(cls, 1)
        data = json.loads(entity.model_dump_json())
        assert data == entity.model_dump(mode="json")
        assert "value" in cls.model_json_schema(mode="serialization")["properties"]
        return data["value"]


def read_back(engine, cls):
    """Return the functions that rebuild the first row from each kind of inlined dump."""
    with Session(engine) as session:
        row = session.get_one(cls, 1)
        data, text = row.model_dump(), row.model_dump_json()
    return (
        lambda: cls.model_validate(data),
        lambda: cls.model_validate(json.loads(text)),
        lambda: cls.model_validate_json(text),
    )


def test_stored_model_is_coerced_and_an_instance_is_kept():
    manual = Manual(title="Care")
    assert Car(manual=manual).manual is manual
    assert Car(manual={"title": "Care"}).manual == manual
    assert errors(Car, manual={"title": 1}) == [("manual.title", "string_type")]
    assert errors(Car, manual=Settings()) == [("manual", "model_type")]


def test_edit_in_place_is_still_saved(garage):
    with Session(garage) as session:
        session.get_one(Car, 1).manual.title = "Edited"
        session.commit()
    assert stored(garage, Car.manual).title == "Edited"


@pytest.mark.parametrize(
    ("cls", "value"),
    [
        (dict, {}),
        (dict, OrderedDict(a=1)),
        (dict[str, list[int]], defaultdict(list, a=[1])),
        (dict[str, tuple[date, Decimal]], {"a": (date(2030, 5, 1), Decimal("1.10"))}),
        (list[Settings], [Settings()]),
        (list[set[float]], [{0.5}]),
        (list[np.ndarray], [np.zeros(2)]),
    ],
)
def test_valid_container_is_kept_and_not_copied(holder, engine, cls, value):
    entity = holder(cls)
    row = entity(value=value)
    assert row.value is value
    row.value = None
    row.model_update(value=value)
    assert row.value is value
    add(engine, row)
    assert len(stored(engine, entity.value)) == len(value)


def test_edit_through_the_assigned_object_is_saved(holder, engine):
    entity = holder(dict[str, float])
    add(engine, entity())
    with Session(engine) as session:
        row = session.get_one(entity, 1)
        weights = row.value = row.value or {}
        weights["a"] = 0.5
        session.commit()
    assert stored(engine, entity.value) == {"a": 0.5}


@pytest.mark.parametrize(
    ("cls", "value", "expected"),
    [
        (list[float], [1], [1.0]),
        (list[int], (1,), [1]),
        (set[int], {True}, {1}),
        (dict[int, list[int]], {1: ["2"]}, {1: [2]}),
        (dict[int, int], {"1": 2}, {1: 2}),
    ],
)
def test_coercion_at_any_depth_is_not_taken_for_a_copy(holder, cls, value, expected):
    assert repr(holder(cls)(value=value).value) == repr(expected)


@pytest.fixture
def radios(base, engine, storage):
    class Radio(base):
        __tablename__ = "radios"
        id: Mapped[int] = mapped_column(primary_key=True)
        settings: Mapped[Settings] = mapped_column(StorableType(Settings, keep_versions=3))

        @model_validator(mode="after")
        def _quiet(self):
            assert self.settings.volume < 10
            return self

    base.metadata.create_all(engine)
    add(engine, Radio(settings={"volume": 1}))
    return Radio


def test_model_validator_sees_stored_values_and_their_edits(radios, engine):
    with Session(engine) as session:
        radio = session.get_one(radios, 1)
        assert radios.model_validate(radio.model_dump_refs()).id == 1
        assert errors(setattr, radio, "settings", {"volume": 11}) == [("", "assertion_error")]
        radio.settings.volume += 10
        assert errors(session.commit) == [("", "assertion_error")]
    assert stored(engine, radios.settings).volume == 1


def test_model_validator_gets_the_value_of_an_assigned_version(radios, engine):
    with Session(engine) as session:
        radio = session.get_one(radios, 1)
        radio.settings = {"volume": 2}
        session.commit()
        radio.settings = history(radio, "settings")[1]
        session.commit()
        assert stored(engine, radios.settings).volume == 1
        radio.settings = save(session, Settings(volume=11))
        assert errors(session.commit) == [("", "assertion_error")]
    assert stored(engine, radios.settings).volume == 1


FRAME = pd.DataFrame({"a": [1, 2]})


@pytest.mark.parametrize(
    ("cls", "options", "value", "serializer"),
    [
        (np.ndarray, {}, np.arange(3, dtype="int8"), "labox.numpy.npy@v1"),
        (NDArray[np.float64], {}, np.array([np.inf]), "labox.numpy.npy@v1"),
        (pd.DataFrame, {}, FRAME, "labox.pandas.parquet.value@v1"),
        (
            pd.DataFrame,
            {"serializer": ArrowDataFrameSerializer},
            FRAME,
            "labox.pandas.arrow.value@v1",
        ),
        (go.Figure, {}, go.Figure(layout={"template": {}, "width": 99}), "labox.plotly.value@v1"),
    ],
)
def test_value_with_a_serializer_is_embedded_and_read_back(
    holder, engine, cls, options, value, serializer
):
    entity = holder(cls, **options)
    assert entity(value=value).model_dump()["value"] is value
    assert errors(entity, value=[1]) == [("value", "is_instance_of")]
    add(engine, entity(value=value))
    data = as_json(engine, entity)
    assert (data["__labox__"], data["serializer_name"]) == ("content", serializer)
    assert repr(entity.model_validate({"value": data}).value) == repr(value)


@pytest.mark.parametrize(
    ("cls", "value", "expected"),
    [
        (bytes, b"\xff\x00", "_wA="),
        (dict, {"ref": "mine"}, {"ref": "mine"}),
        (list[date], [date(2030, 5, 1)], ["2030-05-01"]),
        (list[Settings], [Settings(volume=2)], [{"volume": 2}]),
    ],
)
def test_plain_value_is_plain_json_and_is_read_back(holder, engine, cls, value, expected):
    entity = holder(cls)
    add(engine, entity(value=value))
    assert as_json(engine, entity) == expected
    assert entity.model_validate({"value": expected}).value == value
    assert entity.model_validate_json(json.dumps({"value": expected})).value == value


LEAFLET = Leaflet(title="Care", printed=date(2030, 5, 1))


@pytest.mark.parametrize(
    ("cls", "value"),
    [
        (Manual, LEAFLET),
        (Manual, Reprint(title="Care")),
        (StorableModel, Settings(volume=2)),
        (dict[str, list[Manual]], {"a": [Manual(title="Care"), LEAFLET]}),
    ],
)
def test_subclass_is_read_back_as_itself(holder, engine, cls, value):
    entity = holder(cls)
    add(engine, entity(value=value))
    from_python, _, from_text = read_back(engine, entity)
    assert from_python().value == from_text().value == value


@pytest.mark.parametrize("class_id", [Settings.storable_config().class_id.hex, "0" * 32, [1]])
def test_input_can_name_only_a_subclass(class_id):
    data = {"manual": {"title": "Care", "__class_id__": class_id}}
    assert errors(Car.model_validate, data) == [("manual", "value_error")]


def test_subclass_in_input_is_validated_and_a_loop_is_refused():
    manual = {"title": "Care", "__class_id__": Leaflet.storable_config().class_id.hex}
    assert errors(Car.model_validate, {"manual": manual}) == [("manual.printed", "missing")]
    loop = []
    loop += [loop, manual]
    assert errors(Car.model_validate, {"manual": loop}) == [("manual", "recursion_loop")]


@pytest.mark.parametrize(
    ("cls", "value"),
    [(list[float], [math.inf, -math.inf, math.nan]), (Score, Score(best=math.inf))],
)
def test_infinity_and_nan_are_valid_json_and_are_read_back(holder, engine, cls, value):
    entity = holder(cls)
    add(engine, entity(value=value))
    assert '"Infinity"' in json.dumps(as_json(engine, entity), allow_nan=False)
    assert [repr(build().value) for build in read_back(engine, entity)] == [repr(value)] * 3


@pytest.mark.parametrize("mode", [None, "constants"])
def test_infinity_in_a_column_survives_a_json_dump_of_refs(base, mode):
    class Run(base):
        __tablename__ = "runs"
        model_config = ConfigDict(ser_json_inf_nan=mode) if mode else ConfigDict()
        id: Mapped[int] = mapped_column(primary_key=True)
        loss: Mapped[float | None]
        notes: Mapped[dict] = mapped_column(PickleType)

    copy = Run.model_validate_json(Run(loss="inf", notes={"a": math.inf}).model_dump_json_refs())
    assert (copy.loss, copy.notes) == (math.inf, {"a": math.inf if mode else "Infinity"})


@pytest.mark.parametrize(
    ("cls", "make", "place"),
    [
        (StorableFile, lambda: StorableFile(b"x", "a.txt"), "value"),
        (list[StorableFile], lambda: [StorableFile(b"x", "a.txt")], "value.0"),
        (StorableStream, lambda: StorableStream([b"x"]), "value"),
        (Log, lambda: Log(lines=[1]), "value.lines"),
        (Manual, lambda: Manual(title="Care", pin="hush"), "value"),
        (list[Login], lambda: [Login(date(2030, 5, 1), SecretStr("hush"))], "value"),
    ],
)
def test_description_or_mask_is_refused_as_a_value(holder, engine, cls, make, place):
    entity = holder(cls)
    add(engine, entity(value=make()))
    _, from_data, from_text = read_back(engine, entity)
    assert errors(from_data) == errors(from_text) == [(place, "not_in_dump")]


def test_spec_in_the_annotation_chooses_the_serializer(holder, engine):
    entity = holder(list[Annotated[pd.DataFrame, StorableSpec(ArrowDataFrameSerializer)]])
    add(engine, entity(value=[FRAME]))
    data = as_json(engine, entity)
    assert data[0]["serializer_name"] == "labox.pandas.arrow.value@v1"
    assert entity.model_validate({"value": data}).value[0].equals(FRAME)


def test_constraints_apply_to_a_stored_value(holder, engine):
    entity = holder(Annotated[list[int], Field(max_length=1, strict=True)])
    assert errors(entity, value=[1, 2]) == [("value", "too_long")]
    add(engine, entity(value=[1]))
    assert as_json(engine, entity) == [1]


def test_default_of_a_stored_value_serves_a_new_row_and_spares_an_old_one(base, engine, storage):
    class Amp(base):
        __tablename__ = "amps"
        id: Mapped[int] = mapped_column(primary_key=True)
        settings: Mapped[Annotated[Settings, Field(default_factory=Settings)]] = mapped_column(
            StorableType(Settings)
        )

    base.metadata.create_all(engine)
    add(engine, Amp(id=1, settings={"volume": 9}))
    with Session(engine) as session:
        for key in 1, 2:
            session.merge(Amp.model_validate({"id": key}))
        session.commit()
    assert [stored(engine, Amp.settings, key).volume for key in (1, 2)] == [9, 0]


def test_text_assigned_to_bytes_is_not_taken_for_base64(holder):
    assert holder(bytes)(value="text").value == b"text"


def test_storable_value_is_its_value(holder, engine):
    entity = holder(StorableValue[list[int]])
    add(engine, entity(value=StorableValue([1])))
    assert as_json(engine, entity) == [1]


def test_files_and_streams_are_described_and_never_read(holder, engine, storage):
    entity = holder(list[StorableFile | StorableStream | Manual])
    file = StorableFile(b"x" * 70_000, "scan.pdf")
    lines = iter(range(30_000))
    manual = Illustrated(title="Care", scan=file, grid=np.zeros(1), lines=lines)
    row = entity(value=[file, StorableStream([b"y" * 70_000]), manual])
    assert row.model_dump(mode="json")["value"][2]["lines"] == {"content_type": None, "size": None}
    assert next(lines) == 0
    add(engine, row)
    with Session(engine) as session:
        row = session.get_one(entity, 1)
        assert row.model_dump()["value"][0] is row.value[0]
        storage.calls.clear()
        first, second, third = json.loads(row.model_dump_json())["value"]
    assert storage.calls == []
    assert first == {"filename": "scan.pdf", "content_type": "application/pdf", "size": 70_000}
    assert second == {"content_type": "application/octet-stream", "size": 70_000}
    assert (third["scan"], third["grid"]["__labox__"]) == (first, "content")
    assert third["lines"]["size"] > 70_000


def test_large_file_is_not_fetched_by_a_dump(holder, engine, storage):
    entity = holder(StorableFile)
    add(engine, entity(value=StorableFile(b"x" * 70_000, "scan.pdf")))
    storage.calls.clear()
    assert as_json(engine, entity)["size"] == 70_000
    assert not [key for _, key in storage.calls if key.endswith(".pdf")]
    assert "filename" in entity.model_json_schema()["$defs"]["StoredFile"]["properties"]


@pytest.mark.parametrize(
    "value", [Manual(title="x", pin="hush"), Login(date(2030, 5, 1), SecretStr("hush"))]
)
def test_secret_stays_masked(holder, engine, value):
    entity = holder(type(value))
    add(engine, entity(value=value))
    assert "**********" in as_json(engine, entity).values()
    assert "hush" not in repr(entity(value=value).model_dump())


def test_storable_that_has_no_json_form_is_a_ref(holder, engine):
    entity = holder(Token)
    add(engine, entity(value=Token()))
    assert as_json(engine, entity)["ref"]["class_name"] == "Token"


def test_stored_dict_in_the_shape_of_a_ref_is_never_taken_for_one(holder, engine):
    entity = holder(dict)
    lookalike = ref("dict", "0" * 32, "0" * 32)
    add(engine, entity(value=lookalike))
    with Session(engine) as session:
        session.merge(entity.model_validate({"id": 2, "value": as_json(engine, entity)}))
        session.commit()
    assert stored(engine, entity.value, 2) == lookalike


def test_serializers_computed_fields_and_validators_apply(base):
    class Sample(base):
        __tablename__ = "samples"
        id: Mapped[int] = mapped_column(primary_key=True)
        ratio: Mapped[float]
        trace: Mapped[np.ndarray] = mapped_column(StorableType(np.ndarray))

        @field_validator("trace", mode="before")
        @classmethod
        def _array(cls, value):
            return np.asarray(value)

        @field_serializer("trace", when_used="json")
        def _list(self, trace) -> list[int]:
            return trace.tolist()

        @field_serializer("id", mode="wrap")
        def _label(self, value, handler, info) -> str:
            return f"{info.field_name} {handler(value)} of {len(self.trace)}"

        @computed_field
        @property
        def peak(self) -> int:
            return int(self.trace.max())

        @computed_field(alias="Low")
        @cached_property
        def low(self) -> int:
            return int(self.trace.min())

    sample = Sample(id=1, ratio="nan", trace=[1, 5])
    expected = {"id": "id 1 of 2", "ratio": "NaN", "trace": [1, 5], "peak": 5, "Low": 1}
    assert json.loads(sample.model_dump_json()) == expected
    assert sample.model_dump()["trace"] is sample.trace
    properties = Sample.model_json_schema(mode="serialization")["properties"]
    assert (properties["id"]["type"], properties["peak"]["type"]) == ("string", "integer")
    assert Sample.model_validate({"trace": [2], "peak": 9}).peak == 2


def test_column_value_that_has_no_json_form_says_what_to_do(base):
    class Box(base):
        __tablename__ = "boxes"
        id: Mapped[int] = mapped_column(primary_key=True)
        content = mapped_column(PickleType)

    with pytest.raises(SerializationError, match="Box.content: object has no JSON form"):
        Box(content=object()).model_dump_json()
