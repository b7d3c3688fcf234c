"""Finds rows that repeat far more than chance would give, as they do after a join.

A row whose copy is among the other rows is predicted too well, so a new row ranks too low.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from cbma._input.arrays import Booleans, Floats, Indices
from cbma._input.labels import Hashes, scramble
from cbma._tabular.table import Cells, shuffled

# studies/constants.py shows what these do, on copied rows and on rows that repeat by chance.
# Fewer repeats than these cost no coverage that could be seen.
_FEWEST, _LEAST_SHARE = 3, 0.04
_TIMES_CHANCE = 5
# A column is discrete with up to so many values, or with one for every two distinct rows.
_FEW_VALUES = 20
# Copies may differ in one column, or in up to this share of them.
_MOST_DIFFERING = 0.25


@dataclass(frozen=True)
class Copies:
    #: (n,) the row that stands for each, which does not depend on the rows' order.
    originals: Indices
    #: The columns that they differ in.
    differing: list[Hashable]


def _equal_pairs(keys: Hashes) -> float:
    counts = np.unique(keys, return_counts=True)[1]
    return float(counts @ (counts - 1.0)) / 2


def _chance_pairs(columns: list[Hashes]) -> float:
    """About how many pairs of rows would be equal by chance. Where that is common, so are pairs
    that differ in one column alone, whatever ties the columns to each other."""
    keys = np.asarray(np.sum(columns, axis=0), dtype=np.uint64)
    equal, distinct, chance = _equal_pairs(keys), len(np.unique(keys)), 0.0
    others = len(keys) * (len(keys) - 1) / 2 - equal
    for column in columns:
        tied = _equal_pairs(column) - equal
        odds = tied / max(others - tied, 1)
        if len(np.unique(column)) <= max(_FEW_VALUES * (distinct * 2 < len(keys)), distinct / 2):
            odds = max(odds, 1)
        chance = max(chance, (_equal_pairs(keys - column) - equal) * odds)
    return chance


def _keys_of_copies(table: Hashes) -> Hashes | None:
    """Equal for equal rows, unless those could be so by chance. y is the first column."""
    keys = table.sum(axis=1, dtype=np.uint64)
    distinct = len(np.unique(keys))
    if len(keys) - distinct < max(_FEWEST, _LEAST_SHARE * len(keys)) or distinct < _FEWEST:
        return None
    columns, equal = list(table.T), _equal_pairs(keys)
    chance = _chance_pairs(columns)
    if _equal_pairs(keys - columns[0]) == equal:
        # X decides y, so a row repeats whenever its X does.
        chance = max(chance, _chance_pairs(columns[1:]))
    return keys if equal > _TIMES_CHANCE * chance else None


def _differing(table: Hashes) -> Booleans:
    """The few columns in which rows differ that agree in y and in all the others."""
    width, none = table.shape[1] - 1, np.zeros(table.shape[1], dtype=bool)
    values, counts = np.unique(table[:, 0], return_counts=True)
    if width < 2 or len(table) - len(values) < max(_FEWEST, _LEAST_SHARE * len(table)):
        return none
    # Copies come together once the rows are sorted by y, and then by the columns that they share.
    # Those are the ones in which rows of one y agree most often, beyond chance.
    tied = table[np.isin(table[:, 0], values[counts > 1])]
    gains = [
        _equal_pairs(tied[:, 0] + column) / _equal_pairs(tied[:, 0])
        - 2 * _equal_pairs(column) / len(tied) ** 2
        for column in tied.T
    ]
    keys = np.lexsort((table.sum(axis=0, dtype=np.uint64), gains))
    ordered = tied[np.lexsort(tied.T[[*keys[keys > 0], 0]])]
    unequal, most = ordered[1:] != ordered[:-1], max(1, int(_MOST_DIFFERING * width))
    near = unequal[~unequal[:, 0] & (unequal.sum(axis=1) <= most) & unequal.any(axis=1)]
    differing = near.sum(axis=0) > max(len(near) / 4, _FEWEST - 1)
    # The visits of one subject mostly share a class too, but copies always do.
    shared = table[:, ~differing].sum(axis=1, dtype=np.uint64)
    if len(values) <= _FEW_VALUES and _equal_pairs(shared - table[:, 0]) > _equal_pairs(shared):
        return none
    return np.asarray(differing) if np.count_nonzero(differing) <= most else none


def find_copies(
    cells: Cells, labels: Sequence[Hashable], y: Floats, groups: Indices
) -> Copies | None:
    """Rows of different ``groups`` are never copies."""
    # Adding zero makes the two zeros one.
    numbers = np.nan_to_num(np.column_stack([y, cells.numbers]), nan=np.inf) + 0.0
    table = np.hstack([numbers.view(np.uint64), cells.levels])
    table[:, 0] = scramble(table[:, 0]) + groups.astype(np.uint64)
    table = scramble(table ^ scramble(np.arange(1, table.shape[1] + 1, dtype=np.uint64)))
    differing = _differing(table)
    if (keys := _keys_of_copies(table[:, ~differing])) is None and differing.any():
        keys, differing = _keys_of_copies(table), differing & False
    if keys is None:
        return None
    order = shuffled(cells, labels, y)
    first, places = np.unique(keys[order], return_index=True, return_inverse=True)[1:]
    originals = np.empty(len(y), dtype=np.intp)
    originals[order] = order[first][places]
    return Copies(originals, [labels[j - 1] for j in np.flatnonzero(differing).tolist()])
