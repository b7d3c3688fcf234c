"""When two cells hold the same label. One instant is one value, whatever its unit or library."""

import datetime
import enum
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbma._input.arrays import Array, Indices, is_missing, library_of
from cbma._warnings import RowError

_PLAIN = frozenset({str, int, float, bool, type(None)})
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


@dataclass(frozen=True, eq=False, repr=False)
class EnumMember:
    """Stands for an enum's member in a saved file, from which no class may be imported. It equals
    the member of that name in any enum of that name."""

    kind: str
    name: str | None
    shown: str

    def __eq__(self, other: object) -> bool:
        if isinstance(other, enum.Enum):
            return (self.kind, self.name) == (type(other).__name__, other.name)
        return isinstance(other, EnumMember) and (self.kind, self.name) == (other.kind, other.name)

    def __hash__(self) -> int:
        # As an enum's own.
        return hash(self.name)

    def __repr__(self) -> str:
        return self.shown


def cells_of(array: Array) -> list[Any]:
    """A 1-D array's cells. ``tolist`` alone would turn nanoseconds into bare integers."""
    if array.dtype.kind not in "Mm" or np.datetime_data(array.dtype)[0] != "ns":
        return array.tolist()
    import pandas

    return pandas.Index(array).tolist()


def cell_key(cell: Any) -> Hashable:
    """Equal for equal labels. A time without a zone is in UTC, and a date is its midnight."""
    if type(cell) in _PLAIN:
        return cell
    if isinstance(cell, tuple):
        return tuple(map(cell_key, cell))
    if is_missing(cell):
        return None
    if library_of(cell) == "pandas" and hasattr(cell, "closed") and hasattr(cell.left, "asm8"):
        return "interval", cell_key(cell.left), cell_key(cell.right), cell.closed
    is_instant = isinstance(cell, datetime.date | np.datetime64)
    if not is_instant and not isinstance(cell, datetime.timedelta | np.timedelta64):
        return cell
    import pandas

    time = pandas.Timestamp(cell) if is_instant else pandas.Timedelta(cell)
    if time is pandas.NaT:
        return None
    nanoseconds = int(time.asm8.view(np.int64)) * _NANOSECONDS[time.unit]
    return "instant" if is_instant else "duration", nanoseconds


def to_microseconds(key: Any) -> Hashable:
    """A key with its durations cut to microseconds, which is all that some types hold."""
    if not isinstance(key, tuple):
        return key
    if len(key) == 2 and key[0] == "duration" and isinstance(key[1], int):
        return "duration", key[1] // 1000 * 1000
    return tuple(map(to_microseconds, key))


def _keys(cells: Sequence[Any]) -> Sequence[Hashable]:
    return cells if _PLAIN.issuperset(map(type, cells)) else list(map(cell_key, cells))


def distinct_labels(labels: Array) -> list[Any]:
    """In the order of their first rows, less the missing."""
    if labels.dtype.kind in "Mm":
        labels = labels[np.sort(np.unique(labels, return_index=True)[1])]
    cells, first = cells_of(labels), dict[Hashable, Any]()
    for key, cell in zip(_keys(cells), cells, strict=True):
        first.setdefault(key, cell)
    return [cell for key, cell in first.items() if not is_missing(key)]


def label_codes(
    labels: Array, known: Sequence[Any], what: str | None, or_text: bool = False
) -> Indices:
    """Each label's position in ``known``, or -1. A missing label is an error in ``what``. With
    ``or_text`` a label may come as its text, as Dask makes any column of objects."""
    rows: Any = slice(None)
    if labels.dtype.kind in "Mm":
        labels, rows = np.unique(labels, return_inverse=True)
    positions = {key: position for position, key in enumerate(_keys(known))}
    keys: Sequence[Any] = _keys(cells_of(labels))
    if or_text and not all(key in positions for key in keys):
        positions = {str(label): position for position, label in enumerate(known)} | positions
    codes = np.array([positions.get(key, -1) for key in keys], dtype=np.intp)
    missing = np.zeros(len(codes), dtype=bool)
    for place in np.flatnonzero(codes < 0).tolist():
        missing[place] = is_missing(key := keys[place])
        # A saved label may be a time as its nanoseconds, or an interval with its ends cut. No
        # migration can tell, since only the new row shows that the label is a time.
        if isinstance(key, tuple) and key[:1] in (("instant",), ("duration",), ("interval",)):
            codes[place] = positions.get(key[1] if len(key) == 2 else to_microseconds(key), -1)
    if what is not None and missing.any():
        row = int(missing[rows].argmax())
        raise RowError(f"{what} is missing (NaN) in", row, ". Every row needs a label.")
    return codes[rows]
