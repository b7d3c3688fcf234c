"""One conjugate linear model, fitted to the training rows.

Under both priors the hat matrix is H = (1 - shrinkage) J + shrinkage P, on rows scaled by their
whitening w = 1 / sqrt(relative variance). For the g-prior J projects on the intercept, P on all
the columns, and shrinkage = g / (1 + g). For the normal-inverse-gamma prior P is the ridge smoother
and shrinkage = 1. In both, P = U U' where U R is the whitened design and R is triangular.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.special import gammaln

from cbma._input.arrays import Array, Floats, Indices
from cbma.linear._priors import GPrior, Prior
from cbma.linear._transforms import Response

# A column depends on the others where all but this share of its norm lies in their span.
# The norm is taken before centring, since that is the size of the column's rounding errors.
RANK_TOLERANCE = 1e-13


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
        basis = np.linalg.qr(features / np.maximum(_norms(features), 1e-300))[0]
        return cls(features, origin, y, basis, whitening)

    def features_of(self, matrix: Array) -> Floats:
        return _features(matrix, self.origin)


def _features(matrix: Array, origin: Floats) -> Floats:
    features = np.ones((len(matrix), len(origin)))
    np.subtract(matrix, origin[1:], out=features[:, 1:])
    return features


@dataclass(frozen=True)
class Factors:
    """What a model's columns and variance function determine, whatever its response."""

    variance: int
    intercept: bool
    #: Positions in the features, the independent ones first.
    columns: Indices
    #: (rank, columns) R.
    triangle: Floats
    #: For each column, how far outside the row space a new row must lie to raise the rank.
    limits: Floats
    #: (D, rank) such that U = w * (basis @ lift).
    lift: Floats
    condition: float

    @property
    def rank(self) -> int:
        return len(self.triangle)

    def u(self, design: Design) -> Floats:
        return design.whitening[:, [self.variance]] * (design.basis @ self.lift)


def _pivoted(rows: Floats, norms: Floats) -> tuple[Floats, Floats, Indices]:
    """Q and R up to the numerical rank, and the order of the columns."""
    units = np.where(norms > 0, norms, 1)
    if rows.shape[1] == 0:
        return rows, np.empty((0, 0)), np.empty(0, dtype=np.intp)
    q, r, order = scipy.linalg.qr(rows / units, mode="economic", pivoting=True, check_finite=False)
    rank = np.count_nonzero(np.abs(np.diag(r)) > RANK_TOLERANCE)
    return q[:, :rank], r[:rank] * units[order], order


def _norms(rows: Floats) -> Floats:
    """Column norms, safe from overflow and underflow."""
    units = np.abs(rows).max(axis=0, initial=1e-300)
    return units * np.linalg.norm(rows / units, axis=0)


def factorise(
    design: Design, columns: Indices, intercept: bool, variance: int, prior: Prior
) -> Factors:
    w = design.whitening[:, [variance]]
    rows = w * design.features[:, columns]
    norms = _norms(rows + w * design.origin[columns])
    if not isinstance(prior, GPrior):
        columns = np.r_[0, columns] if intercept else columns
        ridge = np.eye(len(columns)) / prior.scale
        q, triangle = np.linalg.qr(np.vstack([w * design.features[:, columns], ridge]))
        u, norms = q[: len(w)], np.zeros(len(columns))
    elif intercept:
        level = w / np.linalg.norm(w)
        means = level.T @ rows
        q, r, order = _pivoted(rows - level @ means, norms)
        u = np.hstack([level, q])
        triangle = np.block([[np.linalg.norm(w), means[:, order]], [np.zeros((len(r), 1)), r]])
        columns, norms = np.r_[0, columns[order]], np.r_[0, norms[order]]
    else:
        u, triangle, order = _pivoted(rows, norms)
        columns, norms = columns[order], norms[order]
    condition = (_norms(triangle)[: len(triangle)] / np.abs(np.diag(triangle))).max(initial=1)
    lift = design.basis.T @ (u / w)
    return Factors(variance, intercept, columns, triangle, RANK_TOLERANCE * norms, lift, condition)


