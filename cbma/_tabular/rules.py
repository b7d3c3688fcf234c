"""Decides what a column holds: with which decimal mark, or in which order of day and month."""

import math
import re
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import numpy as np

from cbma._input.arrays import Floats, holds_numbers
from cbma._input.frames import is_categorical
from cbma._input.labels import check_levels
from cbma._input.spelling import (
    DAY_FIRST,
    MONTH_FIRST,
    ORDERS,
    TRUTH_WORDS,
    YEAR_FIRST,
    Numeral,
    Time,
    choose_first_year,
    decimal_marks,
    read_numeral,
    read_time,
    share_a_shape,
)
from cbma._tabular.columns import HOW, Column, Rule
from cbma._warnings import RowError

_CONVERT_NUMBERS = "Convert it, as with the thousands= and decimal= of pandas.read_csv."
_CONVERT_DATES = "Convert it, as with pandas.to_datetime and its format=."
# Every month has 28 days, so a longer run could as well be a whole year's days.
_MOST_YEARS = 27
_KEEP_LEVELS = "to keep them, give it a categorical type"
_CODE_NAME = re.compile(r"zip|post(al)?.?code|(^|[^a-z])(code|id|plz|fips)$", re.IGNORECASE)
# Bare digits with up to so many values are as likely to be categories.
_FEW_VALUES = 10


def as_numeral(cell: Any) -> Numeral | None:
    if isinstance(cell, str):
        return read_numeral(cell)
    is_number = holds_numbers(np.array([cell], dtype=object))
    return Numeral(dict.fromkeys(".,", float(cell)), "", "") if is_number else None


def learn_numbers(cells: list[Any], numerals: list[Numeral]) -> Rule | str:
    marks, units = decimal_marks(numerals), sorted({n.unit for n in numerals} - {""})
    bare = any(not n.unit and n.values.get(".") != 0 for n in numerals)
    if len(units) > 1 or (units == ["%"] and bare):
        return f"mixes the units {units + ['none'] * bare}, so it was read as categories. Use one."
    if not marks:
        return f"mixes decimal points and commas, so it was read as categories. {_CONVERT_NUMBERS}"
    doubtful = [cell for cell, n in zip(cells, numerals, strict=True) if n.is_ambiguous]
    if len(marks) == 1 or not doubtful:
        return Rule("numbers", marks[0] if len(marks) == 1 else None, "".join(units), True)
    if share_a_shape(numerals):
        return Rule("numbers", ".", "".join(units), True, is_unit_in_doubt=True)
    return (
        f"has numbers such as {doubtful[0]!r}, whose mark may be for thousands or for decimals, so "
        f"it was read as categories. {_CONVERT_NUMBERS}"
    )


def _number(cell: Any, rule: Rule) -> float:
    """Raises ValueError with the reason."""
    if rule.is_binary and isinstance(cell, str) and cell.strip().lower() in TRUTH_WORDS:
        return float(TRUTH_WORDS[cell.strip().lower()])
    if (numeral := as_numeral(cell)) is None:
        raise TypeError("which is not a number")
    if numeral.unit not in ("", rule.unit) and (rule.unit or numeral.unit == "%"):
        raise ValueError(f"but in X its unit was {rule.unit or 'none'}")
    if rule.style is not None and rule.style not in numeral.values:
        raise ValueError(f"but in X it had {HOW[rule.style]}")
    if rule.style is None and numeral.is_ambiguous and "," in numeral.digits:
        raise ValueError("whose comma may be for thousands or for decimals")
    return numeral.values[rule.style] if rule.style else next(iter(numeral.values.values()))


def read_numbers(column: Column, rule: Rule, what: str) -> dict[Any, float]:
    values = {}
    for cell in column.filled:
        try:
            values[cell] = _number(cell, rule)
        except (TypeError, ValueError) as error:
            place = f"{what} has {cell!r} in", column.values.index(cell), f", {error}. Convert it."
            raise (
                TypeError(str(RowError(*place))) if type(error) is TypeError else RowError(*place)
            ) from None
    return values


def unit_warning(rule: Rule, numerals: Iterable[Numeral | None]) -> str | None:
    if not rule.is_unit_in_doubt or share_a_shape(list(filter(None, numerals))):
        return None
    return (
        "is not written as in X, where every cell was such as 1.234 or 1,234, and was read with a "
        "decimal point. If that is wrong, the two differ a thousandfold. Convert X's column."
    )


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
        warning = f"has dates such as {doubtful[0]!r}, {_either(orders)}"
        return f"{warning}, so it was read as categories. {_CONVERT_DATES}"
    if all(time.may_lack_year for time in found) and not _run_through_months(found):
        warning = f"has {next(iter(times))!r}, whose number may be a day or a year"
        return f"{warning}, so it was read as categories. {_CONVERT_DATES}"
    short = [cell for cell, time in times.items() if time.has_two_parts]
    if 0 < len(short) < len(times):
        remedy = "Write every cell as h:mm:ss."
        return f"{_clock_warning(short[0])}, so it was read as categories. {remedy}"
    years = [own.day[0] for time in found if (own := time.readings[orders[0]]).day]
    first_year = choose_first_year(years) if min(years, default=100) < 100 else None
    style = orders[0] if len(orders) == 1 else None
    return Rule(
        kinds.pop(), style, "", from_text, is_unit_in_doubt=bool(short), first_year=first_year
    )


