"""The rows that Online holds: the latest in its window, and those whose sets wait for outcomes."""

import functools
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cbma._input.arrays import Array, Booleans, Floats, as_array, as_column, is_missing, library_of
from cbma._input.frames import (
    as_named_rows,
    as_pandas,
    index_of,
    is_categorical,
    is_frame,
    read_frame,
    require_columns,
    shape_rows,
    time_zone_of,
    warn_if_reordered,
)
from cbma._input.labels import cell_key, cells_of, hash_label, label_codes
from cbma._results.grid import Outcome
from cbma._results.pieces import Pieces
from cbma._tabular.table import Cells, Table
from cbma._warnings import quietly
from cbma.sets import PredictionSets

# By default, pandas' JSON keeps ten decimals of a number, and the milliseconds of a time.
_DECIMALS, _SECONDS = 1e-10, 1e-3
_FLOAT32, _FLOAT64 = 2.0**-23, 1e-14
MOST_WAITING = 100_000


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


def _as_array(rows: Sequence[tuple[Any, ...]]) -> Any:
    return np.fromiter((cell for row in rows for cell in row), object).reshape(len(rows), -1)


def _agree(one: Floats, others: Floats, slack: Floats) -> Booleans:
    """Whether each of ``others`` could be this row, rounded; or this row could be it."""

    def close(a: Floats, b: Floats) -> Booleans:
        return np.asarray(np.abs(a - b) <= slack + _FLOAT64 * np.abs(a))

    with np.errstate(over="ignore", invalid="ignore"):
        rounded = close(one, others.astype(np.float32)) | close(others, one.astype(np.float32))
    same = close(one, others) | (np.isnan(one) & np.isnan(others)) | (rounded & (slack < _SECONDS))
    return np.asarray(same.all(axis=1))


def is_rounded(one: float, other: float) -> bool:
    return bool(_agree(np.array([one]), np.array([[other]]), np.array([_DECIMALS]))[0])


def _matches(new: Cells, waiting: Cells, slack: Floats) -> list[list[int]]:
    # The column with the most values narrows the search, since many sets may be waiting.
    spreads = [len(np.unique(column)) for column in waiting.numbers.T]
    if spreads:
        keys, own = (np.nan_to_num(rows.numbers[:, np.argmax(spreads)]) for rows in (waiting, new))
    else:
        keys, own = (rows.levels.sum(axis=1).astype(np.float64) for rows in (waiting, new))
    order, reach, found = np.argsort(keys), slack.max(initial=0) + _FLOAT32 * np.abs(own), []
    ends = keys[order].searchsorted(own - reach), keys[order].searchsorted(own + reach, "right")
    for numbers, levels, start, stop in zip(new.numbers, new.levels, *ends, strict=True):
        near = np.sort(order[start:stop])
        near = near[(waiting.levels[near] == levels).all(axis=1)]
        found.append(near[_agree(numbers, waiting.numbers[near], slack)].tolist())
    return found


def alike(
    training: Any, new: Sequence[tuple[Any, ...]], waiting: Sequence[tuple[Any, ...]]
) -> list[list[int]]:
    """For each of the ``new`` rows' cells, the places of those ``waiting`` that are the same, once
    they are read as ``from_data`` reads the ``training`` rows."""
    # Another constructor may take cells that from_data cannot, which then only match exactly.
    with quietly(), suppress(ValueError, TypeError):
        table = Table.of(training, None)[0]
        is_time = [
            table.rule_of[label].kind != "numbers" for label in table.labels_of(levels=False)
        ]
        own, others = (table.read(_as_array(rows), "new")[0] for rows in (new, waiting))
        return _matches(own, others, np.where(is_time, _SECONDS, _DECIMALS))
    return [[] for _ in new]


def text_of(label: Any, is_id: bool = False) -> str:
    """Equal for equal labels, and saved whatever their type. An id is not a pandas label.
    Files hold these hashes, so text keeps the Unicode form that it came in."""
    return f"{'id ' * is_id}{hash_label(label if isinstance(label, str) else cell_key(label)):x}"


