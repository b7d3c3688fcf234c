"""What the built-in likelihood families share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from cbma._draws_engine.bytecode import Hump, Scale
from cbma._families.compiler import where
from cbma._input.arrays import (
    LEAST_POSITIVE,
    Array,
    Floats,
    as_numbers,
    as_readable,
    first_where,
    row_blocks,
    show_number,
)
from cbma._input.xarrays import (
    draw_labels_of,
    is_labelled,
    order_parameter,
    require_same_draws,
    require_same_order,
)
from cbma._results.grid import Outcome
from cbma._warnings import RowError

Landmarks = tuple[Any, Any, Any]

_CACHED_CELLS = 2**16
_GREATEST = float(np.finfo(np.float64).max)


@dataclass(frozen=True)
class Domain:
    """The closed range that a parameter must lie in."""

    lowest: float
    highest: float
    words: str

    def surely_holds(self, array: Array) -> bool:
        """By one pass over the array's memory."""
        if array.size == 0:
            return True
        if self is REAL:
            # A sum is finite only if every term is. einsum's is twice as quick as ``sum``.
            return math.isfinite(np.einsum(array, range(array.ndim), ()))
        blocks = [array]
        if array.size > _CACHED_CELLS:
            by_draw = array.T if array.flags.f_contiguous else array
            blocks = [by_draw[run] for run in row_blocks(len(by_draw), by_draw[0].size, 1)]
        return all(self.lowest <= float(b.min()) and float(b.max()) <= self.highest for b in blocks)

    def require(self, array: Array, what: str, row_axis: int = -1) -> None:
        if self.surely_holds(array):
            return
        lowest, highest = np.float64(self.lowest), np.float64(self.highest)
        place = first_where(array, lambda block: ~((lowest <= block) & (block <= highest)))
        if place is None:
            return
        found = f"{what} is {show_number(array[place])}"
        if len(place) < -row_axis:
            raise ValueError(f"{found}. It must be {self.words}.")
        draw = place[:row_axis]
        at = f" at draw {draw[0] if len(draw) == 1 else draw}," if draw else " at"
        if array.shape[row_axis] == 1 and draw:
            raise ValueError(f"{found}{at[:-1]}. It must be {self.words}.")
        raise RowError(found + at, place[row_axis], f". It must be {self.words}.")


REAL = Domain(-_GREATEST, _GREATEST, "finite")
POSITIVE = Domain(LEAST_POSITIVE, _GREATEST, "positive and finite")
NON_NEGATIVE = Domain(0, _GREATEST, "finite and not negative")
PROBABILITY = Domain(0, 1, "a probability, from 0 to 1")
LOG_WEIGHT = Domain(-np.inf, _GREATEST, "finite or -inf")
WHOLE = Domain(0, 2.0**53, "a whole number, and not negative")
LIMIT = Domain(-np.inf, np.inf, "a number, or infinite for no limit")


def require_one(family: str, p: Any, logit: Any) -> None:
    if (p is None) == (logit is None):
        raise TypeError(f"{family} takes exactly one of p= and logit=.")


def same_for_all_draws(array: Array, what: str) -> Array:
    """A parameter that is part of the data, as (rows,) or a single number."""
    by_row = array[(0,) * max(array.ndim - 1, 0)] if array.size else array
    if array.ndim > 1 and np.any(array != by_row):
        raise ValueError(f"{what} may differ between rows, but not between draws.")
    return np.asarray(by_row)


