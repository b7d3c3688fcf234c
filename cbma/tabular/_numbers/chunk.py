"""Runs the models of numbers on a run of new rows."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cbma._conjugate.chunk import ExactChunk, raise_overflow
from cbma._exact_engine.covariance_update import CovarianceUpdate
from cbma._exact_engine.packed import PackedModels, StudentMixture
from cbma._exact_engine.update import Update
from cbma._input.arrays import Array, Floats, Indices
from cbma._results.grid import Grid
from cbma._runtime.rows import Found, Query, SearchableChunk
from cbma._runtime.threads import map_in_threads, serial_blas
from cbma.sets import PredictionSets
from cbma.tabular._numbers.average import ProcessAverage
from cbma.tabular._scaling.scaled import Scaled
from cbma.tabular._scaling.scaling import View
from cbma.tabular._space import Space, Watch, ignore

# Fewer new rows than this are not worth a second thread in NumPy.
_THREADED_ROWS = 256
# So many rows' covariances stay in the cache through their several passes.
_BLOCK_ROWS = 256
# The product that gives every shift reads a long table's whole basis. On public tables of 5,000 and
# 10,000 rows it pays from about this many new rows, and at 2,000 from about ten.
_SHARING_ROWS = 32


class Projected(NamedTuple):
    """New rows as each model sees them, which ``CovarianceUpdate`` explains."""

    whitening: Floats
    coordinates: list[Floats]
    means: Floats
    variances: Floats


@dataclass(frozen=True)
class NumberChunk(ExactChunk):
    """The plain conformal sets, among the rows that were fitted."""

    space: Space
    views: list[Scaled]
    groups: Indices
    n_threads: int
    watch: Watch = ignore
    #: For the model last asked about.
    _projected: dict[int | None, Projected] = field(default_factory=dict)

    @property
    def _numpy_threads(self) -> int:
        return self.n_threads if len(self.groups) >= _THREADED_ROWS else 1

    def _blocks(self, average: ProcessAverage) -> list[slice]:
        """Several covariances share the work on whole views, and one is quicker in blocks."""
        count = len(self.groups)
        size = (
            count
            if len(average.processes) > 1
            else min(_BLOCK_ROWS, -(-count // self._numpy_threads))
        )
        return [slice(start, start + size) for start in range(0, count, size)]

    def _in_threads(self, average: ProcessAverage, work: Callable[[int, slice], None]) -> None:
        """For each covariance and each block of rows."""
        jobs = list(itertools.product(range(len(average.processes)), self._blocks(average)))
        with serial_blas():
            map_in_threads(lambda job: work(*job), jobs, self._numpy_threads)

    def _project(self, average: ProcessAverage) -> Projected:
        count, processes = len(self.groups), average.processes
        found = Projected(
            np.ones((count, 1 + len(processes))),
            [np.empty((count, process.coefficients.shape[1])) for process in processes],
            np.empty((len(average.smoother_of), count)),
            np.empty((len(average.turns), count)),
        )

        def project(k: int, block: slice) -> None:
            process, is_whole = processes[k], block.stop - block.start >= count
            views = self.views if is_whole else [view.take(block) for view in self.views]
            with np.errstate(over="ignore", invalid="ignore"):
                values, own, w = process.embedding(views)
                coordinates, variances = process.parts.project(values, own, w, process.signals)
                effects = process.coefficients @ coordinates.T / w
                found.means[process.places, block] = process.means[:, None] + effects
            found.whitening[block, 1 + k], found.coordinates[k][block] = w, coordinates
            found.variances[process.smoother_places, block] = variances

        self._in_threads(average, project)
        if not (found.variances < 1e200).all():
            raise_overflow(self._largest_row())
        return found

    def _projection(self, model: int | None) -> Projected:
        if model not in self._projected:
            self._projected.clear()
            self._projected[model] = self._project(self.space.average(model))
            if model is None:
                self.watch(
                    self._projected[model].variances[self.space.average(None).smoother_of[0]]
                )
        return self._projected[model]

    def _data_rows(self, packed: PackedModels) -> Indices:
        return self.space.kept[packed.data_rows]

    def _largest_row(self) -> int:
        return int(np.abs(self.views[View.STRAIGHT].numbers).max(axis=1, initial=0).argmax())

    @property
    def _is_shifted(self) -> bool:
        return self.space.landmarks is None or len(self.groups) >= _SHARING_ROWS

    def _shifts(self, average: ProcessAverage, projected: Projected) -> Array:
        """As ``CovarianceUpdate`` takes them."""
        shape = average.shifted if self._is_shifted else 0, len(self.groups), average.packed.rows
        shifts = np.empty(shape, dtype=np.float32)

        def shift(k: int, block: slice) -> None:
            process = average.processes[k]
            own, turns = process.smoothers, average.turns[process.smoother_places]
            if not len(signals := np.flatnonzero(turns < len(shifts))):
                return
            units = projected.variances[process.smoother_places, block][signals, :, None] ** -0.5
            w, coordinates = (
                projected.whitening[block, 1 + k, None],
                projected.coordinates[k][block],
            )
            if process.parts.cancels:
                crosses = process.parts.loadings(coordinates, process.signals)
                crosses += w * own.gains[0, 0] * process.parts.whitening
                crosses *= -units[0]
                crosses.astype(np.float32).take(
                    average.packed.data_rows, 1, shifts[0, block], "wrap"
                )
                return
            width = 1 + coordinates.shape[1]
            # In one signal's unit, so that float32 can hold a far-out row.
            rows = np.empty((len(w), width), dtype=np.float32)
            np.multiply(w, units[0], out=rows[:, :1])
            np.multiply(coordinates, units[0], out=rows[:, 1:])
            for signal, ratio in zip(signals, (units / -units[0]).astype(np.float32), strict=True):
                directions = rows * own.gains[signal, :width].astype(np.float32)
                directions *= ratio
                np.matmul(
                    directions, own.float_basis[:, :width].T, out=shifts[turns[signal], block]
                )

        if len(shifts):
            self._in_threads(average, shift)
        return shifts

    def _updater(self, model: int | None) -> tuple[PackedModels, Callable[[], Update]]:
        average, projected = self.space.average(model), self._projection(model)
        smoothers = [process.smoothers for process in average.processes]
        fitted = average.packed, smoothers, average.smoother_of, average.turns
        shifts = self._shifts(average, projected)
        return average.packed, lambda: CovarianceUpdate(*fitted, *projected, shifts)

    def mixture(self, model: int | None) -> StudentMixture:
        average: ProcessAverage = self.space.average(model)
        whitening, _, means, variances = self._projection(model)
        (models, law), records = average.predicting, average.packed.models
        scales = records["squares"][models, None] / law.df * variances[average.smoother_of[models]]
        scales = np.sqrt(scales) / whitening.T[records["variance"][models]]
        return replace(law, centres=means[models], scales=scales)

    def loadings(self, model: int | None) -> Floats:
        """Under the likeliest model."""
        average: ProcessAverage = self.space.average(model)
        whitening, coordinates, _, variances = self._projection(model)
        k = next(k for k, process in enumerate(average.processes) if 0 in process.places)
        process, smoother = average.processes[k], average.smoother_of[0]
        w, signal = (
            process.parts.whitening,
            process.signals[[smoother - process.smoother_places.start]],
        )
        level = whitening[:, 1 + k] / np.sqrt(w @ w)
        along = np.column_stack([level, process.parts.loadings(coordinates[k], signal)])
        return np.asarray(along / np.sqrt(variances[smoother])[:, None])

    @property
    def plain(self) -> "NumberChunk":
        return self

    def point(self, model: int | None) -> Floats:
        return self.median(model)


class Wrapper(SearchableChunk):
    """Changes the sets of another chunk. What a subclass does not override, it passes on."""

    def __init__(self, inner: "NumberSets") -> None:
        self.inner, self.groups = inner, inner.groups
        self.plain: NumberChunk = inner.plain

    def ranks(self, grid: Grid, groups: Indices, query: Query) -> tuple[Indices, None]:
        return self.inner.ranks(grid, groups, query)

    def least_p_values(self, grid: Grid, query: Query) -> Floats | None:
        return self.inner.least_p_values(grid, query)

    def search(self, query: Query) -> list[Found]:
        return self.inner.search(query)

    def credible(self, grid: Grid | None, model: int | None, alpha: float) -> PredictionSets:
        return self.inner.credible(grid, model, alpha)

    def ess(self, grid: Grid, model: int | None) -> Floats:
        return self.inner.ess(grid, model)

    def point(self, model: int | None) -> Floats:
        return self.inner.point(model)


NumberSets = NumberChunk | Wrapper
