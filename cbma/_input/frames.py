"""Reads rows of X, matching the columns of any frame by name.

Other libraries' frames are read through narwhals. A pandas frame is read as it is, since narwhals
has no place for its index, its periods or its columns with the same name.
"""

import difflib
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from cbma._input.arrays import (
    Array,
    Floats,
    as_array,
    as_finite_column,
    is_awkward_arrow,
    library_of,
)
from cbma._input.labels import cell_key, label_codes
from cbma._warnings import InputWarning, warn

# Values from these are never another library's frame, which saves importing narwhals to ask.
_NOT_FOREIGN = ("numpy", "builtins", "pandas", "dask", "cbma")


def read_frame(value: Any) -> Any:
    """Another library's frame as an eager narwhals frame, and any other value as it is."""
    if library_of(value) in _NOT_FOREIGN or not hasattr(type(value), "columns"):
        return value
    import narwhals

    if library_of(value) == "pyarrow":
        import pyarrow

        # narwhals takes a table, but not one of its batches.
        value = pyarrow.table(value) if isinstance(value, pyarrow.RecordBatch) else value
    try:
        frame = narwhals.from_native(value, pass_through=True)
    except narwhals.exceptions.DuplicateError as error:
        raise ValueError(
            f"A frame has two columns of one name. Rename or drop one. {error}"
        ) from None
    return frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame


def read_series(value: Any) -> Any:
    """Another library's column as a narwhals series, and any other value as it is."""
    if library_of(value) not in ("polars", "pyarrow"):
        return value
    import narwhals

    return narwhals.from_native(value, pass_through=True, allow_series=True)


def is_frame(value: object) -> bool:
    """Of what ``read_frame`` returned."""
    return library_of(value) in ("pandas", "narwhals") and hasattr(value, "columns")


def is_categorical(column: Any) -> bool:
    return str(getattr(column, "dtype", "")).lower().startswith(("categor", "enum", "dictionary"))


def categories_of(column: Any) -> list[Any] | None:
    """Those that a column's type lists, in its order."""
    categories = getattr(getattr(column, "dtype", None), "categories", None)
    return None if categories is None else list(categories)


def time_zone_of(column: Any) -> Any:
    dtype = getattr(column, "dtype", None)
    return getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None)


def index_of(value: Any, count: int) -> Any:
    """The pandas or xarray index of ``count`` rows. A Series that is one row has none."""
    library = library_of(value)
    if library == "xarray" and getattr(value, "shape", ())[:1] == (count,):
        return value.indexes.get(value.dims[0])
    indexed = library == "pandas" and hasattr(value, "iloc") and len(value) == count
    return value.index if indexed else None


def column_names(frame: Any, what: str) -> tuple[Hashable, ...]:
    names = tuple(frame.columns)
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"{what} has two columns named {repeated!r}. Rename or drop one.")
    return names


def _check_series(series: Any, names: Sequence[Hashable], what: str) -> None:
    """For a Series that is about to be read by position, as one row or as the one column."""
    if len(names) == 1:
        if isinstance(series.name, str) and isinstance(names[0], str) and series.name != names[0]:
            message = f"{what} is named {series.name!r}, but was read as the column {names[0]!r}."
            warn(InputWarning, f"{message} Rename it, if that is right.")
        return
    labels = list(series.index)
    if not any(isinstance(label, str) for label in labels):
        return
    in_place = len(labels) == len(names) and all(
        label == name or label not in names for label, name in zip(labels, names, strict=True)
    )
    if not in_place:
        require_columns(labels, names, what)
    warn(
        InputWarning,
        f"{what} has the labels {labels[:20]}, which are not the columns {list(names[:20])}, so it "
        "was read by position. Correct its labels.",
    )


def _as_dicts(rows: Any, names: Sequence[Hashable]) -> Any:
    """Named tuples that have these names. Any others are read by position."""
    several = isinstance(rows, list | tuple) and not hasattr(rows, "_fields")
    fields = getattr(rows[0] if several and rows else rows, "_fields", None)
    if not isinstance(fields, tuple) or not set(names) <= set(fields):
        return rows
    return [row._asdict() for row in rows] if several else rows._asdict()


def as_named_rows(new: Any, names: Sequence[Hashable], what: str) -> Any:
    """A frame, where ``new`` names its columns in any other way: one row as a Series, a dict or
    a named tuple, a list of such rows, a dict of columns, a structured array or an xarray."""
    new = _as_dicts(read_frame(new), names)
    library = library_of(new)
    if library == "pandas" and new.ndim == 1 and hasattr(new, "iloc"):
        if set(names) <= set(new.index):
            return new.to_frame().T.infer_objects()
        _check_series(new, names, what)
    if library == "xarray" and getattr(new, "ndim", 0) in (1, 2):
        for dim, labels in new.indexes.items():
            if dim in new.dims and any(isinstance(n, str) and n in labels for n in names):
                return as_named_rows(new.transpose(..., dim).to_pandas(), names, what)
    records = isinstance(new, list | tuple) and new and isinstance(new[0], dict)
    if isinstance(new, dict) or records or getattr(getattr(new, "dtype", None), "names", None):
        import pandas

        one_row = isinstance(new, dict) and all(np.ndim(v) == 0 for v in new.values())
        return pandas.DataFrame([new] if one_row else new)
    return new


