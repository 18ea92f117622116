"""What the tests of several serializers share."""

import random
from unittest.mock import patch

import pytest
from dateutil import tz

from labox_orm import SerializationError


def dump(serializer, value):
    data = serializer.serialize(value)
    return b"".join(data) if isinstance(data, list) else data


def reloaded(serializer, value):
    return serializer.deserialize(dump(serializer, value))


def dump_stream(serializer, values):
    return b"".join(serializer.serialize_stream(iter(values)))


def load_stream(serializer, data, cuts=()):
    cuts = sorted(cut % (len(data) + 1) for cut in cuts)
    chunks = (data[start:end] for start, end in zip([0, *cuts], [*cuts, len(data)], strict=True))
    return list(serializer.deserialize_stream(chunks))


def refusal(serializer, value):
    with pytest.raises(SerializationError) as raised:
        serializer.serialize(value)
    return str(raised.value)


def count_rejected_damage(load, data, times=150):
    """Load the bytes with one changed each time. Only `SerializationError` may be raised."""
    rng, rejected = random.Random(0), 0
    for _ in range(times):
        damaged = bytearray(data)
        damaged[rng.randrange(len(data))] ^= rng.choice([1, 0x40, 0x7F, 0xFF])
        try:
            load(bytes(damaged))
        except SerializationError:
            rejected += 1
    return rejected


def nested(depth):
    value = []
    for _ in range(depth - 1):
        value = [value]
    return value


def self_containing():
    value = {"items": [1]}
    value["items"] += [value, value]
    return value


def local_zone(name, hours):
    """Return dateutil's `tzlocal()` as a machine in that zone makes it."""
    with patch.multiple("time", timezone=-3600 * hours, daylight=0, tzname=(name, name)):
        return tz.tzlocal()
