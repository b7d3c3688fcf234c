"""One column's cells, and the rule by which they are read."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbma._input.arrays import Floats, as_array, as_numbers, holds_numbers, is_missing
from cbma._input.frames import is_categorical
from cbma._input.labels import cell_key
from cbma._input.spelling import (
    ORDERS,
    YEAR_SECONDS,
    array_seconds,
    choose_first_year,
    is_missing_mark,
)

HOW = {".": "a decimal point", ",": "a decimal comma"} | {order: f"the {order}" for order in ORDERS}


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
    #: Whether every cell was such as 1.234 or 50:58, whose unit is only taken to be the usual one.
    is_unit_in_doubt: bool = False
    #: Of the hundred years that two digits stand for; and the greatest duration in X.
    first_year: int | None = None
    longest: float | None = None

    def fitted_to(self, seconds: Floats) -> "Rule":
        """With what it takes from X's own times."""
        filled = seconds[np.isfinite(seconds)]
        if self.kind == "dates" and self.first_year is None and len(filled):
            years = 1970 + np.array([filled.min(), filled.max()]) // YEAR_SECONDS
            return replace(self, first_year=choose_first_year(years.clip(100, 9999).tolist()))
        return (
            replace(self, longest=float(filled.max(initial=0)))
            if self.kind == "durations"
            else self
        )


@dataclass(frozen=True)
class Column:
    """Its floats where its type says what they are, and else its cells, with None if missing."""

    kind: str | None
    values: Any

    @classmethod
    def of(cls, column: Any, what: str, as_cells: bool = False) -> "Column":
        as_cells = as_cells or is_categorical(column)
        own_objects = as_cells and hasattr(column, "iloc") and "pyarrow" not in str(column.dtype)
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
        if set(map(type, cells := array.tolist())) == {str}:
            return cls(None, cells)
        cells = [None if is_missing(cell) else cell for cell in cells]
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
        """Their keys. A blank is missing, which is None."""
        known = {
            cell: None if isinstance(cell, str) and not cell.strip() else cell_key(cell)
            for cell in dict.fromkeys(self.values)
        }
        return [known[cell] for cell in self.values]
