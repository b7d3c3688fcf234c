"""Transforms z(y) of the response: log, square root and Box and Cox's (1964) family.

The floor is a quarter of the second least positive y among all N rows, the new one included. Then:

- A zero takes the Jacobian at the floor, where its own would be infinite.
- A positive row below the floor, which can only be the least, has its score multiplied by a power
  of y / floor, so that the steepest Jacobian falls where it would rise. No sliver forms at zero.
- A zero that is the only one has its score multiplied by a constant, for the same reason.

The last two lapse where any row is negative, and the tail score needs neither. All three treat the
N rows alike, so coverage is still guaranteed. On most data they touch no training row.
"""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import boxcox, inv_boxcox

from cbma._exact_engine.layout import KINDS
from cbma._input.arrays import Array, Booleans, Floats
from cbma._input.choices import Score
from cbma._warnings import RowError

# Stands for the log Jacobian of a y that a response cannot produce.
_LOG_IMPOSSIBLE = -1e5
# studies/constants.py shows what these three do to sets' sizes, and to their number of pieces.
FRACTION = 0.25
# The penalty's power, over that of the steepest Jacobian. It must also outrun a change of model.
STEEPNESS = 6
LONE_ZERO_FACTOR = 0.01


@dataclass(frozen=True)
class Transform:
    """z = factor * boxcox(y, power) + offset, or y itself where ``power`` is None."""

    label: str
    power: float | None
    factor: float = 1.0
    offset: float = 0.0


IDENTITY = Transform("y", None)
#: Those that from_data averages over.
RESPONSES = (
    IDENTITY,
    Transform("y^0.75", 0.75),
    Transform("sqrt y", 0.5),
    Transform("y^0.25", 0.25),
    Transform("log y", 0.0),
)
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


@dataclass(frozen=True)
class Floor:
    """For the training rows. Where no model transforms y, ``value`` is zero."""

    #: The least and second least positive y; the second is infinite where there is only one.
    least: float = 0.0
    second: float = 0.0
    value: float = 0.0
    fraction: float = FRACTION
    #: The power of y / floor, for a positive candidate and for a candidate of zero.
    penalty_power: float = 0.0
    penalty_power_with_zero: float = 0.0
    log_lone_zero: float = 0.0
    zeros: int = 0

    @classmethod
    def of(cls, y: Floats, powers: Sequence[float], score: Score) -> "Floor":
        """``powers`` are the Box-Cox powers in the model space."""
        positive = np.sort(y[y > 0])[:2]
        if not len(powers) or not len(positive):
            return cls()
        zeros, second = int(np.count_nonzero(y == 0)), positive[1] if len(positive) > 1 else np.inf
        value = FRACTION * positive[-1]
        if score.by_tails or y.min() < 0:
            return cls(positive[0], second, value, zeros=zeros)
        with_zero = STEEPNESS * max(1 - min((power for power in powers if power > 0), default=1), 0)
        without = with_zero if zeros else STEEPNESS * max(1 - min(powers), 0)
        log_lone_zero = float(np.log(LONE_ZERO_FACTOR))
        return cls(positive[0], second, value, FRACTION, without, with_zero, log_lone_zero, zeros)

    def row_kinds(self, y: Floats) -> Array:
        kinds = np.full(len(y), KINDS["ordinary"], dtype=np.uint8)
        if self.value:
            kinds[y == 0] = KINDS["zero"]
            kinds[(y == self.least) & (y < FRACTION * self.second)] = KINDS["isolated"]
        return kinds

    def log_headroom(self, power: float, jacobian_power: float, score: Score) -> float:
        """A bound on how far a candidate's factors can lift a leave-one-out term of a model with
        this Box-Cox power, from what it would be for a candidate at a quarter of the least y."""
        if not self.value:
            return 0.0
        steepness = 0.0 if np.isnan(power) else 1 - power
        unbounded = jacobian_power * steepness > self.penalty_power and score.sums_evidences
        if unbounded or steepness < 0 or self.second == np.inf:
            return np.inf
        spread = np.log(self.second / self.least)
        isolated = self.penalty_power * max(spread + np.log(FRACTION), 0)
        # The zeros' Jacobians move by up to this, for any power between 0 and 1.
        return isolated - self.log_lone_zero * (self.zeros == 1) + 2 * self.zeros * spread


@dataclass(frozen=True)
class Responses:
    """The responses that all the training rows allow, and then those that one row rules out.

    The latter have no evidence, but they count in that one row's score, where it is left out.
    """

    y: Floats
    transforms: list[Transform]
    responses: list[Response]
    possible: int
    #: (T, n)
    z: Floats
    log_jacobians: Floats
    floor: Floor

    @classmethod
    def of(cls, y: Floats, space: Sequence[Transform], score: Score) -> "Responses":
        outside = {t: np.count_nonzero(~allows(t.power, y)) for t in space}
        usable = [t for t in space if t.power is None or (outside[t] < 2 and y.max() > 0)]
        usable = [t for t in usable if np.ptp(y[allows(t.power, y)]) > 0]
        transforms = sorted(usable, key=outside.__getitem__)
        powers = [t.power for t in space if t.power is not None]
        floor = Floor.of(y, powers if any(t.power is not None for t in usable) else [], score)
        responses = [Response.of(t, y, True, floor.value) for t in transforms]
        z = np.array([response.forward(y) for response in responses])
        with np.errstate(invalid="ignore"):
            logs = np.array([response.log_jacobian(y) for response in responses])
        for t, row in np.argwhere(z == -np.inf):
            # Only the tail score reads this z, and it must find the row far below the others.
            others = np.delete(z[t], row)
            z[t, row] = others.min() - score.by_tails * 300 * np.ptp(others)
            logs[t, row] = _LOG_IMPOSSIBLE
        return cls(y, transforms, responses, sum(not outside[t] for t in usable), z, logs, floor)
