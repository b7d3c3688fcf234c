"""Each training row's distribution given the others, and the means that are smeared from those.

Without row i, a model's sum of squares is S - r_i^2 / a_i, and it predicts z_i - r_i / (a_i w_i)
with a Student-t of one degree of freedom fewer.

Each training row fell at some level of its own left-out distribution. A new row's quantiles at
those levels are a sample of its y (Duan, 1983). One level near 1 can make that sample's mean far
too large, and tied zeros bias it upward. So its values are capped, the least are set to zero, and
all are scaled, until the training rows' own samples match their y in total and in zeros.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, stdtr

from cbma._conjugate.transforms import Response
from cbma._input.arrays import Floats, Indices
from cbma._input.choices import Score

# Models that have less than this probability in every row are left out of its distribution.
_NEGLIGIBLE = 1e-12
# The sample keeps this many levels at each end, and pools the rest in twice as many bins.
_KEPT_AT_ENDS = 16
_LEAST_TAIL = 1e-12
# A long table is matched on this many rows, spread evenly through the order of y.
_MATCHED_ROWS = 5000


@dataclass(frozen=True)
class Deletions:
    """Some models that share a response. The arrays are (models, n)."""

    response: Response
    #: The log of each one's prior and evidence without the row, up to a constant.
    log_weights: Floats
    centres: Floats
    scales: Floats

    @classmethod
    def of(
        cls,
        response: Response,
        y: Floats,
        log_weights: Floats,
        squares: Floats,
        fits: tuple[Floats, Floats, Floats],
        df: float,
        jacobian_powers: tuple[float, float],
    ) -> "Deletions":
        """``fits`` is r, a and w. The Jacobians' powers are those with n rows and with n - 1."""
        residuals, complements, w = fits[0], np.maximum(fits[1], 1e-16), fits[2]
        left = np.maximum(squares[:, None] - residuals**2 / complements, 1e-16 * squares[:, None])
        own = response.log_jacobian(y)
        jacobians = jacobian_powers[1] * (own.sum() - own) - jacobian_powers[0] * own.sum()
        logs = (log_weights + df / 2 * np.log(squares))[:, None] - (df - 1) / 2 * np.log(left)
        logs += jacobians - np.log(complements) / 2 - np.log(w)
        centres = response.forward(y) - residuals / (complements * w)
        return cls(response, logs, centres, np.sqrt(left / (df - 1) / complements) / w)


class LeftOutMixture:
    def __init__(self, parts: Sequence[Deletions], y: Floats, df: float) -> None:
        """``df`` is that of the fit to all n rows."""
        self.y, self.df = y, df - 1
        self.log_evidence = logsumexp([logsumexp(p.log_weights, axis=0) for p in parts], axis=0)
        self.parts = []
        for part in parts:
            probs = np.exp(part.log_weights - self.log_evidence)
            if (kept := probs.max(axis=1) > _NEGLIGIBLE).any():
                self.parts.append(
                    (part.response, probs[kept], part.centres[kept], part.scales[kept])
                )

    def tail(self, y: Floats, upper: bool = False, rows: Indices | slice = slice(None)) -> Floats:
        sign, total = -1 if upper else 1, np.zeros(len(y))
        for response, probs, centres, scales in self.parts:
            t = (response.forward(y) - centres[:, rows]) / scales[:, rows]
            total += (probs[:, rows] * stdtr(self.df, sign * t)).sum(axis=0)
        return total

    def log_scores(self, score: Score) -> Floats:
        """Up to a constant. A row's density is the evidence with it, over that without it."""
        if not score.by_tails:
            return np.asarray(-self.log_evidence)
        return np.log(np.maximum(np.minimum(self.tail(self.y), self.tail(self.y, True)), 1e-300))

    def plain_mean(self) -> Floats:
        """Where no model transforms y."""
        medians = [(p * response.backward(c)).sum(axis=0) for response, p, c, _ in self.parts]
        return np.sum(medians, axis=0)

    def median(self) -> Floats:
        medians = np.vstack([response.backward(c) for response, _, c, _ in self.parts])
        low, high = medians.min(axis=0), np.minimum(medians.max(axis=0), 1e300)
        from scipy.optimize import elementwise

        found = elementwise.find_root(
            lambda y, rows: self.tail(y, rows=rows) - 0.5,
            (low, high),
            args=(np.arange(len(low)),),
            tolerances={"fatol": 1e-10},
        )
        # There is no crossing where the models agree, or where most of the mass is at zero.
        return np.where(found.success, found.x, np.where(found.f_bracket[0] >= 0, low, high))


