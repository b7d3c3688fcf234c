"""Draws subsets of terms from their posterior, where there are too many to fit them all.

The best few would not do: they lack the models that win once a row is left out, and so flatter the
training rows. That row's m(D with the new row in its place) / m(D) is a posterior mean, which draws
estimate. So a subset's weight in the average is how often it was drawn.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import cbma._linear.gibbs as gibbs
from cbma._conjugate.linear_fit import RANK_TOLERANCE, GPrior, Prior, column_norms
from cbma._conjugate.transforms import Response
from cbma._input.arrays import Array, Floats, Indices
from cbma._linear.spaces import BetaBinomial
from cbma._native.simd import PADDING
from cbma._runtime.call import progress_bar
from cbma._runtime.resources import require_memory
from cbma._warnings import EvidenceWarning, warn

# At most 256 models. `make guarantees` measures the coverage that they give.
_CHAINS, _BURN_IN, _KEPT = 32, 15, 8
# An inclusion probability is then within 0.02 by four standard errors.
_STANDARD_ERROR = 0.005
# Chains that still disagree stop after weighing this many flips each, in some tens of seconds.
_MOST_FLIPS = 2**19

#: How often a subset was drawn, which response it has, and its terms.
Draw = tuple[int, int, list[int]]


def _canonical_order(units: Floats, y: Floats, owners: Indices, names: Sequence[str]) -> Indices:
    """Of the terms, by what no order or unit of rows and columns changes. The second part tells
    apart those that tie on a y of few values."""
    fit = y @ units
    strengths = np.abs(fit + (units @ fit) @ units / len(owners))
    return np.lexsort((np.array(names), -np.bincount(owners, strengths).round(9)))


@dataclass(frozen=True)
class Posterior:
    """Over subsets of T terms, and R responses. gibbs.pyx has the formula."""

    #: (T,) the terms, in the order that the chains visit them.
    terms: Indices
    #: (D + R, rows) their columns, those always kept, and the responses, less the intercept's fit.
    #: Zeros pad them for the vector routines.
    columns: Floats
    #: (T + 2,) where each term's columns start, and those always kept, and the responses.
    starts: Indices
    #: (D + R,) each one's square with any ridge, which is 1 unless it is constant; and its cost.
    squares: Floats
    costs: Floats
    is_ridge: bool
    #: (R,)
    offsets: Floats
    bases: Floats
    power: float
    #: (T + 1,) of a subset with so many terms.
    log_priors: Floats
    most_columns: int

    @classmethod
    def of(
        cls,
        matrix: Array,
        owners: Indices,
        names: Sequence[str],
        kept: Sequence[int],
        y: Floats,
        responses: Sequence[Response],
        prior: Prior,
        sizes: BetaBinomial | None,
    ) -> "Posterior":
        """``owners`` is each column's term, and ``sizes`` is None for a uniform prior."""
        (rows, width), is_ridge = matrix.shape, not isinstance(prior, GPrior)
        require_memory(32.0 * rows * width, f"Drawing subsets of {width:,} columns", "Use fewer.")
        table: Any = np.column_stack([matrix, *(response.forward(y) for response in responses)])
        ridge, roundings = getattr(prior, "scale", np.inf) ** -2, column_norms(table)
        table -= table.mean(axis=0) * (1 - np.sqrt(ridge / (rows + ridge)))
        norms: Any = np.hypot(
            column_norms(table), np.sqrt(ridge) * (np.arange(len(table.T)) < width)
        )
        squares = (norms > np.maximum(RANK_TOLERANCE * roundings, 1e-300)).astype(np.float64)
        norms = np.where(squares > 0, norms, 1)
        table *= squares / norms

        order = _canonical_order(table[:, :width], table[:, width], owners, names)
        terms = order[~np.isin(order, kept)]
        turns = np.full(len(names), len(terms))
        turns[terms] = np.arange(len(terms))
        places = np.r_[np.argsort(turns[owners], kind="stable"), width : len(table.T)]
        starts = np.r_[0, np.bincount(turns[owners], minlength=len(terms) + 1).cumsum()]
        # The chains need only the columns' products.
        table = np.linalg.qr(table, mode="r") if rows > len(places) else table

        if isinstance(prior, GPrior):
            g, df = prior.g or rows, rows - 1.0
            costs, bases = np.full(len(places), np.log1p(g) / 2), np.full(len(responses), 1 / g)
        else:
            df = 2 * prior.a + rows
            costs, bases = np.log(prior.scale * norms[places]), 2 * prior.b / norms[width:] ** 2
        jacobians = np.array([response.log_jacobian(y).sum() for response in responses])
        offsets: Array = (1 - (not is_ridge) / rows) * jacobians - df * np.log(norms[width:])
        counts = np.arange(len(terms) + 1)
        log_priors = (
            np.zeros(len(counts)) if sizes is None else sizes._log_probs(counts, len(terms))
        )
        # Any model that fits every row has the evidence of the empty one, and there may be many.
        most = width if width < rows - 1 else max(rows + (own := width - starts[-2]), 2 * own) // 2
        return cls(
            terms=terms,
            columns=np.pad(
                np.ascontiguousarray(table.T[places]), [(0, 0), (0, -len(table) % PADDING)]
            ),
            starts=starts,
            squares=squares[places],
            costs=costs,
            is_ridge=is_ridge,
            offsets=offsets,
            bases=bases,
            power=df / 2,
            log_priors=log_priors,
            most_columns=min(most, width),
        )


