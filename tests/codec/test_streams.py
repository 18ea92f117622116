import asyncio
from collections.abc import AsyncIterable, Iterable
from datetime import date
from typing import Annotated

import pandas as pd
import pytest
from pydantic import BaseModel, ValidationError, create_model

from labox_orm import SerializationError, StorableFile, StorableModel, StorableSpec, StorableStream
from labox_orm.builtin import CsvSerializer, JsonStreamSerializer
from tests.codec.support import VAULT, again, get, put, unpack

LINES = StorableSpec(serializer=JsonStreamSerializer)


class Event(BaseModel):
    day: date


class Log(StorableModel, class_id="9d1c0301"):
    rows: Annotated[Iterable[dict] | None, LINES] = None
    events: Annotated[AsyncIterable[Event] | None, LINES] = None
    listed: Annotated[list[Event], LINES] = []


EVENTS = [Event(day=date.min), Event(day=date.max)]


async def emit(items):
    for item in items:
        yield item


def collect(stream):
    async def run():
        return [item async for item in stream]

    return asyncio.run(run())


def test_validation_and_unpacking_leave_a_stream_unread():
    rows = iter([{"a": 1}])
    log = Log(rows=rows, events=emit(EVENTS))
    log.model_dump()
    first, second = unpack(log), unpack(log)
    assert first["ref.Log.rows.1"]["value_stream"] is log.rows
    assert first["ref.Log.events.2"]["value_stream"] is second["ref.Log.events.2"]["value_stream"]
    assert list(rows) == [{"a": 1}]
    assert collect(log.events) == EVENTS


def test_streams_serve_both_loops_again_and_again_once_saved():
    log = Log(rows=emit([{"a": 1}]), events=iter(EVENTS))
    for obj in (again(log), log):
        assert list(obj.rows) == collect(obj.rows) == list(obj.rows) == [{"a": 1}]
        assert list(obj.events) == collect(obj.events) == list(obj.events) == EVENTS


def test_loaded_stream_can_be_saved_again_and_given_to_another_field():
    loaded = again(Log(rows=iter([{"a": 1}]), events=emit(EVENTS)))
    copy = again(Log(rows=loaded.rows, events=loaded.events, listed=loaded.events))
    assert (list(copy.rows), list(copy.events), list(copy.listed)) == ([{"a": 1}], EVENTS, EVENTS)


def test_list_field_is_written_as_a_stream_and_loads_as_a_list():
    log = Log(listed=[{"day": date.min}, EVENTS[1]])
    assert "value_stream" in unpack(log)["ref.Log.listed.1"]
    assert again(log) == log
    assert list(again(Log(listed=iter(EVENTS))).listed) == EVENTS


def test_serializer_is_inferred_when_none_is_named():
    class Inferred(StorableModel, class_id="9d1c0302"):
        chunks: Annotated[Iterable[bytes], StorableSpec(storage=VAULT)]
        frames: Annotated[Iterable[pd.DataFrame], StorableSpec(storage=VAULT)]
        days: Iterable[date]
        empty: Annotated[Iterable[int], StorableSpec()]

    frame = pd.DataFrame({"a": [1]})
    saved = Inferred(chunks=[b"\xff"], frames=iter([frame]), days=iter([date.min]), empty=[])
    loaded = again(saved)
    assert (list(loaded.chunks), list(loaded.empty)) == ([b"\xff"], [])
    assert list(loaded.days) == list(saved.days) == [date.min]
    pd.testing.assert_frame_equal(next(iter(loaded.frames)), frame)


@pytest.mark.parametrize(
    ("item", "items"),
    [
        (Event, EVENTS),
        (dict[str, object], [{"at": pd.Timestamp(0)}]),
        (pd.Timestamp, [pd.Timestamp(0)]),
        (tuple, [(1, "a")]),
    ],
)
def test_type_that_a_refused_stream_is_pointed_to_takes_its_items(item, items):
    with pytest.raises(SerializationError, match=r"Annotated\[Iterable\[T\], StorableSpec"):
        put(StorableStream(items))
    model = create_model("Holder", items=Annotated[Iterable[item], LINES])
    assert list(again(model(items=iter(items))).items) == items


@pytest.mark.parametrize("items", [[1], [date.min]])
def test_iterator_outside_a_field_is_refused_unread(items):
    source, stream = iter(items), Annotated[Iterable[type(items[0])], LINES]
    for value, cls in [(source, stream), ([source], list[stream])]:
        with pytest.raises(SerializationError, match="only a field of a model"):
            put(value, cls)
    assert again(list(source), stream) == items


def test_frame_is_not_taken_for_its_column_names():
    with pytest.raises(SerializationError, match="DataFrame"):
        put(pd.DataFrame({"a": [1]}), Annotated[Iterable[str], LINES])


def test_used_up_stream_is_refused():
    log = Log(events=iter(EVENTS))
    list(log.events)
    with pytest.raises(SerializationError, match="read already"):
        put(log)


def test_bad_streams_are_refused():
    class Wrong(StorableModel, class_id="9d1c0303"):
        rows: Annotated[Iterable[list] | None, StorableSpec(serializer=CsvSerializer)] = None
        count: Annotated[int | None, LINES] = None
        files: Annotated[Iterable[StorableFile] | None, LINES] = None

    with pytest.raises(ValidationError, match="iterable"):
        Log(rows="text")
    for obj, message in [
        (Log(events=[EVENTS[0], 1]), r"stream\[1\]: expected Event, not int"),
        (Wrong(rows=[[1]]), "Wrong.rows: .* not a stream"),
        (Wrong(count=1), "Wrong.count: .* stores streams"),
        (Wrong(files=[StorableFile(b"a")]), "a file.* cannot be inside a stream"),
    ]:
        with pytest.raises(SerializationError, match=message):
            put(obj)


def test_json_dump_reads_a_stream_only_if_it_can_be_read_again():
    log = Log(events=iter(EVENTS[:1]))
    with pytest.raises(ValueError, match="would use up this stream"):
        log.model_dump_json()
    assert get(put(log)).model_dump(mode="json")["events"] == [{"day": "0001-01-01"}]
    for mode in ("validation", "serialization"):
        properties = Log.model_json_schema(mode=mode)["properties"]
        assert properties["listed"]["items"] == {"$ref": "#/$defs/Event"}
        assert properties["rows"]["anyOf"][0]["type"] == "array"
