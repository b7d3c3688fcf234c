"""from_data's training rows and models, and the fit of one to the other."""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import gammaln

from cbma._conjugate.transforms import Transform
from cbma._input.arrays import Floats, Indices
from cbma._runtime.threads import serial_blas
from cbma.tabular._average import ProcessAverage, pack_average
from cbma.tabular._covariances import RESPONSES, Covariance
from cbma.tabular._responses import Responses
from cbma.tabular._scaling import Scaling, View
from cbma.tabular._sieve import Sifted, sift_models
from cbma.tabular._table import Cells
from cbma.tabular._wild import WildRows, find_wild, most_wild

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

    @property
    def kept(self) -> Indices:
        return np.delete(np.arange(len(self.y)), self.wild)

    @property
    def wild_rows(self) -> WildRows:
        return WildRows(self.cells.take(self.wild), self.y[self.wild], self.groups[self.wild])

    def _sift(
        self, covariances: list[Covariance], transforms: list[Transform], n_threads: int
    ) -> Sifted:
        views, marks = self.scaling.views(self.cells.take(self.kept)), self.landmarks
        landmarks = [None] * len(views) if marks is None else self.scaling.views(marks)
        responses = Responses.of(self.y[self.kept], transforms, self.score)
        return sift_models(covariances, responses, views, landmarks, self.score, n_threads)

    def fit(self, set_aside: bool, n_threads: int) -> tuple["Space", Floats]:
        """This space with its average fitted, and the models' log evidences."""
        space = self
        with serial_blas():
            sifted = space._sift(self.covariances, list(RESPONSES), n_threads)
            for _ in range(_WILD_ROUNDS if set_aside else 0):
                room = most_wild(len(self.y)) - len(space.wild)
                wild = space.kept[find_wild(sifted, self.groups[space.kept], room)]
                if not len(wild):
                    break
                space = replace(space, wild=np.union1d(space.wild, wild))
                del sifted
                sifted = space._sift(self.covariances, list(RESPONSES), n_threads)
            average = pack_average(sifted, self.score, self.groups[space.kept])
        responses, power = sifted.sieve.responses, sifted.sieve.powers[0]
        transforms = responses.transforms[: responses.possible]
        log_evidence = sifted.log_evidence + gammaln(power) - power * np.log(np.pi)
        return replace(space, transforms=transforms, fitted={None: average}), log_evidence

    def average(self, model: int | None) -> ProcessAverage:
        average = self.fitted.get(model)
        if average is None:
            assert model is not None
            smoother, response = divmod(model, len(self.transforms))
            covariance, signal = self.smoothers()[smoother]
            alone = replace(covariance, signals=np.array([signal]))
            with serial_blas():
                sifted = self._sift([alone], [self.transforms[response]], 1)
            average = pack_average(sifted, self.score, self.groups[self.kept])
            for stale in self.fitted.keys() - {None}:
                self.fitted.pop(stale, None)
            self.fitted[model] = average
        return average

    def smoothers(self) -> list[tuple[Covariance, float]]:
        return [(c, signal) for c in self.covariances for signal in c.signals.tolist()]

    @property
    def log_priors(self) -> Floats:
        return np.concatenate([c.log_priors for c in self.covariances]).repeat(len(self.transforms))

    def names(self) -> list[str]:
        names: list[str] = []
        for covariance in self.covariances:
            start = covariance.detail if covariance.kind.startswith("led") else covariance.kind
            detail = f", {covariance.detail}" * (covariance.detail not in ("", start))
            detail += ", logged columns" * (covariance.view == View.LOGGED)
            signals = [
                f"{g:.0f}" if g >= 1 else f"1/{1 / g:g}" for g in covariance.signals.tolist()
            ]
            pairs = itertools.product(signals, self.transforms)
            names += [f"{start}, {response.label}{detail}, signal {g}" for g, response in pairs]
        return names
