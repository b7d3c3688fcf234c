"""Hands a user's function or formula new rows in the same form as the training X.

One that uses a statistic of its batch, such as x / x.max(), would give a new row a different set
in every batch, and none of them would cover.
"""

import warnings
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbma._input.arrays import (
    Array,
    Floats,
    Indices,
    as_array,
    as_numbers,
    holds_numbers,
    library_of,
    require_finite,
)
from cbma._input.frames import (
    as_named_rows,
    as_pandas_column,
    categories_of,
    column_names,
    is_categorical,
    is_frame,
    require_columns,
    shape_rows,
    time_zone_of,
)
from cbma._input.groups import known_codes
from cbma._warnings import InputWarning, quietly, warn

_MOST_EXTREMES = 10
BATCH_ROWS = 64


def _in_utc(array: Array, column: Any, what: str) -> Array:
    """Times without their zone, which is how NumPy holds them."""
    import pandas

    if array.dtype.kind == "M" and len(array) and time_zone_of(column) is None:
        warn(InputWarning, f"{what} has no time zone, though it had in X. It was read as UTC.")
    return np.asarray(pandas.to_datetime(array, utc=True).tz_localize(None))


@dataclass(frozen=True)
class Column:
    row_shape: tuple[int, ...]
    #: The NumPy kind of a numeric column (b, i or f), or None.
    kind: str | None
    #: A frame's dtype where NumPy has none like it: categories and time zones.
    dtype: Any = None

    @classmethod
    def of(cls, values: Any, what: str) -> "Column":
        array, dtype = as_array(values, what), getattr(values, "dtype", None)
        if is_categorical(values) or time_zone_of(values) is not None:
            return cls((), None, dtype)
        if array.ndim == 0:
            raise ValueError(f"{what} must have a value for each row, but is {values!r}.")
        if not holds_numbers(array):
            return cls(array.shape[1:], None)
        kind = getattr(dtype, "kind", array.dtype.kind)
        return cls(array.shape[1:], {"b": "b", "i": "i", "u": "i"}.get(kind, "f"))

    def read(self, values: Any, what: str, infinite: bool) -> Array:
        """Checked, and not copied where it is an array already."""
        array = shape_rows(as_array(values, what), self.row_shape, what)
        if self.kind is not None:
            array = as_numbers(array, what)
            require_finite(np.where(np.isinf(array), 0, array) if infinite else array, what)
            return array
        if time_zone_of(self) is not None:
            return _in_utc(array, values, what)
        known_codes(array.reshape(-1), categories_of(self) or [], what)
        return array

    def present(self, array: Array) -> Array:
        """A copy, so that the user's function cannot change the user's data. A training column of
        integers or booleans stays so, for use as an index, wherever that changes no value."""
        if self.kind is None:
            return array.copy()
        if self.kind != "f" and (array.dtype.kind != "f" or np.all(np.abs(array) < 2**62)):
            whole = np.array(array, dtype=bool if self.kind == "b" else np.int64, order="C")
            if np.array_equal(whole, array):
                return whole
        return np.array(array, dtype=np.float64, order="C")


