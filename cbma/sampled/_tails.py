"""The training rows' tails, from likelihood objects or from arrays of a distribution function."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cbma._draws_engine.comparison import TrainingTables
from cbma._draws_engine.tail_tables import Tails, build_tails
from cbma._families.evaluators import Evaluator
from cbma._input.arrays import Array, Floats, Indices
from cbma._input.rounding import detect_rounding
from cbma.sampled._censoring import Censoring

_EPSILON = float(np.finfo(np.float64).eps)


def tails_at(evaluator: Evaluator, y: Floats) -> list[Array]:
    """(T, m) P(Y <= y) and P(Y >= y); then, for a censored family, the two before censoring."""
    evaluators = [evaluator] + [evaluator.before_censoring()] * (evaluator.censoring() is not None)
    return [own.tail(y, upper) for own in evaluators for upper in (False, True)]


def _entries(places: Indices) -> Indices:
    """For all the lower tails in the rows' own order, and then all the upper ones."""
    order = np.argsort(places)
    return np.tile([order, order + len(order)], (2, 1, 1))


def tails_of_models(
    training: TrainingTables,
    tails: Sequence[Sequence[Array]],
    places: Indices,
    censoring: Censoring | None,
    slack: float,
) -> Tails:
    """``tails`` has each model's ``tails_at``. A censored row gets two more entries, for the least
    that its true y's tails could be: the uncensored law's toward the limit, and 0 beyond it."""
    entries, parts = _entries(places), [list(own[:2]) for own in tails]
    if censoring is not None:
        rows = np.flatnonzero(censoring.censored.any(axis=0))
        entries[1][:, places[rows]] = 2 * len(places) + np.arange(2 * len(rows)).reshape(2, -1)
        for part, own in zip(parts, tails, strict=True):
            sides = zip(own[-2:], censoring.censored[:, rows], strict=True)
            part += [np.where(beyond, 0, tail[:, rows]) for tail, beyond in sides]
    return build_tails(training.tables, training.log_probs, parts, entries, slack)


@dataclass(frozen=True)
class GivenTails:
    """From ``samples_cdf``. An upper tail holds y's own mass, so it depends on whether y is a
    count, which only the new rows' likelihoods tell."""

    training: TrainingTables
    logliks: Sequence[Array]
    cdfs: Sequence[Array]
    places: Indices
    #: Threads may fill it twice, harmlessly.
    _built: dict[bool, Tails] = field(default_factory=dict)

    def __call__(self, discrete: bool) -> Tails:
        if discrete not in self._built:
            rounding = max(_EPSILON, *map(detect_rounding, self.cdfs), *self.training.roundings)
            parts = [
                [cdf, _upper_tail(loglik, cdf, discrete, rounding)]
                for loglik, cdf in zip(self.logliks, self.cdfs, strict=True)
            ]
            tables, log_probs = self.training.tables, self.training.log_probs
            entries = _entries(self.places)
            self._built[discrete] = build_tails(tables, log_probs, parts, entries, 4 * rounding)
        return self._built[discrete]


def _upper_tail(loglik: Array, cdf: Array, discrete: bool, rounding: float) -> Floats:
    above = np.subtract(1, cdf, dtype=np.float64)
    if discrete:
        return np.minimum(above + np.exp(loglik, dtype=np.float64), 1)

    def likelihood_is(tail: Array) -> Array:
        """The rows where it is so under every draw, as no density would be by chance."""

        def agree(draws: slice, rows: slice | Indices) -> Array:
            with np.errstate(over="ignore"):
                own, given = np.exp(loglik[draws, rows], dtype=np.float64), tail[draws, rows]
            return np.all(np.isclose(own, given, rtol=1e-9 + 100 * rounding, atol=0), axis=0)

        rows = np.flatnonzero(agree(slice(4), slice(None)))
        return rows[agree(slice(None), rows)]

    # These rows are censored from above, and the next are at an atom with nothing below it.
    above[:, likelihood_is(above)] = 0
    above[:, likelihood_is(cdf)] = 1
    return above
