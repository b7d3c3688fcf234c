"""The terms whose sum is a covariance C (L1). C_j is its slope in the j-th of theta."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from cbma._conjugate.decomposition import times_upper
from cbma._input.arrays import Booleans, Floats, Indices, row_blocks
from cbma._tabular.scaling import Scaled

# These were chosen on public tables. studies/constants.py shows what each does.
# A column that is as skewed as its log is blended with this much of the log.
_USUAL_SHARE_OF_LOG = 0.2
# The Matérn length of a curve in one standardised column.
_CURVE_LENGTH = 2.0
#: A curve has 7 knots up to this many rows. Past it, the curves share this many, 7 to 13 each.
KNOTS_IN_ALL = 400
# The noise may depend on a level that this share of the rows have. Rarer ones would only add work.
_COMMON = 0.03
# It follows a number for this many standard deviations.
_NOISE_REACH = 2.5
# What a level and a square count for in the noise, beside a standardised number.
_NOISE_OF_LEVEL, _NOISE_OF_SQUARE = 1 / 1.2, 0.35
#: The log of a row's noise variance stays within this of the average, which bounds a model's score.
MOST_LOG_NOISE = 3.0
#: The column of a weight that has no one column.
SHARED = -1


def _skews(numbers: Floats) -> Floats:
    centred = numbers - numbers.mean(axis=0)
    squares = np.square(centred)
    deviations = np.sqrt(squares.mean(axis=0)) + 1e-9
    return np.asarray(np.abs((squares * centred).mean(axis=0)) / deviations**3)


def _matern(distance: Floats) -> Floats:
    """The Matérn-3/2 correlation of a curve."""
    scaled = distance * (-np.sqrt(3) / _CURVE_LENGTH)
    decay = np.exp(scaled)
    decay *= np.subtract(1, scaled, out=scaled)
    return np.asarray(decay)


@functools.cache
def _knots(count: int) -> tuple[Floats, Floats]:
    """Evenly spaced knots, and the inverse root of their correlations."""
    knots = np.linspace(-1, 1, count) * min((count + 1) / 2.7, 3)
    return knots, np.linalg.inv(np.linalg.cholesky(_matern(np.abs(knots[:, None] - knots)))).T


def _curve_basis(numbers: Floats, knot_count: int) -> Floats:
    """(m, columns * knots) a basis for a smooth function of each column."""
    (knots, inverse_root), cells = _knots(knot_count), numbers.reshape(-1)
    basis = np.empty((len(cells), knot_count))
    for block in row_blocks(*basis.shape):
        # A knot at a time, since NumPy is slow along a short axis.
        np.matmul(_matern(np.abs(cells[block] - knots[:, None])).T, inverse_root, out=basis[block])
    return basis.reshape(len(numbers), numbers.shape[1] * knot_count)


@dataclass(frozen=True)
class Inputs:
    """Of m rows."""

    #: (m, numbers + effects) x: the bounded numbers, and then the levels' indicators.
    lines: Floats
    #: (m, curved columns * knots)
    curves: Floats
    #: (m, curved columns) X: the table's own numbers, not bounded.
    straight: Floats
    #: (m, slopes) B
    noise: Floats
    #: (m, columns) where a cell has a level that no training row has.
    unseen: Booleans


@dataclass(frozen=True)
class Columns:
    """What is measured on some rows, apart from their y."""

    #: (columns,) which are only the cycles of a date.
    is_cycle: Booleans
    #: (number columns,) A blend is used, since one row could tip a choice between log and plain.
    share_of_log: Floats
    #: The number columns that have over two values.
    curved: Indices
    knots: int
    #: For each of ``Inputs.lines``, its column.
    owners: Indices
    is_bounded: bool = True
    #: The effects that may move the noise, and the mean of B. None where the noise is even.
    common: Indices | None = None
    noise_centre: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def count(self) -> int:
        return len(self.is_cycle)

    def width(self, with_straight: bool) -> int:
        """The number of features of the lines and curves."""
        straight = np.count_nonzero(~self.is_cycle[self.curved]) * with_straight
        return int(len(self.owners) + self.knots * len(self.curved) + straight)

    @classmethod
    def of(cls, rows: Scaled) -> "Columns":
        plain, gain = rows.plain, _skews(rows.plain) - _skews(rows.logged)
        curved = np.flatnonzero(((plain > plain.min(axis=0)) & (plain < plain.max(axis=0))).any(0))
        knots = min(max(KNOTS_IN_ALL // max(len(curved), 1), 7), 13)
        return cls(
            is_cycle=rows.is_cycle,
            share_of_log=np.clip(_USUAL_SHARE_OF_LOG + gain, 0, 1),
            curved=curved,
            knots=knots if len(plain) > KNOTS_IN_ALL else 7,
            owners=np.concatenate([np.arange(plain.shape[1]), rows.owners]),
        )

    @classmethod
    def with_noise(cls, rows: Scaled) -> tuple["Columns", Inputs]:
        """Also the inputs of these same rows."""
        counts = np.bincount(rows.places[rows.places >= 0], minlength=len(rows.owners))
        common = np.flatnonzero((counts >= _COMMON * len(rows)) & ~rows.is_cycle[rows.owners])
        columns = replace(cls.of(rows), common=common, noise_centre=np.zeros(1))
        inputs = columns.inputs(rows)
        centre = inputs.noise.mean(axis=0)
        return replace(columns, noise_centre=centre), replace(inputs, noise=inputs.noise - centre)

    def inputs(self, rows: Scaled) -> Inputs:
        numbers = rows.plain + self.share_of_log * (rows.logged - rows.plain)
        levels, curved = rows.indicators(), self.curved[~self.is_cycle[self.curved]]
        noise = numbers[:, :0]
        if self.common is not None:
            own = numbers[:, ~self.is_cycle[: numbers.shape[1]]]
            near = np.minimum(np.maximum(own, -_NOISE_REACH), _NOISE_REACH)
            squares = _NOISE_OF_SQUARE * np.square(near[:, curved])
            noise = np.concatenate(
                [near, _NOISE_OF_LEVEL * levels[:, self.common], squares], axis=1
            )
        return Inputs(
            lines=np.concatenate([numbers if self.is_bounded else rows.straight, levels], axis=1),
            curves=_curve_basis(numbers[:, self.curved], self.knots),
            straight=rows.straight[:, curved],
            noise=noise - self.noise_centre,
            unseen=rows.unseen,
        )


class Kind(IntEnum):
    """Of a part of theta, in their order there."""

    LINE = 0
    CURVE = 1
    STRAIGHT = 2
    DISTANCE = 3
    AMPLITUDE = 4
    NOISE = 5


def weighed_columns(columns: Columns) -> list[Indices]:
    """For each ``Kind``, the table's column that each of its weights belongs to."""
    each, one = np.arange(columns.count), np.array([SHARED])
    return [each, columns.curved, one, each, one, one.repeat(len(columns.noise_centre))]


