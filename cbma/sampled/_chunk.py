"""Runs the kernels on a run of new rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from cbma._draws_engine.comparison import Comparison, TrainingTables
from cbma._draws_engine.margin import measure_margins
from cbma._draws_engine.ranks import rank_grid
from cbma._draws_engine.scan import Scan
from cbma._draws_engine.search import search_sets
from cbma._families.evaluators import ArrayEvaluator, Evaluator, FamilyEvaluator
from cbma._input.arrays import Floats, Indices, first_where
from cbma._input.loglik import is_illegal, raise_bad_cell
from cbma._results.grid import Grid, Outcome
from cbma._results.pieces import Pieces
from cbma._runtime.rows import Found, Query, SearchableChunk
from cbma.sampled._credible import SampledPredictive
from cbma.sets import PredictionSets

# The most frequent training values that a search for another library's density tries as atoms.
_MOST_ATOMS = 256


@dataclass
class SampledChunk(SearchableChunk):
    training: TrainingTables
    evaluators: Sequence[Evaluator]
    outcome: Outcome
    groups: Indices
    n_threads: int

    def _compare(
        self, query: Query, groups: Indices
    ) -> tuple[Comparison, list[Evaluator], Indices]:
        """For candidates in these groups; and each one's place among a level's cases. Without
        levels, it is for whole ranks."""
        evaluators = [self.evaluators[k] for k in self.training.select(query.model)[0]]
        rounding = max(evaluator.rounding for evaluator in evaluators)
        among: Any = range(len(self.training.group_sizes))
        weights = None if query.weights is None else query.weights.by_group
        thresholds = query.thresholds if query.alphas else np.full((1, len(among)), -1)
        if weights is not None and query.alphas:
            # Each new row's own weight gives it a threshold of its own.
            thresholds, among = query.needed(groups).reshape(len(query.alphas), -1), groups.ravel()
            groups = np.arange(groups.size).reshape(groups.shape)
        assert thresholds is not None
        comparison = self.training.compare(query.model, thresholds, among, rounding, weights)
        return comparison, evaluators, groups

    def _rank(
        self,
        comparison: Comparison,
        evaluators: Sequence[Evaluator],
        groups: Indices,
        values: Floats,
        only_ess: bool = False,
    ) -> tuple[Indices, Floats]:
        ranks, ess = np.empty(values.shape, dtype=np.intp), np.empty(values.shape)
        size, groups = values.shape[1], np.broadcast_to(groups, values.shape)

        def rank(evaluators: Sequence[Evaluator], points: slice) -> bool:
            sources = [evaluator.source(values[:, points], points) for evaluator in evaluators]
            given = values[:, points], groups[:, points], ranks[:, points], ess[:, points]
            return rank_grid(comparison, sources, *given, self.n_threads, only_ess)

        if not any(evaluator.opaque for evaluator in evaluators) and rank(evaluators, slice(size)):
            return ranks, ess
        # A density may be infinite at an end of its support, where a search caps it.
        capped = [evaluator.for_search() for evaluator in evaluators]
        for point in range(size):
            points = slice(point, point + 1)
            if not (rank(evaluators, points) or rank(capped, points)):
                _raise_bad_likelihood(capped, values, range(point, point + 1))
        return ranks, ess

    def ranks(self, grid: Grid, groups: Indices, query: Query) -> tuple[Indices, Floats]:
        # A rank that is only right about one threshold is no use for several.
        asked = query if len(query.alphas) == 1 else replace(query, alphas=())
        return self._rank(*self._compare(asked, groups), grid.per_row(len(self.groups)))

    def ess(self, grid: Grid, model: int | None) -> Floats:
        compared = self._compare(Query(model), self.groups[:, None])
        return self._rank(*compared, grid.per_row(len(self.groups)), True)[1]

    def _predictive(self, model: int | None) -> SampledPredictive:
        positions, log_probs = self.training.select(model)
        weights = [self.training.tables[k].draw_weights for k in positions]
        evaluators = [self.evaluators[k] for k in positions]
        return SampledPredictive(evaluators, weights, log_probs, self.outcome, self.training.y)

    def credible(self, grid: Grid | None, model: int | None, alpha: float) -> PredictionSets:
        return self._predictive(model).credible(grid, alpha)

    def search(self, query: Query) -> list[Found]:
        comparison, evaluators, cases = self._compare(query, self.groups)
        count, levels = len(self.groups), len(query.alphas)
        atoms = [atom for evaluator in evaluators for atom in evaluator.atom_values()]
        families = [e for e in evaluators if isinstance(e, FamilyEvaluator)]
        if len(families) < len(evaluators):
            return [self._scan(query.at_level(level), atoms) for level in range(levels)]
        bytecodes = [family.without_atoms() for family in families]
        found = search_sets(comparison, bytecodes, cases, levels, self.n_threads)
        if found is None:
            raise ValueError(
                "A likelihood overflows at these parameters, giving NaN or +inf. "
                "Rescale y, or check the draws for extreme values."
            )
        results = Found.of_slots(*found, rows=count, levels=levels)
        if not atoms:
            return results
        return [
            self._with_atoms(found, query.at_level(k), atoms) for k, found in enumerate(results)
        ]

    def _scan(self, query: Query, atoms: list[Floats]) -> Found:
        comparison, evaluators, cases = self._compare(query, self.groups)
        evaluators = [evaluator.for_search() for evaluator in evaluators]

        def measure(values: Floats, exactly: bool) -> tuple[Floats, Floats]:
            margins, ess = np.full((2, *values.shape), np.nan)
            for point, column in enumerate(values.T):
                wanted = ~np.isnan(column)
                if not wanted.any():
                    continue
                y = np.where(wanted, column, column[wanted.argmax()])
                sources = [e.source(y[:, None], slice(0, 1), with_atoms=False) for e in evaluators]
                results = margins[:, point], ess[:, point]
                if not measure_margins(
                    comparison, sources, y, cases, wanted, exactly, *results, self.n_threads
                ):
                    _raise_bad_likelihood(evaluators, y[:, None], range(1))
            return margins, ess

        scan = Scan(measure, self._predictive(query.model).extents(), self.outcome.discrete)
        scan.chase_extremes()
        points = [*atoms, *scan.ends_of_support().T, *_likely_atoms(self.training.y)]
        return self._with_atoms(scan.pieces(), query, points)

    def _with_atoms(self, found: Found, query: Query, values: Sequence[Floats]) -> Found:
        """Gives each of these points its own verdict. Those that are not finite get none."""
        comparison, evaluators, cases = self._compare(query, self.groups[:, None])
        points = np.column_stack([np.broadcast_to(at, self.groups.shape) for at in values])
        ranks, ess = self._rank(
            comparison,
            [evaluator.for_search() for evaluator in evaluators],
            cases,
            np.nan_to_num(points, posinf=0, neginf=0),
        )
        accepted = (ranks > query.needed(self.groups[:, None])[0]) & np.isfinite(points)
        pieces: Pieces = found.pieces
        added = accepted & ~pieces.covers(points)
        for column, verdicts in zip(points.T, accepted.T, strict=True):
            pieces = pieces.with_points(column, verdicts, self.outcome.discrete)
        least_ess = np.fmin(found.ess, np.fmin.reduce(ess, axis=1, where=added, initial=np.nan))
        return replace(found, pieces=pieces, ess=least_ess)


def _likely_atoms(y: Floats | None) -> list[Floats]:
    """Zero, and the training y's ends and repeated values."""
    if y is None:
        return [np.zeros(1)]
    values, counts = np.unique(y, return_counts=True)
    frequent = np.argsort(-counts, kind="stable")[:_MOST_ATOMS]
    return list(np.unique(np.r_[0, y[0], y[-1], values[frequent[counts[frequent] > 1]]])[:, None])


def _raise_bad_likelihood(
    evaluators: Sequence[Evaluator], values: Floats, points: range
) -> NoReturn:
    """Finds the NaN or +inf that stopped the kernel."""
    for evaluator in evaluators:
        if isinstance(evaluator, ArrayEvaluator):
            if first_where(evaluator.array, is_illegal) is not None:
                raise_bad_cell(evaluator.array, evaluator.what)
            continue
        for point in points:
            loglik = evaluator.loglik(values[:, point], point)
            if (place := first_where(loglik, is_illegal)) is not None:
                what = f"{evaluator.what}, at y = {values[place[1], point]:g},"
                raise_bad_cell(loglik[:, :, None], what, point)
    raise RuntimeError("The kernel met NaN or +inf that is no longer there. Did the input change?")
