"""Warns where many new rows are unlike the training rows: in one column, or taken whole."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from cbma._input.arrays import Floats
from cbma.tabular._reading.hashes import Hashes
from cbma.tabular._reading.table import Cells
from cbma.tabular._scaling.scaling import Scaling

# A column is named where this many rows and this share of them are strange, beyond the share that
# the training rows predict, and where chance would so seldom give as many.
_FEWEST, _LEAST_EXCESS, _CHANCE = 5, 0.2, 1e-6
# A number is strange once it is outside the training range by this part of that range.
_MARGIN = 0.25
_COLUMNS_NAMED = 3
# A row is hard to predict where its variance is this many times that of all but this share of the
# training rows, each given the others.
_HARDER, _HARD_SHARE = 1.1, 0.25


def _is_surprising(strange: int, count: int, expected: int, rows: int) -> bool:
    """Where ``expected`` of the training ``rows`` would have been strange to the others."""
    if strange < _FEWEST or strange / count < expected / rows + _LEAST_EXCESS:
        return False
    # Importing this takes half a second, which a batch of ordinary rows is spared.
    from scipy.stats import betabinom

    # By Laplace's rule of succession.
    chances = betabinom.pmf(np.arange(strange, count + 1), count, expected + 1, rows - expected + 1)
    return bool(chances.sum() < _CHANCE)


@dataclass(frozen=True)
class Familiar:
    """What the training rows hold in each column."""

    rows: int
    #: (number columns,) their ranges, how far rounding can move a value, and the missing cells.
    least: Floats
    greatest: Floats
    rounding: Floats
    missing: list[int]
    #: For each column of levels, those seen, and how many of them were seen once.
    levels: list[Hashes]
    seen_once: list[int]

    @classmethod
    def of(cls, cells: Cells, scaling: Scaling) -> "Familiar":
        seen = [np.unique(column, return_counts=True) for column in cells.levels.T]
        return cls(
            len(cells),
            np.fmin.reduce(cells.numbers),
            np.fmax.reduce(cells.numbers),
            np.nan_to_num(scaling.numbers.tolerance),
            np.isnan(cells.numbers).sum(axis=0).tolist(),
            [levels for levels, _ in seen],
            [int(np.count_nonzero(counts == 1)) for _, counts in seen],
        )

    def limits(self, margin: float = _MARGIN) -> tuple[Floats, Floats]:
        """Outside the range by this part of it."""
        with np.errstate(over="ignore"):
            reach = margin * self.greatest - margin * self.least + self.rounding
            return self.least - reach, self.greatest + reach

    def doubt(
        self, new: Cells, labels: Sequence[Hashable], clusters: Collection[int]
    ) -> str | None:
        """``labels`` names the number columns, and then the others. New levels are expected in the
        columns of ``clusters``."""
        if len(new) < _FEWEST:
            return None
        low, high = self.limits()
        outside = ((new.numbers < low) | (new.numbers > high)).sum(axis=0).tolist()
        missing = np.isnan(new.numbers).sum(axis=0).tolist()
        found = [(j, "is far outside the training range", n, 2) for j, n in enumerate(outside)]
        found += [(j, "is missing", n, self.missing[j]) for j, n in enumerate(missing)]
        for j, known in enumerate(self.levels):
            unseen = int(np.count_nonzero(~np.isin(new.levels[:, j], known)))
            what = "has a level that the training rows lack"
            found.append((len(outside) + j, what, unseen, self.seen_once[j]))
        phrases = [
            f"column {labels[j]!r} {what} in {strange:,} of {len(new):,} new rows"
            for j, what, strange, expected in found
            if j not in clusters and _is_surprising(strange, len(new), expected, self.rows)
        ]
        if not phrases:
            return None
        more = f"; and {len(phrases) - _COLUMNS_NAMED} more" * (len(phrases) > _COLUMNS_NAMED)
        advice = "Correct the column, or refit without it."
        if "has a level" in phrases[-1]:
            advice = (
                "If the column names a subject or site that several rows share, refit with "
                "clusters= set to it: dropping it would lower coverage. Otherwise correct it."
            )
        return (
            f"The new rows are unlike the training rows: {'; '.join(phrases[:_COLUMNS_NAMED])}"
            f"{more}. Their sets may be wide, and may cover less than promised. {advice}"
        )


def greatest_usual(variances: Floats) -> float:
    """Of the training rows' left-out variances."""
    return float(_HARDER * np.quantile(variances, 1 - _HARD_SHARE, method="higher"))


def doubt_of_variances(hard: int, count: int, rows: int, has_clusters: bool) -> str | None:
    """Where ``hard`` of ``count`` new rows are past ``greatest_usual`` of the training ``rows``."""
    if not _is_surprising(hard, count, int(_HARD_SHARE * rows) + 1, rows):
        return None
    clusters = (
        ""
        if has_clusters
        else (
            "If several training rows share a subject or site, and these are of new ones, refit "
            "with clusters=. "
        )
    )
    return (
        f"{hard:,} of {count:,} new rows are less like the training rows than most of those "
        f"are like each other, so their sets may cover less than promised. {clusters}If the rows "
        "have shifted, refit on recent ones, or give train_weights and new_weights."
    )
