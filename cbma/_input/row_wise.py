"""Checks that a function of several rows treats each on its own.

One that uses a statistic of its batch, such as x / x.max(), would give a new row a different set
in every batch, and none of them would cover.
"""

import warnings
from collections.abc import Callable, Iterable

import numpy as np

from cbma._input.arrays import Array, Floats, Indices

_MOST_EXTREMES = 10
BATCH_ROWS = 64


def _telling_rows(count: int, inputs: Iterable[Array]) -> list[int]:
    """A few spread through the data, and those where a column is least or greatest."""
    extremes: list[int] = []
    for array in inputs:
        if array.dtype.kind in "biufmM" and array.size:
            table = array.reshape(count, -1)[:, :_MOST_EXTREMES]
            extremes += (
                np.column_stack([table.argmax(axis=0), table.argmin(axis=0)]).ravel().tolist()
            )
    spread = np.linspace(0, count - 1, 4).astype(int).tolist()
    return list(dict.fromkeys([*spread, *list(dict.fromkeys(extremes))[:_MOST_EXTREMES]]))


def dependent_output(
    evaluate: Callable[[Indices], Array],
    whole: Array,
    inputs: Iterable[Array],
    tolerance: Floats | float,
    batch_rows: int = BATCH_ROWS,
) -> int | None:
    """The first output that changes with the company a row keeps, or None.

    ``evaluate`` maps positions to (rows, outputs), and ``whole`` is its result for all the rows.
    Rows are tried alone, and some in a batch of another order. Errors are the caller's to report.
    """
    count, tolerances = len(whole), np.broadcast_to(tolerance, whole.shape)
    batch = np.arange(count)[:: -max(2, -(-count // min(batch_rows, BATCH_ROWS)))]
    for rows in (batch, *np.array(_telling_rows(count, inputs))[:, None]):
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                part = evaluate(rows)
            except Exception:
                # A function may squeeze a lone row's axis away, and still be right in a batch.
                if len(rows) > 1:
                    raise
                rows = np.repeat(rows, 2)
                part = evaluate(rows)
            same = (part == whole[rows]) | (np.abs(part - whole[rows]) <= tolerances[rows])
        if not same.all():
            return int(np.argmin(same.all(axis=0)))
    return None
