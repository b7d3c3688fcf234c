"""Fits from_data's models to the labels, and keeps those that matter to any row."""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy.special import gammaln, log_softmax, logsumexp

from cbma._conjugate.clusters import by_cluster
from cbma._conjugate.packing import lay_out_smoothers
from cbma._conjugate.spectrum import Spectrum
from cbma._exact_engine.packed import PackedClasses
from cbma._input.arrays import Floats, Indices
from cbma._runtime.memory import require_memory
from cbma.tabular._covariances import Covariance
from cbma.tabular._embedding import Embedding, fit_each
from cbma.tabular._space import Space

# A model is dropped where it has less than this part of every row's rivals' evidence, in logs. That
# is far below the tie tolerance, since a new row may favour a model that the others do not.
_LOG_NEGLIGIBLE = -35.0
# How firmly the probabilities' power is drawn toward 1, in units of one row's log loss.
_POWER_PENALTY = 2.0


@dataclass(frozen=True)
class ClassFit:
    """One covariance at G signals. Weights and rivals have the power of S for one more row."""

    embedding: Embedding
    spectrum: Spectrum
    signals: Floats
    #: (G,)
    log_weights: Floats
    squares: Floats
    #: (C,) and (G, C, r), as in ``SignalFits``.
    means: Floats
    coefficients: Floats
    #: (G, C, n), and (G, n) a and the log of the evidence of each row's rival labels.
    residuals: Floats
    complements: Floats
    log_rivals: Floats

    def take(self, kept: Indices) -> "ClassFit | None":
        by_signal = {n: a[kept] for n, a in vars(self).items() if n not in _SHARED_FIELDS}
        return replace(self, **by_signal) if len(kept) else None


_SHARED_FIELDS = ("embedding", "spectrum", "means")


def _log_rivals(
    y: Indices, power: float, log_weights: Floats, squares: Floats, residuals: Floats, a: Floats
) -> Floats:
    own = slice(None), y, np.arange(len(y))
    changes = 2 * (residuals - (residuals[own] - a)[:, None]) / squares[:, None, None]
    logs = log_weights[:, None, None] - power * np.log1p(np.maximum(changes, -1 + 1e-15))
    logs[own] = -np.inf
    return np.asarray(logsumexp(logs, axis=1))


def _by_cluster(fit: ClassFit, y: Indices, power: float, clusters: Indices) -> ClassFit:
    """With each row as the other clusters predict it."""
    smoothers = zip(fit.signals, fit.residuals, fit.complements, strict=True)
    pairs = [by_cluster(fit.spectrum, *smoother, clusters) for smoother in smoothers]
    residuals, complements = map(np.array, zip(*pairs, strict=True))
    rivals = _log_rivals(y, power, fit.log_weights, fit.squares, residuals, complements)
    return replace(fit, residuals=residuals, complements=complements, log_rivals=rivals)


class _Fitter:
    """Each fit is its models' log evidences, and those of its models that may matter."""

    def __init__(self, y: Indices, classes: int) -> None:
        self.y, self.labels = y, np.eye(classes)[:, y]
        self.half = (classes - 1) / 2
        # Each row's greatest rivals so far. Threads may race here, which only keeps a model longer.
        self.best = np.full(len(y), -np.inf)

    def fit(self, embedding: Embedding, spectrum: Spectrum) -> tuple[Floats, ClassFit | None]:
        covariance, rows = embedding.covariance, len(self.y)
        fits = spectrum.fit(self.labels, covariance.signals)
        squares, constants = fits.squares.sum(axis=1), 2 * self.half * fits.log_constants
        log_weights = covariance.log_priors + constants - self.half * rows * np.log(squares)
        log_rivals = _log_rivals(
            self.y, self.half * rows, log_weights, squares, fits.residuals, fits.complements
        )
        fitted = log_weights, squares, fits.means, fits.coefficients, fits.residuals
        fit = ClassFit(
            embedding, spectrum, covariance.signals, *fitted, fits.complements, log_rivals
        )
        self.best = np.maximum(self.best, log_rivals.max(axis=0))
        return self.narrowed((constants - self.half * (rows - 1) * np.log(squares), fit))

    def narrowed(self, result: tuple[Floats, ClassFit | None]) -> tuple[Floats, ClassFit | None]:
        log_evidence, fit = result
        if fit is None:
            return result
        matters = (fit.log_rivals - self.best).max(axis=1) > _LOG_NEGLIGIBLE
        return result if matters.all() else (log_evidence, fit.take(np.flatnonzero(matters)))