def _outcome_text(y: Any) -> str:
    return f"= {float(y)!r}" if isinstance(y, float) else text_of(y)


def _is_outcome(known: str, y: Any) -> bool:
    """A number may have been rounded on its way."""
    if known.startswith("=") and isinstance(y, int | float):
        return is_rounded(float(known[1:]), float(y))
    return known == text_of(y)


@dataclass(frozen=True)
class Row:
    cells: tuple[Any, ...]
    #: Its id, or else its label in a pandas index, or None.
    label: Hashable
    is_id: bool
    #: False for a label that may only be the row's place in its batch.
    is_name: bool

    @property
    def fields(self) -> tuple[Any, ...]:
        return self.cells, self.label, self.is_id, self.is_name

    @functools.cached_property
    def key(self) -> Hashable:
        """Equal for rows with equal cells."""
        return tuple(None if is_missing(cell) else cell_key(cell) for cell in self.cells)

    @functools.cached_property
    def name(self) -> str:
        return text_of(self.label, self.is_id)


def read_rows(cells: Sequence[tuple[Any, ...]], new: Any, ids: Any) -> list[Row]:
    """``cells`` are those of ``new``."""
    index, count = index_of(new, len(cells)), len(cells)
    if ids is not None:
        warn_if_reordered(index, ids, "ids", "new")
        is_listed = isinstance(ids, list) and len(ids) == count
        column = (
            np.fromiter(ids, object, count) if is_listed else as_column(ids, "ids", count, "new")
        )
        label_codes(column, (), "ids")
        return [Row(*pair, True, True) for pair in zip(cells, cells_of(column), strict=True)]
    labels = [None] * count if index is None else index.tolist()
    is_name = index is not None and labels != list(range(count))
    pairs = zip(cells, labels, strict=True)
    return [Row(own, label, False, is_name and not is_missing(label)) for own, label in pairs]


class Given(NamedTuple):
    """A set that waits for its row's outcome."""

    row: Row
    level: float
    #: (pieces, 2), and the fields of their ``Outcome``.
    ends: Floats
    outcome: dict[str, Any]

    def judged(self, y: Array) -> tuple[Any, ...]:
        """A row of the history, from one outcome."""
        pieces = Pieces(np.array([0, len(self.ends)]), self.ends)
        sets = PredictionSets(pieces, Outcome(**self.outcome), np.zeros(1, bool), np.zeros(1))
        ends, missed = (float(sets.lower[0]), float(sets.upper[0])), not sets.contains(y)[0]
        return self.level, missed, float(sets.size[0]), *ends, cells_of(y)[0], self.row.label


