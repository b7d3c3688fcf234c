"""The families that regressions use, from a linear predictor, a link and the other parameters."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.special import expit, gamma, ndtr, roots_hermitenorm

from cbma._families.classes import Bernoulli, Categorical, OrderedClasses, Ordinal
from cbma._families.counts import Binomial, NegativeBinomial, Poisson
from cbma._families.densities import Beta, Gamma, Laplace, LogNormal, Normal, StudentT, Weibull
from cbma._families.family import Family
from cbma._families.wrappers import Mixture, Restricted
from cbma._input.arrays import Floats

INVERSE_LINKS: dict[str, Callable[[Floats], Floats]] = {
    "identity": lambda linear: linear,
    "log": np.exp,
    "logit": expit,
    "probit": ndtr,
    "cloglog": lambda linear: -np.expm1(-np.exp(linear)),
    "inverse": np.reciprocal,
}
# SciPy's names for the laws of an ordinal outcome's latent error.
_LATENT_LAWS = {"logit": "logistic", "probit": "norm", "cloglog": "gumbel_l"}
_ANY, _POSITIVE, _NOT_NEGATIVE, _UNIT = (-1e300, 1e300), (1e-300, 1e300), (0.0, 1e300), (0.0, 1.0)


class MeanForm(NamedTuple):
    #: From the mean, and then the parameters by name.
    build: Callable[..., Family]
    parameters: tuple[str, ...]
    link: str
    #: The range that the mean must lie in.
    means: tuple[float, float]


def _negative_binomial(mean: Any, dispersion: Any, power: float = 2) -> Family:
    return NegativeBinomial(mean, dispersion if power == 2 else dispersion * mean ** (2 - power))


MEAN_FORMS = {
    "normal": MeanForm(lambda mean, sigma: Normal(mean, sigma), ("sigma",), "identity", _ANY),
    "student_t": MeanForm(
        lambda mean, sigma, df: StudentT(df, mean, sigma), ("sigma", "df"), "identity", _ANY
    ),
    "laplace": MeanForm(lambda mean, sigma: Laplace(mean, sigma), ("sigma",), "identity", _ANY),
    "lognormal": MeanForm(LogNormal, ("sigma",), "identity", _ANY),
    "gamma": MeanForm(lambda mean, shape: Gamma(shape, shape / mean), ("shape",), "log", _POSITIVE),
    "weibull": MeanForm(
        lambda mean, shape: Weibull(shape, mean / gamma(1 + 1 / shape)),
        ("shape",),
        "log",
        _POSITIVE,
    ),
    "beta": MeanForm(
        lambda mean, precision: Beta(mean * precision, (1 - mean) * precision),
        ("precision",),
        "logit",
        (1e-300, 1 - 1e-16),
    ),
    "poisson": MeanForm(Poisson, (), "log", _NOT_NEGATIVE),
    "negative_binomial": MeanForm(_negative_binomial, ("dispersion",), "log", _NOT_NEGATIVE),
    "bernoulli": MeanForm(Bernoulli, (), "logit", _UNIT),
    "binomial": MeanForm(lambda mean, trials: Binomial(trials, mean), (), "logit", _UNIT),
    "categorical": MeanForm(lambda logit: Categorical(logit=logit), (), "logit", _ANY),
    "ordinal": MeanForm(Ordinal, ("cutpoints",), "logit", _ANY),
}


@functools.cache
def _gauss_hermite() -> tuple[Floats, Floats]:
    """(2, 23) the nodes of two rules out to five standard deviations, and their weights. Draws take
    them in turn. They interleave, so the average is smooth for an effect of 8 times the noise."""
    rules = np.array([np.array(roots_hermitenorm(count))[:, 13:36] for count in (48, 49)])
    return rules[:, 0], rules[:, 1] / rules[:, 1].sum(axis=1, keepdims=True)


def _ordered_classes(law: Any, location: Floats, cutpoints: Floats) -> Family:
    infinity = np.full((len(cutpoints), 1, 1), np.inf)
    distances = np.concatenate([-infinity, cutpoints, infinity], axis=2) - location[..., None]
    # Each difference is taken in the tail that has its digits.
    below, above = np.diff(law.cdf(distances)), -np.diff(law.sf(distances))
    return OrderedClasses(np.where(distances[..., :-1] > 0, above, below))


@dataclass(frozen=True)
class Law:
    """y's distribution given a (T, m) linear predictor, which for "categorical" is (T, m, C)."""

    family: str
    #: A name; or the inverse link, which for "ordinal" is a SciPy distribution.
    link: Any
    #: Each broadcasts to (T, m), and cutpoints are (T, 1, C - 1).
    parameters: Mapping[str, Any]

    def for_rows(self, trials: Floats | None, weights: Floats | None) -> "Law":
        """A weight divides a row's variance."""
        own = dict(self.parameters) | ({} if trials is None else {"trials": trials})
        if weights is not None and self.family == "gamma":
            own["shape"] = own["shape"] * weights
        elif weights is not None:
            own["sigma"] = own["sigma"] / np.sqrt(weights)
        return replace(self, parameters=own)

    def at(self, linear: Floats) -> Family:
        form, own = MEAN_FORMS[self.family], self.parameters
        if self.link == "logit" and self.family in ("bernoulli", "binomial"):
            return Binomial(own["trials"], logit=linear) if own else Bernoulli(logit=linear)
        if self.link == "logit" and self.family in ("categorical", "ordinal"):
            return form.build(linear, **own)
        if self.family == "ordinal":
            name = _LATENT_LAWS.get(self.link)
            return _ordered_classes(
                getattr(scipy.stats, name) if name else self.link, linear, **own
            )
        with np.errstate(all="ignore"):
            mean = INVERSE_LINKS.get(self.link, self.link)(linear)
        if self.link == form.link or (valid := mean.clip(*form.means) == mean).all():
            return form.build(mean, **own)
        # A link such as the inverse can leave the family's range, where the likelihood is zero.
        stand_in = np.where(valid, mean, np.median(mean[valid]) if valid.any() else 0.5)
        return Restricted(form.build(stand_in, **own), valid)

    def integrated(self, linear: Floats, spread: Floats) -> Family:
        """Over a normal effect with this standard deviation, added to the linear predictor."""
        if self.family in ("normal", "lognormal") and self.link == "identity":
            return MEAN_FORMS[self.family].build(linear, np.hypot(self.parameters["sigma"], spread))
        nodes, weights = (own[np.arange(len(linear)) % 2, None] for own in _gauss_hermite())
        parts: Any = (self.at(linear + node * spread) for node in np.moveaxis(nodes, 2, 0))
        if self.family not in ("bernoulli", "ordinal"):
            return Mixture(weights, list(parts))
        name = "_mean" if self.family == "bernoulli" else "_probabilities"
        chances = (getattr(part, name)(**part._doubles()).T for part in parts)
        average = np.minimum(sum(map(np.multiply, weights[:, 0].T, chances)), 1).T
        return Bernoulli(average) if self.family == "bernoulli" else OrderedClasses(average)
