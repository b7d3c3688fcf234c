"""The ways of scoring how well a row conforms. Other modules ask a score, and never test its name.

The exact engine has a table of functions for each, in the header of ``_native/vector/exact`` that
bears its name.
"""

from dataclasses import dataclass
from typing import Any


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
