"""Fits every model of a space, and weighs them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbma._input.arrays import Array, Floats
from cbma._input.weights import ModelWeights, from_evidence, read_log_probs
from cbma._runtime.memory import require_memory
from cbma.linear._fit import Design, Factors, Fit, factorise, fit_response
from cbma.linear._packing import PackedModels, pack, padded
from cbma.linear._priors import BetaBinomial, GPrior, NormalInverseGamma, Prior
from cbma.linear._spaces import Spec
from cbma.linear._transforms import Response

# A y that varies by less than this share of its size varies only by rounding.
_CONSTANT = 4 * float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Average:
    design: Design
    fits: tuple[Fit, ...]
    weights: ModelWeights
    #: (K, d) which design columns each model has.
    includes: Array
    whole: PackedModels
    #: The single model last asked for. Replacing it is harmless to a thread that still uses it.
    recent: dict[int, PackedModels] = field(default_factory=dict)

    def probs(self, model: int | None) -> Floats:
        if model is None:
            return np.exp(self.weights.log_probs)
        return (np.arange(len(self.fits)) == model).astype(np.float64)

    def packed(self, model: int | None) -> PackedModels:
        if model is None or len(self.fits) == 1:
            return self.whole
        packed = self.recent.get(model)
        if packed is None:
            packed = pack(self.design, [self.fits[model]], np.zeros(1), np.zeros(1))
            self.recent.clear()
            self.recent[model] = packed
        return packed


def _log_priors(prior_probs: Any, names: list[Hashable], includes: Array) -> Floats:
    if isinstance(prior_probs, str):
        if prior_probs not in ("uniform", "beta-binomial"):
            raise ValueError(
                f"prior_probs={prior_probs!r} is unknown. Use 'uniform', 'beta-binomial', "
                "cbma.BetaBinomial(a, b), or one probability a model."
            )
        prior_probs = None if prior_probs == "uniform" else BetaBinomial()
    if isinstance(prior_probs, BetaBinomial):
        return prior_probs._log_probs(includes.sum(axis=1), int(includes.any(axis=0).sum()))
    return read_log_probs(prior_probs, names, "prior_probs")


def _require_fit(specs: Mapping[Hashable, Spec], y: Floats, prior: Prior) -> None:
    if not isinstance(prior, GPrior | NormalInverseGamma):
        raise TypeError(
            f"prior must be cbma.GPrior() or cbma.NormalInverseGamma(...), not {prior!r}."
        )
    if isinstance(prior, NormalInverseGamma):
        return
    intercepts = {spec.intercept for spec in specs.values()}
    if len(intercepts) > 1:
        raise ValueError(
            "GPrior's flat intercept is improper, so models with and without an intercept have no "
            "comparable evidence. Give all or none an intercept, or use NormalInverseGamma."
        )
    if (np.ptp(y) if True in intercepts else np.abs(y).max()) <= _CONSTANT * np.abs(y).max():
        raise ValueError(
            f"y is constant ({y[0]:g} in all {len(y)} training rows), so GPrior has no scale to "
            "learn. Use the proper prior NormalInverseGamma(scale, a, b)."
        )


def fit_average(
    matrix: Array,
    whitening: Floats,
    y: Floats,
    specs: Mapping[Hashable, Spec],
    prior: Prior,
    prior_probs: Any,
    n_threads: int,
) -> Average:
    """``whitening`` has a column of ones, then one for each variance function in order of use."""
    _require_fit(specs, y, prior)
    rows, width = matrix.shape
    sizes = np.array([len(spec.columns) + 1.0 for spec in specs.values()])
    ranks = np.minimum(sizes, rows) if isinstance(prior, GPrior) else sizes
    require_memory(
        8.0 * (5 + 4.5 * n_threads) * padded(rows) * padded(len(specs))
        + 24 * ranks @ (sizes + min(rows, width + 1)),
        f"Averaging {len(specs):,} models of {rows:,} rows",
        "Use fewer models.",
    )
    includes = np.zeros((len(specs), width), dtype=bool)
    for row, spec in zip(includes, specs.values(), strict=True):
        row[list(spec.columns)] = True
    log_priors = _log_priors(prior_probs, list(specs), includes)

    centred = isinstance(prior, GPrior) and next(iter(specs.values())).intercept
    design = Design.of(matrix, y, whitening, centred)
    variances = list(dict.fromkeys([id(None), *(id(spec.variance) for spec in specs.values())]))
    responses = {
        transform: Response.of(transform, y, centred)
        for transform in dict.fromkeys(spec.transform for spec in specs.values())
    }
    factored: dict[tuple[Any, ...], Factors] = {}
    fits = []
    for name, spec in specs.items():
        key = spec.columns, spec.intercept, variances.index(id(spec.variance))
        if key not in factored:
            columns = 1 + np.array(spec.columns, dtype=np.intp)
            factored[key] = factorise(design, columns, *key[1:], prior)
        with np.errstate(over="ignore", invalid="ignore"):
            fits.append(fit_response(design, factored[key], responses[spec.transform], prior))
        if not 1e-280 < fits[-1].squares(0.5) < 1e280:
            raise ValueError(f"The sum of squares of model {name!r} is beyond float64. Rescale y.")
    weights = from_evidence(list(specs), np.array([f.log_evidence(rows) for f in fits]), log_priors)
    whole = pack(design, fits, weights.log_probs, log_priors)
    return Average(design, tuple(fits), weights, includes, whole)
