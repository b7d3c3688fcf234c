"""What each column does to the predictions, found by changing that column in the training rows."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from cbma._input.arrays import Array, Floats, Indices, as_column, require_finite
from cbma._input.groups import as_labels
from cbma._input.labels import label_of
from cbma._results.diagnostics import warn_of_input
from cbma._tabular.table import Cells, column_of
from cbma._tabular.training import Arguments

#: Gives (m, outputs) for rows as the models see them.
Predict = Callable[[Cells], Floats]

# So many changed rows give a share to within about a tenth of itself.
_PAIRS = 500
# A changed row costs as much as the table is wide. So a wide table's columns share the rows of this
# many, with a few each at least, and only the leading ones are then measured in full.
_FULL_COLUMNS, _FEWEST_PAIRS = 30, 4
#: An effect is averaged over up to this many rows, and is shown at this many values of a number.
EFFECT_ROWS, _VALUES = 1000, 25
# Those leave out this share of the rows at each end, where a few rows would set the picture.
_TRIMMED = 0.025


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

    def measure(places: Indices, pairs: int) -> Floats:
        own, effects = rows.take(slice(pairs)), []
        for run in np.array_split(places, -(-len(places) * pairs // _PAIRS)):
            changed = [_with_column(own, j, column_of(donors, j)[:pairs]) for j in run]
            numbers, levels = zip(*((own.numbers, own.levels) for own in changed), strict=True)
            stacked = Cells(np.vstack(numbers), np.vstack(levels))
            changes = predict(stacked).reshape(len(run), pairs, -1) - before[:pairs]
            effects += np.square(changes).mean(axis=(1, 2)).tolist()
        return np.array(effects)

    every, pairs = np.arange(columns), len(rows)
    if columns <= 2 * _FULL_COLUMNS:
        return measure(every, pairs)
    effects = measure(every, min(pairs, max(_PAIRS * _FULL_COLUMNS // columns, _FEWEST_PAIRS)))
    leading = np.argsort(-effects)[:_FULL_COLUMNS]
    effects[leading] = measure(leading, pairs)
    return effects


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


def column_values(given: Arguments, label: Hashable, values: Any) -> tuple[Any, Array]:
    """Some values of a column as the user knows them, and as the models do."""
    table, clusters = given.table, given.clusters
    if values is not None and not len(as_column(values, "values")):
        raise ValueError("values is empty.")
    values = values if values is None or np.ndim(values) else [values]
    if clusters is not None and label == clusters.column:
        values = as_labels(list(clusters.members.labels or ())) if values is None else values
        return values, clusters.hashes[clusters.codes_of(values)]
    if values is not None:
        cells, warning = table.read_column(label, values, "values")
        warn_of_input(warning and f"values {warning}")
        if label not in table.levels_of:
            require_finite(np.where(np.isnan(cells), 0, cells), "values")
        return as_column(values, "values"), cells
    if label in table.levels_of:
        known = table.levels_of[label]
        levels = sorted(known, key=lambda own: (type(own).__name__, own is None or own))
        return as_labels(list(map(label_of, levels))), np.array(
            [known[own] for own in levels], np.uint64
        )
    numbers = spread_values(column_of(given.cells, table.names.index(label)))
    return table.shown(label, numbers), numbers
