"""Time zones as JSON data: their library, their key or offset in seconds, and perhaps a name."""

from __future__ import annotations

from datetime import timedelta, timezone, tzinfo
from importlib import import_module
from importlib.util import find_spec
from typing import Any
from zoneinfo import ZoneInfo

from pydantic_core import TzInfo

from labox_orm.serializers.errors import THE_VALUE, ValuePath


def encode_zone(zone: tzinfo, path: ValuePath = THE_VALUE) -> list[Any]:
    try:
        data = _describe(zone)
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


def _describe(zone: Any) -> list[Any]:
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
