"""Recognises SciPy, NumPyro and PyTorch distributions that equal a built-in family."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cbma._input.arrays import as_numbers, library_of
from cbma.sampled._classes import Bernoulli, Categorical
from cbma.sampled._counts import Binomial, NegativeBinomial, Poisson
from cbma.sampled._densities import Beta, Gamma, Laplace, LogNormal, Normal, StudentT, Weibull
from cbma.sampled._family import Family
from cbma.sampled._recipes import Recipe, Slot
from cbma.sampled._wrappers import Hurdle, Mixture, ZeroInflated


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
    "OrderedLogistic": (("probs",), Categorical),
    "CategoricalLogits": (("logits",), lambda logit: Categorical(logit=logit)),
}


def mixture_of(weights: Any, *components: Family) -> Family:
    return Mixture(weights, components)


def component_of(recipe: Recipe, component: int, has_one: Callable[[Any], bool]) -> Recipe:
    """From a recipe whose parameters have a last axis over components, or one value for all."""
    return recipe.map(
        lambda slot: (
            slot.value
            if getattr(slot.value, "ndim", 0) == 0
            else slot.value[..., 0 if has_one(slot.value) else component]
        )
    )


def unwrapped(distribution: Any) -> Any:
    while type(distribution).__name__ in ("ExpandedDistribution", "Independent"):
        distribution = distribution.base_dist
    return distribution


def can_be_wrapped(recipe: Recipe | None) -> bool:
    """Class labels cannot be."""
    if recipe is None or recipe.build is mixture_of:
        return recipe is not None
    return not any(isinstance(a, Slot) and a.by_class for a in recipe.arguments)


def _part(distribution: Any) -> Recipe | None:
    """A recipe for something that a wrapper can hold."""
    expanded = type(distribution).__name__ == "ExpandedDistribution"
    recipe = recipe_for(distribution.base_dist if expanded else distribution)
    return recipe if can_be_wrapped(recipe) else None


def _mixture(distribution: Any) -> Recipe | None:
    chooser = (
        getattr(distribution, "mixing_distribution", None) or distribution.mixture_distribution
    )
    weights = chooser.probs
    if type(distribution).__name__ == "MixtureGeneral":
        parts = [_part(part) for part in distribution.component_distributions]
    elif (
        shared := _part(distribution.component_distribution)
    ) is None or shared.build is mixture_of:
        return None
    else:
        parts = [
            component_of(shared, c, lambda v: v.shape[-1] == 1) for c in range(weights.shape[-1])
        ]
    return None if None in parts else Recipe(mixture_of, Slot(weights, by_class=True), *parts)


def recipe_for(distribution: Any) -> Recipe | None:
    """For NumPyro and PyTorch. A user's subclass has none, since its density may differ."""
    library, name = type(distribution).__module__.partition(".")[0], type(distribution).__name__
    if library not in ("numpyro", "torch") or tuple(getattr(distribution, "event_shape", ())):
        return None
    if name in ("MixtureSameFamily", "MixtureGeneral"):
        return _mixture(distribution)
    if name.startswith(("ZeroInflated", "Hurdle")) and hasattr(distribution, "gate"):
        base, wrapper = _part(distribution.base_dist), Hurdle if name[0] == "H" else ZeroInflated
        return None if base is None else Recipe(wrapper, distribution.gate, base)
    if library == "torch" and name in ("Bernoulli", "Binomial", "Categorical"):
        # PyTorch derives whichever of the two was not given, less accurately.
        name += "Logits" if distribution._param is vars(distribution).get("logits") else "Probs"
    if name not in _FAMILY_OF_CLASS:
        return None
    attributes, family = _FAMILY_OF_CLASS[name]
    by_class = name.startswith(("Categorical", "Ordered"))
    return Recipe(family, *(Slot(getattr(distribution, a), by_class) for a in attributes))


def _from_scipy(frozen: Any) -> Family | None:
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


def matching_family(likelihood: Any) -> Family | None:
    if library_of(likelihood) == "scipy":
        defining = type(getattr(likelihood, "dist", None)).__module__
        return _from_scipy(likelihood) if defining.startswith("scipy.") else None
    recipe = recipe_for(likelihood)
    return None if recipe is None else recipe.make()
