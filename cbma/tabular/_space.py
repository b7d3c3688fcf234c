"""from_data's training rows and models, and what each kind of outcome does with them."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from cbma._conjugate.smearing import Smearing
from cbma._exact_engine.packed import Smoothers
from cbma._input.arrays import Array, Floats, Indices
from cbma._input.groups import Groups
from cbma._results.grid import Outcome
from cbma._results.left_out import LeftOut
from cbma._runtime.rows import Chunk, NewRows
from cbma._runtime.threads import serial_blas
from cbma._scores import Score
from cbma.tabular._clusters import ChunkInParts, Part, are_too_few_to_learn, cluster_keys
from cbma.tabular._covariances import LANDMARKS, Covariance, choose_covariances
from cbma.tabular._learning.covariance import Learned
from cbma.tabular._reading.classes import read_numbers
from cbma.tabular._reading.hashes import Hashes
from cbma.tabular._reading.table import Cells
from cbma.tabular._scaling.scaled import Scaled
from cbma.tabular._scaling.scaling import Scaling, View
from cbma.tabular._strangeness import doubt_of_variances, greatest_usual

#: What a fit found out, with which another can pass over all that did not matter.
Cache = dict[str, Any]
#: Is shown a chunk's predictive variances under the likeliest model, once those are known.
Watch = Callable[[Floats], None]


def ignore(variances: Floats) -> None:
    pass


@dataclass(frozen=True)
class Fit:
    """Of all the models to the training rows."""

    #: Whatever the outcome's chunks read.
    average: Any
    #: The functions of y that the rows allow.
    responses: list[str]
    #: It has the "log_evidence" of each model, and any "wild" rows.
    cache: Cache
    learned: Learned | None = None


@dataclass(frozen=True)
class TableOutcome(ABC):
    """One kind of y: how it is read, fitted and predicted."""

    #: As ``outcome=`` has it.
    name: ClassVar[str]
    lowest: ClassVar[float] = -np.inf
    #: Whether a learned covariance shortens its sets.
    learns: ClassVar[bool] = False
    #: The labels, where y holds places among them.
    classes: Array | None = None

    @classmethod
    def read(cls, y: Any) -> tuple[Self, Any]:
        """Also y as numbers, which are yet to be checked."""
        return cls(), read_numbers(y)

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
    def average(self, space: "Space", covariances: Any, response: str | None) -> Any:
        """Of a learned covariance or a list of fixed ones, with one response or with all."""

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
    def complements(self, average: Any) -> Floats:
        """Of the likeliest model, for the rows that are kept."""

    @abstractmethod
    def explained(self, space: "Space") -> Callable[[Any], Floats]:
        """Asks a chunk for what the fit explains, on the scale on which it does so."""

    @abstractmethod
    def chunk(
        self,
        space: "Space",
        views: list[Scaled],
        groups: Indices,
        n_threads: int,
        watch: Watch = ignore,
    ) -> Chunk: ...


@dataclass(frozen=True, kw_only=True)
class Space:
    """The models are in the order (covariance, signal, response). Where a covariance is learned,
    they are its alone."""

    outcome: TableOutcome
    scaling: Scaling
    #: Of the number columns, and then of the others.
    labels: list[str]
    cells: Cells
    #: Only a long table has any. They are training rows, or else rows of the reference.
    landmarks: Cells | None
    own_landmarks: bool
    #: The rows that a covariance may be learned from; none where the fixed space is to be used.
    subsample: Indices
    y: Floats
    groups: Groups
    #: By their places: the columns that were found to hold clusters, and any that the user named.
    cluster_columns: dict[int, Hashes]
    named_column: int | None
    score: Score
    widen: bool
    set_aside: bool
    #: The rest come from the fit: the rows that are set aside from it, and as in ``Fit``.
    outliers: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    learned: Learned | None = None
    responses: list[str] = field(default_factory=list)
    cache: Cache = field(default_factory=dict)
    #: The average of all, under None, and the single model last asked for.
    averages: dict[int | None, Any] = field(default_factory=dict)
    #: (n,) where each row is scored given the other clusters only.
    clusters: Indices | None = None
    #: What is built on first use. Threads may fill each twice, harmlessly.
    smearings: dict[int | None, Smearing] = field(default_factory=dict, init=False)
    _by_cluster: dict[int, "Space"] = field(default_factory=dict, init=False)

    @functools.cached_property
    def kept(self) -> Indices:
        return np.delete(np.arange(len(self.y)), self.outliers)

    @functools.cached_property
    def fixed(self) -> list[Covariance]:
        offered = choose_covariances(self.scaling, self.labels, len(self.y), self.score)
        if self.landmarks is not None and self.own_landmarks and len(self.landmarks) <= LANDMARKS:
            offered = [replace(covariance, is_spanned=True) for covariance in offered]
        return self.outcome.covariances(offered)

    @functools.cached_property
    def greatest_usual_variance(self) -> float:
        return greatest_usual(1 / self.outcome.complements(self.average(None)))

    @property
    def averaged(self) -> Sequence[Covariance | Learned]:
        return self.fixed if self.learned is None else [self.learned]

    def model_names(self) -> list[str]:
        return [name for own in self.averaged for name in own.model_names(self.responses)]

    def views_of(self, rows: Indices) -> list[Scaled]:
        return self.scaling.views(self.cells.take(rows))

    def views(self) -> tuple[list[Scaled], Sequence[Scaled | None]]:
        """For the fixed space: of the rows that are kept, and of any landmarks."""
        views, marks = self.views_of(self.kept), self.landmarks
        if marks is None:
            return views, [None] * len(views)
        return views, self.scaling.views(marks.take(slice(LANDMARKS)))

    def fitted(self, n_threads: int, cache: Cache | None) -> "Space":
        with serial_blas():
            fit = self.outcome.fit(self, n_threads, cache)
        cache = cache or fit.cache
        return replace(
            self,
            outliers=cache.get("wild", self.outliers),
            learned=fit.learned,
            responses=fit.responses,
            cache=cache,
            averages={None: fit.average},
        )

    def for_new_cluster(self, column: int) -> "Space":
        """The fit that ranks a row whose level in this column is new."""
        if column not in self._by_cluster:
            codes = np.unique(cluster_keys(self.cells, column), return_inverse=True)[1]
            groups = self.groups.by_cluster(codes, column == self.named_column)
            space = replace(self, clusters=codes, groups=groups, averages={})
            covariances: list[Covariance] | Learned = self.fixed
            views, rows = self.scaling.views(self.cells), self.subsample
            with serial_blas():
                if self.learned and not are_too_few_to_learn(views[View.PLAIN], codes, column):
                    own_codes = np.unique(codes[rows], return_inverse=True)[1]
                    covariances = self.learned.for_new_clusters(self.views_of(rows), own_codes)
                space.averages[None] = self.outcome.average(space, covariances, None)
            self._by_cluster[column] = space
        return self._by_cluster[column]

    def _alone(self, smoother: int) -> list[Covariance] | Learned:
        own, signal = [(own, signal) for own in self.averaged for signal in own.signals][smoother]
        return own if isinstance(own, Learned) else [replace(own, signals=np.array([signal]))]

    def average(self, model: int | None) -> Any:
        average = self.averages.get(model)
        if average is None:
            assert model is not None
            smoother, response = divmod(model, len(self.responses))
            with serial_blas():
                average = self.outcome.average(
                    self, self._alone(smoother), self.responses[response]
                )
            for stale in self.averages.keys() - {None}:
                self.averages.pop(stale, None)
            self.averages[model] = average
        return average


class TableRows(NewRows):
    """``new_in`` has the column in which each row is of a new cluster, or -1; and ``seeds`` a
    number that the rows of one such cluster share, or 0."""

    def __init__(
        self, space: Space, cells: Cells, new_in: Indices | None = None, seeds: Any = None
    ) -> None:
        self.space, self.cells, self.count = space, cells, len(cells)
        self.new_in, self.seeds = new_in, seeds
        self.outcome, self._is_hard = space.outcome.values, np.zeros(len(cells), dtype=bool)
        #: The fits that rank these rows, by their values of ``new_in``.
        self._fits: dict[int, Space] = {}
        self._add_costs(space)

    def _add_costs(self, space: Space) -> None:
        smoothers, own_bytes, cost = space.outcome.costs(space.average(None))
        ranks, columns = [own.basis.shape[1] for own in smoothers], len(space.scaling.effect_counts)
        # Each covariance's coordinates, and one's temporaries.
        self.row_bytes += 8.0 * (sum(ranks) + 10 * max(ranks) + 80 * columns) + own_bytes
        self.point_cost = max(self.point_cost, cost)

    def ranked_in(self, training: Groups, groups: Indices) -> tuple[Groups, Indices]:
        if self.new_in is None:
            return training, groups
        columns = np.union1d(self.new_in, -1)
        others = {column: self.space.for_new_cluster(column) for column in columns[1:].tolist()}
        for space in others.values():
            self._add_costs(space)
        self._fits, listings = {-1: self.space} | others, columns.searchsorted(self.new_in)
        listed = training.then([space.groups for space in others.values()])
        return listed, groups + listings * len(training.labels or [None])

    def clusters(self, row_slice: slice) -> list[tuple[int, int]]:
        if self.new_in is None:
            return []
        return list(
            zip(self.new_in[row_slice].tolist(), self.seeds[row_slice].tolist(), strict=True)
        )

    def _watch(self, rows: slice | Indices, is_last: bool, variances: Floats) -> None:
        self._is_hard[rows] = variances > self.space.greatest_usual_variance
        if is_last and self.doubt is None:
            hard, has_clusters = (
                np.count_nonzero(self._is_hard),
                self.space.named_column is not None,
            )
            self.doubt_of_ranks = doubt_of_variances(
                int(hard), self.count, len(self.space.y), has_clusters
            )

    def chunk(self, row_slice: slice, groups: Indices, n_threads: int) -> Chunk:
        space, is_last = self.space, row_slice.stop == self.count
        views, chunk_of = space.scaling.views(self.cells.take(row_slice)), space.outcome.chunk
        if self.new_in is None or not self._fits:
            watch = functools.partial(self._watch, row_slice, is_last)
            return chunk_of(space, views, groups, n_threads, watch)
        parts, sizes, rows = [], len(space.groups.sizes), len(space.y)
        for k, (column, fit) in enumerate(self._fits.items()):
            if len(places := np.flatnonzero(chosen := self.new_in[row_slice] == column)):
                watch = functools.partial(self._watch, row_slice.start + places, is_last)
                own = [view.take(places) for view in views]
                own_groups = groups[places] - k * len(space.groups.labels or [None])
                chunk = chunk_of(fit, own, own_groups, n_threads, watch if column < 0 else ignore)
                among = slice(k * sizes, (k + 1) * sizes), slice(k * rows, (k + 1) * rows)
                parts.append(Part(chosen, chunk, *among))
        return ChunkInParts(parts, groups)
