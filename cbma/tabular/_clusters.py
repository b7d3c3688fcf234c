"""Clusters of rows, such as the visits of one subject. To the models, a column of levels."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbma._input.arrays import Indices, as_column
from cbma._input.cells import cell_key, label_codes
from cbma._input.groups import Groups
from cbma.tabular._reading.hashes import Hashes, hash_label
from cbma.tabular._reading.table import Cells

#: The code of a cluster that the training rows lack.
NEW = -1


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

    def codes_of(self, labels: Any) -> Indices:
        """A missing label is that of a new cluster."""
        column = as_column(labels, f"Column {self.column!r}")
        return label_codes(column, self.members.labels or (), None)

    def beside(self, cells: Cells, codes: Indices | int) -> Cells:
        hashes = np.broadcast_to(self.hashes[codes], len(cells))
        return Cells(cells.numbers, np.column_stack([cells.levels, hashes]))