class Waiting:
    """Sets by their serial numbers, oldest first; and the named rows that have joined the data."""

    def __init__(self) -> None:
        self.sets: dict[int, Given] = {}
        #: The outcome of each name.
        self.joined: dict[str, str] = {}
        #: Once two rows are seen to share a label, as the shops of one date do, none is a name.
        self.labels_repeat = False
        self._serial = 0
        self._by_name: dict[str, dict[int, None]] = {}
        self._by_cells: dict[Hashable, dict[int, None]] = {}

    def _is_named(self, row: Row) -> bool:
        return row.is_id or (row.is_name and not self.labels_repeat)

    def _see_labels(self, rows: Sequence[Row]) -> None:
        names = [row.name for row in rows if row.is_name and not row.is_id]
        self.labels_repeat |= len(set(names)) < len(names)

    def keep(self, given: Given) -> None:
        self._serial += 1
        self.sets[self._serial] = given
        self._by_name.setdefault(given.row.name, {})[self._serial] = None
        self._by_cells.setdefault(given.row.key, {})[self._serial] = None

    def withdraw(self, serial: int) -> None:
        row = self.sets.pop(serial).row
        lists: tuple[tuple[Any, Hashable], ...] = (
            (self._by_name, row.name),
            (self._by_cells, row.key),
        )
        for serials, key in lists:
            del serials[key][serial]
            if not serials[key]:
                del serials[key]

    def _named_as(self, row: Row) -> list[int]:
        serials = self._by_name.get(row.name, ()) if self._is_named(row) else ()
        return [serial for serial in serials if self._is_named(self.sets[serial].row)]

    def add(self, sets: Sequence[Given]) -> int:
        """Each replaces any older set of its name. Returns how many were dropped for room."""
        self._see_labels([given.row for given in sets])
        for given in sets:
            for older in self._named_as(given.row):
                self.withdraw(older)
            self.keep(given)
        excess = list(self.sets)[:-MOST_WAITING] if len(self.sets) > MOST_WAITING else []
        for serial in excess:
            self.withdraw(serial)
        return len(excess)

    def match(self, rows: Sequence[Row], repeats: Collection[int], training: Any) -> dict[int, int]:
        """The serial of each row's set, by the row's place. The surest rule has the first pick.
        A row that ``repeats`` an outcome may only take a set of its own name."""
        found: dict[int, int] = {}
        taken: set[int] = set()

        def take(place: int, serials: Iterable[int]) -> None:
            for serial in serials if place not in found else ():
                mine, its = rows[place], self.sets[serial].row
                other_id = mine.is_id and its.is_id and mine.name != its.name
                if serial not in taken and not other_id:
                    found[place] = serial
                    taken.add(serial)
                    return

        def with_label(row: Row, keys: Collection[Hashable]) -> Iterator[int]:
            own = () if row.label is None else self._by_name.get(row.name, ())
            if len(own) > sum(len(self._by_cells.get(key, ())) for key in keys):
                equal = (serial for key in keys for serial in self._by_cells.get(key, ()))
                return (serial for serial in equal if serial in own)
            return (serial for serial in own if self.sets[serial].row.key in keys)

        # Equal rows share one pass through their sets, which may be many.
        oldest = functools.cache(lambda key, is_id: iter(self._by_cells.get(key, ())))
        for place, row in enumerate(rows):
            by_name = row.is_id or place in repeats
            take(place, self._named_as(row) if by_name else with_label(row, [row.key]))
            take(place, oldest(row.key, False) if row.label is None else ())
        left = [place for place in range(len(rows)) if place not in found and place not in repeats]
        near: dict[Hashable, list[Hashable]] = defaultdict(list)
        if left and len(taken) < len(self.sets):
            new = {rows[place].key: rows[place].cells for place in left}
            waiting = {own.row.key: own.row.cells for own in self.sets.values()}
            keys = list(waiting)
            places = alike(training, list(new.values()), list(waiting.values()))
            near |= {key: [keys[k] for k in own] for key, own in zip(new, places, strict=True)}
        for place in left:
            take(place, with_label(rows[place], near[rows[place].key]))
        for place in left:
            take(place, oldest(rows[place].key, rows[place].is_id))
        for place in left:
            for key in near[rows[place].key]:
                take(place, oldest(key, rows[place].is_id))
        for place in left:
            named = self._named_as(rows[place])
            take(place, named if len(named) == 1 else ())
        return found

    def repeats(self, rows: Sequence[Row], outcomes: Sequence[Any]) -> dict[int, bool]:
        """The places of the rows that have joined already, and whether each has another y now.
        Only an id can show that: a label with another y is taken for another row."""
        earlier: dict[str, str] = {}
        found = {}
        for place, (row, y) in enumerate(zip(rows, outcomes, strict=True)):
            if self._is_named(row) and not is_missing(y):
                known = self.joined.get(row.name) or earlier.get(row.name)
                if known is not None and (row.is_id or _is_outcome(known, y)):
                    found[place] = not _is_outcome(known, y)
                earlier.setdefault(row.name, _outcome_text(y))
        return found

    def join(self, rows: Sequence[Row], outcomes: Sequence[Any]) -> None:
        for row, y in zip(rows, outcomes, strict=True):
            if self._is_named(row):
                self.labels_repeat |= row.name in self.joined and not row.is_id
                self.joined[row.name] = _outcome_text(y)
