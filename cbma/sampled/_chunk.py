"""Runs the kernels on a run of new rows."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbma._draws_engine.scan import Scan
from cbma._draws_engine.tail_tables import TailQuestion
from cbma._families.evaluators import Evaluator, FamilyEvaluator
from cbma._input.alpha import rank_threshold
from cbma._input.arrays import Booleans, Floats, Indices
from cbma._results.credible import sets_between
from cbma._results.grid import Grid, Outcome
from cbma._results.pieces import Pieces
from cbma._runtime.rows import Found, Query, SearchableChunk
from cbma._scores import Score
from cbma._warnings import RowError
from cbma.sampled._credible import SampledPredictive
from cbma.sampled._panel import central_ends
from cbma.sampled._scorers import DensityScorer, Scorer, TailScorer
from cbma.sampled._training import Training
from cbma.sets import PredictionSets

# The most frequent training values that a search for another library's density tries as atoms.
_MOST_ATOMS = 256


@dataclass
class SampledChunk(SearchableChunk):
    """Where the draws cannot vouch for the score, a set also holds what the score's in-sample form
    accepts, and the credible set. A superset never covers less."""

    training: Training
    score: Score
    #: By position, of the models that the call needs.
    evaluators: Mapping[int, Evaluator]
    outcome: Outcome
    groups: Indices
    n_threads: int

    @functools.cached_property
    def uncensored(self) -> Booleans:
        """(m,) the rows that are not censored as the training rows were."""
        censoring = self.training.censoring
        if censoring is None:
            return np.zeros(len(self.groups), dtype=bool)
        uncensored = censoring.uncensored(list(self.evaluators.values()))
        if self.score.in_sample and uncensored.any():
            raise censoring.refusal(int(uncensored.argmax()))
        return uncensored

    @property
    def _needs_bounds(self) -> bool:
        """A density cannot compare a true y with a censored one. Such a row's set lies between its
        lower and upper bounds, each at half of alpha."""
        is_censored = self.training.censoring is not None and not self.score.by_tails
        return is_censored and bool(self.uncensored.any())

    def _is_widened(self, query: Query) -> bool:
        return self.training.widening(self.score, query.model) is not None

    def _scorer(self, score: Score, query: Query, groups: Indices) -> tuple[Scorer, Indices]:
        """For candidates in these groups; and each one's place among a level's cases. Without
        levels, it is for whole ranks."""
        evaluators = [self.evaluators[k] for k in self.training.own.select(query.model)[0]]
        question = self._question(score, query, evaluators) if score.by_tails else None
        tables = self.training.tables(score)
        rounding = max(evaluator.rounding for evaluator in evaluators)
        among: Any = range(len(tables.group_sizes))
        weights = None if query.weights is None else query.weights.by_group
        thresholds = query.thresholds if query.alphas else np.full((1, len(among)), -1)
        if weights is not None and query.alphas:
            # Each new row's own weight gives it a threshold of its own.
            thresholds, among = query.needed(groups).reshape(len(query.alphas), -1), groups.ravel()
            groups = np.arange(groups.size).reshape(groups.shape)
        assert thresholds is not None
        comparison = tables.compare(
            query.model, thresholds, among, rounding, weights, score.by_tails
        )
        if question is None:
            return DensityScorer(comparison, evaluators, self.n_threads), groups
        return TailScorer(comparison, evaluators, self.n_threads, question), groups

    def _question(
        self, score: Score, query: Query, evaluators: Sequence[Evaluator]
    ) -> TailQuestion:
        limits, discrete = np.full((len(self.groups), 2), [np.inf, -np.inf]), self.outcome.discrete
        for evaluator in evaluators:
            evaluator.require_tails()
            lowest, highest = evaluator.limits()
            limits[:, 0] = np.minimum(limits[:, 0], lowest)
            limits[:, 1] = np.maximum(limits[:, 1], highest)
        tails = self.training.tails(score, query.model, discrete)
        tails = replace(tails, slack=max(tails.slack, *(own.tail_slack for own in evaluators)))
        sides = query.side != "upper", query.side != "lower"
        return TailQuestion(tails, sides, limits, self.uncensored, discrete, score.in_sample)

    def _ranks(
        self, score: Score, grid: Grid, groups: Indices, query: Query
    ) -> tuple[Indices, Floats]:
        values = grid.per_row(len(self.groups))
        scorer, cases = self._scorer(score, query, groups)
        ranks, ess = scorer.ranks(cases, values)
        if self._is_widened(query):
            scorer, cases = self._scorer(replace(score, in_sample=True), query, groups)
            np.maximum(ranks, scorer.ranks(cases, values)[0], out=ranks)
        return ranks, ess

    def ranks(self, grid: Grid, groups: Indices, query: Query) -> tuple[Indices, Floats]:
        # A rank that is only right about one threshold is no use for several.
        whole = replace(query, alphas=())
        ranks, ess = self._ranks(
            self.score, grid, groups, query if len(query.alphas) == 1 else whole
        )
        if not self._needs_bounds:
            return ranks, ess
        lower, upper = (
            self._ranks(self.score.as_tails, grid, groups, replace(whole, side=side))[0]
            for side in ("lower", "upper")
        )
        own, total = np.ones((1, 1), np.intp), np.take(self.training.own.group_sizes, groups)
        if query.weights is not None:
            total = query.weights.totals[groups]
            own = np.minimum(query.weights.new[:, None], total).round().astype(np.intp)
        doubled = 1 + np.minimum(2 * (np.minimum(lower, upper) - 1) + own, total)
        return np.where(self.uncensored[:, None], doubled, ranks), ess

    def least_p_values(self, grid: Grid, query: Query) -> Floats | None:
        if not self._is_widened(query):
            return None
        return self.predictive(query.model).p_values(grid, query.side)

    def ess(self, grid: Grid, model: int | None) -> Floats:
        score = replace(self.score, in_sample=not self.training.own.leave_one_out, by_tails=False)
        scorer, cases = self._scorer(score, Query(model), self.groups[:, None])
        assert isinstance(scorer, DensityScorer)
        return replace(scorer, only_ess=True).ranks(cases, grid.per_row(len(self.groups)))[1]

    def predictive(self, model: int | None) -> SampledPredictive:
        tables = self.training.own
        positions, log_probs = tables.select(model)
        weights = [tables.tables[k].draw_weights for k in positions]
        evaluators = [self.evaluators[k] for k in positions]
        return SampledPredictive(evaluators, weights, log_probs, self.outcome, tables.y)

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
        predictive = self.predictive(model)
        families = [own for own in predictive.evaluators if isinstance(own, FamilyEvaluator)]
        has_labels = self.outcome.classes is not None or (
            grid is not None and grid.outcome.discrete and not grid.outcome.counts
        )
        if len(families) == len(predictive.evaluators) and not has_labels:
            tables, bytecodes = self.training.own, [own.bytecode(tails=True) for own in families]
            comparison = tables.compare(model, np.full((1, 1), -1), [0], 0.0, None, False)
            atoms = [atom for own in families for atom in own.atom_values()]
            ends = central_ends(
                comparison, bytecodes, predictive.rows, alpha / 2, atoms, self.n_threads
            )
            if ends is not None:
                return sets_between(ends[:, 0], ends[:, 1], grid, self.outcome)
        return predictive.credible(grid, alpha)

    def search(self, query: Query) -> list[Found]:
        if not self._needs_bounds:
            results = self._joined_search(self.score, query)
        elif self.uncensored.all():
            results = self._between_bounds(query)
        else:
            both = self._between_bounds(query), self._joined_search(self.score, query)
            results = [one.where(self.uncensored, other) for one, other in zip(*both, strict=True)]
        if not self._is_widened(query):
            return results
        predictive, gap = self.predictive(query.model), float(self.outcome.discrete)
        return [
            replace(found, pieces=found.pieces.union(predictive.central(alpha, query.side), gap))
            for found, alpha in zip(results, query.alphas, strict=True)
        ]

    def _between_bounds(self, query: Query) -> list[Found]:
        alphas, sizes = tuple(alpha / 2 for alpha in query.alphas), self.training.own.group_sizes
        thresholds = np.array([[rank_threshold(alpha, size) for size in sizes] for alpha in alphas])
        half = replace(query, alphas=alphas, thresholds=thresholds)
        lower, upper = (
            self._joined_search(self.score.as_tails, replace(half, side=side))
            for side in ("lower", "upper")
        )
        results = []
        for one, other, needed in zip(lower, upper, half.needed(self.groups), strict=True):
            pieces = one.pieces.intersection(other.pieces)
            pieces = pieces.replaced(needed == 0, *self.outcome.everything)
            results.append(one.beside(other, pieces))
        return results

    def _joined_search(self, score: Score, query: Query) -> list[Found]:
        results = self._search(score, query)
        if not self._is_widened(query):
            return results
        joined, gap = self._search(replace(score, in_sample=True), query), self.outcome.discrete
        return [
            one.beside(other, one.pieces.union(other.pieces, float(gap)))
            for one, other in zip(results, joined, strict=True)
        ]

    def _search(self, score: Score, query: Query) -> list[Found]:
        scorer, cases = self._scorer(score, query, self.groups)
        count, levels, evaluators = len(self.groups), len(query.alphas), scorer.evaluators
        atoms = [atom for evaluator in evaluators for atom in evaluator.atom_values()]
        families = [e for e in evaluators if isinstance(e, FamilyEvaluator)]
        if len(families) < len(evaluators):
            return [self._scan(score, query.at_level(level), atoms) for level in range(levels)]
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
            self._with_atoms(found, score, query.at_level(k), atoms)
            for k, found in enumerate(results)
        ]

    def _scan(self, score: Score, query: Query, atoms: list[Floats]) -> Found:
        scorer, cases = self._scorer(score, query, self.groups)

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
        points = [*atoms, *scan.ends_of_support().T, *_likely_atoms(self.training.own.y)]
        return self._with_atoms(scan.pieces(), score, query, points)

    def _with_atoms(
        self, found: Found, score: Score, query: Query, values: Sequence[Floats]
    ) -> Found:
        """Gives each of these points its own verdict. Those that are not finite get none."""
        scorer, cases = self._scorer(score, query, self.groups[:, None])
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
