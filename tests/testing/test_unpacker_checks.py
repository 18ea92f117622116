import itertools
from dataclasses import dataclass
from operator import eq

import numpy as np
import pytest

from labox_orm import StorableFile, Unpacker
from labox_orm.builtin import JsonSerializer
from labox_orm.testing import check_unpacker


@dataclass
class Log:
    levels: object
    lines: list


class LogUnpacker(Unpacker):
    name = "test.checked-log@v1"

    def __init__(self, extra=dict):
        self.extra = extra

    def unpack_object(self, obj, registry):
        return {
            "levels": {"value": obj.levels},
            "lines": {"value_stream": obj.lines},
        } | self.extra()

    def repack_object(self, cls, contents, registry):
        assert all(content["serializer"] and content["storage"] for content in contents.values())
        return cls(contents["levels"]["value"], list(contents["lines"]["value_stream"]))


LOGS = [Log(np.arange(3), [{"a": 1}, None]), Log({}, [])]


def test_a_sound_unpacker_passes():
    check_unpacker(LogUnpacker(), LOGS)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda: {"lines": {"value_stream": []}}, r"obj\.lines had"),
        (lambda: {"levels": {"value": [(1,)]}}, r"content 'levels'.*value\[0\] is of type tuple"),
        (lambda: {"x": {"val": 1}}, "content 'x': it must be a dict"),
        (lambda: {"": {"value": 1}}, "The name of a content"),
        (lambda: {"x": {"value": 1, "storage": "nowhere"}}, "not registered"),
        (lambda: {"x": {"value_stream": [], "serializer": JsonSerializer}}, "value serializer"),
        (lambda counter=itertools.count(): {"x": {"value": next(counter)}}, "different contents"),  # noqa: B008
    ],
)
def test_a_broken_unpacker_fails(extra, message):
    with pytest.raises(AssertionError, match=message):
        check_unpacker(LogUnpacker(extra), LOGS)


def test_a_value_with_a_stream_serializer_fails():
    content = {"value": 1, "serializer": "labox.json.stream@v1"}
    with pytest.raises(AssertionError, match="a value cannot have the stream serializer"):
        check_unpacker(LogUnpacker(lambda: {"more": content}), [Log(np.zeros(1), [])])


def test_a_file_passes_without_a_storage():
    check_unpacker(
        StorableFile.storable_config().unpacker, [StorableFile(b"a,b", "a.csv")], equal=eq
    )
