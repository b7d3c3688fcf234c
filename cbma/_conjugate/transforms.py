"""Transforms z(y) of the response: log, square root and Box and Cox's (1964) family."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import boxcox, inv_boxcox

from cbma._input.arrays import Booleans, Floats
from cbma._warnings import RowError


@dataclass(frozen=True)
class Transform:
    """z = factor * boxcox(y, power) + offset, or y itself where ``power`` is None."""

    label: str
    power: float | None
    factor: float = 1.0
    offset: float = 0.0


IDENTITY = Transform("y", None)
NAMED = {"log": Transform("log(y)", 0.0), "sqrt": Transform("sqrt(y)", 0.5, 0.5, 1.0)}


def read_transform(transform: Any) -> Transform:
    if transform is None:
        return IDENTITY
    if isinstance(transform, Transform):
        return transform
    if isinstance(transform, str) and transform in NAMED:
        return NAMED[transform]
    real = isinstance(transform, numbers.Real) and not isinstance(transform, bool)
    if real and np.isfinite(transform):
        return Transform(f"boxcox(y, {transform:g})", float(transform))
    raise ValueError(
        f"transform must be None, 'log', 'sqrt' or a Box-Cox power, not {transform!r}. "
        "cbma needs a transform's Jacobian, so it takes no others."
    )


def allows(power: float | None, y: Floats) -> Booleans:
    """Which y are in the support of a model with this Box-Cox power."""
    return np.ones(len(y), dtype=bool) if power is None else y >= 0 if power > 0 else y > 0


def require_allowed(transform: Transform, y: Floats) -> None:
    if (outside := ~allows(transform.power, y)).any():
        needs = "a y that is not negative" if (transform.power or 0) > 0 else "a positive y"
        raise RowError(
            f"{transform.label} needs {needs}, but y is {y[outside.argmax()]:g} in",
            int(outside.argmax()),
            ". Leave the transform out, or model y plus a constant; 'sqrt' takes zeros.",
        )
    if transform.power is not None and y.max() == 0:
        raise ValueError(f"{transform.label} needs at least one positive y, but all are zero.")


@dataclass(frozen=True)
class Response:
    """z = factor * boxcox(y / unit, power) + offset, or y + offset where ``power`` is NaN.

    Dividing by the geometric mean keeps y's digits under a negative power. The transform that
    the user asked for is this z plus ``dropped``.
    """

    power: float
    unit: float
    factor: float
    offset: float
    dropped: float
    #: A zero takes the Jacobian at this y.
    floor: float = 0.0
    #: At y = unit.
    log_usual_jacobian: float = 0.0

    @classmethod
    def of(cls, transform: Transform, y: Floats, shift_invariant: bool, floor: float) -> "Response":
        """A model whose fit is ``shift_invariant`` gets its z centred."""
        if transform.power is None:
            centre = float(np.median(y)) * shift_invariant
            return cls(np.nan, 1.0, 1.0, -centre, centre)
        unit = np.exp(np.log(y[y > 0]).mean())
        with np.errstate(over="ignore"):
            factor = transform.factor * unit**transform.power
        offset = transform.factor * boxcox(unit, transform.power) + transform.offset
        dropped = offset * shift_invariant
        with np.errstate(divide="ignore"):
            log_jacobian = np.log(factor / unit)
        return cls(transform.power, unit, factor, offset - dropped, dropped, floor, log_jacobian)

    @property
    def is_plain(self) -> bool:
        return bool(np.isnan(self.power))

    def _log_over_unit(self, y: Floats) -> Floats:
        """log1p keeps the digits that set apart values with a large offset."""
        change = (y - self.unit) / self.unit
        with np.errstate(all="ignore"):
            return np.where(np.abs(change) < 0.5, np.log1p(change), np.log(y) - np.log(self.unit))

    def forward(self, y: Floats) -> Floats:
        """-inf for a y that is out of range."""
        if self.is_plain:
            return y + self.offset
        z = self._log_over_unit(y)
        with np.errstate(over="ignore", invalid="ignore"):
            z = np.expm1(self.power * z) / self.power if self.power else z
            return np.where(allows(self.power, y), self.factor * z + self.offset, -np.inf)

    def backward(self, z: Floats) -> Floats:
        """A z beyond the transform's range goes to the nearer end of y's."""
        if self.is_plain:
            return z - self.offset
        y = self.unit * inv_boxcox((z - self.offset) / self.factor, self.power)
        return np.where(np.isnan(y), 0.0 if self.power > 0 else np.inf, y)

    def log_jacobian(self, y: Floats) -> Floats:
        if self.is_plain:
            return np.zeros(len(y))
        log_y = self._log_over_unit(np.where(y == 0, self.floor, y))
        return self.log_usual_jacobian + (self.power - 1) * log_y
