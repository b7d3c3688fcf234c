"""The subsample of training rows that the hyperparameters, theta, are learned from."""

from collections.abc import Hashable, Sequence

import numpy as np

from cbma._input.arrays import Floats, Indices
from cbma._input.groups import Groups
from cbma.tabular._reading.table import Cells
from cbma.tabular._scaling.landmarks import shuffled

# With fewer rows, learning gave no shorter sets, and far longer ones for a precise y.
FEWEST_ROWS = 40
# A step costs the cube of the rows, and of the columns.
MOST_ROWS, MOST_COLUMNS = 1000, 400
# A smaller group has no rows to spare from its ranking: at 50 its least alpha is 0.02.
_SPARING_GROUP = 100


def choose_subsample(
    cells: Cells, labels: Sequence[Hashable], y: Floats, ranked_in: Groups | None
) -> Indices:
    """A random sample that does not depend on the rows' order; none where it would be too small.
    Give the groups that rows are ``ranked_in`` where the subsample will leave the ranking."""
    rows, count = np.arange(len(y)), min(len(y), MOST_ROWS)
    if ranked_in is not None:
        rows = rows[np.take(ranked_in.sizes, ranked_in.codes) >= _SPARING_GROUP]
        count = min(len(rows) // 2, count)
    if count < FEWEST_ROWS or len(labels) > MOST_COLUMNS:
        return rows[:0]
    if count == len(rows):
        return rows
    order = shuffled(cells, labels, y)
    return np.sort(order[np.isin(order, rows)][:count])
