"""Learns theta, the logs of the terms' weights. docs/method.md has the equations (L1) to (L7).

theta has seen the training y, so their scores flatter them, and 90% sets would cover 0.85 at 50
rows. The infinitesimal jackknife (Giordano and others, 2019) says how much worse a row would have
been predicted, had theta been learned without it.
"""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from cbma._conjugate.decomposition import cholesky, inverse, solve
from cbma._conjugate.transforms import RESPONSES, Responses, Transform, allows
from cbma._input.arrays import Floats, Indices, is_constant
from cbma._runtime.call import progress_bar
from cbma._runtime.resources import map_in_threads
from cbma._tabular.covariance import Covariance, require_room_to_fit
from cbma._tabular.outliers import Residuals, find_suspects
from cbma._tabular.table import shuffled
from cbma._tabular.terms import (
    SHARED,
    Columns,
    Inputs,
    Kind,
    Term,
    Terms,
    totals_by,
    weighed_columns,
)
from cbma._tabular.training import Training

# studies/constants.py shows what those do that move the sets.
# From here, learning gave sets as short as thousands of fixed models did, on 12 public tables.
FEWEST_ROWS = 19
# A step costs the cube of the rows, and of the columns.
MOST_ROWS, MOST_COLUMNS = 1000, 400
# A smaller group has no rows to spare from its ranking: at 50 its least alpha is 0.02.
_SPARING_GROUP = 100
# By ``Kind``. The first four are less the log of the number of columns.
_MEANS = np.array([0.3, 0.5, -1.0, -1.5, 1.0, 0.0])
# The standard deviations of what all the signal shares, a kind does and a column does; and of what
# is a weight's own.
_SIGNAL, _KIND, _COLUMN, _OWN = 2.0, 1.5, 1.8, 1.0
# That of a slope of the noise. Past this many columns, the slopes share a fixed variance.
_NOISE, _NOISY_COLUMNS = 0.3, 10
# A cycle of a date starts with a thousandth of a column's weight, since most dates have none. A
# hundredth lengthens their sets by up to 3%.
_LOG_CYCLE = np.log(1e-3)
# From this many rows, the optimiser starts where one on a third of them ends. On public tables of
# 1,000 rows that saves a fifth of its time, and a half or a quarter does much the same.
_MANY_ROWS = 600
MOST_STEPS = 12
# It stops once a step promises less than this in log posterior for each row, which is about the
# part by which the step would shorten the sets.
_LEAST_GAIN = 1e-3
# No part of theta moves further than this in a step. A step that falls is tried shorter.
_LONGEST_STEP, _SHORTENINGS = 2.5, (1, 1 / 3, 1 / 9, 1 / 27)
# With fewer rows, a term is done before a thread could start.
_THREADED_ROWS = 400
# Without a row, H loses about this share of the row's leverage, but must keep some of it. The
# share is what made plain sets cover as fixed covariances' do; 0.5 covers most of a point less.
_LEVERAGE_SHARE, _LEAST_KEPT = 0.75, 0.3
# A residual is not raised past this share of the sum of squares, which it may never exceed.
_MOST_SHARE = 0.9


