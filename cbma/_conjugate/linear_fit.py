"""Conjugate linear models, fitted to the training rows.

Under both priors the hat matrix is H = (1 - shrinkage) J + shrinkage P, on rows scaled by their
whitening w = 1 / sqrt(relative variance). For the g-prior J projects on the intercept, P on all the
columns, and shrinkage = g / (1 + g). For the normal-inverse-gamma prior P is the ridge smoother and
shrinkage = 1. In both, P = U U' where U R is the whitened design and R is triangular.

The design is factorised once. Every model then follows from a few of the columns of that small
triangle, and models of one size are fitted together: arrays here have a first axis over them.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
from scipy.special import gammaln

from cbma._conjugate.packing import ByModel
from cbma._conjugate.transforms import Response
from cbma._input.arrays import Array, Floats, Indices, as_positive

# A column depends on the others where all but this part of its norm lies in their span.
# The norm is taken before centring, since that is the size of the column's rounding errors.
RANK_TOLERANCE = 1e-13
# Columns this far from the span of those before them, after and before centring, need no pivoting.
_CLEARLY_INDEPENDENT = 1e-4, 1e-9


@dataclass(frozen=True)
class GPrior:
    """Zellner's prior on the centred columns, a flat intercept, and p(sigma^2) = 1 / sigma^2.

    ``g`` defaults to the number of rows fitted, which counts the new row in a conformal score.
    The sets do not depend on the units of X or y.
    """

    g: float | None = None

    def __post_init__(self) -> None:
        if self.g is not None:
            object.__setattr__(self, "g", as_positive(self.g, "GPrior's g"))


@dataclass(frozen=True)
class NormalInverseGamma:
    """beta ~ N(0, sigma^2 scale^2 I), the intercept included, and sigma^2 ~ InvGamma(a, b).

    Unlike ``GPrior``, it depends on the units of X and y.
    """

    scale: float
    a: float
    b: float

    def __post_init__(self) -> None:
        for name in ("scale", "a", "b"):
            value = as_positive(getattr(self, name), f"NormalInverseGamma's {name}")
            object.__setattr__(self, name, value)


Prior = GPrior | NormalInverseGamma


def column_norms(rows: Floats) -> Floats:
    """Column norms, safe from overflow and underflow."""
    units = np.abs(rows).max(axis=-2, initial=1e-300)
    return units * np.linalg.norm(rows / units[..., None, :], axis=-2)


@dataclass(frozen=True)
class Design:
    """The training rows. ``features`` is a one and then each column less its ``origin``."""

    features: Floats
    origin: Floats
    y: Floats
    #: (n, D) orthonormal, spanning the features; every model's U is held in its coordinates.
    basis: Floats
    #: (n, variance functions), the first a column of ones.
    whitening: Floats

    @classmethod
    def of(cls, matrix: Array, y: Floats, whitening: Floats, centred: bool) -> "Design":
        matrix = np.ascontiguousarray(matrix, dtype=np.float64)
        origin = np.r_[0, matrix.mean(axis=0) * centred]
        features = _features(matrix, origin)
        basis = np.linalg.qr(features / np.maximum(column_norms(features), 1e-300))[0]
        return cls(features, origin, y, basis, whitening)

    def features_of(self, matrix: Array) -> Floats:
        return _features(matrix, self.origin)


def _features(matrix: Array, origin: Floats) -> Floats:
    features = np.empty((len(matrix), len(origin)))
    features[:, 0] = 1
    np.subtract(matrix, origin[1:], out=features[:, 1:])
    return features


@dataclass(frozen=True)
class Whitened:
    """The design under one variance function: the whitened features are ``axes @ columns``."""

    w: Floats
    #: Orthonormal columns, or None to keep all n rows.
    axes: Floats | None
    columns: Floats
    #: The whitened columns' norms before centring.
    norms: Floats
    #: Such that axes = w * (basis @ to_basis).
    to_basis: Floats

    @classmethod
    def of(cls, design: Design, variance: int, compressed: bool = True) -> "Whitened":
        w = design.whitening[:, variance]
        rows = w[:, None] * design.features
        norms = column_norms(rows + w[:, None] * design.origin)
        if not compressed:
            return cls(w, None, rows, norms, design.basis.T / w)
        axes = np.linalg.qr(w[:, None] * design.basis)[0] if variance else design.basis
        return cls(w, axes, axes.T @ rows, norms, design.basis.T @ (axes / w[:, None]))


@dataclass(frozen=True)
class Factors(ByModel):
    """What some models' columns and variance function determine, whatever their response."""

    #: Which of the models that were asked for these are.
    chosen: Indices
    #: Positions in the features, the independent ones first.
    columns: Indices
    #: (models, rank, columns) R, and U in the whitened design's axes.
    triangle: Floats
    u: Floats
    #: For each column, how far outside the row space a new row must lie to raise the rank.
    limits: Floats

    @property
    def rank(self) -> int:
        return self.triangle.shape[1]

    @property
    def diagonal(self) -> Floats:
        return np.abs(np.diagonal(self.triangle, axis1=1, axis2=2))

    @property
    def condition(self) -> float:
        return float((column_norms(self.triangle)[:, : self.rank] / self.diagonal).max(initial=1))


