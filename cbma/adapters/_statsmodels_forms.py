"""Each kind of statsmodels fit as a likelihood, with a unit-information prior.

A form maps points, whose prior is standard normal, to a likelihood object for some rows. The point
zero is the fit of a constant to y.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from cbma._families.classes import Bernoulli, Categorical, OrderedClasses, Ordinal
from cbma._families.counts import Binomial, NegativeBinomial, Poisson
from cbma._families.densities import Gamma, Normal
from cbma._families.family import Family
from cbma._families.wrappers import Restricted
from cbma._input.arrays import Floats

#: The offset, exposure, weights and trials that a fit has, for some rows.
Extras = Mapping[str, Floats]

_LOG_DISPERSION_SCALE = 4.0
_LOG_OVERDISPERSION_SCALE = 2.0


def _unit_axes(design: Floats, information: Any) -> tuple[Floats, Floats]:
    """Coefficients that make the linear predictor 1, and a root of n times the inverse of the
    Fisher information, given that of each row's linear predictor."""
    root = np.sqrt(np.broadcast_to(information, len(design)))
    scaled = root[:, None] * design
    norms = np.maximum(np.linalg.norm(scaled, axis=0), 1e-300)
    left, singular, right = np.linalg.svd(scaled / norms, full_matrices=False)
    kept = singular > 1e-12 * singular[0]
    inverse = right[kept].T / singular[kept] / norms[:, None]
    return inverse @ (root @ left[:, kept]), inverse * np.sqrt(len(design))


def _total_offset(extras: Extras) -> Any:
    with np.errstate(all="ignore"):
        return extras.get("offset", 0.0) + np.log(extras.get("exposure", 1.0))


class Form(ABC):
    #: The number of parameters.
    size: int

    @abstractmethod
    def distribution(self, points: Floats, design: Floats, extras: Extras) -> Family: ...


class GeneralisedLinear(Form):
    """``overdispersion`` is the power p in a free negative binomial's variance, mean + a mean^p."""

    def __init__(
        self,
        family: Any,
        design: Floats,
        y: Floats,
        extras: Extras,
        repeats: Floats,
        overdispersion: float | None,
    ) -> None:
        import statsmodels.api as sm

        self.family, self.kind, self.overdispersion = family, type(family).__name__, overdispersion
        trials, offset = extras.get("trials", 1.0), _total_offset(extras)
        rate = y / np.maximum(trials, 1)
        weights = repeats * extras.get("weights", 1.0) * trials
        level = float(family.link(np.array([np.average(rate, weights=weights)]))[0])
        if np.any(offset):
            options = {"offset": offset, "var_weights": weights}
            level = float(sm.GLM(rate, np.ones(len(y)), family, **options).fit().params[0])
        mean = family.link.inverse(level + offset + np.zeros(len(y)))
        self.free = self.kind in ("Gaussian", "Gamma")
        misfit = np.sum(weights * (rate - mean) ** 2 / family.variance(mean)) / repeats.sum()
        self.dispersion = misfit if self.free else 1.0
        variance = self.dispersion * family.variance(mean)
        if overdispersion is not None:
            self.dispersion = max((misfit - 1) / mean.mean() ** (overdispersion - 1), 0.01)
            variance = mean + self.dispersion * mean**overdispersion
        information = weights / repeats.mean() / (variance * family.link.deriv(mean) ** 2)
        constant, self.axes = _unit_axes(design, information)
        self.centre = level * constant
        self.size = self.axes.shape[1] + (self.free or overdispersion is not None)

    def distribution(self, points: Floats, design: Floats, extras: Extras) -> Family:
        linear = (self.centre + points[:, : self.axes.shape[1]] @ self.axes.T) @ design.T
        linear += _total_offset(extras)
        trials = [extras["trials"]] if "trials" in extras else []
        if self.kind == "Binomial" and type(self.family.link).__name__ == "Logit":
            return Binomial(*trials, logit=linear) if trials else Bernoulli(logit=linear)
        with np.errstate(all="ignore"):
            mean = self.family.link.inverse(linear)
        highest = 1 if self.kind == "Binomial" else 1e300
        lowest = {"Gaussian": -1e300, "Gamma": 1e-300}.get(self.kind, 0)
        valid = (lowest <= mean) & (mean <= highest)
        if valid.all():
            return self._of_mean(mean, points[:, -1:], extras)
        # A link such as the inverse can leave the family's range, where the likelihood is zero.
        stand_in = np.where(valid, mean, np.median(mean[valid]) if valid.any() else 0.5)
        return Restricted(self._of_mean(stand_in, points[:, -1:], extras), valid)

    def _of_mean(self, mean: Floats, last: Floats, extras: Extras) -> Family:
        if self.free:
            dispersion = (
                self.dispersion * np.exp(_LOG_DISPERSION_SCALE * last) / extras.get("weights", 1.0)
            )
            if self.kind == "Gaussian":
                return Normal(mean, np.sqrt(dispersion))
            return Gamma(1 / dispersion, 1 / (dispersion * mean))
        if self.kind == "Binomial":
            return Binomial(extras["trials"], mean) if "trials" in extras else Bernoulli(mean)
        if self.overdispersion is not None:
            alpha = self.dispersion * np.exp(_LOG_OVERDISPERSION_SCALE * last)
            scale = 1.0 if self.overdispersion == 2 else mean ** (2 - self.overdispersion)
            return NegativeBinomial(mean, scale / alpha)
        return (
            Poisson(mean)
            if self.kind == "Poisson"
            else NegativeBinomial(mean, 1 / self.family.alpha)
        )


