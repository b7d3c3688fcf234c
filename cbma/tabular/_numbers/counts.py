"""Keeps the whole numbers in from_data's sets."""

from dataclasses import replace

import numpy as np

from cbma._input.arrays import Floats, Indices
from cbma._results.assembly import sets_of_mask, sets_of_pieces
from cbma._results.grid import Grid, Outcome
from cbma._results.pieces import Pieces
from cbma._runtime.rows import Found, Query
from cbma.sets import PredictionSets
from cbma.tabular._numbers.chunk import Wrapper

COUNTS = Outcome(discrete=True, counts=True)


def _counts_in(pieces: Pieces) -> Pieces:
    lower, upper = np.ceil(np.maximum(pieces.ends[:, 0], 0)) + 0.0, np.floor(pieces.ends[:, 1])
    kept = lower <= upper
    ends = np.column_stack([lower, upper])[kept]
    return Pieces.of_rows(pieces.rows[kept], ends, len(pieces)).merged(1)


def _is_count(values: Floats) -> Floats:
    return np.asarray((values >= 0) & (values % 1 == 0))


class WholeNumbers(Wrapper):
    """A widened set also holds the prediction, since an interval may have no count in it."""

    def point(self, model: int | None) -> Floats:
        return np.rint(np.maximum(self.inner.point(model), 0)) + 0.0

    def ranks(self, grid: Grid, groups: Indices, query: Query) -> tuple[Indices, None]:
        return np.where(_is_count(grid.values), self.inner.ranks(grid, groups, query)[0], 1), None

    def least_p_values(self, grid: Grid, query: Query) -> Floats | None:
        least = self.inner.least_p_values(grid, query)
        if least is not None and query.side == "both":
            least = np.where(grid.values == self.point(query.model)[:, None], 1, least)
        return None if least is None else least * _is_count(grid.values)

    def search(self, query: Query) -> list[Found]:
        # Zero is often the very end of an interval, so it gets a verdict of its own.
        zero, groups, count = (
            Grid(np.zeros((1, 1)), COUNTS),
            self.plain.groups[:, None],
            len(self.plain.groups),
        )
        accepted = self.ranks(zero, groups, query)[0] > query.needed(groups)
        if (least := self.least_p_values(zero, query)) is not None:
            accepted |= least > np.reshape(query.alphas, (-1, 1, 1))
        holds_point = self.plain.space.widen and query.side == "both"
        points, results = self.point(query.model) if holds_point else None, []
        for found, holds_zero in zip(self.inner.search(query), accepted[:, :, 0], strict=True):
            pieces = _counts_in(found.pieces).with_points(np.zeros(count), holds_zero, True)
            if points is not None:
                pieces = pieces.with_points(points, np.ones(count, dtype=bool), True)
            results.append(replace(found, pieces=pieces))
        return results

    def credible(self, grid: Grid | None, model: int | None, alpha: float) -> PredictionSets:
        ends = self.plain.quantiles(model, [alpha / 2, 1 - alpha / 2])
        lower, upper = np.rint(np.maximum(ends, 0)).T + 0.0
        if grid is None:
            return sets_of_pieces(Pieces.single(lower, upper), COUNTS)
        return sets_of_mask((lower[:, None] <= grid.values) & (grid.values <= upper[:, None]), grid)
