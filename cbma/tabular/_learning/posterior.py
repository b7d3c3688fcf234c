"""The posterior of theta, and Newton's method on it, with the average information in place of the
Hessian (Gilmour, Thompson and Cullis, 1995)."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from cbma._conjugate.cholesky import cholesky, solve
from cbma._input.arrays import Floats, Indices
from cbma._runtime.threads import map_in_threads
from cbma.tabular._learning.columns import Columns, Inputs
from cbma.tabular._learning.prior import Prior
from cbma.tabular._learning.terms import Term, Terms

MOST_STEPS = 12
# It stops once a step promises less than this in log posterior for each row, which is about the
# part by which the step would shorten the sets.
_LEAST_GAIN = 1e-3
# No part of theta moves further than this in a step. A step that falls is tried shorter.
_LONGEST_STEP, _SHORTENINGS = 2.5, (1, 1 / 3, 1 / 9, 1 / 27)
# With fewer rows, a term is done before a thread could start.
_THREADED_ROWS = 400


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
