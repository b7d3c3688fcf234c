"""What a kind of predictor provides to the code that all predictors share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbma._input.arrays import Booleans, Floats, Indices, filled
from cbma._input.groups import Groups
from cbma._input.weights import RowWeights
from cbma._results.assembly import sets_of_mask, sets_of_pieces
from cbma._results.grid import Grid, Outcome
from cbma._results.pieces import Pieces
from cbma._warnings import Notice
from cbma.sets import PredictionSets


@dataclass
class Query:
    """What is asked of a chunk."""

    #: A model's position, or None for the average.
    model: int | None
    #: (levels, groups) how many training rows must count for a candidate to be accepted.
    thresholds: Indices | None = None
    side: str = "both"
    #: No y below this is of interest.
    lowest: float = -np.inf
    #: (levels,) the levels from which the thresholds came.
    alphas: tuple[float, ...] = ()
    #: With these a rank is 1 plus the weight of the rows that count, and ``thresholds`` is unused.
    weights: RowWeights | None = None
    #: (groups,) the weight of rows outside the fit, which count wherever any fitted row does.
    granted: Indices | None = None

    def needed(self, groups: Indices) -> Indices:
        """(levels, m, ...) how much must count for a candidate in these (m, ...) groups."""
        assert self.thresholds is not None
        weights = self.weights
        needed = (
            self.thresholds.take(groups, axis=1)
            if weights is None
            else weights.needed(self.alphas, groups)
        )
        return (
            needed
            if self.granted is None
            else np.maximum(needed - self.granted[groups], needed > 0)
        )

    def weights_at(self, rows: Indices) -> Indices | None:
        """Of these training rows."""
        return None if self.weights is None else self.weights.training[rows]

    def at_level(self, level: int) -> "Query":
        assert self.thresholds is not None
        return replace(self, thresholds=self.thresholds[[level]], alphas=(self.alphas[level],))


@dataclass
class Found:
    """The sets of a search at one level. A row whose threshold is zero may have any pieces."""

    pieces: Pieces
    #: (m,) the least effective sample size at each set's edges, or NaN.
    ess: Floats
    #: (m,) where the search cannot vouch for the set.
    unsure: Booleans

    def beside(self, other: "Found", pieces: Pieces) -> "Found":
        """For pieces that were made from both."""
        return Found(pieces, np.fmin(self.ess, other.ess), self.unsure | other.unsure)

    def where(self, chosen: Booleans, other: "Found") -> "Found":
        """These sets in the chosen rows, and the other's in the rest."""
        rows = np.arange(len(chosen)) + len(chosen) * ~chosen
        pieces = Pieces.concatenate([self.pieces, other.pieces]).take(rows)
        return Found(
            pieces, np.r_[self.ess, other.ess][rows], np.r_[self.unsure, other.unsure][rows]
        )

    @classmethod
    def of_slots(
        cls,
        slots: Indices,
        ends: Floats,
        ess: Floats | None = None,
        unsure: Booleans | None = None,
        *,
        rows: int,
        levels: int,
    ) -> list["Found"]:
        """From a kernel's pieces, each in the slot of its level times ``rows`` plus its row."""
        ess = filled(levels * rows, np.nan) if ess is None else ess
        unsure = np.zeros(levels * rows, dtype=bool) if unsure is None else unsure
        offsets, found = slots.searchsorted(np.arange(levels * rows + 1)), []
        if levels == 1:
            return [cls(Pieces(offsets, ends), ess, unsure)]
        for level in range(levels):
            row_slice = slice(level * rows, (level + 1) * rows)
            own = offsets[level * rows :][: rows + 1]
            found.append(
                cls(Pieces(own - own[0], ends[own[0] : own[-1]]), ess[row_slice], unsure[row_slice])
            )
        return found


class Chunk(ABC):
    """A run of new rows, ready for a kernel."""

    #: (m,) each row's group.
    groups: Indices

    def __len__(self) -> int:
        return len(self.groups)

    @abstractmethod
    def ranks(self, grid: Grid, groups: Indices, query: Query) -> tuple[Indices, Floats | None]:
        """(m, G) ranks and effective sample sizes, within the candidates' ``groups``. With
        thresholds, a rank may be any number on the same side of each."""

    def least_p_values(self, grid: Grid, query: Query) -> Floats | None:
        """(m, G) what each p-value is raised to, where the sets are widened."""
        return None

    @abstractmethod
    def credible(self, grid: Grid | None, model: int | None, alpha: float) -> PredictionSets:
        """The Bayesian predictive sets."""

    def ess(self, grid: Grid, model: int | None) -> Floats:
        """(m, G) effective sample sizes. An exact model has no draws to run short of."""
        return np.full((len(self.groups), grid.size), np.inf)


class SearchableChunk(Chunk):
    """For an outcome that may come without a grid, as classes never do."""

    @abstractmethod
    def search(self, query: Query) -> list[Found]:
        """The sets at each level, found without a grid."""


