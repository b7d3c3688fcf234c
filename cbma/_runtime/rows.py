"""What a kind of predictor provides to the code that all predictors share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from cbma._input.arrays import Floats, Indices
from cbma._results.assembly import sets_of_mask, sets_of_pieces
from cbma._results.grid import Grid, Outcome
from cbma._results.pieces import Pieces
from cbma.sets import PredictionSets


class Chunk(ABC):
    """A run of new rows, ready for a kernel.

    ``model`` is a model's position, or None for the average. ``rank_thresholds`` gives, for each
    group, how many training scores a candidate must reach to be accepted.
    """

    @abstractmethod
    def ranks(
        self, grid: Grid, model: int | None, rank_thresholds: Sequence[int] | None
    ) -> tuple[Indices, Floats | None]:
        """(m, G) ranks and effective sample sizes. With ``rank_thresholds``, a rank may be any
        number on the same side of the threshold."""

    @abstractmethod
    def search(
        self, model: int | None, rank_thresholds: Sequence[int]
    ) -> tuple[Pieces, Floats | None]:
        """The sets found without a grid, and the (m,) effective sample sizes at their edges."""

    @abstractmethod
    def credible(self, grid: Grid | None, model: int | None, alpha: float) -> PredictionSets:
        """The Bayesian predictive sets."""

    @abstractmethod
    def ess(self, grid: Grid, model: int | None) -> Floats:
        """(m, G) effective sample sizes."""


class EmptyChunk(Chunk):
    """No rows at all, which neither a kernel nor a user's function is asked about."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome

    def ranks(
        self, grid: Grid, model: int | None, rank_thresholds: Sequence[int] | None
    ) -> tuple[Indices, None]:
        return np.empty((0, grid.size), dtype=np.intp), None

    def search(self, model: int | None, rank_thresholds: Sequence[int]) -> tuple[Pieces, None]:
        return Pieces.single(np.empty(0), np.empty(0)), None

    def credible(self, grid: Grid | None, model: int | None, alpha: float) -> PredictionSets:
        if grid is None:
            return sets_of_pieces(self.search(model, ())[0], self.outcome)
        return sets_of_mask(np.empty((0, grid.size), dtype=bool), grid)

    def ess(self, grid: Grid, model: int | None) -> Floats:
        return np.empty((0, grid.size))


class NewRows(ABC):
    """All of one call's new rows, checked but not yet converted."""

    count: int
    outcome: Outcome
    index: Any = None
    #: The groups that the rows themselves carry, used where the caller names none.
    own_groups: Any = None
    #: The number of grid points, where the input fixes it.
    points: int | None = None
    #: False for bare arrays, where the caller says whether y is discrete.
    outcome_known: bool = True
    #: False where the rows can only be evaluated all at once.
    divisible: bool = True
    #: Working memory for one row, beyond the ranks themselves.
    row_bytes: float = 0
    #: Roughly the arithmetic for one candidate value, which paces the progress bar.
    point_cost: float = 1

    @abstractmethod
    def chunk(self, span: slice, groups: Indices, n_threads: int) -> Chunk: ...
