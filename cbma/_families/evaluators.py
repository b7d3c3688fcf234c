"""One model's likelihood at some rows, in the forms that the kernel reads: table or bytecode."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy.special import expit

from cbma._draws_engine.bytecode import Bytecode, Scale
from cbma._draws_engine.reader import evaluate
from cbma._families.compiler import compile_bytecode
from cbma._families.family import Family
from cbma._families.wrappers import Censored, Restricted
from cbma._input.arrays import Array, Floats, Indices, as_readable, is_readable
from cbma._input.loglik import detect_rounding, type_rounding
from cbma._results.grid import Outcome

NEED_TAILS = "Quantiles, one-sided sets, censored rows and the tail score need"
# A simulated mean rests on about this many levels in all.
_MEAN_LEVELS, _GOLDEN = 2**15, (5**0.5 - 1) / 2


@functools.lru_cache(maxsize=64)
def _common_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    return np.broadcast_shapes((1, 1), *shapes)


def _broadcast(array: Array, shape: tuple[int, ...]) -> Array:
    return array if array.shape == shape else np.broadcast_to(array, shape)


class Evaluator(ABC):
    """``draws`` or ``rows`` is 1 where the likelihood broadcasts along it, until ``expand``."""

    what: str
    draws: int
    rows: int
    #: The relative error of the log-likelihoods, or 0 for clean float64.
    rounding: float
    #: The labels of the rows, the classes and the draws, where the likelihood has them.
    row_labels: Any = None
    class_labels: Any = None
    draw_labels: Any = None
    #: None for a bare array, which says nothing about y.
    outcome: Outcome | None = None
    #: Whether the evaluator can only be evaluated for all its rows, one candidate a row at a time.
    opaque = False
    #: Working memory for one row.
    row_bytes: float = 0
    #: Whether ranks and sets need none of that.
    in_place = False
    support = (-np.inf, np.inf)
    ceiling = np.inf
    #: A tail that comes from a subtraction may be off by this much.
    tail_slack = 0.0
    #: Where a flag marks each row that is censored at its own y: how to censor those, given y.
    censor: Callable[[Any, Floats], "Evaluator"] | None = None

    def _copy(self) -> Self:
        """Shallow, in a fraction of ``copy.copy``'s time."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        return copy

    def expand(self, draws: int, rows: int) -> Self:
        """The evaluator for exactly ``draws`` by ``rows``."""
        if self.draws not in (1, draws) or self.rows not in (1, rows):
            hint = ""
            if self.draws in (1, rows) or self.rows == draws:
                hint = (
                    " Draws come first: a transpose would fit, and one value for each draw needs "
                    "shape (draws, 1), as in sigma[:, None]."
                )
            raise ValueError(
                f"{self.what} has {self.draws} draws by {self.rows} rows, but must broadcast to "
                f"({draws}, {rows}).{hint}"
            )
        expanded = self._copy()
        expanded.draws, expanded.rows = draws, rows
        return expanded

    @abstractmethod
    def take(self, row_slice: slice) -> "Evaluator": ...

    @abstractmethod
    def source(self, values: Floats, points: slice, with_atoms: bool = True) -> Array | Bytecode:
        """What the kernel reads for the grid points ``points``, whose (m, g) values are given."""

    @abstractmethod
    def loglik(self, y: Floats, point: int) -> Array:
        """(T, m) log-likelihoods of one grid point, whose value in each row is ``y``."""

    def tail_points(self) -> list[Array]:
        """Quantiles near the ends of the support, where a density may have a narrow pole."""
        return []

    def atom_values(self) -> list[Floats]:
        """Each (m,) or (1,): the values of y that are known to need a verdict of their own."""
        return []

    def for_search(self) -> Self:
        """A search may land on a pole of the density, so its log-likelihoods are capped."""
        capped = self._copy()
        capped.ceiling = 1e4
        return capped

    def capped_loglik(self, y: Floats) -> Array:
        loglik = self.loglik(y, 0)
        return loglik if self.ceiling == np.inf else np.minimum(loglik, self.ceiling)

    def cdf(self, y: Floats) -> Array | None:
        """The distribution function, broadcastable to (T, m), where there is one."""
        return None

    def require_tails(self) -> None:
        raise TypeError(
            f"{self.what} is an array of log-likelihoods, which has no distribution function. "
            f"{NEED_TAILS} a likelihood object, such as cbma.Normal(loc, scale)."
        )

    def tail(self, y: Floats, upper: bool) -> Array:
        """(T, m) P(Y >= y) or P(Y <= y), where ``require_tails`` passes."""
        raise NotImplementedError

    def limits(self) -> tuple[Any, Any]:
        """The least and greatest y that can come up, for each row or for all."""
        return self.support

    def censoring(self) -> Floats | None:
        """For a censored family, (2, 2, m): the rows' lower and upper limits, and their chances of
        being censored at each."""
        return None

    def before_censoring(self) -> "Evaluator":
        return self

    def as_observed(self, y: Floats) -> "Evaluator":
        """For training rows. A new row's y is not censored by a flag, since none is known yet."""
        return self if self.censor is None else self.censor(self, y)

    def mean(self) -> Array:
        """Each draw's, broadcastable to (T, m). Without a formula it is simulated, at levels that
        cover (0, 1) evenly, so that its average over the draws is accurate."""
        draws = np.arange(self.draws)
        count = max(8, _MEAN_LEVELS // self.draws)
        levels = (np.arange(count)[:, None] + (draws + 1) * _GOLDEN % 1) / count
        return np.asarray(sum(self.variates(draws, own[:, None]) for own in levels) / count)

    def variates(self, draws: Indices, levels: Floats) -> Floats:
        """(len(draws), m) outcomes under these draws, from uniform ``levels`` that broadcast so."""
        raise NotImplementedError

    def spread(self) -> tuple[Array, Array] | None:
        """Each draw's centre and width in y, broadcastable to (T, m), where they are known."""
        return None


class ArrayEvaluator(Evaluator):
    """(T, m, G) or (chain, draw, m, G) log-likelihoods."""

    def __init__(self, array: Array, what: str, rounding: float | None = None) -> None:
        self.what, self.rounding = what, detect_rounding(array) if rounding is None else rounding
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

    def take(self, row_slice: slice) -> "ArrayEvaluator":
        rows = self.array[..., row_slice, :]
        readable = as_readable(rows.reshape(self.draws, *rows.shape[-2:]))
        return ArrayEvaluator(readable, self.what, self.rounding)

    def source(self, values: Floats, points: slice, with_atoms: bool = True) -> Array:
        return self.array[:, :, points]

    def loglik(self, y: Floats, point: int) -> Array:
        return self.array[:, :, point]


class FamilyEvaluator(Evaluator):
    def __init__(self, family: Family, what: str) -> None:
        self.family, self.what, self.outcome = family, what, family._outcome
        parameters, self.support = family._parameters, family._support
        self.row_labels, self.class_labels = family._row_labels, family._class_labels
        self.draw_labels, self.in_place = family._draw_labels, not family._has_poles
        self.rounding = max(type_rounding(array) for array in parameters.values())
        self.class_axes = {name: name in family._class_parameters for name in parameters}
        shapes = {n: a.shape[: a.ndim - self.class_axes[n]] for n, a in parameters.items()}
        try:
            shape = _common_shape(*shapes.values())
        except ValueError:
            shape = ()
        if len(shape) not in (2, 3):
            raise ValueError(
                f"The parameters of {what} have shapes {shapes}, which do not broadcast to "
                "(draws, rows). One value for each draw needs shape (draws, 1), as in sigma[:, "
                "None]."
            )
        self.draws, self.rows = math.prod(shape[:-1]), shape[-1]
        self.parameters = {
            name: self._merge_chains(array, shape[:-1], self.class_axes[name])
            for name, array in parameters.items()
        }
        # Room for the temporaries in the user's function, or in a distribution function.
        cells = sum(math.prod(array.shape[2:]) for array in self.parameters.values())
        self.row_bytes = 8.0 * self.draws * (3 + cells + len(family._class_parameters) * cells)

    @staticmethod
    def _merge_chains(array: Array, draw_shape: tuple[int, ...], class_axes: int) -> Array:
        if len(draw_shape) == 1 and array.shape[: -1 - class_axes] == draw_shape:
            return array
        array = np.atleast_1d(array)
        row_shape = array.shape[-1 - class_axes :]
        array = np.broadcast_to(array, (*draw_shape, *row_shape))
        return array.reshape(math.prod(draw_shape), *row_shape)

    def expand(self, draws: int, rows: int) -> Self:
        expanded = super().expand(draws, rows)
        expanded.parameters = {
            name: _broadcast(array, (draws, rows, *array.shape[2:]))
            for name, array in self.parameters.items()
        }
        return expanded

    def take(self, row_slice: slice) -> "FamilyEvaluator":
        taken = self._copy()
        taken.parameters = {name: array[:, row_slice] for name, array in self.parameters.items()}
        taken.rows = row_slice.stop - row_slice.start
        return taken

    def source(self, values: Floats, points: slice, with_atoms: bool = True) -> Array | Bytecode:
        if self.ceiling < np.inf and self.family._has_poles:
            return np.stack([self.capped_loglik(y) for y in values.T], axis=2)
        return self.bytecode(with_atoms)

    def bytecode(self, with_atoms: bool = True, tails: bool = False) -> Bytecode:
        return compile_bytecode(self.family, self.parameters, with_atoms, tails)

    def _run(self, y: Floats, result: int) -> Array:
        values = np.empty((self.rows, self.draws))
        evaluate(self.bytecode(tails=result > 0), y, values, result)
        return values.T

    def loglik(self, y: Floats, point: int) -> Array:
        return self._run(y, 0)

    def require_tails(self) -> None:
        if not self.family._ordered:
            raise TypeError(
                f"{self.what} is a {type(self.family).__name__}, whose classes have no order, and "
                f"so no distribution function. {NEED_TAILS} one. For ordered classes, use "
                "cbma.Ordinal."
            )

    def tail(self, y: Floats, upper: bool) -> Array:
        return self._run(y, 1 + upper)

    def limits(self) -> tuple[Any, Any]:
        lowest, highest = self.family._limits(**{n: a[0] for n, a in self.parameters.items()})
        for atom in self.atom_values():
            lowest = np.minimum(lowest, np.where(np.isfinite(atom), atom, lowest))
            highest = np.maximum(highest, np.where(np.isfinite(atom), atom, highest))
        return np.maximum(lowest, self.support[0]), np.minimum(highest, self.support[1])

    def censoring(self) -> Floats | None:
        if not isinstance(self.family, Censored):
            return None
        found = np.zeros((2, 2, self.rows))
        for place, side in enumerate(("lower", "upper")):
            found[0, place] = np.inf if place else -np.inf
            if side in self.parameters:
                found[0, place] = self.parameters[side][0]
                chances = np.exp(self.parameters[f"log_{side}_mass"]).mean(axis=0)
                found[1, place] = np.where(np.isfinite(found[0, place]), chances, 0)
        return found

    def before_censoring(self) -> Evaluator:
        if not isinstance(self.family, Censored):
            return self
        [(base, own)] = self.family._each(self.parameters)
        before = self._copy()
        before.family, before.parameters, before.support = base, own, base._support
        return before

    def mean(self) -> Array:
        with np.errstate(all="ignore"):
            mean = self.family._mean(**self._doubles())
        return super().mean() if mean is None else mean

    def variates(self, draws: Indices, levels: Floats) -> Floats:
        cells: Any = draws
        if isinstance(self.family, Restricted):
            cells = self.family.valid_cells(self.parameters["valid"], draws)
        own = {n: a[cells].astype(np.float64, copy=False) for n, a in self.parameters.items()}
        with np.errstate(all="ignore"):
            return self.family._variate(np.broadcast_to(levels, (len(draws), self.rows)), **own)

    def _doubles(self) -> dict[str, Any]:
        return {n: array.astype(np.float64, copy=False) for n, array in self.parameters.items()}

    def atom_values(self) -> list[Floats]:
        first_draw = {name: array[0] for name, array in self.parameters.items()}
        return [np.atleast_1d(atom) for atom in self.family._atom_values(**first_draw)]

    def cdf(self, y: Floats) -> Array | None:
        if self.family._class_parameters:
            return None
        return self.family._tail(y, False, **self._doubles())

    def spread(self) -> tuple[Array, Array]:
        centres, widths = [], []
        with np.errstate(all="ignore"):
            humps = self.family._humps(**self._doubles())
        for centre, width, _, scale in humps:
            if scale == Scale.LOG:
                centre, width = np.exp(centre), np.exp(centre) * width
            elif scale == Scale.LOGIT:
                centre, width = expit(centre), expit(centre) * expit(-centre) * width
            width = np.maximum(width, 1.0) if self.family._outcome.discrete else width
            centres.append(np.broadcast_to(centre, (self.draws, self.rows)))
            widths.append(np.broadcast_to(width, (self.draws, self.rows)))
        return np.vstack(centres), np.vstack(widths)
