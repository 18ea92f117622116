"""Dates, times and durations as ISO 8601 text."""

from __future__ import annotations

import re
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from typing import TypeAlias
from urllib.parse import quote, unquote
from zoneinfo import ZoneInfo

from pydantic_core import TzInfo

from labox_orm.builtin._serializers._refusals import check_utf8, decoding, wrong_type
from labox_orm.core._errors import SerializationError
from labox_orm.core._serializer import Serializer

Temporal: TypeAlias = datetime | date | time | timedelta

_DURATION = re.compile(r"(-?)P(\d+)DT(\d+)(?:\.(\d{6}))?S")
_MOMENT = re.compile(r"([^\[]+)(?:\[([^\]=]+)\])?(?:\[_name=([^\]]*)\])?(\[_fold=1\])?")


class Iso8601Serializer(Serializer[Temporal]):
    """A `datetime`, `date`, `time` or `timedelta`, with its zone and fold."""

    name = "labox.iso8601@v1"
    types = (datetime, date, time, timedelta)
    content_type = "text/plain"
    content_encoding = "utf-8"

    def serialize(self, value: Temporal, /) -> bytes:
        return to_text(value, "value").encode()

    def deserialize(self, data: bytes, /) -> Temporal:
        with decoding("ISO 8601"):
            return from_text(data.decode())

    def is_immutable(self, value: Temporal, /) -> bool:
        return type(value) in self.types


def to_text(value: Temporal, path: str) -> str:
    if type(value) not in Iso8601Serializer.types:
        raise wrong_type(value, path, "ISO 8601 keeps datetime, date, time and timedelta.")
    if isinstance(value, timedelta):
        size = abs(value)
        fraction = f".{size.microseconds:06}" if size.microseconds else ""
        return f"{'-' if value.days < 0 else ''}P{size.days}DT{size.seconds}{fraction}S"
    if isinstance(value, datetime | time):
        fold = "[_fold=1]" if value.fold else ""
        return value.isoformat() + _zone_suffix(value.tzinfo, path) + fold
    return value.isoformat()


def from_text(text: str) -> Temporal:
    if duration := _DURATION.fullmatch(text):
        size = timedelta(*(int(part or 0) for part in duration.groups()[1:]))
        return -size if duration[1] else size
    if not (moment := _MOMENT.fullmatch(text)):
        raise ValueError(f"{text!r:.60} is no date, time or duration")
    stamp, key, name, fold = moment.groups()
    if ":" not in stamp:
        return date.fromisoformat(stamp)
    value = datetime.fromisoformat(stamp) if "T" in stamp else time.fromisoformat(stamp)
    zone = ZoneInfo(key) if key else value.tzinfo
    if name is not None:
        zone = timezone(value.utcoffset() or timedelta(), unquote(name))
    return value.replace(tzinfo=zone, fold=1 if fold else 0)


def _zone_suffix(zone: tzinfo | None, path: str) -> str:
    """Return what the offset alone does not say, in brackets as RFC 9557 has them."""
    # Pydantic gives every offset that it parses its own class, which equals a `timezone`.
    if zone is None or type(zone) is TzInfo:
        return ""
    if type(zone) is ZoneInfo and zone.key and _is_known(zone.key):
        return f"[{zone.key}]"
    if type(zone) is timezone and not (offset := zone.utcoffset(None)).microseconds:
        name = zone.tzname(None)
        check_utf8(name, f"{path}.tzinfo")
        return "" if name == timezone(offset).tzname(None) else f"[_name={quote(name, safe='')}]"
    raise SerializationError(
        f"{path}.tzinfo is {zone!r:.80}, which could not be rebuilt on loading. Use a "
        "zoneinfo.ZoneInfo made from a key, or a datetime.timezone of whole seconds."
    )


def _is_known(key: str) -> bool:
    try:
        ZoneInfo(key)
    except (KeyError, ValueError, OSError):
        return False
    return True
