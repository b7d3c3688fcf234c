"""Unions of intervals, one union a row, in flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbma._input.arrays import LEAST_POSITIVE, Booleans, Floats, Indices


@dataclass(frozen=True)
class Pieces:
    """Row j's closed, disjoint, ascending intervals are ``ends[offsets[j]:offsets[j + 1]]``."""

    offsets: Indices
    ends: Floats

    @classmethod
    def of_rows(cls, rows: Indices, ends: Floats, count: int) -> "Pieces":
        """From pieces already in order, and the row that each belongs to."""
        return cls(rows.searchsorted(np.arange(count + 1)), ends)

    @classmethod
    def single(cls, lower: Floats, upper: Floats) -> "Pieces":
        return cls(np.arange(len(lower) + 1), np.column_stack([lower, upper]))

    @classmethod
    def of_runs(cls, mask: Booleans, lower: Floats, upper: Floats, joined: Booleans) -> "Pieces":
        """From (m, G) ascending cells. ``joined`` says where a cell touches the one after it."""
        continues = mask[:, :-1] & mask[:, 1:] & joined
        opens, closes = mask.copy(), mask.copy()
        opens[:, 1:] &= ~continues
        closes[:, :-1] &= ~continues
        first, last = np.nonzero(opens), np.nonzero(closes)
        lower, upper = np.broadcast_to(lower, mask.shape), np.broadcast_to(upper, mask.shape)
        return cls.of_rows(first[0], np.column_stack([lower[first], upper[last]]), len(mask))

    @classmethod
    def concatenate(cls, parts: Sequence["Pieces"]) -> "Pieces":
        counts = np.concatenate([[0], *(part.counts for part in parts)], dtype=np.intp)
        return cls(np.cumsum(counts), np.concatenate([part.ends for part in parts]))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def counts(self) -> Indices:
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def rows(self) -> Indices:
        return np.repeat(np.arange(len(self)), self.counts)

    def take(self, rows: Indices) -> "Pieces":
        counts = self.offsets[rows + 1] - self.offsets[rows]
        offsets = np.concatenate([[0], np.cumsum(counts)], dtype=np.intp)
        sources = np.repeat(self.offsets[rows] - offsets[:-1], counts) + np.arange(offsets[-1])
        return Pieces(offsets, self.ends[sources])

    def replaced(self, chosen: Booleans, lower: float, upper: float) -> "Pieces":
        """With each chosen row's pieces replaced by one interval."""
        if not chosen.any():
            return self
        extended = Pieces.concatenate([self, Pieces(np.arange(2), np.array([[lower, upper]]))])
        return extended.take(np.where(chosen, len(self), np.arange(len(self))))

    def merged(self, gap: float) -> "Pieces":
        """With neighbours joined where they lie exactly ``gap`` apart."""
        rows = self.rows
        joined = (rows[1:] == rows[:-1]) & (self.ends[1:, 0] == self.ends[:-1, 1] + gap)
        if not joined.any():
            return self
        opens, closes = np.append(True, ~joined), np.append(~joined, True)
        ends = np.column_stack([self.ends[opens, 0], self.ends[closes, 1]])
        return Pieces.of_rows(rows[opens], ends, len(self))

    def _held_by(self, other: "Pieces", needed: int) -> "Pieces":
        """What lies in at least ``needed`` of each row's pieces and the other's together."""
        rows, ends = np.r_[self.rows, other.rows].repeat(2), np.vstack([self.ends, other.ends])
        steps = np.tile([1, -1], len(ends))
        # Where one piece ends as another starts, the start comes first, since both are closed.
        order = np.lexsort((-steps, ends.ravel(), rows))
        edges = order[np.diff(steps[order].cumsum() >= needed, prepend=False)]
        return Pieces.of_rows(rows[edges[::2]], ends.ravel()[edges].reshape(-1, 2), len(self))

    def union(self, other: "Pieces", gap: float = 0) -> "Pieces":
        return self._held_by(other, 1).merged(gap)

    def intersection(self, other: "Pieces") -> "Pieces":
        return self._held_by(other, 2)

    def joined(self, rows: Indices, lower: Floats, upper: Floats) -> "Pieces":
        """With one more interval in each of these rows, which are in rising order."""
        if not len(rows):
            return self
        return self.union(Pieces.of_rows(rows, np.column_stack([lower, upper]), len(self)))

    def clipped(self, lowest: float, highest: float) -> "Pieces":
        """The parts that lie from ``lowest`` to ``highest``."""
        if lowest == -np.inf and highest == np.inf:
            return self
        kept = (self.ends[:, 1] >= lowest) & (self.ends[:, 0] <= highest)
        # The least positive number stands for "above zero", and a set is reported from zero.
        ends = np.clip(self.ends[kept], 0.0 if lowest == LEAST_POSITIVE else lowest, highest)
        return Pieces.of_rows(self.rows[kept], ends, len(self))

    def with_points(self, points: Floats, accepted: Booleans, whole_numbers: bool) -> "Pieces":
        """With one point in each row put in where it is accepted, and cut out where it is not."""
        rows, (lower, upper) = self.rows, self.ends.T
        added = np.flatnonzero(accepted & ~self.covers(points))
        cut = (np.isfinite(points) & ~accepted)[rows]
        cut &= (lower <= points[rows]) & (points[rows] <= upper)
        if not (len(added) or cut.any()):
            return self
        before, after = points[rows] - 1, points[rows] + 1
        if not whole_numbers:
            before, after = np.nextafter(points[rows], [[-np.inf], [np.inf]])
        rows = np.r_[rows, rows[cut], added]
        lower = np.r_[lower, after[cut], points[added]]
        upper = np.r_[np.where(cut, before, upper), upper[cut], points[added]]
        order = np.lexsort((lower, rows))
        order = order[lower[order] <= upper[order]]
        pieces = Pieces.of_rows(rows[order], np.column_stack([lower, upper])[order], len(self))
        return pieces.merged(float(whole_numbers))

    def covers(self, values: Floats) -> Booleans:
        """Whether each of (m,) or (m, G) values lies in one of its row's pieces."""
        covered = np.zeros(values.shape, dtype=bool)
        counts = self.counts
        for piece in range(counts.max(initial=0)):
            rows = np.flatnonzero(counts > piece)
            lower, upper = self.ends[self.offsets[rows] + piece].T
            candidates = values[rows].T
            covered[rows] |= ((lower <= candidates) & (candidates <= upper)).T
        return covered
