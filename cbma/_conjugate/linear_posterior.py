"""A fitted model's posterior given the training rows alone: predictions and draws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr, stdtrit

import cbma._exact_engine.layout as layout
from cbma._conjugate.linear_fit import (
    Design,
    Fits,
    GPrior,
    Whitened,
    WhitenedResponse,
    factorise,
    factorise_pivoted,
)
from cbma._conjugate.packing import as_structs, tail_terms
from cbma._conjugate.transforms import Response
from cbma._exact_engine.packed import StudentMixture
from cbma._input.arrays import Array, Floats, Indices


@dataclass(frozen=True)
class PosteriorDraws:
    """Draws of a linear model's parameters. In draw t, under the model ``model[t]``, the
    transformed response has mean ``intercept[t] + X @ coef[t]`` and, where the relative variance
    is 1, standard deviation ``sigma[t]``."""

    #: (T,) positions in ``model_names``.
    model: Array
    #: (T,)
    intercept: Floats
    #: (T, d) as the rows of ``coefficients()``; zero for those that a draw's model leaves out.
    coef: Floats
    #: (T,)
    sigma: Floats


@dataclass(frozen=True)
class StudentPredictive:
    """Under some models that share a response, Student-t distributions for z(y) in each new row."""

    #: (models,) their posterior probabilities.
    probs: Floats
    response: Response
    df: float
    #: (models, m)
    centre: Floats
    scale: Floats


def mix(laws: Sequence[StudentPredictive]) -> StudentMixture:
    return StudentMixture(
        laws[0].df,
        tail_terms(laws[0].df / 2),
        np.concatenate([as_structs(layout.RESPONSE_RECORD, 1, law.response) for law in laws]),
        np.cumsum([0, *(len(law.probs) for law in laws)]),
        np.concatenate([law.probs for law in laws]),
        np.vstack([law.centre for law in laws]),
        np.vstack([law.scale for law in laws]),
    )


def _coefficient_law(fits: Fits, design: Design) -> tuple[Floats, Floats]:
    """The coefficients of each model's features are N(mean, sigma^2 root root')."""
    factors, shrinkage = fits.factors, fits.prior_terms(len(design.y)).shrinkage
    # Under the g-prior the intercept's effect, which is the first, is not shrunk.
    flat = int(fits.inverse_total > 0)
    shrinkages = np.r_[np.ones(flat), np.full(factors.rank - flat, shrinkage)]
    triangle = factors.triangle
    if factors.rank == factors.columns.shape[1]:
        inverse = np.linalg.inv(triangle)
    else:
        # Dependent columns share their effect: the least-norm solution on standardised columns.
        slopes = triangle[:, flat:, flat:]
        norms = np.linalg.norm(slopes, axis=1, keepdims=True)
        norms = np.where(norms > factors.limits[:, None, flat:], norms, np.inf)
        inverse = np.zeros(triangle.mT.shape)
        inverse[:, flat:, flat:] = np.linalg.pinv(slopes / norms, rcond=0) / norms.mT
        if flat:
            rest = np.eye(factors.rank)[:1] - triangle[:, :1] @ inverse
            inverse[:, :1] = rest / triangle[:, :1, :1]
    return np.einsum("kij,kj->ki", inverse, shrinkages * fits.effects), inverse * np.sqrt(
        shrinkages
    )


@dataclass(frozen=True)
class CoefficientMixture:
    """Each feature's coefficient: a Student-t in each model that has it, and zero in the rest."""

    count: int
    df: float
    #: For each pair of a model and one of its features.
    features: Indices
    probs: Floats
    centres: Floats
    scales: Floats
    #: The mean of the intercept, with the columns and the response as they were given.
    intercept: float

    @classmethod
    def of(cls, batches: Sequence[Fits], probs: Floats, design: Design) -> "CoefficientMixture":
        parts, intercept = [], 0.0
        for batch in batches:
            fits = batch.take(probs[batch.positions] > 0)
            prior, columns = fits.prior_terms(len(design.y)), fits.factors.columns
            (mean, root), own = _coefficient_law(fits, design), probs[fits.positions]
            # A model may list a column twice.
            same = (columns[:, :, None] == columns[:, None, :]).astype(np.float64)
            sigma = np.sqrt(fits.squares(prior.shrinkage) / prior.df)[:, None]
            law = np.einsum("kij,kj->ki", same, mean), sigma * np.linalg.norm(same @ root, axis=2)
            parts.append([part.ravel() for part in (columns, own[:, None] / same.sum(2), *law)])
            shifts = (mean * ((columns == 0) - design.origin[columns])).sum(axis=1)
            intercept += own @ (fits.response.dropped + shifts)
        features, shares, centres, scales = map(np.concatenate, zip(*parts, strict=True))
        return cls(len(design.origin), prior.df, features, shares, centres, scales, intercept)

    def _expect(self, values: Floats | float) -> Floats:
        return np.bincount(self.features, self.probs * values, self.count).astype(np.float64)

    @property
    def inclusion(self) -> Floats:
        return np.minimum(self._expect(1), 1)

    @property
    def mean(self) -> Floats:
        return self._expect(self.centres)

    @property
    def sd(self) -> Floats:
        mean, within = self.mean, self._expect(self.scales**2)
        between = self._expect((self.centres - mean[self.features]) ** 2)
        within = within * self.df / (self.df - 2) if self.df > 2 else np.where(within, np.inf, 0)
        return np.asarray(np.sqrt(within + between + (1 - self.inclusion) * mean**2))

    def quantile(self, level: float) -> Floats:
        """By bisection, since the jump at zero is often the answer."""
        low, high, own = np.zeros(self.count), np.zeros(self.count), stdtrit(self.df, level)
        np.minimum.at(low, self.features, self.centres + own * self.scales)
        np.maximum.at(high, self.features, self.centres + own * self.scales)
        absent, scales = 1 - self.inclusion, np.maximum(self.scales, 1e-150)
        # The first cut is at zero, and so an end that lies there is found exactly.
        middle = np.zeros(self.count)
        for _ in range(50):
            below = self._expect(stdtr(self.df, (middle[self.features] - self.centres) / scales))
            is_past = below + absent * (middle >= 0) >= level
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
            middle = (low + high) / 2
        return high


