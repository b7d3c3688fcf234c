"""Turns the array types that users hold into NumPy arrays, and finds their bad cells."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbma._warnings import RowError

Array = NDArray[Any]
Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Booleans = NDArray[np.bool_]

LEAST_POSITIVE = 5e-324

_SCAN_CELLS = 1 << 20
_READABLE = np.dtype(np.float64), np.dtype(np.float32)


def library_of(value: object) -> str:
    """The top-level package of a value's class or of its nearest known base, without importing."""
    return _library_of_bases(type(value).__mro__)


@functools.lru_cache(maxsize=256)
def _library_of_bases(bases: tuple[type, ...]) -> str:
    packages = [cls.__module__.partition(".")[0] for cls in bases]
    known = ("pandas", "polars", "xarray", "torch", "dask", "scipy", "numpyro")
    return next((package for package in packages if package in known), packages[0])


def is_awkward_arrow(dtype: Any) -> bool:
    """pandas itself can do little with Arrow's dictionaries and views of text."""
    return str(getattr(dtype, "pyarrow_dtype", "")).startswith(("dictionary", "string_view"))


def _is_misread_by_numpy(column: Any, library: str) -> bool:
    """NumPy may put a level in a dictionary's missing cell, has no 128-bit integers or views of
    text, and would round large integers that are beside a missing one."""
    if library == "pandas" and hasattr(column, "array"):
        return is_awkward_arrow(getattr(column, "dtype", None))
    if library not in ("narwhals", "polars", "pyarrow") or not hasattr(column, "null_count"):
        return False
    kind = str(getattr(column, "type" if library == "pyarrow" else "dtype", "")).lower()
    if "int64" in kind and not kind.startswith(("dictionary", "list", "array", "large", "fixed")):
        return bool(column.null_count if library == "pyarrow" else column.null_count())
    return kind.startswith(("dictionary", "categorical", "int128", "uint128"))


def as_array(value: Any, what: str) -> Array:
    """A NumPy view of ``value`` where one exists. Missing cells of a numeric frame become NaN."""
    if type(value) is np.ndarray:
        return value
    if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
        place = tuple(int(i) for i in np.argwhere(np.ma.getmaskarray(value))[0])
        raise ValueError(f"{what} has a masked cell at {place}. Fill it or remove its row.")
    if isinstance(value, list | tuple) and value and np.ma.isMaskedArray(value[0]):
        return as_array(np.ma.stack(value), what)
    library = library_of(value)
    if library == "torch":
        value = value.detach()
        value = value.float() if str(value.dtype) == "torch.bfloat16" else value
    elif library == "scipy" and hasattr(value, "toarray"):
        raise TypeError(f"{what} is sparse, but cbma needs dense input. Pass its .toarray().")
    elif _is_misread_by_numpy(value, library):
        arrow = value.array.__arrow_array__() if library == "pandas" else value
        cells = arrow.to_pylist() if hasattr(arrow, "to_pylist") else value.to_list()
        return np.fromiter(cells, object, len(cells))
    elif library == "pandas" and hasattr(value, "to_numpy"):
        dtypes = list(value.dtypes) if value.ndim == 2 else [value.dtype]
        plain = len(set(dtypes)) == 1 and isinstance(dtypes[0], np.dtype)
        if not plain and all(dtype.kind in "biuf" for dtype in dtypes):
            floats = value.to_numpy(dtype=np.float64, na_value=np.nan)
            # Large whole numbers may be identifiers, which float64 would merge.
            is_large = (
                value.ndim == 1 and dtypes[0].kind in "iu" and (np.abs(floats) >= 2**53).any()
            )
            return value.to_numpy(dtype=object, na_value=None) if is_large else floats
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{what} is not a rectangular array: {error}") from None


def is_missing(cell: object) -> bool:
    if type(cell) is str:
        return False
    if cell is None or type(cell).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(cell, float | np.floating) and bool(np.isnan(cell))


def _is_number(cell: object) -> bool:
    real = isinstance(cell, numbers.Number | np.bool_) and not isinstance(
        cell, complex | np.timedelta64
    )
    return real or is_missing(cell)


def holds_numbers(array: Array) -> bool:
    if array.dtype.kind == "O":
        return all(_is_number(cell) for cell in array.flat)
    return array.dtype.kind in "biuf" or array.dtype.name == "bfloat16"


def reads_as_number(cell: object) -> bool:
    try:
        return math.isfinite(float(str(cell)))
    except ValueError:
        return False


def _first_non_number(array: Array) -> str:
    """In a column that one bad cell turned to text, that cell and not its neighbours."""
    if array.dtype.kind in "mM":
        return f"times ({array.dtype}), which have no unit until you give them one, such as days"
    odd = [(i, cell) for i, cell in enumerate(array.ravel().tolist()) if not _is_number(cell)]
    if not odd:
        return str(array.dtype)
    position, cell = next((pair for pair in odd if not reads_as_number(pair[1])), odd[0])
    row = f" in row {np.unravel_index(position, array.shape)[0]}" if array.ndim else ""
    return repr(cell)[:60] + row


