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
        what, cells = f"Leaving out a cluster of {size:,} rows", size * (min(size, width) + width)
        require_memory(32.0 * cells, what, "Use a sample of its rows.")
        rows = order[sizes == size].reshape(-1, size)
        yield from (rows[run] for run in row_blocks(len(rows), cells, 1))


def by_cluster(
    parts: Decomposition, signal: float, residuals: Floats, complements: Floats, clusters: Indices
) -> tuple[Floats, Floats]:
    """From one smoother's (T, n) r and (n,) a, their values given the other clusters."""
    errors, variances = np.empty(residuals.shape), np.empty(len(clusters))
    for rows in _by_size(clusters, width := 1 + parts.basis.shape[1]):
        own = residuals.T[rows]
        if rows.shape[1] <= width:
            V = np.linalg.inv(parts.blocks(rows, signal) + _JITTER * np.eye(rows.shape[1]))
            own, variances[rows] = V @ own, V.diagonal(axis1=1, axis2=2)
        else:
            # Woodbury's identity: with H = U U', V = I + U (I - U'U)^-1 U'.
            U = parts.hat_roots(rows, signal)
            pushed = U @ np.linalg.inv((1 + _JITTER) * np.eye(width) - U.mT @ U)
            own, variances[rows] = own + pushed @ (U.mT @ own), 1 + np.vecdot(pushed, U)
        errors[:, rows] = own.transpose(2, 0, 1)
    complements = np.clip(1 / variances, 1e-16, complements)
    return errors * complements, complements
