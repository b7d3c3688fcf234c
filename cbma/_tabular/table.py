"""Reads a raw table: numbers, dates and durations as floats, and the rest as levels."""

import functools
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbma._input.arrays import Array, Floats, Indices, as_array, require_finite
from cbma._input.frames import as_named_rows, column_names, is_frame, require_columns, shape_rows
from cbma._input.labels import Hashes, check_spellings, hash_label, match_levels, scramble
from cbma._input.spelling import as_times
from cbma._tabular.columns import Column, Rule
from cbma._tabular.rules import learn_rule, read_floats
from cbma._warnings import InputWarning, warn

_COLUMNS_NAMED = 12
_PLAIN_CELLS, _ABSENT = (str, int, float, type(None)), object()


@dataclass(frozen=True)
class Cells:
    #: (m, columns of numbers, dates and durations), NaN where missing. Times are in seconds.
    numbers: Floats
    #: (m, columns of levels) their hashes. To be missing is one more level.
    levels: Hashes

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, rows: Any) -> "Cells":
        return Cells(self.numbers[rows], self.levels[rows])


def column_of(cells: Cells, place: int) -> Array:
    """A view. Places count the numbers, and then the levels."""
    count = cells.numbers.shape[1]
    return cells.numbers[:, place] if place < count else cells.levels[:, place - count]


def _array_columns(rows: Any, width: int | None, what: str) -> list[Array]:
    # Left to itself, NumPy turns a list's numbers into text where one cell is text.
    array = as_array(rows, what)
    if array.dtype.kind == "U" and isinstance(rows, list | tuple):
        array = np.array(rows, dtype=object)
    if width is None and array.ndim not in (1, 2):
        raise ValueError(f"{what} must have shape (rows, columns), not {array.shape}.")
    return list(shape_rows(array, ((*array.shape, 1)[1] if width is None else width,), what).T)


def _is_plain_number(cell: Any) -> bool:
    """None and NaN are missing ones."""
    return cell is None or (isinstance(cell, int | float) and not abs(cell) > 1e300)


def _tell(remarks: dict[Hashable, str | None], what: str) -> str | None:
    said = [f"Column {label!r} of {what} {remark}" for label, remark in remarks.items() if remark]
    more = f" So for {len(said) - _COLUMNS_NAMED} more columns." * (len(said) > _COLUMNS_NAMED)
    return " ".join(said[:_COLUMNS_NAMED]) + more or None


