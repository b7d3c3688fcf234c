"""Counts what went wrong over a whole call, so that each warning comes once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbma._input.alpha import least_rows
from cbma._input.arrays import Floats
from cbma._warnings import AlphaWarning, LowESSWarning, TruncatedSetWarning, warn
from cbma.sets import PredictionSets

LOW_ESS = 50


def _least(values: Floats) -> float:
    return values.min() if len(values) else np.inf


@dataclass(frozen=True)
class WarningCounts:
    sets: int
    truncated: int
    low_ess: int
    #: Sets whose group has too few training rows to reject anything.
    unlimited: int
    least_ess: float
    fewest_rows: float

    @classmethod
    def of(cls, sets: PredictionSets, too_few_rows: Floats) -> "WarningCounts":
        """``too_few_rows`` is the size of each unlimited set's group."""
        low = sets._ess[sets._ess < LOW_ESS]
        totals = len(sets), int(np.count_nonzero(sets._truncated)), len(low), len(too_few_rows)
        return cls(*totals, _least(low), _least(too_few_rows))

    @classmethod
    def total(cls, all_counts: Sequence["WarningCounts"]) -> "WarningCounts":
        if len(all_counts) == 1:
            return all_counts[0]
        return cls(
            sum(counts.sets for counts in all_counts),
            sum(counts.truncated for counts in all_counts),
            sum(counts.low_ess for counts in all_counts),
            sum(counts.unlimited for counts in all_counts),
            min((counts.least_ess for counts in all_counts), default=np.inf),
            min((counts.fewest_rows for counts in all_counts), default=np.inf),
        )

    def warn(self, alpha: float) -> None:
        if self.unlimited:
            warn(
                AlphaWarning,
                f"{self.unlimited:,} of {self.sets:,} sets accept every y: alpha={alpha:g} needs "
                f"at least {least_rows(alpha):,} training rows (in each group, with groups), and "
                f"there are {self.fewest_rows:,.0f}. Raise alpha or add rows.",
            )
        if self.truncated:
            warn(
                TruncatedSetWarning,
                f"{self.truncated:,} of {self.sets:,} sets are truncated by the end of y_grid, so "
                "they may cover less than promised. Widen the grid; .truncated marks the rows.",
            )
        if self.low_ess:
            warn(
                LowESSWarning,
                f"{self.low_ess:,} of {self.sets:,} sets have an effective sample size (ESS) below "
                f"{LOW_ESS} at an edge, the least {self.least_ess:.1f}, so those edges are noisy. "
                "Use more draws; .ess gives each row's.",
            )