def _pooled(values: Floats) -> tuple[Floats, Floats]:
    """A few values that stand for all, in rising order, and how many each stands for."""
    n = len(values)
    ends = np.minimum(np.arange(_KEPT_AT_ENDS + 1), n)
    inner = np.linspace(ends[-1], n - ends[-1], 2 * _KEPT_AT_ENDS + 1).astype(np.intp)
    edges = np.unique(np.r_[ends, inner, n - ends])
    counts = np.diff(edges)
    return np.add.reduceat(np.sort(values), edges[:-1]) / counts, counts * 1.0


def _spread_evenly(rows: int) -> Indices:
    count = min(rows, _MATCHED_ROWS)
    return (2 * np.arange(count) + 1) * rows // (2 * count)


def matched_rows(y: Floats, order: Indices) -> Indices:
    """``order`` is one of the rows that does not depend on how they came."""
    return order[np.argsort(y[order], kind="stable")][_spread_evenly(len(y))]


def _credibility(means: Floats, y: Floats) -> float:
    """James and Stein's 1 - 1 / t^2, for y's slope on the means with White's standard error. It is
    near 1, unless a few large y are all that says that the rows' means differ."""
    centred = means - means.mean()
    if not (covariance := centred @ y) > 0:
        return 1.0
    residuals = y - y.mean() - centred * covariance / (centred @ centred)
    return float(max(1 - np.square(centred * residuals / covariance).sum(), 0))