@dataclass(frozen=True)
class Covariates:
    """The form of the training X: "array", "dict", a frame's library, or "matrix" for a frame
    that is handed on as an array."""

    form: str
    #: An array is the single column None.
    columns: dict[Hashable, Column]
    #: Whether the columns are not simply those that the user gave, in the user's order.
    reordered: bool = False
    #: All of X's columns, where only some are used. An array of new rows has every one.
    given: tuple[Hashable, ...] = ()
    #: Whether a number may be infinite.
    infinite: bool = False

    @classmethod
    def of(cls, X: Any, frame_form: str | None = None) -> "Covariates":
        if not (is_frame(X) or isinstance(X, Mapping)):
            return cls("array", {None: Column.of(X, "X")})
        names = column_names(X, "X") if is_frame(X) else X
        columns = {name: Column.of(X[name], f"Column {name!r} of X") for name in names}
        form = library_of(X) if is_frame(X) else "dict"
        form = X.implementation.value if form == "narwhals" else form
        return cls(frame_form or form, columns)

    def without(self, names: Collection[Hashable]) -> "Covariates":
        kept = {name: column for name, column in self.columns.items() if name not in names}
        return replace(self, columns=kept, given=self.given or tuple(self.columns))

    def unreadable(self, rows: Any) -> Iterator[Hashable]:
        """The named columns that these rows lack, or have a fault in."""
        for name in self.columns if self.form not in ("array", "matrix") else ():
            try:
                with quietly():
                    self.without(self.columns.keys() - {name}).read(rows, "new")
            except (ValueError, TypeError):
                yield name

    def read(self, rows: Any, what: str) -> dict[Hashable, Array]:
        names = list(self.columns)
        if self.form == "array":
            return {None: self.columns[None].read(rows, what, self.infinite)}
        if not isinstance(rows, Mapping):
            rows = as_named_rows(rows, names, what)
        if not (is_frame(rows) or isinstance(rows, Mapping)):
            if self.form == "dict":
                raise TypeError(
                    f"{what} must be a dict with the keys {names}, like the training X."
                )
            order = self.given or names
            matrix = shape_rows(as_array(rows, what), (len(order),), what)
            if self.reordered and len(names) > 1 and len(matrix):
                warn(
                    InputWarning,
                    f"{what} has no column names, so its columns were taken in the order {names}, "
                    "that of the formulas and not of the data. Pass a frame or a dict to name "
                    "them.",
                )
            rows = dict(zip(order, matrix.T, strict=True))
        require_columns(tuple(rows.columns if is_frame(rows) else rows), names, what)
        arrays = {
            name: column.read(rows[name], f"Column {name!r} of {what}", self.infinite)
            for name, column in self.columns.items()
        }
        if not names:
            # With no column to read, one of zeros counts the rows.
            arrays[None] = np.zeros(len(as_named_rows(rows, names, what)))
        lengths = {name: len(array) for name, array in arrays.items()}
        if len(set(lengths.values())) != 1:
            raise ValueError(f"{what} needs one or more columns of one length, but has {lengths}.")
        return arrays

    def present(self, arrays: dict[Hashable, Array], row_slice: Any, index: Any) -> Any:
        taken = {
            name: column.present(arrays[name][row_slice]) for name, column in self.columns.items()
        }
        typed = {name: column for name, column in self.columns.items() if column.dtype is not None}
        if self.form in ("array", "dict"):
            return taken if self.form == "dict" else taken[None]
        if self.form == "matrix":
            return np.column_stack(list(taken.values()))
        if self.form != "pandas":
            return _native_frame(taken, typed, self.form)
        import pandas

        if index is None and not taken:
            index = np.arange(len(next(iter(arrays.values()))))
        frame = pandas.DataFrame(taken, index=None if index is None else index[row_slice])
        for name, column in typed.items():
            frame[name] = as_pandas_column(frame[name], column)
        return frame


def _native_frame(arrays: dict[Any, Array], typed: dict[Any, Column], library: str) -> Any:
    import narwhals

    cells = {name: a.tolist() if a.dtype == object else a for name, a in arrays.items()}
    frame = narwhals.from_dict(cells, backend=library)
    for name, column in typed.items():
        values = frame[name]
        if (zone := time_zone_of(column)) is not None:
            values = values.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
        elif values.dtype == narwhals.String:
            values = values.cast(column.dtype)
        frame = frame.with_columns(values)
    return frame.to_native()


def _telling_rows(count: int, inputs: Iterable[Array]) -> list[int]:
    """A few spread through the data, and those where a column is least or greatest."""
    extremes: list[int] = []
    for array in inputs:
        if array.dtype.kind in "biufmM" and array.size:
            table = array.reshape(count, -1)[:, :_MOST_EXTREMES]
            extremes += (
                np.column_stack([table.argmax(axis=0), table.argmin(axis=0)]).ravel().tolist()
            )
    spread = np.linspace(0, count - 1, 4).astype(int).tolist()
    return list(dict.fromkeys([*spread, *list(dict.fromkeys(extremes))[:_MOST_EXTREMES]]))


def dependent_output(
    evaluate: Callable[[Indices], Array],
    whole: Array,
    inputs: Iterable[Array],
    tolerance: Floats | float,
    batch_rows: int = BATCH_ROWS,
) -> int | None:
    """The first output that changes with the company a row keeps, or None.

    ``evaluate`` maps positions to (rows, outputs), and ``whole`` is its result for all the rows.
    Rows are tried alone, and some in a batch of another order. Errors are the caller's to report.
    """
    count, tolerances = len(whole), np.broadcast_to(tolerance, whole.shape)
    batch = np.arange(count)[:: -max(2, -(-count // min(batch_rows, BATCH_ROWS)))]
    for rows in (batch, *np.array(_telling_rows(count, inputs))[:, None]):
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                part = evaluate(rows)
            except Exception:
                # A function may squeeze a lone row's axis away, and still be right in a batch.
                if len(rows) > 1:
                    raise
                rows = np.repeat(rows, 2)
                part = evaluate(rows)
            same = (part == whole[rows]) | (np.abs(part - whole[rows]) <= tolerances[rows])
        if not same.all():
            return int(np.argmin(same.all(axis=0)))
    return None