def choose_subsample(training: Training) -> Indices:
    """The rows to learn from, or none. With ``reference`` coverage is guaranteed, so they leave
    the ranking, which only a long table can afford."""
    rows, count, groups = np.arange(n := len(training.y)), min(n, MOST_ROWS), training.groups
    if training.reference is not None:
        rows = rows[np.take(groups.sizes, groups.codes) >= _SPARING_GROUP]
        count = min(len(rows) // 2, count) * training.is_long
    if count < FEWEST_ROWS or len(training.names) > MOST_COLUMNS or not training.given.learn:
        return rows[:0]
    if count == len(rows):
        return rows
    return np.sort(training.order[np.isin(training.order, rows)][:count])


def _freedom(squares: Floats, columns: int) -> Floats:
    """f, for the inputs whose centred squares these are. It is near zero where few rows carry an
    input, or the columns are many. Without it, wide tables cover as little as 0.80."""
    rows = squares.sum(axis=0) ** 2 / np.maximum(np.square(squares).sum(axis=0), 1e-20)
    rows = np.minimum(rows, len(squares) / 2)
    return np.asarray(rows / (rows + columns / 2))


class Prior(NamedTuple):
    mean: Floats
    #: Q
    precision: Floats
    #: (starts, p) a column's full weight for one cycle or for all, and elsewhere -inf. From so
    #: little as the mean gives them, the optimiser could not tell that they matter.
    with_cycles: Floats

    @classmethod
    def of(cls, columns: Columns, rows: Inputs) -> "Prior":
        count, by_kind = int(np.count_nonzero(~columns.is_cycle)), weighed_columns(columns)
        kind = np.arange(len(Kind)).repeat([len(own) for own in by_kind])
        column, is_noise = np.concatenate(by_kind), kind == Kind.NOISE
        squares = np.square(rows.lines - rows.lines.mean(axis=0)) @ totals_by(
            columns.owners, columns.count
        )
        free = np.where(column == SHARED, 0, _freedom(squares, count)[column])
        own = _OWN**2 * free + 1e-4
        of_noise = _NOISE**2 * min(1, _NOISY_COLUMNS / count)
        own[is_noise] = of_noise * _freedom(np.square(rows.noise), count) + 1e-8
        is_signal = ~is_noise & (kind != Kind.DISTANCE)
        covariance = np.diag(own) + _COLUMN**2 * free * (column[:, None] == column)
        covariance += _KIND**2 * ((kind[:, None] == kind) & ~is_noise)
        covariance += _SIGNAL**2 * (is_signal[:, None] & is_signal)
        mean = _MEANS[kind] - np.log(count) * (kind < Kind.AMPLITUDE)
        mean += _LOG_CYCLE * (columns.is_cycle[column] & (column != SHARED))
        raised = column == np.flatnonzero(columns.is_cycle)[:, None]
        raised = np.vstack([raised, raised.any(axis=0)]) if len(raised) > 1 else raised
        return cls(mean, inverse(covariance), np.where(raised, mean - _LOG_CYCLE, -np.inf))


@dataclass(frozen=True)
class Point:
    """One theta, and the fit of each response under it."""

    theta: Floats
    #: The log posterior, under the likeliest response.
    log_posterior: float
    terms: Terms
    #: The Cholesky factor of C, until ``A`` overwrites it; and C^-1 1.
    root: Floats
    ones: Floats
    #: (responses,) and (responses, n): the log evidence, S, and r = A z.
    log_evidence: Floats
    squares: Floats
    residuals: Floats

    @functools.cached_property
    def A(self) -> Floats:
        """(L2)"""
        lower = lapack.dpotri(self.root, lower=True, overwrite_c=True)[0]
        lower = blas.dsyr(-1 / self.ones.sum(), self.ones, lower=True, a=lower, overwrite_a=True)
        A = np.add(lower.T, lower, order="C")
        A.flat[:: len(A) + 1] /= 2
        return np.asarray(A)


@dataclass(frozen=True)
class Slopes:
    """The posterior's shape at a point, as in (L4)."""

    point: Point
    #: (n,) of the likeliest response, in units of its noise.
    r: Floats
    #: (n, p) and (p,), where U_j = C_j r.
    AU: Floats
    rU: Floats
    gradient: Floats
    H: Floats


class Posterior:
    def __init__(self, columns: Columns, rows: Inputs, z: Floats, log_jacobians: Floats) -> None:
        """``z`` and ``log_jacobians`` are (responses, n)."""
        self.columns, self.rows, self.prior = columns, rows, Prior.of(columns, rows)
        self.df = z.shape[1] - 1
        self.targets = np.vstack([np.ones(z.shape[1]), z - z.mean(axis=1, keepdims=True)])
        self.log_jacobians = log_jacobians

    def of_rows(self, rows: Indices) -> "Posterior":
        """Given only these."""
        inputs = Inputs(*(part[rows] for part in vars(self.rows).values()))
        return Posterior(self.columns, inputs, self.targets[1:, rows], self.log_jacobians[:, rows])

    def at(self, theta: Floats) -> Point:
        """Raises ``LinAlgError`` where float64 cannot hold C."""
        terms, z = Terms.at(self.columns, self.rows, theta), self.targets[1:]
        C = np.zeros((self.df + 1, self.df + 1))
        for term in terms:
            term.add_to(C)
        root = cholesky(C)
        solved = lapack.dpotrs(root, self.targets.T, lower=True)[0].T
        ones, total = solved[0], solved[0].sum()
        # (L2)
        residuals = solved[1:] - (z @ ones / total)[:, None] * ones
        squares = np.vecdot(residuals, z)
        if not ((squares > 1e-280) & (squares < 1e280)).all():
            raise np.linalg.LinAlgError("The sum of squares is beyond float64.")
        constant = -np.log(root.diagonal()).sum() - np.log(total) / 2
        log_evidence = constant - self.df / 2 * np.log(squares)
        log_evidence += self.df * self.log_jacobians.mean(axis=1)
        offset = theta - self.prior.mean
        log_posterior = log_evidence.max() - offset @ self.prior.precision @ offset / 2
        return Point(theta, log_posterior, terms, root, ones, log_evidence, squares, residuals)

    def start(self, theta: Floats | None = None) -> Point:
        """The highest of the prior's mean, ``theta``, and that with the cycles of dates raised. A
        theta from a few rows can be far lower than the mean, and too far off to recover from."""
        given = [self.prior.mean, *([] if theta is None else [theta])]
        points = map(self.at, [*given, *np.maximum(given[-1], self.prior.with_cycles)])
        return max(points, key=lambda point: point.log_posterior)

    def slopes(self, point: Point, n_threads: int = 1) -> Slopes:
        best, A, Q = point.log_evidence.argmax(), point.A, self.prior.precision
        r = point.residuals[best] * np.sqrt(self.df / point.squares[best])
        # (L4)

        def of_term(term: Term) -> tuple[Floats, Floats, Floats]:
            own = term.slopes(r)
            return own.T, (A @ own).T, term.traces(A)

        threads = n_threads if len(r) >= _THREADED_ROWS else 1
        parts = zip(*map_in_threads(of_term, point.terms, threads), strict=True)
        U, AU, traces = (np.concatenate(part).T for part in parts)
        rU = r @ U
        gradient = (rU - traces) / 2 - Q @ (point.theta - self.prior.mean)
        H = (U.T @ AU - np.outer(rU, rU / self.df)) / 2 + Q
        return Slopes(point, r, AU, rU, gradient, H)

    def _curvature(self, here: Slopes) -> Floats:
        """H, with the bend that comes of taking the weights' logs, without which steps overshoot.
        That is left out where it is negative, which keeps the matrix definite."""
        of_evidence = here.gradient + self.prior.precision @ (here.point.theta - self.prior.mean)
        of_evidence[len(of_evidence) - self.rows.noise.shape[1] :] = 0
        return here.H + np.diag(np.maximum(-of_evidence, 0) / 2)

    def _higher(self, here: Slopes) -> Point | None:
        """After one step, unless that would gain too little."""
        step = solve(self._curvature(here), here.gradient)
        if not here.gradient @ step / 2 >= _LEAST_GAIN * self.df:
            return None
        step *= min(1, _LONGEST_STEP / np.abs(step).max())
        for share in _SHORTENINGS:
            try:
                there = self.at(here.point.theta + share * step)
            except np.linalg.LinAlgError:
                continue
            if there.log_posterior > here.point.log_posterior:
                return there
        return None

    def optimise(
        self, start: Point, advance: Callable[[int], object], n_threads: int = 1
    ) -> Slopes:
        here = self.slopes(start, n_threads)
        for _ in range(MOST_STEPS):
            if (there := self._higher(here)) is None:
                break
            here = self.slopes(there, n_threads)
            advance(1)
        return here


def density_slopes(top: Slopes) -> Floats:
    """(n, p) g: the slope in theta of each row's log density, given the other rows (L5)."""
    a, r = top.point.A.diagonal(), top.r
    diagonals = top.point.terms.diagonals(top.point.A)
    squares = r**2 / a
    g = (r / a)[:, None] * top.AU - ((1 + squares) / (2 * a))[:, None] * diagonals
    return np.asarray(g - np.outer(squares - 1, top.rU / (2 * (len(r) - 1))))


def optimism(top: Slopes) -> Floats:
    """(n,) how much lower each row's log density would be, had theta not seen it (L6)."""
    g = density_slopes(top)
    moves, spreads = np.split(solve(top.H, np.concatenate([g, top.AU]).T).T, 2)
    leverages = np.vecdot(spreads, top.AU) / top.point.A.diagonal()
    kept = np.maximum(1 - _LEVERAGE_SHARE * leverages, _LEAST_KEPT)
    return np.asarray(np.vecdot(moves, g) / kept)


def corrections(top: Slopes) -> Floats:
    """(n,) the factors of the residuals that lower the densities by that much (L7)."""
    squares = np.maximum(top.r**2 / top.point.A.diagonal(), 1e-12)
    return np.asarray(np.sqrt(1 + np.clip(2 * optimism(top) / squares, 0, 1)))


def corrected(residuals: Floats, complements: Floats, squares: Floats, factors: Floats) -> Floats:
    """The arguments broadcast with one another."""
    sizes = np.abs(residuals)
    most = np.maximum(np.sqrt(_MOST_SHARE * squares * complements), sizes)
    return np.asarray(np.copysign(np.minimum(sizes * factors, most), residuals))


def _suspects(posterior: Posterior, point: Point, y: Floats) -> Indices:
    w = point.terms.noise.variances**-0.5
    fits = point.log_evidence, point.squares, point.residuals / w, point.A.diagonal() / w**2, w
    return find_suspects(Residuals(y, *fits, posterior.log_jacobians))


def _rough_theta(posterior: Posterior, rows: Indices, y: Floats) -> Floats:
    few = posterior.of_rows(rows)
    if len(suspects := _suspects(few, start := few.start(), y[rows])):
        few = posterior.of_rows(np.delete(rows, suspects))
        start = few.start()
    return few.optimise(start, lambda steps: None).point.theta


def _start(
    training: Training, subsample: Indices, transforms: Sequence[Transform]
) -> tuple[Posterior, Point]:
    if is_constant(y := training.y[subsample]):
        raise np.linalg.LinAlgError("The subsample has one y.")
    responses, rows = Responses.of(y, transforms, training.given.score), training.scaled(subsample)
    # A step holds about a dozen arrays over the rows' features, and as many over pairs of rows.
    width = len(rows.owners) + 14 * rows.plain.shape[1]
    require_room_to_fit(8.0 * 12 * len(y) * (width + len(y)), rows)
    possible = responses.z[: responses.possible], responses.log_jacobians[: responses.possible]
    posterior = Posterior(*Columns.with_noise(rows), *possible)
    if len(y) >= _MANY_ROWS:
        third = shuffled(training.cells.take(subsample), training.names, y)[: len(y) // 3]
        with suppress(np.linalg.LinAlgError):
            if not is_constant(y[third]):
                return posterior, posterior.start(_rough_theta(posterior, third, y))
    return posterior, posterior.start()


def learn(training: Training, subsample: Indices, outliers: Indices, n_threads: int) -> Covariance:
    """Raises ``LinAlgError`` where that fails in float64."""
    subsample = np.setdiff1d(subsample, outliers, assume_unique=True)
    # Where the subsample is not ranked, theta must owe nothing to the rows that are.
    y = np.delete(training.y, outliers) if training.reference is None else training.y[subsample]
    transforms = [transform for transform in RESPONSES if allows(transform.power, y).all()]
    posterior, start = _start(training, subsample, transforms)
    if len(suspects := _suspects(posterior, start, training.y[subsample])):
        subsample = np.delete(subsample, suspects)
        posterior, start = _start(training, subsample, transforms)
    with progress_bar(MOST_STEPS, None, "steps") as advance:
        top = posterior.optimise(start, advance, n_threads)
    theta, factors = top.point.theta, corrections(top)
    return Covariance("learned", posterior.columns, theta, subsample=subsample, corrections=factors)


def recall(training: Training, subsample: Indices, cache: dict[str, Any]) -> Covariance:
    """What an earlier fit learned."""
    theta, rows, factors = cache["theta"], np.asarray(cache["subsample"]), cache["corrections"]
    if np.isin(rows, subsample).all() and 0 < len(rows) == len(factors):
        columns = Columns.with_noise(training.scaled(rows))[0]
        fits = len(theta) == sum(map(len, weighed_columns(columns)))
        if fits and (np.abs(theta) < 100).all() and ((factors >= 1) & (factors < 2)).all():
            return Covariance("learned", columns, theta, subsample=rows, corrections=factors)
    raise ValueError("its learned covariance does not fit its rows")
