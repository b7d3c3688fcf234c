"""Reads from_data's y as classes, or as the numbers that its text spells."""

from typing import Any

import numpy as np

from cbma._input.arrays import (
    Array,
    Floats,
    as_column,
)
from cbma._input.cells import distinct_labels, label_codes
from cbma._input.frames import is_categorical, read_series
from cbma._input.text import check_spellings
from cbma._warnings import InputWarning, RowError, warn
from cbma.tabular._reading.column import Column, Rule
from cbma.tabular._reading.rules import are_codes, learn_text, read_floats

MOST_CLASSES = 50
# Labels look like names or free text where there are more than this, with under two rows each.
_FEW_CLASSES = 10


def _as_text(y: Any) -> Column | None:
    column = as_column(y, "y")
    is_text = column.dtype.kind in "OU" and any(isinstance(cell, str) for cell in column)
    return Column.of(column, "y") if is_text else None


def read_numbers(y: Any) -> Any:
    """Text is read as a column of X would be. Anything else is left for the caller to check."""
    if (column := _as_text(y)) is None:
        return y
    if not isinstance(rule := learn_text(column, False, True), Rule):
        if rule is None:
            return y
        raise ValueError("y " + rule.replace("was read as categories", "cannot be read"))
    return read_floats(column, rule, "y")[0]


def doubt_of_labels(y: Any) -> str | None:
    """Where text that would be read as classes looks like numbers."""
    column = _as_text(y)
    if column is None or is_categorical(read_series(y)):
        return None
    has_marks = len(column.filled) < len(set(column.values) - {None})
    if are_codes("", column.filled, has_marks) or not (found := learn_text(column, False, True)):
        return None
    told = (
        found if isinstance(found, str) else f"has numbers as text, such as {column.filled[0]!r}."
    )
    return f'y {told} Pass outcome="number" to read it as numbers, or outcome="class" for labels.'


def read_classes(y: Any) -> tuple[Floats, Array]:
    """Each row's place among the sorted labels, and those labels in y's own type."""
    y = read_series(y)
    # Left to NumPy, nullable integers and booleans would turn to floats.
    own = y.astype(object) if hasattr(y, "iloc") and not isinstance(y.values, np.ndarray) else y
    column = as_column(own, "y")
    cells = distinct_labels(column)
    try:
        cells = sorted(cells)
    except TypeError:
        kinds = sorted({type(cell).__name__ for cell in cells})
        raise TypeError(f"y mixes labels of the types {kinds}. Convert them to one.") from None
    codes = label_codes(column, cells, "y")
    if blank := [cell for cell in cells if isinstance(cell, str) and not cell.strip()]:
        row = int(np.argmax(codes == cells.index(blank[0])))
        raise RowError("y is blank in", row, ". Every row needs a label.")
    classes = column[np.unique(codes, return_index=True)[1]]
    if classes.dtype == object and all(isinstance(cell, bool | int | float) for cell in cells):
        classes = np.array(cells)
    _check_classes(cells, np.bincount(codes))
    if doubt := check_spellings(cells):
        warn(InputWarning, f"y {doubt}")
    return codes.astype(np.float64), classes


def _check_classes(labels: list[Any], counts: Array) -> None:
    rows = counts.sum()
    if len(labels) == 1:
        raise ValueError(f"y has only one class, {labels[0]!r}, so there is nothing to tell apart.")
    if len(labels) > max(_FEW_CLASSES, rows / 2):
        raise ValueError(
            f"y has {len(labels):,} different labels in {rows:,} rows, as identifiers, free text "
            "or measurements do, so it cannot be read as classes. If it holds numbers, convert it "
            'and pass outcome="number".'
        )
    if len(labels) > MOST_CLASSES:
        raise ValueError(
            f"y has {len(labels):,} classes, but from_data takes up to {MOST_CLASSES}. Merge the "
            "rarest into one."
        )
    if once := [label for label, count in zip(labels, counts, strict=True) if count == 1]:
        warn(
            InputWarning,
            f"y has the {'class' if len(once) == 1 else 'classes'} {once[:8]} in one row only, so "
            "new rows may have classes that it lacks. No set holds such a class, which could "
            f"lower coverage by about {len(once) / rows:.1%}. Merge rare classes into one.",
        )
