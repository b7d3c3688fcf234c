"""Reads dates, times of day and durations, as objects or as text, into seconds."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbma._input.arrays import Array, Floats

DAY_FIRST, MONTH_FIRST = "day first", "month first"

_CLOCK = r"(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?([ap])?(?(4)\.?m\.?)"
_THEN_TIME = r"((?:,? |T)\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"([12]\d{{3}})[-/.](\d\d?)[-/.](\d\d?){_THEN_TIME}")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2([12]\d{{3}}|\d\d){_THEN_TIME}")
_MONTH = re.compile(r"((?:19|20)\d\d)[-/M](0[1-9]|1[0-2])|(0?[1-9]|1[0-2])[-/]((?:19|20)\d\d)")
_QUARTER = re.compile(r"([12]\d{3})[- ]?Q([1-4])|Q([1-4])[- ]([12]\d{3})")
_MONTH_NAME = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NAMED = re.compile(
    r"(?:[a-z]{3,9},? )?"
    rf"(?:\d\d?(?:st|nd|rd|th)?[-. ]*(?:{_MONTH_NAME})[a-z]*[-., ]*\d\d(?:\d\d)?"
    rf"|(?:{_MONTH_NAME})[a-z]*[-. ]+(?:\d\d?(?:st|nd|rd|th)?,? )?\d{{4}}){_THEN_TIME}",
    re.IGNORECASE,
)


def array_seconds(times: Array) -> Floats:
    elapsed = times - np.datetime64(0, "s") if times.dtype.kind == "M" else times
    if np.datetime_data(elapsed.dtype)[0] in "YM":
        elapsed = elapsed.astype("timedelta64[s]")
    # Whole seconds are taken apart from the rest, so that the unit does not change the rounding.
    whole = elapsed.astype("timedelta64[s]")
    return np.asarray(whole / np.timedelta64(1, "s") + (elapsed - whole) / np.timedelta64(1, "s"))


@dataclass(frozen=True)
class Time:
    #: "dates", or "durations", which a time of day is since midnight.
    kind: str
    #: Its seconds under each order of day and month that it could have been written in.
    values: dict[str, float]

    @classmethod
    def plain(cls, kind: str, seconds: float) -> "Time":
        return cls(kind, {DAY_FIRST: seconds, MONTH_FIRST: seconds})

    @property
    def is_ambiguous(self) -> bool:
        return len(set(self.values.values())) > 1


def _timestamp(moment: datetime.datetime) -> float:
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()


def _parse(text: str) -> float | None:
    with suppress(ValueError):
        return _timestamp(datetime.datetime.fromisoformat(text))
    from dateutil import parser

    # A zone's name may stand for several, so only offsets and UTC are read.
    if re.search(r"\d ?(?![AP]M|UTC|GMT|Z|T\d)[A-Z]{2,5}$", text):
        return None
    with suppress(ValueError, OverflowError):
        zones = {"UTC": datetime.UTC, "GMT": datetime.UTC}
        return _timestamp(parser.parse(text, default=datetime.datetime(1970, 1, 1), tzinfos=zones))
    return None


def _on_day(year: Any, month: Any, day: Any, clock: str = "") -> float | None:
    if not 1 <= int(month) <= 12:
        return None
    return _parse(f"{int(year):04}-{int(month):02}-{int(day):02}{clock.lstrip(',')}")


def _read_year_last(first: str, mark: str, second: str, year: str, clock: str) -> Time | None:
    if len(year) == 2 and mark == "." and len(first + second) < 4:
        # As in the version 1.2.10.
        return None
    whole_year = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 69 else 1900)
    readings = {
        DAY_FIRST: _on_day(whole_year, second, first, clock),
        MONTH_FIRST: _on_day(whole_year, first, second, clock),
    }
    values = {order: seconds for order, seconds in readings.items() if seconds is not None}
    return Time("dates", values) if values else None


def _read_text(text: str) -> Time | None:
    seconds = None
    if found := re.fullmatch(_CLOCK, text, re.IGNORECASE):
        hours, minutes, rest, half = found.groups("")
        hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
        return Time.plain("durations", 3600 * hour + 60 * int(minutes) + float(rest or 0))
    if found := _YEAR_FIRST.fullmatch(text):
        seconds = _on_day(*found.groups(""))
    elif found := _YEAR_LAST.fullmatch(text):
        return _read_year_last(*found.groups(""))
    elif found := _MONTH.fullmatch(text):
        seconds = _on_day(found[1] or found[4], found[2] or found[3], 1)
    elif found := _QUARTER.fullmatch(text):
        seconds = _on_day(found[1] or found[4], 3 * int(found[2] or found[3]) - 2, 1)
    elif _NAMED.fullmatch(text):
        seconds = _parse(text)
    return None if seconds is None else Time.plain("dates", seconds)


def read_time(cell: Any) -> Time | None:
    """A date without a zone is taken to be in UTC, and a period is its start."""
    cell = getattr(cell, "start_time", cell)
    if isinstance(cell, str):
        return _read_text(" ".join(cell.split()))
    if isinstance(cell, np.datetime64 | np.timedelta64):
        kind = "dates" if isinstance(cell, np.datetime64) else "durations"
        return Time.plain(kind, float(array_seconds(np.asarray(cell))))
    if isinstance(cell, datetime.datetime):
        return Time.plain("dates", _timestamp(cell))
    if isinstance(cell, datetime.date):
        return Time.plain("dates", (cell - datetime.date(1970, 1, 1)).total_seconds())
    if isinstance(cell, datetime.time):
        clock = 3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6
        return Time.plain("durations", clock)
    is_duration = isinstance(cell, datetime.timedelta)
    return Time.plain("durations", cell.total_seconds()) if is_duration else None


def as_times(seconds: Floats, kind: str) -> Array:
    """Of the ``kind`` "dates" or "durations". Whole seconds are shown as such."""
    unit, factor = ("s", 1) if (seconds % 1 == 0).all() else ("us", 1e6)
    return np.rint(seconds * factor).astype(f"{'M' if kind == 'dates' else 'm'}8[{unit}]")
