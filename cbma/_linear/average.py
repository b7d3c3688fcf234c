"""Fits every model of a space, weighs them, and runs them on new rows."""

import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cbma._conjugate.left_out import Deletions, LeftOutMixture, Smearing
from cbma._conjugate.linear_fit import (
    Design,
    Factors,
    Fits,
    GPrior,
    Prior,
    Whitened,
    WhitenedResponse,
    factorise,
)
from cbma._conjugate.linear_packing import pack_linear
from cbma._conjugate.linear_posterior import StudentPredictive, loadings, mix, predictive
from cbma._conjugate.ranking import ExactChunk
from cbma._conjugate.transforms import Floor, Response, require_allowed
from cbma._exact_engine.packed import PackedModels, StudentMixture, padded
from cbma._exact_engine.rank_one import RankOneUpdate
from cbma._exact_engine.update import Update
from cbma._input.arrays import LEAST_POSITIVE, Array, Floats, Indices, row_blocks
from cbma._input.choices import Score
from cbma._input.weights import ModelWeights, from_evidence
from cbma._linear.inputs import Rows
from cbma._linear.spaces import Spec, require_suitable_prior
from cbma._results.grid import Outcome
from cbma._runtime.resources import require_memory
from cbma._runtime.rows import NewRows

# Simulated rows share the uncertainty of this many models.
_SHARING_MODELS = 16


@dataclass(frozen=True)
class Average:
    design: Design
    batches: tuple[Fits, ...]
    weights: ModelWeights
    #: (K, d) which design columns each model has.
    includes: Array
    #: Each training row's group.
    groups: Indices
    log_priors: Floats
    whole: PackedModels
    #: The single model last asked for. Replacing it is harmless to a thread that still uses it.
    recent: dict[int, PackedModels] = field(default_factory=dict, init=False)
    smearings: dict[int | None, Smearing] = field(default_factory=dict, init=False)

    @functools.cached_property
    def largest_batch(self) -> int:
        """The most columns that the models of one batch have between them."""
        return max(batch.factors.columns.size for batch in self.batches)

    @property
    def lowest(self) -> float:
        """The least y that every model allows."""
        least_power = np.fmin.reduce([batch.response.power for batch in self.batches])
        return -np.inf if np.isnan(least_power) else 0.0 if least_power > 0 else LEAST_POSITIVE

    def transforms_y(self, model: int | None) -> bool:
        probs = self.probs(model)
        return any(not b.response.is_plain and probs[b.positions].any() for b in self.batches)

    def has_variances(self, models: list[int]) -> bool:
        return any(b.variance and np.isin(b.positions, models).any() for b in self.batches)

    def with_score(self, score: Score) -> "Average":
        """The same fits, packed for another score."""
        powers = [b.response.power for b in self.batches if not b.response.is_plain]
        weights = self.weights.log_probs, self.log_priors
        floor = Floor.of(self.design.y, powers, score)
        whole = pack_linear(self.design, self.batches, *weights, score, floor, self.groups, 1)
        return replace(self, whole=whole)

    def probs(self, model: int | None) -> Floats:
        if model is None:
            return np.exp(self.weights.log_probs)
        return (np.arange(len(self.includes)) == model).astype(np.float64)

    def one(self, model: int) -> Fits:
        batch = next(batch for batch in self.batches if model in batch.positions)
        return batch.take(batch.positions == model)

    def left_out(self, model: int | None) -> LeftOutMixture:
        design, rows, parts = self.design, len(self.design.y), []
        log_probs = self.weights.log_probs if model is None else np.zeros(len(self.includes))
        df = self.batches[0].prior_terms(rows).df
        for whole in self.batches if model is None else [self.one(model)]:
            shrinkage = whole.prior_terms(rows).shrinkage
            powers = whole.jacobian_power(rows), whole.jacobian_power(max(rows - 1, 1))
            for run in row_blocks(len(whole.positions), rows, 1):
                fits = whole.take(run)
                fitted = *fits.fit_to_rows(design, shrinkage), design.whitening[:, fits.variance]
                given = log_probs[fits.positions], fits.squares(shrinkage), fitted, df, powers
                parts.append(Deletions.of(fits.response, design.y, *given))
        return LeftOutMixture(parts, design.y, df)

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
    projected_responses: dict[tuple[Any, int], WhitenedResponse] = {}
    factored: dict[tuple[Any, ...], list[Factors]] = {}
    batches = []
    for positions in alike.values():
        spec = specs[positions[0]]
        transform, variance = spec.transform, variances.index(id(spec.variance))
        if transform not in responses:
            require_allowed(transform, design.y)
            responses[transform] = Response.of(transform, design.y, centred, floor.value)
        if (transform, variance) not in projected_responses:
            arguments = design, whitened[variance], variance, responses[transform], centred
            projected_responses[transform, variance] = WhitenedResponse.of(*arguments)
        listed = [(-1,) * spec.intercept + specs[position].columns for position in positions]
        key = variance, spec.intercept, *listed
        if key not in factored:
            columns = 1 + np.array(listed, dtype=np.intp).reshape(len(listed), len(listed[0]))
            factored[key] = factorise(whitened[variance], columns, spec.intercept, prior)
        projected_response, at = projected_responses[transform, variance], np.array(positions)
        batches += [
            projected_response.fit(whitened[variance], f, at, spec.intercept, prior)
            for f in factored[key]
        ]
    return batches


