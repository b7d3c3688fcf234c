"""Turns the user's rows into a design's columns and each variance function's whitening."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np

from cbma._conjugate.linear_fit import Design
from cbma._input.arrays import (
    Array,
    Floats,
    Indices,
    as_array,
    as_column,
    as_numbers,
    filled,
    require_finite,
    show_number,
)
from cbma._input.covariates import dependent_output
from cbma._input.frames import (
    as_named_rows,
    categories_of,
    is_categorical,
    is_frame,
    require_columns,
    shape_rows,
)
from cbma._input.groups import known_codes
from cbma._input.labels import check_levels, check_spellings, distinct_labels
from cbma._warnings import InputWarning, RowError, warn

#: The levels of each column that has them, by its position in X.
Levels = dict[int, list[Any]]


@dataclass
class Rows:
    """``block`` gives a slice's design columns, and its whitening with a first column of ones."""

    count: int
    block: Callable[[slice], tuple[Array, Floats]]

    def among(self, columns: Indices, design: Design) -> "Rows":
        """From rows that have only these of a design's columns, and no variance function."""

        def block(row_slice: slice) -> tuple[Array, Floats]:
            own = self.block(row_slice)[0]
            matrix = np.tile(design.origin[1:], (len(own), 1))
            matrix[:, columns] = own
            return matrix, np.ones((len(own), design.whitening.shape[1]))

        return Rows(self.count, block)


@dataclass(frozen=True)
class Columns:
    """X's columns and their coefficients. A column of levels has one for each but the first."""

    names: tuple[Hashable, ...]
    labels: tuple[Hashable, ...]
    #: The column of each coefficient, and the coefficient of each of the design's columns.
    owners: Indices
    places: Indices

    @classmethod
    def of(cls, names: Sequence[Hashable], levels: Levels, used: Sequence[int]) -> "Columns":
        labels = [
            [f"{name}[T.{level}]" for level in levels[j][1:]] or [name] if j in levels else [name]
            for j, name in enumerate(names)
        ]
        owners = np.repeat(np.arange(len(names)), list(map(len, labels)))
        places = np.flatnonzero(np.isin(owners, used))
        return cls(tuple(names), tuple(itertools.chain(*labels)), owners, places)


def read_levels(X: Any, name: Hashable) -> list[Any] | None:
    """Of a frame's column of text or categories."""
    column, what = X[name], f"Column {name!r} of X"
    if (listed := categories_of(column)) or getattr(column.dtype, "kind", "O") in "biuf":
        return listed
    cells = as_array(column, what)
    levels = distinct_labels(cells)
    if is_categorical(column):
        return sorted(levels, key=str)
    if not levels or not all(isinstance(level, str) for level in levels):
        return None
    way_out = "give it a categorical type, if they really are categories"
    if remark := check_levels(cells.tolist(), what, way_out) or check_spellings(levels):
        warn(InputWarning, f"{what} {remark}")
    return sorted(levels)


class Inputs(ABC):
    @abstractmethod
    def read(self, rows: Any, what: str) -> Rows: ...

    @abstractmethod
    def only(self, columns: Indices) -> "Inputs":
        """What reads these design columns, and nothing else."""


