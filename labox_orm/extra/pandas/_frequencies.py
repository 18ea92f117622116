"""The `freq` of an index of times."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import pandas as pd
from pandas.tseries.frequencies import to_offset

from labox_orm.extra import _literals
from labox_orm.serializers import Location

# The offsets whose `freqstr` leaves out their arguments.
_WITH_ARGUMENTS = {
    cls.__name__: cls
    for cls in (
        pd.offsets.DateOffset,
        pd.offsets.BusinessHour,
        pd.offsets.CustomBusinessDay,
        pd.offsets.CustomBusinessHour,
        pd.offsets.CustomBusinessMonthBegin,
        pd.offsets.CustomBusinessMonthEnd,
    )
}


def encode_freq(index: Any, path: Location) -> Any:
    freq = index.freq
    data = freq.freqstr
    if (name := type(freq).__name__) in _WITH_ARGUMENTS:
        arguments = {"n": freq.n, "normalize": freq.normalize, **freq.kwds}
        arguments.pop("calendar", None)  # made from the weekmask and the holidays
        data = [name, _literals.encode(arguments, path.attribute("freq"))]
    with suppress(ValueError, TypeError):
        # Pandas can carry along a frequency that it would reject for a new index.
        if type(index)(type(index)(index, freq=None), freq=decode_freq(data)).freq == freq:
            return data
    raise path.attribute("freq").refusal(
        f"is {freq!r:.80}, which could not be rebuilt on loading. Set it to None."
    )


def decode_freq(data: Any) -> Any:
    if isinstance(data, str):
        return to_offset(data)
    name, arguments = data
    return _WITH_ARGUMENTS[name](**_literals.decode(arguments))
