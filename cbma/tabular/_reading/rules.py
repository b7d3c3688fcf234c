"""Decides what a column of X holds, and reads the same column of other rows by that rule."""

import math
import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from cbma._input.arrays import Floats
from cbma._input.frames import is_categorical
from cbma._input.text import check_levels
from cbma.tabular._reading.column import HOW, Column, Rule
from cbma.tabular._reading.number_columns import as_numeral, learn_numbers, read_numbers, unit_doubt
from cbma.tabular._reading.time_columns import learn_times, read_times
from cbma.tabular._reading.times import (
    read_time,
)

_KEEP_LEVELS = "to keep them, give it a categorical type"
_CODE_NAME = re.compile(r"zip|post(al)?.?code|(^|[^a-z])(code|id|plz|fips)$", re.IGNORECASE)
# Bare digits with up to so many values are as likely to be categories.
_FEW_VALUES = 10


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
        doubt = unit_doubt(rule, map(as_numeral, column.values)) if rule.kind == "numbers" else None
        return column.values, "held percentages in X, so 1 was read as 1%." if lost_sign else doubt
    if rule.kind == "numbers":
        values, doubt = (
            read_numbers(column, rule, what),
            unit_doubt(rule, map(as_numeral, column.filled)),
        )
    else:
        values, doubt = read_times(column, rule, what)
    return np.array([values.get(cell, math.nan) for cell in column.values], dtype=np.float64), doubt