@dataclass(frozen=True)
class ClassAverage:
    #: Without the arrays over the training rows, which are packed.
    fits: list[ClassFit]
    #: (K,) the models by falling weight, as places among all of the fits' signals.
    order: Indices
    packed: PackedClasses
    #: The labels' shares of the evidence, to this power, are calibrated probabilities.
    power: float


def _calibrating_power(packed: PackedClasses) -> float:
    """The one with the least log loss on the training rows, each given all the others."""
    rows, _, classes = packed.residuals.shape
    logs, own = np.full((rows, classes), -np.inf), (np.arange(rows), packed.labels)
    for k in np.flatnonzero(packed.log_weights > packed.log_weights[0] - 12):
        residuals = packed.residuals[:, k]
        changes = 2 * (residuals - (residuals[own] - packed.complements[:, k])[:, None])
        changes[own] = 0
        changes = np.maximum(changes / packed.squares[k], -1 + 1e-15)
        logs = np.logaddexp(logs, packed.log_weights[k] - packed.power * np.log1p(changes))

    def loss(log_power: float) -> float:
        return (
            -log_softmax(np.exp(log_power) * logs, axis=1)[own].sum()
            + _POWER_PENALTY * log_power**2
        )

    return float(np.exp(scipy.optimize.minimize_scalar(loss, bounds=(-5, 2), method="bounded").x))


def _pack(fits: list[ClassFit], space: Space) -> ClassAverage:
    def stacked(name: str) -> Floats:
        return np.concatenate([getattr(fit, name) for fit in fits])[order]

    groups, classes = space.groups.codes, len(fits[0].means)
    y, power = space.y.astype(np.intp), len(space.y) * (classes - 1) / 2
    if space.clusters is not None:
        fits = [_by_cluster(fit, y, power, space.clusters) for fit in fits]
    order = np.argsort(-np.concatenate([fit.log_weights for fit in fits]), kind="stable")
    require_memory(
        24.0 * len(order) * len(y) * (classes + 2),
        f"Averaging the {len(order):,} models of {len(y):,} rows and {classes} classes that matter",
        "Use fewer rows.",
    )
    log_rests = np.logaddexp.accumulate(stacked("log_rivals")[::-1])[::-1]
    rows = np.lexsort((-log_rests[0], groups))
    packed = PackedClasses(
        power=power,
        rows=rows,
        group_starts=np.r_[0, np.cumsum(np.bincount(groups, minlength=len(space.groups.sizes)))],
        labels=y[rows],
        log_weights=stacked("log_weights"),
        squares=stacked("squares"),
        residuals=np.ascontiguousarray(stacked("residuals").transpose(2, 0, 1)[rows]),
        complements=np.ascontiguousarray(stacked("complements").T[rows]),
        log_rests=np.ascontiguousarray(log_rests.T[rows]),
        smoothers=[lay_out_smoothers(fit.spectrum, fit.signals, rows, False) for fit in fits],
        places=[(j, g) for j, fit in enumerate(fits) for g in range(len(fit.signals))],
    )
    packed = replace(packed, places=[packed.places[k] for k in order])
    none = dict.fromkeys(("residuals", "complements", "log_rivals"), np.empty(0))
    light = [replace(fit, spectrum=fit.spectrum.for_new_rows(), **none) for fit in fits]  # type: ignore[arg-type]
    return ClassAverage(light, order, packed, _calibrating_power(packed))


def fit_classes(
    space: Space, covariances: list[Covariance], n_threads: int
) -> tuple[ClassAverage, Floats]:
    """Also each model's log evidence."""
    y = space.y.astype(np.intp)
    fitter = _Fitter(y, y.max() + 1)
    results = fit_each(covariances, *space.views(), fitter, n_threads)
    kept = (fit.log_rivals.max(axis=0) for _, fit in results if fit is not None)
    fitter.best = np.max(list(kept), axis=0)
    log_evidence, fits = zip(*map(fitter.narrowed, results), strict=True)
    del results
    average = _pack(list(filter(None, fits)), space)
    power = fitter.half * (len(y) - 1)
    return average, np.concatenate(log_evidence) + gammaln(power) - power * np.log(np.pi)
