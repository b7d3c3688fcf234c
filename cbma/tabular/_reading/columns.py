"""Decides what a column of X holds, and reads the same column of other rows by that rule."""

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbma._input.arrays import Floats, as_array, as_numbers, holds_numbers, is_missing
from cbma._input.frames import is_categorical
from cbma._input.text import check_levels
from cbma._warnings import RowError
from cbma.tabular._reading.labels import TRUTH_WORDS, as_level
from cbma.tabular._reading.numerals import Numeral, decimal_marks, is_missing_mark, read_numeral
from cbma.tabular._reading.times import DAY_FIRST, MONTH_FIRST, Time, array_seconds, read_time

_KEEP_LEVELS = "to keep them, give it a categorical type"
_CODE_NAME = re.compile(r"zip|post(al)?.?code|(^|[^a-z])(code|id|plz|fips)$", re.IGNORECASE)
# Bare digits with up to so many values are as likely to be categories.
_FEW_VALUES = 10
_HOW = {".": "a decimal point", ",": "a decimal comma", DAY_FIRST: "the day first"}
_HOW[MONTH_FIRST] = "the month first"


@dataclass(frozen=True)
class Rule:
    #: "numbers", "dates", "durations", "levels", or "blank" for a column that is ignored.
    kind: str
    #: The decimal mark, or the order of day and month, where X's text showed it.
    style: str | None = None
    #: The currency or percent sign in X's text.
    unit: str = ""
    #: Whether X held text here, and whether it held only zeros and ones.
    from_text: bool = False
    is_binary: bool = False


@dataclass(frozen=True)
class Column:
    """Its floats where its type says what they are, and else its cells, with None if missing."""

    kind: str | None
    values: Any

    @classmethod
    def of(cls, column: Any, what: str, as_cells: bool = False) -> "Column":
        as_cells = as_cells or is_categorical(column)
        own_objects = as_cells and hasattr(column, "iloc")
        array = column.to_numpy(dtype=object) if own_objects else as_array(column, what)
        if array.ndim != 1 or array.dtype.kind == "c":
            raise TypeError(f"{what} must hold one real number, date or level in each row.")
        if array.dtype.kind in "Mm":
            if not as_cells:
                return cls(
                    "dates" if array.dtype.kind == "M" else "durations", array_seconds(array)
                )
            return cls(None, [None if np.isnat(cell) else cell for cell in array])
        if not as_cells and holds_numbers(array):
            return cls("numbers", as_numbers(array, what).astype(np.float64))
        cells = [None if is_missing(cell) else cell for cell in array.tolist()]
        if odd := [kind for kind in set(map(type, cells)) if kind.__hash__ is None]:
            raise TypeError(
                f"{what} holds a {odd[0].__name__}. Every cell of that argument must be a string, "
                "a category, a date, a duration or a number."
            )
        return cls(None, cells)

    @property
    def filled(self) -> list[Any]:
        """The different cells, less those that are missing or marked so."""
        cells = (cell for cell in dict.fromkeys(self.values) if cell is not None)
        return [cell for cell in cells if not (isinstance(cell, str) and is_missing_mark(cell))]

    @property
    def filled_count(self) -> int:
        if self.kind is None:
            return sum(level is not None for level in self.levels())
        return int(np.count_nonzero(~np.isnan(self.values)))

    def levels(self) -> list[Any]:
        known = {cell: as_level(cell) for cell in dict.fromkeys(self.values)}
        return [known[cell] for cell in self.values]


def _numeral(cell: Any) -> Numeral | None:
    if isinstance(cell, str):
        return read_numeral(cell)
    is_number = holds_numbers(np.array([cell], dtype=object))
    return Numeral(dict.fromkeys(".,", float(cell)), "", "") if is_number else None


def _are_codes(label: Hashable, cells: list[Any], has_marks: bool) -> bool:
    texts = [cell.strip() for cell in cells if isinstance(cell, str)]
    if not texts or not all(text.isdigit() for text in texts):
        return any(re.fullmatch(r"0\d+", text) for text in texts)
    if any(text[0] == "0" != text for text in texts) or _CODE_NAME.search(str(label)):
        return True
    one_length = len(set(map(len, texts))) == 1 and len(texts[0]) >= 4
    return not has_marks and (one_length or len(cells) <= _FEW_VALUES)


def _same_model(times: list[Time]) -> bool:
    """Whether one order of day and month only shifts or stretches the other."""
    one, other = np.array([[time.values[o] for time in times] for o in (DAY_FIRST, MONTH_FIRST)])
    one, other = one - one.min(), other - other.min()
    return bool(np.allclose(one * other.max(), other * one.max(), rtol=1e-9, atol=0))


def _learn_times(cells: list[Any], times: list[Time]) -> Rule | str:
    from_text = any(isinstance(cell, str) for cell in cells)
    orders = [o for o in (DAY_FIRST, MONTH_FIRST) if all(o in time.values for time in times)]
    doubtful = [cell for cell, time in zip(cells, times, strict=True) if time.is_ambiguous]
    fix = "Convert it, as with pandas.to_datetime and its format=."
    if len({time.kind for time in times}) > 1 or not orders:
        return f"mixes ways of writing dates or times, so it was read as categories. {fix}"
    if len(orders) == 1 or not doubtful:
        return Rule(times[0].kind, orders[0] if len(orders) == 1 else None, from_text=from_text)
    if _same_model(times):
        return Rule("dates", DAY_FIRST, from_text=True)
    return (
        f"has dates such as {doubtful[0]!r}, which may have the day or the month first, so it was "
        f"read as categories. {fix}"
    )


