"""Clusters of rows, such as the visits of one subject. To the models, a column of levels.

A row of a new cluster has no others of its kind to be predicted from. So it is ranked in a fit of
its own, where each training row is scored given the other clusters only.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbma._input.arrays import Floats, Indices, as_column
from cbma._input.groups import Groups
from cbma._input.labels import Hashes, cell_key, hash_label, label_codes
from cbma._tabular.scaling import Scaled
from cbma._tabular.table import Cells, Table, column_of

#: The code of a cluster that the training rows lack.
NEW = -1
# The jackknife corrects for a row's part in learning, but not for its whole cluster's. Columns
# that describe the clusters are in effect learned from one row of each. On simulated subjects, 90%
# sets covered 0.80 with half a cluster for each such column, 0.87 with one, and over 0.90 with two.
_CLUSTERS_A_COLUMN = 2
# A column's levels are clusters where there are enough for the default alpha, and where at most
# that share of the rows are alone in theirs. Those few already stand for new levels in a ranking.
_FEWEST_LEVELS, _ALONE = 9, 0.1


def cluster_keys(cells: Cells, place: int) -> Hashes:
    column = column_of(cells, place)
    is_number = column.dtype.kind == "f"
    return (np.nan_to_num(column, nan=np.inf) + 0.0).view(np.uint64) + 1 if is_number else column


def cluster_columns(cells: Cells, table: Table) -> dict[int, Hashes]:
    """By its place, the levels of each column that holds clusters, those with the fewest first.
    Text that spells whole numbers is read as those, but may name subjects all the same."""
    found = {}
    for place, label in enumerate(table.names):
        rule, column = table.rule_of[label], column_of(cells, place)
        is_code = rule.kind == "numbers" and rule.from_text and not (column % 1 > 0).any()
        if rule.kind == "levels" or is_code:
            levels, sizes = np.unique(cluster_keys(cells, place), return_counts=True)
            if len(levels) >= _FEWEST_LEVELS and np.sum(sizes == 1) <= _ALONE * len(cells):
                found[place] = levels
    return dict(sorted(found.items(), key=lambda own: (len(own[1]), str(table.names[own[0]]))))


def _squares_within(numbers: Floats, levels: Indices, codes: Indices) -> Floats:
    """Each column's sum of squares about its clusters' means. For levels, their indicators'."""
    sizes, squares = np.bincount(codes), []
    for column in numbers.T:
        squares.append(np.square(column - (np.bincount(codes, column) / sizes)[codes]).sum())
    for column in levels.T:
        pairs, counts = np.unique((column + 1) * len(sizes) + codes, return_counts=True)
        squares.append(len(codes) - (counts**2 / sizes[pairs % len(sizes)]).sum())
    return np.array(squares)


def are_too_few_to_learn(rows: Scaled, codes: Indices, own_column: int) -> bool:
    """A column counts by the part of its variance that lies between the clusters, and a column of
    levels once for each but the first."""
    if (count := codes.max() + 1) == len(codes):
        return False
    numbers = rows.plain[:, ~rows.is_cycle[: rows.plain.shape[1]]]
    levels, width = rows.places[:, ~rows.is_cycle], numbers.shape[1]
    within = _squares_within(numbers, levels, codes) / (len(codes) - count)
    total = _squares_within(numbers, levels, np.zeros_like(codes)) / (len(codes) - 1)
    effects = np.append(np.ones(width), [len(np.unique(column)) - 1 for column in levels.T])
    effects[own_column + width * (own_column >= width)] = 0
    varies = total > 1e-12
    between = np.maximum(1 - within[varies] / total[varies], 0) @ effects[varies]
    return bool(count < _CLUSTERS_A_COLUMN * between.round(6))


@dataclass(frozen=True)
class Clusters:
    """Those that the user named."""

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
        return label_codes(column, self.members.labels or (), None, or_text=True)

    def beside(self, cells: Cells, codes: Indices | int) -> Cells:
        hashes = np.broadcast_to(self.hashes[codes], len(cells))
        return Cells(cells.numbers, np.column_stack([cells.levels, hashes]))
