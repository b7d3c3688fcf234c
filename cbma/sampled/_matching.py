"""Recognises SciPy, NumPyro and PyTorch distributions that equal a built-in family."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cbma._input.arrays import as_numbers, library_of
from cbma.sampled import _families as families
from cbma.sampled._family import Family

_SCIPY_LOCATION_SCALE: dict[str, Callable[..., Family]] = {
    "norm": families.Normal,
    "t": families.StudentT,
    "laplace": families.Laplace,
}
# These match only where they are not shifted.
_SCIPY_FROM_ZERO: dict[str, Callable[..., Family]] = {
    "lognorm": lambda s, scale: families.LogNormal(np.log(scale), s),
    "gamma": lambda a, scale: families.Gamma(a, 1 / scale),
    "expon": lambda scale: families.Gamma(1.0, 1 / scale),
    "poisson": lambda mu, scale: families.Poisson(mu),
    "nbinom": lambda n, p, scale: families.NegativeBinomial(n * (1 - p) / p, n),
    "bernoulli": lambda p, scale: families.Bernoulli(p),
}
#: For NumPyro and PyTorch: the attributes that hold the parameters, and the family they make.
FAMILY_OF_CLASS: dict[str, tuple[tuple[str, ...], Callable[..., Family]]] = {
    "Normal": (("loc", "scale"), families.Normal),
    "StudentT": (("df", "loc", "scale"), families.StudentT),
    "Laplace": (("loc", "scale"), families.Laplace),
    "LogNormal": (("loc", "scale"), families.LogNormal),
    "Gamma": (("concentration", "rate"), families.Gamma),
    "Exponential": (("rate",), lambda rate: families.Gamma(1.0, rate)),
    "Poisson": (("rate",), families.Poisson),
    "NegativeBinomial2": (("mean", "concentration"), families.NegativeBinomial),
    "BernoulliProbs": (("probs",), families.Bernoulli),
    "BernoulliLogits": (("logits",), lambda logit: families.Bernoulli(logit=logit)),
    "CategoricalProbs": (("probs",), families.Categorical),
    "CategoricalLogits": (("logits",), lambda logit: families.Categorical(logit=logit)),
}


def _from_scipy(frozen: Any) -> Family | None:
    name = frozen.dist.name
    shapes = (frozen.dist.shapes or "").replace(",", " ").split()
    given = dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds
    values = {
        key: as_numbers(value, f"scipy.stats.{name}'s {key}")
        for key, value in ({"loc": 0.0, "scale": 1.0} | given).items()
    }
    if name in _SCIPY_LOCATION_SCALE:
        return _SCIPY_LOCATION_SCALE[name](**values)
    if name in _SCIPY_FROM_ZERO and not values.pop("loc").any():
        # A bad value becomes NaN or inf here, which the family then reports.
        with np.errstate(all="ignore"):
            return _SCIPY_FROM_ZERO[name](**values)
    return None


def matching_family(likelihood: Any) -> Family | None:
    """A user's subclass never matches, since it may have changed the density."""
    library = library_of(likelihood)
    defining = type(getattr(likelihood, "dist", None) if library == "scipy" else likelihood)
    if defining.__module__.partition(".")[0] != library:
        return None
    if library == "scipy":
        return _from_scipy(likelihood)
    name = defining.__name__
    if library == "torch" and name in ("Bernoulli", "Categorical"):
        # PyTorch derives whichever of the two was not given, less accurately.
        name += "Logits" if likelihood._param is vars(likelihood).get("logits") else "Probs"
    if library not in ("numpyro", "torch") or name not in FAMILY_OF_CLASS:
        return None
    attributes, family = FAMILY_OF_CLASS[name]
    return family(*(getattr(likelihood, attribute) for attribute in attributes))
