"""The kernels of each kind of score, behind one set of methods."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np
from scipy.special import softmax

from cbma._draws_engine.comparison import Comparison
from cbma._draws_engine.margin import IMPOSSIBLE_MARGIN, measure_margins
from cbma._draws_engine.search import search_sets
from cbma._draws_engine.tail_screen import score_tails
from cbma._draws_engine.tail_tables import TailQuestion
from cbma._families.evaluators import ArrayEvaluator, Evaluator, FamilyEvaluator
from cbma._input.arrays import Booleans, Floats, Indices, first_where
from cbma._input.loglik import is_illegal, raise_bad_cell
from cbma._kernels import rank_grid
from cbma.sampled._panel import plain_sets

Slots = tuple[Indices, Floats, Floats, Booleans]


@dataclass
class Scorer(ABC):
    """``cases`` are places among the comparison's groups."""

    comparison: Comparison
    evaluators: Sequence[Evaluator]
    n_threads: int
    question: TailQuestion | None = None

    @property
    def capped(self) -> list[Evaluator]:
        """A density may be infinite at an end of its support, where a search caps it."""
        return [evaluator.for_search() for evaluator in self.evaluators]

    @abstractmethod
    def ranks(
        self, cases: Indices, values: Floats, at_ends: bool = False
    ) -> tuple[Indices, Floats]:
        """(m, G) ranks and effective sample sizes. ``at_ends`` expects to meet poles."""

    @abstractmethod
    def margins(
        self, cases: Indices, y: Floats, wanted: Booleans, exactly: bool
    ) -> tuple[Floats, Floats]:
        """(m,) as a scan measures them, for one candidate in each row."""

    def search(
        self, families: Sequence[FamilyEvaluator], cases: Indices, levels: int
    ) -> Slots | None:
        """None where a likelihood overflows."""
        question = self.question
        bytecodes = [own.bytecode(question is not None, question is not None) for own in families]
        atoms = [atom for own in families for atom in own.atom_values() if question is not None]
        ends, ess = plain_sets(
            self.comparison, bytecodes, question, cases, levels, atoms, self.n_threads
        )
        ends, ess, plain = ends.reshape(-1, 2), ess.ravel(), np.flatnonzero(~np.isnan(ess))
        if len(plain) == len(ess):
            return plain, ends, ess, np.zeros(len(ess), dtype=bool)
        given = self.comparison.with_directions, bytecodes, question, cases
        found = search_sets(*given, np.isnan(ess).reshape(levels, -1), self.n_threads)
        if found is None or not len(plain):
            return found
        slots, others, edge_ess, unsure = found
        order = (slots := np.append(plain, slots)).argsort(kind="stable")
        return slots[order], np.vstack([ends[plain], others])[order], np.fmin(ess, edge_ess), unsure


@dataclass
class DensityScorer(Scorer):
    only_ess: bool = False

    def ranks(
        self, cases: Indices, values: Floats, at_ends: bool = False
    ) -> tuple[Indices, Floats]:
        ranks, ess = np.empty(values.shape, dtype=np.intp), np.empty(values.shape)
        size, cases = values.shape[1], np.broadcast_to(cases, values.shape)

        def rank(evaluators: Sequence[Evaluator], points: slice) -> bool:
            sources = [evaluator.source(values[:, points], points) for evaluator in evaluators]
            given = values[:, points], cases[:, points], ranks[:, points], ess[:, points]
            return rank_grid(
                self.comparison.with_directions, sources, *given, self.n_threads, self.only_ess
            )

        evaluators = self.capped if at_ends else self.evaluators
        if not any(evaluator.opaque for evaluator in evaluators) and rank(evaluators, slice(size)):
            return ranks, ess
        for point in range(size):
            points = slice(point, point + 1)
            if not (rank(evaluators, points) or rank(self.capped, points)):
                _raise_bad_likelihood(self.capped, values, range(point, point + 1))
        return ranks, ess

    def margins(
        self, cases: Indices, y: Floats, wanted: Booleans, exactly: bool
    ) -> tuple[Floats, Floats]:
        margins, ess = np.full((2, len(y)), np.nan)
        sources = [e.source(y[:, None], slice(0, 1), with_atoms=False) for e in self.capped]
        if not measure_margins(
            self.comparison.with_directions,
            sources,
            y,
            cases,
            wanted,
            exactly,
            margins,
            ess,
            self.n_threads,
        ):
            _raise_bad_likelihood(self.capped, y[:, None], range(1))
        return margins, ess


