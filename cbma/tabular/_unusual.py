"""Flags each new row that has a cell unlike the training rows'."""

import difflib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cbma._input.arrays import Booleans
from cbma.tabular._reading.hashes import hash_label
from cbma.tabular._reading.table import Cells, Table
from cbma.tabular._strangeness import Familiar

if TYPE_CHECKING:
    import pandas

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