@dataclass(frozen=True)
class Smearing:
    #: The levels' normal quantiles, rising, and how many rows each stands for.
    probits: Floats
    counts: Floats
    #: Of the rows that were set aside from the fit: each y less its prediction, and their number.
    outliers: Floats
    outlier_counts: Floats
    #: The least and greatest y that was fitted. By default nothing is changed.
    least: float = -np.inf
    greatest: float = np.inf
    whole_numbers: bool = False
    #: A value up to the first in size is zero; and then each is times the second, plus the third.
    zero_until: float = -np.inf
    scale: float = 1.0
    shift: float = 0.0
    #: A row's values are scaled so that its mean goes with this power of what it was.
    credibility: float = 1.0

    @classmethod
    def of(cls, levels: Floats, outliers: Floats | None = None) -> "Smearing":
        probits = ndtri(np.clip(levels, _LEAST_TAIL, 1 - _LEAST_TAIL))
        far = _pooled(outliers) if outliers is not None and len(outliers) else np.zeros((2, 0))
        return cls(*_pooled(probits), *far)

    @functools.cached_property
    def levels(self) -> Floats:
        """At which a row's quantiles are needed. The last is its median."""
        return np.append(ndtr(self.probits), 0.5)

    @functools.cached_property
    def weights(self) -> Floats:
        counts = np.append(self.counts, self.outlier_counts)
        return np.asarray(counts / counts.sum())

    def matched_to(self, y: Floats, fitted: Floats, quantiles: Floats, counts: bool) -> "Smearing":
        """From every training y, those ``fitted``, and the ``matched_rows``' quantiles."""
        is_signed = y.min() < 0
        least = min(fitted.min(), -1e-300) if is_signed else y.min()
        own = replace(self, least=least, greatest=fitted.max(), whole_numbers=counts)
        if (zeros := np.mean(y == 0)) > 0:
            sizes = np.abs(own.capped(quantiles))
            order = sizes.argsort(axis=None)
            shares = own.weights[order % sizes.shape[1]].cumsum() / len(sizes)
            first = order[min(shares.searchsorted(zeros), len(order) - 1)]
            own = replace(own, zero_until=sizes.flat[first] * (1 - 1e-9))
        means = own.mean(quantiles)
        if is_signed:
            return replace(own, shift=(y.mean() - means.mean()) / (1 - zeros))
        power = _credibility(means, np.sort(y)[_spread_evenly(len(y))])
        mean = np.mean(means**power * (means > 0))
        return replace(own, scale=y.mean() / mean, credibility=power) if mean > 0 else own

    def capped(self, quantiles: Floats) -> Floats:
        """(m, weights) from (m, levels). A row's values may pass the training y's range only as far
        as twice its median, or toward zero as far as half of it."""
        medians = np.clip(quantiles[:, -1:], -1e300, 1e300)
        highest = np.maximum(self.greatest, medians + np.abs(medians))
        if self.least < 0:
            lowest = np.minimum(self.least, medians - np.abs(medians))
        else:
            lowest = np.where(medians > 0, np.minimum(self.least, medians / 2), self.least)
        outliers = np.maximum(medians + self.outliers, -np.inf if self.least < 0 else lowest)
        return np.hstack([np.clip(quantiles[:, :-1], lowest, highest), outliers])

    def _scaled(self, drawn: Floats, values: Floats) -> Floats:
        """Some of the rows' ``capped`` values, as outcomes."""

        def unscaled(own: Floats) -> Floats:
            kept = np.maximum(own, 1) if self.whole_numbers else own
            return np.where(np.abs(own) > self.zero_until, kept + self.shift, 0.0)

        means = np.vecdot(unscaled(values), self.weights)[:, None]
        return (
            unscaled(drawn) * self.scale * np.where(means > 0, means, 1) ** (self.credibility - 1)
        )

    def mean(self, quantiles: Floats) -> Floats:
        values = self.capped(quantiles)
        return np.asarray(np.vecdot(self._scaled(values, values), self.weights))

    def sample(self, values: Floats, normals: Floats, shared: np.random.Generator) -> Floats:
        """From the rows' ``capped`` values, and (m, draws) standard normal numbers.

        Each draw reweighs the training rows as a Bayesian bootstrap does, since they show the tails
        only roughly. It keeps their centre, whose uncertainty is already part of the fit's.
        """
        counts, fitted = np.append(self.counts, self.outlier_counts), len(self.probits)
        own = shared.dirichlet(counts, normals.shape[1])
        # The outliers take the least and the greatest of a row's levels, by their signs.
        low = fitted + np.count_nonzero(self.outliers < 0)
        order = np.r_[fitted:low, :fitted, low : len(counts)]
        edges = own[:, order].cumsum(axis=1)[:, :-1]
        edges = ndtri(np.clip(edges, _LEAST_TAIL, 1 - _LEAST_TAIL))
        edges += ((own - self.weights)[:, :fitted] @ self.probits)[:, None]
        places, within = np.empty((2, *normals.shape))
        for draw, (at, row) in enumerate(zip(normals.T, edges, strict=True)):
            bounds = ndtr(np.r_[-np.inf, row, np.inf])
            within[:, draw], places[:, draw] = np.modf(
                np.interp(ndtr(at), bounds, range(len(bounds)))
            )
        places = order[np.minimum(places.astype(np.intp), len(order) - 1)]
        centres = np.take_along_axis(values, places, axis=1)
        # Values are spread evenly about their own level's, by up to half the way to its neighbours.
        gaps = np.diff(values[:, :fitted], axis=1)
        reach = np.zeros(values.shape)
        reach[:, 1 : fitted - 1] = np.minimum(gaps[:, 1:], gaps[:, :-1])
        centres += (within - 0.5) * np.take_along_axis(reach, places, axis=1)
        drawn = self._scaled(centres, values)
        return np.floor(drawn + within * 2**20 % 1) if self.whole_numbers else drawn
