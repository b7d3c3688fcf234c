"""Counts what went wrong over a whole call, so that each warning comes once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbma._input.alpha import least_rows
from cbma._input.arrays import Booleans
from cbma._input.choices import OutcomeRange
from cbma._scores import Score
from cbma._warnings import (
    AlphaWarning,
    EmptySetWarning,
    InputWarning,
    LowESSWarning,
    SearchWarning,
    TruncatedSetWarning,
    WideSetWarning,
    warn,
)
from cbma.sets import PredictionSets

LOW_ESS = 50
# A set is wide where it is this many times the range of the training y.
WIDE = 5


def warn_of_doubt(doubt: str | None) -> None:
    if doubt:
        warn(InputWarning, doubt)


@dataclass
class WarningCounts:
    """The fields that start with ``least`` or ``most`` are extremes, and the others are totals."""

    sets: int = 0
    truncated: int = 0
    low_ess: int = 0
    wide: int = 0
    empty: int = 0
    unsure: int = 0
    #: Sets whose group has too few training rows to reject anything.
    unlimited: int = 0
    least_ess: float = np.inf
    least_alpha: float = np.inf
    least_group_size: float = np.inf
    least_clusters: float = np.inf
    least_effective_rows: float = np.inf
    most_unreliable_rows: int = 0
    #: The first batch's that has one.
    doubt: str | None = None

    @classmethod
    def of(
        cls,
        sets: PredictionSets,
        score: Score | None,
        known: OutcomeRange,
        unlimited: Booleans | None,
    ) -> "WarningCounts":
        """What the sets themselves show. ``score`` is None for credible sets."""
        count, wide, empty = len(sets._ess), 0, 0
        if score is not None and score.in_sample and sets._outcome.classes is None:
            spread = 0 if known.observed is None else known.observed[1] - known.observed[0]
            limit = WIDE * (spread + sets.discrete) if spread else np.finfo(np.float64).max
            ends = sets._pieces.ends
            if len(ends) and ends.item(ends.argmax()) - ends.item(ends.argmin()) > limit:
                too_wide = sets.size > limit
                wide = int(
                    np.count_nonzero(too_wide if unlimited is None else too_wide & ~unlimited)
                )
        if score is not None:
            empty = count - int(np.count_nonzero(sets._pieces.counts))
        truncated = int(np.count_nonzero(sets._truncated))
        low = int(np.count_nonzero(sets._ess < LOW_ESS))
        least_ess = np.nanmin(sets._ess) if low else np.inf
        return cls(count, truncated, low, wide, empty, least_ess=least_ess)

    @classmethod
    def total(cls, parts: Sequence["WarningCounts"]) -> "WarningCounts":
        if len(parts) < 2:
            return parts[0] if parts else cls()
        totals: dict[str, Any] = {"doubt": next((p.doubt for p in parts if p.doubt), None)}
        for name in vars(parts[0]).keys() - totals.keys():
            values = [getattr(part, name) for part in parts]
            extreme = min if name.startswith("least") else max
            totals[name] = extreme(values) if name.startswith(("least", "most")) else sum(values)
        return cls(**totals)

    def warn(self) -> None:
        of_all = f"of {self.sets:,} sets"
        warn_of_doubt(self.doubt)
        if self.unlimited and self.least_effective_rows < np.inf:
            warn(
                AlphaWarning,
                f"{self.unlimited:,} {of_all} accept every y, since the new row has more than "
                f"alpha={self.least_alpha:g} of all the weight. The training rows' weights make an "
                f"effective number of {self.least_effective_rows:,.1f} rows. Raise alpha, add "
                "rows, or use more even weights.",
            )
        elif self.unlimited:
            what = "clusters" if self.least_clusters < np.inf else "rows"
            count = self.least_clusters if what == "clusters" else self.least_group_size
            warn(
                AlphaWarning,
                f"{self.unlimited:,} {of_all} accept every y: alpha={self.least_alpha:g} needs at "
                f"least {least_rows(self.least_alpha):,} training {what} (in each group or class, "
                f"where sets are ranked by those), and there are {count:,.0f}. "
                f"Raise alpha or add {what}.",
            )
        if self.truncated:
            warn(
                TruncatedSetWarning,
                f"{self.truncated:,} {of_all} are truncated by the end of y_grid, so they may "
                "cover less than promised. Widen the grid; .truncated marks the rows.",
            )
        if self.low_ess or self.most_unreliable_rows:
            warn(LowESSWarning, " ".join(self._ess_messages(of_all)))
        if self.wide:
            warn(
                WideSetWarning,
                f"{self.wide:,} {of_all} are unbounded, or over {WIDE} times as wide as the range "
                "of the training y. Under the paper's score, a model that can bend to a far-out "
                "row "
                'accepts almost any y there. Build the predictor with score="loo", which has the '
                "same coverage without that fault.",
            )
        if self.empty:
            warn(
                EmptySetWarning,
                f"{self.empty:,} {of_all} are empty: at those rows no y is predicted as well as "
                "the training rows were. That happens far from the training rows, or where the "
                'noise is high. .n_pieces is 0 there. score="tail" avoids it, and '
                "so does from_data's widen=True.",
            )
        if self.unsure:
            warn(
                SearchWarning,
                f"The search cannot vouch for {self.unsure:,} {of_all}, which may lack accepted "
                "values: the draws' likelihoods are far narrower than their spread, or were zero "
                "wherever it looked. Pass a y_grid.",
            )

    def _ess_messages(self, of_all: str) -> list[str]:
        at_edges = (
            f"{self.low_ess:,} {of_all} have an effective sample size (ESS) below {LOW_ESS} at an "
            f"edge, the least {self.least_ess:.1f}. Such edges are noisy, and with nearly as many "
            "parameters as rows the sets under-cover. Use more draws or fewer parameters; .ess "
            "gives each row's."
        )
        in_training = (
            f"The leave-one-out weights of {self.most_unreliable_rows:,} training rows have too "
            "low an effective sample size (ESS), and those rows could move the threshold, so the "
            "sets may under-cover. Use more draws, fewer parameters or tighter priors."
        )
        return [at_edges] * bool(self.low_ess) + [in_training] * bool(self.most_unreliable_rows)
