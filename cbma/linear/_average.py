"""Fits every model of a space, and weighs them."""

import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbma._input.arrays import LEAST_POSITIVE, Array, Floats, Indices
from cbma._input.weights import ModelWeights, from_evidence, read_log_probs
from cbma._runtime.memory import require_memory
from cbma.linear._fit import Design, Factors, Fits, Target, Whitened, factorise
from cbma.linear._floor import Floor
from cbma.linear._pack_linear import pack_linear
from cbma.linear._packing import PackedModels, padded
from cbma.linear._priors import BetaBinomial, GPrior, NormalInverseGamma, Prior
from cbma.linear._spaces import Spec
from cbma.linear._transforms import Response, require_allowed

# A y that varies by less than this part of its size varies only by rounding.
_CONSTANT = 4 * float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Average:
    design: Design
    batches: tuple[Fits, ...]
    weights: ModelWeights
    #: (K, d) which design columns each model has.
    includes: Array
    #: Each training row's group.
    groups: Indices
    whole: PackedModels
    #: The single model last asked for. Replacing it is harmless to a thread that still uses it.
    recent: dict[int, PackedModels] = field(default_factory=dict)

    @functools.cached_property
    def largest_batch(self) -> int:
        """The most columns that the models of one batch have between them."""
        return max(batch.factors.columns.size for batch in self.batches)

    @property
    def lowest(self) -> float:
        """The least y that every model allows."""
        least_power = np.fmin.reduce([batch.response.power for batch in self.batches])
        return -np.inf if np.isnan(least_power) else 0.0 if least_power > 0 else LEAST_POSITIVE

    def probs(self, model: int | None) -> Floats:
        if model is None:
            return np.exp(self.weights.log_probs)
        return (np.arange(len(self.includes)) == model).astype(np.float64)

    def one(self, model: int) -> Fits:
        batch = next(batch for batch in self.batches if model in batch.positions)
        return batch.take(batch.positions == model)

    def packed(self, model: int | None) -> PackedModels:
        if model is None or len(self.includes) == 1:
            return self.whole
        packed = self.recent.get(model)
        if packed is None:
            fit, score, equal = self.one(model), self.whole.score, np.zeros(len(self.includes))
            floor = Floor.of(
                self.design.y, [fit.response.power] * (not fit.response.is_plain), score
            )
            packed = pack_linear(self.design, [fit], equal, equal, score, floor, self.groups, 1)
            self.recent.clear()
            self.recent[model] = packed
        return packed


def is_constant(y: Floats) -> bool:
    return bool(np.ptp(y) <= _CONSTANT * np.abs(y).max())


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
    if is_constant(y) if True in intercepts else not y.any():
        raise ValueError(
            f"y is constant ({y[0]:g} in all {len(y)} training rows), so GPrior has no scale to "
            "learn. Use the proper prior NormalInverseGamma(scale, a, b)."
        )


def _fit_batches(
    design: Design, specs: list[Spec], prior: Prior, centred: bool, floor: Floor
) -> list[Fits]:
    """Models that differ only in their columns, and have as many, are fitted together."""
    variances = list(dict.fromkeys([id(None), *(id(spec.variance) for spec in specs)]))
    alike: dict[tuple[Any, ...], list[int]] = {}
    for position, spec in enumerate(specs):
        kind = id(spec.variance), spec.transform.label, spec.transform.power, spec.intercept
        alike.setdefault((*kind, len(spec.columns)), []).append(position)
    whitened = [Whitened.of(design, variance) for variance in range(len(variances))]
    responses: dict[Any, Response] = {}
    targets: dict[tuple[Any, int], Target] = {}
    factored: dict[tuple[Any, ...], list[Factors]] = {}
    batches = []
    for positions in alike.values():
        spec = specs[positions[0]]
        transform, variance = spec.transform, variances.index(id(spec.variance))
        if transform not in responses:
            require_allowed(transform, design.y)
            responses[transform] = Response.of(transform, design.y, centred, floor.value)
        if (transform, variance) not in targets:
            arguments = design, whitened[variance], variance, responses[transform], centred
            targets[transform, variance] = Target.of(*arguments)
        listed = [(-1,) * spec.intercept + specs[position].columns for position in positions]
        key = variance, spec.intercept, *listed
        if key not in factored:
            columns = 1 + np.array(listed, dtype=np.intp).reshape(len(listed), len(listed[0]))
            factored[key] = factorise(whitened[variance], columns, spec.intercept, prior)
        target, at = targets[transform, variance], np.array(positions)
        batches += [
            target.fit(whitened[variance], f, at, spec.intercept, prior) for f in factored[key]
        ]
    return batches


def fit_average(
    matrix: Array,
    whitening: Floats,
    y: Floats,
    specs: Mapping[Hashable, Spec],
    prior: Prior,
    prior_probs: Any,
    score: str,
    groups: Indices,
    n_threads: int,
) -> Average:
    """``whitening`` has a column of ones, then one for each variance function in order of use."""
    _require_fit(specs, y, prior)
    rows, width = matrix.shape
    sizes = np.array([len(spec.columns) + 1.0 for spec in specs.values()])
    ranks = np.minimum(sizes, rows) if isinstance(prior, GPrior) else sizes
    require_memory(
        8.0 * (4 + 6 * n_threads) * padded(rows) * padded(len(specs))
        + 24 * ranks @ (sizes + min(rows, width + 1)),
        f"Averaging {len(specs):,} models of {rows:,} rows",
        "Use fewer models.",
    )
    includes = np.zeros((len(specs), width), dtype=bool)
    members = [column for spec in specs.values() for column in spec.columns]
    includes[np.repeat(np.arange(len(specs)), sizes.astype(np.intp) - 1), members] = True
    log_priors = _log_priors(prior_probs, list(specs), includes)

    centred = isinstance(prior, GPrior) and next(iter(specs.values())).intercept
    design = Design.of(matrix, y, whitening, centred)
    powers = {spec.transform.power for spec in specs.values()}
    floor = Floor.of(y, [power for power in powers if power is not None], score)
    with np.errstate(over="ignore", invalid="ignore"):
        batches = _fit_batches(design, list(specs.values()), prior, centred, floor)
    log_evidence = np.empty(len(specs))
    for batch in batches:
        in_range = (batch.squares(0.5) > 1e-280) & (batch.squares(0.5) < 1e280)
        if not in_range.all():
            name = list(specs)[batch.positions[in_range.argmin()]]
            raise ValueError(f"The sum of squares of model {name!r} is beyond float64. Rescale y.")
        terms = batch.prior_terms(rows)
        powers_in_evidence = terms.df / 2, batch.jacobian_power(rows)
        log_evidence[batch.positions] = batch.log_evidence(terms, *powers_in_evidence)
    weights = from_evidence(list(specs), log_evidence, log_priors)
    whole = pack_linear(
        design, batches, weights.log_probs, log_priors, score, floor, groups, n_threads
    )
    return Average(design, tuple(batches), weights, includes, groups, whole)
