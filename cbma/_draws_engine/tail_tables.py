"""The training rows' tail probabilities under each draw, and the summaries that bound them.

With A = sqrt(v) / L from a model's ``TrainingTable``, and a candidate's weights R, a row's tail is
R . (A F) / R . A, with both sums taken over the models too. Less its value with no candidate, the
first sum is near zero, so the bounds on it are tight.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbma._draws_engine.training import TrainingTable
from cbma._input.arrays import (
    Array,
    Booleans,
    Floats,
    Indices,
    KernelArrays,
    aligned_zeros,
    row_blocks,
)
from cbma._runtime.memory import require_memory

# Covers the float32 basis, which is not quite orthonormal; and squares that underflow.
_NORM_ROUNDING, _UNDERFLOW = 4e-6, 1e-150


@dataclass(frozen=True)
class ModelTails(KernelArrays):
    """One model's share of ``Tails``."""

    #: (entries, padded) each draw's tail.
    values: Floats
    #: (entries, 2, directions + 2) for A and for the tail's excess, the projection on each
    #: direction and then the norm of what is left.
    projections: Floats
    #: (entries, 2, 2) the same with only the first direction.
    means: Floats
    #: (padded,) v, which sums to 1.
    draw_weights: Floats


@dataclass(frozen=True)
class Tails:
    """An entry is one tail of one training row."""

    models: Sequence[ModelTails]
    #: (entries, 3) its value with no candidate, and its least and greatest over the draws.
    extents: Floats
    #: (2, 2, n) each row's entries: for y as recorded or as it was before censoring, and for
    #: P(Y <= y) or P(Y >= y). The rows are sorted by group.
    entries: Indices
    #: A tail that came from a subtraction may be off by this much.
    slack: float


@dataclass(frozen=True)
class TailQuestion:
    """What the kernels need, beside a ``Comparison``, to score m new rows."""

    tails: Tails
    #: Whether a score takes in the lower tail, and whether the upper.
    sides: tuple[bool, bool]
    #: (m, 2) the least and greatest y that any model can produce.
    limits: Floats
    #: (m,) the rows whose y is not censored as the training rows' was.
    uncensored: Booleans
    whole_numbers: bool
    #: Whether the candidate's own tail is taken under the draws as it reweights them.
    in_sample: bool


def _summaries(vectors: Floats, basis: Floats) -> tuple[Floats, Floats]:
    along, squares = vectors @ basis.T, np.vecdot(vectors, vectors) * (1 + _NORM_ROUNDING)

    def with_rest(part: Floats) -> Floats:
        rest = np.sqrt(np.maximum(squares - np.square(part).sum(axis=1), 0)) + _UNDERFLOW
        return np.column_stack([part, rest])

    return with_rest(along), with_rest(along[:, :1])


def _model_tails(
    table: TrainingTable, values: Floats, owners: Indices, extents: Floats, shares: Floats
) -> ModelTails:
    basis = table.with_directions.basis.astype(np.float64)
    projections, means = np.empty((len(values), 2, len(basis) + 1)), np.empty((len(values), 2, 2))
    projections[:, 0], means[:, 0] = (part[owners] for part in _summaries(table.table, basis))
    for block in row_blocks(len(values), table.count, least=32):
        excess = values[block] - extents[block, :1]
        excess /= np.maximum(extents[block, 2:], 1e-300)
        excess *= table.table[owners[block]]
        projections[block, 1], means[block, 1] = _summaries(excess, basis)
    weights = np.exp(2 * table.log_root_weights + table.log_top_weight)
    scale = shares[owners, None, None]
    return ModelTails(values, projections * scale, means * scale, weights)


def build_tails(
    tables: Sequence[TrainingTable],
    log_probs: Floats,
    tails: Sequence[Sequence[Array]],
    entries: Indices,
    slack: float,
) -> Tails:
    """``tails`` has some (T, any) arrays for each model, whose columns in turn are the entries."""
    owners, values = np.empty(entries.max() + 1, dtype=np.intp), []
    owners[entries] = np.arange(entries.shape[-1])
    row_logs = np.array([table.row_log for table in tables])
    shares = np.exp(row_logs - row_logs.max(axis=0))
    logs = row_logs + (log_probs + [table.log_top_weight for table in tables])[:, None]
    totals, least, greatest = np.zeros((2, len(owners))), np.inf, 0.0
    for table, parts, share in zip(tables, tails, np.exp(logs - logs.max(axis=0)), strict=True):
        padded = table.table.shape[1]
        require_memory(8.0 * len(owners) * padded, "The training rows' tails", "Thin the draws.")
        values.append(aligned_zeros((len(owners), padded), np.float64))
        own = values[-1][:, : table.count]
        np.concatenate([part.T for part in parts], out=own)
        np.maximum(own, 0, out=own)
        least, greatest = np.minimum(least, own.min(axis=1)), np.maximum(greatest, own.max(axis=1))
        for block in row_blocks(len(own), table.count, least=1):
            weights = table.table[owners[block]] * np.exp(table.log_root_weights)
            sums = weights.sum(axis=1), np.vecdot(weights, values[-1][block])
            totals[:, block] += share[owners[block]] * sums
    centres = np.clip(totals[1] / np.maximum(totals[0], 1e-300), least, greatest)
    extents = np.column_stack([centres, least, greatest])
    models = [
        _model_tails(table, own, owners, extents, share)
        for table, own, share in zip(tables, values, shares, strict=True)
    ]
    return Tails(models, extents, np.ascontiguousarray(entries), slack)
