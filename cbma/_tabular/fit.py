"""What from_data's two kinds of fit share, and the new rows that they rank."""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from cbma._conjugate.decomposition import Decomposition
from cbma._exact_engine.packed import Smoothers
from cbma._input.arrays import Floats, Indices
from cbma._input.choices import Score
from cbma._input.groups import Groups
from cbma._results.diagnostics import LeftOut
from cbma._results.grid import Outcome
from cbma._runtime.resources import map_in_threads, serial_blas
from cbma._runtime.rows import Chunk, NewRows
from cbma._tabular.covariance import Covariance, Embedding
from cbma._tabular.scaling import Scaled
from cbma._tabular.table import Cells
from cbma._tabular.training import Training, are_too_few_to_learn, cluster_keys
from cbma._tabular.unusual import greatest_usual, warning_of_variances

# With more rows, an eigendecomposition is worth a thread, and slow enough to watch for Ctrl-C.
_QUICK_ROWS = 300
#: Is shown a chunk's predictive variances under the likeliest model, once those are known.
Watch = Callable[[Floats], None]


@dataclass
class Fit(ABC):
    """An average of models, in the order (covariance, signal, response). It is fitted as it is
    made, so ``replace`` gives that of other models."""

    training: Training
    covariances: Sequence[Covariance]
    score: Score
    #: How the training rows are ranked.
    groups: Groups
    n_threads: int
    #: The rows that are set aside from the fit.
    outliers: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    #: The one function of y that is fitted, where it is not all of them.
    response: str | None = None
    #: (n,) where each row is scored given the other clusters only; and the fit that this is a
    #: variant of, which names the models.
    clusters: Indices | None = None
    parent: "Fit | None" = None

    #: The functions of y that the rows allow, and each model's log evidence.
    responses: list[str] = field(init=False)
    log_evidence: Floats = field(init=False)
    #: What the sets hold.
    outcome: Outcome = field(init=False)
    smoothers: list[Smoothers] = field(init=False)
    #: (kept,) one less each row's leverage, under the likeliest model.
    complements: Floats = field(init=False)
    #: For a new row, the bytes beside its smoothers', and a candidate's work.
    costs: tuple[float, float] = field(init=False)
    #: The single model last asked for, and the fits for new clusters. Threads may race harmlessly.
    _alone: dict[int, Any] = field(default_factory=dict, init=False)
    _by_cluster: dict[int, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.kept = np.delete(np.arange(len(self.training.y)), self.outliers)
        with serial_blas():
            self._fit()

    def _decompose(self) -> list[tuple[Embedding, Decomposition]]:
        """Each covariance, on the rows that are kept."""
        rows, inducing = self.training.scaled(self.kept), self.training.inducing
        if len(self.covariances) == 1:
            return [self.covariances[0].decompose(rows, inducing, self.n_threads)]
        is_slow = len(rows) > _QUICK_ROWS
        work = operator.methodcaller("decompose", rows, inducing, 1)
        return map_in_threads(work, self.covariances, self.n_threads if is_slow else 1, is_slow)

    @abstractmethod
    def _fit(self) -> None: ...

    @abstractmethod
    def point(self, kind: str | None, model: int | None) -> Callable[[Any], Floats]:
        """This and the next two are as in ``Predictor``."""

    @abstractmethod
    def sampler(self, model: int | None) -> Callable[..., Floats]: ...

    @abstractmethod
    def left_out(self) -> LeftOut: ...

    @abstractmethod
    def explained(self, chunk: Any) -> Floats:
        """What the fit explains of a chunk's rows, on the scale on which it does so."""

    @abstractmethod
    def chunk(
        self, rows: Scaled, groups: Indices, n_threads: int, watch: Watch | None
    ) -> Chunk: ...

    @functools.cached_property
    def greatest_usual_variance(self) -> float:
        return greatest_usual(1 / self.complements)

    def alone(self, model: int | None) -> Self:
        if model is None:
            return self
        if (fit := self._alone.get(model)) is None:
            named = self.parent or self
            smoother, response = divmod(model, len(named.responses))
            own, signal = [(own, g) for own in named.covariances for g in own.signals][smoother]
            covariances = [replace(own, signals=np.array([signal]))]
            fit = replace(self, covariances=covariances, response=named.responses[response])
            self._alone = {model: fit}
        return fit

    def for_new_cluster(self, column: int) -> Self:
        """The fit that ranks a row whose level in this column is new."""
        if column not in self._by_cluster:
            training, covariances, first = self.training, self.training.fixed, self.covariances[0]
            codes = np.unique(cluster_keys(training.cells, column), return_inverse=True)[1]
            training = (
                training if column == training.named_column else training.for_new_clusters(codes)
            )
            rows, sample = training.scaled(slice(None)), first.subsample
            if sample is not None and not are_too_few_to_learn(rows, codes, column):
                own_codes = np.unique(codes[sample], return_inverse=True)[1]
                covariances = [first.for_new_clusters(rows.take(sample), own_codes)]
            groups = self.groups.by_cluster(codes, column == training.named_column)
            self._by_cluster[column] = replace(
                self,
                training=training,
                covariances=covariances,
                groups=groups,
                clusters=codes,
                parent=self,
            )
        return self._by_cluster[column]


class TableRows(NewRows):
    """``new_in`` has the column in which each row is of a new cluster, or -1; and ``seeds`` a
    number that the rows of one such cluster share, or 0."""

    def __init__(
        self, fit: Fit, cells: Cells, new_in: Indices | None = None, seeds: Any = None
    ) -> None:
        self.fit, self.cells, self.count = fit, cells, len(cells)
        self.new_in, self.seeds = new_in, seeds
        self.outcome, self._is_hard = fit.outcome, np.zeros(len(cells), dtype=bool)
        self._add_costs(fit)

    def _add_costs(self, fit: Fit) -> None:
        ranks, scaling = [own.basis.shape[1] for own in fit.smoothers], fit.training.scaling
        # Each covariance's coordinates, and one's temporaries.
        cells = sum(ranks) + 10 * max(ranks) + 80 * len(scaling.is_cycle) + 4 * len(scaling.owners)
        self.row_bytes += 8.0 * cells + fit.costs[0]
        self.point_cost = max(self.point_cost, fit.costs[1])

    def cluster_groups(self, kind: int) -> Groups:
        self._add_costs(fit := self.fit.for_new_cluster(kind))
        return fit.groups

    def clusters(self, row_slice: slice) -> list[tuple[int, int]]:
        if self.new_in is None:
            return []
        return list(
            zip(self.new_in[row_slice].tolist(), self.seeds[row_slice].tolist(), strict=True)
        )

    def _watch(self, is_last: bool, rows: slice | Indices, variances: Floats) -> None:
        self._is_hard[rows] = variances > self.fit.greatest_usual_variance
        if is_last and self.warning is None:
            training, hard = self.fit.training, int(np.count_nonzero(self._is_hard))
            self.warning_of_ranks = warning_of_variances(
                hard, self.count, len(training.y), training.named_column is not None
            )

    def chunk(self, row_slice: slice, groups: Indices, n_threads: int) -> Chunk:
        rows = self.fit.training.scaling(self.cells.take(row_slice))
        watch = functools.partial(self._watch, row_slice.stop == self.count)
        if self.rankings is None:
            return self.fit.chunk(rows, groups, n_threads, functools.partial(watch, row_slice))

        def chunk_of(kind: int, places: Indices, own: Indices) -> Chunk:
            if kind >= 0:
                return self.fit.for_new_cluster(kind).chunk(rows.take(places), own, n_threads, None)
            watching = functools.partial(watch, row_slice.start + places)
            return self.fit.chunk(rows.take(places), own, n_threads, watching)

        return self.in_parts(row_slice, groups, chunk_of)
