"""Fits from_data's models a covariance at a time, and keeps those that a bound cannot rule out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbma._conjugate.decomposition import Decomposition
from cbma._conjugate.packing import GREATEST_TIE_TOLERANCE, log_deletion_gains, log_headrooms
from cbma._conjugate.records import ByModel
from cbma._input.arrays import Floats, Indices
from cbma._scores import Score
from cbma.tabular._covariances import Covariance
from cbma.tabular._embedding import Embedding, fit_each
from cbma.tabular._learning.covariance import Learned, LearnedEmbedding
from cbma.tabular._learning.jackknife import corrected
from cbma.tabular._numbers.outliers import Residuals
from cbma.tabular._numbers.responses import Responses
from cbma.tabular._scaling.scaled import Scaled

# A tail probability is an average over the models, so a light model counts for more in the rows
# that fit worse than the new one. It also counts for more at a y below the floor, where the tail
# score has no cap on a Jacobian.
_TAIL_MARGIN = 1e-2


@dataclass(frozen=True)
class Contenders(ByModel):
    """Models that may matter."""

    #: (K,) positions among the signals and the responses.
    signal: Indices
    response: Indices
    #: (K,) as in ``ModelTerms``, but with the weights and peaks on the evidence's own scale.
    squares: Floats
    log_weight: Floats
    log_amplitude: Floats
    log_peak: Floats
    #: (K,) the peak, with the most that any new row's whitening and Jacobian can add.
    log_bound: Floats
    #: (K,) the weighted mean of z.
    mean: Floats
    #: (K, n) r and a.
    residuals: Floats
    complements: Floats


@dataclass(frozen=True)
class CovarianceFit:
    """One covariance, crossed with G signals and T responses."""

    #: (G, T) up to a constant that all models share.
    log_evidence: Floats
    contenders: Contenders
    #: (contenders, r) as in ``SignalFits``.
    coefficients: Floats
    embedding: Embedding | LearnedEmbedding
    #: None where no contender is left.
    parts: Decomposition | None


class Sieve:
    """Keeps the models whose bound is not negligible beside the best so far."""

    def __init__(
        self, responses: Responses, score: Score, models: int, corrections: Floats | None = None
    ) -> None:
        self.corrections = corrections
        self.responses, rows = responses, len(responses.y)
        self.powers = score.power(rows), 1 - 1 / rows
        self.headrooms = log_headrooms(responses.responses, responses.floor, self.powers[1], score)
        self.negligible = GREATEST_TIE_TOLERANCE / 10 * (_TAIL_MARGIN if score.by_tails else 1)
        self.log_each = np.log(self.negligible / (2 * models))
        self.best = -np.inf

    def scored(self, residuals: Floats, complements: Floats, squares: Floats) -> Floats:
        """The residuals that the rows are scored by."""
        if self.corrections is None:
            return residuals
        return corrected(residuals, complements, squares[..., None], self.corrections)

    def log_gains(self, residuals: Floats, complements: Floats, squares: Floats) -> Floats:
        """The most that leaving a row out raises each model's evidence."""
        deleted = (np.square(self.scored(residuals, complements, squares)) / complements).max(
            axis=-1
        )
        return log_deletion_gains(self.powers[0], deleted / squares, complements.min(axis=-1))

    def fit(self, embedding: Embedding | LearnedEmbedding, parts: Decomposition) -> CovarianceFit:
        responses, (power, jacobian_power) = self.responses, self.powers
        covariance = embedding.covariance
        fits = parts.fit(responses.z, covariance.signals)
        if not ((fits.squares > 1e-280) & (fits.squares < 1e280)).all():
            raise ValueError("The sum of squares of y is beyond float64. Rescale y.")
        log_evidence = fits.log_constants[:, None] - power * np.log(fits.squares)
        log_evidence += jacobian_power * responses.log_jacobians.sum(axis=1)
        log_weights = log_evidence + covariance.log_priors[:, None]
        amplitudes = -np.log(parts.whitening) - jacobian_power * responses.log_jacobians
        log_amplitudes = amplitudes.max(axis=1)
        gains = self.log_gains(fits.residuals, fits.complements[:, None], fits.squares)
        peaks = log_weights + log_amplitudes + gains
        bounds = peaks + self.headrooms + covariance.most_log_whitening
        # Threads may race here. That can only keep a model which `sift` then drops.
        self.best = best = max(self.best, log_weights.max())
        g, t = np.nonzero(bounds > best + self.log_each)
        contenders = Contenders(
            signal=g,
            response=t,
            squares=fits.squares[g, t],
            log_weight=log_weights[g, t],
            log_amplitude=log_amplitudes[t],
            log_peak=peaks[g, t],
            log_bound=bounds[g, t],
            mean=fits.means[t],
            residuals=fits.residuals[g, t],
            complements=fits.complements[g],
        )
        kept = parts if len(g) else None
        return CovarianceFit(log_evidence, contenders, fits.coefficients[g, t], embedding, kept)

    def narrowed(self, fit: CovarianceFit) -> CovarianceFit:
        """Without its arrays, where a better model has ruled all of its own out since."""
        if fit.contenders.log_bound.max(initial=-np.inf) > self.best + self.log_each:
            return fit
        none = np.zeros(0, dtype=np.intp)
        contenders, coefficients = fit.contenders.take(none), fit.coefficients[none]
        return CovarianceFit(fit.log_evidence, contenders, coefficients, fit.embedding, None)

    def sift(self, contenders: Contenders) -> Indices:
        """The models to keep, likeliest first. All the others together are negligible."""
        log_weights, bounds = contenders.log_weight, contenders.log_bound
        parts = np.exp(np.minimum(bounds - np.logaddexp.reduce(log_weights), 0))
        parts[bounds <= log_weights.max() + self.log_each] = 0
        rising = np.argsort(parts, kind="stable")
        kept = rising[np.cumsum(parts[rising]) > self.negligible / 2]
        return kept[np.argsort(-log_weights[kept], kind="stable")]


