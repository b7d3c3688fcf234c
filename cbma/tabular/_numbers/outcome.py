"""The outcomes whose sets are made of intervals."""

import functools
import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import gammaln

from cbma._conjugate.left_out import LeftOutMixture
from cbma._conjugate.smearing import Smearing, matched_rows
from cbma._conjugate.transforms import Transform
from cbma._exact_engine.layout import PLANES
from cbma._exact_engine.packed import Smoothers
from cbma._input.arrays import Floats, Indices, is_constant
from cbma._results.grid import Outcome
from cbma._results.left_out import LeftOut
from cbma._runtime.answers import ask_rows
from cbma._runtime.options import Options
from cbma._scores import Score
from cbma._warnings import RowError
from cbma.tabular._covariances import RESPONSES, Covariance
from cbma.tabular._learning.covariance import Learned
from cbma.tabular._numbers.average import ProcessAverage, pack_average
from cbma.tabular._numbers.chunk import NumberChunk, NumberSets
from cbma.tabular._numbers.counts import COUNTS, WholeNumbers
from cbma.tabular._numbers.learning import as_cache, learn, recall
from cbma.tabular._numbers.outlier_rows import WithOutliers
from cbma.tabular._numbers.outliers import explained_by_gaps, find_outliers, most_outliers
from cbma.tabular._numbers.responses import Responses
from cbma.tabular._numbers.sieve import Sifted, sift_fixed, sift_learned
from cbma.tabular._numbers.widening import Widened
from cbma.tabular._scaling.landmarks import shuffled
from cbma.tabular._scaling.scaled import Scaled
from cbma.tabular._space import Cache, Fit, Space, TableOutcome, TableRows, Watch, ignore

# An outlier can hide a lesser one, so the search for them is repeated up to this many times.
_OUTLIER_ROUNDS = 4


def sift(
    space: Space,
    models: Learned | Sequence[Covariance],
    transforms: Sequence[Transform],
    n_threads: int,
    chosen: Indices | None = None,
) -> Sifted:
    responses = Responses.of(space.y[space.kept], transforms, space.score)
    if not isinstance(models, Learned):
        return sift_fixed(models, responses, *space.views(), space.score, n_threads, chosen)
    corrections = np.ones(len(space.y))
    corrections[models.subsample] = models.corrections
    marks = None if space.landmarks is None else space.scaling.views(space.landmarks)
    views = space.views_of(space.kept)
    return sift_learned(
        models, responses, views, marks, space.score, corrections[space.kept], n_threads
    )


def _learn_and_sift(space: Space, n_threads: int) -> tuple[Learned | None, Sifted]:
    """It falls back on the fixed space where learning fails in float64."""
    if len(space.subsample):
        with suppress(np.linalg.LinAlgError), np.errstate(over="ignore", invalid="ignore"):
            learned = learn(space, n_threads)
            return learned, sift(space, learned, RESPONSES, n_threads)
    return None, sift(space, space.fixed, RESPONSES, n_threads)


def _left_out(space: Space, model: int | None) -> LeftOutMixture:
    return space.average(model).left_out(space.y[space.kept])


def _correlation_within(space: Space) -> float:
    """Of a cluster's rows, from their errors given the other clusters. ``space`` scores them so."""
    assert space.clusters is not None
    packed, codes = space.average(None).packed, space.clusters[space.kept]
    planes = packed.training.planes[0, np.argsort(packed.data_rows), :, 0]
    errors = planes[:, PLANES["residual"]] / np.sqrt(planes[:, PLANES["complement"]])
    sizes, squares = np.bincount(codes), errors @ errors
    products = np.square(np.bincount(codes, errors)).sum() - squares
    return float(products / max(sizes @ (sizes - 1), 1) / (squares / len(errors)))