def as_numbers(value: Any, what: str) -> Array:
    """A real array in its own precision, not copied unless it holds Python objects."""
    array = as_array(value, what)
    if array.dtype.kind in "biuf":
        return array
    if not holds_numbers(array):
        raise TypeError(f"{what} must hold real numbers, but holds {_first_non_number(array)}.")
    if array.dtype.kind == "O":
        cells = [np.nan if is_missing(cell) else float(cell) for cell in array.flat]
        return np.array(cells, dtype=np.float64).reshape(array.shape)
    # What is left is bfloat16.
    return array.astype(np.float32)


def is_readable(array: Array) -> bool:
    """Whether the kernels can read this array in place."""
    return array.dtype in _READABLE and array.flags.aligned


def as_readable(array: Array) -> Array:
    return array if is_readable(array) else array.astype(np.float64)


def rounding_of(array: Array) -> float:
    """The relative spacing of the values that the user's array can hold."""
    return float(np.finfo(array.dtype if array.dtype.kind == "f" else np.float64).eps)


def first_where(array: Array, is_bad: Callable[[Array], Array]) -> tuple[int, ...] | None:
    """The first bad cell's index, looking at a block at a time to keep memory small."""
    if array.ndim == 0:
        return () if is_bad(array) else None
    step = max(1, _SCAN_CELLS * len(array) // max(array.size, 1))
    for start in range(0, len(array), step):
        bad = is_bad(array[start : start + step])
        if np.count_nonzero(bad):
            first, *others = np.unravel_index(np.argmax(bad), bad.shape)
            return (start + int(first), *map(int, others))
    return None


def show_number(value: Any) -> str:
    return "NaN" if np.isnan(value) else "+inf" if value == np.inf else f"{value:g}"


def require_finite(array: Array, what: str, columns: Sequence[Any] | None = None) -> None:
    """Refuse NaN and infinities in an array whose first axis is rows."""
    if array.dtype.kind != "f":
        return
    if array.size <= _SCAN_CELLS and np.count_nonzero(np.isfinite(array)) == array.size:
        return
    place = first_where(array, lambda block: ~np.isfinite(block))
    if place is not None:
        column = (
            "" if len(place) < 2 else f", column {(columns or range(place[1] + 1))[place[1]]!r}"
        )
        found = "NaN (a missing value)" if np.isnan(array[place]) else show_number(array[place])
        raise RowError(f"{what} has {found} in", place[0], f"{column}. Fill it or remove the row.")


def as_column(value: Any, what: str, length: int | None = None, of: str = "") -> Array:
    """One value for each row, of any dtype. ``of`` says what has ``length`` rows."""
    array = as_array(value, what)
    if array.ndim == 0 or (array.ndim == 2 and array.shape[1] == 1):
        array = array.reshape(-1)
    if array.ndim != 1:
        hint = " Pass its transpose." if array.ndim == 2 and len(array) == 1 else ""
        raise ValueError(f"{what} needs one value a row, but has shape {array.shape}.{hint}")
    if length is not None and len(array) != length:
        raise ValueError(f"{what} has {len(array)} values, but {of} has {length} rows.")
    return array


def as_finite_column(value: Any, what: str, length: int | None = None, of: str = "") -> Floats:
    """A float64 copy of one finite number for each row."""
    column = as_numbers(as_column(value, what, length, of), what).astype(np.float64)
    require_finite(column, what)
    return column


def as_count(value: Any, what: str) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise TypeError(f"{what} must be a whole number, not {value!r}.")
    if value < 1:
        raise ValueError(f"{what} must be at least 1, not {value}.")
    return int(value)


def as_positive(value: Any, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, (float, numbers.Real)):
        raise TypeError(f"{what} must be a number, not {value!r}.")
    if not 0 < float(value) < np.inf:
        raise ValueError(f"{what} must be positive and finite, not {value}.")
    return float(value)


def filled(shape: int | tuple[int, ...], value: float) -> Floats:
    """As ``np.full``, whose overhead is a noticeable part of a call for a single row."""
    array = np.empty(shape)
    array.fill(value)
    return array


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> Array:
    """Starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, dtype=np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


class KernelArrays:
    """Unpickling loses the alignment of ``aligned_zeros``, so this restores it."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            if isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.ctypes.data % 64:
                original, value = value, aligned_zeros(value.shape, value.dtype.type)
                value[...] = original
            vars(self)[name] = value


def frozen(array: Array) -> Array:
    """A view that cannot be written through."""
    view = array.view()
    view.flags.writeable = False
    return view


def is_constant(y: Floats) -> bool:
    """Whether y varies only by rounding."""
    return bool(np.ptp(y) <= 4 * np.finfo(np.float64).eps * np.abs(y).max())


def row_blocks(rows: int, width: int, least: int = 512) -> list[slice]:
    """Runs of float64 rows that stay in the cache through several passes. A matrix product wants
    the default ``least`` rows."""
    step = max(2**16 // max(width, 1), least)
    return [slice(start, start + step) for start in range(0, rows, step)]