def _pivoted(rows: Floats, norms: Floats) -> tuple[Floats, Floats, Indices]:
    """Q and R up to the numerical rank, and the order of the columns."""
    units = np.where(norms > 0, norms, 1)
    if rows.shape[1] == 0:
        return rows, np.empty((0, 0)), np.empty(0, dtype=np.intp)
    q, r, order = scipy.linalg.qr(rows / units, mode="economic", pivoting=True, check_finite=False)
    rank = np.count_nonzero(np.abs(np.diag(r)) > RANK_TOLERANCE)
    return q[:, :rank], r[:rank] * units[order], order


def factorise_pivoted(whitened: Whitened, columns: Indices, intercept: bool, model: int) -> Factors:
    """One model under the g-prior, whatever its rank. Its columns include any intercept."""
    slopes = columns[int(intercept) :]
    rows, norms = whitened.columns[:, slopes], whitened.norms[slopes]
    if intercept:
        size = np.linalg.norm(whitened.columns[:, 0])
        level = whitened.columns[:, :1] / size
        means = level.T @ rows
        q, r, order = _pivoted(rows - level @ means, norms)
        u = np.hstack([level, q])
        triangle = np.block([[size, means[:, order]], [np.zeros((len(r), 1)), r]])
        columns, norms = np.r_[0, slopes[order]], np.r_[0, norms[order]]
    else:
        u, triangle, order = _pivoted(rows, norms)
        columns, norms = slopes[order], norms[order]
    return Factors(
        np.array([model]), columns[None], triangle[None], u[None], RANK_TOLERANCE * norms[None]
    )


def factorise(whitened: Whitened, columns: Indices, intercept: bool, prior: Prior) -> list[Factors]:
    """Models with (models, width) columns, in batches of one rank."""
    (count, width), size = columns.shape, len(whitened.columns)
    stack, every = whitened.columns.T[columns].transpose(0, 2, 1), np.arange(count)
    if not isinstance(prior, GPrior):
        ridge = np.broadcast_to(np.eye(width) / prior.scale, (count, width, width))
        q, triangle = np.linalg.qr(np.concatenate([stack, ridge], axis=1))
        return [Factors(every, columns, triangle, q[:, :size], np.zeros(columns.shape))]
    batches: list[Factors] = []
    clear: Any = np.zeros(count, dtype=bool)
    if width <= size:
        q, triangle = np.linalg.qr(stack)
        batch = Factors(every, columns, triangle, q, RANK_TOLERANCE * whitened.norms[columns])
        least = np.maximum(
            _CLEARLY_INDEPENDENT[0] * column_norms(whitened.columns),
            _CLEARLY_INDEPENDENT[1] * whitened.norms,
        )
        clear = (batch.diagonal > least[columns]).all(axis=1)
        batches = [batch.take(clear)] if clear.any() else []
    by_rank: dict[int, list[Factors]] = {}
    for model in every[~clear]:
        one = factorise_pivoted(whitened, columns[model], intercept, model)
        by_rank.setdefault(one.rank, []).append(one)
    return batches + [Factors.concatenate(same) for same in by_rank.values()]


@dataclass(frozen=True)
class PriorTerms:
    """The prior's constants when ``rows`` rows are fitted."""

    shrinkage: float
    df: float
    #: The log evidence, less the terms in the sum of squares and the Jacobians.
    log_constant: Any
    #: What a new row that raises the rank adds to it.
    log_rank_penalty: float


