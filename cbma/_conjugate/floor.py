"""Keeps a transform's Jacobian from putting slivers at zero, and gives zeros a density.

The floor is a quarter of the second least positive y among all N rows, the new one included. Then:

- A zero takes the Jacobian at the floor, where its own would be infinite.
- A positive row below the floor, which can only be the least, has its score multiplied by a power
  of y / floor, so that the steepest Jacobian falls where it would rise. No sliver forms at zero.
- A zero that is the only one has its score multiplied by a constant, for the same reason.

The last two lapse where any row is negative, and the tail score needs neither. All three treat the
N rows alike, so coverage is still guaranteed. On most data they touch no training row.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbma._exact_engine.layout import KINDS
from cbma._input.arrays import Array, Floats
from cbma._scores import Score

FRACTION = 0.25
# The penalty's power, over that of the steepest Jacobian. It must also outrun a change of model.
STEEPNESS = 6
LONE_ZERO_FACTOR = 0.01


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
