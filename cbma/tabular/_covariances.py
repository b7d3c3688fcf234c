"""The fixed space of from_data: covariances, signal strengths and responses.

A model is z(y) = mean + f(x) + noise, where f is a Gaussian process whose covariance is one
of those here, times a signal strength and the noise's variance. No choice here looks at y.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from cbma._conjugate.transforms import IDENTITY, Transform
from cbma._input.arrays import Floats
from cbma._scores import Score
from cbma.tabular._scaling.scaled import Scaled
from cbma.tabular._scaling.scaling import Scaling, View

SIGNALS: Floats = np.array([4.0**power for power in range(-2, 6)])
# For a y with almost no noise: of a curve, and of a straight line.
_PRECISE_CURVE, _PRECISE_LINE = 4.0 ** np.array([7, 9]), 4.0 ** np.array([8, 11, 14])
# Their prior weight, over that of the others. It is so small that a bound rules them out on an
# ordinary table, while a precise y gains far more than this in evidence.
_PRECISE_PRIOR = 1e-10
RESPONSES = (
    IDENTITY,
    Transform("y^0.75", 0.75),
    Transform("sqrt y", 0.5),
    Transform("y^0.25", 0.25),
    Transform("log y", 0.0),
)
#: Past this many training rows, a covariance of distance is projected on some rows of X: in this
#: space, on ``LANDMARKS`` of them.
MOST_FULL_ROWS, LANDMARKS = 1500, 300

_LENGTHS = {"short": 1.0, "medium": 3.0, "long": 9.0}
# Models that single out one column are tried in a short table of up to so many numbers and levels.
_MOST_WIDTH = 60
# In the low-rank form, a smooth additive model has no more features than about this.
_MOST_CURVES = 400
# The noise's standard deviation moves by this much, in logs, for each standard deviation of a
# column up to the second.
_NOISE_SLOPE, _NOISE_REACH = 0.45, 2.0
# The prior weight of all models of uneven noise; each other kind has 3. The tail score is there to
# cover noisy rows, so it suspects uneven noise on less evidence.
_UNEVEN_PRIOR, _UNEVEN_PRIOR_FOR_TAILS = 3.0, 24.0


@dataclass(frozen=True)
class Covariance:
    """A sum of a line and a curve in each column, and of a function of the distance in all."""

    #: A bound on the log of any row's ``whitening``.
    most_log_whitening: ClassVar[float] = _NOISE_SLOPE * _NOISE_REACH
    kind: str
    detail: str
    prior: float
    view: View
    signals: Floats
    #: (columns,) the weights of each one's line and curve.
    lines: Floats
    curves: Floats
    knots: int = 0
    #: The length of the Matérn covariance of distance, where there is one.
    length: float | None = None
    #: The number column that the noise moves with, and whether it rises (1) or falls (-1).
    noise: tuple[int, int] | None = None
    #: Whether every training row is a landmark. A new row then counts as one too.
    is_spanned: bool = False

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

    def model_names(self, responses: Sequence[str]) -> list[str]:
        """In the order (signal, response)."""
        start = self.detail if self.kind.startswith("led") else self.kind
        detail = f", {self.detail}" * (self.detail not in ("", start))
        detail += ", logged columns" * (self.view == View.LOGGED)
        signals = [f"{g:.0f}" if g >= 1 else f"1/{1 / g:g}" for g in self.signals.tolist()]
        return [f"{start}, {y}{detail}, signal {g}" for g in signals for y in responses]

    @property
    def log_priors(self) -> Floats:
        """For each signal."""
        return np.log(self.prior * np.where(self.signals > SIGNALS[-1], _PRECISE_PRIOR, 1))

    def width(self, rows: Scaled) -> int:
        """The number of ``features``."""
        count = rows.numbers.shape[1]
        curves = self.knots * int(np.count_nonzero(self.curves[:count]))
        return count + curves + len(rows.effects.owners)

    def _of_numbers(self, rows: Scaled, room: int = 0) -> Floats:
        """The lines and curves, and then ``room`` columns that are left unset."""
        count = rows.numbers.shape[1]
        curved = np.flatnonzero(self.curves[:count])
        stop = count + self.knots * len(curved)
        table = np.empty((len(rows), stop + room))
        np.multiply(rows.numbers, np.sqrt(self.lines[:count]), out=table[:, :count])
        if len(curved):
            curves = rows.curves(self.knots)
            curves = curves if len(curved) == count else curves[:, curved]
            scales = np.sqrt(self.curves[curved]).repeat(self.knots)
            np.multiply(curves.reshape(len(rows), len(scales)), scales, out=table[:, count:stop])
        return table

    def features(self, rows: Scaled, room: int = 0) -> tuple[Floats, Floats]:
        """(m, width + room), whose first columns' inner products are the lines and curves; and (m,)
        the variance of the effects that the training rows lack."""
        weights, effects, width = self._level_weights, len(rows.effects.owners), self.width(rows)
        features = self._of_numbers(rows, effects + room)
        if effects:
            features[:, width - effects : width] = rows.effects.indicators(weights)
        return features, rows.effects.unseen @ (2 * weights)

    def products(self, rows: Scaled, others: Scaled) -> tuple[Floats, Floats]:
        """(m, m') those inner products, and (m,) each row's with itself."""
        own, weights = self._of_numbers(rows), self._level_weights
        products = own @ self._of_numbers(others).T
        if len(others.effects.owners):
            products += rows.effects.products(others.effects, weights)
        return products, np.square(own).sum(axis=1) + rows.effects.variances(weights)


def room_for_effects(rows: int) -> int | None:
    """How many levels may have an effect, so that a fit's time and memory grow as the rows do."""
    return None if rows <= MOST_FULL_ROWS else int(np.clip(3e7 / rows, 400, 1400))


def choose_covariances(
    scaling: Scaling, labels: Sequence[Hashable], rows: int, score: Score
) -> list[Covariance]:
    """``labels`` names the number columns and then the others, and ``rows`` counts the training
    rows."""
    columns, count, low_rank = len(labels), len(scaling.has_missing), rows > MOST_FULL_ROWS
    even = np.full(columns, 1 / columns)
    views = [View.PLAIN, View.LOGGED][: 1 + scaling.numbers.any_logged]
    knots = 7 if rows <= 400 else 13
    if low_rank:
        knots = min(knots, _MOST_CURVES // max(count, 1))
    space, curved = [], np.r_[SIGNALS, _PRECISE_CURVE]
    for view in views:
        line = Covariance("linear", "", 3 / len(views), view, SIGNALS, even, 0 * even)
        smooth = replace(line, kind="smooth, additive", signals=curved, lines=0.3 * even)
        if view == View.PLAIN:
            line = replace(line, view=View.STRAIGHT, signals=np.r_[SIGNALS, _PRECISE_LINE])
        space += [line] + [replace(smooth, curves=even, knots=knots)] * (knots >= 3)
        interacting = replace(smooth, kind="smooth, interacting", prior=1 / len(views))
        for name, length in _LENGTHS.items():
            space.append(replace(interacting, detail=f"{name} range", length=length))
    if scaling.cyclic is not None:
        # Models of their own, so that a table with no such pattern loses nothing.
        shares = np.full(width := len(scaling.cyclic[1].effect_counts), 1 / width)
        cyclic = Covariance(
            "smooth, additive",
            "with cycles",
            1,
            View.CYCLIC_LOGGED,
            SIGNALS,
            0.3 * shares,
            shares,
            max(knots, 3),
        )
        space += [
            cyclic,
            replace(cyclic, kind="smooth, interacting", curves=0 * shares, length=3.0),
        ]
    if scaling.width > _MOST_WIDTH or low_rank:
        return space
    for j, label in enumerate(labels if columns > 1 else ()):
        own = np.eye(columns)[j]
        led = "led by one column", f"led by {label}", 3 / columns, views[-1], SIGNALS
        space.append(Covariance(*led, 0.15 * even + 0.5 * own, 0.3 * own, knots))
    for j, label in enumerate(labels[:count]):
        # The column that moves the noise is likely to move the mean too. Coarse curves keep these
        # many models quick.
        weights = (even + np.eye(columns)[j]) / 2
        shape = SIGNALS, 0.3 * weights, weights, 7 if count > 3 else knots
        for sign, verb in ((1, "rises"), (-1, "falls")):
            prior = (_UNEVEN_PRIOR_FOR_TAILS if score.by_tails else _UNEVEN_PRIOR) / (2 * count)
            noisy = "additive, uneven noise", f"noise {verb} with {label}", prior, views[-1]
            space.append(Covariance(*noisy, *shape, noise=(j, sign)))
    return space
