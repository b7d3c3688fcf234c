"""Runs the models of classes on a run of new rows."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from cbma._conjugate.chunk import raise_overflow
from cbma._exact_engine.classes import rank_labels
from cbma._input.arrays import Floats, Indices
from cbma._results.assembly import sets_of_mask
from cbma._results.credible import likeliest_labels
from cbma._results.grid import Grid
from cbma._runtime.rows import Chunk, Query
from cbma._runtime.threads import serial_blas
from cbma.sets import PredictionSets
from cbma.tabular._classes.fit import ClassAverage
from cbma.tabular._scaling.scaled import Scaled
from cbma.tabular._scaling.scaling import View
from cbma.tabular._space import Space, Watch, ignore


class Projected(NamedTuple):
    """New rows as each model sees them, which ``rank_labels`` explains."""

    coordinates: list[Floats]
    means: Floats
    variances: Floats
    #: (m, C) the log of the evidence with each label.
    log_evidence: Floats


def _log_rivals(log_evidence: Floats) -> Floats:
    """For each label, the log of the sum over the others, with no subtraction to lose digits in."""
    none = np.full((len(log_evidence), 1), -np.inf)
    before = np.logaddexp.accumulate(np.hstack([none, log_evidence[:, :-1]]), axis=1)
    after = np.logaddexp.accumulate(np.hstack([none, log_evidence[:, :0:-1]]), axis=1)
    return np.asarray(np.logaddexp(before, after[:, ::-1]))


@dataclass(frozen=True)
class ClassChunk(Chunk):
    space: Space
    views: list[Scaled]
    groups: Indices
    n_threads: int
    watch: Watch = ignore
    #: For the model last asked about.
    _projected: dict[int | None, Projected] = field(default_factory=dict)

    def _project(self, average: ClassAverage) -> Projected:
        coordinates, means, variances, packed = [], [], [], average.packed
        with serial_blas(), np.errstate(over="ignore", invalid="ignore"):
            for fit in average.fits:
                along, variance = fit.spectrum.project(*fit.embedding(self.views), fit.signals)
                coordinates.append(along)
                means.append(fit.means[:, None] + fit.coefficients @ along.T)
                variances.append(variance)
        mean = np.ascontiguousarray(np.concatenate(means)[average.order].transpose(2, 0, 1))
        variance = np.ascontiguousarray(np.concatenate(variances)[average.order].T)
        if not (variance < 1e200).all():
            numbers = self.views[View.STRAIGHT].numbers
            raise_overflow(int(np.abs(numbers).max(axis=1, initial=0).argmax()))
        distances = np.vecdot(mean, mean)[:, :, None] + 1 - 2 * mean
        logs = np.log1p(distances / (variance * packed.squares)[:, :, None]) * -packed.power
        logs += (packed.log_weights - (mean.shape[2] - 1) / 2 * np.log(variance))[:, :, None]
        top = logs.max(axis=1)
        return Projected(
            coordinates, mean, variance, top + np.log(np.exp(logs - top[:, None]).sum(1))
        )

    def _projection(self, model: int | None) -> Projected:
        if model not in self._projected:
            self._projected.clear()
            self._projected[model] = self._project(self.space.average(model))
            if model is None:
                self.watch(self._projected[model].variances[:, 0])
        return self._projected[model]

    def probabilities(self, model: int | None) -> Floats:
        logs = self.space.average(model).power * self._projection(model).log_evidence
        return np.asarray(softmax(logs, axis=1))

    def likeliest(self, model: int | None) -> Indices:
        return np.asarray(self.probabilities(model).argmax(axis=1))

    def ranks(self, grid: Grid, groups: Indices, query: Query) -> tuple[Indices, None]:
        packed, (*projected, logs) = (
            self.space.average(query.model).packed,
            self._projection(query.model),
        )
        labels = np.array(grid.per_row(len(logs)), dtype=np.intp, order="C")
        # A rank that is only right about one threshold is no use for several.
        needed = query.needed(groups)[0] if len(query.alphas) == 1 else np.array(-1)
        asked = [np.broadcast_to(table, labels.shape) for table in (groups, needed)]
        weights = query.weights_at(packed.rows)
        found = rank_labels(
            packed, *projected, _log_rivals(logs), labels, *asked, weights, self.n_threads
        )
        return found, None

    def least_p_values(self, grid: Grid, query: Query) -> Floats | None:
        if not self.space.widen:
            return None
        return (grid.values == self.likeliest(query.model)[:, None]) * 1.0

    def credible(self, grid: Grid | None, model: int | None, alpha: float) -> PredictionSets:
        assert grid is not None
        chosen = likeliest_labels(self.probabilities(model), alpha)
        labels = grid.per_row(len(chosen)).astype(np.intp)
        return sets_of_mask(np.take_along_axis(chosen, labels, axis=1), grid)

    def ess(self, grid: Grid, model: int | None) -> Floats:
        return np.full((len(self.views[0]), grid.size), np.inf)
