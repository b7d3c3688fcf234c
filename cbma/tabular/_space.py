"""from_data's training rows and models, and the fit of one to the other."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import gammaln

from cbma._conjugate.transforms import Transform
from cbma._input.arrays import Floats, Indices
from cbma._runtime.threads import serial_blas
from cbma.tabular._average import ProcessAverage, pack_average
from cbma.tabular._covariances import RESPONSES, Covariance, smoothers_of
from cbma.tabular._reading.table import Cells
from cbma.tabular._responses import Responses
from cbma.tabular._scaling.scaling import Scaling
from cbma.tabular._sieve import Sifted, sift_models
from cbma.tabular._training import Training
from cbma.tabular._wild import WildRows, explained_by_gaps, find_wild, most_wild

# A wild y can hide a lesser one, so the search for them is repeated up to this many times.
_WILD_ROUNDS = 4


@dataclass(frozen=True)
class Space:
    """The models are in the order (covariance, signal, response)."""

    scaling: Scaling
    cells: Cells
    landmarks: Cells | None
    y: Floats
    groups: Indices
    score: str
    covariances: list[Covariance]
    #: Those of ``RESPONSES`` that the fitted rows allow.
    transforms: list[Transform]
    #: The rows that are set aside from the fit.
    wild: Indices
    #: The average of all, under None, and the single model last asked for.
    fitted: dict[int | None, ProcessAverage] = field(default_factory=dict)
    #: What the fit found out, with which another can pass over all that did not matter.
    cache: dict[str, Any] = field(default_factory=dict)

    @property
    def kept(self) -> Indices:
        return np.delete(np.arange(len(self.y)), self.wild)

    @property
    def wild_rows(self) -> WildRows:
        return WildRows(self.cells.take(self.wild), self.y[self.wild], self.groups[self.wild])

    def _sift(
        self,
        covariances: list[Covariance],
        transforms: list[Transform],
        n_threads: int,
        chosen: Indices | None = None,
    ) -> Sifted:
        views, marks = self.scaling.views(self.cells.take(self.kept)), self.landmarks
        landmarks = [None] * len(views) if marks is None else self.scaling.views(marks)
        responses = Responses.of(self.y[self.kept], transforms, self.score)
        return sift_models(covariances, responses, views, landmarks, self.score, n_threads, chosen)

    @classmethod
    def fit(
        cls, training: Training, scaling: Scaling, n_threads: int, cache: dict[str, Any] | None
    ) -> tuple["Space", Floats]:
        """With its average fitted; and the models' log evidences."""
        y, groups, covariances = training.y, training.groups.codes, training.covariances(scaling)
        rows = scaling, training.cells, training.landmarks(), y, groups
        space = cls(*rows, training.score, covariances, [], cache["wild"] if cache else groups[:0])
        with serial_blas():
            sifted = space._sift(
                covariances, list(RESPONSES), n_threads, (cache or {}).get("chosen")
            )
            for _ in range(_WILD_ROUNDS if training.set_aside and not cache else 0):
                room = most_wild(len(y)) - len(space.wild)
                wild = space.kept[find_wild(sifted, groups[space.kept], room)]
                wild = wild[~explained_by_gaps(wild, y, training.cells)]
                if not len(wild):
                    break
                space = replace(space, wild=np.union1d(space.wild, wild))
                del sifted
                sifted = space._sift(covariances, list(RESPONSES), n_threads)
            average = pack_average(sifted, space.score, groups[space.kept])
        responses, power = sifted.sieve.responses, sifted.sieve.powers[0]
        transforms = responses.transforms[: responses.possible]
        log_evidence = sifted.log_evidence + gammaln(power) - power * np.log(np.pi)
        cache = cache or {"wild": space.wild, "chosen": sifted.chosen, "log_evidence": log_evidence}
        space = replace(space, transforms=transforms, fitted={None: average}, cache=cache)
        return space, cache["log_evidence"]

    def average(self, model: int | None) -> ProcessAverage:
        average = self.fitted.get(model)
        if average is None:
            assert model is not None
            smoother, response = divmod(model, len(self.transforms))
            covariance, signal = smoothers_of(self.covariances)[smoother]
            alone = replace(covariance, signals=np.array([signal]))
            with serial_blas():
                sifted = self._sift([alone], [self.transforms[response]], 1)
            average = pack_average(sifted, self.score, self.groups[self.kept])
            for stale in self.fitted.keys() - {None}:
                self.fitted.pop(stale, None)
            self.fitted[model] = average
        return average

    @property
    def response_labels(self) -> list[str]:
        return [transform.label for transform in self.transforms]