def fit_average(
    matrix: Array,
    whitening: Floats,
    y: Floats,
    specs: Mapping[Hashable, Spec],
    prior: Prior,
    log_priors: Floats,
    score: Score,
    groups: Indices,
    n_threads: int,
    were_drawn: bool = False,
) -> Average:
    """``whitening`` has a column of ones, then one for each variance function in order of use.
    The weights of models that ``were_drawn`` already hold their evidence."""
    require_suitable_prior(specs.values(), y, prior)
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
    log_priors = log_priors - log_evidence if were_drawn else log_priors
    weights = from_evidence(list(specs), log_evidence, log_priors)
    whole = pack_linear(
        design, batches, weights.log_probs, log_priors, score, floor, groups, n_threads
    )
    return Average(design, tuple(batches), weights, includes, groups, log_priors, whole)


@dataclass
class LinearChunk(ExactChunk):
    average: Average
    features: Floats
    whitening: Floats
    groups: Indices
    n_threads: int

    def _largest_row(self) -> int:
        usual = np.abs(self.average.design.features).max(axis=0, initial=1e-150)
        sizes = (np.abs(self.features) / usual).max(axis=1)
        return int(np.argmax(sizes * self.whitening.max(axis=1)))

    def _updater(self, model: int | None) -> tuple[PackedModels, Callable[[], Update]]:
        packed = self.average.packed(model)
        return packed, functools.partial(RankOneUpdate, packed, self.features, self.whitening)

    def _predictives(self, model: int | None) -> list[StudentPredictive]:
        probs, design = self.average.probs(model), self.average.design
        chosen = [batch.take(probs[batch.positions] > 0) for batch in self.average.batches]
        return [
            predictive(fits, probs[fits.positions], design, self.features, self.whitening)
            for fits in chosen
            if len(fits.positions)
        ]

    def mixture(self, model: int | None) -> StudentMixture:
        return mix(self._predictives(model))

    def point(self, model: int | None) -> Floats:
        laws = self._predictives(model)
        return np.sum([law.probs @ law.response.backward(law.centre) for law in laws], axis=0)

    def loadings(self, model: int | None) -> Floats:
        """Those within the likeliest few models, and the differences between them."""
        probs, design = self.average.probs(model), self.average.design
        best = [k for k in np.argsort(-probs, kind="stable")[:_SHARING_MODELS] if probs[k] > 0]
        fits, roots = [self.average.one(k) for k in best], np.sqrt(probs[best] / probs[best].sum())
        rows = design, self.features, self.whitening
        within = [root * loadings(fit, *rows) for root, fit in zip(roots, fits, strict=True)]
        laws = [predictive(fit, np.ones(1), *rows) for fit in fits]
        medians = np.column_stack([law.response.backward(law.centre[0]) for law in laws])
        first = laws[0]
        scale = first.response.backward(first.centre[0] + first.scale[0]) - medians[:, 0]
        with np.errstate(all="ignore"):
            between = roots * (medians - (medians @ roots**2)[:, None]) / scale[:, None]
        between = np.nan_to_num(between, posinf=0, neginf=0)
        return np.hstack([*within, between]) / np.sqrt(1 + np.vecdot(between, between))[:, None]


class LinearRows(NewRows):
    outcome = Outcome()

    def __init__(self, average: Average, rows: Rows) -> None:
        self.average, self.rows, self.count = average, rows, rows.count
        models, (training_rows, features) = len(average.includes), average.design.features.shape
        # The features and their temporaries, and each model's predictive for a credible set.
        self.row_bytes = 32.0 * (features + models) + 24.0 * average.largest_batch
        self.point_cost = 0.5 * training_rows * models

    def chunk(self, row_slice: slice, groups: Indices, n_threads: int) -> LinearChunk:
        matrix, whitening = self.rows.block(row_slice)
        features = self.average.design.features_of(matrix)
        return LinearChunk(self.average, features, whitening, groups, n_threads)
