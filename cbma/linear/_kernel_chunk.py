"""Runs from_data's models on a run of new rows."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbma._input.arrays import Floats, Indices
from cbma._input.table import Cells
from cbma._results.grid import Outcome
from cbma._runtime.rows import NewRows
from cbma._runtime.threads import map_in_threads, serial_blas
from cbma.linear._chunk import ExactChunk, raise_overflow
from cbma.linear._kernel_average import KernelAverage, Smoothers
from cbma.linear._kernel_update import KernelUpdate
from cbma.linear._packing import PackedModels
from cbma.linear._posterior import StudentPredictive
from cbma.linear._scaling import Scaled, Scaling
from cbma.linear._update import Update

# A model with so little of the probability beyond it does not set a point prediction.
_TRIMMED = 0.01
# Fewer new rows than this are not worth a second thread in NumPy.
_THREADED_ROWS = 256


@dataclass(frozen=True)
class KernelChunk(ExactChunk):
    #: Gives one model's average, or with None that of all.
    average_of: Callable[[int | None], KernelAverage]
    views: list[Scaled]
    groups: Indices
    n_threads: int

    def _place(self, average: KernelAverage) -> tuple[Floats, list[Floats], Floats, Floats]:
        """The arguments of ``KernelUpdate`` that depend on the rows."""
        count = len(self.groups)
        means = np.empty((len(average.smoother_of), count))

        def place(kernel: Smoothers) -> tuple[Floats, Floats, Floats]:
            rows = self.views[kernel.spectrum.embedding.covariance.view]
            with np.errstate(over="ignore", invalid="ignore"):
                w, coordinates, variances = kernel.spectrum.place(rows, kernel.signals)
                means[kernel.places] = (
                    kernel.means[:, None] + kernel.coefficients @ coordinates.T / w
                )
            return w, coordinates, variances

        threads = self.n_threads if count >= _THREADED_ROWS else 1
        with serial_blas():
            placed = map_in_threads(place, average.smoothers, threads)
        whitening, coordinates, variances = zip(*placed, strict=True)
        stacked = np.vstack(variances)
        if not (stacked < 1e200).all():
            raise_overflow(self._largest_row())
        return np.column_stack([np.ones(count), *whitening]), list(coordinates), means, stacked

    def _largest_row(self) -> int:
        return int(np.abs(self.views[0].numbers).max(axis=1, initial=0).argmax())

    def _updater(self, model: int | None) -> tuple[PackedModels, Callable[[], Update]]:
        average = self.average_of(model)
        return average.packed, functools.partial(KernelUpdate, average, *self._place(average))

    def predictives(self, model: int | None) -> list[StudentPredictive]:
        average = self.average_of(model)
        whitening, _, means, variances = self._place(average)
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


class KernelRows(NewRows):
    outcome = Outcome()

    def __init__(
        self, average_of: Callable[[int | None], KernelAverage], scaling: Scaling, cells: Cells
    ) -> None:
        self.average_of, self.scaling, self.cells, self.count = (
            average_of,
            scaling,
            cells,
            len(cells),
        )
        average = average_of(None)
        ranks = [len(kernel.basis) for kernel in average.smoothers]
        models, width = len(average.smoother_of), sum(map(len, scaling.indicated)) + scaling.width
        # Each kernel's coordinates and one kernel's temporaries, and each model's predictive.
        self.row_bytes = 8.0 * (sum(ranks) + 10 * max(ranks) + 40 * width + 8 * models)
        self.point_cost = 0.2 * average.packed.rows * models

    def chunk(self, span: slice, groups: Indices, n_threads: int) -> KernelChunk:
        with np.errstate(over="ignore"):
            views = self.scaling.views(self.cells.take(span))
        return KernelChunk(self.average_of, views, groups, n_threads)