def totals_by(owners: Indices, count: int) -> Floats:
    """The (inputs, count) matrix that sums the inputs of each owner."""
    return np.eye(count)[owners]


class Term(ABC):
    """One term for some n rows, at its own p values of theta. A is as in (L2)."""

    @abstractmethod
    def add_to(self, C: Floats) -> None:
        """To its upper triangle at least."""

    @abstractmethod
    def slopes(self, r: Floats) -> Floats:
        """(n, p) C_j r"""

    @abstractmethod
    def traces(self, A: Floats) -> Floats:
        """(p,) tr(A C_j)"""

    @abstractmethod
    def diagonals(self, A: Floats) -> Floats:
        """(n, p) the diagonals of A C_j A"""


class Products(Term):
    """The sum of exp(theta_j) F_j F_j', for some groups F_j of features. Each is its own slope."""

    def __init__(self, features: Floats, owners: Indices, theta: Floats) -> None:
        self.features, self.owners = features * np.exp(theta / 2)[owners], owners
        self.weights = np.exp(theta)

    @functools.cached_property
    def _totals(self) -> Floats:
        return totals_by(self.owners, len(self.weights))

    def add_to(self, C: Floats) -> None:
        if self.features.size:
            blas.dsyrk(1, self.features.T, 1, C.T, trans=True, lower=True, overwrite_c=True)

    def slopes(self, r: Floats) -> Floats:
        return np.asarray(self.features @ ((r @ self.features)[:, None] * self._totals))

    def traces(self, A: Floats) -> Floats:
        return np.asarray(np.einsum("ij,ij->j", self.features, A @ self.features) @ self._totals)

    def diagonals(self, A: Floats) -> Floats:
        return np.asarray(np.square(A @ self.features) @ self._totals)


