"""Maps bounded parameters to the whole real line, carrying the Jacobian along."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from cbma._input.arrays import Floats, as_numbers, show_number

# The user's function sees this many points at a time, which bounds its memory.
_BATCH = 1000


def _read_bound(bound: Any, default: float, count: int, what: str) -> Floats:
    if isinstance(bound, list | tuple):
        bound = [default if entry is None else entry for entry in bound]
    values = as_numbers(default if bound is None else bound, what).astype(np.float64)
    if values.shape not in ((), (count,)) or np.isnan(values).any():
        raise ValueError(
            f"{what} must be one number, or one for each of the {count} parameters with None or "
            f"an infinity where there is no bound, not {bound!r}."
        )
    return np.broadcast_to(values, count)


class Unbounded:
    """A log posterior in coordinates where a bound is a log, and a pair of bounds a logit."""

    def __init__(
        self, log_posterior: Callable[[Floats], Any], count: int, lower: Any, upper: Any
    ) -> None:
        if not callable(log_posterior):
            raise TypeError("log_posterior must be a function from (S, p) points to (S,) values.")
        self.log_posterior = log_posterior
        self.lower = _read_bound(lower, -np.inf, count, "lower")
        self.upper = _read_bound(upper, np.inf, count, "upper")
        if (crossed := self.lower >= self.upper).any():
            raise ValueError(f"lower is not below upper for parameter {crossed.argmax()}.")
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        self.floored, self.capped, self.boxed = below & ~above, above & ~below, below & above

    def forward(self, points: Floats, what: str) -> Floats:
        outside = ~((self.lower < points) & (points < self.upper))
        if outside.any():
            *place, j = np.argwhere(outside)[0].tolist()
            raise ValueError(
                f"{what} has {show_number(points[*place, j])} at {(*place, j)}, but parameter {j} "
                f"must lie strictly between its bounds, {self.lower[j]:g} and {self.upper[j]:g}."
            )
        free = np.where(self.floored | self.capped | self.boxed, 0, points)
        free += np.log(np.where(self.floored | self.boxed, points - self.lower, 1))
        return free - np.log(np.where(self.capped | self.boxed, self.upper - points, 1))

    def backward(self, free: Floats) -> tuple[Floats, Floats]:
        """The (S, p) points, and the log Jacobian at each."""
        floored, capped, boxed = self.floored, self.capped, self.boxed
        points, width = free.copy(), self.upper[boxed] - self.lower[boxed]
        points[:, floored] = self.lower[floored] + np.exp(np.minimum(free[:, floored], 700))
        points[:, capped] = self.upper[capped] - np.exp(np.minimum(-free[:, capped], 700))
        points[:, boxed] = self.lower[boxed] + width * expit(free[:, boxed])
        slopes = np.log(width) + log_expit(free[:, boxed]) + log_expit(-free[:, boxed])
        log_jacobian = (
            free[:, floored].sum(axis=1) - free[:, capped].sum(axis=1) + slopes.sum(axis=1)
        )
        # Rounding can put a point on its bound, where a density may be infinite.
        inside = np.nextafter(self.lower, np.inf), np.nextafter(self.upper, -np.inf)
        return np.clip(points, *inside), log_jacobian

    def _evaluate(self, points: Floats) -> Floats:
        values = as_numbers(self.log_posterior(points.copy()), "The result of log_posterior")
        if values.shape not in ((len(points),), (len(points), 1)):
            raise ValueError(
                f"log_posterior must map {points.shape} points to shape ({len(points)},), but gave "
                f"{values.shape}. Wrap a function of one point with np.apply_along_axis."
            )
        return values.reshape(-1)

    def __call__(self, free: Floats, *, searching: bool = False) -> Floats:
        """While ``searching``, an overflow is only an optimiser's wild step, not an error."""
        points, log_jacobian = self.backward(free)
        starts = range(0, len(points), _BATCH)
        values = np.concatenate([self._evaluate(points[s : s + _BATCH]) for s in starts])
        illegal = ~(values < np.inf)
        if illegal.any() and not searching:
            raise ValueError(
                f"log_posterior is {show_number(values[illegal.argmax()])} at "
                f"{points[illegal.argmax()].tolist()}. Declare bounded parameters with lower= and "
                "upper=, or return -inf outside the support."
            )
        return np.where(illegal, -np.inf, values) + log_jacobian