class EmptyChunk(SearchableChunk):
    """No rows at all, which neither a kernel nor a user's function is asked about."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome, self.groups = outcome, np.empty(0, dtype=np.intp)

    def ranks(self, grid: Grid, groups: Indices, query: Query) -> tuple[Indices, None]:
        return np.empty((0, grid.size), dtype=np.intp), None

    def search(self, query: Query) -> list[Found]:
        assert query.thresholds is not None
        nothing = np.empty(0, dtype=np.intp), np.empty((0, 2))
        return Found.of_slots(*nothing, rows=0, levels=len(query.thresholds))

    def credible(self, grid: Grid | None, model: int | None, alpha: float) -> PredictionSets:
        if grid is None:
            return sets_of_pieces(Pieces.single(np.empty(0), np.empty(0)), self.outcome)
        return sets_of_mask(np.empty((0, grid.size), dtype=bool), grid)


@dataclass(frozen=True)
class Part:
    """Some of a chunk's rows, and their chunk in the fit that ranks them."""

    rows: Booleans
    chunk: Any
    #: That fit's groups and training rows, among those of all the fits.
    groups: slice
    training: slice

    def query(self, whole: Query) -> Query:
        thresholds = None if whole.thresholds is None else whole.thresholds[:, self.groups]
        weights = whole.weights and whole.weights.among(self.groups, self.training, self.rows)
        return replace(whole, thresholds=thresholds, weights=weights)


@dataclass(frozen=True)
class ChunkInParts(SearchableChunk):
    """Each row is ranked in its own part's fit. Only a call that ranks rows has such chunks."""

    parts: Sequence[Part]
    groups: Indices

    def ranks(self, grid: Grid, groups: Indices, query: Query) -> tuple[Indices, Floats]:
        shape = len(self.groups), grid.size
        ranks, ess = np.empty(shape, dtype=np.intp), np.full(shape, np.inf)
        for part in self.parts:
            own = groups[part.rows] - part.groups.start
            ranks[part.rows], draws = part.chunk.ranks(grid.take(part.rows), own, part.query(query))
            ess[part.rows] = np.inf if draws is None else draws
        return ranks, ess

    def least_p_values(self, grid: Grid, query: Query) -> Floats | None:
        least = np.zeros((len(self.groups), grid.size))
        for part in self.parts:
            own = part.chunk.least_p_values(grid.take(part.rows), part.query(query))
            least[part.rows] = 0 if own is None else own
        return least

    def search(self, query: Query) -> list[Found]:
        places = np.concatenate([np.flatnonzero(part.rows) for part in self.parts]).argsort()
        by_level = zip(*(part.chunk.search(part.query(query)) for part in self.parts), strict=True)
        return [
            Found(
                Pieces.concatenate([own.pieces for own in found]).take(places),
                np.concatenate([own.ess for own in found])[places],
                np.concatenate([own.unsure for own in found])[places],
            )
            for found in by_level
        ]

    def credible(self, grid: Grid | None, model: int | None, alpha: float) -> PredictionSets:
        raise NotImplementedError


class NewRows(ABC):
    """All of one call's new rows, checked but not yet converted."""

    count: int
    outcome: Outcome
    index: Any = None
    #: The groups that the rows themselves carry, used where the caller names none.
    own_groups: Any = None
    #: What to warn of, where the rows look unlike the training rows.
    warning: str | None = None
    #: The same for what only spoils ranks. It is known once every chunk has been made.
    warning_of_ranks: str | None = None
    #: The number of grid points, where the input fixes it.
    points: int | None = None
    #: False for bare arrays, where the caller says whether y is discrete.
    outcome_known: bool = True
    #: False where the rows can only be evaluated all at once.
    divisible: bool = True
    #: Working memory for one row, beyond the ranks themselves.
    row_bytes: float = 0
    #: Whether the kernel ranks the input where it lies, so that only credible sets need that.
    in_place: bool = False
    #: Roughly the arithmetic for one candidate value, which paces the progress bar.
    point_cost: float = 1
    #: (m,) where any row is of a new cluster: which kind of those each is of, or -1.
    new_in: Indices | None = None
    #: The kinds that a call ranks, -1 first, and the usual groups; where it ranks new clusters.
    rankings: tuple[Indices, Groups] | None = None

    def widening(self, model: int | None) -> Notice | None:
        """Why the sets are wider than the score alone makes them, if the user should know."""
        return None

    def effective_draws(self, model: int | None) -> float:
        return np.inf

    def clusters(self, row_slice: slice) -> list[tuple[int, int]]:
        """Where any row is of a new cluster: each row's kind of cluster, and a seed for its own."""
        return []

    def ranked_in(self, training: Groups, groups: Indices) -> tuple[Groups, Indices]:
        """The training rows as this call ranks them, and these rows' groups among those."""
        if self.new_in is None:
            return training, groups
        self.rankings = (kinds := np.union1d(self.new_in, -1)), training
        listed = training.then([self.cluster_groups(kind) for kind in kinds[1:].tolist()])
        return listed, groups + kinds.searchsorted(self.new_in) * len(training.labels or [None])

    def cluster_groups(self, kind: int) -> Groups:
        """The training rows as they are ranked for a new cluster of this kind."""
        raise NotImplementedError

    def in_parts(
        self, row_slice: slice, groups: Indices, chunk_of: Callable[[int, Indices, Indices], Chunk]
    ) -> Chunk:
        """``chunk_of`` takes a kind, and its rows' places in the slice and their usual groups."""
        assert self.rankings is not None
        assert self.new_in is not None
        (kinds, usual), parts = self.rankings, []
        for k, kind in enumerate(kinds.tolist()):
            if len(places := np.flatnonzero(chosen := self.new_in[row_slice] == kind)):
                chunk = chunk_of(kind, places, groups[places] - k * len(usual.labels or [None]))
                among = (slice(k * size, (k + 1) * size) for size in (len(usual.sizes), usual.rows))
                parts.append(Part(chosen, chunk, *among))
        return ChunkInParts(parts, groups)

    def simulate(self) -> None:
        """Is told that the rows' outcomes are to be drawn together."""
        return

    @abstractmethod
    def chunk(self, row_slice: slice, groups: Indices, n_threads: int) -> Chunk: ...
