"""Likelihood objects from other libraries, evaluated one candidate a row at a time."""

import copy
import functools
import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cbma._families.evaluators import NEED_TAILS, Evaluator, FamilyEvaluator
from cbma._families.family import Family, same_for_all_draws
from cbma._families.matching import censoring_flags, class_name
from cbma._families.wrappers import matching_family
from cbma._input.arrays import (
    Array,
    Floats,
    Indices,
    as_numbers,
    as_readable,
    first_where,
    library_of,
)
from cbma._input.loglik import type_rounding
from cbma._results.grid import Outcome
from cbma._warnings import RowError

_METHODS = ("logpmf", "logpdf", "log_prob")
_UNDERFLOW = -700
_UNSUPPORTED = (AttributeError, NotImplementedError)


class NoQuantilesError(TypeError):
    """Another library's object cannot be simulated."""


@dataclass(frozen=True)
class CensoredObject:
    """Another library's censored distribution, with the one that it censors."""

    whole: Any
    base: Any
    #: For the lower side and the upper, each row's limit; or whether it is censored at its own y.
    sides: tuple[Any, Any]
    by_flags: bool


def is_likelihood(value: object) -> bool:
    return any(callable(getattr(value, method, None)) for method in _METHODS)


def evaluator_of(likelihood: Any, what: str) -> Evaluator:
    if isinstance(likelihood, Family):
        return FamilyEvaluator(likelihood, what)
    if (flags := censoring_flags(likelihood)) is not None:
        likelihood = CensoredObject(likelihood, likelihood.base_dist, flags, by_flags=True)
    if isinstance(likelihood, CensoredObject):
        return _censored_evaluator(likelihood, what)
    if not is_likelihood(likelihood):
        raise TypeError(
            f"{what} is a {type(likelihood).__name__}, but must be a likelihood object: a family "
            "such as cbma.Normal(loc, scale), or anything with logpdf, logpmf or log_prob."
        )
    family = matching_family(likelihood)
    return ObjectEvaluator(likelihood, what) if family is None else FamilyEvaluator(family, what)


def _censored_evaluator(given: CensoredObject, what: str) -> Evaluator:
    base = evaluator_of(given.base, what)
    by_row = (same_for_all_draws(np.asarray(side), f"{what}'s censoring") for side in given.sides)
    sides = np.array(np.broadcast_arrays(*by_row, np.empty(base.rows))[:2], dtype=np.float64)
    base = base.expand(base.draws, sides.shape[1])
    if not given.by_flags:
        return CensoredEvaluator(given.whole, base, sides)
    base.censor = functools.partial(_censored_by_flags, given.whole, sides != 0)
    return base


def _censored_by_flags(whole: Any, flags: Array, base: Evaluator, y: Floats) -> Evaluator:
    limits = np.where(flags, y, [[-np.inf], [np.inf]])
    return CensoredEvaluator(whole, base, limits).expand(base.draws, base.rows)


def _is_discrete(likelihood: Any) -> bool:
    """SciPy's objects have both logpdf and logpmf, so they are asked another way."""
    if library_of(likelihood) == "scipy":
        kinds = type(getattr(likelihood, "dist", likelihood)).__mro__
        return any("discrete" in kind.__name__.lower() for kind in kinds)
    with suppress(*_UNSUPPORTED):
        return bool(likelihood.support.is_discrete)
    return hasattr(likelihood, "logpmf") and not hasattr(likelihood, "logpdf")


def _unvalidated(distribution: Any) -> Any:
    """A PyTorch distribution may refuse a value that its own transforms have rounded."""
    if library_of(distribution) != "torch":
        return distribution
    own = copy.copy(distribution)
    own._validate_args = False
    if "base_dist" in vars(own):
        own.base_dist = _unvalidated(own.base_dist)
    return own


