from datetime import UTC, date, datetime, time, timedelta, timezone
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from dateutil import tz
from hypothesis import given
from hypothesis import strategies as st
from pydantic import TypeAdapter

from labox_orm import SerializationError
from labox_orm.builtin import Iso8601Serializer
from labox_orm.testing import check_serializer
from tests.extra.support import local_zone, refusal, reloaded

ISO = Iso8601Serializer()
PARIS = ZoneInfo("Europe/Paris")
zones = st.sampled_from(
    [None, UTC, PARIS, timezone(-timedelta(seconds=3723)), timezone(timedelta(hours=1), "T: [é]")]
)


@given(st.datetimes(timezones=zones) | st.times(timezones=zones) | st.dates() | st.timedeltas())
def test_any_value_comes_back_with_its_zone_and_fold(value):
    assert repr(reloaded(ISO, value)) == repr(value)


def test_extremes_and_clock_changes_come_back():
    twice, never = datetime(2024, 10, 27, 2, 30, fold=1), datetime(2024, 3, 31, 2, 30)
    extremes = [of for cls in (datetime, date, time, timedelta) for of in (cls.min, cls.max)]
    check_serializer(ISO, [*extremes, twice.replace(tzinfo=PARIS), never.replace(tzinfo=PARIS)])


def test_the_text_is_iso_8601():
    assert ISO.serialize(datetime(2024, 1, 2, tzinfo=UTC)) == b"2024-01-02T00:00:00+00:00"
    assert ISO.serialize(datetime(2024, 1, 2, tzinfo=PARIS)).endswith(b"+01:00[Europe/Paris]")
    assert ISO.serialize(-timedelta(1, 2, 3)) == b"-P1DT2.000003S"


def test_a_datetime_parsed_by_pydantic_comes_back():
    check_serializer(ISO, [TypeAdapter(datetime).validate_python("2024-01-02T03:04:05+02:00")])


@pytest.mark.parametrize(
    "zone", [tz.UTC, tz.gettz("Europe/Paris"), tz.tzoffset(None, 0), tz.tzoffset("EST", -18000)]
)
def test_a_zone_of_dateutil_comes_back(zone):
    value = datetime(2024, 10, 27, 2, 30, tzinfo=zone, fold=1)
    assert repr(reloaded(ISO, value)) == repr(value)


@pytest.mark.parametrize(("name", "hours", "kind"), [("UTC", 0, tz.tzlocal), ("CET", 1, tz.tzutc)])
def test_the_local_zone_of_a_machine_on_utc_is_utc_on_any_machine(monkeypatch, name, hours, kind):
    value = datetime(2024, 1, 1, tzinfo=local_zone("UTC", 0))
    data, local = ISO.serialize(value), local_zone(name, hours)
    monkeypatch.setattr(tz, "tzlocal", lambda: local)
    loaded = ISO.deserialize(data)
    assert (loaded, loaded.tzinfo) == (value, value.tzinfo)
    assert type(loaded.tzinfo) is kind


def test_a_zone_of_pytz_keeps_its_side_of_a_clock_change():
    value = ISO.deserialize(b"2024-10-27T02:30:00+01:00[Europe/Paris][_library=pytz]")
    assert (value.isoformat(), value.tzname()) == ("2024-10-27T02:30:00+01:00", "CET")
    assert repr(reloaded(ISO, value)) == repr(value)


def test_subclasses_and_unknown_zones_are_refused():
    class Day(date): ...

    assert "Day" in refusal(ISO, Day(2020, 1, 1))
    assert "time zone tzlocal()" in refusal(ISO, datetime(2020, 1, 1, tzinfo=local_zone("CET", 1)))


@pytest.mark.parametrize(
    "data", [b"", b"2024-13-01", b"P9999999999DT0S", b"00:00[../x]", b"00:00[No/Where]"]
)
def test_damaged_text_is_reported(data):
    with pytest.raises(SerializationError, match="not valid ISO 8601"):
        ISO.deserialize(data)


def test_a_zone_from_a_file_that_has_the_key_of_another_is_refused():
    tokyo = Path(tz.gettz("Asia/Tokyo")._filename)
    with tokyo.open("rb") as file:
        mislabelled = ZoneInfo.from_file(file, key="Europe/Paris")
    with pytest.raises(SerializationError, match="another offset than this machine's zone"):
        Iso8601Serializer().serialize(datetime(2024, 1, 1, tzinfo=mislabelled))
    check_serializer(
        Iso8601Serializer(), [datetime(2024, 1, 1, tzinfo=ZoneInfo.no_cache("Asia/Tokyo"))]
    )


def test_only_its_own_types_are_immutable():
    class Day(date): ...

    assert ISO.is_immutable(date.min)
    assert not ISO.is_immutable(Day(2024, 1, 1))


def test_an_offset_of_a_fraction_of_a_second_is_refused():
    value = datetime(2024, 1, 1, tzinfo=timezone(timedelta(microseconds=1)))
    assert "could not be rebuilt" in refusal(ISO, value)


def test_a_date_with_a_zone_is_damage():
    with pytest.raises(SerializationError, match="no datetime or time"):
        ISO.deserialize(b"2024-01-01[Europe/Paris]")
