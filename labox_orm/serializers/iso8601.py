"""Dates, times and durations as ISO 8601 text, and their time zones as JSON data.

A zone is a list: its library, its key or its offset in seconds, and perhaps a name.
"""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from importlib import import_module
from importlib.util import find_spec
from typing import Any, TypeAlias
from urllib.parse import quote, unquote
from zoneinfo import ZoneInfo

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
        return to_iso8601(value, VALUE).encode()

    def deserialize(self, data: bytes, /) -> Temporal:
        with decoding("ISO 8601"):
            return from_iso8601(data.decode())

    def is_immutable(self, value: Temporal, /) -> bool:
        return type(value) in self.types


def to_iso8601(value: Any, path: ValuePath = THE_VALUE) -> str:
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


def from_iso8601(text: str) -> Temporal:
    if "[" in text:
        return _with_suffixes(text)
    if ":" in text:
        return datetime.fromisoformat(text) if "T" in text else time.fromisoformat(text)
    if duration := _DURATION.fullmatch(text):
        size = timedelta(*(int(digits or 0) for digits in duration.groups()[1:]))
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
    if not moment or not isinstance(value := from_iso8601(moment[1]), datetime | time):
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


def encode_zone(zone: tzinfo, path: ValuePath = THE_VALUE) -> list[Any]:
    try:
        data = _zone_data(zone)
        decode_zone(data)
    except (KeyError, ValueError, TypeError, OSError):
        raise path.refusal(
            f"has the time zone {zone!r:.80}, which could not be rebuilt on loading. "
            "Convert it to UTC, or to a zoneinfo.ZoneInfo made from a key."
        ) from None
    return data


def decode_zone(data: list[Any]) -> tzinfo:
    library, key, *name = data
    zone: tzinfo
    # If the library is absent, use the standard library's zone. Pandas 3 does not install pytz.
    if library == "pytz" and find_spec("pytz"):
        pytz = import_module("pytz")
        zone = pytz.timezone(key) if isinstance(key, str) else pytz.FixedOffset(key // 60)
    elif library == "dateutil" and find_spec("dateutil"):
        tz = import_module("dateutil.tz")
        if isinstance(key, str):
            zone = tz.gettz(ZoneInfo(key).key)  # `ZoneInfo` refuses a key that is a file path.
        else:
            zone = tz.tzoffset(name[0] or None, key) if name else tz.UTC
    elif library == "dateutil_local" and find_spec("dateutil"):
        tz = import_module("dateutil.tz")
        zone = local if (local := tz.tzlocal()) == tz.UTC else tz.UTC
    else:
        zone = ZoneInfo(key) if isinstance(key, str) else timezone(timedelta(seconds=key), *name)
    return zone


def _zone_data(zone: Any) -> list[Any]:
    cls = type(zone)
    library = cls.__module__.partition(".")[0]
    if cls is ZoneInfo and zone.key:
        return ["python", zone.key]
    if cls in (timezone, TzInfo):
        named = cls is timezone and len(zone.__getinitargs__()) > 1
        return ["python", _seconds(zone), *([zone.tzname(None)] if named else [])]
    if library == "pytz":
        return ["pytz", zone.zone or _seconds(zone)]
    if library == "dateutil" and cls.__name__ == "tzutc":
        return ["dateutil", 0]
    # Where the machine is on UTC, this is what dateutil's parser makes of "Z".
    if library == "dateutil" and cls.__name__ == "tzlocal" and zone == decode_zone([library, 0]):
        return ["dateutil_local", 0]
    if library == "dateutil" and cls.__name__ == "tzoffset":
        return ["dateutil", _seconds(zone), zone.tzname(None) or ""]
    if library == "dateutil" and cls.__name__ == "tzfile":
        return ["dateutil", zone._filename.rpartition("zoneinfo/")[2]]
    raise ValueError("unknown kind of zone")


def _seconds(zone: Any) -> int:
    offset = zone.utcoffset(None)
    if offset.microseconds:
        raise ValueError("not whole seconds")
    return int(offset.total_seconds())
