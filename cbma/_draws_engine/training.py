"""A model's training likelihoods, and the summaries from which the kernel bounds its scores."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

import cbma._native.simd as simd
from cbma._draws_engine.reader import tabulate
from cbma._input.arrays import (
    Array,
    Floats,
    Indices,
    KernelArrays,
    aligned_zeros,
    as_readable,
    row_blocks,
)
from cbma._input.loglik import raise_bad_cell
from cbma._runtime.resources import require_memory, serial_blas

# The log-likelihoods of this many rows stand for the draws.
_ROWS = 8
# A correlation counts from this many standard errors, so that independent draws keep their figure.
_SIGNIFICANT = 5
# Whole tiles, and enough that a guess from them is usually within a fiftieth of a width.
TYPICAL_DRAWS = 96
_TYPICAL_LEVELS = (np.arange(TYPICAL_DRAWS) + 0.5) / TYPICAL_DRAWS
# Directions only tighten the bounds. Enough are kept to leave this part of the rows' variance.
_FEWEST_DIRECTIONS, _VARIANCE_LEFT = 16, 0.06
# Cover the cancellation in a squared norm less its projections, and squares that underflow.
_NORM_ROUNDING, _UNDERFLOW = 1e-12, 1e-300
# Stands for 1 / 0 in logs, where a draw gives a training row no likelihood at all.
_LARGEST_RECIPROCAL = 1e6


def _repeats(loglik: Array, series: Floats, weights: Floats) -> float:
    """How much the sum of squared weights grows once equal draws are merged."""
    if len(np.unique(series[0])) == len(weights):
        return 1.0
    whole = np.ascontiguousarray(loglik)
    codes = np.unique(whole.view(f"V{whole[0].nbytes}").ravel(), return_inverse=True)[1]
    return float(np.square(np.bincount(codes, weights)).sum() / np.square(weights).sum())


def autocorrelations(centred: Array) -> Array:
    """At every lag, pooled over the rows of ``centred``, which must not be all zero."""
    length = centred.shape[1]
    power = np.square(np.abs(np.fft.rfft(centred, 2 * length))).sum(axis=0)
    covariances = np.fft.irfft(power)[:length]
    return np.asarray(covariances / covariances[0])


def positive_pairs(correlations: Array) -> Array:
    """Geyer's initial positive sequence. Twice its sum, less 1, is the autocorrelation time."""
    pairs = correlations[: len(correlations) // 2 * 2].reshape(-1, 2).sum(axis=1)
    return np.asarray(pairs[np.cumprod(pairs > 0) == 1])


def _autocorrelation_time(series: Floats) -> float:
    """Of some rows' log-likelihoods, whose chains may be end to end or interleaved."""
    count, centred = series.shape[1], series - series.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(centred, axis=1, keepdims=True)
    if count < 16 or not norms.any():
        return 1.0
    # A chain turns back at about every other move. Draws that hardly ever do have been sorted.
    moves = np.diff(series[norms.argmax()])
    if len(moves := moves[moves != 0]) > 100 * (1 + np.count_nonzero(np.diff(moves > 0))):
        return 1.0
    correlations = autocorrelations((centred / np.where(norms > 0, norms, 1)).astype(np.float32))
    # Where the chains are interleaved, a draw's successor is some way off.
    stride = 1 + int(correlations[1 : count // 8].argmax())
    if correlations[stride] < _SIGNIFICANT / np.sqrt(count):
        return 1.0
    pairs = positive_pairs(correlations[::stride])
    time = float(2 * pairs.sum() - 1)
    if stride == 1:
        return time
    # Quasi-random draws also echo at some distance, but cancel out in between.
    within = correlations[: 4 * stride * len(pairs)]
    return min(time, float(2 * within @ np.linspace(1, 0, len(within)) - 1))


def redundancy(loglik: Array, weights: Floats) -> float:
    """From (T, n) log-likelihoods and (T,) weights. The draws' order is read only where the weights
    are equal, since a nested sampler's is that of the likelihood."""
    rows = np.unique(np.linspace(0, loglik.shape[1] - 1, _ROWS).astype(np.intp))
    series = np.maximum(loglik[:, rows].T, -1e6, dtype=np.float64, order="C")
    in_time = _autocorrelation_time(series) if np.ptp(weights) == 0 else 1.0
    return max(1.0, _repeats(loglik, series, weights), in_time)


@dataclass(frozen=True)
class TrainingTable(KernelArrays):
    """The arrays of ``cbma_draws``, which vector/ops.h describes, with rows sorted by group."""

    count: int
    weighted: bool
    log_top_weight: float
    root_norm: float
    log_unit: float
    #: How many draws are worth one independent draw.
    redundancy: float
    #: Whether the table holds 1 / L, for the leave-one-out score.
    reciprocal: bool
    #: How many of the directions hold most of the rows' variance.
    main_directions: int
    log_root_weights: Floats
    #: (1 + directions, padded) orthonormal rows.
    directions: Floats
    #: The same in float32.
    basis: Array
    #: A few draws that stand for all, at equal weights.
    typical_draws: Indices
    table: Floats
    row_log: Floats
    row_stats: Floats
    row_projections: Floats
    #: (2, n) each row's least and greatest log-likelihood.
    log_range: Floats

    def with_ties(self, log_margins: Floats) -> "TrainingTable":
        """The table in which each row's likelihoods are lower by its margin."""
        change = log_margins if self.reciprocal else -log_margins
        row_stats = self.row_stats.copy()
        row_stats[:, : len(change)] *= np.exp(change)
        return replace(
            self,
            row_log=self.row_log + change,
            row_stats=row_stats,
            row_projections=self.row_projections * np.exp(change)[:, None],
            log_range=self.log_range - log_margins,
        )

    @functools.cached_property
    def with_directions(self) -> "TrainingTable":
        """The table whose basis has the rows' main variation too. The pass does without it."""
        if len(self.directions) > 1:
            return self
        with serial_blas():
            basis = _leading_directions(self.table, self.directions[0], self.count)
            projections = project(self.table, basis)
        squares = np.square(projections[:, len(basis) :])
        variances = squares.T @ (1 / np.maximum(np.square(projections[:, 0]) + squares[:, 0], 1))
        needed = np.count_nonzero(variances[:-1] > _VARIANCE_LEFT * variances[0])
        return replace(
            self,
            main_directions=int(needed) * simd.DIRECTION_STEP,
            directions=basis,
            basis=_in_float32(basis),
            row_projections=np.exp(self.row_log - self.log_unit)[:, None] * projections,
        )

    @property
    def draw_weights(self) -> Floats:
        return np.exp(2 * self.log_root_weights[: self.count] + self.log_top_weight)

    def left_out_weights(self, rows: slice | Indices) -> tuple[Floats, Floats]:
        """From a table of 1 / L: (rows, T) v / L over each row's unit, and those units' logs."""
        roots = np.exp(self.log_root_weights[: self.count])
        units = self.row_log[rows] + self.log_top_weight
        return np.maximum(self.table[rows, : self.count], 0) * roots, units

    def reciprocal_sums(self) -> Floats:
        """(2, n) the logs of each row's sum of v / L over the draws, and of its squares."""
        sums = np.empty((2, len(self.table)))
        for block in row_blocks(len(self.table), self.count, least=1):
            weights, unit = self.left_out_weights(block)
            squares = np.vecdot(weights, weights) * self.redundancy
            sums[:, block] = np.log(np.maximum([weights.sum(axis=1), squares], 1e-300))
            sums[:, block] += [unit, 2 * unit]
        return sums

    @property
    def effective_draws(self) -> float:
        return max(1.0, float(1 / np.square(self.draw_weights).sum() / self.redundancy))


def _padded(count: int) -> int:
    length = -(-count // simd.PADDING) * simd.PADDING
    # Rows a multiple of 4 kB apart would all compete for the same cache sets.
    return length + simd.PADDING * (length % 512 == 0)


def _leading_directions(table: Floats, unit_root: Floats, count: int) -> Floats:
    """(1 + directions, padded) orthonormal rows: ``unit_root``, then the table's main variation.

    A model needs about one direction for each parameter. Where that is too many, few are kept.
    """
    root = unit_root[:count].astype(np.float32)
    for most in (_FEWEST_DIRECTIONS, min(simd.DIRECTION_LIMIT, len(table) // 4)):
        # float32 will do, since the directions are made orthonormal afterwards. The floor keeps
        # slow subnormal numbers out.
        sample = table[:: -(-len(table) // (48 + 3 * most)), :count]
        sketch = np.maximum(sample, 1e-12).astype(np.float32)
        sketch /= np.sqrt(np.maximum(np.vecdot(sketch, sketch), 1))[:, None]
        sketch -= np.outer(sketch @ root, root)
        squares, vectors = np.linalg.eigh(sketch @ sketch.T)
        needed = int(np.count_nonzero(squares.cumsum() > _VARIANCE_LEFT * squares.sum()))
        if needed <= most:
            break
    kept = max(needed * (needed <= most), _FEWEST_DIRECTIONS)
    kept = min(kept + -kept % simd.DIRECTION_STEP, count - 1 - (count - 1) % simd.DIRECTION_STEP)
    basis, leading = np.zeros((1 + kept, len(unit_root))), vectors[:, ::-1][:, :kept].T @ sketch
    basis[0], basis[1 : 1 + len(leading), :count] = unit_root, leading
    orthonormal = scipy.linalg.qr(basis[:, :count].T, mode="economic", check_finite=False)[0]
    basis[1:, :count] = orthonormal.T[1:]
    return basis


def _with_rests(along: Floats, squares: Floats) -> Floats:
    explained = np.square(along).cumsum(axis=1)[:, :: simd.DIRECTION_STEP]
    rests = np.maximum(squares[:, None] * (1 + _NORM_ROUNDING) - explained, _UNDERFLOW)
    return np.hstack([along, np.sqrt(rests)])


def _in_float32(directions: Floats) -> Array:
    """Tiny entries would be slow, and are far inside the rounding allowance."""
    single = aligned_zeros(directions.shape, np.float32)
    single[:] = np.where(np.abs(directions) < 1e-12, 0, directions)
    return single


def project(table: Floats, basis: Floats) -> Floats:
    """Each row along each direction, and then the norm that is left by each group of them."""
    return _with_rests(table @ basis.T, np.vecdot(table, table))


def build_table(
    loglik: Array,
    log_weights: Floats | None,
    places: Indices,
    what: str,
    reciprocal: bool,
    n_threads: int,
) -> TrainingTable:
    """From (T, n) log-likelihoods and (T,) log weights of any scale."""
    count, rows = loglik.shape
    require_memory(8.0 * rows * _padded(count), f"The likelihoods of {what}", "Thin the draws.")
    log_root_weights = np.full(_padded(count), -np.inf)
    log_root_weights[:count] = 0 if log_weights is None else (log_weights - log_weights.max()) / 2
    root = np.exp(log_root_weights)
    root_norm = float(np.linalg.norm(root))

    table, limits = aligned_zeros((rows, len(root)), np.float64), np.empty((5, rows))
    cap = _LARGEST_RECIPROCAL if reciprocal else 0.0
    readable = as_readable(loglik)
    if not tabulate(readable, log_root_weights, places, cap, table, limits, n_threads):
        raise_bad_cell(loglik, what)
    log_range = -limits[2:0:-1] if reciprocal else limits[1:3]
    row_log = limits[0]
    log_unit = float(row_log.max()) if row_log.max() > -np.inf else 0.0
    scale = np.exp(row_log - log_unit)

    projections = scale[:, None] * _with_rests(limits[3, :, None] / root_norm, limits[4])
    stats = {
        "mean": np.maximum(projections[:, 0], 0),
        "rest": projections[:, 1],
        "least": root_norm * np.exp(limits[1] - log_unit),
        "scale": scale,
    }
    row_stats = np.zeros((len(stats), rows + simd.PADDING))
    for name, place in simd.ROW_STAT_PLACES.items():
        row_stats[place, :rows] = stats[name]
    return TrainingTable(
        count=count,
        weighted=bool(log_root_weights[:count].any()),
        log_top_weight=-2 * float(np.log(root_norm)),
        root_norm=root_norm,
        log_unit=log_unit,
        redundancy=redundancy(loglik, np.square(root[:count])),
        reciprocal=reciprocal,
        main_directions=0,
        log_root_weights=log_root_weights,
        directions=root[None] / root_norm,
        basis=_in_float32(root[None] / root_norm),
        typical_draws=np.square(root[:count] / root_norm).cumsum().searchsorted(_TYPICAL_LEVELS),
        table=table,
        row_log=row_log,
        row_stats=row_stats,
        row_projections=projections,
        log_range=log_range,
    )