class _TransformedSupport:
    """NumPyro and PyTorch give the last transform's whole range, whatever the base's support is."""

    def __init__(self, distribution: Any) -> None:
        self.base, self.transforms = support_of(distribution.base_dist), distribution.transforms

    def _forward(self, value: Any) -> Any:
        return functools.reduce(lambda own, transform: transform(own), self.transforms, value)

    def check(self, value: Any) -> Any:
        for transform in reversed(self.transforms):
            value = transform.inv(value)
        return self.base.check(value)

    def feasible_like(self, value: Any) -> Any:
        return self._forward(self.base.feasible_like(value))


def support_of(distribution: Any) -> Any:
    if class_name(distribution) == "TransformedDistribution":
        return _TransformedSupport(distribution)
    return getattr(distribution, "support", None)


class ObjectEvaluator(Evaluator):
    opaque = True

    def __init__(self, likelihood: Any, what: str) -> None:
        self.likelihood, self.what = _unvalidated(likelihood), what
        discrete = _is_discrete(likelihood)
        methods = _METHODS if discrete else _METHODS[1:]
        self.method = next(getattr(self.likelihood, m) for m in methods if hasattr(likelihood, m))
        probe = self._log_density(np.ones(1))
        if probe.ndim == 0 or probe.ndim > 3:
            raise ValueError(
                f"{what} gives log-likelihoods of shape {probe.shape}, but must give one for each "
                "draw and row, not summed over rows."
            )
        signed = discrete and bool(np.any(self._log_density(-np.ones(1)) > -np.inf))
        self.outcome = Outcome(discrete=discrete, counts=discrete, signed=signed)
        self.draws, self.rows = math.prod(probe.shape[:-1]), probe.shape[-1]
        self.draw_shape = probe.shape[:-1] if probe.ndim == 3 else ()
        self.rounding, self.row_bytes = type_rounding(probe), 64.0 * self.draws
        if not callable(getattr(likelihood, "sf", None)):
            self.tail_slack = 4 * max(self.rounding, float(np.finfo(np.float64).eps))

    def _native(self, y: Floats) -> Any:
        if library_of(self.likelihood) != "torch":
            return y
        import torch

        return torch.tensor(y)

    def _in_support(self, y: Floats) -> tuple[Any, Array]:
        """y with a possible value in place of each that is not, and where none was needed."""
        value, support = self._native(y), support_of(self.likelihood)
        inside = support.check(value)
        if library_of(self.likelihood) == "torch" and not inside.all():
            import torch

            with torch.random.fork_rng(devices=[]):
                value = torch.where(inside, value, self.likelihood.sample())
        elif not inside.all():
            value = np.where(inside, value, support.feasible_like(value))
        return value, np.asarray(inside)

    def _log_density(self, y: Floats) -> Array:
        """NumPyro and PyTorch give NaN or an error outside the support, where -inf is meant."""
        if not hasattr(getattr(self.likelihood, "support", None), "check"):
            return as_numbers(self.method(self._native(y)), self.what)
        value, inside = self._in_support(y)
        loglik = as_numbers(self.method(value), self.what)
        return np.where(inside, loglik, loglik.dtype.type(-np.inf))

    def _by_draw(self, values: Any) -> Array:
        array = np.atleast_2d(as_numbers(values, self.what))
        return array.reshape(math.prod(array.shape[:-1]), array.shape[-1])

    def take(self, row_slice: slice) -> "ObjectEvaluator":
        assert row_slice == slice(0, self.rows)
        return self

    def source(self, values: Floats, points: slice, with_atoms: bool = True) -> Array:
        return self.capped_loglik(values[:, 0])[:, :, None]

    @np.errstate(over="ignore")
    def loglik(self, y: Floats, point: int) -> Array:
        loglik = as_readable(self._by_draw(self._log_density(np.array(y))))
        if np.isnan(loglik).any():
            # A formula may give 0 times infinity at the very edge of its support.
            step = 1e-6 * np.abs(y) + 1e-30
            beside = [self._by_draw(self._log_density(y + own)) for own in (-step, step)]
            at_edge = np.isnan(loglik) & np.isneginf(beside).any(axis=0)
            loglik = np.where(at_edge, loglik.dtype.type(-np.inf), loglik)
        if loglik.shape[1] != self.rows:
            raise ValueError(f"{self.what} must give a log-likelihood for each row, not their sum.")
        return np.broadcast_to(loglik, (self.draws, self.rows))

    def cdf(self, y: Floats) -> Array | None:
        # Credible sets use the samplers' own densities, since many of those lack a cdf.
        own = library_of(self.likelihood) not in ("torch", "numpyro")
        own &= not getattr(self.likelihood, "is_traced", False)
        return self._cdf(y) if own and callable(getattr(self.likelihood, "cdf", None)) else None

    def _cdf(self, y: Floats) -> Array:
        if not hasattr(getattr(self.likelihood, "support", None), "check"):
            return self._by_draw(self.likelihood.cdf(y))
        y = np.floor(y) if self.outcome is not None and self.outcome.discrete else y
        value, inside = self._in_support(y)
        outside = np.asarray(y) > as_numbers(value, self.what)
        return self._by_draw(
            np.where(inside, as_numbers(self.likelihood.cdf(value), self.what), outside)
        )

    def _require_not_periodic(self) -> None:
        name = getattr(getattr(self.likelihood, "dist", None), "name", None)
        if name == "vonmises" or (library_of(self.likelihood), class_name(self.likelihood)) == (
            "torch",
            "VonMises",
        ):
            raise TypeError(
                f"{self.what} is a von Mises distribution, whose density repeats along the whole "
                "line. Pass a y_grid that spans the one turn in which y lies."
            )

    def require_tails(self) -> None:
        self._require_not_periodic()
        try:
            self._cdf(np.ones(1))
        except _UNSUPPORTED:
            raise TypeError(
                f"{self.what} is a {type(self.likelihood).__name__} with no distribution function "
                f"(cdf). {NEED_TAILS} one. Use a built-in family."
            ) from None

    # A scan goes far out, where a formula may overflow on its way to the right answer.
    @np.errstate(over="ignore")
    def tail(self, y: Floats, upper: bool) -> Array:
        if upper and self.outcome is not None and self.outcome.discrete:
            y = np.ceil(y) - 1
        if upper and not self.tail_slack:
            tail = self._by_draw(self.likelihood.sf(y))
        else:
            tail = 1 - self._cdf(y).astype(np.float64) if upper else self._cdf(y)
        if np.isnan(tail).any():
            # A formula may cancel to NaN far out, where the density's slope shows which end it is.
            here, further = self.loglik(y, 0), self.loglik(y + 1e-6 * (1 + np.abs(y)), 0)
            is_right = np.where(here == further, y > 0, further < here)
            tail = np.where(np.isnan(tail) & (here < _UNDERFLOW), is_right != upper, tail)
        if (place := first_where(tail, lambda p: ~(np.abs(p - 0.5) <= 0.5 + 1e-6))) is not None:
            raise RowError(
                f"{self.what} has a distribution function of {tail[place]:g} at draw {place[0]},",
                place[1],
                ". It must lie from 0 to 1.",
            )
        return np.broadcast_to(tail, (self.draws, self.rows))

    def limits(self) -> tuple[Any, Any]:
        assert self.outcome is not None
        support = getattr(self.likelihood, "support", None)
        lowest, highest = self.outcome.everything
        if library_of(self.likelihood) == "scipy" and callable(support):
            lowest, highest = support()
        else:
            lowest = getattr(support, "lower_bound", lowest)
            highest = getattr(support, "upper_bound", highest)
        return self._by_draw(lowest).min(axis=0), self._by_draw(highest).max(axis=0)

    def variates(self, draws: Indices, levels: Floats) -> Floats:
        """The object takes one level for each draw, so a repeated draw needs another call."""
        result, pending = np.empty((len(draws), self.rows)), np.arange(len(draws))
        while len(pending):
            first = pending[np.unique(draws[pending], return_index=True)[1]]
            table = np.full((self.draws, self.rows), 0.5)
            table[draws[first]] = levels[first]
            table = table.reshape(*self.draw_shape, self.rows) if self.draw_shape else table
            try:
                quantile = getattr(self.likelihood, "ppf", None) or self.likelihood.icdf
                result[first] = self._by_draw(quantile(self._native(table)))[draws[first]]
            except _UNSUPPORTED:
                raise NoQuantilesError(
                    f"{self.what} is a {type(self.likelihood).__name__} with no quantile function "
                    "(ppf or icdf), so it gives no draws, and no mean unless it has one of its own."
                ) from None
            pending = np.setdiff1d(pending, first)
        return result

    def mean(self) -> Array:
        with suppress(*_UNSUPPORTED):
            mean = self.likelihood.mean
            return self._by_draw(mean() if callable(mean) else mean)
        return super().mean()

    def spread(self) -> tuple[Array, Array] | None:
        """From quantiles, or else moments, whichever the object has finite values for."""
        self._require_not_periodic()
        for measure in (self._quantile_spread, self._moment_spread):
            with suppress(*_UNSUPPORTED, ImportError):
                centre, width = measure()
                if self.outcome is not None and self.outcome.discrete:
                    width = np.maximum(width, 1.0)
                if np.isfinite(centre).all() and np.isfinite(width).all() and (width > 0).all():
                    return centre.astype(np.float64), width.astype(np.float64)
        return None

    def _quantiles(self, *levels: float) -> list[Array]:
        quantile = getattr(self.likelihood, "ppf", None) or self.likelihood.icdf
        return [self._by_draw(quantile(self._native(np.array([level])))) for level in levels]

    def tail_points(self) -> list[Array]:
        with suppress(*_UNSUPPORTED, ImportError):
            return self._quantiles(0.001, 0.02, 0.98, 0.999)
        return []

    def _quantile_spread(self) -> tuple[Array, Array]:
        low, middle, high = self._quantiles(0.16, 0.5, 0.84)
        return middle, (high - low) / 2

    def _moment_spread(self) -> tuple[Array, Array]:
        mean, variance = (
            self._by_draw(moment() if callable(moment) else moment)
            for moment in (self.likelihood.mean, self.likelihood.variance)
        )
        return mean, np.sqrt(variance)


