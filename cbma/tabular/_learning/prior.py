"""The normal prior of theta (L3), under which the weights share strength."""

from typing import NamedTuple

import numpy as np

from cbma._conjugate.cholesky import inverse
from cbma._input.arrays import Floats
from cbma.tabular._learning.columns import Columns, Inputs
from cbma.tabular._learning.terms import SHARED, Kind, totals_by, weighed_columns

# By ``Kind``. The first four are less the log of the number of columns.
_MEANS = np.array([0.3, 0.5, -1.0, -1.5, 1.0, 0.0])
# The standard deviations of what all the signal shares, a kind does and a column does; and of what
# is a weight's own.
_SIGNAL, _KIND, _COLUMN, _OWN = 2.0, 1.5, 1.8, 1.0
# That of a slope of the noise. Past this many columns, the slopes share a fixed variance.
_NOISE, _NOISY_COLUMNS = 0.3, 10
# A cycle of a date starts with a thousandth of a column's weight, since most dates have none. A
# hundredth lengthens their sets by up to 3%.
_LOG_CYCLE = np.log(1e-3)


def _freedom(squares: Floats, columns: int) -> Floats:
    """f, for the inputs whose centred squares these are. It is near zero where few rows carry an
    input, or the columns are many. Without it, wide tables cover as little as 0.80."""
    rows = squares.sum(axis=0) ** 2 / np.maximum(np.square(squares).sum(axis=0), 1e-20)
    rows = np.minimum(rows, len(squares) / 2)
    return np.asarray(rows / (rows + columns / 2))


class Prior(NamedTuple):
    mean: Floats
    #: Q
    precision: Floats
    #: (starts, p) a column's full weight for one cycle or for all, and elsewhere -inf. From so
    #: little as the mean gives them, the optimiser could not tell that they matter.
    with_cycles: Floats

    @classmethod
    def of(cls, columns: Columns, rows: Inputs) -> "Prior":
        count, by_kind = int(np.count_nonzero(~columns.is_cycle)), weighed_columns(columns)
        kind = np.arange(len(Kind)).repeat([len(own) for own in by_kind])
        column, is_noise = np.concatenate(by_kind), kind == Kind.NOISE
        squares = np.square(rows.lines - rows.lines.mean(axis=0)) @ totals_by(
            columns.owners, columns.count
        )
        free = np.where(column == SHARED, 0, _freedom(squares, count)[column])
        own = _OWN**2 * free + 1e-4
        of_noise = _NOISE**2 * min(1, _NOISY_COLUMNS / count)
        own[is_noise] = of_noise * _freedom(np.square(rows.noise), count) + 1e-8
        is_signal = ~is_noise & (kind != Kind.DISTANCE)
        covariance = np.diag(own) + _COLUMN**2 * free * (column[:, None] == column)
        covariance += _KIND**2 * ((kind[:, None] == kind) & ~is_noise)
        covariance += _SIGNAL**2 * (is_signal[:, None] & is_signal)
        mean = _MEANS[kind] - np.log(count) * (kind < Kind.AMPLITUDE)
        mean += _LOG_CYCLE * (columns.is_cycle[column] & (column != SHARED))
        raised = column == np.flatnonzero(columns.is_cycle)[:, None]
        raised = np.vstack([raised, raised.any(axis=0)]) if len(raised) > 1 else raised
        return cls(mean, inverse(covariance), np.where(raised, mean - _LOG_CYCLE, -np.inf))
