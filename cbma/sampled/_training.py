"""A model's training likelihoods, and the summaries from which the kernel bounds its scores."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from cbma._input.arrays import (
    Array,
    Floats,
    Indices,
    KernelArrays,
    aligned_zeros,
    as_readable,
    rounding_of,
)
from cbma._native import simd
from cbma._runtime.memory import require_memory
from cbma.sampled import _tables
from cbma.sampled._loglik import raise_bad_cell

# The directions only tighten the bounds, so a sample of the rows finds them well enough.
_SKETCH_ROWS = 96
# Covers the cancellation in a squared norm less its projections.
_NORM_ROUNDING = 1e-12
_FLOAT64_TIE_TOLERANCE = 1e-10


@dataclass(frozen=True)
class TrainingTable(KernelArrays):
    """The arrays of ``cbma_draws``, which vector/ops.h describes, with rows sorted by group."""

    count: int
    weighted: bool
    log_top_weight: float
    root_norm: float
    log_unit: float
    rounding: float
    log_root_weights: Floats
    basis: Array
    table: Floats
    row_log: Floats
    row_stats: Floats
    row_projections: Floats
    #: (2, n) each row's least and greatest log-likelihood.
    log_range: Floats

    @property
    def draw_weights(self) -> Floats:
        return np.exp(2 * self.log_root_weights[: self.count] + self.log_top_weight)


def _padded(count: int) -> int:
    length = -(-count // simd.PADDING) * simd.PADDING
    # Rows a multiple of 4 kB apart would all compete for the same cache sets.
    return length + simd.PADDING * (length % 512 == 0)


def _leading_directions(table: Floats, unit_root: Floats, count: int) -> Floats:
    """(1 + directions, padded) orthonormal rows: ``unit_root``, then the table's main variation."""
    directions = min(simd.DIRECTION_LIMIT, count - 1) // simd.DIRECTION_STEP * simd.DIRECTION_STEP
    sketch = np.maximum(table[:: -(-len(table) // _SKETCH_ROWS), :count], 0)
    sketch /= np.maximum(np.linalg.norm(sketch, axis=1, keepdims=True), 1)
    sketch -= np.outer(sketch @ unit_root[:count], unit_root[:count])
    leading = np.linalg.eigh(sketch @ sketch.T)[1][:, ::-1][:, :directions].T @ sketch
    candidates = np.zeros((1 + directions, count))
    candidates[0], candidates[1 : 1 + len(leading)] = unit_root[:count], leading
    basis = np.zeros((1 + directions, len(unit_root)))
    basis[:, :count] = scipy.linalg.qr(candidates.T, mode="economic", check_finite=False)[0].T
    basis[0] = unit_root
    return basis


def build_table(
    loglik: Array, log_weights: Floats | None, places: Indices, what: str, n_threads: int
) -> TrainingTable:
    """From (T, n) log-likelihoods and (T,) log weights of any scale."""
    count, rows = loglik.shape
    require_memory(8.0 * rows * _padded(count), f"The likelihoods of {what}", "Thin the draws.")
    log_root_weights = np.full(_padded(count), -np.inf)
    log_root_weights[:count] = 0 if log_weights is None else (log_weights - log_weights.max()) / 2
    root = np.exp(log_root_weights)
    root_norm = float(np.linalg.norm(root))

    table, limits = aligned_zeros((rows, len(root)), np.float64), np.empty((3, rows))
    if not _tables.tabulate(
        as_readable(loglik), log_root_weights, places, table, limits, n_threads
    ):
        raise_bad_cell(loglik, what)
    row_log = limits[0]
    log_unit = float(row_log.max()) if row_log.max() > -np.inf else 0.0
    scale = np.exp(row_log - log_unit)

    basis = _leading_directions(table, root / root_norm, count)
    along = table @ basis.T
    squares = np.einsum("it,it->i", table, table) * (1 + _NORM_ROUNDING)
    explained = np.square(along).cumsum(axis=1)[:, :: simd.DIRECTION_STEP]
    left_over = np.sqrt(np.maximum(squares[:, None] - explained, 0))
    stats = {
        "mean": scale * np.maximum(along[:, 0], 0),
        "rest": scale * left_over[:, 0],
        "least": root_norm * np.exp(limits[1] - log_unit),
        "scale": scale,
    }
    row_stats = np.zeros((len(stats), rows + simd.PADDING))
    for name, place in simd.ROW_STAT_PLACES.items():
        row_stats[place, :rows] = stats[name]
    single_basis = aligned_zeros(basis.shape, np.float32)
    # Tiny entries would make slow subnormal products, and are far inside the rounding allowance.
    single_basis[:] = np.where(np.abs(basis) < 1e-12, 0, basis)
    return TrainingTable(
        count=count,
        weighted=bool(log_root_weights[:count].any()),
        log_top_weight=-2 * float(np.log(root_norm)),
        root_norm=root_norm,
        log_unit=log_unit,
        rounding=rounding_of(loglik),
        log_root_weights=log_root_weights,
        basis=single_basis,
        table=table,
        row_log=row_log,
        row_stats=row_stats,
        row_projections=np.ascontiguousarray(
            scale[:, None] * np.column_stack([along[:, 1:], left_over])
        ),
        log_range=limits[1:],
    )


@dataclass(frozen=True)
class Comparison:
    """What the kernel compares a candidate with. ``groups`` holds the fields of its ``Group``."""

    models: Sequence[TrainingTable]
    log_probs: Floats
    tolerance: float
    groups: list[dict[str, float]]


def compare_with(
    models: Sequence[TrainingTable],
    log_probs: Floats,
    sizes: Sequence[int],
    rank_thresholds: Sequence[int] | None,
    rounding: float,
) -> Comparison:
    """``rounding`` is the precision of the new rows' input; the coarsest sets the tie tolerance."""
    ranges = [m.log_range for m, p in zip(models, log_probs, strict=True) if p > -np.inf]
    floors = np.min([least for least, _ in ranges], axis=0)
    ceilings = np.max([greatest for _, greatest in ranges], axis=0)
    groups, start = [], 0
    for group, size in enumerate(sizes):
        floor, ceiling = floors[start : start + size], ceilings[start : start + size]
        if rank_thresholds is None:
            threshold, limits = -1, (floor.min(), ceiling.max())
        elif (threshold := rank_thresholds[group]) == 0:
            limits = -np.inf, -np.inf
        else:
            limits = tuple(np.partition([floor, ceiling], threshold - 1, axis=1)[:, threshold - 1])
        groups.append(
            {
                "start": start,
                "size": size,
                "rank_threshold": threshold,
                "log_floor": limits[0],
                "log_ceiling": limits[1],
            }
        )
        start += size
    rounding = max(rounding, *(model.rounding for model in models))
    return Comparison(models, log_probs, max(_FLOAT64_TIE_TOLERANCE, 8 * rounding), groups)
