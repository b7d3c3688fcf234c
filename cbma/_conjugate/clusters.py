"""Scores each training row given only the rows of the other clusters.

Let V be the inverse of its cluster's block of I - H. The row's error is then (V r)_i, with variance
V_ii. So it is scored as a row with a_i = 1 / V_ii and r_i = (V r)_i / V_ii would be.
"""

from collections.abc import Iterator

import numpy as np

from cbma._conjugate.decomposition import Decomposition
from cbma._input.arrays import Floats, Indices, row_blocks
from cbma._runtime.memory import require_memory

# A cluster that holds every row has a singular block.
_JITTER = 1e-13


def _by_size(clusters: Indices, width: int) -> Iterator[Indices]:
    """(clusters, size) the rows of some clusters of one size."""
    order = np.argsort(clusters, kind="stable")
    sizes = np.bincount(clusters)[clusters[order]]
    for size in np.unique(sizes).tolist():
        what = f"Leaving out a cluster of {size:,} rows"
        require_memory(32.0 * size * (size + width), what, "Use a sample of its rows.")
        rows = order[sizes == size].reshape(-1, size)
        yield from (rows[run] for run in row_blocks(len(rows), size * (size + width), 1))


def then_by_cluster(
    parts: Decomposition, signal: float, residuals: Floats, complements: Floats, clusters: Indices
) -> tuple[Floats, Floats]:
    """From one smoother's (T, n) r and (n,) a. Each is followed by its value by cluster."""
    errors, variances = np.empty(residuals.shape), np.empty(len(clusters))
    for rows in _by_size(clusters, parts.basis.shape[1]):
        V = np.linalg.inv(parts.blocks(rows, signal) + _JITTER * np.eye(rows.shape[1]))
        errors[:, rows] = (V @ residuals.T[rows]).transpose(2, 0, 1)
        variances[rows] = V.diagonal(axis1=1, axis2=2)
    own = np.clip(1 / variances, 1e-16, complements)
    return np.hstack([residuals, errors * own]), np.hstack([complements, own])
