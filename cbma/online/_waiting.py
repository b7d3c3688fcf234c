"""The sets that wait for outcomes, and which row each outcome is for."""

import functools
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cbma._input.arrays import Array, Floats, as_column, is_missing
from cbma._input.cells import cell_key, cells_of, label_codes
from cbma._input.frames import index_of, warn_if_reordered
from cbma._results.grid import Outcome
from cbma._results.pieces import Pieces
from cbma.online._likeness import alike, is_rounded
from cbma.sets import PredictionSets
from cbma.tabular._reading.hashes import hash_label

MOST_WAITING = 100_000


def text_of(label: Any, is_id: bool = False) -> str:
    """Equal for equal labels, and saved whatever their type. An id is not a pandas label."""
    return f"{'id ' * is_id}{hash_label(cell_key(label)):x}"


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
            keys, places = (
                list(waiting),
                alike(training, list(new.values()), list(waiting.values())),
            )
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
