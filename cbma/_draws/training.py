"""The training rows under every model's draws. What only some calls need is built on first use.

A new row's true y is unlike a training y that was censored. A density cannot compare the two, and
the tail score must allow for where each censored y may really have been.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np
import scipy

from cbma._draws_engine.comparison import Tails, TrainingTables, build_tails
from cbma._draws_engine.training import build_table
from cbma._families.evaluators import Evaluator
from cbma._input.arrays import Array, Booleans, Floats, Indices
from cbma._input.choices import LEAVE_ONE_OUT, Score
from cbma._input.weights import ModelWeights
from cbma._runtime.resources import serial_blas
from cbma._warnings import InputWarning, LowESSWarning, Notice, RowError

# A limit is out of reach if this few of n such rows would be expected to hit it.
_OUT_OF_REACH = 0.01
# Sets are widened where over this share of the rows have fewer effective draws for 1 / L than this.
# The second is Vehtari, Simpson, Gelman, Yao and Gabry's (2024) least for a usable estimate.
# `make guarantees` shows fits on both sides of the first.
_UNRELIABLE_SHARE, _RELIABLE_ESS = 0.1, 100
# A row's log-likelihood varies over its posterior by half a chi-square at most: by about 10 over
# 4,000 draws. Ten times that, in most rows, means that the draws were fitted to something else.
_FOREIGN_RANGE = 100

_Built = TypeVar("_Built")


def read_limits(evaluator: Evaluator) -> Floats:
    """(2, 2, m) the rows' lower and upper limits, and their chances of being censored at each."""
    found = evaluator.censoring()
    unlimited = np.array([[-np.inf, np.inf], [0, 0]])[:, :, None]
    return np.broadcast_to(unlimited if found is None else found, (2, 2, evaluator.rows))


def _out_of_reach(limits: Floats, ends: Floats, rows: int) -> Booleans:
    """(2, m) where a limit lies beyond every training y, and next to never censors one."""
    beyond = np.array([limits[0, 0] < ends[0], limits[0, 1] > ends[1]])
    return beyond & (limits[1] < _OUT_OF_REACH / rows)


@dataclass(frozen=True)
class Censoring:
    #: (2, n) the training rows that are censored from below, and those from above.
    censored: Booleans
    #: The least and greatest training y.
    ends: Floats
    #: Whether only the censored rows have limits. Those then mark what happened, and say nothing of
    #: how a new row would be censored.
    only_markers: bool

    @classmethod
    def of(cls, limits: Sequence[Floats], y: Floats) -> "Censoring | None":
        """From each model's ``read_limits`` for the training rows."""
        censored = np.any([own[0] == y for own in limits], axis=0)
        if not censored.any():
            return None
        ends = np.array([y.min(), y.max()])
        free = np.all([_out_of_reach(own, ends, len(y)) for own in limits], axis=0)
        markers = (free | censored).all(axis=1) & censored.any(axis=1) & ~censored.all(axis=1)
        return cls(censored, ends, bool(markers.any()))

    def uncensored(self, evaluators: Sequence[Evaluator]) -> Booleans:
        """(m,) the new rows that are not censored as the training rows were."""
        rows, sides = self.censored.shape[1], self.censored.any(axis=1)
        free = [_out_of_reach(read_limits(e), self.ends, rows)[sides] for e in evaluators]
        return np.any(free, axis=(0, 1)) | self.only_markers

    def refusal(self, row: int) -> RowError:
        """Of the paper's score."""
        return RowError(
            f"{np.count_nonzero(self.censored.any(axis=0)):,} of the {self.censored.shape[1]:,} "
            "training rows are censored, but new has no such censoring in",
            row,
            ", where the paper's score would cover the true y far too seldom. Leave score out.",
        )