@dataclass(frozen=True)
class Sifted:
    """Every model's evidence, and the models that matter."""

    sieve: Sieve
    #: In the order (covariance, signal, possible response), less a constant.
    log_evidence: Floats
    #: Likeliest first.
    models: Contenders
    #: The covariances that those have; for each model, which is its own, and its place there.
    fits: list[CovarianceFit]
    owners: Indices
    members: Indices
    #: (fits, n)
    whitening: Floats
    #: (K, 3) each model's covariance, signal and response.
    chosen: Indices

    def residuals(self) -> Residuals:
        """Under the responses that every row allows."""
        responses = self.sieve.responses
        possible = np.flatnonzero(self.models.response < responses.possible)
        own = self.models.take(possible)
        return Residuals(
            responses.y,
            own.log_weight,
            own.squares,
            own.residuals,
            own.complements,
            self.whitening[self.owners[possible]],
            responses.log_jacobians[own.response],
        )


def _gather(sieve: Sieve, fitted: list[CovarianceFit], kept: Indices | None = None) -> Sifted:
    """``kept`` counts through all the contenders. By default the sieve chooses."""
    sizes = [len(fit.coefficients) for fit in fitted]
    models = Contenders.concatenate([fit.contenders for fit in fitted if len(fit.coefficients)])
    kept = sieve.sift(models) if kept is None else kept
    sources = np.repeat(np.arange(len(sizes)), sizes)[kept]
    used, owners = np.unique(sources, return_inverse=True)
    fits, possible = [fitted[index] for index in used], sieve.responses.possible
    return Sifted(
        sieve,
        np.concatenate([fit.log_evidence[:, :possible].ravel() for fit in fitted]),
        models.take(kept),
        fits,
        owners,
        np.concatenate([np.arange(size) for size in sizes])[kept],
        np.array([fit.parts.whitening for fit in fits if fit.parts is not None]),
        np.column_stack([sources, models.signal[kept], models.response[kept]]),
    )


def sift_learned(
    learned: Learned,
    responses: Responses,
    views: Sequence[Scaled],
    landmarks: Sequence[Scaled] | None,
    score: Score,
    corrections: Floats,
    n_threads: int,
) -> Sifted:
    sieve = Sieve(responses, score, len(responses.z), corrections)
    return _gather(sieve, [sieve.fit(*learned.decompose(views, landmarks, n_threads))])


def sift_fixed(
    covariances: Sequence[Covariance],
    responses: Responses,
    views: Sequence[Scaled],
    landmarks: Sequence[Scaled | None],
    score: Score,
    n_threads: int,
    chosen: Indices | None = None,
) -> Sifted:
    """``views`` and ``landmarks`` have an entry for each view. Given the models that an earlier fit
    has ``chosen``, only their covariances are fitted."""
    sieve = Sieve(responses, score, sum(len(c.signals) for c in covariances) * len(responses.z))
    if chosen is None:
        return _gather(sieve, fit_each(covariances, views, landmarks, sieve, n_threads))
    wanted, among = np.unique(chosen[:, 0], return_inverse=True)
    sieve.log_each = -np.inf
    fitted = fit_each([covariances[k] for k in wanted], views, landmarks, sieve, n_threads)
    sizes = [len(fit.coefficients) for fit in fitted]
    starts = (np.cumsum(sizes) - sizes)[among]
    return _gather(sieve, fitted, starts + chosen[:, 1] * len(responses.z) + chosen[:, 2])