class Lines(Products):
    """x_j x_j' for each column. For a column of levels, that is an effect for each level."""

    def __init__(self, columns: Columns, rows: Inputs, theta: Floats) -> None:
        super().__init__(rows.lines, columns.owners, theta)
        #: (n,) the variance of the effects that no training row has.
        self.unseen = rows.unseen @ (2 * self.weights)


class Curves(Products):
    """k(x_j, x_j') for each curved column: the Matérn correlation, projected on its knots."""

    def __init__(self, columns: Columns, rows: Inputs, theta: Floats) -> None:
        super().__init__(rows.curves, np.arange(len(theta)).repeat(columns.knots), theta)


class StraightLines(Products):
    """X X', of the unbounded columns under one weight. It lets an exact line stay exact."""

    def __init__(self, columns: Columns, rows: Inputs, theta: Floats) -> None:
        super().__init__(rows.straight, np.zeros(rows.straight.shape[1], dtype=np.intp), theta)


class Distance(Term):
    """s (1 + t) exp(-t), the Matérn covariance, where t^2 = 3 D and D = sum w_j (x_j - x_j')^2.

    theta is log w and then log s. The slope in D is G = -3/2 s exp(-t), so the slope in log w_j is
    G w_j (x_j - x_j')^2, element by element.
    """

    def __init__(self, columns: Columns, rows: Inputs, theta: Floats) -> None:
        self.weights, self.owners = np.exp(theta[:-1]), columns.owners
        self.log_amplitude, self.amplitude = theta[-1], np.exp(theta[-1])
        self.points = rows.lines * np.sqrt(self.weights)[columns.owners]
        #: (n, 1) each row's squared distance from the origin.
        self.sizes = (np.vecdot(self.points, self.points) + rows.unseen @ (2 * self.weights))[
            :, None
        ]

    @functools.cached_property
    def _as_anchors(self) -> Floats:
        return 3 * np.concatenate([-2 * self.points, np.ones_like(self.sizes), self.sizes], axis=1)

    def _parts(self, anchors: "Distance") -> tuple[Floats, Floats]:
        """t, and s exp(-t)."""
        own = np.concatenate([self.points, self.sizes, np.ones_like(self.sizes)], axis=1)
        t = own @ anchors._as_anchors.T
        # Rounding can leave a square just below zero.
        np.sqrt(np.abs(t, out=t), out=t)
        decay = np.subtract(self.log_amplitude, t)
        return t, np.exp(decay, out=decay)

    def covariances(self, anchors: "Distance") -> Floats:
        """(n, anchors)"""
        t, decay = self._parts(anchors)
        t += 1
        t *= decay
        return t

    @functools.cached_property
    def _own_parts(self) -> tuple[Floats, Floats]:
        return self._parts(self)

    @functools.cached_property
    def _matrix(self) -> Floats:
        t, decay = self._own_parts
        matrix = t * decay
        matrix += decay
        return matrix

    @functools.cached_property
    def _totals(self) -> Floats:
        return totals_by(self.owners, len(self.weights))

    def add_to(self, C: Floats) -> None:
        C += self._matrix

    def slopes(self, r: Floats) -> Floats:
        # (x - x')^2 = x^2 - 2 x x' + x'^2, so each part is one product with G.
        x, squares = self.points, np.square(self.points) @ self._totals
        parts = np.concatenate([x, squares, np.ones((len(r), 1))], axis=1) * (-1.5 * r[:, None])
        moved, width = self._own_parts[1] @ parts, x.shape[1]
        slopes = squares * moved[:, -1:] - 2 * (x * moved[:, :width]) @ self._totals
        return np.column_stack([slopes + moved[:, width:-1], self._matrix @ r])

    def traces(self, A: Floats) -> Floats:
        x, M = self.points, A * self._own_parts[1]
        by_input = M.sum(axis=1) @ np.square(x) - np.einsum("ij,ij->j", x, M @ x)
        return np.append(-3 * by_input @ self._totals, np.vdot(A, self._matrix))

    def diagonals(self, A: Floats) -> Floats:
        """Each would cost n^3. So those of w are found in sum, and shared out by their traces. That
        of s is left at zero, for ``Terms`` to fill."""
        t, decay = self._own_parts
        shares = np.append(np.maximum(self.traces(A)[:-1], 0) + 1e-300, 0)
        # D G = -t^2 s exp(-t) / 2 is symmetric, with a diagonal of zeros.
        in_sum = -np.vecdot(times_upper(A, np.triu(np.square(t) * decay, 1)), A)
        return np.outer(in_sum, shares / shares.sum())


