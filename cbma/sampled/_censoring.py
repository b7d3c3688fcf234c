"""Tells when the training rows were censored, but a new row is not.

Such a row is unlike the training rows, whose y was cut short. A density cannot compare the
two, and the tail score must allow for where each censored y may really have been.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbma._families.evaluators import Evaluator
from cbma._input.arrays import Booleans, Floats
from cbma._warnings import RowError

# A limit is out of reach if this few of n such rows would be expected to hit it.
_OUT_OF_REACH = 0.01


def read_limits(evaluator: Evaluator) -> Floats:
    """(2, 2, m) the rows' lower and upper limits, and their chances of being censored at each."""
    found = evaluator.censoring()
    unlimited = np.array([[-np.inf, np.inf], [0, 0]])[:, :, None]
    return np.broadcast_to(unlimited if found is None else found, (2, 2, evaluator.rows))


def _out_of_reach(limits: Floats, ends: Floats, rows: int) -> Booleans:
    """(2, m) where a limit lies beyond every training y, and next to never censors one."""
    beyond = np.array([limits[0, 0] < ends[0], limits[0, 1] > ends[1]])
    return beyond & (limits[1] < _OUT_OF_REACH / rows)


@dataclass(frozen=True)
class Censoring:
    #: (2, n) the training rows that are censored from below, and those from above.
    censored: Booleans
    #: The least and greatest training y.
    ends: Floats
    #: Whether only the censored rows have limits. Those then mark what happened, and say nothing of
    #: how a new row would be censored.
    only_markers: bool

    @classmethod
    def of(cls, limits: Sequence[Floats], y: Floats) -> "Censoring | None":
        """From each model's ``read_limits`` for the training rows."""
        censored = np.any([own[0] == y for own in limits], axis=0)
        if not censored.any():
            return None
        ends = np.array([y.min(), y.max()])
        free = np.all([_out_of_reach(own, ends, len(y)) for own in limits], axis=0)
        markers = (free | censored).all(axis=1) & censored.any(axis=1) & ~censored.all(axis=1)
        return cls(censored, ends, bool(markers.any()))

    def uncensored(self, evaluators: Sequence[Evaluator]) -> Booleans:
        """(m,) the new rows that are not censored as the training rows were."""
        rows, sides = self.censored.shape[1], self.censored.any(axis=1)
        free = [_out_of_reach(read_limits(e), self.ends, rows)[sides] for e in evaluators]
        return np.any(free, axis=(0, 1)) | self.only_markers

    def refusal(self, row: int) -> RowError:
        """Of the paper's score."""
        return RowError(
            f"{np.count_nonzero(self.censored.any(axis=0)):,} of the {self.censored.shape[1]:,} "
            "training rows are censored, but new has no such censoring in",
            row,
            ", where the paper's score would cover the true y far too seldom. Leave score out.",
        )
