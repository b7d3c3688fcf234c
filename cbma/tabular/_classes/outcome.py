"""The outcome whose sets hold labels."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from cbma._exact_engine.packed import Smoothers
from cbma._input.arrays import Array, Floats, Indices
from cbma._input.cells import cells_of
from cbma._results.grid import Outcome
from cbma._scores import Score
from cbma.tabular._classes.chunk import ClassChunk
from cbma.tabular._classes.fit import ClassAverage, fit_classes
from cbma.tabular._covariances import SIGNALS, Covariance
from cbma.tabular._reading.classes import MOST_CLASSES, read_classes
from cbma.tabular._scaling.scaled import Scaled
from cbma.tabular._space import Cache, Fit, Space, TableOutcome


class Classes(TableOutcome):
    name = "class"
    classes: Array

    @classmethod
    def read(cls, y: Any) -> tuple[Self, Any]:
        places, classes = read_classes(y)
        return cls(classes), places

    def check(self, y: Floats, score: Score) -> None:
        if score.by_tails:
            raise ValueError("Classes have no order, so they have no tail score. Leave score out.")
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
        tried = [space.covariances[k] for k in cache["chosen"]] if cache else space.covariances
        average, log_evidence = fit_classes(replace(space, covariances=tried), n_threads)
        kept = {id(fit.embedding.covariance) for fit in average.fits}
        chosen = [k for k, covariance in enumerate(space.covariances) if id(covariance) in kept]
        return Fit(average, [self.name], {"chosen": chosen, "log_evidence": log_evidence})

    def fit_alone(self, space: Space, covariance: Covariance, response: str) -> ClassAverage:
        return fit_classes(replace(space, covariances=[covariance]), 1)[0]

    def costs(self, average: ClassAverage) -> tuple[Sequence[Smoothers], float, float]:
        packed, count = average.packed, len(self.classes)
        return (
            packed.smoothers,
            48.0 * len(packed.squares) * count,
            100.0 * len(packed.rows) * count,
        )

    def chunk(
        self, space: Space, views: list[Scaled], groups: Indices, n_threads: int
    ) -> ClassChunk:
        return ClassChunk(space, views, n_threads)
