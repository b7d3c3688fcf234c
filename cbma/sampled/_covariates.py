"""Hands a model's likelihood function new rows in the same form as the training X."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbma._arrays import Array, as_array, as_numbers, holds_numbers, label_codes, library_of
from cbma._arrays import require_finite
from cbma._frames import as_named_rows, column_names, is_frame, require_columns, shape_rows
from cbma._warnings import RowError


def _checked(value: Any, what: str) -> Array:
    array = as_array(value, what)
    if holds_numbers(array):
        array = as_numbers(array, what)
        require_finite(np.atleast_1d(array), what)
    else:
        # With no labels known, this only looks for missing ones.
        label_codes(array.reshape(-1), (), what)
    return array


def _plain(array: Array) -> Array:
    """A copy, so that the user's function cannot change the user's data. Integers stay indices."""
    return np.array(array, dtype=np.float64 if array.dtype.kind == "f" else None, order="C")


@dataclass(frozen=True)
class Covariates:
    """The form of the training X: an array, a dict of arrays, or a pandas or polars frame."""

    kind: str
    #: The shape of one row of each column. An array is the single column None.
    row_shapes: dict[Hashable, tuple[int, ...]]
    #: For frames, the dtypes that NumPy lacks: categories and time zones.
    dtypes: dict[Hashable, Any]

    @classmethod
    def of(cls, X: Any) -> "Covariates":
        if is_frame(X):
            names = column_names(X, "X")
            special = ("CategoricalDtype", "DatetimeTZDtype", "Enum")
            dtypes = {n: X[n].dtype for n in names if type(X[n].dtype).__name__ in special}
            return cls(library_of(X), dict.fromkeys(names, ()), dtypes)
        if isinstance(X, Mapping):
            return cls("dict", {key: np.shape(value)[1:] for key, value in X.items()}, {})
        return cls("array", {None: as_array(X, "X").shape[1:]}, {})

    def read(self, rows: Any, what: str) -> dict[Hashable, Array]:
        """The checked columns, not copied where they are arrays already."""
        names = list(self.row_shapes)
        if self.kind == "array":
            return {
                None: _checked(shape_rows(as_array(rows, what), self.row_shapes[None], what), what)
            }
        if not isinstance(rows, Mapping):
            rows = as_named_rows(rows, names)
        if not (is_frame(rows) or isinstance(rows, Mapping)):
            if self.kind == "dict":
                raise TypeError(
                    f"{what} must be a dict with the keys {names}, as the training X is."
                )
            rows = dict(
                zip(names, shape_rows(as_array(rows, what), (len(names),), what).T, strict=True)
            )
        require_columns(tuple(rows.columns if is_frame(rows) else rows), names, what)
        columns = {}
        for name, row_shape in self.row_shapes.items():
            place = f"Column {name!r} of {what}"
            columns[name] = _checked(
                shape_rows(as_array(rows[name], place), row_shape, place), place
            )
            if hasattr(self.dtypes.get(name), "categories"):
                _require_known(columns[name], list(self.dtypes[name].categories), place)
        lengths = {name: len(column) for name, column in columns.items()}
        if len(set(lengths.values())) != 1:
            raise ValueError(f"{what} needs columns of one length, but has {lengths}.")
        return columns

    def present(self, columns: dict[Hashable, Array], span: slice, index: Any) -> Any:
        taken = {name: _plain(column[span]) for name, column in columns.items()}
        if self.kind == "pandas":
            import pandas

            frame = pandas.DataFrame(taken, index=None if index is None else index[span])
            return frame.astype(self.dtypes) if self.dtypes else frame
        if self.kind == "polars":
            import polars

            cells = {str(n): c.tolist() if c.dtype == object else c for n, c in taken.items()}
            return polars.DataFrame(
                cells, schema_overrides={str(n): d for n, d in self.dtypes.items()}
            )
        return taken if self.kind == "dict" else taken[None]


def _require_known(column: Array, categories: list[Any], what: str) -> None:
    unseen = np.flatnonzero(label_codes(column, categories, what) < 0)
    if len(unseen):
        raise RowError(
            f"{what} has the unseen category {column[unseen[:1]].tolist()[0]!r} in",
            int(unseen[0]),
            f". The training categories are {categories[:12]}.",
        )
