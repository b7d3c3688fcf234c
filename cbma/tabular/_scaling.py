"""All that from_data learns from rows of X: how to put its columns on a common scale."""

import functools
from dataclasses import dataclass

import numpy as np

from cbma._input.arrays import Booleans, Floats, Indices
from cbma.tabular._table import Cells

#: In the low-rank form, only so many of a column's commonest levels get an effect.
MOST_LEVELS = 200
#: The Matérn length of a smooth function of one standardised column.
SMOOTH_LENGTH = 2.0


def matern(distance: Floats) -> Floats:
    """The Matérn-3/2 correlation, of a distance in units of its length."""
    scaled = np.sqrt(3) * distance
    return np.asarray((1 + scaled) * np.exp(-scaled))


@functools.cache
def _knots(count: int) -> tuple[Floats, Floats]:
    """Evenly spaced knots, and the inverse root of their correlations."""
    knots = np.linspace(-1, 1, count) * min((count + 1) / 2.7, 3)
    root = np.linalg.cholesky(matern(np.abs(knots[:, None] - knots) / SMOOTH_LENGTH))
    return knots, np.linalg.inv(root).T


@dataclass(frozen=True)
class Scaled:
    """Rows in one view. Two levels of a column are as far apart as -1 and 1."""

    #: (m, number columns), zero where missing.
    numbers: Floats
    #: (m, indicators) for each level, and for each number that can be missing.
    indicators: Floats
    #: (indicators,) the column of each, counting the number columns first.
    owners: Indices
    #: (m, columns) the square of the indicator that a row needs and the training rows lack.
    unseen: Floats

    def curves(self, knot_count: int, columns: Indices) -> Floats:
        """(m, columns * knots) a basis for a smooth function of each of these columns."""
        knots, inverse_root = _knots(knot_count)
        near = matern(np.abs(self.numbers[:, columns, None] - knots) / SMOOTH_LENGTH)
        return (near.reshape(-1, knot_count) @ inverse_root).reshape(len(near), -1)

    @functools.cached_property
    def positions(self) -> Floats:
        return np.hstack([self.numbers, self.indicators])

    def distances(self, others: "Scaled") -> Floats:
        """(m, m') root mean squares over the columns. ``others`` must have nothing unseen."""
        own = np.square(self.positions).sum(axis=1) + self.unseen.sum(axis=1)
        squares = self.positions @ (-2 * others.positions.T)
        squares += own[:, None] + np.square(others.positions).sum(axis=1)
        return np.asarray(np.sqrt(np.maximum(squares, 0) / max(self.unseen.shape[1], 1)))


def _moments(values: Floats) -> tuple[float, float]:
    """A centre and a scale. Two values go to -1 and 1, however rare one of them is."""
    if len(values) == 0:
        return 0.0, np.inf
    low, high = values.min(), values.max()
    if ((values == low) | (values == high)).all():
        return low / 2 + high / 2, (high / 2 - low / 2) or np.inf
    spread = high / 2 - low / 2
    unit = (values / 2 - low / 2) / spread
    return low + 2 * unit.mean() * spread, 2 * unit.std() * spread


def _logged(numbers: Floats, least: Floats) -> Floats:
    """asinh(x / least), which is a logarithm that takes zeros; x itself where ``least`` is NaN."""
    return np.where(np.isnan(least), numbers, np.arcsinh(numbers / least))


@dataclass(frozen=True)
class Scaling:
    #: Which of the table's number columns and level columns vary.
    number_columns: Indices
    level_columns: Indices
    #: For each number column, its least positive value where it can be logged, and else NaN.
    least: Floats
    #: (views, number columns, 2) centres and scales, as they are and then logged.
    moments: Floats
    #: Which number columns have more than two values.
    is_graded: Booleans
    #: For each column, the levels that have an indicator. A number's only level, 0, is "missing".
    indicated: tuple[Indices, ...]
    #: The number columns, and the levels of the scaling's own rows.
    width: int
    #: Whether levels without an indicator add to a row's variance, as in the exact form.
    counts_unseen: bool

    @classmethod
    def of(cls, rows: Cells, training: Cells, is_date: Booleans, low_rank: bool) -> "Scaling":
        """An indicator for each of ``training``'s levels only spells out the rule "same level"."""
        present = [column[~np.isnan(column)] for column in rows.numbers.T]
        distinct = np.array([len(np.unique(column)) for column in rows.numbers.T], dtype=np.intp)
        numbers = np.flatnonzero(distinct > 1)
        counts = [np.bincount(column) for column in rows.codes.T]
        levels = np.flatnonzero([np.count_nonzero(count) > 1 for count in counts])
        graded = np.array([len(np.unique(present[j])) > 2 for j in numbers], dtype=bool)
        least = np.full(len(numbers), np.nan)
        for place, j in enumerate(numbers):
            if graded[place] and not is_date[j] and present[j].min() >= 0:
                least[place] = max(present[j][present[j] > 0].min(), 1e-100 * present[j].max())
        views = [np.full(len(numbers), np.nan), least][: 2 - np.isnan(least).all()]
        moments = [
            [_moments(_logged(present[j], view[place])) for place, j in enumerate(numbers)]
            for view in views
        ]
        missing = np.asarray(np.isnan(rows.numbers).any(axis=0))
        if low_rank:
            commonest = [np.argsort(-counts[j], kind="stable")[:MOST_LEVELS] for j in levels]
            kept = [best[counts[j][best] > 0] for j, best in zip(levels, commonest, strict=True)]
        else:
            missing |= np.isnan(training.numbers).any(axis=0)
            kept = [np.unique(training.codes[:, j]) for j in levels]
        return cls(
            numbers,
            levels,
            least,
            np.reshape(moments, (len(views), len(numbers), 2)),
            graded,
            (*(np.arange(int(missing[j])) for j in numbers), *kept),
            len(numbers) + sum(min(int(np.count_nonzero(counts[j])), MOST_LEVELS) for j in levels),
            not low_rank,
        )

    def views(self, cells: Cells) -> list[Scaled]:
        """The columns as they are and, where any is not negative, with those logged."""
        numbers = cells.numbers[:, self.number_columns]
        missing = np.isnan(numbers)
        codes = np.hstack([missing - 1, cells.codes[:, self.level_columns]])
        owners = np.repeat(np.arange(len(self.indicated)), [len(kept) for kept in self.indicated])
        matches = codes[:, owners] == np.concatenate([*self.indicated, np.zeros(0, np.intp)])
        unseen = np.hstack([missing, np.ones((len(cells), len(self.level_columns)), dtype=bool)])
        rows, places = np.nonzero(matches)
        unseen[rows, owners[places]] = False
        shared = np.sqrt(2) * matches, owners, 2.0 * self.counts_unseen * unseen
        values = [numbers, _logged(numbers, self.least)] if len(self.moments) > 1 else [numbers]
        return [
            Scaled(np.where(missing, 0, (view - moments[:, 0]) / moments[:, 1]), *shared)
            for view, moments in zip(values, self.moments, strict=True)
        ]
