"""Ranks candidates and finds sets for a chunk of new rows, from draws."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy.special import softmax

from cbma._draws.panel import central_ends, plain_sets
from cbma._draws.predictive import SampledPredictive
from cbma._draws.training import Training
from cbma._draws_engine.comparison import Comparison, TailQuestion
from cbma._draws_engine.search import search_objects, search_sets
from cbma._families.evaluators import ArrayEvaluator, Evaluator, FamilyEvaluator
from cbma._input.arrays import Booleans, Floats, Indices, first_where
from cbma._input.choices import Score, rank_threshold
from cbma._input.loglik import is_illegal, raise_bad_cell
from cbma._kernels import rank_grid
from cbma._results.assembly import sets_between
from cbma._results.grid import Grid, Outcome
from cbma._results.pieces import Pieces
from cbma._runtime.rows import Found, Query, SearchableChunk
from cbma._warnings import RowError
from cbma.sets import PredictionSets

# The most frequent training values that a search for another library's density tries as atoms.
_MOST_ATOMS = 256


class _Asked(NamedTuple):
    """What the kernels need to score some candidates."""

    comparison: Comparison
    evaluators: Sequence[Evaluator]
    #: None for a density.
    question: TailQuestion | None
    #: Each candidate's place among the comparison's groups at one level.
    cases: Indices

    @property
    def capped(self) -> list[Evaluator]:
        """A density may be infinite at an end of its support, where a search caps it."""
        return [evaluator.for_search() for evaluator in self.evaluators]

    @property
    def families(self) -> list[FamilyEvaluator]:
        """Empty unless all are built in."""
        found = [own for own in self.evaluators if isinstance(own, FamilyEvaluator)]
        return found if len(found) == len(self.evaluators) else []

    def at(self, y: Floats) -> tuple[list[Any], TailQuestion | None]:
        """The sources and the question for one candidate in each row. A density has no atoms."""
        by_tails = self.question is not None
        sources = [own.source(y[:, None], slice(0, 1), by_tails) for own in self.capped]
        return sources, self.question and replace(self.question, own=_own_tails(self, y))


def _own_tails(asked: _Asked, y: Floats) -> Floats:
    """(2, m) the candidates' own, summed here so that any likelihood will do."""
    question = asked.question
    assert question is not None
    given = asked.evaluators, question.tails.models, asked.comparison.log_probs
    weights = [np.exp(p) * own.draw_weights[: e.draws] for e, own, p in zip(*given, strict=True)]
    if question.in_sample:
        logs = np.hstack([evaluator.capped_loglik(y).T for evaluator in asked.capped])
        # A y that no draw can produce leaves the draws as they are.
        logs = np.where((logs > -np.inf).any(axis=1, keepdims=True), logs, 0)
        shares = softmax(logs + np.log(np.maximum(np.hstack(weights), 1e-300)), axis=1)
        weights = np.hsplit(shares, np.cumsum([len(own) for own in weights])[:-1])
    tails = np.zeros((2, len(y)))
    for evaluator, own in zip(asked.evaluators, weights, strict=True):
        for upper in np.flatnonzero(question.sides):
            # A matrix product would round each row's sum by its place in the batch.
            tails[upper] += np.vecdot(np.ascontiguousarray(evaluator.tail(y, bool(upper)).T), own)
    return tails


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

    def _ask(self, score: Score, query: Query, groups: Indices) -> _Asked:
        """For candidates in these groups. Without levels, it is for whole ranks."""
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
        return _Asked(comparison, evaluators, question, groups)

    def _limits(self, evaluators: Sequence[Evaluator]) -> Floats:
        limits = np.full((len(self.groups), 2), [np.inf, -np.inf])
        for lowest, highest in (evaluator.limits() for evaluator in evaluators):
            limits[:, 0] = np.minimum(limits[:, 0], lowest)
            limits[:, 1] = np.maximum(limits[:, 1], highest)
        return limits

    def _question(
        self, score: Score, query: Query, evaluators: Sequence[Evaluator]
    ) -> TailQuestion:
        for evaluator in evaluators:
            evaluator.require_tails()
        limits, discrete = self._limits(evaluators), self.outcome.discrete
        tails = self.training.tails(score, query.model, discrete)
        tails = replace(tails, slack=max(tails.slack, *(own.tail_slack for own in evaluators)))
        sides = query.side != "upper", query.side != "lower"
        return TailQuestion(tails, sides, limits, self.uncensored, discrete, score.in_sample)

    def _rank_points(
        self, asked: _Asked, values: Floats, at_ends: bool = False, only_ess: bool = False
    ) -> tuple[Indices, Floats]:
        """(m, G) ranks and effective sample sizes. ``at_ends`` expects to meet poles."""
        ranks, ess = np.empty(values.shape, dtype=np.intp), np.empty(values.shape)
        cases = np.broadcast_to(asked.cases, values.shape)
        comparison = asked.comparison.with_directions

        def rank(evaluators: Sequence[Evaluator], points: slice, compiled: bool) -> bool:
            """False on meeting NaN or +inf."""
            y, question = values[:, points], asked.question
            sources: list[Any]
            if question is None:
                sources = [evaluator.source(y, points) for evaluator in evaluators]
            elif compiled:
                sources = [family.bytecode(tails=True) for family in asked.families]
            else:
                sources, question = asked.at(y[:, 0])
            outputs = ranks[:, points], ess[:, points], self.n_threads, only_ess
            return rank_grid(comparison, sources, question, y, cases[:, points], *outputs)

        first = asked.capped if at_ends else asked.evaluators
        is_opaque = (
            any(own.opaque for own in first) if asked.question is None else not asked.families
        )
        if is_opaque or not rank(first, slice(values.shape[1]), True):
            for point in range(values.shape[1]):
                points = slice(point, point + 1)
                if not (
                    rank(first, points, bool(asked.families)) or rank(asked.capped, points, False)
                ):
                    _raise_bad_likelihood(asked.capped, values, range(point, point + 1))
        return ranks, ess

    def _ranks(
        self, score: Score, grid: Grid, groups: Indices, query: Query
    ) -> tuple[Indices, Floats]:
        values = grid.per_row(len(self.groups))
        ranks, ess = self._rank_points(self._ask(score, query, groups), values)
        if self._is_widened(query):
            asked = self._ask(replace(score, in_sample=True), query, groups)
            np.maximum(ranks, self._rank_points(asked, values)[0], out=ranks)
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
        asked = self._ask(score, Query(model), self.groups[:, None])
        return self._rank_points(asked, grid.per_row(len(self.groups)), only_ess=True)[1]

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
        asked, count, levels = self._ask(score, query, self.groups), len(self), len(query.alphas)
        atoms = [atom for evaluator in asked.evaluators for atom in evaluator.atom_values()]
        if not asked.families:
            return [
                self._search_objects(score, query.at_level(level), atoms) for level in range(levels)
            ]
        by_tails = asked.question is not None
        given = (
            [own.bytecode(by_tails, by_tails) for own in asked.families],
            asked.question,
            asked.cases,
        )
        ends, ess = plain_sets(asked.comparison, *given, levels, atoms * by_tails, self.n_threads)
        ends, ess, slots = ends.reshape(-1, 2), ess.ravel(), np.flatnonzero(~np.isnan(ess))
        unsure = np.zeros(len(ess), dtype=bool)
        if len(slots) < len(ess):
            wanted = np.isnan(ess).reshape(levels, -1)
            found = search_sets(asked.comparison.with_directions, *given, wanted, self.n_threads)
            if found is None:
                raise ValueError(
                    "A likelihood overflows at these parameters, giving NaN or +inf. "
                    "Rescale y, or check the draws for extreme values."
                )
            ends, slots = np.vstack([ends[slots], found[1]]), np.append(slots, found[0])
            order = slots.argsort(kind="stable")
            slots, ends, ess, unsure = slots[order], ends[order], np.fmin(ess, found[2]), found[3]
        results = Found.of_slots(slots, ends, ess, unsure, rows=count, levels=levels)
        if not atoms:
            return results
        return [
            self._with_atoms(found, score, query.at_level(k), atoms)
            for k, found in enumerate(results)
        ]

    def _search_objects(self, score: Score, query: Query, atoms: list[Floats]) -> Found:
        asked = self._ask(score, query, self.groups)
        extents, limits = self.predictive(query.model).extents(), self._limits(asked.evaluators)
        found, last = search_objects(
            asked.comparison.with_directions,
            asked.at,
            asked.cases,
            self.n_threads,
            extents=np.stack([np.column_stack(own[:4]) for own in extents], axis=1),
            extra=np.hstack([own.extra for own in extents]),
            limits=limits,
            whole_numbers=self.outcome.discrete,
        )
        if found is None:
            _raise_bad_likelihood(asked.capped, last[:, None], range(1))
        ends = [own for own in limits.T if np.isfinite(own).any()]
        points = [*atoms, *ends, *_likely_atoms(self.training.own.y)]
        [searched] = Found.of_slots(*found, rows=len(self), levels=1)
        return self._with_atoms(searched, score, query, points)

    def _with_atoms(
        self, found: Found, score: Score, query: Query, values: Sequence[Floats]
    ) -> Found:
        """Gives each of these points its own verdict. Those that are not finite get none."""
        asked = self._ask(score, query, self.groups[:, None])
        points = np.column_stack([np.broadcast_to(at, self.groups.shape) for at in values])
        ranks, ess = self._rank_points(
            asked, np.nan_to_num(points, posinf=0, neginf=0), at_ends=True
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
