"""Reads a raw table: numbers, dates and durations as floats, and the rest as levels."""

import datetime
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbma._input.arrays import (
    Array,
    Floats,
    as_array,
    as_numbers,
    holds_numbers,
    is_missing,
    library_of,
    require_finite,
)
from cbma._input.frames import as_named_rows, column_names, is_frame, require_columns, shape_rows
from cbma._input.text import check_levels, check_spellings
from cbma._warnings import InputWarning, warn
from cbma.tabular._hashes import Hashes, hash_label

_TIMES = {"dates": datetime.date | np.datetime64, "durations": datetime.timedelta | np.timedelta64}


@dataclass(frozen=True)
class Cells:
    #: (m, columns of numbers, dates and durations), NaN where missing. Times are in seconds.
    numbers: Floats
    #: (m, columns of levels) their hashes. To be missing is one more level.
    levels: Hashes

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, rows: Any) -> "Cells":
        return Cells(self.numbers[rows], self.levels[rows])


def _is_categorical(column: Any) -> bool:
    return str(column.dtype).lower().startswith(("category", "categorical", "enum"))


def _seconds(cell: Any) -> float:
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return float(_array_seconds(np.asarray(cell)))
    if isinstance(cell, datetime.datetime):
        return cell.replace(tzinfo=cell.tzinfo or datetime.UTC).timestamp()
    if isinstance(cell, datetime.date):
        return (cell - datetime.date(1970, 1, 1)).total_seconds()
    return np.nan if is_missing(cell) else cell.total_seconds()


def _array_seconds(times: Array) -> Floats:
    elapsed = times - np.datetime64(0, "s") if times.dtype.kind == "M" else times
    return np.asarray(elapsed / np.timedelta64(1, "s"))


def _read_column(column: Any, what: str) -> tuple[str, Any]:
    """Its kind, and its floats or else a list of its levels with None for a missing cell."""
    if library_of(column) == "pandas" and str(column.dtype).startswith("period"):
        column = column.dt.to_timestamp()
    categorical = _is_categorical(column)
    array = np.asarray(column.astype(object) if hasattr(column, "iloc") and categorical else column)
    if array.dtype.kind in "Mm":
        return "dates" if array.dtype.kind == "M" else "durations", _array_seconds(array)
    if array.ndim != 1 or array.dtype.kind == "c":
        raise TypeError(f"{what} must hold one real number, date or level in each row.")
    if not categorical and (array.dtype.kind in "biuf" or holds_numbers(array)):
        return "numbers", as_numbers(array, what).astype(np.float64)
    cells = [None if is_missing(cell) else cell for cell in array.tolist()]
    types = set(map(type, cells)) - {type(None)}
    if odd := [kind for kind in types if kind.__hash__ is None]:
        raise TypeError(
            f"{what} holds a {odd[0].__name__}. Every cell of that argument must be a string, a "
            "category, a date, a duration or a number."
        )
    for kind, time_types in _TIMES.items():
        if not categorical and all(issubclass(found, time_types) for found in types):
            return kind, np.array([_seconds(cell) for cell in cells])
    return "levels", cells


def _array_columns(rows: Any, width: int | None, what: str) -> list[Array]:
    # Left to itself, NumPy turns a list's numbers into text where one cell is text.
    array = as_array(rows, what)
    if array.dtype.kind == "U" and isinstance(rows, list | tuple):
        array = np.array(rows, dtype=object)
    if width is None and array.ndim not in (1, 2):
        raise ValueError(f"{what} must have shape (rows, columns), not {array.shape}.")
    return list(shape_rows(array, ((*array.shape, 1)[1] if width is None else width,), what).T)


