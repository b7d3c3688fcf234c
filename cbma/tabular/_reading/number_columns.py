"""Settles how a whole column writes its numbers, and reads other rows in that way."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from cbma._input.arrays import holds_numbers
from cbma._warnings import RowError
from cbma.tabular._reading.column import HOW, Column, Rule
from cbma.tabular._reading.labels import TRUTH_WORDS
from cbma.tabular._reading.numerals import (
    Numeral,
    decimal_marks,
    read_numeral,
    share_a_shape,
)

_CONVERT_NUMBERS = "Convert it, as with the thousands= and decimal= of pandas.read_csv."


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


def unit_doubt(rule: Rule, numerals: Iterable[Numeral | None]) -> str | None:
    if not rule.is_unit_in_doubt or share_a_shape(list(filter(None, numerals))):
        return None
    return (
        "is not written as in X, where every cell was such as 1.234 or 1,234, and was read with a "
        "decimal point. If that is wrong, the two differ a thousandfold. Convert X's column."
    )