def _learn_numbers(cells: list[Any], numerals: list[Numeral]) -> Rule | str:
    marks, units = decimal_marks(numerals), sorted({n.unit for n in numerals} - {""})
    fix = "Convert it, as with the thousands= and decimal= of pandas.read_csv."
    bare = any(not n.unit and n.values.get(".") != 0 for n in numerals)
    if len(units) > 1 or (units == ["%"] and bare):
        return f"mixes the units {units + ['none'] * bare}, so it was read as categories. Use one."
    if not marks:
        return f"mixes decimal points and commas, so it was read as categories. {fix}"
    doubtful = [cell for cell, n in zip(cells, numerals, strict=True) if n.is_ambiguous]
    if len(marks) == 1 or not doubtful:
        return Rule("numbers", marks[0] if len(marks) == 1 else None, "".join(units), True)
    return (
        f"has numbers such as {doubtful[0]!r}, whose mark may be for thousands or for decimals, so "
        f"it was read as categories. {fix}"
    )


def _describe(rule: Rule, marks: list[Any]) -> str:
    how = f" with {_HOW[rule.style]}" if rule.style else ""
    missing = f", and {', '.join(map(repr, marks[:4]))} as missing" * bool(marks)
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
    found: Rule | str | None = None
    if read_time(cells[0]) and all(times := list(map(read_time, cells))):
        found = _learn_times(cells, list(filter(None, times)))
    elif not _are_codes(label, cells, bool(marks)):
        numerals = list(map(_numeral, cells))
        if all(numerals):
            found = _learn_numbers(cells, list(filter(None, numerals)))
        elif len(cells) > _FEW_VALUES and numerals.count(None) <= 0.2 * len(cells):
            odd = cells[numerals.index(None)]
            found = f"holds numbers, but was read as categories because of {odd!r}. Correct that."
    if isinstance(found, Rule):
        return found, _describe(found, sorted(marks)) if found.from_text else None
    is_code = _CODE_NAME.search(str(label)) or any(re.fullmatch(r"0\d+", str(c)) for c in cells)
    if is_code and all(str(cell).strip().isdigit() for cell in cells):
        return Rule("levels"), None
    told = check_levels(column.values, what, _KEEP_LEVELS, marks)
    return Rule("levels"), found or told


def _number(cell: Any, rule: Rule) -> float:
    """Raises ValueError with the reason."""
    if rule.is_binary and isinstance(cell, str) and cell.strip().lower() in TRUTH_WORDS:
        return float(TRUTH_WORDS[cell.strip().lower()])
    if (numeral := _numeral(cell)) is None:
        raise TypeError("which is not a number")
    if numeral.unit not in ("", rule.unit) and (rule.unit or numeral.unit == "%"):
        raise ValueError(f"but in X its unit was {rule.unit or 'none'}")
    if rule.style is not None and rule.style not in numeral.values:
        raise ValueError(f"but in X it had {_HOW[rule.style]}")
    if rule.style is None and numeral.is_ambiguous and "," in numeral.digits:
        raise ValueError("whose comma may be for thousands or for decimals")
    return numeral.values[rule.style] if rule.style else next(iter(numeral.values.values()))


def _read_numbers(column: Column, rule: Rule, what: str) -> dict[Any, float]:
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


def _read_times(column: Column, rule: Rule, what: str) -> tuple[dict[Any, float], str | None]:
    times = {}
    for cell in column.filled:
        if (time := read_time(cell)) is None or time.kind != rule.kind:
            row = column.values.index(cell)
            raise TypeError(f"{what} has {cell!r} in row {row}, but in X it held {rule.kind}.")
        times[cell] = time
    orders = [o for o in (DAY_FIRST, MONTH_FIRST) if all(o in t.values for t in times.values())]
    fix = "Convert it, as with pandas.to_datetime and its format=."
    if not orders:
        raise ValueError(f"{what} has dates with the day first, and with the month first. {fix}")
    if rule.style in orders or len(orders) == 1:
        order = rule.style if rule.style in orders else orders[0]
        changed = f"has {_HOW[order]}, unlike in X, and was read so." if rule.style else None
        return {
            c: t.values[order] for c, t in times.items()
        }, None if order == rule.style else changed
    values = {cell: time.values[DAY_FIRST] for cell, time in times.items() if not time.is_ambiguous}
    if len(values) == len(times):
        return values, None
    doubtful = next(cell for cell in times if cell not in values)
    doubt = f"has {doubtful!r}, which may have the day or the month first"
    if not rule.from_text:
        raise TypeError(f"{what} {doubt}. {fix}")
    return values, f"{doubt}, and was read as missing. {fix}"


def read_floats(column: Column, rule: Rule, what: str) -> tuple[Floats, str | None]:
    """A column of numbers, dates or durations, NaN where missing; and what to warn of."""
    if column.kind is not None:
        if column.kind != rule.kind and not np.isnan(column.values).all():
            raise TypeError(
                f"{what} holds {column.kind}, but in X it held {rule.kind}. Convert it."
            )
        lost_sign = rule.unit == "%" and not np.isnan(column.values).all()
        return column.values, "held percentages in X, so 1 was read as 1%." if lost_sign else None
    if rule.kind == "numbers":
        values, doubt = _read_numbers(column, rule, what), None
    else:
        values, doubt = _read_times(column, rule, what)
    return np.array([values.get(cell, math.nan) for cell in column.values], dtype=np.float64), doubt