class Noise(Term):
    """diag(u), where log u = B theta. Its slopes are diag(u B_j), with no regard to the bound."""

    def __init__(self, rows: Inputs, theta: Floats) -> None:
        self.inputs = rows.noise
        logs = np.minimum(np.maximum(rows.noise @ theta, -MOST_LOG_NOISE), MOST_LOG_NOISE)
        self.variances = np.exp(logs)

    def add_to(self, C: Floats) -> None:
        C.flat[:: len(C) + 1] += self.variances

    def slopes(self, r: Floats) -> Floats:
        return np.asarray(self.inputs * (self.variances * r)[:, None])

    def traces(self, A: Floats) -> Floats:
        return np.asarray((A.diagonal() * self.variances) @ self.inputs)

    def diagonals(self, A: Floats) -> Floats:
        return np.asarray(np.square(A) @ (self.inputs * self.variances[:, None]))


class Terms(NamedTuple):
    lines: Lines
    curves: Curves
    straight: StraightLines
    distance: Distance
    noise: Noise

    @classmethod
    def at(cls, columns: Columns, rows: Inputs, theta: Floats) -> "Terms":
        curves = columns.count + len(columns.curved)
        noise = curves + columns.count + 2
        return cls(
            Lines(columns, rows, theta[: columns.count]),
            Curves(columns, rows, theta[columns.count : curves]),
            StraightLines(columns, rows, theta[curves : curves + 1]),
            Distance(columns, rows, theta[curves + 1 : noise]),
            Noise(rows, theta[noise:]),
        )

    def diagonals(self, A: Floats) -> Floats:
        """Of every term. The amplitude's is what the others leave of A C A, which is A."""
        *products, distance, noise = (term.diagonals(A) for term in self)
        others = sum(own.sum(axis=1) for own in products) + np.square(A) @ self.noise.variances
        distance[:, -1] = A.diagonal() - others
        return np.concatenate([*products, distance, noise], axis=1)

    def features(self) -> Floats:
        """Those of the lines and curves, side by side."""
        used = self.lines, self.curves, self.straight
        return np.concatenate([own.features for own in used if own.weights.any()], axis=1)
