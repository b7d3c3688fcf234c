"""A fitted model's posterior given the training rows alone: predictions and draws."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.special import stdtr

from cbma._input.arrays import Array, Floats
from cbma.linear._fit import Design, Fit


@dataclass(frozen=True)
class PosteriorDraws:
    """Draws of a linear model's parameters. In draw t, under the model ``model[t]``, the
    transformed response has mean ``intercept[t] + X @ coef[t]`` and, where the relative variance
    is 1, standard deviation ``sigma[t]``."""

    #: (T,) positions in ``model_names``.
    model: Array
    #: (T,)
    intercept: Floats
    #: (T, d), zero for the columns that a draw's model leaves out.
    coef: Floats
    #: (T,)
    sigma: Floats


@dataclass(frozen=True)
class StudentPredictive:
    """A Student-t distribution for z(y) in each new row."""

    fit: Fit
    df: float
    centre: Floats
    scale: Floats

    def outcome_at(self, scales: float) -> Floats:
        return self.fit.response.backward(self.centre + scales * self.scale)

    def cdf(self, y: Floats) -> Floats:
        return stdtr(self.df, (self.fit.response.forward(y) - self.centre) / self.scale)


def _coefficient_law(fit: Fit, design: Design) -> tuple[Floats, Floats]:
    """The coefficients of the model's features are N(mean, sigma^2 root root')."""
    factors, shrinkage = fit.factors, fit.prior_terms(len(design.y)).shrinkage
    # Under the g-prior the intercept's effect, which is the first, is not shrunk.
    flat = int(fit.inverse_total > 0)
    shrinkages = np.r_[np.ones(flat), np.full(factors.rank - flat, shrinkage)]
    triangle = factors.triangle
    if factors.rank == len(factors.columns):
        inverse = scipy.linalg.solve_triangular(triangle, np.eye(factors.rank), check_finite=False)
    else:
        # Dependent columns share their effect: the least-norm solution on standardised columns.
        slopes = triangle[flat:, flat:]
        norms = np.linalg.norm(slopes, axis=0)
        norms = np.where(norms > factors.limits[flat:], norms, np.inf)
        inverse = np.zeros(triangle.T.shape)
        inverse[flat:, flat:] = np.linalg.pinv(slopes / norms, rcond=0) / norms[:, None]
        if flat:
            inverse[0] = (np.eye(factors.rank)[0] - triangle[0] @ inverse) / triangle[0, 0]
    return inverse @ (shrinkages * fit.effects), inverse * np.sqrt(shrinkages)


def predictive(fit: Fit, design: Design, features: Floats, whitening: Floats) -> StudentPredictive:
    prior = fit.prior_terms(len(design.y))
    mean, root = _coefficient_law(fit, design)
    rows = features[:, fit.factors.columns]
    variance = whitening[:, fit.factors.variance] ** -2 + np.square(rows @ root).sum(axis=1)
    scale = np.sqrt(fit.squares(prior.shrinkage) / prior.df * variance)
    return StudentPredictive(fit, prior.df, rows @ mean, scale)


def draw_parameters(
    fit: Fit, design: Design, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """(count, 1 + d) the intercept and the coefficients of the design's columns, and sigma."""
    prior = fit.prior_terms(len(design.y))
    mean, root = _coefficient_law(fit, design)
    sigma = np.sqrt(fit.squares(prior.shrinkage) / rng.chisquare(prior.df, count))
    draws = mean + sigma[:, None] * (rng.standard_normal((count, root.shape[1])) @ root.T)
    beta = np.zeros((count, design.features.shape[1]))
    np.add.at(beta.T, fit.factors.columns, draws.T)
    beta[:, 0] += fit.response.dropped - beta @ design.origin
    return beta, sigma