@dataclass(frozen=True)
class Table:
    """The columns of X, so that other rows can be read in the same way."""

    labels: tuple[Hashable, ...]
    named: bool
    kinds: tuple[str, ...]
    #: For each column of levels, their hashes.
    levels: tuple[dict[Any, int], ...]

    @classmethod
    def of(cls, X: Any, reference: Any) -> tuple["Table", Cells, Cells | None]:
        """Also the cells of X and of ``reference``, whose levels it knows too."""
        X = as_named_rows(X, (), "X") if isinstance(X, dict | list | np.ndarray) else X
        if named := is_frame(X):
            labels = column_names(X, "X")
            columns = [X[label] for label in labels]
        else:
            columns = [X] if hasattr(X, "iloc") else _array_columns(X, None, "X")
            labels = tuple(f"x{j}" for j in range(len(columns)))
        if not columns:
            raise ValueError("X has no columns.")
        read = []
        for label, column in zip(labels, columns, strict=True):
            what = f"Column {label!r} of X"
            read.append(_read_column(column, what))
            if read[-1][0] == "levels" and not _is_categorical(column):
                check_levels(read[-1][1], what, "to keep them, give it a categorical type")
        kinds = tuple(kind for kind, _ in read)
        table = cls(labels, named, kinds, tuple({} for kind in kinds if kind == "levels"))
        cells = table._cells([values for _, values in read], "X", learn=True)
        others = None if reference is None else table.read(reference, "reference", learn=True)
        for label, levels in zip(table.labels_of(levels=True), table.levels, strict=True):
            check_spellings(list(levels), f"Column {label!r} of X")
        return table, cells, others

    @property
    def names(self) -> list[Hashable]:
        """In the order of ``Cells``: the columns of numbers and times, then those of levels."""
        return [*self.labels_of(levels=False), *self.labels_of(levels=True)]

    def labels_of(self, levels: bool) -> list[Hashable]:
        """Of the columns of levels, or of the others."""
        pairs = zip(self.labels, self.kinds, strict=True)
        return [label for label, kind in pairs if (kind == "levels") == levels]

    def read(self, rows: Any, what: str, learn: bool = False) -> Cells:
        rows = as_named_rows(rows, self.labels, what) if self.named else rows
        if self.named and is_frame(rows):
            require_columns(tuple(rows.columns), self.labels, what)
            columns = [rows[label] for label in self.labels]
        else:
            columns = _array_columns(rows, len(self.labels), what)
        values = [
            self._as_kind(column, kind, f"Column {label!r} of {what}")
            for column, kind, label in zip(columns, self.kinds, self.labels, strict=True)
        ]
        return self._cells(values, what, learn)

    @staticmethod
    def _as_kind(column: Any, kind: str, what: str) -> Any:
        found, values = _read_column(column, what)
        if found == kind:
            return values
        cells = [None if is_missing(cell) else cell for cell in np.asarray(column).tolist()]
        if kind == "levels":
            return cells
        if all(cell is None for cell in cells):
            return np.full(len(cells), np.nan)
        if kind == "numbers" and found == "levels":
            return as_numbers(np.array(cells, dtype=object), what)
        found = "text" if found == "levels" else found
        raise TypeError(f"{what} holds {found}, but in X it held {kind}. Convert it.")

    def _cells(self, values: Sequence[Any], what: str, learn: bool) -> Cells:
        pairs, count = list(zip(values, self.kinds, strict=True)), len(values[0])
        floats = [column for column, kind in pairs if kind != "levels"]
        numbers = np.array(floats, dtype=np.float64).reshape(len(floats), count).T
        require_finite(np.where(np.isnan(numbers), 0, numbers), what, self.labels_of(levels=False))
        hashes = np.empty((count, len(self.levels)), dtype=np.uint64)
        texts = [column for column, kind in pairs if kind == "levels"]
        for j, (label, known) in enumerate(zip(self.labels_of(True), self.levels, strict=True)):
            unseen = {
                cell: hash_label(cell) for cell in dict.fromkeys(texts[j]) if cell not in known
            }
            if learn:
                known.update(unseen)
            elif unseen:
                _check_unseen(list(unseen), known, f"Column {label!r} of {what}")
            hashes[:, j] = [known[cell] if cell in known else unseen[cell] for cell in texts[j]]
        return Cells(numbers, hashes)


def _check_unseen(unseen: Sequence[Any], known: dict[Any, int], what: str) -> None:
    """An unseen level is fine, unless it is a known one in another spelling or type."""

    def plain(level: Any) -> str:
        return "".join(str(level).split()).casefold().removesuffix(".0")

    spellings = {plain(level): level for level in known if level is not None}
    for level in unseen:
        if level is not None and plain(level) in spellings:
            warn(
                InputWarning,
                f"{what} has the level {level!r}, which X lacks. It differs from "
                f"{spellings[plain(level)]!r} only by case, spaces or type, but was read as new.",
            )
            return
