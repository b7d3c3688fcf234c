"""Priors for the coefficients and the noise of a conjugate linear model."""

from dataclasses import dataclass

from cbma._input.arrays import as_positive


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
