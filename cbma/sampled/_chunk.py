"""Runs the kernels on a run of new rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbma._draws_engine.comparison import TrainingTables
from cbma._draws_engine.scan import Scan
from cbma._draws_engine.tail_tables import TailQuestion, Tails
from cbma._families.evaluators import Evaluator, FamilyEvaluator
from cbma._input.arrays import Booleans, Floats, Indices
from cbma._results.grid import Grid, Outcome
from cbma._results.pieces import Pieces
from cbma._runtime.rows import Found, Query, SearchableChunk
from cbma._warnings import RowError
from cbma.sampled._credible import SampledPredictive
from cbma.sampled._scorers import DensityScorer, Scorer, TailScorer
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
    #: Under the tail score.
    tails: Tails | None
    #: (m,) the rows that are not censored as the training rows were.
    uncensored: Booleans

    def _scorer(
        self, query: Query, groups: Indices, only_ess: bool = False
    ) -> tuple[Scorer, Indices]:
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
        if self.tails is None or only_ess:
            return DensityScorer(comparison, evaluators, self.n_threads, only_ess), groups
        question = self._question(self.tails, query, evaluators)
        return TailScorer(comparison, evaluators, self.n_threads, question), groups

    def _question(
        self, tails: Tails, query: Query, evaluators: Sequence[Evaluator]
    ) -> TailQuestion:
        limits = np.full((len(self.groups), 2), [np.inf, -np.inf])
        for evaluator in evaluators:
            evaluator.require_tails()
            lowest, highest = evaluator.limits()
            limits[:, 0] = np.minimum(limits[:, 0], lowest)
            limits[:, 1] = np.maximum(limits[:, 1], highest)
        own = replace(
            tails,
            models=[tails.models[k] for k in self.training.select(query.model)[0]],
            slack=max(tails.slack, *(evaluator.tail_slack for evaluator in evaluators)),
        )
        sides = query.side != "upper", query.side != "lower"
        return TailQuestion(own, sides, limits, self.uncensored, self.outcome.discrete)

    def ranks(self, grid: Grid, groups: Indices, query: Query) -> tuple[Indices, Floats]:
        # A rank that is only right about one threshold is no use for several.
        asked = query if len(query.alphas) == 1 else replace(query, alphas=())
        scorer, cases = self._scorer(asked, groups)
        return scorer.ranks(cases, grid.per_row(len(self.groups)))

    def ess(self, grid: Grid, model: int | None) -> Floats:
        scorer, cases = self._scorer(Query(model), self.groups[:, None], only_ess=True)
        return scorer.ranks(cases, grid.per_row(len(self.groups)))[1]

    def predictive(self, model: int | None) -> SampledPredictive:
        positions, log_probs = self.training.select(model)
        weights = [self.training.tables[k].draw_weights for k in positions]
        evaluators = [self.evaluators[k] for k in positions]
        return SampledPredictive(evaluators, weights, log_probs, self.outcome, self.training.y)

    def point(self, kind: str | None, model: int | None) -> Floats:
        points = self.predictive(model).point(kind)
        if not np.isfinite(points).all():
            raise RowError(
                "The models' predictive distribution has no mean in",
                int(np.isfinite(points).argmin()),
                ", since some draws' tails are too heavy. Pass kind='median'.",
            )
        return points

    def credible(self, grid: Grid | None, model: int | None, alpha: float) -> PredictionSets:
        return self.predictive(model).credible(grid, alpha)

    def search(self, query: Query) -> list[Found]:
        scorer, cases = self._scorer(query, self.groups)
        count, levels, evaluators = len(self.groups), len(query.alphas), scorer.evaluators
        atoms = [atom for evaluator in evaluators for atom in evaluator.atom_values()]
        families = [e for e in evaluators if isinstance(e, FamilyEvaluator)]
        if len(families) < len(evaluators):
            return [self._scan(query.at_level(level), atoms) for level in range(levels)]
        found = scorer.search(families, cases, levels)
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
        scorer, cases = self._scorer(query, self.groups)

        def measure(values: Floats, exactly: bool) -> tuple[Floats, Floats]:
            margins, ess = np.full((2, *values.shape), np.nan)
            for point, column in enumerate(values.T):
                wanted = ~np.isnan(column)
                if not wanted.any():
                    continue
                y = np.where(wanted, column, column[wanted.argmax()])
                margins[:, point], ess[:, point] = scorer.margins(cases, y, wanted, exactly)
            return margins, ess

        scan = Scan(measure, self.predictive(query.model).extents(), self.outcome.discrete)
        scan.chase_extremes()
        points = [*atoms, *scan.ends_of_support().T, *_likely_atoms(self.training.y)]
        return self._with_atoms(scan.pieces(), query, points)

    def _with_atoms(self, found: Found, query: Query, values: Sequence[Floats]) -> Found:
        """Gives each of these points its own verdict. Those that are not finite get none."""
        scorer, cases = self._scorer(query, self.groups[:, None])
        points = np.column_stack([np.broadcast_to(at, self.groups.shape) for at in values])
        ranks, ess = scorer.ranks(cases, np.nan_to_num(points, posinf=0, neginf=0), at_ends=True)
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
