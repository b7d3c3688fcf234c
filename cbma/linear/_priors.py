"""Reads from_linear's priors: over the models, and within each."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaln

from cbma._conjugate.priors import GPrior, NormalInverseGamma, Prior
from cbma._input.arrays import Array, Floats, as_positive, is_constant
from cbma._input.model_weights import read_log_probs
from cbma.linear._spaces import Spec


@dataclass(frozen=True)
class BetaBinomial:
    """A prior over models: each column enters with one probability, itself Beta(a, b).

    The default gives every number of columns the same total probability among all subsets.
    """

    a: float = 1.0
    b: float = 1.0

    def __post_init__(self) -> None:
        for name in ("a", "b"):
            object.__setattr__(
                self, name, as_positive(getattr(self, name), f"BetaBinomial's {name}")
            )

    def _log_probs(self, sizes: Array, columns: int) -> Floats:
        return np.asarray(betaln(self.a + sizes, self.b + columns - sizes))


def log_model_priors(prior_probs: Any, names: list[Hashable], includes: Array) -> Floats:
    if isinstance(prior_probs, str):
        if prior_probs not in ("uniform", "beta-binomial"):
            raise ValueError(
                f"prior_probs={prior_probs!r} is unknown. Use 'uniform', 'beta-binomial', "
                "cbma.BetaBinomial(a, b), or one probability a model."
            )
        prior_probs = None if prior_probs == "uniform" else BetaBinomial()
    if isinstance(prior_probs, BetaBinomial):
        return prior_probs._log_probs(includes.sum(axis=1), int(includes.any(axis=0).sum()))
    return read_log_probs(prior_probs, names, "prior_probs")


def require_suitable_prior(specs: Mapping[Hashable, Spec], y: Floats, prior: Prior) -> None:
    if not isinstance(prior, GPrior | NormalInverseGamma):
        raise TypeError(
            f"prior must be cbma.GPrior() or cbma.NormalInverseGamma(...), not {prior!r}."
        )
    if isinstance(prior, NormalInverseGamma):
        return
    intercepts = {spec.intercept for spec in specs.values()}
    if len(intercepts) > 1:
        raise ValueError(
            "GPrior's flat intercept is improper, so models with and without an intercept have no "
            "comparable evidence. Give all or none an intercept, or use NormalInverseGamma."
        )
    if is_constant(y) if True in intercepts else not y.any():
        raise ValueError(
            f"y is constant ({y[0]:g} in all {len(y)} training rows), so GPrior has no scale to "
            "learn. Use the proper prior NormalInverseGamma(scale, a, b)."
        )
