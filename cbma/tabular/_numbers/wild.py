"""Finds wild outcomes, such as a mistyped y.

One of them inflates the noise of every model, so that all turn flat and every set grows. They are
set aside from the fit, but still count toward each rank, which keeps the coverage.
"""

import numpy as np
from scipy.special import softmax, stdtr, stdtrit

from cbma._input.arrays import Booleans, Floats, Indices
from cbma.tabular._numbers.sieve import Sifted
from cbma.tabular._reading.table import Cells

# A y is wild where it is as rare as this many standard deviations from its prediction.
_DEVIATIONS = 8.0
# Fewer will do in a short table, where the row adds this part to the sum of squares.
_HARMFUL = 0.7
# And for a y that lies beyond all the others by their whole range.
_DEVIATIONS_BEYOND_OTHERS = 5.0
# A y that is under the least positive other by this factor may have lost a digit.
_DWARFED = 3.0
# Several y that lie this many of the others' ranges beyond them inflate the noise between them.
_GROUP_GAP, _GROUP_DEVIATIONS = 5.0, 3.0
# With few rows that deviation is uncertain, so a clean table must also be this unlikely to have
# such a row.
_FALSE_ALARMS = 1e-4
# In a long table, a row that adds less than this part to the sum of squares does no harm.
_HARMLESS = 0.1
# Past one row in so many, they are a part of the data and no mistake.
_ROWS_FOR_EACH = 20
# The other rows say what is usual only if this many of them differ from their commonest y.
_FEWEST_VARIED = 7


def most_wild(rows: int) -> int:
    return max(2, rows // _ROWS_FOR_EACH)


def _least_limit(rows: int) -> float:
    by_chance = -float(stdtrit(rows - 2, _FALSE_ALARMS / (2 * rows)))
    return max(by_chance, float(np.sqrt(_HARMLESS * rows)))


def _far_limits(y: Floats) -> Floats:
    """The deviations from which a y beyond all the others is wild; infinite for the rest."""
    ordered = np.sort(y)
    low = np.where(y == ordered[0], ordered[1], ordered[0])
    high = np.where(y == ordered[-1], ordered[-2], ordered[-1])
    limits = np.where((low > 0) & (y < low / _DWARFED), _DEVIATIONS, np.inf)
    limits[np.maximum(y - high, low - y) > high - low] = _DEVIATIONS_BEYOND_OTHERS
    return np.maximum(limits, _least_limit(len(y)))


def _alone(sifted: Sifted) -> Indices:
    """The rows that are wild under the average of the models, weighed without them. The likeliest
    of those alone can be very sure of itself, and so only judges a y beyond all the others."""
    responses, (power, jacobian_power) = sifted.sieve.responses, sifted.sieve.powers
    models, rows = sifted.models, len(responses.y)
    limit = max(min(np.sqrt(_HARMFUL * rows), _DEVIATIONS), _least_limit(rows))
    far_limits = _far_limits(responses.y)
    shares = np.square(models.residuals) / (models.complements * models.squares[:, None])
    shares[models.response >= responses.possible] = 0
    least_shares = 1 / (1 + (rows - 2) / np.minimum(far_limits, limit) ** 2)
    suspects = np.flatnonzero((shares > least_shares).any(axis=0))
    kept = np.maximum(1 - shares[:, suspects], 1e-16)
    logs = models.log_weight[:, None] - np.log(models.complements[:, suspects]) / 2
    logs -= power * np.log(kept)
    logs -= jacobian_power * responses.log_jacobians[:, suspects][models.response]
    logs -= np.log(sifted.whitening[:, suspects])[sifted.owners]
    logs[models.response >= responses.possible] = -np.inf
    deviations = np.sqrt((rows - 2) * (1 - kept) / kept)
    tails = (softmax(logs, axis=0) * stdtr(rows - 2, -deviations)).sum(axis=0)
    is_far = deviations[logs.argmax(axis=0), np.arange(len(suspects))] > far_limits[suspects]
    return suspects[is_far | (tails <= stdtr(rows - 2, -limit))]


def _together(squares: Floats, most: int) -> Indices:
    """The rows that are wild once all worse ones are left out too, since each hides the others.
    ``squares`` are the squared leave-one-out residuals of the likeliest model."""
    rising = np.argsort(squares, kind="stable")
    means = np.cumsum(squares[rising])[:-1] / np.arange(1, len(squares))
    limit = max(_DEVIATIONS, _least_limit(len(squares)))
    apart = (squares[rising[1:]] > limit**2 * means)[-most:]
    return rising[len(rising) - len(apart) + apart.argmax() :] if apart.any() else rising[:0]


def _far_group(y: Floats, squares: Floats, most: int) -> Indices:
    """Several y far above all the others, as a code for "unknown" is, unless they were
    predicted."""
    rising = np.argsort(y, kind="stable")
    ordered = y[rising]
    apart = (np.diff(ordered) > _GROUP_GAP * (ordered[:-1] - ordered[0]))[-most:-1]
    group = rising[len(y) - 1 - len(apart) + apart.argmax() :] if apart.any() else rising[:0]
    return group[squares[group] > _GROUP_DEVIATIONS**2 * np.delete(squares, group).mean()]


def _commonest_count(y: Floats) -> int:
    return int(np.unique(y, return_counts=True)[1].max(initial=0))


def find_wild(sifted: Sifted, groups: Indices, most: int) -> Indices:
    """Up to ``most`` of the fitted rows; none where more look wild."""
    y, none = sifted.sieve.responses.y, np.zeros(0, dtype=np.intp)
    if most < 1 or len(y) <= _FEWEST_VARIED:
        return none
    wild = _alone(sifted)
    # Where most y are one value, most residuals are near zero and say nothing of the noise.
    if 2 * _commonest_count(y) <= len(y):
        squares = np.square(sifted.models.residuals[0]) / sifted.models.complements[0]
        above, below = _far_group(y, squares, most), _far_group(-y, squares, most)
        wild = np.unique(np.r_[wild, _together(squares, most), above, below])
    # A group needs a fitted row to rank among.
    wild = wild[np.isin(groups[wild], np.delete(groups, wild))]
    rest = np.delete(y, wild)
    varied = len(rest) - _commonest_count(rest) >= _FEWEST_VARIED
    return wild if varied and len(wild) <= most else none


def explained_by_gaps(suspects: Indices, y: Floats, cells: Cells) -> Booleans:
    """A row that lacks a cell may be badly predicted for that reason alone, if its y is usual."""
    others = np.delete(y, suspects)
    is_usual = np.abs(y[suspects] - (others.max() / 2 + others.min() / 2)) < 0.75 * np.ptp(others)
    return np.asarray(is_usual & np.isnan(cells.numbers[suspects]).any(axis=1))
