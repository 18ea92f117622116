from base64 import b64encode
from datetime import date
from typing import Annotated, Any, TypeVar

import numpy as np
import pandas as pd
import pytest
from numpy.typing import NDArray
from plotly.graph_objects import Bar, Figure
from pydantic import BaseModel, BeforeValidator, ValidationError

from labox_orm import (
    ConfigurationError,
    NotRegisteredError,
    Registry,
    SerializationError,
    Serializer,
    Storable,
    StorableFile,
    StorableModel,
    StorableSpec,
    StorableStream,
    StorableValue,
    Unpacker,
)
from labox_orm.builtin import CsvSerializer, FileStorage, JsonSerializer, MemoryStorage
from labox_orm.core.limits import MAX_NAME_LENGTH
from labox_orm.extra.imageio import Media
from labox_orm.extra.msgpack import MsgPackSerializer
from labox_orm.extra.numpy import NpySerializer
from labox_orm.extra.plotly import FigureSerializer
from tests.codec.support import (
    MAIN,
    REGISTRY,
    VAULT,
    again,
    assert_survives,
    body,
    exactly,
    put,
    unpack,
)

T = TypeVar("T")
MIB = 1024 * 1024
InVault = Annotated[T, StorableSpec(storage=VAULT.name)]
AsCsv = Annotated[T, StorableSpec(serializer=CsvSerializer)]
Array = Annotated[np.ndarray, StorableSpec(serializer=NpySerializer)]


class Survey(StorableModel, class_id="9d1c0201"):
    title: str
    counts: Annotated[list[list[int]], StorableSpec(serializer=CsvSerializer, storage=FileStorage)]
    chart: Annotated[Figure, StorableSpec(serializer=FigureSerializer)]


class Part(BaseModel):
    made: date


def test_unpacked_shape():
    registry = Registry(modules=["labox_orm.builtin"], default_storage=True)
    survey = Survey(title="Birds", counts=[[1, 2], [3, 4]], chart=Figure(Bar(y=[1])))
    contents = unpack(survey, registry)
    assert contents == {
        "body": {
            "serializer": registry.get_serializer(JsonSerializer),
            "storage": registry.get_storage(MemoryStorage),
            "value": {
                "title": "Birds",
                "counts": {"__labox__": "ref", "ref": "ref.Survey.counts.1"},
                "chart": {
                    "__labox__": "content",
                    "content_base64": b64encode(
                        FigureSerializer().serialize(survey.chart)
                    ).decode(),
                    "content_encoding": "utf-8",
                    "content_type": "application/vnd.plotly.v1+json",
                    "serializer_name": "labox.plotly.value@v1",
                },
            },
        },
        "ref.Survey.counts.1": {
            "serializer": registry.get_serializer(CsvSerializer),
            "storage": registry.get_storage(FileStorage),
            "value": [[1, 2], [3, 4]],
        },
    }
    assert survey.storable_config().unpacker.repack_object(Survey, contents, registry) == survey


def places(obj):
    return {name: (it["serializer"].name, it["storage"]) for name, it in unpack(obj).items()}


def test_specs_stack_and_apply_at_any_depth():
    class Inner(BaseModel):
        rows: AsCsv[InVault[list[list[int]]]]

    class Deep(StorableModel, class_id="9d1c0202"):
        items: list[InVault[AsCsv[list[list[str]]]]]
        named: dict[str, InVault[Array] | int]
        inner: Inner
        absent: InVault[Array | None]
        outer_wins: Annotated[InVault[bytes], StorableSpec(storage=MAIN)]

    deep = Deep(
        items=[[["007"]], [["NA"]]],
        named={"a": np.arange(2), "b": 1},
        inner={"rows": [[1]]},
        absent=None,
        outer_wins=b"\xff",
    )
    assert places(deep) == {
        "body": ("labox.json.value@v1", MAIN),
        "ref.Deep.items.1": ("labox.csv@v1", VAULT),
        "ref.Deep.items.2": ("labox.csv@v1", VAULT),
        "ref.Deep.named.3": ("labox.numpy.npy@v1", VAULT),
        "ref.Inner.rows.4": ("labox.csv@v1", VAULT),
        "ref.Deep.outer_wins.5": ("labox.bytes.value@v1", MAIN),
    }
    assert_survives(deep)


