"""Warns of a column in which many new rows are unlike the training rows."""

from collections.abc import Hashable, Sequence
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
    #: (number columns,) the least and greatest value that is not strange, and the missing cells.
    low: Floats
    high: Floats
    missing: list[int]
    #: For each column of levels, those seen, and how many of them were seen once.
    levels: list[Hashes]
    seen_once: list[int]

    @classmethod
    def of(cls, cells: Cells, scaling: Scaling) -> "Familiar":
        low, high = np.fmin.reduce(cells.numbers), np.fmax.reduce(cells.numbers)
        margin = _MARGIN * high - _MARGIN * low + np.nan_to_num(scaling.numbers.tolerance)
        seen = [np.unique(column, return_counts=True) for column in cells.levels.T]
        return cls(
            len(cells),
            low - margin,
            high + margin,
            np.isnan(cells.numbers).sum(axis=0).tolist(),
            [levels for levels, _ in seen],
            [int(np.count_nonzero(counts == 1)) for _, counts in seen],
        )

    def doubt(self, new: Cells, labels: Sequence[Hashable]) -> str | None:
        """``labels`` names the number columns, and then the others."""
        if len(new) < _FEWEST:
            return None
        outside = ((new.numbers < self.low) | (new.numbers > self.high)).sum(axis=0).tolist()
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
            if _is_surprising(strange, len(new), expected, self.rows)
        ]
        if not phrases:
            return None
        more = f"; and {len(phrases) - _COLUMNS_NAMED} more" * (len(phrases) > _COLUMNS_NAMED)
        return (
            f"The new rows are unlike the training rows: {'; '.join(phrases[:_COLUMNS_NAMED])}"
            f"{more}. Their sets may be wide, and may cover less than promised. Correct the "
            "column, or refit without it."
        )