@dataclass(frozen=True)
class MatrixInputs(Inputs):
    """X as an array or a frame. The design is its ``used`` columns, and no others are checked."""

    names: tuple[Hashable, ...] | None
    width: int
    used: list[int]
    levels: Levels
    #: Each variance function, under the name of the first model that has it.
    variances: dict[Hashable, Callable[[Any], Any]]

    def __reduce__(self) -> tuple[Any, ...]:
        # A variance function is usually a lambda, which pickle alone refuses.
        return _load_inputs, (cloudpickle.dumps(vars(self)),)

    @property
    def owners(self) -> Indices:
        """The position in X of each design column."""
        widths = [max(len(self.levels.get(j, ())) - 1, 1) for j in self.used]
        return np.repeat(np.array(self.used, np.intp), widths)

    def only(self, columns: Indices) -> Inputs:
        return replace(self, used=np.unique(self.owners[columns]).tolist(), variances={})

    def cells(self, rows: Any, what: str) -> Array:
        """The used columns, with each level as its position."""
        rows = rows if self.names is None else as_named_rows(rows, self.names, what)
        if self.names is None or not (self.levels or is_frame(rows)):
            matrix = shape_rows(as_numbers(rows, what), (self.width,), what)
            matrix = matrix[:, self.used] if len(self.used) < self.width else matrix
        else:
            if not is_frame(rows):
                table = shape_rows(np.array(rows, dtype=object), (self.width,), what)
                rows = dict(zip(self.names, table.T, strict=True))
            present = tuple(rows.columns if is_frame(rows) else rows)
            require_columns(present, [self.names[j] for j in self.used], what)
            matrix = np.empty((len(rows if is_frame(rows) else table), len(self.used)))
            for place, j in enumerate(self.used):
                column, own = rows[self.names[j]], f"Column {self.names[j]!r} of {what}"
                if j in self.levels:
                    matrix[:, place] = known_codes(as_array(column, own), self.levels[j], own)
                else:
                    matrix[:, place] = as_numbers(column, own)
        require_finite(matrix, what, [self.names[j] if self.names else j for j in self.used])
        return matrix

    def design(self, cells: Array) -> Array:
        if not self.levels:
            return cells
        owners = self.owners
        matrix = cells[:, np.searchsorted(self.used, owners)]
        has_levels = np.isin(owners, list(self.levels))
        level = np.arange(len(owners)) - np.searchsorted(owners, owners) + 1
        return np.where(has_levels, matrix == level, matrix)

    def read(self, rows: Any, what: str) -> Rows:
        cells = self.cells(rows, what)
        return Rows(len(cells), lambda run: (self.design(cells[run]), self._whitening(cells[run])))

    def training_whitening(self, matrix: Array) -> Floats:
        """From the training rows' cells, with the check that is made only once."""
        whitening = self._whitening(matrix)
        if not self.variances:
            return whitening
        remedy = "Compute any statistic, such as a mean or a maximum, once, outside the function."
        try:
            changed = dependent_output(
                lambda rows: self._whitening(matrix[rows]), whitening, [matrix], 1e-6 * whitening
            )
        except ValueError as error:
            message = f"A variance function fails on some training rows alone ({error}). {remedy}"
            raise ValueError(message) from error
        if changed is not None:
            raise ValueError(
                f"The variance function of model {list(self.variances)[changed - 1]!r} is not per "
                f"row: a row's variance depends on the other rows in its batch. {remedy}"
            )
        return whitening

    def _whitening(self, matrix: Array) -> Floats:
        whitening = filled((len(matrix), 1 + len(self.variances)), 1)
        for position, (model, variance) in enumerate(self.variances.items(), start=1):
            what = f"The variance function of model {model!r}"
            given = variance(self._present(matrix))
            given = np.full(len(matrix), given) if np.ndim(given) == 0 else given
            values = as_numbers(as_column(given, what, len(matrix), "X"), what).astype(np.float64)
            bad = np.flatnonzero(~((values > 0) & (values < np.inf)))
            if len(bad):
                found = f"{what} gives {show_number(values[bad[0]])} in"
                raise RowError(found, int(bad[0]), ". A variance must be positive and finite.")
            whitening[:, position] = values**-0.5
        return whitening

    def _present(self, matrix: Array) -> Any:
        copy = np.array(matrix, dtype=np.float64)
        if self.names is None:
            return copy
        import pandas

        frame = pandas.DataFrame(copy, columns=list(self.names))
        for j, levels in self.levels.items():
            frame.isetitem(j, pandas.Categorical.from_codes(copy[:, j].astype(np.intp), levels))
        return frame


def _load_inputs(pickled: bytes) -> MatrixInputs:
    return MatrixInputs(**cloudpickle.loads(pickled))
