"""What a call chooses: its score and side, the miscoverage level, switches, and y's range.

The exact engine has a table of functions for each score, in the header of ``_native/vector/exact``
that bears its name.
"""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbma._input.arrays import LEAST_POSITIVE, Floats
from cbma._warnings import AlphaWarning, warn

# How far arithmetic such as 1 - 0.9 may leave alpha from the value that was meant.
_ROUNDING = 4 * float(np.finfo(np.float64).eps)
Bounds = tuple[float, float]
UNBOUNDED: Bounds = -np.inf, np.inf
#: In one average of linear models.
MOST_MODELS = 2**14


def read_probability(value: Any, what: str, meaning: str) -> float:
    if getattr(value, "ndim", None) == 0:
        value = np.asarray(value)[()]
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{what} must be a number between 0 and 1, not {value!r}.")
    # A float32's shortest decimal form is the value that its owner wrote.
    level = float(str(value)) if isinstance(value, np.float32 | np.float16) else float(value)
    if not 0 < level < 1:
        raise ValueError(f"{what} must be strictly between 0 and 1, not {value}. {meaning}")
    return level


def is_several(levels: Any) -> bool:
    return isinstance(levels, (list, tuple, range)) or getattr(levels, "ndim", 0) > 0


def read_probabilities(values: Any, what: str, meaning: str) -> tuple[float, ...]:
    """One number or a sequence of them."""
    listed = list(values) if is_several(values) else [values]
    if not listed:
        raise ValueError(f"{what} is empty. Give at least one level.")
    return tuple(read_probability(value, what, meaning) for value in listed)


def read_alphas(alpha: Any) -> tuple[float, ...]:
    if type(alpha) is float and 0 < alpha <= 0.5:
        return (alpha,)
    meaning = "It is the miscoverage level: alpha=0.1 gives 90% sets."
    levels = read_probabilities(alpha, "alpha", meaning)
    if (level := max(levels)) > 0.5:
        warn(
            AlphaWarning,
            f"alpha={level:g} asks for sets that cover only {1 - level:.0%} of outcomes. If "
            f"{level:g} is the confidence level, pass alpha={1 - level:g}.",
        )
    return levels


def read_alpha(alpha: Any) -> float:
    if is_several(alpha):
        raise TypeError(f"alpha must be one number between 0 and 1 here, not {alpha!r}.")
    return read_alphas(alpha)[0]


def rank_threshold(alpha: float, rows: int) -> int:
    """How many training scores must be at or below the new one for p > alpha."""
    return min(math.floor((alpha + _ROUNDING) * (rows + 1)), rows)


def least_rows(alpha: float) -> int:
    """The fewest training rows with which a set can exclude anything."""
    return math.ceil(1 / (alpha + _ROUNDING)) - 1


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
    #: The range that the constructor was given, if any.
    declared: Bounds | None = None

    @classmethod
    def of(cls, y: Floats, lowest: float = -np.inf, bounds: Any = None) -> "OutcomeRange":
        own = cls((float(y.min()), float(y.max())), lowest)
        return own if bounds is None else replace(own, declared=own.bounds(bounds))

    def clip(self, values: Floats, whole_numbers: bool = False) -> Floats:
        if self.declared is None:
            return values
        lower, upper = self.declared
        return np.clip(
            values, *(np.ceil(lower), np.floor(upper)) if whole_numbers else self.declared
        )

    def bounds(self, given: Any) -> Bounds:
        """The user's bounds, within any that were declared; or else the models' own."""
        least, greatest = self.declared or UNBOUNDED
        if given is None:
            return max(self.lowest, least), greatest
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
        lower, upper = max(lower, least), min(upper, greatest)
        return (LEAST_POSITIVE if lower == 0 and self.lowest > 0 else lower), upper


@dataclass(frozen=True, kw_only=True)
class Score:
    name: str
    #: Whether a row is scored under the fit that includes it, and not under that to the others.
    in_sample: bool
    #: Whether it is a tail probability, which needs distribution functions, and not a density.
    by_tails: bool

    @property
    def as_tails(self) -> "Score":
        """The score that bounds y on one side."""
        return self if self.by_tails else TAIL

    @property
    def sums_evidences(self) -> bool:
        """Whether a row's score is a sum over the models, each of whose terms has a known peak."""
        return not (self.in_sample or self.by_tails)

    def power(self, df: float) -> float:
        """Of a conjugate model's sum of squares, where the fit to all n + 1 rows has ``df``."""
        return (df + 1 if self.in_sample else df - 1) / 2


POSTERIOR = Score(name="posterior", in_sample=True, by_tails=False)
LEAVE_ONE_OUT = Score(name="loo", in_sample=False, by_tails=False)
TAIL = Score(name="tail", in_sample=False, by_tails=True)
SCORES = {score.name: score for score in (POSTERIOR, LEAVE_ONE_OUT, TAIL)}

DEFAULT_SCORE = LEAVE_ONE_OUT.name


def read_side(side: Any) -> str:
    if not isinstance(side, str) or side not in ("both", "upper", "lower"):
        raise ValueError(f"side must be 'both', 'upper' or 'lower', not {side!r}.")
    return side


def read_score(name: Any) -> Score:
    if not isinstance(name, str) or name not in SCORES:
        *others, last = map(repr, SCORES)
        raise ValueError(f"score must be {', '.join(others)} or {last}, not {name!r}.")
    return SCORES[name]


def read_table_score(name: Any) -> Score:
    if (score := read_score(name)).in_sample:
        names = " or ".join(repr(name) for name, other in SCORES.items() if not other.in_sample)
        raise ValueError(
            f"from_data takes score={names}. The paper's score favours the models that "
            "follow the training rows most closely, and some of these can follow anything."
        )
    return score
