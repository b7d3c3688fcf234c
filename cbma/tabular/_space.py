"""from_data's training rows and models, and what each kind of outcome does with them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from cbma._exact_engine.packed import Smoothers
from cbma._input.arrays import Array, Floats, Indices
from cbma._input.groups import Groups
from cbma._results.grid import Outcome
from cbma._results.left_out import LeftOut
from cbma._runtime.rows import Chunk, NewRows
from cbma._runtime.threads import serial_blas
from cbma._scores import Score
from cbma.tabular._covariances import Covariance, smoothers_of
from cbma.tabular._reading.table import Cells
from cbma.tabular._scaling.scaled import Scaled
from cbma.tabular._scaling.scaling import Scaling

#: What a fit found out, with which another can pass over all that did not matter.
Cache = dict[str, Any]


@dataclass(frozen=True)
class Fit:
    """Of all the models to the training rows."""

    #: Whatever the outcome's chunks read.
    average: Any
    #: The functions of y that the rows allow.
    responses: list[str]
    #: It has the "log_evidence" of each model, and any "wild" rows.
    cache: Cache


@dataclass(frozen=True)
class TableOutcome(ABC):
    """One kind of y: how it is read, fitted and predicted."""

    #: As ``outcome=`` has it.
    name: ClassVar[str]
    lowest: ClassVar[float] = -np.inf
    #: The labels, where y holds places among them.
    classes: Array | None = None

    @classmethod
    def read(cls, y: Any) -> tuple[Self, Any]:
        """Also y as numbers, which are yet to be checked."""
        return cls(), y

    @abstractmethod
    def check(self, y: Floats, score: Score) -> None: ...

    @property
    @abstractmethod
    def values(self) -> Outcome:
        """What its sets hold."""

    def covariances(self, offered: list[Covariance]) -> list[Covariance]:
        return offered

    @abstractmethod
    def fit(self, space: "Space", n_threads: int, cache: Cache | None) -> Fit: ...

    @abstractmethod
    def fit_alone(self, space: "Space", covariance: Covariance, response: str) -> Any:
        """The average of one model."""

    @abstractmethod
    def costs(self, average: Any) -> tuple[Sequence[Smoothers], float, float]:
        """Its smoothers, its bytes for each new row beside theirs, and a candidate's work."""

    @abstractmethod
    def point(self, space: "Space", kind: str | None, model: int | None) -> Callable[[Any], Floats]:
        """This and the next two are as in ``Predictor``."""

    @abstractmethod
    def sampler(self, space: "Space", model: int | None) -> Callable[..., Floats]: ...

    @abstractmethod
    def left_out(self, space: "Space") -> LeftOut: ...

    @abstractmethod
    def chunk(
        self, space: "Space", views: list[Scaled], groups: Indices, n_threads: int
    ) -> Chunk: ...


@dataclass(frozen=True, kw_only=True)
class Space:
    """The models are in the order (covariance, signal, response)."""

    outcome: TableOutcome
    scaling: Scaling
    covariances: list[Covariance]
    cells: Cells
    landmarks: Cells | None
    y: Floats
    groups: Groups
    score: Score
    widen: bool
    set_aside: bool
    #: The rest come from the fit: the rows that are set aside from it, and as in ``Fit``.
    wild: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    responses: list[str] = field(default_factory=list)
    cache: Cache = field(default_factory=dict)
    #: The average of all, under None, and the single model last asked for.
    averages: dict[int | None, Any] = field(default_factory=dict)

    @property
    def kept(self) -> Indices:
        return np.delete(np.arange(len(self.y)), self.wild)

    def views(self) -> tuple[list[Scaled], Sequence[Scaled | None]]:
        """Of the rows that are kept, and of any landmarks."""
        views, marks = self.scaling.views(self.cells.take(self.kept)), self.landmarks
        return views, [None] * len(views) if marks is None else self.scaling.views(marks)

    def fitted(self, n_threads: int, cache: Cache | None) -> "Space":
        with serial_blas():
            fit = self.outcome.fit(self, n_threads, cache)
        cache, averages = cache or fit.cache, dict[int | None, Any]({None: fit.average})
        wild = cache.get("wild", self.wild)
        return replace(self, wild=wild, responses=fit.responses, cache=cache, averages=averages)

    def average(self, model: int | None) -> Any:
        average = self.averages.get(model)
        if average is None:
            assert model is not None
            smoother, response = divmod(model, len(self.responses))
            covariance, signal = smoothers_of(self.covariances)[smoother]
            alone = replace(covariance, signals=np.array([signal]))
            with serial_blas():
                average = self.outcome.fit_alone(self, alone, self.responses[response])
            for stale in self.averages.keys() - {None}:
                self.averages.pop(stale, None)
            self.averages[model] = average
        return average


class TableRows(NewRows):
    def __init__(self, space: Space, cells: Cells) -> None:
        self.space, self.cells, self.count = space, cells, len(cells)
        self.outcome = space.outcome.values
        smoothers, own_bytes, self.point_cost = space.outcome.costs(space.average(None))
        ranks, columns = [own.basis.shape[1] for own in smoothers], len(space.scaling.effect_counts)
        # Each covariance's coordinates, and one's temporaries.
        self.row_bytes = 8.0 * (sum(ranks) + 10 * max(ranks) + 80 * columns) + own_bytes

    def chunk(self, row_slice: slice, groups: Indices, n_threads: int) -> Chunk:
        views = self.space.scaling.views(self.cells.take(row_slice))
        return self.space.outcome.chunk(self.space, views, groups, n_threads)
