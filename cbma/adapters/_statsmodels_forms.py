"""Each kind of statsmodels fit as a likelihood, with a unit-information prior.

A form maps points, whose prior is standard normal, to a GLM's coefficients and its law. The point
zero is the fit of a constant to y.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from cbma._families.family import Family
from cbma._families.mean_forms import INVERSE_LINKS, Law
from cbma._input.arrays import Floats

#: The offset, exposure, weights and trials that a fit has, for some rows.
Extras = Mapping[str, Floats]

_LINKS = {"inversepower": "inverse", "logistic": "logit", "norm": "probit"}
# The prior standard deviations of these logs. Two of the first span an R^2 of up to 0.9997, and two
# of the second a factor of 50 either way. Between models of one family they nearly cancel.
_LOG_DISPERSION_SCALE, _LOG_OVERDISPERSION_SCALE = 4.0, 2.0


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
    def parameters(self, points: Floats) -> tuple[Floats, Law]:
        """With (T, p) coefficients, and for classes a last axis over those."""

    def distribution(self, points: Floats, design: Floats, extras: Extras) -> Family:
        coefficients, law = self.parameters(points)
        linear = np.tensordot(design, coefficients, (1, 1)).swapaxes(0, 1) + _total_offset(extras)
        return law.for_rows(extras.get("trials"), extras.get("weights")).at(linear)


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
        self.has_trials = "trials" in extras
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

    def parameters(self, points: Floats) -> tuple[Floats, Law]:
        name, last = type(self.family.link).__name__.lower(), points[:, -1:]
        link = _LINKS.get(name, name if name in INVERSE_LINKS else self.family.link.inverse)
        own: dict[str, Any] = {}
        if self.free:
            variance = self.dispersion * np.exp(_LOG_DISPERSION_SCALE * last)
            is_normal = self.kind == "Gaussian"
            family = "normal" if is_normal else "gamma"
            own = {"sigma": np.sqrt(variance)} if is_normal else {"shape": 1 / variance}
        elif self.kind == "Binomial":
            family = "binomial" if self.has_trials else "bernoulli"
        elif self.overdispersion is not None:
            family, alpha = "negative_binomial", np.exp(_LOG_OVERDISPERSION_SCALE * last)
            own = {"dispersion": 1 / (self.dispersion * alpha), "power": self.overdispersion}
        elif self.kind == "Poisson":
            family = "poisson"
        else:
            family = "negative_binomial"
            own = {"dispersion": np.full((1, 1), 1 / self.family.alpha)}
        return self.centre + points[:, : self.axes.shape[1]] @ self.axes.T, Law(family, link, own)


class Multinomial(Form):
    def __init__(self, design: Floats, y: Floats) -> None:
        shares = np.bincount(y.astype(np.intp)) / len(y)
        constant, self.axes = _unit_axes(design, 1.0)
        self.centre = np.outer(constant, np.log(shares[1:] / shares[0]))
        # The inverse of one row's information about the logits against the first class.
        self.between_classes = np.linalg.cholesky(np.diag(1 / shares[1:]) + 1 / shares[0])
        self.size = self.axes.shape[1] * (len(shares) - 1)

    def parameters(self, points: Floats) -> tuple[Floats, Law]:
        standard = points.reshape(len(points), self.axes.shape[1], -1)
        against_first = self.centre + self.axes @ standard @ self.between_classes.T
        return np.insert(against_first, 0, 0, axis=2), Law("categorical", "logit", {})


class Ordered(Form):
    """The first threshold and the logs of the gaps have standard deviations 2 and 1."""

    def __init__(self, law: Any, design: Floats, y: Floats, extras: Extras) -> None:
        self.law, self.mean = law, design.mean(axis=0)
        thresholds = law.ppf(np.cumsum(np.bincount(y.astype(np.intp)))[:-1] / len(y))
        self.first = thresholds[0] + np.mean(_total_offset(extras))
        self.log_gaps = np.log(np.maximum(np.diff(thresholds), 1e-3))
        self.axes = _unit_axes(design - self.mean, 1 / law.var())[1]
        self.size = self.axes.shape[1] + len(thresholds)

    def parameters(self, points: Floats) -> tuple[Floats, Law]:
        standard, first, gaps = np.split(points, self.axes.shape[1] + np.arange(2), axis=1)
        slopes = standard @ self.axes.T
        first = self.first + 2 * first + slopes @ self.mean[:, None]
        cutpoints = np.hstack([first, np.exp(self.log_gaps + gaps)]).cumsum(axis=1)[:, None]
        link = _LINKS.get(getattr(self.law, "name", ""), self.law)
        return slopes, Law("ordinal", link, {"cutpoints": cutpoints})
