"""The outcome whose sets hold labels."""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp

from cbma._exact_engine.packed import Smoothers
from cbma._input.arrays import Array, Floats, Indices, row_blocks
from cbma._input.cells import cells_of
from cbma._results.credible import draw_labels
from cbma._results.grid import Outcome
from cbma._results.left_out import LeftOut
from cbma._scores import Score
from cbma.tabular._classes.chunk import ClassChunk
from cbma.tabular._classes.fit import ClassAverage, fit_classes
from cbma.tabular._covariances import SIGNALS, Covariance
from cbma.tabular._reading.classes import MOST_CLASSES, read_classes
from cbma.tabular._scaling.scaled import Scaled
from cbma.tabular._space import Cache, Fit, Space, TableOutcome, Watch, ignore


class Classes(TableOutcome):
    name = "class"
    classes: Array

    @classmethod
    def read(cls, y: Any) -> tuple[Self, Any]:
        places, classes = read_classes(y)
        return cls(classes), places

    def check(self, y: Floats, score: Score) -> None:
        if score.by_tails:
            raise ValueError(
                "Classes have no order, so they have no tail score, quantiles or one-sided sets."
            )
        count = len(self.classes)
        if not 1 < count <= MOST_CLASSES or not np.array_equal(np.unique(y), np.arange(count)):
            raise ValueError("y does not fit its classes.")

    @functools.cached_property
    def values(self) -> Outcome:
        return Outcome(
            discrete=True, classes=len(self.classes), names=tuple(cells_of(self.classes))
        )

    def covariances(self, offered: list[Covariance]) -> list[Covariance]:
        return [replace(own, signals=SIGNALS) for own in offered if own.noise is None]

    def fit(self, space: Space, n_threads: int, cache: Cache | None) -> Fit:
        tried = [space.fixed[k] for k in cache["chosen"]] if cache else space.fixed
        average, log_evidence = fit_classes(space, tried, n_threads)
        kept = {id(fit.embedding.covariance) for fit in average.fits}
        chosen = [k for k, covariance in enumerate(space.fixed) if id(covariance) in kept]
        return Fit(average, [self.name], {"chosen": chosen, "log_evidence": log_evidence})

    def average(self, space: Space, covariances: Any, response: str | None) -> ClassAverage:
        return fit_classes(space, covariances, 1)[0]

    def costs(self, average: ClassAverage) -> tuple[Sequence[Smoothers], float, float]:
        packed, count = average.packed, len(self.classes)
        return (
            packed.smoothers,
            48.0 * len(packed.squares) * count,
            100.0 * len(packed.rows) * count,
        )

    def complements(self, average: ClassAverage) -> Floats:
        return average.packed.complements[np.argsort(average.packed.rows), 0]

    def explained(self, space: Space) -> Callable[[Any], Floats]:
        return operator.methodcaller("probabilities", None)

    def point(self, space: Space, kind: str | None, model: int | None) -> Callable[[Any], Floats]:
        return operator.methodcaller("likeliest", model)

    def sampler(self, space: Space, model: int | None) -> Callable[..., Floats]:
        return lambda chunk, levels, _, clusters: draw_labels(
            chunk.probabilities(model)[:, None], levels
        )

    def left_out(self, space: Space) -> LeftOut:
        """From the evidence with each other label in place of a row's own."""
        packed, count = space.average(None).packed, len(self.classes)
        rows, logs = len(packed.rows), np.empty((len(packed.rows), count))
        power = (len(space.y) - 1) * (count - 1) / 2
        log_weights = packed.log_weights + (packed.power - power) * np.log(packed.squares)
        for block in row_blocks(rows, packed.residuals[0].size, 1):
            residuals, labels = packed.residuals[block], packed.labels[block]
            places = np.arange(len(labels))
            own = residuals[places, :, labels] - packed.complements[block]
            changes = 2 * (residuals - own[:, :, None]) / packed.squares[:, None]
            changes[places, :, labels] = 0
            terms = log_weights[:, None] - power * np.log1p(np.maximum(changes, -1 + 1e-15))
            logs[packed.rows[block]] = logsumexp(terms, axis=1)
        y = space.y.astype(np.intp)
        rivals = logsumexp(np.where(np.arange(count) == y[:, None], -np.inf, logs), axis=1)
        return LeftOut(
            log_scores=-rivals, y=self.classes[y], predicted=self.classes[logs.argmax(axis=1)]
        )

    def chunk(
        self,
        space: Space,
        views: list[Scaled],
        groups: Indices,
        n_threads: int,
        watch: Watch = ignore,
    ) -> ClassChunk:
        return ClassChunk(space, views, groups, n_threads, watch)
