"""Picks rows of a long table, in a way that their order cannot move."""

from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np

from cbma._input.arrays import Floats, Indices
from cbma.tabular._reading.hashes import Hashes, hash_label, scramble
from cbma.tabular._reading.table import Cells


def _hash_rows(rows: Cells, labels: Sequence[Hashable]) -> Hashes:
    """They ignore the order of rows and of columns, and a number's units. ``labels`` names the
    number columns, and then the others."""
    ranks = [np.unique(column, return_inverse=True)[1] for column in rows.numbers.T]
    columns = [scramble(column.astype(np.uint64) + 1) for column in (*ranks, *rows.levels.T)]
    # Each column is told apart by its contents, or else rows (0, 1) and (1, 0) would hash alike.
    salts = [int(column.sum()) for column in columns]
    alike, keys = Counter(salts), np.zeros(len(rows), dtype=np.uint64)
    for column, salt, label in zip(columns, salts, labels, strict=True):
        # Asking for counts makes NumPy sort, which is quicker here than its hash table.
        if alike[salt] > 1 and np.unique(column, return_counts=True)[1].max() > 1:
            salt = hash_label(label)
        keys += scramble(column ^ np.uint64(salt))
    return keys


def choose_landmarks(rows: Cells, labels: Sequence[Hashable], count: int) -> Cells:
    """The distinct rows with the least hashes, on which a covariance of distance is projected."""
    return rows.take(np.unique(_hash_rows(rows, labels), return_index=True)[1][:count])


def shuffled(rows: Cells, labels: Sequence[Hashable], y: Floats) -> Indices:
    """A random order, which is the same whatever order the rows came in."""
    # This generator's stream never changes.
    return np.lexsort((y, _hash_rows(rows, labels)))[np.random.RandomState(0).permutation(len(y))]
