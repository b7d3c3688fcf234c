"""Reads rows of X, matching the columns of pandas and polars frames by name."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from cbma._input.arrays import Array, Floats, as_numbers, library_of, require_finite


def is_frame(value: object) -> bool:
    return library_of(value) in ("pandas", "polars") and hasattr(value, "columns")


def index_of(value: Any, count: int) -> Any:
    """The pandas index of ``count`` rows. A Series that is one row has none."""
    indexed = library_of(value) == "pandas" and hasattr(value, "iloc") and len(value) == count
    return value.index if indexed else None


def column_names(frame: Any, what: str) -> tuple[Hashable, ...]:
    names = tuple(frame.columns)
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"{what} has two columns named {repeated!r}. Rename or drop one.")
    return names


def as_named_rows(new: Any, names: Sequence[Hashable]) -> Any:
    """A frame, where ``new`` is one row as a Series or a dict, or a dict of columns."""
    if library_of(new) == "pandas" and new.ndim == 1 and set(names) <= set(new.index):
        return new.to_frame().T.infer_objects()
    if isinstance(new, dict):
        import pandas

        return pandas.DataFrame([new] if all(np.ndim(v) == 0 for v in new.values()) else new)
    return new


def require_columns(present: Sequence[Hashable], names: Sequence[Hashable], what: str) -> None:
    known = set(present)
    if missing := [name for name in names if name not in known]:
        raise ValueError(
            f"{what} lacks the column{'s' * (len(missing) > 1)} {missing}, which the training "
            f"data had. Its columns are {list(present[:20])}."
        )
    if len(known) < len(present):
        for name in names:
            if present.count(name) > 1:
                raise ValueError(f"{what} has two columns named {name!r}. Rename or drop one.")


def frame_matrix(frame: Any, names: Sequence[Hashable], what: str) -> Floats:
    """The named columns, as finite float64."""
    require_columns(tuple(frame.columns), names, what)
    matrix = np.empty((len(frame), len(names)))
    for position, name in enumerate(names):
        try:
            matrix[:, position] = as_numbers(frame[name], f"Column {name!r} of {what}")
        except TypeError as error:
            raise TypeError(f"{error} Encode it as numbers, or use from_formulas.") from None
    require_finite(matrix, what, names)
    return matrix


def shape_rows(array: Array, row_shape: tuple[int, ...], what: str) -> Array:
    """``array`` as (m, *row_shape), from that shape, from a single row, or from no rows."""
    if array.ndim == 1 + len(row_shape) and array.shape[1:] == row_shape:
        return array
    one_column = row_shape in ((), (1,)) and array.shape[1:] in ((), (1,))
    if array.shape in (row_shape, (0,)) or one_column:
        return array.reshape(array.size // max(int(np.prod(row_shape)), 1), *row_shape)
    width = f"{row_shape[0]} columns" if len(row_shape) == 1 else f"rows of shape {row_shape}"
    hint = " Its transpose would fit." if array.shape[:-1] == (row_shape or (1,)) else ""
    raise ValueError(f"{what} has shape {array.shape}, but the training X has {width}.{hint}")


def require_same_rows(X: Any, y: Any, count: int) -> None:
    """Rows pair by position, so indexes that hold the same labels in two orders are a mistake."""
    left, right = index_of(X, count), index_of(y, count)
    if left is None or right is None or left.equals(right):
        return
    if set(left) == set(right):
        raise ValueError(
            "X and y have the same index in different orders. Align them with y.loc[X.index], "
            "or pass y.to_numpy() to pair the rows by position."
        )
