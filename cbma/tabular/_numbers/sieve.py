"""Fits from_data's models a covariance at a time, and keeps those that a bound cannot rule out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cbma._conjugate.outline import Outline
from cbma._conjugate.packing import GREATEST_TIE_TOLERANCE, log_deletion_gains, log_headrooms
from cbma._conjugate.records import ByModel
from cbma._conjugate.spectrum import Spectrum
from cbma._input.arrays import Floats, Indices
from cbma._runtime.threads import map_in_threads
from cbma._scores import Score
from cbma.tabular._covariances import MOST_LOG_WHITENING, Covariance
from cbma.tabular._embedding import Embedding, fit_each
from cbma.tabular._numbers.responses import Responses
from cbma.tabular._scaling.scaled import Scaled

# A tail probability is an average over the models, so a light model counts for more in the rows
# that fit worse than the new one. It also counts for more at a y below the floor, where the tail
# score has no cap on a Jacobian.
_TAIL_MARGIN = 1e-2
# With fewer number cells, the models of uneven noise are too quick to repay their outlines.
_OUTLINED_CELLS = 3e5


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
    #: (contenders, r) as in ``SpectrumFits``.
    coefficients: Floats
    embedding: Embedding
    #: None where no contender is left.
    spectrum: Spectrum | None

    def bounds_alone(self) -> "CovarianceFit":
        """Without its arrays over the rows."""
        none = np.empty((len(self.coefficients), 0))
        contenders = replace(self.contenders, residuals=none, complements=none)
        return replace(self, contenders=contenders, spectrum=None)


class Sieve:
    """Keeps the models whose bound is not negligible beside the best so far."""

    def __init__(self, responses: Responses, score: Score, models: int) -> None:
        self.responses, rows = responses, len(responses.y)
        self.powers = score.power(rows), 1 - 1 / rows
        self.headrooms = log_headrooms(responses.responses, responses.floor, self.powers[1], score)
        self.negligible = GREATEST_TIE_TOLERANCE / 10 * (_TAIL_MARGIN if score.by_tails else 1)
        self.log_each = np.log(self.negligible / (2 * models))
        self.best = -np.inf

    def fit(self, embedding: Embedding, spectrum: Spectrum) -> CovarianceFit:
        responses, (power, jacobian_power) = self.responses, self.powers
        covariance = embedding.covariance
        fits = spectrum.fit(responses.z, covariance.signals)
        if not ((fits.squares > 1e-280) & (fits.squares < 1e280)).all():
            raise ValueError("The sum of squares of y is beyond float64. Rescale y.")
        log_evidence = fits.log_constants[:, None] - power * np.log(fits.squares)
        log_evidence += jacobian_power * responses.log_jacobians.sum(axis=1)
        log_weights = log_evidence + covariance.log_priors[:, None]
        amplitudes = -np.log(spectrum.whitening) - jacobian_power * responses.log_jacobians
        log_amplitudes = amplitudes.max(axis=1)
        deleted = (np.square(fits.residuals) / fits.complements[:, None]).max(axis=2)
        least_complements = fits.complements.min(axis=1, keepdims=True)
        gains = log_deletion_gains(power, deleted / fits.squares, least_complements)
        peaks = log_weights + log_amplitudes + gains
        bounds = peaks + self.headrooms + MOST_LOG_WHITENING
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
        kept = spectrum if len(g) else None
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
    #: The rows that were fitted.
    views: Sequence[Scaled]


def _fit_long_table(
    covariances: Sequence[Covariance],
    views: Sequence[Scaled],
    landmarks: Sequence[Scaled | None],
    sieve: Sieve,
    n_threads: int,
) -> list[CovarianceFit]:
    """As ``fit_each``. The covariances of uneven noise come last and share their features, so each
    is only fitted in full where its outline leaves a contender."""
    uneven = [covariance for covariance in covariances if covariance.noise is not None]
    fits = fit_each(covariances[: -len(uneven)], views, landmarks, sieve, n_threads)
    rows = views[uneven[0].view]
    even = Spectrum.of(uneven[0].features(rows)[0], np.ones(len(rows)), False)
    variances = 1 / even.fit(sieve.responses.z[:1], uneven[0].signals).complements - 1

    def outlined(covariance: Covariance) -> CovarianceFit:
        outline = Outline.beside(even, variances, covariance.whitening(rows))
        fit = sieve.fit(Embedding(covariance), outline)
        return fit if fit.spectrum is None else fit.bounds_alone()

    outlines = [sieve.narrowed(fit) for fit in map_in_threads(outlined, uneven, n_threads, True)]
    left = [fit.embedding.covariance for fit in outlines if len(fit.coefficients)]
    full = iter(fit_each(left, views, landmarks, sieve, n_threads) if left else ())
    fits += [next(full) if len(fit.coefficients) else fit for fit in outlines]
    return [sieve.narrowed(fit) for fit in fits]


def sift_models(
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
    if chosen is not None:
        wanted, among = np.unique(chosen[:, 0], return_inverse=True)
        covariances, sieve.log_each = [covariances[index] for index in wanted], -np.inf
    is_long = landmarks[0] is not None and views[0].numbers.size >= _OUTLINED_CELLS
    is_mixed = covariances[0].noise is None and covariances[-1].noise is not None
    fit_all = _fit_long_table if is_long and is_mixed and chosen is None else fit_each
    fitted = fit_all(covariances, views, landmarks, sieve, n_threads)
    sizes = [len(fit.coefficients) for fit in fitted]
    models = Contenders.concatenate([fit.contenders for fit in fitted if len(fit.coefficients)])
    if chosen is None:
        kept = sieve.sift(models)
    else:
        kept = (np.cumsum(sizes) - sizes)[among] + chosen[:, 1] * len(responses.z) + chosen[:, 2]
    sources = np.repeat(np.arange(len(sizes)), sizes)[kept]
    used, owners = np.unique(sources, return_inverse=True)
    return Sifted(
        sieve,
        np.concatenate([fit.log_evidence[:, : responses.possible].ravel() for fit in fitted]),
        models.take(kept),
        [fitted[index] for index in used],
        owners,
        np.concatenate([np.arange(size) for size in sizes])[kept],
        np.array([covariances[index].whitening(views[covariances[index].view]) for index in used]),
        np.column_stack([sources, models.signal[kept], models.response[kept]]),
        views,
    )
