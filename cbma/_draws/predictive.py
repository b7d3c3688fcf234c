"""The posterior predictive distribution of draws, with its credible sets and predictions."""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from cbma._families.evaluators import Evaluator
from cbma._input.arrays import Array, Floats, first_where
from cbma._input.loglik import is_illegal, raise_bad_cell
from cbma._results.assembly import equal_tailed_sets, find_quantile, likeliest_labels, sets_of_mask
from cbma._results.grid import Grid, Outcome
from cbma._results.pieces import Pieces
from cbma.sets import PredictionSets

# The last digits of a sum over the draws depend on the size of the chunk.
_PLACES = 10
# A density is summed at even steps to this many widths out, and then at about these multiples.
_CORE_WIDTHS, _TAIL = 4, 2.0 ** np.array([0, 1, 2, 3, 5, 8, 13, 20])
_MOST_POINTS = 512


class Extent(NamedTuple):
    """For each row, the range of one model's centres and of its widths."""

    low: Floats
    high: Floats
    narrowest: Floats
    widest: Floats
    #: (m, any) further points to try.
    extra: Floats

    def points(self) -> Floats:
        """(m, any) over which to sum a density. A row that needs fewer repeats its last. They lie
        on lattices of powers of two, so that models which agree share them."""
        start = self.low - _CORE_WIDTHS * self.widest
        stop = self.high + _CORE_WIDTHS * self.widest
        step = _power_of_two_below(
            np.maximum(self.narrowest / 2, (stop - start) / _MOST_POINTS * 2)
        )
        first, last = np.floor(start / step)[:, None], np.ceil(stop / step)[:, None]
        core = np.minimum(first + np.arange((last - first).max() + 1), last) * step[:, None]
        tail = _power_of_two_below(self.widest)[:, None] * _TAIL
        below, above = np.floor(start[:, None] / tail) - 1, np.ceil(stop[:, None] / tail) + 1
        return np.hstack([below * tail, core, above * tail, self.extra])


def _power_of_two_below(values: Floats) -> Floats:
    return np.exp2(np.floor(np.log2(values)))


