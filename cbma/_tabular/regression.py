"""Numbers and counts: an average of Gaussian processes for several functions of y."""

import functools
import operator
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import gammaln, softmax

from cbma._conjugate.decomposition import Decomposition, by_cluster
from cbma._conjugate.left_out import Deletions, LeftOutMixture, Smearing, matched_rows
from cbma._conjugate.packing import (
    GREATEST_TIE_TOLERANCE,
    SORTING_MODELS,
    ByModel,
    ModelTerms,
    RowFits,
    RowOrder,
    lay_out_smoothers,
    log_deletion_gains,
    log_headrooms,
    pack_models,
    tail_terms,
)
from cbma._conjugate.transforms import RESPONSES, Responses
from cbma._exact_engine.layout import PLANES, TILE_MODELS
from cbma._exact_engine.packed import StudentMixture, padded, tree_of
from cbma._input.arrays import Floats, Indices
from cbma._results.diagnostics import LeftOut
from cbma._results.grid import Outcome
from cbma._runtime.call import ask_rows
from cbma._runtime.options import Options
from cbma._runtime.resources import require_memory, serial_blas
from cbma._tabular.covariance import SIGNALS, Covariance, Embedding
from cbma._tabular.fit import Fit, TableRows, Watch
from cbma._tabular.hyperparameters import choose_subsample, corrected, learn, recall
from cbma._tabular.intervals import COUNTS, Process, RegressionChunk
from cbma._tabular.outliers import Residuals, explained_by_gaps, find_outliers, most_outliers
from cbma._tabular.scaling import Scaled
from cbma._tabular.terms import MOST_LOG_NOISE
from cbma._tabular.training import Training

# studies/constants.py shows what the first two do. The rest bound time and memory.
# An outlier can hide a lesser one, so the search for them is repeated up to this many times.
_OUTLIER_ROUNDS = 4
# With fewer rows, the prior on theta keeps a learned fit from following a nearly noiseless y.
_FEW_ROWS = 40
# The predictive distribution leaves out the lightest models, up to this much probability.
_LEFT_OUT = 1e-7
# The search reaches most rows under the models that have this much probability.
_SHIFTED, _SHIFTED_FOR_TAILS = 1e-3, 1e-6
# It reaches few of more training rows than this. On public tables, the product was no slower at
# 5,000 rows and at 10,000, and no quicker at 20,000.
_SHIFTED_ROWS = 10_000
# A basis in float32 speeds the search. Past 200 MB, it is not worth its memory.
_MOST_FLOAT_CELLS = 5e7


@dataclass(frozen=True)
class _Models(ByModel):
    #: (K,) its covariance, its signal and response there, and its place among that one's models.
    covariance: Indices
    signal: Indices
    response: Indices
    member: Indices
    #: (K,) as in ``SignalFits``; and the log evidence, without and with the prior.
    squares: Floats
    mean: Floats
    log_evidence: Floats
    log_weight: Floats
    #: (K, n) r and a.
    residuals: Floats
    complements: Floats


