"""Counts what went wrong over a whole call, so that each warning comes once."""

from dataclasses import dataclass

import numpy as np

from cbma._alpha import least_rows
from cbma._warnings import AlphaWarning, LowESSWarning, TruncatedSetWarning, warn
from cbma.sets import PredictionSets

LOW_ESS = 50


@dataclass
class Tally:
    sets: int = 0
    truncated: int = 0
    low_ess: int = 0
    least_ess: float = np.inf
    #: Sets whose group has too few training rows to reject anything, and the smallest such group.
    unlimited: int = 0
    fewest_rows: float = np.inf

    def count(self, sets: PredictionSets) -> None:
        self.sets += len(sets)
        self.truncated += np.count_nonzero(sets.truncated)
        low = sets.ess[sets.ess < LOW_ESS]
        self.low_ess += len(low)
        self.least_ess = low.min(initial=self.least_ess)

    def add(self, other: "Tally") -> None:
        self.sets += other.sets
        self.truncated += other.truncated
        self.low_ess += other.low_ess
        self.unlimited += other.unlimited
        self.least_ess = min(self.least_ess, other.least_ess)
        self.fewest_rows = min(self.fewest_rows, other.fewest_rows)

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
