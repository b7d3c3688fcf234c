"""Puts a column of numbers on a common scale, in a way that no one row can move.

A scale that one training row had set would suit that row, and not a new row like it. The new row
would then rank lower than it should, and coverage would be lost.
"""

import functools
from dataclasses import dataclass

import numpy as np

from cbma._input.arrays import LEAST_POSITIVE, Floats

#: So few rows cannot give a column a scale of its own.
SPARSE_ROWS = 3
# So many values at each end are pulled in to their neighbour before anything is measured.
_PULLED_IN = 2
# Values differ only by rounding where they are within this part of their size: a thousand
# roundings in float64, or a few in float32.
_FLOAT64_ROUNDING, _FLOAT32_ROUNDING = 2e-13, 5e-7
# A difference that should be zero is below this, and is a small multiple of a power of two.
_RESIDUE, _RESIDUE_BITS = 1e-9, 12


@dataclass(frozen=True)
class ColumnScale:
    centre: float = 0.0
    #: Infinite where too few cells are filled to give a scale.
    spread: float = np.inf
    #: For a column that is constant, or nearly so in a tiny table, how near the centre a cell must
    #: be to count as equal to it; else NaN. It is coded -1 where a cell is equal, and 1 elsewhere.
    tolerance: float = np.nan
    #: For a column that can be logged, the unit of asinh(x / unit); else NaN.
    log_unit: float = np.nan
    #: The centre and spread of those logs, or else of the column itself again.
    log_centre: float = 0.0
    log_spread: float = np.inf


def _rounding(values: Floats, centre: float) -> float:
    """How far rounding alone could have moved these values from their median."""
    near = np.sort(np.abs(values - centre))[: max(len(values) - SPARSE_ROWS, len(values) // 2 + 1)]
    if 0 < near[-1] + abs(centre) < _RESIDUE:
        steps = np.ldexp(np.r_[near, centre], _RESIDUE_BITS - np.frexp(near[-1])[1])
        if near[-1] > 0 and (steps % 1 == 0).all():
            return max(16 * near[-1], _FLOAT32_ROUNDING * abs(centre))
    if (values % 1 == 0).all():
        return 0.0
    with np.errstate(over="ignore"):
        single = (values.astype(np.float32) == values).all()
    return abs(centre) * (_FLOAT32_ROUNDING if single else _FLOAT64_ROUNDING)


def _pulled_in(ordered: Floats) -> Floats:
    count = min(_PULLED_IN, (len(ordered) - 2) // 4)
    return np.clip(ordered, ordered[count], ordered[-1 - count])


def _moments(ordered: Floats) -> tuple[float, float]:
    """A centre and a spread. Two values go to -1 and 1, however rare one of them is."""
    low, high = ordered[0], ordered[-1]
    half_range = high / 2 - low / 2
    if ((ordered == low) | (ordered == high)).all():
        return low / 2 + high / 2, half_range or np.inf
    unit = (ordered / 2 - low / 2) / half_range
    return low + 2 * unit.mean() * half_range, 2 * unit.std() * half_range


def learn_column(column: Floats, can_log: bool) -> ColumnScale:
    """``column`` is NaN where a cell is missing."""
    ordered = np.sort(column[~np.isnan(column)])
    if len(ordered) <= SPARSE_ROWS + 1 and 2 * len(ordered) <= len(column):
        return ColumnScale()
    median = float(ordered[len(ordered) // 2])
    rounding = _rounding(ordered, median)
    half_gaps = (ordered / 2 - median / 2)[np.abs(ordered - median) > rounding]
    if 0 < (differing := len(half_gaps)) < len(ordered) / 4:
        # The commonest value goes to -1 or 1, and a typical other value to the opposite.
        spread = max(float(np.median(np.abs(half_gaps))), LEAST_POSITIVE)
        centre = median + np.copysign(spread, np.median(half_gaps))
        return ColumnScale(centre, spread, log_centre=centre, log_spread=spread)
    if differing <= SPARSE_ROWS and 2 * differing < len(ordered):
        # New rows may come in float32, which rounds a fraction further.
        in_float32 = _FLOAT32_ROUNDING * abs(median) * (differing == 0 and rounding > 0)
        return ColumnScale(median, tolerance=max(rounding, in_float32))
    inner = _pulled_in(ordered)
    centre, spread = _moments(inner)
    if not can_log or inner[0] < 0 or np.count_nonzero(np.diff(inner)) < 2:
        return ColumnScale(centre, spread, log_centre=centre, log_spread=spread)
    unit = max(_pulled_in(ordered[ordered > 0])[0], 1e-100 * inner[-1])
    return ColumnScale(centre, spread, np.nan, unit, *_moments(np.arcsinh(inner / unit)))


class NumberScales:
    """The scales of several columns, as arrays."""

    def __init__(self, columns: list[ColumnScale]) -> None:
        table = np.array([list(vars(column).values()) for column in columns]).reshape(-1, 6).T
        self.centre, self.spread, self.tolerance = table[:3]
        self.log_unit, self.log_centre, self.log_spread = table[3:]

    @functools.cached_property
    def any_logged(self) -> bool:
        return not np.isnan(self.log_unit).all()

    def standardise(self, numbers: Floats, logged: bool) -> Floats:
        """(m, columns), zero where a cell is missing."""
        with np.errstate(over="ignore", invalid="ignore"):
            if logged:
                logs = np.where(
                    np.isnan(self.log_unit), numbers, np.arcsinh(numbers / self.log_unit)
                )
                scaled = (logs - self.log_centre) / self.log_spread
            else:
                scaled = (numbers - self.centre) / self.spread
            differs = np.abs(numbers - self.centre) > self.tolerance
        scaled = np.where(np.isnan(self.tolerance), scaled, 2.0 * differs - 1)
        return np.where(np.isnan(numbers), 0, scaled)