class _Chains:
    def __init__(self, posterior: Posterior, n_threads: int) -> None:
        """Chain c starts from c terms, so that those that agree do not do so by a shared start."""
        rng, terms = np.random.default_rng(0), len(posterior.terms)
        self.states = np.zeros((_CHAINS, _KEPT, terms + 1), np.int16)
        for chain, state in enumerate(self.states[:, -1]):
            state[rng.choice(terms, min(chain, terms), replace=False)] = 1
        self.seeds = rng.integers(2**64, size=_CHAINS, dtype=np.uint64)
        room, threads = posterior.most_columns + len(posterior.bases), min(n_threads, _CHAINS)
        size = 8.0 * threads * room * (2 * room + len(posterior.columns))
        require_memory(size, f"Drawing subsets of {terms:,} terms", "Use fewer, or fewer threads.")
        self.workers: list[Any] = [gibbs.Chain(posterior) for _ in range(threads)]

    def advance(self, sweeps: int) -> Floats:
        """(chains, T) sums over the sweeps of each term's chance of being in."""
        sums, step = [], len(self.workers)
        with progress_bar(_CHAINS, None, "chains") as count:
            for run in (slice(first, first + step) for first in range(0, _CHAINS, step)):
                sums.append(gibbs.advance(self.workers, self.states[run], self.seeds[run], sweeps))
                count(len(sums[-1]))
        return np.vstack(sums)


def draw_subsets(posterior: Posterior, n_threads: int) -> list[Draw]:
    """The distinct ones, most often drawn first."""
    chains = _Chains(posterior, n_threads)
    chains.advance(_BURN_IN + _KEPT)
    states = chains.states.reshape(_CHAINS * _KEPT, -1)
    counts = Counter((s[-1], *posterior.terms[np.flatnonzero(s[:-1])]) for s in states)
    return [(count, int(s[0]), sorted(map(int, s[1:]))) for s, count in counts.most_common()]


def inclusion_probs(posterior: Posterior, n_threads: int, names: Sequence[Any]) -> Floats:
    """Of every term, from each flip's conditional probability. That takes far longer chains than
    sets do, so they run until they agree."""
    chains, sweeps = _Chains(posterior, n_threads), _BURN_IN + _KEPT
    chains.advance(sweeps)
    sums = chains.advance(sweeps)
    while True:
        errors = sums.std(axis=0, ddof=1) / sweeps / np.sqrt(_CHAINS)
        if errors.max() <= _STANDARD_ERROR or 2 * sweeps * len(errors) > _MOST_FLIPS:
            break
        sums, sweeps = sums + chains.advance(sweeps), 2 * sweeps
    if errors.max() > 2 * _STANDARD_ERROR:
        warn(
            EvidenceWarning,
            f"After {sweeps:,} sweeps the chains still disagree: the inclusion probability of "
            f"column {names[posterior.terms[errors.argmax()]]!r} has a standard error of "
            f"{errors.max():.2f}. Drop some of the columns that nearly repeat others.",
        )
    probs = np.ones(len(names))
    probs[posterior.terms] = sums.mean(axis=0) / sweeps
    return probs
