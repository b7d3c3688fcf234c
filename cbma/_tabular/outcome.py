"""Reads from_data's y: as numbers, counts or classes."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from cbma._input.arrays import (
    Array,
    Floats,
    as_array,
    as_column,
    as_finite_column,
    holds_numbers,
    is_constant,
    is_missing,
)
from cbma._input.frames import is_categorical, is_frame, read_series
from cbma._input.labels import check_spellings, distinct_labels, label_codes
from cbma._input.spelling import is_missing_mark, read_numeral
from cbma._tabular.columns import Column, Rule
from cbma._tabular.rules import are_codes, learn_text, read_floats
from cbma._warnings import InputWarning, RowError, warn

MOST_CLASSES = 50
# Labels look like names or free text where there are more than this, with under two rows each.
_FEW_CLASSES = 10
OUTCOMES = ("number", "count", "class")
_SEPARATORS = ";\t|,"
_ROWS_SEEN = 30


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


def warning_of_labels(y: Any) -> str | None:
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


def is_ordered(y: Any) -> bool:
    return getattr(getattr(y, "dtype", None), "ordered", None) is True


def read_classes(y: Any) -> tuple[Floats, Array]:
    """Each row's place among the labels, sorted or in y's own order; and those in y's own type."""
    y = read_series(y)
    # Left to NumPy, nullable integers and booleans would turn to floats.
    own = y.astype(object) if hasattr(y, "iloc") and not isinstance(y.values, np.ndarray) else y
    column = as_column(own, "y")
    cells = distinct_labels(column)
    try:
        cells = sorted(cells, key=list(y.dtype.categories).index if is_ordered(y) else None)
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
    if warning := check_spellings(cells):
        warn(InputWarning, f"y {warning}")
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


def check_outcome(outcome: str, y: Floats, classes: Array | None, needs_order: bool) -> None:
    if outcome not in OUTCOMES or (classes is None) == (outcome == "class"):
        raise ValueError(f"y does not fit the outcome {outcome!r}.")
    if classes is not None:
        if needs_order:
            raise ValueError(
                "Classes have no order, so they have no tail score, quantiles or one-sided sets. "
                "If these have one, give y as an ordered categorical, without by_class."
            )
        if not 1 < len(classes) <= MOST_CLASSES or set(y.tolist()) != set(range(len(classes))):
            raise ValueError("y does not fit its classes.")
    elif is_constant(y):
        raise ValueError(
            f"y is constant ({y[0]:g} in all {len(y)} training rows), so the models have no scale "
            "to learn."
        )
    elif outcome == "count" and len(bad := np.flatnonzero((y < 0) | (y % 1 != 0))):
        raise RowError(
            f"y has {y[bad[0]]:g} in", int(bad[0]), ", but a count is a whole number from 0."
        )


def choose_outcome(y: Any, outcome: Any) -> str:
    if not isinstance(outcome, str) or outcome not in ("auto", *OUTCOMES):
        *others, last = map(repr, ("auto", *OUTCOMES))
        raise ValueError(f"outcome must be {', '.join(others)} or {last}, not {outcome!r}.")
    if outcome != "auto":
        return outcome
    column = as_column(y, "y")
    if not holds_numbers(column):
        is_text = all(isinstance(c, str) or is_missing(c) for c in column.tolist())
        if is_text and (warning := warning_of_labels(y)):
            if len(set(column.tolist())) > MOST_CLASSES:
                raise ValueError(warning)
            warn(InputWarning, f"{warning} It was read as classes.")
        return "class" if is_text else "number"
    values = len(np.unique(as_finite_column(column, "y")))
    if values == 2 < len(column) or (values and is_categorical(read_series(y))):
        warn(
            InputWarning,
            f"y {'has two values' if values == 2 else 'is categorical'}, but was read as a number, "
            'so its sets are intervals. Pass outcome="class" for sets of labels, or '
            'outcome="number" to keep the intervals.',
        )
    return "number"


def _is_heading(cells: list[Any]) -> bool:
    """Whether a word stands at the top of a column of numbers."""
    texts = [cell for cell in cells if isinstance(cell, str) and not is_missing_mark(cell)]
    numbers = [read_numeral(text) is not None for text in texts]
    return len(texts) > 5 and texts[0] in cells[:3] and not numbers[0] and all(numbers[2:])


def _cause(columns: Mapping[Any, Any]) -> str | None:
    labels = list(map(str, columns))
    if labels and re.match(r"\W?sep=", labels[0]):
        return f"Its header is {labels[0]!r}, for Excel. Read it with skiprows=1, and that sep=."
    heads = [as_array(column.head(_ROWS_SEEN), "X").tolist() for column in columns.values()]
    for mark in _SEPARATORS if len(labels) == 1 else ():
        first = heads[0][0] if heads[0] and isinstance(heads[0][0], str) else ""
        # Decimal commas push a row's first fields into pandas' index, so its cell may lack a mark.
        if mark in labels[0] and (mark != "," or labels[0].count(mark) == first.count(mark)):
            return f"Its only column is {labels[0]!r}. Read it with sep={mark!r}."
    for label, cells in zip(labels, heads, strict=True):
        if _is_heading(cells):
            what = (
                "a title above the header" if _is_unnamed(labels) else "a title or a row of units"
            )
            return f"Column {label!r} starts with a word, as if from {what}. Use skiprows=."
    return None


def _is_unnamed(labels: Iterable[Any]) -> bool:
    return any(re.match(r"Unnamed: [1-9]|\W?sep=", str(label)) for label in labels)


@contextmanager
def naming_a_misread_file(X: Any, y: Any) -> Iterator[None]:
    """The cells are only looked at where reading fails, or the header is odd."""

    def hint() -> str | None:
        columns = {label: X[label] for label in labels}
        cause = _cause(columns | ({y.name: y} if hasattr(y, "iloc") and y.ndim == 1 else {}))
        cause = cause or _cause(columns)
        return cause and f"X's file may have been read wrongly. {cause}"

    labels = list(X.columns) if is_frame(X) and len(set(X.columns)) == len(X.columns) else []
    try:
        yield
    except ValueError as error:
        if not is_frame(X) or (told := hint()) is None:
            raise
        raise ValueError(f"{error} {told}") from None
    if (len(labels) == 1 or _is_unnamed(labels)) and (told := hint()):
        warn(InputWarning, told)