@dataclass
class TailScorer(Scorer):
    question: TailQuestion = field()

    def _draw_weights(self, y: Floats) -> list[Floats]:
        """For each model, (T,) or (m, T) what its draws count for in the candidates' own tails."""
        given = self.evaluators, self.question.tails.models, self.comparison.log_probs
        weights = [
            np.exp(p) * own.draw_weights[: e.draws] for e, own, p in zip(*given, strict=True)
        ]
        if not self.question.in_sample:
            return weights
        logs = np.hstack([evaluator.capped_loglik(y).T for evaluator in self.capped])
        # A y that no draw can produce leaves the draws as they are.
        logs = np.where((logs > -np.inf).any(axis=1, keepdims=True), logs, 0)
        shares = softmax(logs + np.log(np.maximum(np.hstack(weights), 1e-300)), axis=1)
        return np.hsplit(shares, np.cumsum([len(own) for own in weights])[:-1])

    def _one_each(self, cases: Indices, y: Floats, margins: bool) -> tuple[Floats, Floats]:
        """(m, 1) each. The candidates' own tails are summed here, so any likelihood will do."""
        own, column = np.zeros((2, len(y))), y[:, None]
        for evaluator, weights in zip(self.evaluators, self._draw_weights(y), strict=True):
            for upper in np.flatnonzero(self.question.sides):
                # A matrix product would round each row's sum by its place in the batch.
                by_row = np.ascontiguousarray(evaluator.tail(y, bool(upper)).T)
                own[upper] += np.vecdot(by_row, weights)
        sources = [evaluator.source(column, slice(0, 1)) for evaluator in self.capped]
        found = score_tails(
            self.comparison.with_directions,
            sources,
            self.question,
            column,
            own,
            cases,
            margins,
            self.n_threads,
        )
        if found is None:
            _raise_bad_likelihood(self.capped, column, range(1))
        return found

    def ranks(
        self, cases: Indices, values: Floats, at_ends: bool = False
    ) -> tuple[Indices, Floats]:
        cases, found = np.broadcast_to(cases, values.shape), None
        families = [e for e in self.evaluators if isinstance(e, FamilyEvaluator)]

        def compiled(points: slice) -> tuple[Floats, Floats] | None:
            if len(families) < len(self.evaluators):
                return None
            sources = [family.bytecode(tails=True) for family in families]
            given = self.question, values[:, points], None, cases[:, points]
            return score_tails(
                self.comparison.with_directions, sources, *given, False, self.n_threads
            )

        if (found := compiled(slice(None))) is None:
            columns = [
                compiled(slice(j, j + 1)) or self._one_each(cases[:, [j]], values[:, j], False)
                for j in range(values.shape[1])
            ]
            found = np.hstack([counts for counts, _ in columns]), np.hstack([e for _, e in columns])
        return 1 + found[0].astype(np.intp), found[1]

    def margins(
        self, cases: Indices, y: Floats, wanted: Booleans, exactly: bool
    ) -> tuple[Floats, Floats]:
        margins, ess = (found[:, 0] for found in self._one_each(cases[:, None], y, True))
        margins = np.maximum(margins, IMPOSSIBLE_MARGIN)
        return np.where(wanted, margins, np.nan), np.where(wanted, ess, np.nan)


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