@dataclass(frozen=True)
class Table:
    """The columns of X, so that other rows can be read in the same way."""

    labels: tuple[Hashable, ...]
    named: bool
    rules: tuple[Rule, ...]
    #: For each column of levels, their hashes.
    levels: tuple[dict[Any, int], ...]
    #: How many of the last columns are an estimator's predictions, and what gives those for rows.
    derived: int = 0
    derive: Any = None

    @classmethod
    def of(
        cls, X: Any, reference: Any, left_out: Collection[Hashable] = ()
    ) -> tuple["Table", Cells, Cells | None]:
        """Also the cells of X and of ``reference``, whose levels it knows too. The columns
        ``left_out`` have other roles."""
        if named := is_frame(X):
            labels = tuple(label for label in column_names(X, "X") if label not in left_out)
            given = [X[label] for label in labels]
        else:
            given = [X] if hasattr(X, "iloc") else _array_columns(X, None, "X")
            labels = tuple(f"x{j}" for j in range(len(given)))
        if not given:
            raise ValueError(f"X has no columns{' to predict from' * bool(left_out)}.")
        rules, remarks, kinds, is_sparse = [], {}, [], False
        for label, values in zip(labels, given, strict=True):
            column = Column.of(values, what := f"Column {label!r} of X")
            rule, remarks[label] = learn_rule(label, values, column, what)
            rules.append(rule)
            kinds.append(column.kind or "levels")
            is_sparse |= column.filled_count == 1 < len(column.values) - 1
        # Where one row alone fills a column, a new row may fill a blank one. It must then stand out
        # as that row does, or coverage would be lost.
        for j, label in enumerate(labels if is_sparse else ()):
            if rules[j].kind == "blank":
                rules[j], remarks[label] = Rule(kinds[j]), None
        if len(given[0]) == 0:
            raise ValueError("X has no rows.")
        table = cls(labels, named, tuple(rules), tuple({} for r in rules if r.kind == "levels"))
        if not table.names:
            raise ValueError("Every column of X is blank.")
        cells, others = table._cells(dict(zip(labels, given, strict=True)), "X", "all")[0], None
        table = table.fitted_to(cells)
        for label, levels in zip(table.labels_of(levels=True), table.levels, strict=True):
            remarks[label] = remarks[label] or check_spellings(list(levels))
        told = [_tell(remarks, "X")]
        if any(rule.from_text for rule in rules):
            told.append("A column of a categorical type is always read as categories.")
        if reference is not None:
            others, warning = table._cells(
                table._columns(reference, "reference"), "reference", "new"
            )
            told.append(warning)
        if any(told):
            warn(InputWarning, " ".join(filter(None, told)))
        return table, cells, others

    def fitted_to(self, cells: Cells) -> "Table":
        columns = dict(zip(self.labels_of(levels=False), cells.numbers.T, strict=True))
        times = {label for label in columns if self.rule_of[label].kind != "numbers"}
        rules = (
            r.fitted_to(columns[label]) if label in times else r
            for label, r in self.rule_of.items()
        )
        return replace(self, rules=tuple(rules))

    @functools.cached_property
    def names(self) -> list[Hashable]:
        """In the order of ``Cells``: the columns of numbers and times, then those of levels."""
        return [*self.labels_of(levels=False), *self.labels_of(levels=True)]

    @property
    def is_date(self) -> Array:
        """For each column of numbers and times."""
        kinds = (rule.kind for rule in self.rules if rule.kind not in ("levels", "blank"))
        return np.array([kind == "dates" for kind in kinds], dtype=bool)

    def labels_of(self, levels: bool) -> list[Hashable]:
        """Of the columns of levels, or of the others that are used."""
        kinds = ("levels",) if levels else ("numbers", "dates", "durations")
        return [label for label, r in zip(self.labels, self.rules, strict=True) if r.kind in kinds]

    def read(self, rows: Any, what: str) -> tuple[Cells, str | None]:
        """Also what to warn of."""
        if self.named and type(rows) is dict and (cells := self._plain_row(rows)) is not None:
            return cells, None
        return self._cells(self._columns(rows, what), what, None)

    def _plain_row(self, row: dict[Hashable, Any]) -> Cells | None:
        """One row of Python's numbers and of known levels, as a service sends. Making a frame of it
        would take longer than its set. None for anything else."""
        if all(type(cell) is list and len(cell) == 1 for cell in row.values()):
            row = {label: cell[0] for label, cell in row.items()}
        if not all(isinstance(cell, _PLAIN_CELLS) for cell in row.values()):
            return None
        numbers, hashes, known = [], [], iter(self.levels)
        for label, rule in zip(self.labels, self.rules, strict=True):
            cell = row.get(label, _ABSENT)
            if rule.kind == "levels" and cell in (levels := next(known)):
                hashes.append(levels[cell])
            elif (
                rule.kind == "numbers"
                and rule.unit != "%"
                and not rule.is_unit_in_doubt
                and _is_plain_number(cell)
            ):
                numbers.append(cell)
            elif rule.kind != "blank":
                return None
        return Cells(np.array([numbers], dtype=np.float64), np.array([hashes], dtype=np.uint64))

    def _columns(self, rows: Any, what: str) -> dict[Hashable, Any]:
        own = self.labels[: len(self.labels) - self.derived]
        derived = self.labels[::-1][: self.derived]
        names = [name for name in self.names if name not in derived]
        rows = as_named_rows(rows, names, what) if self.named else rows
        if self.named and is_frame(rows):
            require_columns(tuple(rows.columns), names, what)
            columns = {label: rows[label] for label in names}
        else:
            columns = dict(zip(own, _array_columns(rows, len(own), what), strict=True))
        return columns | dict(
            zip(derived, self.derive(rows, what).T[::-1] if derived else (), strict=True)
        )

    @functools.cached_property
    def rule_of(self) -> dict[Hashable, Rule]:
        return dict(zip(self.labels, self.rules, strict=True))

    @functools.cached_property
    def levels_of(self) -> dict[Hashable, dict[Any, int]]:
        return dict(zip(self.labels_of(levels=True), self.levels, strict=True))

    def read_column(
        self, label: Hashable, cells: Any, what: str, learn: str | None = None
    ) -> tuple[Any, str | None]:
        """Its floats or its hashes, and what to warn of."""
        rule, place = self.rule_of[label], f"Column {label!r} of {what}"
        column = Column.of(cells, place, as_cells=rule.kind == "levels")
        if rule.kind == "levels":
            return _hash_levels(column.levels(), self.levels_of[label], learn)
        return read_floats(column, rule, place)

    def levels_in(self, rows: Any, label: Hashable) -> list[Any]:
        return Column.of(self._columns(rows, "new")[label], "new", as_cells=True).levels()

    def shown(self, label: Hashable, numbers: Floats) -> Array:
        """A column's floats as the numbers, dates or durations that they stand for."""
        kind = self.rule_of[label].kind
        return numbers if kind == "numbers" else as_times(numbers, kind)

    def _cells(
        self, given: dict[Hashable, Any], what: str, learn: str | None
    ) -> tuple[Cells, str | None]:
        """It may ``learn`` "all" levels, or the "new" ones that match no known level."""
        count, remarks, read = len(next(iter(given.values()))), {}, {}
        for label in (label for label, rule in self.rule_of.items() if rule.kind != "blank"):
            read[label], remarks[label] = self.read_column(label, given[label], what, learn)
        floats, hashes = ([read[own] for own in self.labels_of(levels)] for levels in (False, True))
        numbers = np.array(floats, dtype=np.float64).reshape(len(floats), count).T
        require_finite(np.where(np.isnan(numbers), 0, numbers), what, self.labels_of(levels=False))
        levels = np.array(hashes, dtype=np.uint64).reshape(len(hashes), count).T
        return Cells(numbers, np.ascontiguousarray(levels)), _tell(remarks, what)


