"""Finds outliers, such as a mistyped y.

One of them inflates the noise of every model, so that all turn flat and every set grows. They are
set aside from the fit, but still count toward each rank, which keeps the coverage.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax, stdtr

from cbma._input.arrays import Booleans, Floats, Indices
from cbma._tabular.table import Cells

# studies/constants.py shows what each of these does.
# A y is out from this many standard deviations, which few samples from clean public tables have
# (docs/peers.md). The second makes a row suspect, and is enough for a y that lies apart.
_DEVIATIONS, _SUSPECT = 8.0, 5.0
# That is, beyond the other y by this many times their range.
_APART = 2.0
# A row that adds less than this part to the sum of squares does no harm, and is never suspect. In a
# long table such rows are what shows where the noise is great.
_HARMLESS = 0.1
# Past one row in so many, they are a part of the data and no mistake.
_ROWS_FOR_EACH = 20
# The other rows say what is usual only if this many of them differ from their commonest y.
_FEWEST_VARIED = 7


@dataclass(frozen=True)
class Residuals:
    """How K models fit n rows."""

    y: Floats
    #: (K,) the log of each one's prior and evidence, and its sum of squares.
    log_weights: Floats
    squares: Floats
    #: (K, n), or broadcast to that: r, a, the whitening and the log Jacobian.
    residuals: Floats
    complements: Floats
    whitening: Floats
    log_jacobians: Floats


def most_outliers(rows: int) -> int:
    return max(2, rows // _ROWS_FOR_EACH)


def _beyond(fits: Residuals, limits: Floats, most: int) -> Indices:
    """The rows that are over their ``limits`` of deviations from what the others predict."""
    rows, (a, w) = len(fits.y), np.broadcast_arrays(fits.complements, fits.whitening)
    limits = np.maximum(limits, np.sqrt(_HARMLESS * rows))
    shares = np.square(fits.residuals) / (a * fits.squares[:, None])
    left = np.maximum(1 - shares, 1e-16)
    # No row is held to less than the average noise.
    shares /= 1 + a * np.maximum(w**2 - 1, 0)
    squares, is_beyond = (rows - 2) * shares / left, np.zeros(rows, dtype=bool)
    # Each row alone, under the models as they would be weighed without it.
    if len(own := np.flatnonzero((squares > limits**2).any(axis=0))):
        logs = -(rows - 2) / 2 * np.log(left[:, own]) - fits.log_jacobians[:, own]
        logs += fits.log_weights[:, None] - np.log(a[..., own] * w[..., own] ** 2) / 2
        tails = softmax(logs, axis=0) * stdtr(rows - 2, -np.sqrt(squares[:, own]))
        is_beyond[own] = tails.sum(axis=0) < stdtr(rows - 2, -limits[own])
    # Outliers hide one another, so the worst are also held against those that fit better.
    likeliest = shares[fits.log_weights.argmax()]
    rising = np.argsort(likeliest, kind="stable")
    means = np.cumsum(likeliest[rising])[:-1] / np.arange(1, rows)
    worst = rising[-most:]
    ratios = likeliest[worst] / np.maximum(means[-most:], 1e-300)
    is_beyond[worst] |= np.maximum.accumulate(ratios) > limits[worst] ** 2
    return np.flatnonzero(is_beyond)


def _lies_apart(y: Floats, most: int) -> Booleans:
    """Above or below the rest; or in 1 / y, as one that has lost a digit does."""
    is_apart = np.zeros(len(y), dtype=bool)
    for values in (y, -y, y.min() / y) if y.min() > 0 else (y, -y):
        ordered = np.sort(values)
        top, below = ordered[-most:], ordered[-most - 1 : -1]
        is_apart |= values >= top[top - below > _APART * (below - ordered[0])].min(initial=np.inf)
    return is_apart


def find_suspects(fits: Residuals) -> Indices:
    """The rows not to learn from, lest a mistake be learned as noise and so pass for usual."""
    return _beyond(fits, np.full(len(fits.y), _SUSPECT), most_outliers(len(fits.y)))


def find_outliers(fits: Residuals, groups: Indices, most: int) -> Indices:
    """Up to ``most`` of the rows; none where more look like outliers."""
    y, none = fits.y, np.zeros(0, dtype=np.intp)
    if most < 1 or len(y) <= _FEWEST_VARIED:
        return none
    limits = np.where(_lies_apart(y, most), _SUSPECT, _DEVIATIONS)
    if not len(outliers := _beyond(fits, limits, most)):
        return none
    # A common y is no mistake, and a group needs a fitted row to rank among.
    _, places, counts = np.unique(y, return_inverse=True, return_counts=True)
    outliers = outliers[counts[places[outliers]] <= most_outliers(len(y))]
    outliers = outliers[np.isin(groups[outliers], np.delete(groups, outliers))]
    counts = np.bincount(np.delete(places, outliers))
    varied = counts.sum() - counts.max(initial=0) >= _FEWEST_VARIED
    return outliers if varied and len(outliers) <= most else none


def explained_by_gaps(suspects: Indices, y: Floats, cells: Cells) -> Booleans:
    """A row that lacks a cell may be badly predicted for that reason alone, if its y is usual."""
    if not len(suspects):
        return np.zeros(0, dtype=bool)
    others = np.delete(y, suspects)
    is_usual = np.abs(y[suspects] - (others.max() / 2 + others.min() / 2)) < 0.75 * np.ptp(others)
    return np.asarray(is_usual & np.isnan(cells.numbers[suspects]).any(axis=1))
