"""Settles how a whole column writes its dates or times, and reads other rows in that way."""

from collections.abc import Collection
from typing import Any

from cbma._warnings import RowError
from cbma.tabular._reading.column import HOW, Column, Rule
from cbma.tabular._reading.times import (
    DAY_FIRST,
    MONTH_FIRST,
    ORDERS,
    YEAR_FIRST,
    Time,
    choose_first_year,
    read_time,
)

_CONVERT_DATES = "Convert it, as with pandas.to_datetime and its format=."
# Every month has 28 days, so a longer run could as well be a whole year's days.
_MOST_YEARS = 27


def _orders_of(times: Collection[Time]) -> list[str]:
    """Those that the whole column could have been written in."""
    orders = [order for order in ORDERS if all(order in time.readings for time in times)]
    if {DAY_FIRST, YEAR_FIRST} <= set(orders):
        # In 22-05-21, the end that runs through a whole month is the day.
        doubtful = [time for time in times if len(time.values((DAY_FIRST, YEAR_FIRST))) > 1]
        days = {o: [(t.readings[o].day or (0, 0, 0))[2] for t in doubtful] for o in orders}
        whole = [
            o for o in (DAY_FIRST, YEAR_FIRST) if min(days[o], default=9) <= 3 < 28 <= max(days[o])
        ]
        if len(whole) == 1:
            orders.remove(YEAR_FIRST if whole == [DAY_FIRST] else DAY_FIRST)
    return orders


def _run_through_months(times: Collection[Time]) -> bool:
    """Whether, read with years, these are every month of a stretch that passes a year's end. As
    days they would be one day of each month, and the next day from January on."""
    months = {
        12 * y + m - 1 for y, m, _ in filter(None, (t.readings[DAY_FIRST].day for t in times))
    }
    years = max(months) // 12 - min(months) // 12
    return max(months) - min(months) < len(months) and 0 < years < _MOST_YEARS


def learn_times(times: dict[Any, Time]) -> Rule | str:
    found, from_text = times.values(), any(isinstance(cell, str) for cell in times)
    orders, kinds = _orders_of(found), {time.kind for time in found}
    if len(kinds) > 1 or not orders:
        return (
            f"mixes ways of writing dates or times, so it was read as categories. {_CONVERT_DATES}"
        )
    if doubtful := [cell for cell, time in times.items() if len(time.values(orders)) > 1]:
        doubt = f"has dates such as {doubtful[0]!r}, {_either(orders)}"
        return f"{doubt}, so it was read as categories. {_CONVERT_DATES}"
    if all(time.may_lack_year for time in found) and not _run_through_months(found):
        doubt = f"has {next(iter(times))!r}, whose number may be a day or a year"
        return f"{doubt}, so it was read as categories. {_CONVERT_DATES}"
    short = [cell for cell, time in times.items() if time.has_two_parts]
    if 0 < len(short) < len(times):
        return (
            f"{_clock_doubt(short[0])}, so it was read as categories. Write every cell as h:mm:ss."
        )
    years = [own.day[0] for time in found if (own := time.readings[orders[0]]).day]
    first_year = choose_first_year(years) if min(years, default=100) < 100 else None
    style = orders[0] if len(orders) == 1 else None
    return Rule(
        kinds.pop(), style, "", from_text, is_unit_in_doubt=bool(short), first_year=first_year
    )


def _either(orders: list[str]) -> str:
    return f"which may have {' or '.join(HOW[order][:-6] for order in orders)} first"


def _clock_doubt(cell: str) -> str:
    return f"has {cell!r}, and two parts may be hours and minutes, or minutes and seconds"


def read_times(column: Column, rule: Rule, what: str) -> tuple[dict[Any, float], str | None]:
    times = {}
    for cell in column.filled:
        if (time := read_time(cell)) is None or time.kind != rule.kind:
            row = column.values.index(cell)
            raise TypeError(f"{what} has {cell!r} in row {row}, but in X it held {rule.kind}.")
        times[cell] = time
    for cell, time in times.items():
        if rule.style and rule.style not in time.readings:
            doubt = f"where X has {HOW[rule.style]}"
        elif time.may_lack_year and not rule.from_text:
            doubt = "whose number may be a day or a year"
        else:
            continue
        row = column.values.index(cell)
        raise RowError(f"{what} has {cell!r} in", row, f", {doubt}. {_CONVERT_DATES}")
    orders = [rule.style] if rule.style else _orders_of(times.values())
    if not orders:
        raise ValueError(
            f"{what} has dates in several orders of day, month and year. {_CONVERT_DATES}"
        )
    first = {"first_year": rule.first_year} if rule.first_year else {}
    values = {
        c: t.readings[orders[0]].seconds(**first)
        for c, t in times.items()
        if len(t.values(orders)) == 1
    }
    if len(values) < len(times):
        doubt = f"has {next(cell for cell in times if cell not in values)!r}, {_either(orders)}"
        if not rule.from_text and MONTH_FIRST in orders:
            raise TypeError(f"{what} {doubt}. {_CONVERT_DATES}")
        return values, f"{doubt}, and was read as missing. {_CONVERT_DATES}"
    for cell, time in times.items() if rule.longest is not None else ():
        # As hours, the two-part cells are far longer than the others.
        is_long = (
            values[cell] > 2 * (rule.longest or 0)
            if time.has_two_parts
            else (rule.longest or 0) > 86400
        )
        if is_long and time.has_two_parts != rule.is_unit_in_doubt:
            return values, f"{_clock_doubt(cell)}. They were read as the first. Write h:mm:ss."
    return values, None