def _hash_levels(
    levels: Sequence[Any], known: dict[Any, int], learn: str | None
) -> tuple[list[int], str | None]:
    unseen = [level for level in dict.fromkeys(levels) if level not in known]
    matched, warning = match_levels(unseen, known) if unseen and learn != "all" else ({}, None)
    hashes = {level: hash_label(level) for level in unseen if level not in matched}
    if learn:
        known.update(hashes)
    hashes |= {level: known[twin] for level, twin in matched.items()}
    return [known[level] if level in known else hashes[level] for level in levels], warning


def _hash_rows(rows: Cells, labels: Sequence[Hashable]) -> Hashes:
    """They ignore the order of rows and of columns, and a number's units. ``labels`` names the
    number columns, and then the others."""
    ranks = [np.unique(column, return_inverse=True)[1] for column in rows.numbers.T]
    columns = [scramble(column.astype(np.uint64) + 1) for column in (*ranks, *rows.levels.T)]
    # Each column is told apart by its contents, or else rows (0, 1) and (1, 0) would hash alike.
    salts = [int(column.sum()) for column in columns]
    alike, keys = Counter(salts), np.zeros(len(rows), dtype=np.uint64)
    for column, salt, label in zip(columns, salts, labels, strict=True):
        # Asking for counts makes NumPy sort, which is quicker here than its hash table.
        if alike[salt] > 1 and np.unique(column, return_counts=True)[1].max() > 1:
            salt = hash_label(label)
        keys += scramble(column ^ np.uint64(salt))
    return keys


def choose_inducing_points(rows: Cells, labels: Sequence[Hashable], count: int) -> Cells:
    """The distinct rows with the least hashes, on which a Matérn term is projected."""
    return rows.take(np.unique(_hash_rows(rows, labels), return_index=True)[1][:count])


def shuffled(rows: Cells, labels: Sequence[Hashable], y: Floats) -> Indices:
    """A random order, which is the same whatever order the rows came in."""
    # This generator's stream never changes.
    return np.lexsort((y, _hash_rows(rows, labels)))[np.random.RandomState(0).permutation(len(y))]