class CensoredEvaluator(ObjectEvaluator):
    """The likelihoods are the library's own. All else follows from ``base`` and the (2, m) ends."""

    def __init__(self, likelihood: Any, base: Evaluator, ends: Floats) -> None:
        super().__init__(likelihood, base.what)
        self.base, self.ends, self.tail_slack = base, ends, base.tail_slack

    def expand(self, draws: int, rows: int) -> Self:
        expanded = super().expand(draws, rows)
        expanded.base = self.base.expand(draws, rows)
        expanded.ends = np.broadcast_to(self.ends, (2, rows))
        return expanded

    def before_censoring(self) -> Evaluator:
        return self.base

    def censoring(self) -> Floats:
        finite = np.isfinite(self.ends)
        at = np.where(finite, self.ends, 1.0)
        chances = [self.base.tail(at[side], bool(side)).mean(axis=0) for side in (0, 1)]
        return np.array([self.ends, finite * np.array(chances)])

    def require_tails(self) -> None:
        self.base.require_tails()

    def tail(self, y: Floats, upper: bool) -> Array:
        lowest, highest = self.ends
        every, none = (y <= lowest, y > highest) if upper else (y >= highest, y < lowest)
        return np.where(every, 1.0, np.where(none, 0.0, self.base.tail(y, upper)))

    def limits(self) -> tuple[Any, Any]:
        lowest, highest = self.base.limits()
        return np.maximum(lowest, self.ends[0]), np.minimum(highest, self.ends[1])

    def atom_values(self) -> list[Floats]:
        return list(self.ends)
