"""Hands a user's function or formula new rows in the same form as the training X."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbma._input.arrays import (
    Array,
    as_array,
    as_numbers,
    holds_numbers,
    label_codes,
    library_of,
    require_finite,
)
from cbma._input.frames import as_named_rows, column_names, is_frame, require_columns, shape_rows
from cbma._warnings import InputWarning, RowError, warn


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
        if type(dtype).__name__ in ("CategoricalDtype", "DatetimeTZDtype", "Enum"):
            return cls((), None, dtype)
        if array.ndim == 0:
            raise ValueError(f"{what} must have a value for each row, but is {values!r}.")
        if not holds_numbers(array):
            return cls(array.shape[1:], None)
        kind = getattr(dtype, "kind", array.dtype.kind)
        return cls(array.shape[1:], {"b": "b", "i": "i", "u": "i"}.get(kind, "f"))

    def read(self, values: Any, what: str) -> Array:
        """Checked, and not copied where it is an array already."""
        array = shape_rows(as_array(values, what), self.row_shape, what)
        if self.kind is not None:
            array = as_numbers(array, what)
            require_finite(array, what)
            return array
        categories = list(getattr(self.dtype, "categories", ()))
        unseen = np.flatnonzero(label_codes(array.reshape(-1), categories, what) < 0)
        if categories and len(unseen):
            raise RowError(
                f"{what} has the unseen category {array[unseen[:1]].tolist()[0]!r} in",
                int(unseen[0]),
                f". The training categories are {categories[:12]}.",
            )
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
    """The form of the training X: "array", "dict", "pandas" or "polars"."""

    form: str
    #: An array is the single column None.
    columns: dict[Hashable, Column]
    #: Whether the columns are not simply those that the user gave, in the user's order.
    reordered: bool = False
    #: All of X's columns, where only some are used. An array of new rows has every one.
    given: tuple[Hashable, ...] = ()

    @classmethod
    def of(cls, X: Any, frame_form: str | None = None) -> "Covariates":
        if not (is_frame(X) or isinstance(X, Mapping)):
            return cls("array", {None: Column.of(X, "X")})
        names = column_names(X, "X") if is_frame(X) else X
        columns = {name: Column.of(X[name], f"Column {name!r} of X") for name in names}
        form = library_of(X) if is_frame(X) else "dict"
        if form == "polars" and frame_form == "pandas":
            columns = {name: Column((), column.kind) for name, column in columns.items()}
        return cls(frame_form or form, columns)

    def read(self, rows: Any, what: str) -> dict[Hashable, Array]:
        names = list(self.columns)
        if self.form == "array":
            return {None: self.columns[None].read(rows, what)}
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
            name: column.read(rows[name], f"Column {name!r} of {what}")
            for name, column in self.columns.items()
        }
        lengths = {name: len(array) for name, array in arrays.items()}
        if len(set(lengths.values())) != 1:
            raise ValueError(f"{what} needs one or more columns of one length, but has {lengths}.")
        return arrays

    def present(self, arrays: dict[Hashable, Array], row_slice: Any, index: Any) -> Any:
        taken = {
            name: column.present(arrays[name][row_slice]) for name, column in self.columns.items()
        }
        dtypes = {n: column.dtype for n, column in self.columns.items() if column.dtype is not None}
        if self.form == "pandas":
            import pandas

            frame = pandas.DataFrame(taken, index=None if index is None else index[row_slice])
            return frame.astype(dtypes) if dtypes else frame
        if self.form == "polars":
            import polars

            cells = {n: a.tolist() if a.dtype == object else a for n, a in taken.items()}
            return polars.DataFrame(cells, schema_overrides=dtypes)
        return taken if self.form == "dict" else taken[None]