@dataclass(frozen=True, kw_only=True)
class Training(ABC):
    #: Those of the constructor's score.
    own: TrainingTables
    log_weights: list[Floats | None]
    #: Each row's place once the rows are sorted by group.
    places: Indices
    censoring: Censoring | None
    #: Threads may fill it twice, harmlessly.
    _built: dict[Hashable, Any] = field(default_factory=dict)

    @abstractmethod
    def loglik(self, model: int) -> Array:
        """(T, n)"""

    @abstractmethod
    def tail_columns(self, model: int, discrete: bool) -> tuple[list[Array], float]:
        """(T, n) P(Y <= y) and P(Y >= y), and then any two from before censoring; and how far a
        subtraction may have moved them."""

    def _once(self, key: Hashable, build: Callable[[], _Built]) -> _Built:
        if key not in self._built:
            with serial_blas():
                self._built[key] = build()
        return self._built[key]

    def tables(self, score: Score) -> TrainingTables:
        """The likelihoods, or their reciprocals; or ones, since a tail under the fit to all rows
        is reweighted by the candidate alone."""
        reciprocal, ones = score.by_tails or not score.in_sample, score.by_tails and score.in_sample
        if reciprocal == self.own.leave_one_out and not ones:
            return self.own

        def build() -> TrainingTables:
            tables = []
            for k, (table, weights) in enumerate(
                zip(self.own.tables, self.log_weights, strict=True)
            ):
                loglik = np.zeros((table.count, len(self.places))) if ones else self.loglik(k)
                tables.append(build_table(loglik, weights, self.places, "a model", reciprocal, 1))
            return replace(self.own, tables=tuple(tables))

        return self._once((reciprocal, ones), build)

    def left_out_densities(self) -> Floats:
        """(K, n) the log of each row's given the others, under each model."""
        tables = self.tables(LEAVE_ONE_OUT)
        return -np.array([tables.left_out(k)[0] for k in range(len(tables.tables))])

    def stacking_weights(self) -> Floats:
        """Yao, Vehtari, Simpson and Gelman's (2018). With their sum as a penalty, it comes to 1."""
        logs = np.maximum(self.left_out_densities(), -1e300)
        densities = np.exp(logs - logs.max(axis=0))

        def loss(weights: Floats) -> tuple[float, Floats]:
            mixed = weights @ densities + 1e-12
            return weights.sum() - np.log(mixed).mean(), 1 - (densities / mixed).mean(axis=1)

        start, exactly = np.full(len(logs), 1 / len(logs)), {"ftol": 1e-15, "gtol": 1e-9}
        found = scipy.optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * len(logs), options=exactly
        )
        return np.asarray(found.x / found.x.sum())

    def stacked(self, weights: ModelWeights) -> tuple[Self, ModelWeights]:
        with np.errstate(divide="ignore"):
            log_probs = np.log(self.stacking_weights())
        own = replace(self, own=replace(self.own, log_probs=log_probs), _built={})
        return own, replace(weights, log_probs=log_probs)

    def tails(self, score: Score, model: int | None, discrete: bool) -> Tails:
        """A censored row gets two more entries, for the least that its true y's tails could be:
        the uncensored law's toward the limit, and 0 beyond it."""

        def build() -> Tails:
            tables, rows = self.tables(score), len(self.places)
            positions, log_probs = tables.select(model)
            found = [self.tail_columns(k, discrete) for k in positions]
            order, parts = np.argsort(self.places), [own[:2] for own, _ in found]
            entries = np.tile([order, order + rows], (2, 1, 1))
            if self.censoring is not None:
                marked = np.flatnonzero(self.censoring.censored.any(axis=0))
                extra = 2 * rows + np.arange(2 * len(marked)).reshape(2, -1)
                entries[1][:, self.places[marked]] = extra
                for part, (own, _) in zip(parts, found, strict=True):
                    sides = zip(own[-2:], self.censoring.censored[:, marked], strict=True)
                    part += [np.where(beyond, 0, tail[:, marked]) for tail, beyond in sides]
            chosen, slack = [tables.tables[k] for k in positions], max(own for _, own in found)
            return build_tails(chosen, log_probs, parts, entries, slack)

        return self._once((score, model if len(self.own.tables) > 1 else None, discrete), build)

    def widening(self, score: Score, model: int | None) -> Notice | None:
        """Why the draws cannot vouch for this score, where they cannot."""
        if score.in_sample:
            return None
        return self._once(("widening", model), lambda: _widening(self.tables(score), model))


def _widening(tables: TrainingTables, model: int | None) -> Notice | None:
    ess = tables.left_out(model)[1]
    if (unreliable := np.count_nonzero(ess < _RELIABLE_ESS)) <= _UNRELIABLE_SHARE * len(ess):
        return None
    chosen = (tables.tables[k] for k in tables.select(model)[0])
    ranges = [np.median(np.ptp(own.log_range, axis=0)) for own in chosen if not own.weighted]
    if (spread := max(ranges, default=0)) > _FOREIGN_RANGE:
        return InputWarning, (
            f"The sets were widened, since the draws do not match these rows: a typical row's "
            f"log-likelihood varies by {spread:.3g} between draws, where a posterior's varies by "
            "about 10. Check that y is on the scale that was fitted, such as log y."
        )
    return LowESSWarning, (
        f"The sets were widened, since {unreliable:,} of the {len(ess):,} training rows have under "
        f"{_RELIABLE_ESS} effective draws (ESS) for their leave-one-out weights. Each set also "
        "holds the credible set and what the in-sample score accepts, so its coverage rests partly "
        "on the models. For shorter sets, use more draws or fewer parameters, or integrate out any "
        "effect that a row has to itself. Arrays need a y_grid that spans the predictions, since "
        "p-values rise by whatever probability it lacks."
    )