class Multinomial(Form):
    def __init__(self, design: Floats, y: Floats) -> None:
        shares = np.bincount(y.astype(np.intp)) / len(y)
        constant, self.axes = _unit_axes(design, 1.0)
        self.centre = np.outer(constant, np.log(shares[1:] / shares[0]))
        # The inverse of one row's information about the logits against the first class.
        self.between_classes = np.linalg.cholesky(np.diag(1 / shares[1:]) + 1 / shares[0])
        self.size = self.axes.shape[1] * (len(shares) - 1)

    def distribution(self, points: Floats, design: Floats, extras: Extras) -> Family:
        standard = points.reshape(len(points), self.axes.shape[1], -1)
        logits = design @ (self.centre + self.axes @ standard @ self.between_classes.T)
        return Categorical(logit=np.pad(logits, ((0, 0), (0, 0), (1, 0))))


class Ordered(Form):
    """The first threshold and the logs of the gaps have standard deviations 2 and 1."""

    def __init__(self, law: Any, design: Floats, y: Floats, extras: Extras) -> None:
        self.law, self.mean = law, design.mean(axis=0)
        thresholds = law.ppf(np.cumsum(np.bincount(y.astype(np.intp)))[:-1] / len(y))
        self.first = thresholds[0] + np.mean(_total_offset(extras))
        self.log_gaps = np.log(np.maximum(np.diff(thresholds), 1e-3))
        self.axes = _unit_axes(design - self.mean, 1 / law.var())[1]
        self.size = self.axes.shape[1] + len(thresholds)

    def distribution(self, points: Floats, design: Floats, extras: Extras) -> Family:
        slopes, first, gaps = np.split(points, self.axes.shape[1] + np.arange(2), axis=1)
        location = slopes @ self.axes.T @ (design - self.mean).T + _total_offset(extras)
        steps = np.hstack([self.first + 2 * first, np.exp(self.log_gaps + gaps)])
        cutpoints = np.cumsum(steps, axis=1)[:, None]
        if getattr(self.law, "name", None) == "logistic":
            return Ordinal(location, cutpoints)
        infinity = np.full((len(points), 1, 1), np.inf)
        distances = np.concatenate([-infinity, cutpoints, infinity], axis=2) - location[..., None]
        # Each difference is taken in the tail that has its digits.
        below, above = np.diff(self.law.cdf(distances)), -np.diff(self.law.sf(distances))
        return OrderedClasses(np.where(distances[..., :-1] > 0, above, below))
