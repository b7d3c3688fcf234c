"""The latest rows of a stream, held so that they can be joined and handed back in X's own form."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbma._input.arrays import Array, as_array, is_missing, library_of
from cbma._input.cells import cells_of
from cbma._input.frames import (
    as_named_rows,
    as_pandas,
    is_categorical,
    is_frame,
    read_frame,
    require_columns,
    shape_rows,
    time_zone_of,
)


def _as_dates(column: Any, keep_zone: bool) -> Any:
    """Where they are spelled as JSON spells them. Any others are left for the constructor."""
    import pandas

    with suppress(ValueError, TypeError):
        dates = pandas.to_datetime(column, format="ISO8601", utc=True)
        return dates if keep_zone else dates.dt.tz_convert(None)
    return column


@dataclass(frozen=True)
class Window:
    #: An array, or a pandas frame whatever the ``form``: "array", "dict" or a frame's library.
    rows: Any
    form: str

    @classmethod
    def of(cls, X: Any) -> "Window":
        X = read_frame(X)
        if not (is_frame(X) or isinstance(X, Mapping)):
            return cls(np.array(as_array(X, "X")), "array")
        form = library_of(X) if is_frame(X) else "dict"
        form = X.implementation.value if form == "narwhals" else form
        return cls(as_pandas(X, "X").reset_index(drop=True).copy(), form)

    def __len__(self) -> int:
        return len(self.rows)

    def read(self, new: Any) -> Any:
        """Other rows, held as these are."""
        if self.form == "array":
            return shape_rows(as_array(new, "new"), self.rows.shape[1:], "new")
        names = list(self.rows.columns)
        if not is_frame(new := as_named_rows(new, names, "new")):
            matrix = shape_rows(as_array(new, "new"), (len(names),), "new")
            return type(self.rows)(matrix, columns=names).infer_objects()
        require_columns(tuple(new.columns), names, "new")
        frame = as_pandas(new, "new")[names]
        for name, column in self.rows.items():
            if column.dtype.kind == "M" and frame[name].dtype.kind == "O":
                frame = frame.copy()
                frame[name] = _as_dates(frame[name], time_zone_of(column) is not None)
            # Times in two zones would join as a column of objects.
            if (zone := time_zone_of(column)) is not None and time_zone_of(frame[name]) is not None:
                frame = frame.copy()
                frame[name] = frame[name].dt.tz_convert(zone)
        return frame

    def joined(self, rows: Any, most: int | None) -> "Window":
        """With these rows from ``read`` at the end, and no more than the last ``most``."""
        latest = slice(None if most is None else -most, None)
        if self.form == "array":
            return Window(np.concatenate([self.rows, rows])[latest], self.form)
        import pandas

        frame = pandas.concat([self.rows, rows], ignore_index=True) if len(rows) else self.rows
        frame = frame.iloc[latest].reset_index(drop=True)
        for name, column in self.rows.items():
            if is_categorical(column) and frame[name].dtype != column.dtype:
                levels = [*column.cat.categories, *frame[name].dropna().unique()]
                frame[name] = pandas.Categorical(
                    frame[name], list(dict.fromkeys(levels)), column.cat.ordered
                )
        return Window(frame, self.form)

    def as_given(self) -> Any:
        """A copy, in the form of the first X."""
        if self.form in ("array", "pandas"):
            return self.rows.copy()
        if self.form == "dict":
            return {name: column.to_numpy(copy=True) for name, column in self.rows.items()}
        import narwhals

        if self.form != "polars":
            return narwhals.from_native(self.rows).to_arrow()
        columns = {name: _as_polars(column) for name, column in self.rows.items()}
        return narwhals.from_dict(columns, backend="polars").to_native()


def _as_polars(column: Any) -> Any:
    """polars' own conversion needs pyarrow."""
    import polars

    if (zone := time_zone_of(column)) is not None:
        times = polars.Series(column.dt.tz_convert(None).to_numpy()).dt.replace_time_zone("UTC")
        return times.dt.convert_time_zone(str(zone))
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return polars.Series(column.to_numpy(), nan_to_null=True)
    cells = polars.Series([None if is_missing(cell) else cell for cell in column], strict=False)
    return (
        cells.cast(polars.Categorical)
        if is_categorical(column) and cells.dtype == polars.String
        else cells
    )


def cells_by_row(rows: Any) -> list[tuple[Any, ...]]:
    cells: Array = rows.astype(object).to_numpy() if hasattr(rows, "iloc") else rows
    return [tuple(cells_of(row)) for row in cells.reshape(len(cells), -1 if len(cells) else 0)]


def take_rows(rows: Any, places: list[int]) -> Any:
    return rows.iloc[places] if hasattr(rows, "iloc") else rows[places]
