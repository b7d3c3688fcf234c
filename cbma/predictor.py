"""What all predictors share: thresholds, chunking and warnings."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cbma._input.alpha import rank_threshold, read_alpha
from cbma._input.arrays import Floats, frozen
from cbma._input.groups import Groups, one_group
from cbma._input.weights import ModelWeights
from cbma._pickling import Versioned
from cbma._results.assembly import join_sets, sets_of_mask, sets_of_pieces
from cbma._results.diagnostics import WarningCounts
from cbma._results.grid import Grid
from cbma._runtime.call import DEFAULT_WORKING_MEMORY, Call, Options, choose_grid, progress_bar
from cbma._runtime.partitions import Partitions, is_lazy, map_partitions, partition_rows, stack_rows
from cbma._runtime.rows import Chunk, NewRows
from cbma._runtime.threads import resolve_threads
from cbma._warnings import RowError
from cbma.lazy import LazySets
from cbma.sets import PredictionSets

__all__ = ["Predictor"]


class Predictor(Versioned, ABC):
    """Fitted models that give conformal prediction sets. Immutable, thread-safe and picklable.

    Build one with ``from_loglik``, ``from_models``, ``from_linear`` or ``from_formulas``.

    The methods share these arguments.

    new
        For ``from_loglik``, one entry a model: its log-likelihoods on the grid, (T, m, G) or
        (chain, draw, m, G), or a likelihood object. Otherwise the new rows of X.
        A Dask input gives a lazy result: ``LazySets``, or a Dask array.
    y_grid : (G,) or (m, G), optional
        Candidate values of y. Without it the sets are searched for, unless ``new`` holds arrays.
    alpha : float
        The miscoverage level: 0.1 gives 90% sets.
    model : name or position, optional
        Use this model alone, not the average.
    groups : (m,), optional
        The new rows' groups, for a predictor built with groups.
    discrete : bool, optional
        Where ``new`` holds arrays, whether the grid holds labels.
    n_threads : int, optional
        By default, the constructor's ``n_threads``, or else the cores this process may use.
    working_memory : float
        Megabytes for the rows being worked on. Results do not depend on it.
    progress : bool, optional
        By default a bar appears in a terminal or notebook once a call passes two seconds.
    """

    _weights: ModelWeights
    _groups: Groups
    _n_threads: int | None

    def __init__(
        self, weights: ModelWeights, groups: Groups, n_threads: int | None, **state: Any
    ) -> None:
        """``state`` sets a subclass's own attributes, which cannot be assigned."""
        vars(self).update(state, _weights=weights, _groups=groups, _n_threads=n_threads)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A predictor is immutable, so {name!r} cannot be set.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A predictor is immutable, so {name!r} cannot be deleted.")

    def __repr__(self) -> str:
        probs, names = self.model_probs, self._weights.names
        best = np.argsort(-probs, kind="stable")[:5]
        listed = ", ".join(f"{names[k]!r}: {probs[k]:.3f}" for k in best)
        more = ", ..." if len(names) > len(best) else ""
        return (
            f"<cbma.Predictor: {sum(self._groups.sizes)} training rows, {len(names)} "
            f"{'model' if len(names) == 1 else 'models'} {{{listed}{more}}}>"
        )

    @property
    def model_names(self) -> list[Hashable]:
        """The K models' names, in the order given."""
        return list(self._weights.names)

    @property
    def log_evidence(self) -> Floats:
        """(K,) log marginal likelihoods of the training rows; NaN where none were given."""
        return frozen(self._weights.log_evidence)

    @property
    def model_probs(self) -> Floats:
        """(K,) posterior model probabilities, given the training rows."""
        return frozen(np.exp(self._weights.log_probs))

    def predict_set(
        self,
        new: Any,
        y_grid: Any = None,
        *,
        alpha: float = 0.1,
        model: Hashable | None = None,
        groups: Any = None,
        discrete: bool | None = None,
        n_threads: int | None = None,
        working_memory: float = DEFAULT_WORKING_MEMORY,
        progress: bool | None = None,
    ) -> PredictionSets:
        """The conformal set of the model average, or of one model, for each new row."""
        options = Options(groups, discrete, n_threads, working_memory, progress)
        return self._sets(new, y_grid, read_alpha(alpha), [self._position(model)], options)[0]

    def individual_sets(
        self,
        new: Any,
        y_grid: Any = None,
        *,
        alpha: float = 0.1,
        groups: Any = None,
        discrete: bool | None = None,
        n_threads: int | None = None,
        working_memory: float = DEFAULT_WORKING_MEMORY,
        progress: bool | None = None,
    ) -> dict[Hashable, PredictionSets]:
        """Each model's own conformal sets, by name, from one pass over the input."""
        options = Options(groups, discrete, n_threads, working_memory, progress)
        names = self._weights.names
        sets = self._sets(new, y_grid, read_alpha(alpha), range(len(names)), options)
        return dict(zip(names, sets, strict=True))

    def credible_set(
        self,
        new: Any,
        y_grid: Any = None,
        *,
        alpha: float = 0.1,
        model: Hashable | None = None,
        groups: Any = None,
        discrete: bool | None = None,
        n_threads: int | None = None,
        working_memory: float = DEFAULT_WORKING_MEMORY,
        progress: bool | None = None,
    ) -> PredictionSets:
        """The equal-tailed Bayesian predictive set, which has no frequentist guarantee.

        For class labels it is the fewest labels that hold 1 - alpha of the probability.
        """
        options = Options(groups, discrete, n_threads, working_memory, progress)
        models = [self._position(model)]
        return self._sets(new, y_grid, read_alpha(alpha), models, options, credible=True)[0]

    def iter_sets(
        self,
        batches: Iterable[Any],
        y_grid: Any = None,
        *,
        alpha: float = 0.1,
        model: Hashable | None = None,
        groups: Iterable[Any] | None = None,
        discrete: bool | None = None,
        n_threads: int | None = None,
        working_memory: float = DEFAULT_WORKING_MEMORY,
        progress: bool | None = None,
    ) -> Iterator[PredictionSets]:
        """``predict_set`` for each batch in turn, holding one batch at a time.

        ``groups`` yields each batch's groups. Errors count rows from the start of the first
        batch, and warnings come once, when the iteration ends.
        """
        level, models = read_alpha(alpha), [self._position(model)]
        options = Options(None, discrete, n_threads, working_memory, progress=False)
        pairs = (
            ((b, None) for b in batches) if groups is None else zip(batches, groups, strict=True)
        )

        def stream() -> Iterator[PredictionSets]:
            counts = WarningCounts.total([])
            with progress_bar(None, progress) as advance:
                for batch, batch_groups in pairs:
                    try:
                        asked = replace(options, groups=batch_groups)
                        [(sets, latest)] = _counted_sets(
                            self, batch, y_grid, asked, alpha=level, models=models
                        )
                    except RowError as error:
                        error.move(counts.sets)
                        raise
                    counts = WarningCounts.total([counts, latest])
                    advance(len(sets))
                    try:
                        yield sets
                    except GeneratorExit:
                        break
            counts.warn(level)

        return stream()

    def p_values(
        self,
        new: Any,
        y_grid: Any = None,
        *,
        model: Hashable | None = None,
        groups: Any = None,
        discrete: bool | None = None,
        n_threads: int | None = None,
        working_memory: float = DEFAULT_WORKING_MEMORY,
        progress: bool | None = None,
    ) -> Floats:
        """(m, G) conformal p-values: each candidate's rank over n + 1."""
        options = Options(groups, discrete, n_threads, working_memory, progress)
        return self._on_grid(new, y_grid, self._position(model), options, ess=False)

    def ess(
        self,
        new: Any,
        y_grid: Any = None,
        *,
        model: Hashable | None = None,
        n_threads: int | None = None,
        working_memory: float = DEFAULT_WORKING_MEMORY,
        progress: bool | None = None,
    ) -> Floats:
        """(m, G) effective sample sizes of the importance weights; inf for an exact predictor."""
        options = Options(None, None, n_threads, working_memory, progress)
        return self._on_grid(new, y_grid, self._position(model), options, ess=True)

    @abstractmethod
    def _read(self, new: Any, y_grid: Any) -> NewRows:
        """Checks the new rows."""

    def _partition(self, new: Any, y_grid: Any) -> Partitions | None:
        """The partitions of an input that Dask holds."""
        return partition_rows(new) if is_lazy(new) else None

    def _position(self, model: Hashable | None) -> int | None:
        return None if model is None else self._weights.position(model)

    def _start(self, new: Any, y_grid: Any, options: Options, *, sets: bool, ranked: bool) -> Call:
        n_threads = self._n_threads if options.n_threads is None else options.n_threads
        n_threads = resolve_threads(n_threads)
        rows = self._read(new, y_grid)
        grid = choose_grid(rows, y_grid, options.discrete, sets)
        if ranked:
            labels = rows.own_groups if options.groups is None else options.groups
            groups = self._groups.of_new_rows(labels, rows.count)
        else:
            groups = one_group(rows.count)
        return Call(rows, grid, groups, n_threads, options)

    def _on_grid(
        self, new: Any, y_grid: Any, model: int | None, options: Options, *, ess: bool
    ) -> Any:
        partitions = self._partition(new, y_grid)
        if partitions is None:
            return _grid_values(self, new, y_grid, options, model=model, ess=ess)
        points = partitions.points if y_grid is None else np.shape(np.atleast_1d(y_grid))[-1]
        if points is None:
            raise ValueError("y_grid is needed: give the values of y, (G,) or (m, G).")
        work = functools.partial(_grid_values, model=model, ess=ess)
        return stack_rows(
            map_partitions(self, work, partitions, y_grid, options), partitions, points
        )

    def _sets(
        self,
        new: Any,
        y_grid: Any,
        alpha: float,
        models: Sequence[int | None],
        options: Options,
        credible: bool = False,
    ) -> list[Any]:
        """Each model's ``PredictionSets``, or ``LazySets`` for a Dask input."""
        work = functools.partial(_counted_sets, alpha=alpha, models=models, credible=credible)
        partitions = self._partition(new, y_grid)
        if partitions is not None:
            parts = map_partitions(self, work, partitions, y_grid, options)
            return [LazySets(parts, k, alpha, partitions) for k in range(len(models))]
        sets, all_counts = zip(*work(self, new, y_grid, options), strict=True)
        WarningCounts.total(all_counts).warn(alpha)
        return list(sets)