def test_typed_values_survive_a_general_serializer():
    class General(StorableModel, class_id="9d1c0203"):
        parts: InVault[list[Part]]
        keys: InVault[dict[int, set[str]]]
        day: InVault[date]
        embedded: Annotated[tuple[date, ...], StorableSpec(serializer=JsonSerializer)]
        packed: Annotated[Part, StorableSpec(serializer=MsgPackSerializer)]
        anything: InVault[Any]

    part = Part(made=date.min)
    assert_survives(
        General(
            parts=[part],
            keys={1: {"a"}},
            day=date.max,
            embedded=[date.min],
            packed=part,
            anything={"__labox__": (1,)},
        )
    )


def test_all_that_is_inside_a_spec_goes_to_its_storage():
    class Private(StorableModel, class_id="9d1c0204"):
        arrays: InVault[dict[str, np.ndarray]]
        file: InVault[StorableFile]

    private = Private(arrays={"a": np.zeros(MIB)}, file=StorableFile(b"a"))
    storages = {name: storage for name, (_, storage) in places(private).items()}
    assert storages.pop("body") is MAIN
    assert set(storages.values()) == {VAULT}
    loaded = again(private)
    assert (loaded.arrays["a"].shape, loaded.file.read()) == ((MIB,), b"a")


def test_body_serializer_and_storage_can_be_overridden():
    class Packed(StorableModel, class_id="9d1c0205"):
        day: date

        def storable_body_serializer(self, registry):
            return registry.get_serializer(MsgPackSerializer)

        def storable_body_storage(self, registry):
            return VAULT.name

    class Outer(StorableModel, class_id="9d1c0206"):
        inner: Packed

    packed = Packed(day=date.min)
    assert places(packed) == {"body": ("labox.msgpack.value@v1", VAULT)}
    assert places(Outer(inner=packed))["ref.Outer.inner.body.1"] == places(packed)["body"]
    assert_survives(packed)
    assert_survives(Outer(inner=packed))


class Sized(StorableModel, class_id="9d1c0207"):
    data: bytes
    array: Array


def test_large_values_become_contents_and_are_never_copied():
    assert list(unpack(Sized(data=bytes(MIB), array=np.zeros(MIB - 200, "u1")))) == ["body"]
    large = Sized(data=bytes(MIB + 1), array=np.zeros(MIB, "u1"))
    contents = unpack(large)
    assert contents["ref.Sized.data.1"]["value"] is large.data
    assert contents["ref.Sized.array.2"]["value"] is large.array
    repacked = large.storable_config().unpacker.repack_object(Sized, contents, REGISTRY)
    assert repacked.data is large.data
    assert repacked.array is large.array
    assert_survives(large)


class Unknown(BaseModel):
    array: Annotated[NDArray[np.int64], BeforeValidator(np.asarray), StorableSpec()]
    frame: InVault[pd.DataFrame | None] = None
    arrays: InVault[list[Array]] = []
    either: Array | str = ""


def test_spec_makes_an_unknown_type_a_field_of_any_model():
    frame = pd.DataFrame({"a": [1]})
    unknown = Unknown(array=[1, 2], frame=frame, arrays=[np.eye(2)], either="text")
    assert unknown.model_dump()["frame"] is frame
    loaded = again(unknown)
    assert exactly([loaded.array, loaded.arrays]) == exactly([unknown.array, unknown.arrays])
    pd.testing.assert_frame_equal(loaded.frame, frame)
    with pytest.raises(ValidationError, match="instance of DataFrame"):
        Unknown(array=[1], frame={"a": [1]})


@pytest.mark.filterwarnings("error")
def test_unknown_types_have_json_dumps_and_schemas():
    survey = Survey(title="Birds", counts=[[1]], chart=Figure(Bar(y=[1])))
    assert Survey.model_validate_json(survey.model_dump_json()) == survey
    assert Unknown(array=[1], either="text").model_dump(mode="json")["either"] == "text"
    for mode in ("validation", "serialization"):
        properties = Survey.model_json_schema(mode=mode)["properties"]
        assert properties["counts"]["items"]["items"] == {"type": "integer"}
        assert "content_base64" in properties["chart"]["properties"]
    with pytest.raises(ValidationError, match="not a serialized Figure"):
        Survey(title="", counts=[], chart={"__labox__": "content", "content_base64": "AAAA"})


