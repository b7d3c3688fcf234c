"""What went wrong over a whole call, so that each warning comes once; and each row's own fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cbma._input.arrays import Booleans, Floats
from cbma._input.choices import OutcomeRange, Score, least_rows
from cbma._input.groups import Groups
from cbma._warnings import (
    AlphaWarning,
    EmptySetWarning,
    InputWarning,
    LowESSWarning,
    Notice,
    SearchWarning,
    TruncatedSetWarning,
    WideSetWarning,
    warn,
)
from cbma.sets import PredictionSets

if TYPE_CHECKING:
    import pandas

LOW_ESS = 50
# A set is wide where it is this many times the range of the training y.
WIDE = 5
# Scores whose logs are this close count as tied.
_TIED = 1e-9


def warn_of_input(warning: str | None) -> None:
    if warning:
        warn(InputWarning, warning)


@dataclass
class WarningCounts:
    """The fields that start with ``least`` are minima, and the other numbers are totals."""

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
    #: The first batch's that has one.
    warning: str | None = None
    widening: Notice | None = None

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
        totals: dict[str, Any] = {
            name: next(filter(None, (getattr(part, name) for part in parts)), None)
            for name in ("warning", "widening")
        }
        for name in vars(parts[0]).keys() - totals.keys():
            values = [getattr(part, name) for part in parts]
            totals[name] = min(values) if name.startswith("least") else sum(values)
        return cls(**totals)

    def warn(self) -> None:
        of_all = f"of {self.sets:,} sets"
        warn_of_input(self.warning)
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
        if self.widening:
            warn(*self.widening)
        elif self.low_ess:
            warn(
                LowESSWarning,
                f"{self.low_ess:,} {of_all} have an effective sample size (ESS) below {LOW_ESS} at "
                f"an edge, the least {self.least_ess:.1f}, so those edges are noisy. Use more "
                "draws; .ess gives each row's.",
            )
        if self.wide:
            warn(
                WideSetWarning,
                f"{self.wide:,} {of_all} are unbounded, or over {WIDE} times as wide as the range "
                "of the training y. Under the paper's score, a model that can bend to a far-out "
                "row accepts almost any y there. Leave score out: the default has no such fault.",
            )
        if self.empty:
            warn(
                EmptySetWarning,
                f"{self.empty:,} {of_all} are empty: at those rows no y is predicted as well as "
                "the training rows were. That happens far from the training rows, or where the "
                'noise is high. .n_pieces is 0 there. score="tail" avoids it.',
            )
        if self.unsure:
            warn(
                SearchWarning,
                f"The search cannot vouch for {self.unsure:,} {of_all}, which may lack accepted "
                "values: the draws' likelihoods are far narrower than their spread, or were zero "
                "wherever it looked. Pass a y_grid.",
            )


@dataclass(frozen=True, kw_only=True)
class LeftOut:
    """Each is (n,), in the order of the training rows; or None where it is not known."""

    #: Higher for a row that conforms better.
    log_scores: Floats
    y: Any = None
    predicted: Any = None
    ess: Floats | None = None

    def to_frame(self, groups: Groups) -> "pandas.DataFrame":
        import pandas

        p_values = np.empty(len(self.log_scores))
        for group in np.unique(codes := groups.codes):
            members = codes == group
            own = self.log_scores[members]
            p_values[members] = np.sort(own).searchsorted(own + _TIED, side="right") / len(own)
        columns = {"y": self.y, "predicted": self.predicted, "p_value": p_values, "ess": self.ess}
        given = slice(None) if groups.of_given is None else groups.of_given
        known = {
            name: np.array(values)[given] for name, values in columns.items() if values is not None
        }
        return pandas.DataFrame(known, index=groups.index)