class Regression(Fit):
    def _fit(self) -> None:
        training, n = self.training, len(self.kept)
        self.outcome = COUNTS if training.given.outcome == "count" else Outcome()
        # Which end of an order is zero means nothing, so its codes get no powers.
        transforms = [
            own
            for own in RESPONSES[: 1 if training.given.ordered else None]
            if self.response in (None, own.label)
        ]
        responses = Responses.of(training.y[self.kept], transforms, self.score)
        self.powers = self.score.power(n), 1 - 1 / n
        self.smearings: dict[int | None, Smearing] = {}
        decomposed, coefficients, by_covariance = self._decompose(), [], []
        for k, covariance in enumerate(self.covariances):
            fits = decomposed[k][1].fit(responses.z, covariance.signals)
            if not ((fits.squares > 1e-280) & (fits.squares < 1e280)).all():
                raise ValueError("The sum of squares of y is beyond float64. Rescale y.")
            logs = fits.log_constants[:, None] - self.powers[0] * np.log(fits.squares)
            logs = (logs + self.powers[1] * responses.log_jacobians.sum(axis=1)).ravel()
            g, t = np.divmod(members := np.arange(len(logs)), len(responses.z))
            places = np.full(len(logs), k), g, t, members
            weights = fits.squares[g, t], fits.means[t], logs, logs + covariance.log_priors[g]
            by_covariance.append(
                _Models(*places, *weights, fits.residuals[g, t], fits.complements[g])
            )
            coefficients.append(fits.coefficients[g, t])
        models = _Models.concatenate(by_covariance)
        whitening = np.array([parts.whitening for _, parts in decomposed])
        own, power = models.take(models.response < responses.possible), self.powers[0]
        self.responses = [each.label for each in responses.transforms[: responses.possible]]
        self.log_evidence = own.log_evidence + gammaln(power) - power * np.log(np.pi)
        own = own.take(own.log_weight > own.log_weight.max() + np.log(1e-300))
        fitted = own.log_weight, own.squares, own.residuals, own.complements
        #: For the search for outliers, under the responses that every row allows.
        self.residuals = Residuals(
            responses.y, *fitted, whitening[own.covariance], responses.log_jacobians[own.response]
        )
        self._lay_out(self._scored(models, decomposed), responses, decomposed, coefficients)

    def _scored(
        self, models: _Models, decomposed: list[tuple[Embedding, Decomposition]]
    ) -> _Models:
        """With the residuals that the rows are ranked by."""
        residuals, complements = models.residuals, models.complements
        smoothers = set(zip(models.covariance.tolist(), models.signal.tolist(), strict=True))
        for k, g in smoothers if self.clusters is not None else ():
            own = (models.covariance == k) & (models.signal == g)
            fitted = self.covariances[k].signals[g], residuals[own], complements[own][0]
            residuals[own], complements[own] = by_cluster(
                decomposed[k][1], *fitted, np.asarray(self.clusters)[self.kept]
            )
        if (learned := self.covariances[0]).is_learned:
            factors = np.ones(len(self.training.y))
            factors[learned.subsample] = learned.corrections
            residuals = corrected(
                residuals, complements, models.squares[:, None], factors[self.kept]
            )
        return replace(models, residuals=residuals)

    def _lay_out(
        self,
        models: _Models,
        responses: Responses,
        decomposed: list[tuple[Embedding, Decomposition]],
        coefficients: list[Floats],
    ) -> None:
        """For the engine, likeliest first."""
        score, (power, jacobian_power) = self.score, self.powers
        log_w, n = np.log([parts.whitening for _, parts in decomposed]), len(responses.y)
        amplitudes = -log_w[:, None] - jacobian_power * responses.log_jacobians
        deleted = (np.square(models.residuals) / models.complements).max(axis=1) / models.squares
        log_weights = models.log_weight - models.log_weight.max()
        peaks = log_weights + amplitudes.max(axis=2)[models.covariance, models.response]
        peaks += log_deletion_gains(power, deleted, models.complements.min(axis=1))
        most = log_headrooms(responses.responses, responses.floor, jacobian_power, score)
        most = peaks + most[models.response]
        # The engine pays for each response, so it gets no model that could not break a tie. One
        # that is light counts for more in a tail, which is an average over the models.
        least = GREATEST_TIE_TOLERANCE / (20 * len(most)) * (1e-2 if score.by_tails else 1)
        kept = np.flatnonzero(most + MOST_LOG_NOISE / 2 > np.log(least))
        kept = kept[np.argsort(-log_weights[kept], kind="stable")]
        what = f"Averaging {len(kept):,} models of {n:,} rows"
        require_memory(8.0 * 16 * padded(n) * padded(len(kept)), what, "Use fewer rows.")
        models, log_weights, count = models.take(kept), log_weights[kept], len(kept)
        amplitudes = amplitudes[models.covariance, models.response]
        used, owners = np.unique(models.covariance, return_inverse=True)
        transforms = list(dict.fromkeys(models.response.tolist()))
        bounds = np.logaddexp.accumulate(most[kept][::-1])[::-1]
        terms = ModelTerms(
            squares=models.squares,
            log_weight=log_weights,
            log_amplitude=amplitudes.max(axis=1),
            log_least_amplitude=-np.ptp(amplitudes, axis=1),
            log_peak=peaks[kept],
            log_remainder=bounds if score.sums_evidences else np.full(count, np.inf),
            probability=softmax(log_weights),
            transform=np.array([transforms.index(t) for t in models.response.tolist()]),
            variance=owners + 1,
        )
        best = models.take(slice(16 * SORTING_MODELS))
        logs = log_w[best.covariance] + responses.log_jacobians[best.response]
        fits = RowFits(best.log_weight, best.squares, best.residuals, best.complements, logs)
        order = RowOrder.of(score, power, self.groups.codes[self.kept], fits)
        self.transforms = [responses.responses[t] for t in transforms]
        given = terms, self.transforms, responses.floor, responses.y, order
        self.packed = packed = pack_models(score, self.powers, GREATEST_TIE_TOLERANCE, *given)
        planes, amplitudes = packed.training.planes, amplitudes - terms.log_amplitude[:, None]
        by_name = {"residual": models.residuals, "complement": models.complements}
        # The lanes past the last model repeat it.
        lanes = np.minimum(np.arange(len(planes) * TILE_MODELS), count - 1).reshape(len(planes), -1)
        for tile, own in zip(planes, lanes, strict=True):
            for name, values in (by_name | {"amplitude": amplitudes}).items():
                tile[:n, PLANES[name]] = values[own].take(order.rows, axis=1).T
        planes[:, :, PLANES["whitening"]], packed.training.filled[:] = 1, 1

        self.processes, self.smoother_of, first = [], np.empty(count, dtype=np.intp), 0
        for k in used.tolist():
            (embedding, parts), places = decomposed[k], np.flatnonzero(models.covariance == k)
            strengths, which = np.unique(models.signal[places], return_inverse=True)
            self.smoother_of[places] = first + which
            signals = self.covariances[k].signals[strengths]
            is_small = parts.basis.size <= _MOST_FLOAT_CELLS or n <= _SHIFTED_ROWS
            smoothers = lay_out_smoothers(
                parts, signals, order.rows, is_small and not parts.cancels
            )
            among = slice(first, first := first + len(signals)), places
            means = models.mean[places], coefficients[k][models.member[places]]
            self.processes.append(
                Process(embedding, parts.for_new_rows(), signals, smoothers, *among, *means)
            )
        #: For each smoother, its place in the order that the models first use them.
        self.turns = np.unique(self.smoother_of, return_index=True)[1].argsort().argsort()
        #: How many of the first turns get every row's shift from one matrix product.
        self.shifted = 0
        if n <= _SHIFTED_ROWS or self.processes[0].parts.cancels:
            least = min(_SHIFTED_FOR_TAILS if score.by_tails else _SHIFTED, terms.probability[0])
            self.shifted = int(self.turns[self.smoother_of][terms.probability >= least].max()) + 1
        self.smoothers = [process.smoothers for process in self.processes]
        self.complements = models.complements[0].copy()
        self.costs = 64.0 * count + 4.0 * self.shifted * n, 0.2 * n * count
        tree_of(packed, "both")

    @functools.cached_property
    def predicting(self) -> tuple[Indices, StudentMixture]:
        """The models of the predictive distribution, by response; and that, for no rows."""
        records, df = self.packed.models, len(self.kept) - 1
        count = np.cumsum(records["probability"]).searchsorted(1 - _LEFT_OUT) + 1
        models = np.argsort(records["transform"][:count], kind="stable")
        used, starts = np.unique(records["transform"][models], return_index=True)
        probs, none = records["probability"][models], np.empty((len(models), 0))
        by_response = self.packed.transforms[used], np.append(starts, len(models))
        law = StudentMixture(df, tail_terms(df / 2), *by_response, probs / probs.sum(), none, none)
        return models, law

    def _plane(self, name: str, models: Indices) -> Floats:
        """(models, kept) in the order of the data."""
        tiles, lanes = np.divmod(models[:, None], TILE_MODELS)
        places = np.argsort(self.packed.data_rows)
        return self.packed.training.planes[tiles, places, PLANES[name], lanes]

    def _deleted(self) -> LeftOutMixture:
        records = self.packed.models
        y = self.training.y[self.kept]
        n = len(self.kept)
        deletions = []
        for process in self.processes:
            transforms = records["transform"][process.places]
            for transform in np.unique(transforms).tolist():
                own, w = process.places[transforms == transform], process.parts.whitening
                fitted = self._plane("residual", own), self._plane("complement", own), w
                given = records["log_weight"][own], records["squares"][own], fitted, n - 1
                powers = 1 - 1 / n, 1 - 1 / (n - 1)
                deletions.append(Deletions.of(self.transforms[transform], y, *given, powers))
        return LeftOutMixture(deletions, y, n - 1)

    @functools.cached_property
    def _correlation_within(self) -> float:
        """Of a cluster's rows, from their errors given the other clusters."""
        codes = np.asarray(self.clusters)[self.kept]
        errors = self._plane("residual", np.arange(1))[0] / np.sqrt(self.complements)
        sizes, squares = np.bincount(codes), errors @ errors
        products = np.square(np.bincount(codes, errors)).sum() - squares
        return float(products / max(sizes @ (sizes - 1), 1) / (squares / len(errors)))

    def chunk(
        self, rows: Scaled, groups: Indices, n_threads: int, watch: Watch | None
    ) -> RegressionChunk:
        return RegressionChunk(self, rows, groups, n_threads, watch)

    def explained(self, chunk: Any) -> Floats:
        response, least = self.transforms[0], self.training.y[self.kept].min()
        # A power has no value below zero, nor a log at it.
        lowest = -np.inf if response.is_plain else least / 2
        return response.forward(np.maximum(chunk.median(None), lowest))

    def point(self, kind: str | None, model: int | None) -> Callable[[Any], Floats]:
        if kind == "mean":
            return operator.methodcaller("mean", model, self._smearing(model))
        return operator.methodcaller("point", model)

    def sampler(self, model: int | None) -> Callable[..., Floats]:
        smearing = self._smearing(model)

        def sample(chunk: Any, levels: Floats, shared: Any, clusters: Any) -> Floats:
            own = [(s, s and self.for_new_cluster(j)._correlation_within) for j, s in clusters]
            return chunk.sample(levels, shared, own, model=model, smearing=smearing)

        return sample

    def _quantiles(self, rows: Indices, model: int | None, levels: Floats) -> Floats:
        """Of training rows, as if they were new."""
        own = TableRows(self, self.training.cells.take(rows))
        ask = operator.methodcaller("quantiles", model, levels)
        return ask_rows(own, ask, len(levels), 1, Options(progress=False))

    def outliers_medians(self, model: int | None) -> Floats:
        return self._quantiles(self.outliers, model, np.array([0.5]))[:, 0]

    def _smearing(self, model: int | None) -> Smearing:
        if model not in self.smearings:
            y, fitted = self.training.y, self.training.y[self.kept]
            errors = y[self.outliers] - self.outliers_medians(model)
            smearing = Smearing.of(self.alone(model)._deleted().tail(fitted), errors)
            quantiles = self._quantiles(
                matched_rows(y, self.training.order), model, smearing.levels
            )
            self.smearings[model] = smearing.matched_to(y, fitted, quantiles, self.outcome.discrete)
        return self.smearings[model]

    def left_out(self) -> LeftOut:
        """A row that was set aside conforms least of all, and the fit predicts it as a new row."""
        mixture, (scores, predicted) = self._deleted(), np.full((2, len(self.training.y)), -np.inf)
        scores[self.kept], predicted[self.kept] = mixture.log_scores(self.score), mixture.median()
        predicted[self.outliers] = self.outliers_medians(None)
        predicted = np.rint(np.maximum(predicted, 0)) + 0.0 if self.outcome.discrete else predicted
        return LeftOut(log_scores=scores, y=self.training.y, predicted=predicted)

    @property
    def cache(self) -> dict[str, Any]:
        """What spares a refit to the same rows all of its searching."""
        own = self.covariances[0]
        learned = {"theta": own.theta, "subsample": own.subsample, "corrections": own.corrections}
        return {"outliers": self.outliers} | (learned if own.is_learned else {})


