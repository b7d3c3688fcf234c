"""Reads dates, times of day and durations, as objects or as text, into seconds."""

import calendar
import datetime
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cbma._input.arrays import Array, Floats

DAY_FIRST, MONTH_FIRST, YEAR_FIRST = ORDERS = "day first", "month first", "year first"
#: The mean Gregorian year.
YEAR_SECONDS = 365.2425 * 86400
# With nothing else to go by, the last of a column's two-digit years is this at the latest.
_LAST_YEAR = 2049

_MONTHS = "january february march april may june july august september october november december"
_MONTH_OF = {name[:n]: k for k, name in enumerate(_MONTHS.split(), 1) for n in (3, 9)} | {"sept": 9}
_Y, _YY, _M = r"(?P<y>[12]\d{3})", r"(?P<y>[12]\d{3}|\d\d)", r"(?P<m>\d\d?)"
_D, _NAME = r"(?P<d>\d\d?)(?:st|nd|rd|th)?", rf"(?P<m>{'|'.join(_MONTH_OF)})\.?"
_CLOCK = r"(?P<H>\d{1,4}):(?P<M>[0-5]\d)(?::(?P<S>[0-5]\d(?:\.\d+)?))?(?: ?(?P<half>[ap])\.?m\.?)?"
# A zone's name may stand for several, so only offsets and UTC are read.
_ZONE = r" ?(?:z|(?:utc|gmt)?(?:(?P<sign>[+-])(?P<zH>\d\d?):?(?P<zM>\d\d)?(?: \(.*\))?)?)"
_THEN_CLOCK = rf"(?:(?:,? |t){_CLOCK}{_ZONE})?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_FORMATS = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        _CLOCK,
        rf"{_Y}[-/.]{_M}[-/.]{_D}{_THEN_CLOCK}",
        # Not a version, such as 1.2.10.
        rf"(?!\d\.\d\d?\.\d\d$|\d\d\.\d\.\d\d$){_D}(?P<mark>[-/.]){_M}(?P=mark){_YY}{_THEN_CLOCK}",
        rf"{_WEEKDAY}{_D}[-. ]*{_NAME}[-, ]*{_YY}{_THEN_CLOCK}",
        rf"{_WEEKDAY}{_NAME}[- ]{_D},? {_Y}{_THEN_CLOCK}",
        rf"{_NAME}(?:-| (?=\d{{4}})){_YY}",
        r"(?P<y>(?:19|20)\d\d)[-/m](?P<m>\d\d)",
        rf"{_M}[-/](?P<y>(?:19|20)\d\d)",
        rf"{_Y}[- ]?q(?P<q>[1-4])",
        rf"q(?P<q>[1-4])[- ]{_Y}",
    )
]


def array_seconds(times: Array) -> Floats:
    elapsed = times - np.datetime64(0, "s") if times.dtype.kind == "M" else times
    if np.datetime_data(elapsed.dtype)[0] in "YM":
        elapsed = elapsed.astype("timedelta64[s]")
    # Whole seconds are taken apart from the rest, so that the unit does not change the rounding.
    whole = elapsed.astype("timedelta64[s]")
    return np.asarray(whole / np.timedelta64(1, "s") + (elapsed - whole) / np.timedelta64(1, "s"))


class Reading(NamedTuple):
    #: The year, which may have two digits; the month; and the day. None for an object or a clock.
    day: tuple[int, int, int] | None
    rest: float

    def seconds(self, first_year: int = _LAST_YEAR - 99) -> float:
        """A two-digit year is among the hundred from ``first_year``."""
        if self.day is None:
            return self.rest
        year, month, day = self.day
        year = year if year > 99 else first_year + (year - first_year) % 100
        return calendar.timegm((year, month, day, 0, 0, 0)) + self.rest


@dataclass(frozen=True)
class Time:
    #: "dates", or "durations", which a time of day is since midnight.
    kind: str
    #: Under each of the ``ORDERS`` that it could have been written in.
    readings: dict[str, Reading]
    #: Whether it is such as 50:58, which may be hours and minutes, or minutes and seconds.
    has_two_parts: bool = False
    #: Whether it is such as Nov-19, whose number may be a day.
    may_lack_year: bool = False

    @classmethod
    def plain(cls, kind: str, seconds: float, has_two_parts: bool = False) -> "Time":
        return cls(kind, dict.fromkeys(ORDERS, Reading(None, seconds)), has_two_parts)

    def values(self, orders: Collection[str] = ORDERS) -> set[float]:
        return {own.seconds() for order, own in self.readings.items() if order in orders}


def choose_first_year(years: Collection[int]) -> int:
    """That of the century which keeps these years together. Some may have two digits."""
    if not (whole := [year for year in years if year > 99]):
        ordered = np.unique(list(years))
        gaps = np.diff(ordered, append=ordered[0] + 100)
        last = _LAST_YEAR - (_LAST_YEAR - ordered[gaps.argmax()]) % 100
        whole = [last - 100 + gaps.max(), last]
    return int(min(whole) + max(whole) + 1) // 2 - 50


def _read_text(text: str) -> Time | None:
    if (found := next(filter(None, (form.fullmatch(text) for form in _FORMATS)), None)) is None:
        return None
    parts = {name: part for name, part in found.groupdict().items() if part}
    hours, minutes, seconds, *zone = (
        float(parts.get(name, 0)) for name in ("H", "M", "S", "zH", "zM")
    )
    if hours > (12 if "half" in parts else 24 if "y" in parts else np.inf):
        return None
    hours = hours % 12 + 12 * (parts["half"] == "p") if "half" in parts else hours
    ahead = (3600 * zone[0] + 60 * zone[1]) * (-1 if parts.get("sign") == "-" else 1)
    rest = 3600 * hours + 60 * minutes + seconds - ahead
    if "y" not in parts:
        return Time.plain("durations", rest, not parts.keys() & {"S", "half"})
    month = parts.get("m") or str(3 * int(parts["q"]) - 2)
    y, m, d = int(parts["y"]), _MONTH_OF.get(month) or int(month), int(parts.get("d", 1))
    days, readings = dict.fromkeys(ORDERS, (y, m, d)), {}
    if "mark" in parts:
        is_short = len(parts["d"]) == len(parts["y"])
        days |= {MONTH_FIRST: (y, d, m), YEAR_FIRST: (d, m, y * is_short)}
    for order, day in days.items():
        with suppress(ValueError):
            datetime.date(day[0] + 2000 * (day[0] < 100), *day[1:])
            readings[order] = Reading(day, rest)
    may_lack_year = "d" not in parts and 1 <= y <= calendar.monthrange(2000, m % 13 or 1)[1]
    return Time("dates", readings, may_lack_year=may_lack_year) if readings else None


def read_time(cell: Any) -> Time | None:
    """A date without a zone is taken to be in UTC, and a period is its start."""
    cell = getattr(cell, "start_time", cell)
    if isinstance(cell, str):
        return _read_text(" ".join(cell.lower().split()))
    if isinstance(cell, np.datetime64 | np.timedelta64):
        kind = "dates" if isinstance(cell, np.datetime64) else "durations"
        return Time.plain(kind, float(array_seconds(np.asarray(cell))))
    if isinstance(cell, datetime.datetime):
        return Time.plain("dates", cell.replace(tzinfo=cell.tzinfo or datetime.UTC).timestamp())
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
