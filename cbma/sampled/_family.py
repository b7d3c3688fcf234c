"""What the built-in likelihood families share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbma._input.arrays import Array, Floats, as_numbers, as_readable, first_where, show_number
from cbma._results.grid import Outcome
from cbma._warnings import RowError
from cbma.sampled._labelled import is_labelled, order_parameter

LEAST_POSITIVE = 5e-324
_GREATEST = float(np.finfo(np.float64).max)


@dataclass(frozen=True)
class Domain:
    """The closed range that a parameter must lie in."""

    lowest: float
    highest: float
    words: str

    def require(self, array: Array, what: str, row_axis: int = -1) -> None:
        if array.size == 0:
            return
        if self is REAL and array.dtype == np.float64:
            # One pass where min and max would take two: a sum is finite only if every term is.
            with np.errstate(over="ignore", invalid="ignore"):
                if np.isfinite(array.sum()):
                    return
        elif self.lowest <= float(array.min()) and float(array.max()) <= self.highest:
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


def read_parameter(value: Any, domain: Domain, what: str, row_axis: int = -1) -> Array:
    if is_labelled(value):
        value = order_parameter(value, -row_axis)
    array = as_readable(as_numbers(value, what))
    domain.require(array, what, row_axis)
    return array


class Family(ABC):
    """A likelihood whose parameters broadcast to (draws, rows).

    A subclass is all that a new family needs. Its ``_log_density`` and ``_landmarks`` are plain
    NumPy, which ``_formula`` compiles for the kernel.
    """

    _outcome = Outcome()
    _support = (-np.inf, np.inf)
    #: Whether the centre and width of ``_landmarks`` describe log y.
    _log_scale = False
    #: Whether the first parameter has a last axis that y indexes.
    _by_class = False
    _parameters: dict[str, Array]

    def __init__(self, **parameters: tuple[Any, Domain]) -> None:
        self._parameters = {
            name: read_parameter(value, domain, f"{type(self).__name__}'s {name}")
            for name, (value, domain) in parameters.items()
        }

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}: {array.shape}" for name, array in self._parameters.items())
        return f"<cbma.{type(self).__name__} {shapes}>"

    @staticmethod
    @abstractmethod
    def _log_density(y: Any, *args: Any, **parameters: Any) -> Any:
        """For y in the support. It must have a single mode."""

    @staticmethod
    @abstractmethod
    def _landmarks(*args: Any, **parameters: Any) -> tuple[Any, Any, Any]:
        """Each draw's centre, the width of its narrowest feature, and its mode."""

    @staticmethod
    def _cdf(y: Any, *args: Any, **parameters: Any) -> Any:
        """For y in the support. Only a family whose outcomes are ordered has one."""
        raise TypeError("Class labels have no distribution function.")

    def _inside(self, y: Any) -> tuple[Floats, Array]:
        """The nearest values in the support, and where they are y itself."""
        y = as_numbers(y, "y").astype(np.float64)
        nearest = np.clip(np.floor(y) if self._outcome.discrete else y, *self._support)
        return nearest, (nearest == y) | np.isnan(y)

    def _at(self, y: Floats) -> dict[str, Array]:
        return {name: array.astype(np.float64) for name, array in self._parameters.items()}

    def log_prob(self, y: Any) -> Floats:
        """The log density or log mass at y, broadcast against the parameters."""
        nearest, inside = self._inside(y)
        with np.errstate(divide="ignore", over="ignore"):
            return np.where(inside, self._log_density(nearest, **self._at(nearest)), -np.inf)


class Density(Family):
    logpdf = Family.log_prob


class Mass(Family):
    _outcome = Outcome(discrete=True, counts=True)
    _support = (0.0, np.inf)
    logpmf = Family.log_prob
