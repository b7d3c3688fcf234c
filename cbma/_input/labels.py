"""When two cells hold the same label: where ``cell_key`` is equal, for groups, classes, clusters
and levels alike. A label that only resembles a known one may be read as it, but never merged."""

import datetime
import enum
import hashlib
import unicodedata
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbma._input.arrays import Array, Indices, is_missing, library_of, reads_as_number
from cbma._input.spelling import TRUTH_WORDS, is_missing_mark, read_time
from cbma._warnings import RowError

_PLAIN = frozenset({int, float, bool, type(None)})
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
Hashes = NDArray[np.uint64]
# A column with fewer levels than this may well be categories, whatever they look like.
_MANY_LEVELS = 10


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
    """Equal for equal labels. One text is one value whatever its Unicode form, and one instant
    whatever its unit or library. A time without a zone is in UTC, and a date is its midnight."""
    if type(cell) in _PLAIN:
        return cell
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", str.__str__(cell))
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


def label_of(key: Any) -> Any:
    """With a time as one again."""
    match key:
        case ("instant" | "duration" as kind, int(nanoseconds)):
            unit = next(unit for unit, size in _NANOSECONDS.items() if nanoseconds % size == 0)
            time = np.datetime64 if kind == "instant" else np.timedelta64
            return time(nanoseconds // _NANOSECONDS[unit], unit)  # type: ignore[call-overload]
    return key


def _to_microseconds(key: Any) -> Hashable:
    """A key with its durations cut to microseconds, which is all that some types hold."""
    if not isinstance(key, tuple):
        return key
    if len(key) == 2 and key[0] == "duration" and isinstance(key[1], int):
        return "duration", key[1] // 1000 * 1000
    return tuple(map(_to_microseconds, key))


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
            codes[place] = positions.get(key[1] if len(key) == 2 else _to_microseconds(key), -1)
    if what is not None and missing.any():
        row = int(missing[rows].argmax())
        raise RowError(f"{what} is missing (NaN) in", row, ". Every row needs a label.")
    return codes[rows]


def hash_label(label: object) -> int:
    """Equal numbers hash alike, whatever their types."""
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, int | float) and label % 1 == 0:
        label = int(label)
    text = repr(label).encode(errors="backslashreplace")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), "little")


def scramble(values: Hashes) -> Hashes:
    """The output function of Steele, Lea and Flood's (2014) SplitMix generator."""
    values = (values ^ (values >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(values ^ (values >> 31), dtype=np.uint64)


def check_levels(
    cells: Sequence[Any], what: str, way_out: str, marks: Collection[str] = ()
) -> str | None:
    """What to warn of. ``cells`` holds None for a missing value, and ``way_out`` says how to keep
    the categories. ``marks`` are the words that stand for a missing value."""
    counts = Counter(cell for cell in cells if cell is not None)
    words = [level for level in counts if isinstance(level, str)]
    odd = sorted((level for level in counts if not reads_as_number(level)), key=marks.__contains__)
    mostly_numbers = sum(counts[level] for level in odd) <= 0.2 * counts.total()
    if words and odd and mostly_numbers and len(counts) - len(odd) >= _MANY_LEVELS:
        raise RowError(
            f"{what} holds numbers, but is text because of {odd[0]!r} in",
            list(cells).index(odd[0]),
            f". Correct that cell and convert the column, as with pandas.to_numeric; or {way_out}.",
        )
    if words and mostly_numbers and len(counts) - len(odd) > (2 if odd else _MANY_LEVELS):
        but = f" but {odd[0]!r}" if odd else ""
        return (
            f"is text, and was read as {len(counts)} categories, though all{but} look like "
            f"numbers. Convert it, as with pandas.to_numeric; or {way_out}."
        )
    if words and len(counts) >= _MANY_LEVELS and len(counts) > 0.9 * counts.total():
        return (
            f"has {len(counts)} different values in {counts.total()} rows, as names, identifiers "
            "or dates held as text do, so as categories they say nothing of new rows. Drop or "
            f"convert the column; or {way_out}."
        )
    return None


def _plain_spelling(text: str) -> str:
    """Without case, spaces, unprintable marks, wide forms of letters or a last full stop."""
    # A raised digit is not the digit itself.
    parts = (
        c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKD", c) for c in text
    )
    letters = "".join(unicodedata.normalize("NFC", "".join(parts)).split()).casefold()
    return "".join(filter(str.isprintable, letters)).removesuffix(".")


def check_spellings(levels: Sequence[Any]) -> str | None:
    """What to warn of, where levels differ only by case or spaces."""
    first: dict[str, str] = {}
    for level in levels:
        if isinstance(level, str):
            twin = first.setdefault(_plain_spelling(level), level)
            if twin != level:
                return (
                    f"has the levels {twin!r} and {level!r}, which differ only by case or spaces "
                    "or stray marks, and were kept apart. If they are one level, spell them alike."
                )
    return None


def _resemblance(key: Any, truth_words: Mapping[str, int]) -> Hashable:
    """The same for keys that differ only by type, case or spaces."""
    if (time := read_time(label_of(key))) is not None and len(time.values()) == 1:
        # Only some of the types that hold a time keep more than microseconds.
        return time.kind, round(min(time.values()), 6)
    if not isinstance(key, str):
        return _to_microseconds(key)
    text = _plain_spelling(key)
    if is_missing_mark(key) or text in truth_words:
        return truth_words.get(text)
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def match_levels(
    unseen: Iterable[Any], known: Collection[Any]
) -> tuple[dict[Any, Any], str | None]:
    """The known level that each of these can only be, where there is one; and what to warn of."""
    # Among other letters, F is not N.
    is_binary = all(_resemblance(level, TRUTH_WORDS) in (0, 1, None) for level in known)
    words, twins = TRUTH_WORDS if is_binary else {}, dict[Hashable, list[Any]]()
    for level in known:
        # Dask turns any column of objects to text.
        forms = level, level if level is None else str(level)
        for meaning in {_resemblance(form, words) for form in forms}:
            twins.setdefault(meaning, []).append(level)
    matched, warning = {}, None
    for level in unseen:
        found = twins.get(_resemblance(level, words), [])
        if len(found) > 1:
            warning = (
                f"has the level {level!r}, which could be any of {found[:4]}, and was read as new."
            )
        elif found:
            matched[level] = found[0]
            if isinstance(level, str) and isinstance(found[0], str):
                warning = (
                    warning
                    or f"has the level {level!r}, which X lacks. It was read as {found[0]!r}."
                )
    return matched, warning