def _either(orders: list[str]) -> str:
    return f"which may have {' or '.join(HOW[order][:-6] for order in orders)} first"


def _clock_warning(cell: str) -> str:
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
            warning = f"where X has {HOW[rule.style]}"
        elif time.may_lack_year and not rule.from_text:
            warning = "whose number may be a day or a year"
        else:
            continue
        row = column.values.index(cell)
        raise RowError(f"{what} has {cell!r} in", row, f", {warning}. {_CONVERT_DATES}")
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
        warning = f"has {next(cell for cell in times if cell not in values)!r}, {_either(orders)}"
        if not rule.from_text and MONTH_FIRST in orders:
            raise TypeError(f"{what} {warning}. {_CONVERT_DATES}")
        return values, f"{warning}, and was read as missing. {_CONVERT_DATES}"
    for cell, time in times.items() if rule.longest is not None else ():
        # As hours, the two-part cells are far longer than the others.
        is_long = (
            values[cell] > 2 * (rule.longest or 0)
            if time.has_two_parts
            else (rule.longest or 0) > 86400
        )
        if is_long and time.has_two_parts != rule.is_unit_in_doubt:
            return values, f"{_clock_warning(cell)}. They were read as the first. Write h:mm:ss."
    return values, None


def are_codes(label: Hashable, cells: list[Any], has_marks: bool) -> bool:
    texts = [cell.strip() for cell in cells if isinstance(cell, str)]
    if not texts or not all(text.isdigit() for text in texts):
        return any(re.fullmatch(r"0\d+", text) for text in texts)
    if any(text[0] == "0" != text for text in texts) or _CODE_NAME.search(str(label)):
        return True
    one_length = len(set(map(len, texts))) == 1 and len(texts[0]) >= 4
    return not has_marks and (one_length or len(cells) <= _FEW_VALUES)


def learn_text(column: Column, as_times: bool, as_numbers: bool) -> Rule | str | None:
    """The rule, or why there is none; None where the text is nothing like times or numbers."""
    cells = column.filled
    for kind, read, is_tried in (
        ("dates", read_time, as_times),
        ("numbers", as_numeral, as_numbers),
    ):
        # Most columns of words are settled by their first cells.
        if not is_tried or not any(map(read, cells[:_FEW_VALUES])):
            continue
        found: list[Any] = list(map(read, cells))
        if all(found):
            by_cell = dict(zip(cells, found, strict=True))
            return learn_times(by_cell) if kind == "dates" else learn_numbers(cells, found)
        if len(cells) > _FEW_VALUES and found.count(None) <= 0.2 * len(cells):
            odd = cells[found.index(None)]
            place = f"{odd!r} in row {(row := column.values.index(odd))}"
            fix = "Correct that" + ", or pass over a title or a row of units with skiprows=" * (
                row == 0
            )
            return f"holds {kind}, but was read as categories because of {place}. {fix}."
    return None


def _describe(rule: Rule, marks: list[Any]) -> str:
    how = f" with {HOW[rule.style]}" if rule.style else ""
    missing = f", and {', '.join(map(repr, marks[:4]))} as missing" * bool(marks)
    if rule.first_year is not None:
        how += f", with two-digit years from {rule.first_year} to {rule.first_year + 99}"
    return f"is text, and was read as {rule.kind}{how}{missing}."


def learn_rule(label: Hashable, given: Any, column: Column, what: str) -> tuple[Rule, str | None]:
    """The rule, and what to tell the user of it."""
    if not column.filled_count:
        return Rule("blank"), "is blank in every row, and was ignored."
    if column.kind is not None:
        filled = column.values[~np.isnan(column.values)]
        is_binary = column.kind == "numbers" and bool(((filled == 0) | (filled == 1)).all())
        return Rule(column.kind, is_binary=is_binary), None
    cells = column.filled
    if is_categorical(given) or not cells:
        return Rule("levels"), None
    marks = list(dict.fromkeys(column.values).keys() - {None, *cells})
    found = learn_text(column, True, not are_codes(label, cells, bool(marks)))
    if isinstance(found, Rule):
        return found, _describe(found, sorted(marks)) if found.from_text else None
    is_code = _CODE_NAME.search(str(label)) or any(re.fullmatch(r"0\d+", str(c)) for c in cells)
    if is_code and all(str(cell).strip().isdigit() for cell in cells):
        return Rule("levels"), None
    told = check_levels(column.values, what, _KEEP_LEVELS, marks)
    return Rule("levels"), found or told


def read_floats(column: Column, rule: Rule, what: str) -> tuple[Floats, str | None]:
    """A column of numbers, dates or durations, NaN where missing; and what to warn of."""
    if column.kind is not None:
        if column.kind != rule.kind and not np.isnan(column.values).all():
            raise TypeError(
                f"{what} holds {column.kind}, but in X it held {rule.kind}. Convert it."
            )
        lost_sign = rule.unit == "%" and not np.isnan(column.values).all()
        warning = (
            unit_warning(rule, map(as_numeral, column.values)) if rule.kind == "numbers" else None
        )
        return (
            column.values,
            "held percentages in X, so 1 was read as 1%." if lost_sign else warning,
        )
    if rule.kind == "numbers":
        values = read_numbers(column, rule, what)
        warning = unit_warning(rule, map(as_numeral, column.filled))
    else:
        values, warning = read_times(column, rule, what)
    return np.array(
        [values.get(cell, math.nan) for cell in column.values], dtype=np.float64
    ), warning