class Numbers(TableOutcome):
    name, learns = "number", True

    def check(self, y: Floats, score: Score) -> None:
        if is_constant(y):
            raise ValueError(
                f"y is constant ({y[0]:g} in all {len(y)} training rows), so the models have no "
                "scale to learn."
            )

    @property
    def values(self) -> Outcome:
        return Outcome()

    def fit(self, space: Space, n_threads: int, cache: Cache | None) -> Fit:
        groups = space.groups.codes
        if cache:
            space = replace(space, outliers=cache["wild"])
            learned = recall(space, cache)
            sifted = sift(space, learned or space.fixed, RESPONSES, n_threads, cache["chosen"])
        else:
            learned, sifted = _learn_and_sift(space, n_threads)
        for _ in range(_OUTLIER_ROUNDS if space.set_aside and not cache else 0):
            room = most_outliers(len(space.y)) - len(space.outliers)
            outliers = space.kept[find_outliers(sifted.residuals(), groups[space.kept], room)]
            outliers = outliers[~explained_by_gaps(outliers, space.y, space.cells)]
            if not len(outliers):
                break
            space = replace(space, outliers=np.union1d(space.outliers, outliers))
            del sifted
            learned, sifted = _learn_and_sift(space, n_threads)
        responses, power = sifted.sieve.responses, sifted.sieve.powers[0]
        log_evidence = sifted.log_evidence + gammaln(power) - power * np.log(np.pi)
        return Fit(
            pack_average(sifted, space),
            [transform.label for transform in responses.transforms[: responses.possible]],
            {"wild": space.outliers, "chosen": sifted.chosen, "log_evidence": log_evidence}
            | as_cache(learned),
            learned,
        )

    def average(self, space: Space, covariances: Any, response: str | None) -> ProcessAverage:
        own = [transform for transform in RESPONSES if response in (None, transform.label)]
        return pack_average(sift(space, covariances, own, 1), space)

    def costs(self, average: ProcessAverage) -> tuple[Sequence[Smoothers], float, float]:
        models, rows = len(average.smoother_of), average.packed.rows
        # Each model's predictive, and the shifts.
        row_bytes = 64.0 * models + 4.0 * average.shifted * rows
        return [process.smoothers for process in average.processes], row_bytes, 0.2 * rows * models

    def complements(self, average: ProcessAverage) -> Floats:
        packed = average.packed
        return packed.training.planes[0, np.argsort(packed.data_rows), PLANES["complement"], 0]

    def explained(self, space: Space) -> Callable[[Any], Floats]:
        response, least = space.average(None).responses[0], space.y[space.kept].min()
        # A power has no value below zero, nor a log at it.
        lowest = -np.inf if np.isnan(response.power) else least / 2
        return lambda chunk: response.forward(np.maximum(chunk.plain.point(None), lowest))

    def point(self, space: Space, kind: str | None, model: int | None) -> Callable[[Any], Floats]:
        if kind != "mean":
            return operator.methodcaller("point", model)
        smearing = self._smearing(space, model)
        return lambda chunk: chunk.plain.mean(model, smearing)

    def sampler(self, space: Space, model: int | None) -> Callable[..., Floats]:
        smearing = self._smearing(space, model)
        within = functools.cache(lambda column: _correlation_within(space.for_new_cluster(column)))

        def sample(chunk: Any, levels: Floats, shared: Any, clusters: Any) -> Floats:
            own = [(seed, within(column) if seed else 0.0) for column, seed in clusters]
            return chunk.plain.sample(levels, shared, own, model=model, smearing=smearing)

        return sample

    def _smearing(self, space: Space, model: int | None) -> Smearing:
        def ask(rows: Indices, levels: Floats) -> Floats:
            own = TableRows(space, space.cells.take(rows))
            asked = len(levels), 1, Options(progress=False)
            return ask_rows(own, lambda chunk: chunk.plain.quantiles(model, levels), *asked)

        if model not in space.smearings:
            y, fitted = space.y, space.y[space.kept]
            outliers = y[space.outliers] - ask(space.outliers, np.array([0.5]))[:, 0]
            smearing = Smearing.of(_left_out(space, model).tail(fitted), outliers)
            rows = matched_rows(y, shuffled(space.cells, space.labels, y))
            quantiles, counts = ask(rows, smearing.levels), self.values.discrete
            space.smearings[model] = smearing.matched_to(y, fitted, quantiles, counts)
        return space.smearings[model]

    def left_out(self, space: Space) -> LeftOut:
        """A row that was set aside conforms least of all, and the fit predicts it as a new row."""
        mixture, (scores, predicted) = _left_out(space, None), np.full((2, len(space.y)), -np.inf)
        scores[space.kept], predicted[space.kept] = (
            mixture.log_scores(space.score),
            mixture.median(),
        )
        if len(space.outliers):
            outliers = self.chunk(
                space, space.views_of(space.outliers), space.groups.codes[space.outliers], 1
            )
            predicted[space.outliers] = outliers.point(None)
        return LeftOut(log_scores=scores, y=space.y, predicted=predicted)

    def chunk(
        self,
        space: Space,
        views: list[Scaled],
        groups: Indices,
        n_threads: int,
        watch: Watch = ignore,
    ) -> NumberSets:
        sets: NumberSets = NumberChunk(space, views, groups, n_threads, watch)
        sets = WithOutliers(sets) if len(space.outliers) else sets
        return Widened(sets) if space.widen else sets


class Counts(Numbers):
    name, lowest = "count", 0.0

    def check(self, y: Floats, score: Score) -> None:
        super().check(y, score)
        if len(bad := np.flatnonzero((y < 0) | (y % 1 != 0))):
            raise RowError(
                f"y has {y[bad[0]]:g} in", int(bad[0]), ", but a count is a whole number from 0."
            )

    @property
    def values(self) -> Outcome:
        return COUNTS

    def left_out(self, space: Space) -> LeftOut:
        found = super().left_out(space)
        return replace(found, predicted=np.rint(np.maximum(found.predicted, 0)) + 0.0)

    def chunk(
        self,
        space: Space,
        views: list[Scaled],
        groups: Indices,
        n_threads: int,
        watch: Watch = ignore,
    ) -> NumberSets:
        return WholeNumbers(super().chunk(space, views, groups, n_threads, watch))
