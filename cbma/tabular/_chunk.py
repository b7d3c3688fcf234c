"""Runs from_data's models on a run of new rows."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbma._conjugate.chunk import ExactChunk, raise_overflow
from cbma._conjugate.predictive import StudentPredictive
from cbma._exact_engine.covariance_update import CovarianceUpdate
from cbma._exact_engine.packed import PackedModels
from cbma._exact_engine.update import Update
from cbma._input.arrays import Floats, Indices
from cbma._results.grid import Outcome
from cbma._runtime.rows import NewRows
from cbma._runtime.threads import map_in_threads, serial_blas
from cbma.tabular._average import Process, ProcessAverage
from cbma.tabular._scaling import Scaled, Scaling
from cbma.tabular._table import Cells

# A model with so little of the probability beyond it does not set a point prediction.
_TRIMMED = 0.01
# Fewer new rows than this are not worth a second thread in NumPy.
_THREADED_ROWS = 256


@dataclass(frozen=True)
class TableChunk(ExactChunk):
    #: Gives one model's average, or with None that of all.
    average_of: Callable[[int | None], ProcessAverage]
    views: list[Scaled]
    groups: Indices
    n_threads: int

    def _project(self, average: ProcessAverage) -> tuple[Floats, list[Floats], Floats, Floats]:
        """The arguments of ``CovarianceUpdate`` that depend on the rows."""
        count = len(self.groups)
        means = np.empty((len(average.smoother_of), count))

        def project(process: Process) -> tuple[Floats, Floats, Floats]:
            covariance = process.embedding.covariance
            rows = self.views[covariance.view]
            with np.errstate(over="ignore", invalid="ignore"):
                w, embedded = covariance.whitening(rows), process.embedding(rows)
                coordinates, variances = process.spectrum.project(*embedded, w, process.signals)
                effects = process.coefficients @ coordinates.T / w
                means[process.places] = process.means[:, None] + effects
            return w, coordinates, variances

        threads = self.n_threads if count >= _THREADED_ROWS else 1
        with serial_blas():
            projected = map_in_threads(project, average.processes, threads)
        whitening, coordinates, variances = zip(*projected, strict=True)
        stacked = np.vstack(variances)
        if not (stacked < 1e200).all():
            raise_overflow(self._largest_row())
        return np.column_stack([np.ones(count), *whitening]), list(coordinates), means, stacked

    def _largest_row(self) -> int:
        return int(np.abs(self.views[0].numbers).max(axis=1, initial=0).argmax())

    def _updater(self, model: int | None) -> tuple[PackedModels, Callable[[], Update]]:
        average = self.average_of(model)
        smoothers = [process.smoothers for process in average.processes]
        arguments = average.packed, smoothers, average.smoother_of, *self._project(average)
        return average.packed, functools.partial(CovarianceUpdate, *arguments)

    def predictives(self, model: int | None) -> list[StudentPredictive]:
        average = self.average_of(model)
        whitening, _, means, variances = self._project(average)
        records, df = average.packed.models, average.packed.rows - 1
        spreads = np.sqrt(records["squares"][:, None] / df * variances[average.smoother_of])
        scales, probs = spreads / whitening.T[records["variance"]], records["probability"]
        chosen = [(records["transform"] == t) & (probs > 0) for t in range(len(average.responses))]
        return [
            StudentPredictive(probs[own], response, df, means[own], scales[own])
            for own, response in zip(chosen, average.responses, strict=True)
            if own.any()
        ]

    def point(self, model: int | None) -> Floats:
        """The medians are winsorised: far from the data, a model of log y can have any."""
        laws = self.predictives(model)
        probs = np.concatenate([law.probs for law in laws])
        medians = np.vstack([law.outcome_at(0) for law in laws])
        rising, rows = np.argsort(medians, axis=0), np.arange(medians.shape[1])
        below = np.cumsum(probs[rising], axis=0)
        low, high = (rising[(below < q).sum(axis=0), rows] for q in (_TRIMMED, 1 - _TRIMMED))
        return np.asarray(probs @ np.clip(medians, medians[low, rows], medians[high, rows]))


class TableRows(NewRows):
    outcome = Outcome()

    def __init__(
        self, average_of: Callable[[int | None], ProcessAverage], scaling: Scaling, cells: Cells
    ) -> None:
        self.average_of, self.scaling, self.cells, self.count = (
            average_of,
            scaling,
            cells,
            len(cells),
        )
        average = average_of(None)
        ranks = [len(process.smoothers.basis) for process in average.processes]
        models, width = len(average.smoother_of), sum(map(len, scaling.indicated)) + scaling.width
        # Each covariance's coordinates and one covariance's temporaries, and each model's
        # predictive.
        self.row_bytes = 8.0 * (sum(ranks) + 10 * max(ranks) + 40 * width + 8 * models)
        self.point_cost = 0.2 * average.packed.rows * models

    def chunk(self, row_slice: slice, groups: Indices, n_threads: int) -> TableChunk:
        with np.errstate(over="ignore"):
            views = self.scaling.views(self.cells.take(row_slice))
        return TableChunk(self.average_of, views, groups, n_threads)