class Word:
    def __init__(self, text):
        self.text = text


class WordSerializer(Serializer):
    name = "tests.word@v1"
    types = (Word,)

    def serialize(self, value):
        return value.text.encode()

    def deserialize(self, data):
        return Word(data.decode())


def test_bare_field_uses_the_registered_serializer_of_its_type():
    class Bare(StorableModel, class_id="9d1c0208"):
        word: Word

    registry = Registry(registries=[REGISTRY], serializers=[WordSerializer()])
    assert again(Bare(word=Word("a")), registry=registry).word.text == "a"
    with pytest.raises(SerializationError, match="Bare.word: nothing stores the class Word"):
        put(Bare(word=Word("a")))
    with pytest.raises(SerializationError, match="Bare.word: .* failed with AttributeError"):
        put(Bare(word=Word(1)), registry=registry)


def test_serializer_that_a_spec_names_needs_no_registration():
    class Spoken(StorableModel, class_id="9d1c0209"):
        word: Annotated[Word, StorableSpec(serializer=WordSerializer)]

    assert again(Spoken(word=Word("a"))).word.text == "a"


def test_class_with_both_fields_and_a_serializer_uses_the_serializer():
    class Gallery(StorableModel, class_id="9d1c020a"):
        image: Media

    image = Media(np.zeros((2, 2, 3), "u1"), "image/png")
    assert body(Gallery(image=image))["image"]["content_type"] == "image/png"


def test_too_many_contents_are_refused():
    with pytest.raises(SerializationError, match="more than 100000 contents"):
        put([b""] * 100_000, list[InVault[bytes]])


def test_bad_specs_are_reported():
    class Lost(StorableModel, class_id="9d1c020b"):
        rows: Annotated[list[list[int]], StorableSpec(storage="nowhere")]

    class Table(StorableModel, class_id="9d1c020c"):
        rows: AsCsv[list[list[int]]]

    with pytest.raises(ConfigurationError, match="Expected a serializer"):
        StorableSpec(serializer=FileStorage)
    with pytest.raises(NotRegisteredError, match="Lost.rows: The storage 'nowhere'"):
        put(Lost(rows=[]))
    with pytest.raises(SerializationError, match="Table.rows: expected"):
        put(Table.model_construct(rows=[["1"]]))


class NoteUnpacker(Unpacker):
    name = "tests.note@v1"

    def unpack_object(self, obj, registry):
        return {"t" * MAX_NAME_LENGTH: {"value": obj.text}, "body": {"value": b"\0"}}

    def repack_object(self, cls, contents, registry):
        return cls(contents["t" * MAX_NAME_LENGTH]["value"])


class Note(Storable, class_id="9d1c020d", unpacker=NoteUnpacker()):
    def __init__(self, text):
        self.text = text


class Folder(StorableModel, class_id="9d1c020e"):
    files: list[StorableFile] = []
    value: StorableValue[list[int]] | None = None
    stream: StorableStream | None = None
    notes: dict[str, Note] = {}
    other: Storable | None = None


def test_storables_of_every_kind_nest():
    folder = Folder(
        files=[StorableFile(b"one", "résumé.pdf"), StorableFile(b"two", "résumé.pdf")],
        value=StorableValue([1], storage=VAULT),
        stream=StorableStream(iter([1, 2])),
        notes={"a": Note("first"), "b": Note("second")},
        other=Folder(other=Note("deep")),
    )
    loaded = again(folder)
    assert loaded.files == folder.files
    assert loaded.value == folder.value
    assert list(loaded.stream.value_stream) == [1, 2]
    assert [note.text for note in loaded.notes.values()] == ["first", "second"]
    assert loaded.other.other.text == "deep"
    assert body(folder)["value"] == {
        "__labox__": "storable",
        "class_id": StorableValue.storable_config().class_id.hex,
        "unpacker": "labox.value@v1",
        "contents": {"value": "ref.Folder.value.value.5"},
    }


def test_nested_storable_without_a_class_id_is_refused():
    class Draft(Note):
        pass

    with pytest.raises(SerializationError, match=r"Folder.notes\['a'\]: .*Draft.* no class id"):
        put(Folder(notes={"a": Draft("a")}))
