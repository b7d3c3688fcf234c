"""Ranks candidates and finds sets for a chunk of new rows, where y is a number or a count.

The engine gives the plain conformal sets among the rows that were fitted. Three steps follow:

1. Outliers. One that was set aside counts toward a candidate's rank wherever any fitted row does.
   Elsewhere it counts where the candidate is nearer to its prediction than it was to its own.
2. Widening. A p-value is raised to 1 - |2 F(y) - 1|^(1/2), for the predictive distribution F. That
   joins the central credible interval of level (1 - alpha)^2, so that no set is empty. A set that
   holds zero and the least positive training y also gets all between them.
3. Counts keep the whole numbers. A widened set also holds the prediction.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cbma._conjugate.decomposition import Decomposition
from cbma._conjugate.ranking import ExactChunk, raise_overflow
from cbma._exact_engine.mixture import evaluate_mixture
from cbma._exact_engine.packed import PackedModels, Smoothers, StudentMixture
from cbma._exact_engine.update import CovarianceUpdate, Update
from cbma._input.arrays import Array, Floats, Indices
from cbma._results.assembly import sets_of_mask, sets_of_pieces
from cbma._results.grid import Grid, Outcome
from cbma._results.pieces import Pieces
from cbma._runtime.resources import map_in_threads, serial_blas
from cbma._runtime.rows import Found, Query
from cbma._tabular.covariance import Embedding
from cbma._tabular.fit import Watch
from cbma._tabular.scaling import Scaled
from cbma.sets import PredictionSets

COUNTS = Outcome(discrete=True, counts=True)
# So many rows' covariances stay in the cache through their several passes, and are worth a thread.
_BLOCK_ROWS = 256
# The product that gives every shift reads a long table's whole basis. On public tables of 5,000 and
# 10,000 rows it pays from about this many new rows, and at 2,000 from about ten.
_SHARING_ROWS = 32


@dataclass(frozen=True)
class Process:
    """The models of one covariance."""

    embedding: Embedding
    parts: Decomposition
    #: The strengths of signal that they have, each of which makes one smoother.
    signals: Floats
    smoothers: Smoothers
    #: Where those are, counting through all the covariances.
    smoother_places: slice
    #: For each model, its place among all, its mean and its coefficients.
    places: Indices
    means: Floats
    coefficients: Floats


class Projected(NamedTuple):
    """New rows as each model sees them, which ``CovarianceUpdate`` explains."""

    whitening: Floats
    coordinates: list[Floats]
    means: Floats
    variances: Floats


def _is_count(values: Floats) -> Floats:
    return np.asarray((values >= 0) & (values % 1 == 0))


def _counts_in(pieces: Pieces) -> Pieces:
    lower, upper = np.ceil(np.maximum(pieces.ends[:, 0], 0)) + 0.0, np.floor(pieces.ends[:, 1])
    kept = lower <= upper
    return Pieces.of_rows(pieces.rows[kept], np.c_[lower, upper][kept], len(pieces)).merged(1)


def _reach(points: Floats, distances: Floats, side: str) -> tuple[Floats, Floats]:
    """The y that outliers at these distances count for, about these predictions."""
    below, above = (distances + (np.inf if side == end else 0) for end in ("upper", "lower"))
    return points - below, points + above


@dataclass(frozen=True)
class RegressionChunk(ExactChunk):
    #: The ``Regression`` that made it.
    fit: Any
    rows: Scaled
    groups: Indices
    n_threads: int
    watch: Watch | None
    #: For the model last asked about.
    _projected: dict[int | None, Projected] = field(default_factory=dict)

    def _in_blocks(self, fit: Any, work: Callable[[int, slice], None]) -> None:
        """For each covariance and each block of rows."""
        count = len(self.groups)
        threads = self.n_threads if count >= _BLOCK_ROWS else 1
        size = min(_BLOCK_ROWS, -(-count // threads))
        blocks = [slice(start, start + size) for start in range(0, count, size)]
        jobs = list(itertools.product(range(len(fit.processes)), blocks))
        with serial_blas():
            map_in_threads(lambda job: work(*job), jobs, threads)

    def _projection(self, model: int | None) -> Projected:
        if model in self._projected:
            return self._projected[model]
        count, fit = len(self.groups), self.fit.alone(model)
        found = Projected(
            np.ones((count, 1 + len(fit.processes))),
            [np.empty((count, process.coefficients.shape[1])) for process in fit.processes],
            np.empty((len(fit.smoother_of), count)),
            np.empty((len(fit.turns), count)),
        )

        def project(k: int, block: slice) -> None:
            process = fit.processes[k]
            with np.errstate(over="ignore", invalid="ignore"):
                values, own, w = process.embedding(self.rows.take(block))
                coordinates, variances = process.parts.project(values, own, w, process.signals)
                effects = process.coefficients @ coordinates.T / w
                found.means[process.places, block] = process.means[:, None] + effects
            found.whitening[block, 1 + k], found.coordinates[k][block] = w, coordinates
            found.variances[process.smoother_places, block] = variances

        self._in_blocks(fit, project)
        if not (found.variances < 1e200).all():
            raise_overflow(self._largest_row())
        self._projected.clear()
        self._projected[model] = found
        if model is None and self.watch is not None:
            self.watch(found.variances[fit.smoother_of[0]])
        return found

    def _data_rows(self, packed: PackedModels) -> Indices:
        return self.fit.kept[packed.data_rows]

    def _largest_row(self) -> int:
        return int(np.abs(self.rows.straight).max(axis=1, initial=0).argmax())

    def _shifts(self, fit: Any, projected: Projected) -> Array:
        """As ``CovarianceUpdate`` takes them."""
        is_shifted = not fit.training.is_long or len(self.groups) >= _SHARING_ROWS
        shifts = np.empty((fit.shifted * is_shifted, len(self.groups), len(fit.kept)), np.float32)

        def shift(k: int, block: slice) -> None:
            process = fit.processes[k]
            own, turns = process.smoothers, fit.turns[process.smoother_places]
            if not len(signals := np.flatnonzero(turns < len(shifts))):
                return
            units = projected.variances[process.smoother_places, block][signals, :, None] ** -0.5
            w, along = projected.whitening[block, 1 + k, None], projected.coordinates[k][block]
            if process.parts.cancels:
                crosses = process.parts.loadings(along, process.signals)
                crosses += w * own.gains[0, 0] * process.parts.whitening
                crosses *= -units[0]
                crosses.astype(np.float32).take(fit.packed.data_rows, 1, shifts[0, block], "wrap")
                return
            # In one signal's unit, so that float32 can hold a far-out row.
            rows = np.empty((len(w), width := 1 + along.shape[1]), dtype=np.float32)
            np.multiply(w, units[0], out=rows[:, :1])
            np.multiply(along, units[0], out=rows[:, 1:])
            for g, ratio in zip(signals, (units / -units[0]).astype(np.float32), strict=True):
                directions = rows * own.gains[g, :width].astype(np.float32)
                directions *= ratio
                np.matmul(directions, own.float_basis[:, :width].T, out=shifts[turns[g], block])

        if len(shifts):
            self._in_blocks(fit, shift)
        return shifts

    def _updater(self, model: int | None) -> tuple[PackedModels, Callable[[], Update]]:
        fit, projected = self.fit.alone(model), self._projection(model)
        fitted = fit.packed, fit.smoothers, fit.smoother_of, fit.turns
        shifts = self._shifts(fit, projected)
        return fit.packed, lambda: CovarianceUpdate(*fitted, *projected, shifts)

    def mixture(self, model: int | None) -> StudentMixture:
        fit, (whitening, _, means, variances) = self.fit.alone(model), self._projection(model)
        (models, law), records = fit.predicting, fit.packed.models
        scales = records["squares"][models, None] / law.df * variances[fit.smoother_of[models]]
        scales = np.sqrt(scales) / whitening.T[records["variance"][models]]
        return replace(law, centres=means[models], scales=scales)

    def loadings(self, model: int | None) -> Floats:
        """Under the likeliest model."""
        fit, (whitening, coordinates, _, variances) = self.fit.alone(model), self._projection(model)
        k = fit.packed.models["variance"][0] - 1
        process, smoother = fit.processes[k], fit.smoother_of[0]
        signal = process.signals[[smoother - process.smoother_places.start]]
        level = whitening[:, 1 + k] / np.linalg.norm(process.parts.whitening)
        along = np.column_stack([level, process.parts.loadings(coordinates[k], signal)])
        return np.asarray(along / np.sqrt(variances[smoother])[:, None])

    def point(self, model: int | None) -> Floats:
        median = self.median(model)
        return np.rint(np.maximum(median, 0)) + 0.0 if self.fit.outcome.discrete else median

    def _outliers(self, query: Query) -> tuple[Floats, Indices]:
        """(groups, most outliers in one) their distances in falling order, and their weights,
        which are zero past a group's last."""
        fit, outliers = self.fit, self.fit.outliers
        groups, weights = fit.groups.codes[outliers], query.weights_at(outliers)
        distances = np.abs(fit.training.y[outliers] - fit.outliers_medians(query.model))
        shape = fit.groups.codes.max() + 1, np.bincount(groups).max()
        far, heavy = np.zeros(shape), np.zeros(shape, dtype=np.intp)
        for group in np.unique(groups):
            own = np.flatnonzero(groups == group)
            own = own[np.argsort(-distances[own])]
            far[group, : len(own)] = distances[own]
            heavy[group, : len(own)] = 1 if weights is None else weights[own]
        return far, heavy

    def ranks(self, grid: Grid, groups: Indices, query: Query) -> tuple[Indices, None]:
        ranks = self._with_outliers(grid, groups, query)
        if (between := (grid.values > 0) & (grid.values < self._first_step)).any():
            ends = Grid(np.array([[0, self._first_step]]), grid.outcome)
            least = self._with_outliers(ends, groups, query).min(axis=1, keepdims=True)
            ranks = np.maximum(ranks, least * between)
        return np.where(
            _is_count(grid.values), ranks, 1
        ) if self.fit.outcome.discrete else ranks, None

    @property
    def _first_step(self) -> float:
        """Where the least training y is zero and sets are widened, the next; and else zero."""
        y = self.fit.training.y
        return float(y[y > 0].min()) if self.fit.training.given.widen and y.min() == 0 else 0.0

    def _with_outliers(self, grid: Grid, groups: Indices, query: Query) -> Indices:
        ranks = super().ranks(grid, groups, query)[0]
        if len(self.fit.outliers):
            any_counts, points = ranks > 1, self.median(query.model)[:, None]
            tables = (table[self.groups].T[:, :, None] for table in self._outliers(query))
            for distances, weights in zip(*tables, strict=True):
                lower, upper = _reach(points, distances, query.side)
                ranks += weights * (any_counts | ((lower <= grid.values) & (grid.values <= upper)))
        return ranks

    def _holds_zero(self, query: Query) -> bool:
        """Whether an upper bound is raised to zero, which is the least training y."""
        return query.side == "upper" and self.fit.training.y.min() == 0

    def least_p_values(self, grid: Grid, query: Query) -> Floats | None:
        values, rows = grid.per_row(len(self.groups)), np.arange(len(self.groups))
        if not self.fit.training.given.widen or not (
            query.side == "both" or self._holds_zero(query)
        ):
            return None
        least = (values <= 0).astype(np.float64)
        if query.side == "both":
            mixture = self.mixture(query.model)
            below = evaluate_mixture(mixture, rows, values, False, self.n_threads)
            if (values == 0).any():
                # Zero may have probability of its own, and is as central as any part of that.
                before = evaluate_mixture(mixture, rows, np.full((len(rows), 1), -1e-300), False, 1)
                below = np.where(values == 0, np.clip(0.5, before, below), below)
            # BLAS's last digits depend on the size of the chunk.
            least = (1 - np.sqrt(np.abs(2 * below - 1))).round(10)
            if self.fit.outcome.discrete:
                least[values == self.point(query.model)[:, None]] = 1
        return least * _is_count(values) if self.fit.outcome.discrete else least

    def search(self, query: Query) -> list[Found]:
        far, heavy = self._outliers(query) if len(self.fit.outliers) else (None, None)
        granted = query if heavy is None else replace(query, granted=heavy.sum(axis=1))
        results = super().search(granted)
        for level, (found, alpha) in enumerate(zip(results, query.alphas, strict=True)):
            if far is not None and heavy is not None:
                enough = heavy.cumsum(1)[self.groups] >= query.needed(self.groups)[level, :, None]
                rows = np.flatnonzero(enough.any(axis=1))
                distances = far[self.groups[rows], enough[rows].argmax(axis=1)]
                reach = _reach(self.median(query.model)[rows], distances, query.side)
                found.pieces = found.pieces.joined(rows, *reach)
            if step := self._first_step:
                ends = np.tile([0, step], (len(self), 1))
                rows = np.flatnonzero(found.pieces.covers(ends).all(axis=1))
                found.pieces = found.pieces.joined(rows, *ends[rows].T)
            if self.fit.training.given.widen:
                found.pieces = self._widened(found.pieces, query, alpha)
            if self.fit.outcome.discrete:
                found.pieces = self._whole_numbers(found.pieces, query.at_level(level))
        return results

    def _widened(self, pieces: Pieces, query: Query, alpha: float) -> Pieces:
        if self._holds_zero(query):
            count = len(pieces)
            return pieces.joined(np.arange(count), np.full(count, -np.inf), np.zeros(count))
        if query.side != "both":
            return pieces
        tail, mixture = (1 - (1 - alpha) ** 2) / 2, self.mixture(query.model)
        # Most sets hold that interval already, which is quicker to check than it is to find.
        single = np.flatnonzero(pieces.counts == 1)
        ends = pieces.ends[pieces.offsets[single]]
        ends[:, 0] = np.nextafter(ends[:, 0], -np.inf)
        below = evaluate_mixture(mixture, single, ends, False, self.n_threads)
        is_short = np.ones(len(pieces), dtype=bool)
        is_short[single] = (below[:, 0] >= tail) | (below[:, 1] < 1 - tail)
        if not len(rows := np.flatnonzero(is_short)):
            return pieces
        levels = np.broadcast_to([tail, 1 - tail], (len(rows), 2))
        return pieces.joined(rows, *evaluate_mixture(mixture, rows, levels, True, self.n_threads).T)

    def _whole_numbers(self, pieces: Pieces, query: Query) -> Pieces:
        # Zero is often the very end of an interval, so it gets a verdict of its own.
        zero, groups, count = Grid(np.zeros((1, 1)), COUNTS), self.groups[:, None], len(pieces)
        accepted = self.ranks(zero, groups, query)[0] > query.needed(groups)[0]
        if (least := self.least_p_values(zero, query)) is not None:
            accepted |= least > query.alphas[0]
        pieces = _counts_in(pieces).with_points(np.zeros(count), accepted[:, 0], True)
        if least is None or query.side != "both":
            return pieces
        return pieces.with_points(self.point(query.model), np.ones(count, dtype=bool), True)

    def credible(self, grid: Grid | None, model: int | None, alpha: float) -> PredictionSets:
        if not self.fit.outcome.discrete:
            return super().credible(grid, model, alpha)
        ends = self.quantiles(model, [alpha / 2, 1 - alpha / 2])
        lower, upper = np.rint(np.maximum(ends, 0)).T + 0.0
        if grid is None:
            return sets_of_pieces(Pieces.single(lower, upper), COUNTS)
        return sets_of_mask((lower[:, None] <= grid.values) & (grid.values <= upper[:, None]), grid)
