"""Recognises the distributions of other libraries that equal a built-in family."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbma._families.classes import Bernoulli, Categorical, OrderedClasses
from cbma._families.counts import Binomial, NegativeBinomial, Poisson
from cbma._families.densities import Beta, Gamma, Laplace, LogNormal, Normal, StudentT, Weibull
from cbma._families.family import Family
from cbma._input.arrays import as_numbers


@dataclass(frozen=True)
class Slot:
    """A parameter: an array, or a symbol for one."""

    value: Any
    #: Whether it has a last axis over classes or components.
    by_class: bool = False


class Recipe:
    """``build`` takes the arguments in order. Each is a parameter, a ``Slot`` or another recipe."""

    def __init__(self, build: Callable[..., Family], *arguments: Any) -> None:
        self.build = build
        self.arguments = [a if isinstance(a, Recipe | Slot) else Slot(a) for a in arguments]

    def slots(self) -> Iterator[Slot]:
        for argument in self.arguments:
            yield from argument.slots() if isinstance(argument, Recipe) else [argument]

    def map(self, change: Callable[[Slot], Any]) -> "Recipe":
        """With each parameter's value changed, in the order of ``slots``."""
        arguments = (
            a.map(change) if isinstance(a, Recipe) else replace(a, value=change(a))
            for a in self.arguments
        )
        return Recipe(self.build, *arguments)

    def make(self) -> Family:
        return self.build(*(a.make() if isinstance(a, Recipe) else a.value for a in self.arguments))


def component_of(recipe: Recipe, component: int, has_one: Callable[[Any], bool]) -> Recipe:
    """From a recipe whose parameters have a last axis over components, or one value for all."""
    return recipe.map(
        lambda slot: (
            slot.value
            if getattr(slot.value, "ndim", 0) == 0
            else slot.value[..., 0 if has_one(slot.value) else component]
        )
    )


def _doubles(value: Any) -> Any:
    return as_numbers(value, "A distribution's parameter").astype(np.float64)


_SCIPY_LOCATION_SCALE: dict[str, Callable[..., Family]] = {
    "norm": Normal,
    "t": StudentT,
    "laplace": Laplace,
}
# These match only where they are not shifted.
_SCIPY_FROM_ZERO: dict[str, Callable[..., Family | None]] = {
    "lognorm": lambda s, scale: LogNormal(np.log(scale), s),
    "gamma": lambda a, scale: Gamma(a, 1 / scale),
    "expon": lambda scale: Gamma(1.0, 1 / scale),
    "weibull_min": lambda c, scale: Weibull(c, scale),
    "beta": lambda a, b, scale: Beta(a, b) if np.all(scale == 1) and scale.ndim == 0 else None,
    "poisson": lambda mu, scale: Poisson(mu),
    "nbinom": lambda n, p, scale: NegativeBinomial(n * (1 - p) / p, n),
    "binom": lambda n, p, scale: Binomial(n, p) if n.ndim < 2 or np.all(n == n[:1]) else None,
    "bernoulli": lambda p, scale: Bernoulli(p),
}
_GAMMA_POISSON = (
    ("concentration", "rate"),
    lambda c, rate: NegativeBinomial(_doubles(c) / _doubles(rate), c),
)
_BETA = ("concentration1", "concentration0"), Beta
# For NumPyro and PyTorch: the attributes that hold the parameters, and the family they make.
_FAMILY_OF_CLASS: dict[str, tuple[tuple[str, ...], Callable[..., Family]]] = {
    "Normal": (("loc", "scale"), Normal),
    "StudentT": (("df", "loc", "scale"), StudentT),
    "Laplace": (("loc", "scale"), Laplace),
    "LogNormal": (("loc", "scale"), LogNormal),
    "Gamma": (("concentration", "rate"), Gamma),
    "Exponential": (("rate",), lambda rate: Gamma(1.0, rate)),
    "Weibull": (("concentration", "scale"), Weibull),
    "Beta": _BETA,
    "BetaProportion": _BETA,
    "Poisson": (("rate",), Poisson),
    "GammaPoisson": _GAMMA_POISSON,
    "NegativeBinomialProbs": _GAMMA_POISSON,
    "NegativeBinomialLogits": _GAMMA_POISSON,
    "NegativeBinomial2": (("mean", "concentration"), NegativeBinomial),
    "NegativeBinomial": (("mean", "total_count"), NegativeBinomial),
    "BinomialProbs": (("total_count", "probs"), Binomial),
    "BinomialLogits": (("total_count", "logits"), lambda n, logit: Binomial(n, logit=logit)),
    "BernoulliProbs": (("probs",), Bernoulli),
    "BernoulliLogits": (("logits",), lambda logit: Bernoulli(logit=logit)),
    "CategoricalProbs": (("probs",), Categorical),
    "OrderedLogistic": (("probs",), OrderedClasses),
    "CategoricalLogits": (("logits",), lambda logit: Categorical(logit=logit)),
}


def class_name(distribution: Any) -> str:
    """Of a NumPyro or PyTorch distribution of one number; else empty. A user's subclass has none,
    since its density may differ."""
    known = type(distribution).__module__.partition(".")[0] in ("numpyro", "torch")
    univariate = known and not tuple(getattr(distribution, "event_shape", ()))
    return type(distribution).__name__ if univariate else ""


def plain_recipe(distribution: Any) -> Recipe | None:
    """For NumPyro and PyTorch."""
    library, name = type(distribution).__module__.partition(".")[0], class_name(distribution)
    if library == "torch" and name in ("Bernoulli", "Binomial", "Categorical"):
        # PyTorch derives whichever of the two was not given, less accurately.
        name += "Logits" if distribution._param is vars(distribution).get("logits") else "Probs"
    if name not in _FAMILY_OF_CLASS:
        return None
    attributes, family = _FAMILY_OF_CLASS[name]
    by_class = name.startswith(("Categorical", "Ordered"))
    return Recipe(family, *(Slot(getattr(distribution, a), by_class) for a in attributes))


def from_scipy(frozen: Any) -> Family | None:
    if not type(getattr(frozen, "dist", None)).__module__.startswith("scipy."):
        return None
    name = frozen.dist.name
    if name not in _SCIPY_LOCATION_SCALE and name not in _SCIPY_FROM_ZERO:
        return None
    shapes = (frozen.dist.shapes or "").replace(",", " ").split()
    given = dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds
    values = {
        key: as_numbers(value, f"scipy.stats.{name}'s {key}")
        for key, value in ({"loc": 0.0, "scale": 1.0} | given).items()
    }
    if name in _SCIPY_LOCATION_SCALE:
        return _SCIPY_LOCATION_SCALE[name](**values)
    if values.pop("loc").any():
        return None
    # A bad value becomes NaN or inf here, which the family then reports.
    with np.errstate(all="ignore"):
        return _SCIPY_FROM_ZERO[name](**values)


def unwrapped(distribution: Any) -> Any:
    while type(distribution).__name__ in ("ExpandedDistribution", "Independent"):
        distribution = distribution.base_dist
    return distribution


def censoring_flags(distribution: Any) -> tuple[Any, Any] | None:
    """For NumPyro's censored distributions, the rows censored from below and those from above."""
    name = class_name(distribution)
    if name == "LeftCensoredDistribution":
        return distribution.censored, False
    return (False, distribution.censored) if name == "RightCensoredDistribution" else None