@dataclass(frozen=True)
class SampledPredictive:
    evaluators: Sequence[Evaluator]
    #: Each (T,); for ``point`` they may differ by row, (T, m).
    draw_weights: Sequence[Floats]
    log_probs: Floats
    outcome: Outcome
    #: The training y in rising order, where they are known.
    y: Floats | None

    @property
    def rows(self) -> int:
        return self.evaluators[0].rows

    def extents(self) -> list[Extent]:
        """Where each model's draws put y."""
        extents = []
        for evaluator in self.evaluators:
            spread = evaluator.spread()
            tails = [np.median(points, axis=0) for points in evaluator.tail_points()]
            if spread is None and self.y is not None:
                spread = self.y[[0, -1], None], np.array(np.ptp(self.y) / 16 or 1.0)
                # Outliers may stretch the range far beyond where most rows lie.
                tails += list(np.quantile(self.y, np.linspace(0, 1, 33))[:, None])
            if spread is None:
                raise ValueError(
                    f"{evaluator.what} has no quantiles (ppf or icdf) and no mean and variance, so "
                    "there is nowhere to start a search. Pass y_grid."
                )
            centre, width = (np.atleast_2d(part) for part in spread)
            limits = centre.min(axis=0), centre.max(axis=0), width.min(axis=0), width.max(axis=0)
            low, high, narrowest, widest, *extra = np.broadcast_arrays(
                *limits, *tails, np.zeros(self.rows)
            )
            extents.append(Extent(low, high, narrowest, widest, np.column_stack(extra)))
        return extents

    def cdf(self, y: Floats) -> Floats | None:
        total = np.zeros(self.rows)
        for evaluator, weights, log_prob in zip(
            self.evaluators, self.draw_weights, self.log_probs, strict=True
        ):
            by_draw = evaluator.cdf(y)
            if by_draw is None:
                return None
            by_draw = np.broadcast_to(by_draw, (len(weights), self.rows))
            total += np.exp(log_prob) * (weights @ by_draw)
        return total

    def log_density(self, values: Floats) -> Floats:
        """(m, G)"""
        result = np.full(values.shape, -np.inf)
        for evaluator, weights, log_prob in zip(
            self.evaluators, self.draw_weights, self.log_probs, strict=True
        ):
            for point in range(values.shape[1]):
                loglik = evaluator.loglik(values[:, point], point).astype(np.float64)
                if first_where(loglik, is_illegal) is not None:
                    raise_bad_cell(loglik[:, :, None], evaluator.what, point)
                part = log_prob + logsumexp(loglik, axis=0, b=weights[:, None])
                result[:, point] = np.logaddexp(result[:, point], part)
        return result

    def _landmarks(self) -> tuple[Floats, Floats, list[Floats]]:
        """First guesses at where a quantile lies, and the atoms."""
        extents = self.extents()
        low = np.min([extent.low - extent.widest for extent in extents], axis=0)
        high = np.max([extent.high + extent.widest for extent in extents], axis=0)
        return low, high, [atom for own in self.evaluators for atom in own.atom_values()]

    def _require_objects(self, job: str) -> None:
        for evaluator in self.evaluators:
            if evaluator.outcome is None:
                raise TypeError(
                    f"{evaluator.what} is an array of log-likelihoods, but {job} needs a "
                    "likelihood object, such as cbma.Normal(loc, scale)."
                )

    def _tail(self, y: Floats, upper: bool = False) -> Floats:
        return self._average([own.tail(y, upper) for own in self.evaluators])

    def _average(self, by_draw: Sequence[Array]) -> Floats:
        """(m,). A draw with no weight may hold anything."""
        total = np.zeros(self.rows)
        for values, weights, log_prob in zip(
            by_draw, self.draw_weights, self.log_probs, strict=True
        ):
            weights = np.exp(log_prob) * weights.reshape(len(weights), -1)
            terms = np.where(weights > 0, values, 0) * weights
            total += np.ascontiguousarray(terms.T).sum(axis=1)
        return total

    def point(self, kind: str | None) -> Floats:
        """NaN or infinite where there is no mean."""
        self._require_objects("predict")
        if kind is None and self.outcome.classes is not None:
            labels = np.arange(float(self.outcome.classes))[:, None].repeat(self.rows, axis=1)
            probs = [
                self._average([np.exp(e.loglik(y, 0)) for e in self.evaluators]) for y in labels
            ]
            return np.asarray(np.argmax(probs, axis=0), np.float64)
        if kind == "median" or self.outcome.classes is not None:
            for evaluator in self.evaluators:
                evaluator.require_tails()
        if kind != "median":
            return self._average([evaluator.mean() for evaluator in self.evaluators])
        if self.outcome.classes is not None:
            below = [
                self._tail(np.full(self.rows, c)) for c in np.arange(self.outcome.classes - 1.0)
            ]
            return np.sum(np.less(below, 0.5), axis=0, dtype=np.float64)
        low, high, atoms = self._landmarks()
        return find_quantile(self._tail, 0.5, low, high, self.outcome.discrete, atoms)

    def sample(self, levels: Floats, shared: np.random.Generator) -> Floats:
        self._require_objects("sample_predictive")
        result = np.empty(levels.shape)
        models = shared.choice(len(self.evaluators), levels.shape[1], p=softmax(self.log_probs))
        for k, (evaluator, weights) in enumerate(
            zip(self.evaluators, self.draw_weights, strict=True)
        ):
            if len(own := np.flatnonzero(models == k)):
                draws = shared.choice(len(weights), len(own), p=weights / weights.sum())
                result[:, own] = evaluator.variates(draws, levels[:, own].T).T
        return result

    def credible(self, grid: Grid | None, alpha: float) -> PredictionSets:
        if grid is not None and grid.outcome.discrete and not grid.outcome.counts:
            probs = self._shares(self.log_density(grid.per_row(self.rows)))
            return sets_of_mask(likeliest_labels(probs, alpha), grid)
        if self.cdf(np.zeros(self.rows)) is not None:
            low, high, atoms = self._landmarks()
            return equal_tailed_sets(self.cdf, low, high, alpha, grid, self.outcome, atoms)
        if grid is None:
            raise ValueError("A credible set needs y_grid where a likelihood has no cdf method.")
        return self._equal_tailed_on_grid(grid, alpha)

    def _shares(self, log_mass: Floats) -> Floats:
        """Each row's masses, scaled to sum to 1; all zero where the grid holds none."""
        possible = log_mass.max(axis=1, keepdims=True) > -np.inf
        return possible * softmax(np.where(possible, log_mass, 0), axis=1)

    def _tails_on_grid(self, grid: Grid) -> tuple[Floats, Floats]:
        """(m, G) each point's lesser tail, within the (m,) probability that the grid holds."""
        order, (lower, upper) = grid.order(), grid.cells()
        log_mass = np.take_along_axis(self.log_density(grid.per_row(self.rows)), order, axis=1)
        if not grid.outcome.discrete:
            with np.errstate(divide="ignore"):
                log_mass = log_mass + np.log(upper - lower)
        shares = self._shares(log_mass)
        # A count stands for all its mass; a continuous point for the middle of its cell.
        reach = shares / 2 if grid.outcome.discrete else 0
        tails = 0.5 - np.abs(np.cumsum(shares, axis=1) - shares / 2 - 0.5) + reach
        held = np.exp(np.minimum(logsumexp(log_mass, axis=1), 0))
        return np.take_along_axis(tails, np.argsort(order, axis=1), axis=1), held

    def _equal_tailed_on_grid(self, grid: Grid, alpha: float) -> PredictionSets:
        tails, held = self._tails_on_grid(grid)
        # Tails that the grid leaves out make the set too short, even where it stops inside.
        return sets_of_mask(tails >= alpha / 2, grid, cut_short=held < 1 - alpha / 10)

    @functools.cached_property
    def _any_tail(self) -> Callable[[Floats, bool], Floats]:
        """As ``_tail``. Without a distribution function, the density is summed over a scan."""
        with suppress(TypeError):
            for evaluator in self.evaluators:
                evaluator.require_tails()
            return self._tail
        points = np.sort(np.hstack([extent.points() for extent in self.extents()]))
        points = np.round(points) if self.outcome.discrete else points
        capped = replace(self, evaluators=[own.for_search() for own in self.evaluators])
        logs = np.column_stack([capped._log_density_at(y) for y in points.T])
        heights = self._shares(logs)
        below = np.cumsum(
            (heights + np.roll(heights, 1, 1)) * np.diff(points, prepend=points[:, :1]), 1
        )
        below /= np.maximum(below[:, -1:], 1e-300)

        def tail(y: Floats, upper: bool) -> Floats:
            y = y + self.outcome.discrete * (0.5 - upper)
            lower = np.array([np.interp(*own) for own in zip(y, points, below, strict=True)])
            return 1 - lower if upper else lower

        return tail

    def _log_density_at(self, y: Floats) -> Floats:
        parts = zip(self.evaluators, self.draw_weights, self.log_probs, strict=True)
        logs = [p + logsumexp(e.capped_loglik(y), axis=0, b=v[:, None]) for e, v, p in parts]
        return np.asarray(logsumexp(logs, axis=0))

    def p_values(self, grid: Grid, side: str) -> Floats:
        """(m, G) the greatest alpha at which each candidate is in the credible set. What
        probability a grid of arrays lacks could be anywhere, so it is added to every p-value."""
        values = grid.per_row(self.rows)
        if grid.outcome.discrete and not grid.outcome.counts and side == "both":
            classes = self.outcome.classes
            every = values if classes is None else np.tile(np.arange(classes), (self.rows, 1))
            own, rivals = (np.exp(self.log_density(at.astype(float))) for at in (values, every))
            p = 1 - np.column_stack([np.vecdot(rivals > at[:, None], rivals) for at in own.T])
        elif any(evaluator.outcome is None for evaluator in self.evaluators):
            tails, held = self._tails_on_grid(grid)
            p = 1 - held[:, None] * (1 - 2 * tails)
        else:
            sides = [upper for upper in (False, True) if side != ("lower" if upper else "upper")]
            by_side = [[self._any_tail(y, upper) for y in values.T] for upper in sides]
            p = len(sides) * np.min(by_side, axis=0).T
        p = p * (values % 1 == 0) if self.outcome.discrete else p
        return np.asarray(np.clip(p, 0, 1).round(_PLACES))

    def central(self, alpha: float, side: str) -> Pieces:
        """The y whose ``p_values`` are above alpha."""
        low, high, atoms = self._landmarks()
        tail = max(alpha / 2 if side == "both" else alpha, 10.0**-_PLACES)
        ends = [np.full(self.rows, end) for end in self.outcome.everything]
        for place, level in enumerate((tail, 1 - tail)):
            if side != ("upper", "lower")[place]:
                ends[place] = find_quantile(
                    lambda y: self._any_tail(y, False),
                    level,
                    low,
                    high,
                    self.outcome.discrete,
                    atoms,
                )
        return Pieces.single(*ends)