def as_pandas(rows: Any, what: str) -> Any:
    """A pandas frame, from any frame or a dict of columns."""
    import pandas

    if isinstance(rows := read_frame(rows), pandas.DataFrame):
        odd = [j for j, dtype in enumerate(rows.dtypes) if is_awkward_arrow(dtype)]
        rows = rows.copy(deep=False) if odd else rows
        for j in odd:
            cells = pandas.Series(as_array(column := rows.iloc[:, j], what), rows.index)
            rows.isetitem(j, as_pandas_column(cells.infer_objects(), column))
        return rows
    if not (is_frame(rows) or isinstance(rows, dict)):
        raise TypeError(f"{what} must be a frame, since the model was fitted with a formula.")
    names = rows.columns if is_frame(rows) else rows
    frame = pandas.DataFrame({name: as_array(rows[name], what) for name in names})
    for name in names:
        frame[name] = as_pandas_column(frame[name], rows[name])
    return frame


def as_table(rows: Any, what: str) -> Any:
    """A pandas frame from any rows. An array's columns are x0, x1 and so on."""
    if isinstance(rows := read_frame(rows), dict) or is_frame(rows):
        return as_pandas(rows, what)
    import pandas

    array = np.atleast_1d(as_array(rows, what))
    return pandas.DataFrame(array[:, None] if array.ndim == 1 else array).add_prefix("x")


def as_pandas_column(values: Any, like: Any) -> Any:
    """A Series of NumPy's types, with the categories or the time zone of the column ``like``."""
    import pandas

    if (zone := time_zone_of(like)) is not None:
        return pandas.to_datetime(values, utc=True).dt.tz_convert(zone)
    if not is_categorical(like):
        return values
    own = isinstance(like.dtype, pandas.CategoricalDtype)
    dtype = like.dtype if own else pandas.CategoricalDtype(categories_of(like))
    if dtype.categories is None:
        return values.astype(dtype)
    # pandas' own cast would lose a time that is in another zone than its category.
    codes, filled = np.full(len(values), -1), values.notna().to_numpy()
    codes[filled] = label_codes(values.to_numpy()[filled], list(dtype.categories), "A category")
    return pandas.Series(pandas.Categorical.from_codes(codes, dtype=dtype), values.index)


def spelling_hint(name: Hashable, known: Sequence[Hashable]) -> str:
    lowered = {str(other).lower(): other for other in known}
    close = difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=0.75)
    return f" Did you mean {lowered[close[0]]!r}?" if close else ""


def require_columns(present: Sequence[Hashable], names: Sequence[Hashable], what: str) -> None:
    known = set(present)
    if missing := [name for name in names if name not in known]:
        raise ValueError(
            f"{what} lacks the column{'s' * (len(missing) > 1)} {missing}, which the models use. "
            f"Its columns are {list(present[:20])}.{spelling_hint(missing[0], present)}"
        )
    if len(known) < len(present):
        for name in names:
            if present.count(name) > 1:
                raise ValueError(f"{what} has two columns named {name!r}. Rename or drop one.")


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


def _comparable(index: Any, other: Any) -> tuple[Any, Any]:
    """pandas does not always know one label in two types, as a saved index may have it."""
    import pandas

    def types(own: Any) -> list[Any]:
        return list(own.dtypes) if own.nlevels > 1 else [own.dtype]

    if types(index) == types(other) or all(
        str(t)[:3] in ("int", "flo") for t in types(index) + types(other)
    ):
        return index, other
    keys = ([cell_key(label) for label in own] for own in (index, other))
    first, second = (pandas.Index(own, dtype=object, tupleize_cols=False) for own in keys)
    return first, second


def is_reordered(index: Any, other: Any) -> bool:
    """Whether two pandas indexes hold the same labels in different orders."""
    if index is None or other is None or len(index) != len(other) or index.equals(other):
        return False
    index, other = _comparable(index, other)
    return bool(not index.equals(other) and index.isin(other).all() and other.isin(index).all())


def in_order_of(index: Any, series: Any) -> Any:
    """A Series that has these labels, each once."""
    wanted, own = _comparable(index, series.index)
    return series.iloc[own.get_indexer(wanted)]


def require_same_rows(X: Any, y: Any, count: int) -> None:
    """Rows pair by position, so indexes that hold the same labels in two orders are a mistake."""
    if is_reordered(index_of(X, count), index_of(y, count)):
        raise ValueError(
            "X and y have the same index in different orders. Align them with y.loc[X.index], "
            "or pass y.to_numpy() to pair the rows by position."
        )


def reordered_message(what: str, of: str) -> str:
    return (
        f"{what} and {of} have the same index in different orders, and were paired by position. To "
        f"pair them by label, reorder {what} with .loc; if position is right, pass "
        f"{what}.to_numpy()."
    )


def warn_if_reordered(index: Any, values: Any, what: str, of: str) -> None:
    """``values`` is about to be paired by position with the rows that ``index`` labels."""
    if index is not None and is_reordered(index, index_of(values, len(index))):
        warn(InputWarning, reordered_message(what, of))


def read_y(X: Any, y: Any, width: int) -> Floats:
    """y, checked against the rows of X, which has ``width`` columns."""
    response = as_finite_column(y, "y")
    if len(response) == 0:
        raise ValueError("y has no rows.")
    if len(X) != len(response):
        hint = " The transpose of X would fit." if width == len(response) else ""
        raise ValueError(f"y has {len(response)} values, but X has {len(X)} rows.{hint}")
    require_same_rows(X, y, len(response))
    return response
