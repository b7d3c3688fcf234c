"""Warns of rows that repeat far more than chance would give, as they do after a bad join.

A row whose copy is among the other rows is predicted too well, so a new row ranks too low.
"""

import numpy as np

from cbma._input.arrays import Floats
from cbma._warnings import InputWarning, warn
from cbma.tabular._reading.hashes import Hashes, scramble
from cbma.tabular._reading.table import Cells

# Fewer repeats than these cost no coverage that could be seen.
_FEWEST, _LEAST_SHARE = 3, 0.04
_TIMES_CHANCE = 5
# A column is discrete with up to so many values, or with one for every two distinct rows.
_FEW_VALUES = 20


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


def warn_of_repeats(cells: Cells, y: Floats) -> None:
    # Adding zero makes the two zeros one.
    numbers = np.nan_to_num(np.column_stack([y, cells.numbers]), nan=np.inf) + 0.0
    table = np.hstack([numbers.view(np.uint64), cells.levels])
    salts = scramble(np.arange(1, table.shape[1] + 1, dtype=np.uint64))
    table = scramble(table ^ salts)
    keys = table.sum(axis=1, dtype=np.uint64)
    distinct, first = np.unique(keys, return_index=True)
    if (repeats := len(y) - len(first)) < max(_FEWEST, _LEAST_SHARE * len(y)):
        return
    columns, equal = list(table.T), _equal_pairs(keys)
    chance = _chance_pairs(columns)
    if _equal_pairs(keys - columns[0]) == equal:
        # X decides y, so a row repeats whenever its X does.
        chance = max(chance, _chance_pairs(columns[1:]))
    if equal > _TIMES_CHANCE * chance:
        copy = int(np.setdiff1d(np.arange(len(y)), first)[0])
        warn(
            InputWarning,
            f"{repeats:,} of the {len(y):,} training rows repeat another in every column and in y, "
            f"far more than chance would give: row {copy} repeats row "
            f"{first[distinct.searchsorted(keys[copy])]}. Unless new rows repeat them too, the "
            "sets will cover less than promised. If a join made the copies, drop them.",
        )
