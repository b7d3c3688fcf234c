"""Turns the user's rows into a design's columns and each variance function's whitening."""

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
    frame_matrix,
    is_categorical,
    is_frame,
    shape_rows,
)
from cbma._warnings import InputWarning, RowError, warn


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


class Inputs(ABC):
    #: The name of each design column.
    labels: Sequence[Hashable]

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
    labels: Sequence[Hashable]
    #: Each variance function, under the name of the first model that has it.
    variances: dict[Hashable, Callable[[Any], Any]]

    def __reduce__(self) -> tuple[Any, ...]:
        # A variance function is usually a lambda, which pickle alone refuses.
        return _load_inputs, (cloudpickle.dumps(vars(self)),)

    def only(self, columns: Indices) -> Inputs:
        used, labels = ([own[j] for j in columns] for own in (self.used, self.labels))
        return replace(self, used=used, labels=labels, variances={})

    def read(self, rows: Any, what: str) -> Rows:
        if self.names is not None:
            rows = as_named_rows(rows, self.names, what)
        if self.names is not None and is_frame(rows):
            matrix = frame_matrix(rows, self.labels, what)
        else:
            matrix = shape_rows(as_numbers(rows, what), (self.width,), what)
            if len(self.used) < self.width:
                matrix = matrix[:, self.used]
            require_finite(matrix, what, self.used if self.names is None else self.labels)
        return Rows(
            len(matrix), lambda row_slice: (matrix[row_slice], self._whitening(matrix[row_slice]))
        )

    def read_training(self, X: Any) -> tuple[Array, Floats]:
        """The design's columns and the whitening, with the checks that are made only once."""
        matrix, whitening = self.read(X, "X").block(slice(None))
        for name in self.labels if self.names is not None else ():
            if not is_categorical(X[name]):
                continue
            categories = categories_of(X[name]) or np.unique(matrix[:, self.labels.index(name)])
            if len(categories) > 2:
                warn(
                    InputWarning,
                    f"Column {name!r} of X is categorical, but its {len(categories)} levels were "
                    "read as numbers. For an effect at each level, use from_formulas or from_data; "
                    "to keep the numbers, convert the column with .astype(float).",
                )
        if not self.variances:
            return matrix, whitening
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
        return matrix, whitening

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

        return pandas.DataFrame(copy, columns=list(self.names))


def _load_inputs(pickled: bytes) -> MatrixInputs:
    return MatrixInputs(**cloudpickle.loads(pickled))
