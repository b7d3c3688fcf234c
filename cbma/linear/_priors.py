"""Priors for the conjugate linear models, and over the models themselves."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln

from cbma._input.arrays import Array, Floats, as_positive


@dataclass(frozen=True)
class GPrior:
    """Zellner's prior on the centred columns, a flat intercept, and p(sigma^2) = 1 / sigma^2.

    ``g`` defaults to the number of rows fitted, which counts the new row in a conformal score.
    The sets do not depend on the units of X or y.
    """

    g: float | None = None

    def __post_init__(self) -> None:
        if self.g is not None:
            object.__setattr__(self, "g", as_positive(self.g, "GPrior's g"))


@dataclass(frozen=True)
class NormalInverseGamma:
    """beta ~ N(0, sigma^2 scale^2 I), the intercept included, and sigma^2 ~ InvGamma(a, b).

    Unlike ``GPrior``, it depends on the units of X and y.
    """

    scale: float
    a: float
    b: float

    def __post_init__(self) -> None:
        for name in ("scale", "a", "b"):
            value = as_positive(getattr(self, name), f"NormalInverseGamma's {name}")
            object.__setattr__(self, name, value)


Prior = GPrior | NormalInverseGamma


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