@dataclass(frozen=True)
class Fits:
    """Models with the same response, variance function, width and rank."""

    factors: Factors
    #: Each one's position among all the models.
    positions: Indices
    response: Response
    prior: Prior
    variance: int
    intercept: bool
    #: (models, D, rank) such that U = w * (basis @ lift).
    lift: Floats
    #: U' times the whitened response.
    effects: Floats
    #: The weighted mean of z and one over the total weight; both zero where J is.
    mean: float
    inverse_total: float
    #: z'(I - J)z and z'(I - P)z.
    squares_about_mean: float
    squares_about_fit: Floats
    log_whitening: float
    log_jacobian: float

    def take(self, models: Any) -> "Fits":
        by_model = ("positions", "lift", "effects", "squares_about_fit")
        taken: dict[str, Any] = {name: vars(self)[name][models] for name in by_model}
        return replace(self, factors=self.factors.take(models), **taken)

    def prior_terms(self, rows: int) -> PriorTerms:
        prior = self.prior
        if isinstance(prior, GPrior):
            g, df = prior.g or rows, float(rows - self.intercept)
            log_rank_penalty = -np.log1p(g) / 2
            constant = gammaln(df / 2) - df / 2 * np.log(np.pi)
            constant += (self.factors.rank - self.intercept) * log_rank_penalty
            constant += np.log(self.inverse_total) / 2 if self.intercept else 0
            return PriorTerms(g / (1 + g), df, constant, log_rank_penalty)
        df = 2 * prior.a + rows
        constant = gammaln(df / 2) - gammaln(prior.a) + prior.a * np.log(2 * prior.b)
        constant -= rows / 2 * np.log(np.pi) + np.log(prior.scale * self.factors.diagonal).sum(
            axis=1
        )
        return PriorTerms(1.0, df, constant, 0.0)

    def jacobian_power(self, rows: int) -> float:
        """In the evidence of so many rows. Under a flat intercept, it frees that of y's units."""
        return 1 - (self.intercept and isinstance(self.prior, GPrior)) / rows

    def squares(self, shrinkage: float) -> Floats:
        """S = z'(I - H)z, plus 2b under the normal-inverse-gamma prior."""
        return (1 - shrinkage) * self.squares_about_mean + shrinkage * self.squares_about_fit

    def log_evidence(self, prior: PriorTerms, power: float, jacobian_power: float) -> Floats:
        """With these powers of S and of the training rows' Jacobians."""
        log_squares = np.log(self.squares(prior.shrinkage))
        rest = self.log_whitening + jacobian_power * self.log_jacobian
        return np.asarray(prior.log_constant - power * log_squares + rest)

    def fit_to_rows(self, design: Design, shrinkage: float) -> tuple[Floats, Floats]:
        """(models, n) the residuals and the complements, 1 - h."""
        w = design.whitening[:, self.variance]
        u = w[:, None] * (design.basis @ self.lift)
        z = self.response.forward(design.y) - (1 - shrinkage) * self.mean
        residuals = w * z - shrinkage * np.einsum("kij,kj->ki", u, self.effects)
        leverages = (1 - shrinkage) * w**2 * self.inverse_total
        return residuals, 1 - leverages - shrinkage * np.einsum("kij,kij->ki", u, u)


@dataclass(frozen=True)
class WhitenedResponse:
    """One response under one variance function, in the whitened design's axes."""

    response: Response
    variance: int
    coordinates: Floats
    #: The sum of squares that lies outside those axes.
    outside: float
    mean: float
    inverse_total: float
    squares_about_mean: float
    log_whitening: float
    log_jacobian: float

    @classmethod
    def of(
        cls, design: Design, whitened: Whitened, variance: int, response: Response, flat: bool
    ) -> "WhitenedResponse":
        """``flat`` says whether the prior has a flat intercept."""
        w, axes = whitened.w, whitened.axes
        z = w * response.forward(design.y)
        coordinates = z if axes is None else axes.T @ z
        outside = 0.0 if axes is None else float(np.sum((z - axes @ coordinates) ** 2))
        inverse_total = flat / float(w @ w)
        mean = inverse_total * float(w @ z)
        about_mean = float(np.sum((z - w * mean) ** 2))
        logs = float(np.log(w).sum()), float(response.log_jacobian(design.y).sum())
        return cls(response, variance, coordinates, outside, mean, inverse_total, about_mean, *logs)

    def fit(
        self,
        whitened: Whitened,
        factors: Factors,
        positions: Indices,
        intercept: bool,
        prior: Prior,
    ) -> Fits:
        effects = self.coordinates @ factors.u
        misfit = self.coordinates - np.einsum("kij,kj->ki", factors.u, effects)
        about_fit = self.outside + np.einsum("ki,ki->k", misfit, misfit)
        if not isinstance(prior, GPrior):
            # Adding the penalty, not subtracting the effects from z'z, avoids cancellation.
            beta = np.linalg.solve(factors.triangle, effects[..., None])
            about_fit += np.sum((beta / prior.scale) ** 2, axis=(1, 2)) + 2 * prior.b
        return Fits(
            factors=factors,
            positions=positions[factors.chosen],
            response=self.response,
            prior=prior,
            variance=self.variance,
            intercept=intercept,
            lift=whitened.to_basis @ factors.u,
            effects=effects,
            mean=self.mean,
            inverse_total=self.inverse_total,
            squares_about_mean=self.squares_about_mean,
            squares_about_fit=about_fit,
            log_whitening=self.log_whitening,
            log_jacobian=self.log_jacobian,
        )
