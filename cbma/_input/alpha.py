"""The miscoverage level, and the integer threshold that it sets on a rank."""

import math
import numbers
from typing import Any

import numpy as np

from cbma._warnings import AlphaWarning, warn

# How far arithmetic such as 1 - 0.9 may leave alpha from the value that was meant.
_ROUNDING = 4 * float(np.finfo(np.float64).eps)


def read_alpha(alpha: Any) -> float:
    if getattr(alpha, "ndim", None) == 0:
        alpha = np.asarray(alpha)[()]
    if isinstance(alpha, bool) or not isinstance(alpha, numbers.Real):
        raise TypeError(f"alpha must be one number between 0 and 1, not {alpha!r}.")
    # A float32's shortest decimal form is the value that its owner wrote.
    level = float(str(alpha)) if isinstance(alpha, np.float32 | np.float16) else float(alpha)
    if not 0 < level < 1:
        raise ValueError(
            f"alpha must be strictly between 0 and 1, not {alpha}. It is the miscoverage level: "
            "alpha=0.1 gives 90% sets."
        )
    if level > 0.5:
        warn(
            AlphaWarning,
            f"alpha={level:g} asks for sets that cover only {1 - level:.0%} of outcomes. If "
            f"{level:g} is the confidence level, pass alpha={1 - level:g}.",
        )
    return level


def rank_threshold(alpha: float, rows: int) -> int:
    """How many training scores must be at or below the new one for p > alpha."""
    return min(math.floor((alpha + _ROUNDING) * (rows + 1)), rows)


def least_rows(alpha: float) -> int:
    """The fewest training rows with which a set can exclude anything."""
    return math.ceil(1 / (alpha + _ROUNDING)) - 1
