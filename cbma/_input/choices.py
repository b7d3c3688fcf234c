"""Switches, and the outcome's range."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbma._input.arrays import LEAST_POSITIVE, Floats

Bounds = tuple[float, float]
UNBOUNDED: Bounds = -np.inf, np.inf
#: In one average of linear models.
MOST_MODELS = 2**14


def read_switch(value: Any, what: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{what} must be True or False, not {value!r}.")
    return bool(value)


@dataclass(frozen=True)
class OutcomeRange:
    """What a predictor knows of where y lies."""

    #: The least and greatest training y, where it was given them.
    observed: Bounds | None = None
    #: The least y that every model allows.
    lowest: float = -np.inf

    @classmethod
    def of(cls, y: Floats, lowest: float = -np.inf) -> "OutcomeRange":
        return cls((float(y.min()), float(y.max())), lowest)

    def bounds(self, given: Any) -> Bounds:
        """The user's bounds, or else the models' own."""
        if given is None:
            return self.lowest, np.inf
        pair = list(given) if isinstance(given, list | tuple | np.ndarray) else []
        if len(pair) != 2 or not all(e is None or isinstance(e, numbers.Real) for e in pair):
            raise TypeError(
                f"bounds must be a pair (lower, upper), as in (0, None), not {given!r}."
            )
        lower, upper = (float(u if e is None else e) for e, u in zip(pair, UNBOUNDED, strict=True))
        if not lower < upper:
            raise ValueError(f"bounds must have its lower end below its upper, not {given!r}.")
        for seen in self.observed or ():
            if not lower <= seen <= upper:
                raise ValueError(
                    f"bounds={given!r} leaves out {seen:g}, which is a training y, so the sets "
                    "would cover less than promised. Give the range that y can really take."
                )
        return (LEAST_POSITIVE if lower == 0 and self.lowest > 0 else lower), upper
