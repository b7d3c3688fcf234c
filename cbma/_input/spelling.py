"""Numbers, dates, times of day and durations, as people write them."""

import calendar
import datetime
import re
import unicodedata
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cbma._input.arrays import Array, Floats

#: What exports put in a missing cell, in lower case.
MISSING_MARKS = frozenset(
    ["", "-", "--", "---", "\u2013", "\u2014", "?", ".", "..", "na", "n/a", "n.a.", "#n/a", "<na>"]
) | {"nan", "nat", "null", "none", "nil", "missing", "unknown", "\\n", "#div/0!", "#value!"}
TRUTH_WORDS = {"yes": 1, "y": 1, "true": 1, "t": 1, "no": 0, "n": 0, "false": 0, "f": 0}

_CURRENCIES = "USD|EUR|GBP|CHF|JPY|CAD|AUD|INR|CNY|SEK|NOK|DKK|PLN|BRL|[A-Z]{1,2}\\$|kr\\.?|z\u0142"
_UNIT = rf"(?:{_CURRENCIES}|[^\w\s.,()+-])"
_NUMERAL = re.compile(
    rf"(\()?([+-])? ?({_UNIT})? ?([+-])?([\d.,' ]*\d[.,]?)([eE][+-]?\d+)? ?({_UNIT})?(-)?(?(1)\))",
    re.ASCII,
)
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


def _digits(decimal: str) -> re.Pattern[str]:
    """Groups have three digits, or two before the last as in India."""
    group, point = re.escape("," if decimal == "." else "."), re.escape(decimal)
    whole = rf"[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}|\d*"
    return re.compile(
        rf"(?:{whole})(?:{point}\d*)?" if decimal == "." else rf"(?!.*,.*,)(?:{whole})(?:,\d*)?"
    )


_DIGITS = {decimal: _digits(decimal) for decimal in ".,"}


def is_missing_mark(text: str) -> bool:
    return text.strip().lower() in MISSING_MARKS


@dataclass(frozen=True)
class Numeral:
    #: Its value under each decimal mark that it could have been written with.
    values: dict[str, float]
    digits: str
    #: A currency or percent sign, or "".
    unit: str

    @property
    def is_ambiguous(self) -> bool:
        return len(set(self.values.values())) > 1


def read_numeral(text: str) -> Numeral | None:
    # A power or a fraction would lose its meaning as plain digits.
    if not text.isascii() and any(unicodedata.category(c) == "No" for c in text):
        return None
    plain = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")
    # Accountants put the sign outside the brackets, and write zero as a dash.
    plain = re.sub(rf"^({_UNIT}) *\(", r"(\1", plain.strip(), flags=re.ASCII)
    plain = re.sub(rf"^({_UNIT}) *-$", r"\g<1>0", plain, flags=re.ASCII)
    if (found := _NUMERAL.fullmatch(plain)) is None:
        return None
    bracket, sign, before, inner_sign, digits, exponent, after, last_sign = found.groups("")
    unit, signs = before or after, bracket.replace("(", "-") + sign + inner_sign + last_sign
    is_symbol = len(unit) != 1 or unit == "%" or unicodedata.category(unit) == "Sc"
    if len(signs) > 1 or (before and after) or not is_symbol:
        return None
    values = {}
    for decimal, pattern in _DIGITS.items():
        if pattern.fullmatch(digits) and not (exponent and set(digits) - {*"0123456789", decimal}):
            bare = "".join(c for c in digits if c.isdigit() or c == decimal).replace(",", ".")
            values[decimal] = float(signs + bare + exponent)
    return Numeral(values, digits, unit) if values else None


def decimal_marks(numerals: Collection[Numeral]) -> list[str]:
    """Those that a column could have been written with."""
    marks = [mark for mark in ".," if all(mark in numeral.values for numeral in numerals)]
    doubtful = [numeral for numeral in numerals if numeral.is_ambiguous]
    if len(marks) < 2 or not doubtful:
        return marks
    is_comma, has_bare = "," in doubtful[0].digits, not share_a_shape(numerals)
    # Whoever writes 950 with no decimals does not write 1.230 with a last zero.
    if has_bare and any(numeral.digits.endswith("0") for numeral in doubtful):
        return ["." if is_comma else ","]
    return ["."] if is_comma and doubtful[0].unit in ("$", "\u00a3") else marks


def share_a_shape(numerals: Collection[Numeral]) -> bool:
    """Whether all are such as 1.234, so that the decimal mark only sets their unit."""
    return all(numeral.is_ambiguous or not any(numeral.values.values()) for numeral in numerals)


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