def _is_nearly_a_line(training: Training, rows: Indices) -> bool:
    """Whether y is likeliest under one of the line's strongest signals."""
    line, y = training.fixed[0], training.y[rows]
    fits = line.decompose(training.scaled(rows), None, 1)[1].fit(y[None] - y[0], line.signals)
    logs = fits.log_constants - (len(y) - 1) / 2 * np.log(np.maximum(fits.squares[:, 0], 1e-300))
    return bool(line.signals[(logs + line.log_priors).argmax()] >= SIGNALS[-1])


def fit_regression(
    kind: type[Regression], training: Training, n_threads: int, cache: dict[str, Any] | None
) -> Regression:
    """``cache`` is that of an earlier fit to the same rows."""
    subsample, given = choose_subsample(training), training.given
    groups = training.groups if training.reference is None else training.groups.without(subsample)

    def fit(covariances: list[Covariance], outliers: Indices) -> Regression:
        return kind(training, covariances, given.score, groups, n_threads, outliers)

    def learn_and_fit(outliers: Indices) -> Regression:
        rows = np.setdiff1d(subsample, outliers)
        with suppress(np.linalg.LinAlgError), np.errstate(over="ignore", invalid="ignore"):
            if len(subsample) >= _FEW_ROWS or (len(rows) and not _is_nearly_a_line(training, rows)):
                with serial_blas():
                    learned = learn(training, subsample, outliers, n_threads)
                return fit([learned], outliers)
        return fit(training.fixed, outliers)

    if cache is not None:
        covariances = [recall(training, subsample, cache)] if "theta" in cache else training.fixed
        return fit(covariances, cache["outliers"])
    found = learn_and_fit(np.zeros(0, np.intp))
    for _ in range(_OUTLIER_ROUNDS * (given.set_aside and not given.ordered)):
        room = most_outliers(len(training.y)) - len(known := found.outliers)
        more = found.kept[find_outliers(found.residuals, groups.codes[found.kept], room)]
        if not len(more := more[~explained_by_gaps(more, training.y, training.cells)]):
            break
        del found
        found = learn_and_fit(np.union1d(known, more))
    return found
