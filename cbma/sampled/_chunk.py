"""Runs the kernels on a run of new rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from cbma import _kernels
from cbma._input.arrays import Booleans, Floats, Indices, first_where
from cbma._results.grid import Grid, Outcome
from cbma._results.pieces import Pieces
from cbma._runtime.rows import Chunk
from cbma.sampled import _search
from cbma.sampled._credible import Predictive
from cbma.sampled._evaluators import Entry, FamilyEntry, TableEntry
from cbma.sampled._loglik import is_illegal, raise_bad_cell
from cbma.sampled._scan import scan_sets
from cbma.sampled._training import Comparison, TrainingTable, compare_with
from cbma.sets import PredictionSets


@dataclass(frozen=True)
class Posterior:
    """Everything that a sampled predictor keeps about its training rows."""

    tables: tuple[TrainingTable, ...]
    log_probs: Floats
    group_sizes: tuple[int, ...]
    #: The least and greatest training y, where they are known.
    y_range: tuple[float, float] | None = None


@dataclass(frozen=True)
class SampledChunk(Chunk):
    posterior: Posterior
    entries: Sequence[Entry]
    outcome: Outcome
    groups: Indices
    n_threads: int

    def _select(self, model: int | None) -> tuple[Sequence[TrainingTable], Floats, Sequence[Entry]]:
        if model is None:
            return self.posterior.tables, self.posterior.log_probs, self.entries
        return [self.posterior.tables[model]], np.zeros(1), [self.entries[model]]

    def _compare(
        self, model: int | None, needed: Sequence[int] | None
    ) -> tuple[Comparison, Sequence[Entry]]:
        tables, log_probs, entries = self._select(model)
        rounding = max(entry.rounding for entry in entries)
        return compare_with(
            tables, log_probs, self.posterior.group_sizes, needed, rounding
        ), entries

    def _rank(
        self, comparison: Comparison, entries: Sequence[Entry], values: Floats, only_ess: bool
    ) -> tuple[Indices, Floats]:
        ranks, ess = np.empty(values.shape, dtype=np.intp), np.empty(values.shape)
        size = values.shape[1]
        step = 1 if any(entry.opaque for entry in entries) else size
        for start in range(0, size, step):
            points = slice(start, start + step)
            sources = [entry.source(values[:, points], points) for entry in entries]
            if not _kernels.rank_grid(
                comparison,
                sources,
                values[:, points],
                self.groups,
                ranks[:, points],
                ess[:, points],
                self.n_threads,
                only_ess,
            ):
                _raise_bad_likelihood(entries, values, range(start, start + step))
        return ranks, ess

    def ranks(
        self, grid: Grid, model: int | None, needed: Sequence[int] | None
    ) -> tuple[Indices, Floats]:
        return self._rank(*self._compare(model, needed), grid.per_row(len(self.groups)), False)

    def ess(self, grid: Grid, model: int | None) -> Floats:
        return self._rank(*self._compare(model, None), grid.per_row(len(self.groups)), True)[1]

    def _predictive(self, model: int | None) -> Predictive:
        tables, log_probs, entries = self._select(model)
        weights = [table.draw_weights for table in tables]
        return Predictive(entries, weights, log_probs, self.outcome, self.posterior.y_range)

    def credible(self, grid: Grid | None, model: int | None, alpha: float) -> PredictionSets:
        return self._predictive(model).credible(grid, alpha)

    def search(self, model: int | None, needed: Sequence[int]) -> tuple[Pieces, Floats]:
        count = len(self.groups)
        comparison, entries = self._compare(model, needed)
        to_beat = np.array(needed)[self.groups]
        formulas = [entry.source() for entry in entries if isinstance(entry, FamilyEntry)]
        if len(formulas) == len(entries):
            found = _search.search_sets(comparison, formulas, self.groups, self.n_threads)
            if found is None:
                raise ValueError(
                    "A likelihood overflows at these parameters, giving NaN or +inf. "
                    "Rescale y, or check the draws for extreme values."
                )
            pieces, ess = Pieces.of_rows(found[0], found[1], count), found[2]
        else:
            entries = [entry.for_search() for entry in entries]

            def accepts(values: Floats) -> tuple[Booleans, Floats]:
                ranks, ess = self._rank(comparison, entries, values, False)
                return ranks > to_beat[:, None], ess

            pieces, ess = scan_sets(accepts, self._predictive(model).spans(), self.outcome.discrete)
        unlimited = to_beat == 0
        return pieces.replaced(unlimited, *self.outcome.everything), np.where(
            unlimited, np.nan, ess
        )


def _raise_bad_likelihood(entries: Sequence[Entry], values: Floats, points: range) -> NoReturn:
    """Finds the NaN or +inf that stopped the kernel."""
    for entry in entries:
        if isinstance(entry, TableEntry):
            if first_where(entry.array, is_illegal) is not None:
                raise_bad_cell(entry.array, entry.what)
            continue
        for point in points:
            loglik = entry.loglik(values[:, point], point)
            if (place := first_where(loglik, is_illegal)) is not None:
                what = f"{entry.what}, at y = {values[place[1], point]:g},"
                raise_bad_cell(loglik[:, :, None], what, point)
    raise RuntimeError("The kernel met NaN or +inf that is no longer there. Did the input change?")
