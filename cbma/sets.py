"""Prediction sets for many rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cbma._input.arrays import (
    Array,
    Booleans,
    Floats,
    as_column,
    as_finite_column,
    frozen,
)
from cbma._input.frames import warn_if_reordered
from cbma._input.labels import label_codes
from cbma._results.grid import Grid, Outcome
from cbma._results.pieces import Pieces
from cbma._warnings import InputWarning, warn

if TYPE_CHECKING:
    import pandas

__all__ = ["PredictionSets"]

_ROWS_SHOWN = 6


def _warn_of_type(unseen: Array, classes: Sequence[Any]) -> None:
    kinds = {isinstance(label, str) for label in classes}
    if odd := [label for label in unseen.tolist() if isinstance(label, str) not in kinds]:
        warn(
            InputWarning,
            f"y has the label {odd[0]!r}, but no class is of that type, so no set holds it. The "
            f"classes are {list(classes[:12])}. Convert y.",
        )


@dataclass(frozen=True, eq=False, repr=False)
class PredictionSets:
    """One set a new row, each a union of closed intervals or a set of labels.

    A predictor's methods return these; the constructor is not public. Indexing by a position,
    a slice, positions or booleans gives the chosen rows as another ``PredictionSets``.
    """

    _pieces: Pieces
    _outcome: Outcome
    _truncated: Booleans
    _ess: Floats
    _grid: Grid | None = None
    _mask: Booleans | None = None
    _index: Any = None

    def __len__(self) -> int:
        return len(self._pieces)

    @property
    def discrete(self) -> bool:
        """Whether the sets hold labels or counts."""
        return self._outcome.discrete

    @property
    def lower(self) -> Floats:
        """(m,) the lower end of each set's hull: -inf where unbounded, NaN where empty.

        For named labels it is a position in the list of labels.
        """
        return self._hull(self._pieces.offsets[:-1], 0)

    @property
    def upper(self) -> Floats:
        """(m,) the upper end of each set's hull: inf where unbounded, NaN where empty."""
        return self._hull(self._pieces.offsets[1:] - 1, 1)

    def _hull(self, pieces: Array, side: int) -> Floats:
        ends = np.full(len(self), np.nan)
        filled = self._pieces.counts > 0
        ends[filled] = self._pieces.ends[pieces[filled], side]
        return ends

    @property
    def size(self) -> Floats:
        """(m,) each set's total length, or its number of labels."""
        lengths = np.diff(self._pieces.ends).ravel() + self.discrete
        return np.bincount(self._pieces.rows, lengths, len(self)).astype(np.float64)

    @property
    def n_pieces(self) -> Array:
        """(m,) the number of intervals in each set."""
        return self._pieces.counts

    @property
    def mask(self) -> Booleans | None:
        """(m, G) which grid points each set accepts, in the grid's order. None without a grid."""
        return None if self._mask is None else frozen(self._mask)

    @property
    def truncated(self) -> Booleans:
        """(m,) True where a set reaches the end of the grid and may go on beyond it."""
        return frozen(self._truncated)

    @property
    def ess(self) -> Floats:
        """(m,) the least effective sample size at a set's edges; NaN where none applies."""
        return frozen(self._ess)

    def intervals(self, j: int) -> Floats:
        """Row j's intervals. For labels, its runs of consecutive whole numbers.

        Returns
        -------
        (pieces, 2) array
            Each interval's lower and upper end, in rising order.
        """
        if not -len(self) <= j < len(self):
            raise IndexError(f"Row {j} is out of range for {len(self)} sets.")
        j %= len(self)
        return self._pieces.ends[self._pieces.offsets[j] : self._pieces.offsets[j + 1]].copy()

    def labels(self, j: int) -> list[Any]:
        """Row j's labels or counts.

        Returns
        -------
        list
            In rising order, or in the order of the classes.
        """
        if not self.discrete:
            raise TypeError("These sets are continuous. Use intervals(j).")
        runs = self.intervals(j)
        if np.isinf(runs).any():
            raise ValueError(f"Set {j} holds infinitely many counts. Use intervals(j).")
        values = [float(v) for low, high in runs for v in low + np.arange(high - low + 1)]
        if (names := self._outcome.names) is not None:
            return [names[int(value)] for value in values]
        return [int(value) if value.is_integer() else value for value in values]

    def contains(self, y: Any) -> Booleans:
        """Whether each row's set holds that row's y. One value is tried in every set.

        Returns
        -------
        (m,) booleans
            True where the row is covered.
        """
        warn_if_reordered(self._index, y, "y", "the sets")
        column = as_column(y, "y", None if np.ndim(y) == 0 else len(self), "this PredictionSets")
        if self._outcome.names is not None:
            values = label_codes(column, self._outcome.names, "y").astype(np.float64)
            _warn_of_type(column[values < 0], self._outcome.names)
        else:
            values = as_finite_column(column, "y")
        values = np.broadcast_to(values, len(self))
        covered = self._pieces.covers(values)
        if self.discrete:
            # A fractional label is a piece of its own; other fractions only fall inside a run.
            rows = self._pieces.rows
            listed = np.bincount(rows, self._pieces.ends[:, 0] == values[rows], len(self)) > 0
            covered &= (values % 1 == 0) | listed
        return covered

    def to_frame(self) -> "pandas.DataFrame":
        """A pandas frame with a row for each set, under the index of a pandas input.

        Returns
        -------
        pandas.DataFrame
            Each set's hull, size and diagnostics.
        """
        import pandas

        columns: dict[str, Any] = {
            "lower": self.lower,
            "upper": self.upper,
            "size": self.size,
            "n_pieces": self.n_pieces,
            "truncated": self._truncated,
            "ess": self._ess,
        }
        if self.discrete and not self._outcome.counts and self._grid is not None:
            columns["labels"] = np.fromiter(map(self.labels, range(len(self))), object, len(self))
        return pandas.DataFrame(columns, index=self._index)

    def __getitem__(self, key: Any) -> "PredictionSets":
        if isinstance(key, slice):
            rows = np.arange(*key.indices(len(self)))
        elif isinstance(key, int | np.integer):
            rows = np.array([range(len(self))[key]])
        else:
            rows = np.arange(len(self))[key].reshape(-1)
        return replace(
            self,
            _pieces=self._pieces.take(rows),
            _truncated=self._truncated[rows],
            _ess=self._ess[rows],
            _grid=None if self._grid is None else self._grid.take(rows),
            _mask=None if self._mask is None else self._mask[rows],
            _index=None if self._index is None else self._index[rows],
        )

    def _show(self, j: int) -> str:
        runs = self.intervals(j)
        if len(runs) == 0:
            return "empty"
        if self.discrete and not self._outcome.counts and np.isfinite(runs).all():
            return "{" + ", ".join(map(repr, self.labels(j))) + "}"
        form = "{{{:.0f}, ..., {:.0f}}}" if self.discrete else "[{:.6g}, {:.6g}]"
        return " U ".join(form.format(*run) for run in runs)

    def __repr__(self) -> str:
        lines = [f"PredictionSets: {len(self)} {'set' if len(self) == 1 else 'sets'}"]
        for j in range(min(len(self), _ROWS_SHOWN)):
            note = " (truncated)" if self._truncated[j] else ""
            lines.append(f"  {j if self._index is None else self._index[j]}: {self._show(j)}{note}")
        if len(self) > _ROWS_SHOWN:
            lines.append("  ...")
        return "\n".join(lines)
