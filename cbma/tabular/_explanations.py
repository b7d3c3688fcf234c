"""What each column does to the predictions, found by changing that column in the training rows."""

from collections.abc import Callable

import numpy as np

from cbma._input.arrays import Array, Floats, Indices
from cbma.tabular._reading.table import Cells

#: Gives (m, outputs) for rows as the models see them.
Predict = Callable[[Cells], Floats]

# So many changed rows give a share to within about a tenth of itself.
_PAIRS = 500
#: An effect is averaged over up to this many rows, and is shown at this many values of a number.
EFFECT_ROWS, _VALUES = 1000, 25
# Those leave out this share of the rows at each end, where a few rows would set the picture.
_TRIMMED = 0.025


def column_of(cells: Cells, place: int) -> Array:
    """A view. Places count the numbers, and then the levels."""
    count = cells.numbers.shape[1]
    return cells.numbers[:, place] if place < count else cells.levels[:, place - count]


def _with_column(cells: Cells, place: int, values: Array) -> Cells:
    changed = Cells(cells.numbers.copy(), cells.levels.copy())
    column_of(changed, place)[:] = values
    return changed


def total_effects(predict: Predict, cells: Cells, shuffled: Indices, columns: int) -> Floats:
    """For each of the first ``columns``, the mean squared change in a prediction once its cell is
    taken from another row. That counts all that the column does, alone and with others."""
    count = len(shuffled)
    turn, place = np.divmod(np.arange(min(_PAIRS, count * (count - 1))), count)
    rows, donors = cells.take(shuffled[place]), cells.take(shuffled[(place + turn + 1) % count])
    before = predict(rows)
    changed = (_with_column(rows, j, column_of(donors, j)) for j in range(columns))
    return np.array([np.square(predict(own) - before).mean() for own in changed])


def partial_dependence(predict: Predict, rows: Cells, place: int, values: Array) -> Floats:
    """(values, outputs) the mean prediction, with each value in that column of every row."""
    return np.array([predict(_with_column(rows, place, value)).mean(axis=0) for value in values])


def spread_values(numbers: Floats) -> Floats:
    """A column's own values where those are few, and else evenly spaced ones."""
    filled = numbers[~np.isnan(numbers)]
    if len(distinct := np.unique(filled)) <= _VALUES:
        return distinct
    low, high = np.quantile(filled, [_TRIMMED, 1 - _TRIMMED])
    low, high = (low, high) if low < high else (distinct[0], distinct[-1])
    return np.asarray(np.linspace(low, high, _VALUES))
