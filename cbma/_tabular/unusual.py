"""Finds new rows that are unlike the training rows: a whole batch of them, or each one."""

import difflib
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cbma._input.arrays import Booleans, Floats
from cbma._input.labels import Hashes, hash_label
from cbma._tabular.scaling import Scaling
from cbma._tabular.table import Cells, Table

if TYPE_CHECKING:
    import pandas

# A column is named where this many rows and this share of them are strange, beyond the share that
# the training rows predict, and where chance would so seldom give as many.
_FEWEST, _LEAST_EXCESS, _CHANCE = 5, 0.2, 1e-6
# A number is strange once it is outside the training range by this part of that range.
_MARGIN = 0.25
_COLUMNS_NAMED = 3
# A row is hard to predict where its variance is this many times that of all but this share of the
# training rows, each given the others.
_HARDER, _HARD_SHARE = 1.1, 0.25
# What this share of the training rows have, or would have had if new, is ordinary.
_ORDINARY = 0.01
# Where up to this share would be unseen, a level is still flagged if it looks misspelt. In a column
# of identifiers they all do.
_FEW_UNSEEN, _ALIKE = 0.1, 0.8
# Any of many levels that are so near would do as a hint.
_MOST_NEAR = 3
_MISSING = np.uint64(hash_label(None))

#: A column's place in ``Table.names``, the rows that it flags, and each row's reason.
_Finding = tuple[int, Booleans, Callable[[int], str]]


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
    def of(cls, cells: Cells, scaling: Scaling, columns: int) -> "Familiar":
        """Of the first ``columns``."""
        levels = cells.levels.T[: columns - cells.numbers.shape[1]]
        seen = [np.unique(column, return_counts=True) for column in levels]
        return cls(
            len(cells),
            np.fmin.reduce(cells.numbers),
            np.fmax.reduce(cells.numbers),
            np.nan_to_num(scaling.numbers.tolerance[: cells.numbers.shape[1]]),
            np.isnan(cells.numbers).sum(axis=0).tolist(),
            [levels for levels, _ in seen],
            [int(np.count_nonzero(counts == 1)) for _, counts in seen],
        )

    def limits(self, margin: float = _MARGIN) -> tuple[Floats, Floats]:
        """Outside the range by this part of it."""
        with np.errstate(over="ignore"):
            reach = margin * self.greatest - margin * self.least + self.rounding
            return self.least - reach, self.greatest + reach

    def warning(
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


def warning_of_variances(hard: int, count: int, rows: int, has_clusters: bool) -> str | None:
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


def _far(familiar: Familiar, table: Table, new: Cells) -> Iterator[_Finding]:
    """By the column's whole range, since a skewed one often goes half as far again."""
    low, high = familiar.limits(1)
    low = np.where(familiar.least >= 0, np.maximum(low, np.minimum(familiar.limits()[0], 0)), low)
    for j, label in enumerate(table.labels_of(levels=False)):
        least, greatest = table.shown(label, np.array([familiar.least[j], familiar.greatest[j]]))
        for side, rows in (
            ("below", new.numbers[:, j] < low[j]),
            ("above", new.numbers[:, j] > high[j]),
        ):
            ends = (f"{end:g}" if isinstance(end, float) else str(end) for end in (least, greatest))
            reason = f"is far {side} the training range, {' to '.join(ends)}"
            yield j, rows, lambda row, reason=reason: reason  # type: ignore[misc]


def _less_a_letter(text: str) -> set[str]:
    """Two texts share one of these where a letter was added, lost, changed or moved."""
    text = text.casefold()
    return {text[:place] + text[place + 1 :] for place in range(len(text) + 1)}


def _unseen(
    familiar: Familiar, table: Table, new: Cells, spelled: Callable[[Hashable], Sequence[Any]]
) -> Iterator[_Finding]:
    for j, (label, known) in enumerate(
        zip(table.labels_of(levels=True), table.levels, strict=True)
    ):
        rows = ~np.isin(new.levels[:, j], familiar.levels[j]) & (new.levels[:, j] != _MISSING)
        if (share := familiar.seen_once[j] / familiar.rows) > _FEW_UNSEEN or not rows.any():
            continue
        cells, reasons, by_key = spelled(label), {}, defaultdict(set)
        for level in known:
            for key in _less_a_letter(level) if isinstance(level, str) else ():
                by_key[key].add(level)
        for cell in {cells[row] for row in np.flatnonzero(rows).tolist()}:
            near = {level for key in _less_a_letter(str(cell)) for level in by_key.get(key, ())}
            if close := difflib.get_close_matches(
                str(cell), sorted(near - {cell})[:_MOST_NEAR], 1, _ALIKE
            ):
                reasons[cell] = f"has the unseen level {cell!r}. Is it {close[0]!r}?"
            elif share <= _ORDINARY:
                reasons[cell] = f"has the unseen level {cell!r}"
        by_row = {row: reasons.get(cells[row], "") for row in np.flatnonzero(rows).tolist()}
        rows[rows] = list(map(bool, by_row.values()))
        yield new.numbers.shape[1] + j, rows, by_row.__getitem__


def _blanks(cells: Cells) -> Booleans:
    return np.hstack([np.isnan(cells.numbers), cells.levels == _MISSING])


def _missing(training: Cells, new: Cells) -> Iterator[_Finding]:
    usual, blanks = _blanks(training), _blanks(new)
    if usual.all(axis=1).mean() < _ORDINARY and blanks.shape[1] > 1:
        yield (
            int(usual.sum(axis=0).argmin()),
            np.asarray(blanks.all(axis=1)),
            lambda row: "is missing, as every other column is",
        )
    for j in np.flatnonzero(usual.mean(axis=0) < _ORDINARY).tolist():
        yield j, blanks[:, j], lambda row: "is missing"


def flag_rows(
    familiar: Familiar, table: Table, training: Cells, new: Any, cells: Cells, index: Any
) -> "pandas.DataFrame":
    """``cells`` are those of ``new``. A row's first finding is reported."""
    import pandas

    columns, reasons = np.full((2, len(cells)), None, dtype=object)
    flagged = np.zeros(len(cells), dtype=bool)
    for place, rows, reason in (
        *_far(familiar, table, cells),
        *_unseen(familiar, table, cells, lambda label: table.levels_in(new, label)),
        *_missing(training, cells),
    ):
        for row in np.flatnonzero(rows & ~flagged).tolist():
            columns[row], reasons[row] = table.names[place], reason(row)
        flagged |= rows
    return pandas.DataFrame({"unusual": flagged, "column": columns, "reason": reasons}, index)
