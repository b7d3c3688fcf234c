"""The model space of from_data: covariances, signal strengths and responses.

A model is z(y) = mean + f(x) + noise, where f is a Gaussian process whose covariance is one
of those here, times a signal strength and the noise's variance. No choice here looks at y.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cbma._conjugate.transforms import IDENTITY, Transform
from cbma._input.arrays import Floats
from cbma.tabular._scaling import Scaled, Scaling, matern

SIGNALS: Floats = np.array([4.0**power for power in range(-2, 6)])
RESPONSES = (
    IDENTITY,
    Transform("y^0.75", 0.75),
    Transform("sqrt y", 0.5),
    Transform("y^0.25", 0.25),
    Transform("log y", 0.0),
)
#: Past this many training rows, the covariances of distance are projected on ``LANDMARKS`` rows of
#: X.
MOST_EXACT_ROWS, LANDMARKS = 1500, 300

_LENGTHS = {"short": 1.0, "medium": 3.0, "long": 9.0}
# Models that single out one column are tried for tables of up to this many numbers and levels.
_MOST_WIDTH = 60
# In the low-rank form, a smooth additive model has no more features than about this.
_MOST_CURVES = 400
# The noise's standard deviation moves by this much, in logs, for each standard deviation of a
# column up to the second.
_NOISE_SLOPE, _NOISE_REACH = 0.45, 2.0
MOST_LOG_WHITENING = _NOISE_SLOPE * _NOISE_REACH
# The prior weight of all models of uneven noise; each other kind has 3. The tail score is there to
# cover noisy rows, so it suspects uneven noise on less evidence.
_UNEVEN_NOISE_PRIORS = {"loo": 3.0, "tail": 24.0}


@dataclass(frozen=True)
class Covariance:
    """A sum of a line and a curve in each column, and of a function of the distance in all."""

    kind: str
    detail: str
    prior: float
    view: int
    #: (columns,) the weights of each one's line and curve.
    lines: Floats
    curves: Floats
    knots: int = 0
    #: The length of the Matérn covariance of distance, where there is one.
    length: float | None = None
    #: The number column that the noise moves with, and whether it rises (1) or falls (-1).
    noise: tuple[int, int] | None = None

    def whitening(self, rows: Scaled) -> Floats:
        """(m,) one over the noise's relative standard deviation."""
        if self.noise is None:
            return np.ones(len(rows.numbers))
        column = np.clip(rows.numbers[:, self.noise[0]], -_NOISE_REACH, _NOISE_REACH)
        return np.asarray(np.exp(-_NOISE_SLOPE * self.noise[1] * column))

    @property
    def _level_weights(self) -> Floats:
        # Over a column's levels, which are all 2 apart, a curve is about a quarter of a line.
        return self.lines + self.curves / 4

    def features(self, rows: Scaled) -> Floats:
        """(m, r), whose inner products are the lines and curves."""
        count = rows.numbers.shape[1]
        roots = np.sqrt(np.r_[self.lines[:count], self._level_weights[rows.owners]])
        curved = np.flatnonzero(self.curves[:count])
        if not len(curved):
            return rows.positions * roots
        curves = rows.curves(self.knots, curved) * np.sqrt(self.curves[curved]).repeat(self.knots)
        return np.hstack([rows.positions * roots, curves])

    def unseen_variance(self, rows: Scaled) -> Floats:
        """(m,) what levels that the training rows lack add to the lines and curves."""
        return rows.unseen @ self._level_weights

    def of_distance(self, rows: Scaled, others: Scaled) -> Floats:
        assert self.length is not None
        return matern(rows.distances(others) / self.length)


def choose_covariances(
    scaling: Scaling, labels: Sequence[Hashable], rows: int, score: str
) -> list[Covariance]:
    """``labels`` names the scaling's columns, and ``rows`` counts the training rows."""
    columns, low_rank = len(labels), rows > MOST_EXACT_ROWS
    even, views = np.full(columns, 1 / max(columns, 1)), len(scaling.moments)
    knots = 7 if rows <= 400 else 13
    if low_rank:
        knots = min(knots, _MOST_CURVES // max(len(scaling.least), 1))
    space = []
    for view in range(views):
        linear = Covariance("linear", "", 3 / views, view, even, 0 * even)
        smooth = replace(linear, kind="smooth, additive", lines=0.3 * even, curves=even)
        space += [linear] + [replace(smooth, knots=knots)] * (knots >= 3 and columns > 0)
        for name, length in _LENGTHS.items() if columns else ():
            interacting = "smooth, interacting", f"{name} range", 1 / views, view
            space.append(Covariance(*interacting, 0.3 * even, 0 * even, length=length))
    if not columns or scaling.width > _MOST_WIDTH:
        return space
    for j, label in enumerate(labels if columns > 1 and not low_rank else ()):
        own = np.eye(columns)[j]
        led = "led by one column", f"led by {label}", 3 / columns, views - 1
        space.append(Covariance(*led, 0.15 * even + 0.5 * own, 0.3 * own, knots))
    count = len(scaling.least)
    for j, label in enumerate(labels[:count]):
        for sign, verb in ((1, "rises"), (-1, "falls")):
            prior = _UNEVEN_NOISE_PRIORS[score] / (2 * count)
            noisy = "additive, uneven noise", f"noise {verb} with {label}", prior, views - 1
            coarse = 3 if count > 3 else knots
            space.append(Covariance(*noisy, 0.3 * even, even, coarse, noise=(j, sign)))
    return space