@dataclass(frozen=True)
class PriorTerms:
    """The prior's constants when ``rows`` rows are fitted."""

    shrinkage: float
    df: float
    #: The log evidence, less the terms in the sum of squares and the Jacobians.
    log_constant: float
    #: What a new row that raises the rank adds to it.
    log_rank_penalty: float
    jacobian_power: float


@dataclass(frozen=True)
class Fit:
    factors: Factors
    response: Response
    prior: Prior
    #: U' times the whitened response.
    effects: Floats
    #: The weighted mean of z and one over the total weight; both zero where J is.
    mean: float
    inverse_total: float
    #: z'(I - J)z and z'(I - P)z.
    squares_about_mean: float
    squares_about_fit: float
    log_whitening: float
    log_jacobian: float

    def prior_terms(self, rows: int) -> PriorTerms:
        factors, prior = self.factors, self.prior
        if isinstance(prior, GPrior):
            g, df = prior.g or rows, float(rows - factors.intercept)
            log_rank_penalty = -np.log1p(g) / 2
            constant = gammaln(df / 2) - df / 2 * np.log(np.pi)
            constant += (factors.rank - factors.intercept) * log_rank_penalty
            constant += np.log(self.inverse_total) / 2 if factors.intercept else 0
            return PriorTerms(g / (1 + g), df, constant, log_rank_penalty, df / rows)
        df = 2 * prior.a + rows
        constant = gammaln(df / 2) - gammaln(prior.a) + prior.a * np.log(2 * prior.b)
        constant -= rows / 2 * np.log(np.pi)
        constant -= np.log(prior.scale * np.abs(np.diag(factors.triangle))).sum()
        return PriorTerms(1.0, df, constant, 0.0, 1.0)

    def squares(self, shrinkage: float) -> float:
        """S = z'(I - H)z, plus 2b under the normal-inverse-gamma prior."""
        return (1 - shrinkage) * self.squares_about_mean + shrinkage * self.squares_about_fit

    def log_evidence(self, rows: int) -> float:
        """For the training rows; with one more, all of it that the new row leaves unchanged."""
        prior = self.prior_terms(rows)
        return (
            prior.log_constant
            - prior.df / 2 * np.log(self.squares(prior.shrinkage))
            + self.log_whitening
            + prior.jacobian_power * self.log_jacobian
        )

    def residuals_and_leverages(self, design: Design, shrinkage: float) -> tuple[Floats, Floats]:
        w, u = design.whitening[:, self.factors.variance], self.factors.u(design)
        z = self.response.forward(design.y)
        residuals = w * (z - (1 - shrinkage) * self.mean) - shrinkage * (u @ self.effects)
        leverages = (1 - shrinkage) * w**2 * self.inverse_total + shrinkage * np.einsum(
            "ij,ij->i", u, u
        )
        return residuals, leverages


def fit_response(design: Design, factors: Factors, response: Response, prior: Prior) -> Fit:
    w, u = design.whitening[:, factors.variance], factors.u(design)
    z = w * response.forward(design.y)
    effects = u.T @ z
    about_fit = np.sum((z - u @ effects) ** 2)
    mean = inverse_total = 0.0
    if not isinstance(prior, GPrior):
        # Adding the penalty, not subtracting the effects from z'z, avoids cancellation.
        beta = scipy.linalg.solve_triangular(factors.triangle, effects, check_finite=False)
        about_fit += np.sum((beta / prior.scale) ** 2) + 2 * prior.b
    elif factors.intercept:
        inverse_total = 1 / float(w @ w)
        mean = inverse_total * float(w @ z)
    return Fit(
        factors,
        response,
        prior,
        effects,
        mean,
        inverse_total,
        squares_about_mean=np.sum((z - w * mean) ** 2),
        squares_about_fit=about_fit,
        log_whitening=np.log(w).sum(),
        log_jacobian=response.log_jacobian(design.y).sum(),
    )
