"""Recognises SciPy, NumPyro and PyTorch distributions that equal a built-in family."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cbma._arrays import as_numbers, library_of
from cbma.sampled import families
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


def _from_odds(family: Callable[..., Family]) -> Callable[[Any], Family]:
    """PyTorch derives whichever of probs and logits was not given, less accurately."""
    return lambda d: (
        family(logit=d.logits) if d._param is vars(d).get("logits") else family(d.probs)
    )


_BY_CLASS_NAME: dict[str, Callable[[Any], Family]] = {
    "Normal": lambda d: families.Normal(d.loc, d.scale),
    "StudentT": lambda d: families.StudentT(d.df, d.loc, d.scale),
    "Laplace": lambda d: families.Laplace(d.loc, d.scale),
    "LogNormal": lambda d: families.LogNormal(d.loc, d.scale),
    "Gamma": lambda d: families.Gamma(d.concentration, d.rate),
    "Exponential": lambda d: families.Gamma(1.0, d.rate),
    "Poisson": lambda d: families.Poisson(d.rate),
    "NegativeBinomial2": lambda d: families.NegativeBinomial(d.mean, d.concentration),
    "BernoulliProbs": lambda d: families.Bernoulli(d.probs),
    "BernoulliLogits": lambda d: families.Bernoulli(logit=d.logits),
    "CategoricalProbs": lambda d: families.Categorical(d.probs),
    "CategoricalLogits": lambda d: families.Categorical(logit=d.logits),
    "Bernoulli": _from_odds(families.Bernoulli),
    "Categorical": _from_odds(families.Categorical),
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
    if library in ("numpyro", "torch") and defining.__name__ in _BY_CLASS_NAME:
        return _BY_CLASS_NAME[defining.__name__](likelihood)
    return None
