"""Dates, times and durations as ISO 8601 text."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import Any, TypeAlias
from urllib.parse import quote, unquote

from pydantic_core import TzInfo

from labox_orm.core import Serializer
from labox_orm.serializers.errors import (
    THE_VALUE,
    VALUE,
    ValuePath,
    check_utf8,
    decoding,
    wrong_type,
)
from labox_orm.serializers.zones import decode_zone, encode_zone

Temporal: TypeAlias = datetime | date | time | timedelta

_DURATION = re.compile(r"(-?)P(\d+)DT(\d+)(?:\.(\d{6}))?S")
_MOMENT = re.compile(
    r"([^\[]+)(?:\[([^\]=]+)\])?(?:\[_name=([^\]]*)\])?(?:\[_library=(\w+)\])?(\[_fold=1\])?"
)


class Iso8601Serializer(Serializer[Temporal]):
    """A `datetime`, `date`, `time` or `timedelta`, with its zone and fold.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If the value has another type, or a zone that could not be rebuilt.

    Examples:
        >>> from datetime import datetime
        >>> from zoneinfo import ZoneInfo
        >>> from labox_orm.builtin import Iso8601Serializer
        >>> Iso8601Serializer().serialize(datetime(2026, 1, 2, tzinfo=ZoneInfo("Europe/Paris")))
        b'2026-01-02T00:00:00+01:00[Europe/Paris]'
    """

    name = "labox.iso8601@v1"
    types = (datetime, date, time, timedelta)
    content_type = "text/plain"
    content_encoding = "utf-8"

    def serialize(self, value: Temporal, /) -> bytes:
        return to_text(value, VALUE).encode()

    def deserialize(self, data: bytes, /) -> Temporal:
        with decoding("ISO 8601"):
            return from_text(data.decode())

    def is_immutable(self, value: Temporal, /) -> bool:
        return type(value) in self.types


def to_text(value: Any, path: ValuePath = THE_VALUE) -> str:
    cls = type(value)
    if cls is datetime or cls is time:
        text: str = value.isoformat()
        zone = value.tzinfo
        # Pydantic gives every offset that it parses its own class, which equals a `timezone`.
        if zone is not None and zone is not UTC and type(zone) is not TzInfo:
            text += _zone_suffix(value, zone, path)
        return text + "[_fold=1]" if value.fold else text
    if cls is date:
        return date.isoformat(value)
    if cls is timedelta:
        size = abs(value)
        fraction = f".{size.microseconds:06}" if size.microseconds else ""
        return f"{'-' if value.days < 0 else ''}P{size.days}DT{size.seconds}{fraction}S"
    raise wrong_type(value, path, "ISO 8601 keeps datetime, date, time and timedelta.")


def from_text(text: str) -> Temporal:
    if "[" in text:
        return _with_suffixes(text)
    if ":" in text:
        return datetime.fromisoformat(text) if "T" in text else time.fromisoformat(text)
    if duration := _DURATION.fullmatch(text):
        size = timedelta(*(int(part or 0) for part in duration.groups()[1:]))
        return -size if duration[1] else size
    return date.fromisoformat(text)


def _zone_suffix(value: datetime | time, zone: tzinfo, path: ValuePath) -> str:
    """Return what the offset alone does not say, in brackets as RFC 9557 has them."""
    library, key, *name = encode_zone(zone, path)
    suffix = f"[{key}]" if isinstance(key, str) else ""
    if name:
        check_utf8(name[0], path.attribute("tzinfo"))
        suffix += f"[_name={quote(name[0], safe='')}]"
    if library != "python":
        suffix += f"[_library={library}]"
    if library == "pytz":
        with suppress(OverflowError):
            if str(_with_suffixes(value.isoformat() + suffix)) == str(value):
                return suffix
        raise path.refusal(
            "has an offset that its pytz zone does not have at that time. Make it with the "
            "zone's localize() or normalize()."
        )
    # A zone that was read from a file can have any key, so check that the key leads back to it.
    loaded = decode_zone([library, key]) if isinstance(key, str) else zone
    if loaded is not zone and value.replace(tzinfo=loaded).utcoffset() != value.utcoffset():
        raise path.refusal(
            f"has another offset than this machine's zone {key!r} has at that time. Convert it to "
            "UTC, or to a zoneinfo.ZoneInfo made from a key."
        )
    return suffix


def _with_suffixes(text: str) -> datetime | time:
    moment = _MOMENT.fullmatch(text)
    if not moment or not isinstance(value := from_text(moment[1]), datetime | time):
        raise ValueError("it is no datetime or time")
    key, name, library, fold = moment.groups()[1:]
    if key or library or name is not None:
        offset = (value.utcoffset() or timedelta()) // timedelta(seconds=1)
        zone = decode_zone([library, key or offset, *([] if name is None else [unquote(name)])])
        if library == "pytz" and isinstance(value, datetime):
            value = value.astimezone(zone)  # Pytz has an instance for each offset of a zone.
        else:
            value = value.replace(tzinfo=zone)
    return value.replace(fold=1) if fold else value
