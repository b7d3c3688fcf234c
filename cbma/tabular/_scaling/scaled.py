"""Rows on a common scale, and the pieces of which their covariances are made."""

import functools
from dataclasses import dataclass, field

import numpy as np

from cbma._input.arrays import Booleans, Floats, Indices, row_blocks
from cbma.tabular._reading.hashes import Hashes

#: The Matérn length of a smooth function of one standardised column.
SMOOTH_LENGTH = 2.0
# With up to so many levels in a column, a product of indicators is quicker than comparing them.
_FEW_LEVELS = 20


def matern(distance: Floats, length: float) -> Floats:
    """The Matérn-3/2 correlation."""
    scaled = distance * (-np.sqrt(3) / length)
    decay = np.exp(scaled)
    decay *= np.subtract(1, scaled, out=scaled)
    return np.asarray(decay)


@functools.cache
def _knots(count: int) -> tuple[Floats, Floats]:
    """Evenly spaced knots, and the inverse root of their correlations."""
    knots = np.linspace(-1, 1, count) * min((count + 1) / 2.7, 3)
    root = np.linalg.cholesky(matern(np.abs(knots[:, None] - knots), SMOOTH_LENGTH))
    return knots, np.linalg.inv(root).T


def curve_basis(numbers: Floats, knot_count: int) -> Floats:
    """(m, columns, knots) a basis for a smooth function of each column."""
    knots, inverse_root = _knots(knot_count)
    cells = numbers.reshape(-1)
    basis = np.empty((len(cells), knot_count))
    for block in row_blocks(*basis.shape):
        # A knot at a time, since NumPy is slow along a short axis.
        distances = np.abs(cells[block] - knots[:, None])
        np.matmul(matern(distances, SMOOTH_LENGTH).T, inverse_root, out=basis[block])
    return basis.reshape(*numbers.shape, knot_count)


@dataclass(frozen=True)
class Effects:
    """Some rows' levels. To be missing is a number column's only level. Each effect has variance
    2, so that two levels of a column are as far apart as -1 and 1."""

    #: (m, number columns)
    missing: Booleans
    #: (m, level columns)
    levels: Hashes
    #: (m, columns) each cell's place among the effects that the training rows have, or -1.
    places: Indices
    #: (effects,) the column of each, counting the number columns first.
    owners: Indices
    #: (m, columns) where a cell has an effect that no training row has.
    unseen: Booleans

    def indicators(self, weights: Floats) -> Floats:
        """(m, effects), whose inner products are the sums of these (columns,) weights."""
        table = np.zeros((len(self.places), len(self.owners)))
        rows, columns = np.nonzero(self.places >= 0)
        table[rows, self.places[rows, columns]] = np.sqrt(2 * weights[columns])
        return table

    def products(self, others: "Effects", weights: Floats) -> Floats:
        """(m, m') the same inner products, with an effect for every level."""
        count = self.missing.shape[1]
        has_effect = np.hstack([others.missing, np.ones(others.levels.shape, dtype=bool)])
        few = len(self.owners) <= _FEW_LEVELS * self.levels.shape[1] + count
        if few and (others.places[has_effect] >= 0).all():
            return self.indicators(weights) @ others.indicators(weights).T
        used = others.missing.any(axis=0)
        products = (self.missing[:, used] * 2 * weights[:count][used]) @ others.missing[:, used].T
        for own, other, weight in zip(self.levels.T, others.levels.T, weights[count:], strict=True):
            products += (own[:, None] == other) * (2 * weight)
        return np.asarray(products)

    def variances(self, weights: Floats) -> Floats:
        """(m,) each row's product with itself."""
        count = self.missing.shape[1]
        return np.asarray(2 * (self.missing @ weights[:count] + weights[count:].sum()))


@dataclass(frozen=True)
class Scaled:
    """Rows in one view."""

    #: (m, number columns), zero where missing.
    numbers: Floats
    effects: Effects
    #: Many covariances share each basis. Threads may fill it twice, harmlessly.
    _curves: dict[int, Floats] = field(default_factory=dict)

    #: The distances to the rows last asked about, which covariances of several lengths share.
    _distances: list[tuple["Scaled", Floats]] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.numbers)

    def __reduce__(self) -> tuple[type, tuple[Floats, Effects]]:
        return Scaled, (self.numbers, self.effects)

    def take(self, rows: Indices | slice) -> "Scaled":
        own = self.effects
        parts = own.missing[rows], own.levels[rows], own.places[rows], own.owners, own.unseen[rows]
        return Scaled(self.numbers[rows], Effects(*parts))

    def curves(self, knot_count: int) -> Floats:
        if knot_count not in self._curves:
            self._curves[knot_count] = curve_basis(self.numbers, knot_count)
        return self._curves[knot_count]

    def distances(self, others: "Scaled") -> Floats:
        """(m, m') root mean squares over the columns."""
        for known, distances in self._distances[:1]:
            if known is others:
                return distances
        columns = self.effects.places.shape[1]
        even = np.full(columns, 1 / columns)
        squares = self.numbers @ (others.numbers.T * (-2 / columns))
        if len(others.effects.owners):
            squares -= 2 * self.effects.products(others.effects, even)
        for rows, sizes in ((self, squares.T), (others, squares)):
            sizes += np.square(rows.numbers).sum(axis=1) / columns + rows.effects.variances(even)
        distances = np.sqrt(np.maximum(squares, 0, out=squares), out=squares)
        self._distances[:] = [(others, distances)]
        return np.asarray(distances)

    def forget_distances(self) -> None:
        self._distances.clear()