def _grid_values(
    predictor: Predictor, new: Any, y_grid: Any, options: Options, *, model: int | None, ess: bool
) -> Floats:
    call = predictor._start(new, y_grid, options, sets=False, ranked=not ess)
    call.require_room(1, point_bytes=8)
    assert call.grid is not None
    result = np.empty((call.rows.count, call.grid.size))
    totals = np.array(predictor._groups.sizes) + 1

    def fill(chunk: Chunk, grid: Grid | None, span: slice) -> None:
        assert grid is not None
        if ess:
            result[span] = chunk.ess(grid, model)
        else:
            result[span] = chunk.ranks(grid, model, None)[0] / totals[call.groups[span], None]

    call.for_each_chunk(fill)
    return result


def _counted_sets(
    predictor: Predictor,
    new: Any,
    y_grid: Any,
    options: Options,
    *,
    alpha: float,
    models: Sequence[int | None],
    credible: bool = False,
) -> list[tuple[PredictionSets, WarningCounts]]:
    call = predictor._start(new, y_grid, options, sets=True, ranked=not credible)
    call.require_room(len(models), point_bytes=2)
    sizes = predictor._groups.sizes
    rank_thresholds = [rank_threshold(alpha, size) for size in sizes]
    parts: list[list[PredictionSets]] = [[] for _ in models]

    def extend(chunk: Chunk, grid: Grid | None, span: slice) -> None:
        for model, found in zip(models, parts, strict=True):
            if credible:
                found.append(chunk.credible(grid, model, alpha))
            elif grid is None:
                pieces, edge_ess = chunk.search(model, rank_thresholds)
                found.append(sets_of_pieces(pieces, call.rows.outcome, edge_ess))
            else:
                ranks, ess = chunk.ranks(grid, model, rank_thresholds)
                row_thresholds = np.array(rank_thresholds)[call.groups[span]]
                found.append(
                    sets_of_mask(ranks > row_thresholds[:, None], grid, ess, row_thresholds == 0)
                )

    call.for_each_chunk(extend)
    too_few_rows = np.empty(0)
    if not credible and min(rank_thresholds) == 0:
        groups = call.groups[np.array(rank_thresholds)[call.groups] == 0]
        too_few_rows = np.array(sizes, dtype=np.float64)[groups]
    results = [join_sets(found, call.grid, call.rows.index) for found in parts]
    return [(sets, WarningCounts.of(sets, too_few_rows)) for sets in results]
