"""Clusters of rows, such as the visits of one subject. To the models, a column of levels."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbma._input.arrays import Floats, Indices, as_column
from cbma._input.cells import cell_key, label_codes
from cbma._input.groups import Groups
from cbma.tabular._reading.hashes import Hashes, hash_label
from cbma.tabular._reading.table import Cells
from cbma.tabular._scaling.scaled import Scaled

#: The code of a cluster that the training rows lack.
NEW = -1
# A row pays back what it taught a learned covariance, but not what its whole cluster did. Columns
# that describe the clusters are in effect learned from one row of each. On simulated subjects, 90%
# sets covered 0.80 with half a cluster for each such column, 0.87 with one, and over 0.90 with two.
_CLUSTERS_A_COLUMN = 2


def _squares_within(view: Scaled, codes: Indices) -> Floats:
    """Each column's sum of squares about its clusters' means. For levels, their indicators'."""
    sizes, squares = np.bincount(codes), []
    for column in np.hstack([view.numbers, view.effects.missing]).T:
        squares.append(np.square(column - (np.bincount(codes, column) / sizes)[codes]).sum())
    for column in view.effects.levels.T:
        levels = np.unique(column, return_inverse=True)[1]
        pairs, counts = np.unique(levels * len(sizes) + codes, return_counts=True)
        squares.append(len(codes) - (counts**2 / sizes[pairs % len(sizes)]).sum())
    return np.array(squares)


@dataclass(frozen=True)
class Clusters:
    members: Groups
    #: The column of X that held them, if any.
    column: str | None

    @functools.cached_property
    def hashes(self) -> Hashes:
        """By code. Where only small hashes get an effect, a new cluster fares as most do."""
        known = sorted(own := [hash_label(cell_key(label)) for label in self.members.labels or ()])
        return np.array([*own, known[len(known) // 2] + 1], dtype=np.uint64)

    def are_too_few_to_learn(self, view: Scaled) -> bool:
        """A column counts by the part of its variance that lies between the clusters. The view's
        last column is their own."""
        codes, count = self.members.codes, len(self.members.sizes)
        if count == len(codes):
            return False
        within = _squares_within(view, codes)[:-1] / (len(codes) - count)
        total = _squares_within(view, np.zeros_like(codes))[:-1] / (len(codes) - 1)
        varies = total > 1e-12
        between = np.maximum(1 - within[varies] / total[varies], 0)
        return bool(count < _CLUSTERS_A_COLUMN * between.sum().round(6))

    def codes_of(self, labels: Any) -> Indices:
        """A missing label is that of a new cluster."""
        column = as_column(labels, f"Column {self.column!r}")
        return label_codes(column, self.members.labels or (), None)

    def beside(self, cells: Cells, codes: Indices | int) -> Cells:
        hashes = np.broadcast_to(self.hashes[codes], len(cells))
        return Cells(cells.numbers, np.column_stack([cells.levels, hashes]))