class Family(ABC):
    """A likelihood whose parameters broadcast to (draws, rows).

    Its formulas are plain NumPy and ``operations``, which ``compiler`` turns into bytecode.
    docs/architecture.md says how to add one. Its density has one mode, or lists several ``_humps``.
    """

    _outcome = Outcome()
    _support = (-np.inf, np.inf)
    #: The scale of the centre and width that ``_landmarks`` gives.
    _scale = Scale.LINEAR
    #: The parameters with a last axis that y indexes. They come first.
    _class_parameters: tuple[str, ...] = ()
    #: Whether ``_log_density`` also takes the log of the first one's normaliser, as ``log_total``.
    _needs_log_total = False
    #: For a family of classes, which of ``simd.CLASS_FORMS`` its parameters have.
    _class_form: str | None = None
    #: Whether the density can be infinite at an end of the support.
    _has_poles = False
    #: Whether the outcomes have an order, and so a distribution function.
    _ordered = True
    _parameters: dict[str, Array]
    #: The labels of the rows, the classes and the draws, where an xarray parameter has them.
    _row_labels: Any = None
    _class_labels: Any = None
    _draw_labels: Any = None

    def __init__(self, **parameters: tuple[Any, Domain]) -> None:
        self._parameters = {
            name: self._read(name, value, domain) for name, (value, domain) in parameters.items()
        }

    def _read(self, name: str, value: Any, domain: Domain | None, by_class: bool = False) -> Array:
        what = f"{type(self).__name__}'s {name}"
        if is_labelled(value):
            self._label_draws(draw_labels_of(value, None))
            value, rows, classes = order_parameter(value, by_class, what)
            self._label_rows(rows)
            self._class_labels = classes if by_class else self._class_labels
        array = as_readable(as_numbers(value, what))
        if by_class and (array.ndim == 0 or array.shape[-1] == 0):
            raise ValueError(f"{what} needs a last axis over the classes.")
        if domain is not None:
            domain.require(array, what, row_axis=-1 - by_class)
        return array

    def _label_rows(self, labels: Any) -> None:
        if labels is not None:
            require_same_order([self._row_labels, labels], f"{type(self).__name__}'s parameters")
            self._row_labels = labels

    def _label_draws(self, labels: Any) -> None:
        what = f"{type(self).__name__}'s parameters"
        self._draw_labels = require_same_draws([self._draw_labels, labels], what)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}: {array.shape}" for name, array in self._parameters.items())
        return f"<cbma.{type(self).__name__} {shapes}>"

    @property
    def _structure(self) -> Hashable:
        """Equal for families whose formulas are the same."""
        return type(self)

    @abstractmethod
    def _log_density(self, y: Any, *args: Any, **parameters: Any) -> Any:
        """For y in the support, leaving ``_atoms`` out."""

    def _landmarks(self, *args: Any, **parameters: Any) -> Landmarks:
        """Each draw's centre, the width of its narrowest feature, and its one mode."""
        return 0.0, 1.0, 0.0

    def _humps(self, **parameters: Any) -> list[Hump]:
        return [Hump(*self._landmarks(**parameters), self._scale)]

    def _limits(self, **parameters: Any) -> tuple[Any, Any]:
        """The ends of the support, where they differ between rows."""
        return self._support

    def _atom_values(self, **parameters: Any) -> list[Any]:
        """The values of y whose probability ``_log_density`` does not give."""
        return []

    def _log_prob(self, y: Any, **parameters: Any) -> Any:
        """For y in the support: the log of an atom's mass, and ``_log_density`` elsewhere."""
        return self._log_density(y, **parameters)

    def _log_mass(self, y: Any, **parameters: Any) -> Any:
        """log P(Y = y), for any y that is whole where the outcome is."""
        if not self._outcome.discrete:
            return -np.inf
        return self._within_support(self._log_prob, y, parameters)

    def _within_support(self, formula: Callable[..., Any], y: Any, parameters: Any) -> Any:
        """A formula for y in the support, made -inf outside it."""
        lowest, highest = self._support
        value = formula(y, **parameters)
        value = value if lowest == -np.inf else where(np.less(y, lowest), -np.inf, value)
        return value if highest == np.inf else where(np.less(highest, y), -np.inf, value)

    def _cdf(self, y: Any, *args: Any, **parameters: Any) -> Any:
        """P(Y <= y) for y in the support. Only a family whose outcomes are ordered has one."""
        raise TypeError("Class labels have no distribution function.")

    def _sf(self, y: Any, *args: Any, **parameters: Any) -> Any:
        """P(Y > y). A family that can keep its digits in the far tail does so."""
        return 1 - self._cdf(y, **parameters)

    def _tail(self, y: Any, above: bool, **parameters: Any) -> Any:
        """P(Y > y) or P(Y <= y), for any y."""
        lowest, highest = self._support
        nearest = np.floor(y) if self._outcome.discrete else y
        nearest = np.minimum(np.maximum(nearest, lowest), highest)
        with np.errstate(all="ignore"):
            inside = (self._sf if above else self._cdf)(nearest, **parameters)
        return inside if lowest == -np.inf else where(np.less(y, lowest), float(above), inside)

    def _closed_tail(self, y: Any, upper: bool, /, **parameters: Any) -> Any:
        """P(Y >= y) or P(Y <= y), which both hold y's own mass."""
        if upper and self._outcome.discrete:
            return self._tail(y - 1, True, **parameters)
        tail = self._tail(y, upper, **parameters)
        has_atoms = upper and self._atom_values(**parameters)
        return tail + np.exp(self._log_mass(y, **parameters)) if has_atoms else tail

    def _mean(self, *args: Any, **parameters: Any) -> Any:
        """Each draw's mean: NaN where there is none, and None where it has no formula."""
        return None

    def _variate(self, level: Any, *args: Any, **parameters: Any) -> Any:
        """A random y from a uniform ``level``: for all but the wrappers, its quantile."""
        raise NotImplementedError

    def _log_tail(self, y: Any, above: bool, **parameters: Any) -> Any:
        with np.errstate(divide="ignore"):
            return np.log(self._tail(y, above, **parameters))

    def _inside(self, y: Any) -> tuple[Floats, Array]:
        """The nearest values in the support, and where they are y itself."""
        y = as_numbers(y, "y").astype(np.float64)
        nearest = np.clip(np.floor(y) if self._outcome.discrete else y, *self._support)
        return nearest, (nearest == y) | np.isnan(y)

    def _doubles(self) -> dict[str, Array]:
        return {n: array.astype(np.float64, copy=False) for n, array in self._parameters.items()}

    def _at(self, y: Floats) -> dict[str, Array]:
        """The parameters, with class y picked out of those that have classes."""
        parameters = self._doubles()
        if self._needs_log_total:
            parameters["log_total"] = logsumexp(parameters[self._class_parameters[0]], axis=-1)
        for name in self._class_parameters:
            values = parameters[name]
            shape = np.broadcast_shapes(y.shape, values.shape[:-1])
            labels = np.broadcast_to(np.nan_to_num(y), shape).astype(np.intp)[..., None]
            values = np.broadcast_to(values, (*shape, values.shape[-1]))
            parameters[name] = np.take_along_axis(values, labels, axis=-1)[..., 0]
        return parameters

    def log_prob(self, y: Any) -> Floats:
        """The log density or log mass at y, broadcast against the parameters.

        Returns
        -------
        array
            -inf outside the support.
        """
        nearest, inside = self._inside(y)
        with np.errstate(all="ignore"):
            return np.where(inside, self._log_prob(nearest, **self._at(nearest)), -np.inf)


class Density(Family):
    logpdf = Family.log_prob


class Mass(Family):
    _outcome = Outcome(discrete=True, counts=True)
    _support = (0.0, np.inf)
    logpmf = Family.log_prob