def predictive(
    fits: Fits, probs: Floats, design: Design, features: Floats, whitening: Floats
) -> StudentPredictive:
    prior = fits.prior_terms(len(design.y))
    mean, root = _coefficient_law(fits, design)
    rows = features.T[fits.factors.columns]
    variance = whitening[:, fits.variance] ** -2 + np.square(root.mT @ rows).sum(axis=1)
    scale = np.sqrt(fits.squares(prior.shrinkage)[:, None] / prior.df * variance)
    return StudentPredictive(probs, fits.response, prior.df, (mean[:, None] @ rows)[:, 0], scale)


def loadings(fit: Fits, design: Design, features: Floats, whitening: Floats) -> Floats:
    """One model's (m, rank): each row's mean along its coefficients' independent parts, in units of
    the row's predictive scale."""
    along = features[:, fit.factors.columns[0]] @ _coefficient_law(fit, design)[1][0]
    variances = whitening[:, fit.variance] ** -2 + np.vecdot(along, along)
    return np.asarray(along / np.sqrt(variances)[:, None])


def draw_parameters(
    fit: Fits, columns: Indices, design: Design, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """One model's draws: (count, 1 + d) its intercept and coefficients, and sigma."""
    # A seed's draws depend on the signs and order of the factors. Refitting the one model on all n
    # rows makes those the same whichever models it was averaged with.
    whitened, flat = Whitened.of(design, fit.variance, compressed=False), fit.inverse_total > 0
    if isinstance(fit.prior, GPrior):
        factors = factorise_pivoted(whitened, columns, fit.intercept, 0)
    else:
        [factors] = factorise(whitened, columns[None], fit.intercept, fit.prior)
    projected_response = WhitenedResponse.of(design, whitened, fit.variance, fit.response, flat)
    fit = projected_response.fit(whitened, factors, fit.positions, fit.intercept, fit.prior)
    prior = fit.prior_terms(len(design.y))
    [mean], [root] = _coefficient_law(fit, design)
    sigma = np.sqrt(fit.squares(prior.shrinkage) / rng.chisquare(prior.df, count))
    draws = mean + sigma[:, None] * (rng.standard_normal((count, root.shape[1])) @ root.T)
    beta = np.zeros((count, design.features.shape[1]))
    np.add.at(beta.T, factors.columns[0], draws.T)
    beta[:, 0] += fit.response.dropped - beta @ design.origin
    return beta, sigma
