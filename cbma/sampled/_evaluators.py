"""One model's likelihood at some rows, in the forms that the kernel reads: table or formula."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from cbma._input.arrays import Array, Floats, as_readable, is_readable, rounding_of
from cbma._results.grid import Outcome
from cbma.sampled import _tables
from cbma.sampled._family import Family
from cbma.sampled._formula import Formula, compile_formula


class Evaluator(ABC):
    """``draws`` or ``rows`` is 1 where the likelihood broadcasts along it, until ``expand``."""

    what: str
    draws: int
    rows: int
    #: The relative precision of the user's numbers.
    rounding: float
    #: None for a bare array, which says nothing about y.
    outcome: Outcome | None = None
    #: Whether the evaluator can only be evaluated for all its rows, one candidate a row at a time.
    opaque = False
    #: Working memory for one row.
    row_bytes: float = 0

    def expand(self, draws: int, rows: int) -> Self:
        """The evaluator for exactly ``draws`` by ``rows``."""
        if self.draws not in (1, draws) or self.rows not in (1, rows):
            hint = ""
            if self.draws in (1, rows) or self.rows == draws:
                hint = (
                    " Draws come first: a transpose would fit, and one value a draw needs "
                    "shape (draws, 1), as in sigma[:, None]."
                )
            raise ValueError(
                f"{self.what} has {self.draws} draws by {self.rows} rows, but must broadcast to "
                f"({draws}, {rows}).{hint}"
            )
        expanded = copy.copy(self)
        expanded.draws, expanded.rows = draws, rows
        return expanded

    @abstractmethod
    def take(self, span: slice) -> "Evaluator": ...

    @abstractmethod
    def source(self, values: Floats, points: slice) -> Array | Formula:
        """What the kernel reads for the grid points ``points``, whose (m, g) values are given."""

    @abstractmethod
    def loglik(self, y: Floats, point: int) -> Array:
        """(T, m) log-likelihoods of one grid point, whose value in each row is ``y``."""

    def tail_points(self) -> list[Array]:
        """Quantiles near the ends of the support, where a density may have a narrow pole."""
        return []

    def for_search(self) -> "Evaluator":
        return self

    def cdf(self, y: Floats) -> Array | None:
        """The distribution function, broadcastable to (T, m), where there is one."""
        return None

    def spread(self) -> tuple[Array, Array] | None:
        """Each draw's centre and width in y, broadcastable to (T, m), where they are known."""
        return None


class ArrayEvaluator(Evaluator):
    """(T, m, G) or (chain, draw, m, G) log-likelihoods."""

    def __init__(self, array: Array, what: str) -> None:
        self.what, self.rounding = what, rounding_of(array)
        self.draws, (self.rows, self.points) = math.prod(array.shape[:-2]), array.shape[-2:]
        if array.ndim == 4 and (
            1 in array.shape[:2] or array.strides[0] == array.shape[1] * array.strides[1]
        ):
            array = array.reshape(self.draws, self.rows, self.points)
        self.array = array
        in_place = array.ndim == 3 and is_readable(array)
        self.row_bytes = 0 if in_place else 16.0 * self.draws * self.points

    def expand(self, draws: int, rows: int) -> Self:
        if self.rows != rows:
            raise ValueError(f"{self.what} has {self.rows} new rows, but another model has {rows}.")
        return self

    def take(self, span: slice) -> "ArrayEvaluator":
        rows = self.array[..., span, :]
        taken = ArrayEvaluator(as_readable(rows.reshape(self.draws, *rows.shape[-2:])), self.what)
        taken.rounding = self.rounding
        return taken

    def source(self, values: Floats, points: slice) -> Array:
        return self.array[:, :, points]

    def loglik(self, y: Floats, point: int) -> Array:
        return self.array[:, :, point]


class FamilyEvaluator(Evaluator):
    def __init__(self, family: Family, what: str) -> None:
        self.family, self.what, self.outcome = family, what, family._outcome
        parameters = family._parameters
        self.rounding = max(rounding_of(array) for array in parameters.values())
        # Only a categorical family's first parameter has an axis for the classes.
        first = next(iter(parameters))
        self.class_axes = {name: family._by_class and name == first for name in parameters}
        shapes = {n: a.shape[: a.ndim - self.class_axes[n]] for n, a in parameters.items()}
        try:
            shape = np.broadcast_shapes((1, 1), *shapes.values())
        except ValueError:
            shape = ()
        if len(shape) not in (2, 3):
            raise ValueError(
                f"The parameters of {what} have shapes {shapes}, which do not broadcast to "
                "(draws, rows). One value a draw needs shape (draws, 1), as in sigma[:, None]."
            )
        self.draws, self.rows = math.prod(shape[:-1]), shape[-1]
        self.parameters = {
            name: self._merge_chains(array, shape[:-1], self.class_axes[name])
            for name, array in parameters.items()
        }
        varying = [
            array[0, 0].size for array in self.parameters.values() if array.size > self.draws
        ]
        # Room for the temporaries in the user's function, or in a distribution function.
        self.row_bytes = 8.0 * self.draws * (3 + sum(varying))

    @staticmethod
    def _merge_chains(array: Array, draw_shape: tuple[int, ...], class_axes: int) -> Array:
        array = np.atleast_1d(array)
        row_shape = array.shape[-1 - class_axes :]
        array = np.broadcast_to(array, (*draw_shape, *row_shape))
        return array.reshape(math.prod(draw_shape), *row_shape)

    def expand(self, draws: int, rows: int) -> Self:
        expanded = super().expand(draws, rows)
        expanded.parameters = {
            name: np.broadcast_to(array, (draws, rows, *array.shape[2:]))
            for name, array in self.parameters.items()
        }
        return expanded

    def take(self, span: slice) -> "FamilyEvaluator":
        taken = copy.copy(self)
        taken.parameters = {name: array[:, span] for name, array in self.parameters.items()}
        taken.rows = span.stop - span.start
        return taken

    def source(self, values: Floats | None = None, points: slice | None = None) -> Formula:
        return compile_formula(self.family, self.parameters)

    def loglik(self, y: Floats, point: int) -> Array:
        result = np.empty((self.rows, self.draws))
        _tables.evaluate(self.source(), y, result)
        return result.T

    def _doubles(self) -> dict[str, Any]:
        return {n: array.astype(np.float64, copy=False) for n, array in self.parameters.items()}

    def cdf(self, y: Floats) -> Array | None:
        if self.family._by_class:
            return None
        nearest = self.family._inside(y)[0]
        with np.errstate(over="ignore"):
            return (y >= self.family._support[0]) * self.family._cdf(nearest, **self._doubles())

    def spread(self) -> tuple[Array, Array]:
        centre, width, _ = map(np.asarray, self.family._landmarks(**self._doubles()))
        if self.family._log_scale:
            return np.exp(centre), np.exp(centre) * width
        return centre, np.maximum(width, 1.0) if self.family._outcome.discrete else width
