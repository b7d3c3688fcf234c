"""What all predictors share: thresholds, chunking and warnings."""

import functools
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, Unpack, overload

import numpy as np

from cbma._input.arrays import Array, Floats, as_count, as_finite_column, frozen
from cbma._input.choices import (
    UNBOUNDED,
    OutcomeRange,
    Score,
    is_several,
    read_alphas,
    read_probabilities,
    read_side,
)
from cbma._input.frames import (
    as_named_rows,
    index_of,
    is_frame,
    read_frame,
    require_columns,
    warn_if_reordered,
)
from cbma._input.groups import Groups, one_group
from cbma._input.weights import ModelWeights, RowWeights, require_some_weight
from cbma._io import archive
from cbma._io.schema import Record
from cbma._results.diagnostics import LeftOut, WarningCounts, warn_of_input
from cbma._runtime.call import (
    Call,
    Request,
    ask_rows,
    choose_grid,
    counted_sets,
    grid_values,
    progress_bar,
)
from cbma._runtime.options import (
    BY_ROW,
    ConformalOptions,
    CredibleOptions,
    DaskRows,
    GridOptions,
    Level,
    Levels,
    Options,
    RankAndGridOptions,
    RankOptions,
    Resources,
    SetOptions,
    spelled_out,
)
from cbma._runtime.partitions import Partitions, is_lazy, map_partitions, partition_rows, stack_rows
from cbma._runtime.resources import resolve_threads, serial_blas
from cbma._runtime.rows import NewRows, Query
from cbma._warnings import RowError
from cbma.lazy import LazySets
from cbma.sets import PredictionSets

if TYPE_CHECKING:
    import pandas

__all__ = ["Predictor"]


class Predictor(ABC):
    """Fitted models that give conformal prediction sets. Immutable, thread-safe and picklable.

    Build one with ``from_data``, ``from_linear``, ``from_formulas``, ``from_loglik`` or
    ``from_models``. The methods share these arguments.

    Parameters
    ----------
    new : rows of X, or one entry for each model
        For ``from_loglik``, each model's log-likelihoods on the grid, (T, m, G) or
        (chain, draw, m, G), or a likelihood object. Otherwise the new rows of X.
        A Dask input gives a lazy result: ``LazySets``, or a Dask array.
    y_grid : (G,) or (m, G), optional
        Candidate values of y. Without it the sets are searched for, unless ``new`` holds arrays.
    alpha : float or sequence
        The miscoverage level: 0.1 gives 90% sets. A sequence gives a list with the sets at each
        level, for less work than a call for each.
    model : name or position, optional
        Use this model alone, not the average.
    bounds : (lower, upper), optional
        The range that y can take, with None for no bound. Sets are cut to it. By default it is
        the constructor's; and where one of your models transforms y, sets stay above zero.
    side : "both", "upper" or "lower"
        "upper" gives an upper bound on y, and "lower" a lower one. Both use the tail score.
    groups : (m,), optional
        The new rows' groups, for a predictor built with groups.
    train_weights : (n,), optional
        What each training row counts for in a rank, for covariate shift or drift. The fit does not
        use them. A pandas Series is matched by its index.
    new_weights : (m,) or one number, optional
        What each new row counts for, on the same scale. By default the greatest training weight.
    discrete : bool, optional
        Where ``new`` holds arrays, whether the grid holds labels.
    n_threads : int, optional
        By default, the constructor's ``n_threads``, or else the cores this process may use, within
        any ``threadpool_limits``. -1 is every core, and -2 all but one.
    working_memory : float
        Megabytes for the rows being worked on. Results do not depend on it.
    progress : bool, optional
        By default a bar appears in a terminal or notebook once a call passes two seconds.
    """

    _weights: ModelWeights
    _groups: Groups
    _score: Score
    _range: OutcomeRange
    _n_threads: int | None
    #: The same fit under the tail score, once a call has needed it.
    _by_tails: list[Self]
    #: The column of the new rows that holds their groups, where the training rows' was named.
    _group_column: Hashable | None = None

    def __init__(
        self,
        weights: ModelWeights,
        groups: Groups,
        score: Score,
        known: OutcomeRange,
        n_threads: int | None,
        **state: Any,
    ) -> None:
        """``state`` sets a subclass's own attributes, which cannot be assigned."""
        vars(self).update(state, _weights=weights, _groups=groups, _n_threads=n_threads)
        vars(self).update(_score=score, _range=known, _by_tails=[])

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
            f"<cbma.Predictor: {self._groups.rows} training rows, {len(names)} "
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

    @property
    def score(self) -> str:
        """How a row's conformity is scored: "loo", "tail" or "posterior"."""
        return self._score.name

    @overload
    def predict_set(
        self,
        new: DaskRows,
        y_grid: Any = None,
        *,
        alpha: Level = ...,
        **options: Unpack[SetOptions],
    ) -> LazySets: ...
    @overload
    def predict_set(
        self, new: DaskRows, y_grid: Any = None, *, alpha: Levels, **options: Unpack[SetOptions]
    ) -> list[LazySets]: ...
    @overload
    def predict_set(
        self, new: Any, y_grid: Any = None, *, alpha: Level = ..., **options: Unpack[SetOptions]
    ) -> PredictionSets: ...
    @overload
    def predict_set(
        self, new: Any, y_grid: Any = None, *, alpha: Levels, **options: Unpack[SetOptions]
    ) -> list[PredictionSets]: ...
    @spelled_out
    def predict_set(
        self,
        new: Any,
        y_grid: Any = None,
        *,
        alpha: Any = 0.1,
        model: Hashable | None = None,
        bounds: Any = None,
        side: str = "both",
        **options: Unpack[RankAndGridOptions],
    ) -> Any:
        """The conformal set of the model average, or of one model, for each new row.

        The arguments are described under ``Predictor``.

        Returns
        -------
        PredictionSets
            Or a list of them, for a sequence of ``alpha``.

        Examples
        --------
        >>> import cbma
        >>> fit = cbma.from_linear(range(30), [2 * x + x % 3 for x in range(30)])
        >>> sets = fit.predict_set([10, 20], alpha=0.1)
        >>> sets.contains([21, 21])
        array([ True, False])
        """
        request = self._request(alpha, [self._position(model)], side, bounds)
        sets = self._sets(new, y_grid, request, Options(**options))
        return sets if is_several(alpha) else sets[0]

    @overload
    def individual_sets(
        self,
        new: DaskRows,
        y_grid: Any = None,
        *,
        alpha: Level = ...,
        **options: Unpack[ConformalOptions],
    ) -> dict[Hashable, LazySets]: ...
    @overload
    def individual_sets(
        self,
        new: DaskRows,
        y_grid: Any = None,
        *,
        alpha: Levels,
        **options: Unpack[ConformalOptions],
    ) -> dict[Hashable, list[LazySets]]: ...
    @overload
    def individual_sets(
        self,
        new: Any,
        y_grid: Any = None,
        *,
        alpha: Level = ...,
        **options: Unpack[ConformalOptions],
    ) -> dict[Hashable, PredictionSets]: ...
    @overload
    def individual_sets(
        self, new: Any, y_grid: Any = None, *, alpha: Levels, **options: Unpack[ConformalOptions]
    ) -> dict[Hashable, list[PredictionSets]]: ...
    @spelled_out
    def individual_sets(
        self,
        new: Any,
        y_grid: Any = None,
        *,
        alpha: Any = 0.1,
        bounds: Any = None,
        side: str = "both",
        **options: Unpack[RankAndGridOptions],
    ) -> dict[Hashable, Any]:
        """Each model's own conformal sets, from one pass over the input.

        The arguments are described under ``Predictor``.

        Returns
        -------
        dict
            Under each model's name, what ``predict_set`` gives for that model.

        Examples
        --------
        >>> import cbma
        >>> fit = cbma.from_linear(range(30), [2 * x + x % 3 for x in range(30)])
        >>> sets = fit.individual_sets([10])
        >>> [round(own.size[0]) for own in sets.values()]
        [58, 4]
        """
        names = self._weights.names
        request = self._request(alpha, range(len(names)), side, bounds)
        sets, levels = self._sets(new, y_grid, request, Options(**options)), len(request.alphas)
        return {
            name: sets[k * levels : (k + 1) * levels] if is_several(alpha) else sets[k]
            for k, name in enumerate(names)
        }

    @overload
    def credible_set(
        self,
        new: DaskRows,
        y_grid: Any = None,
        *,
        alpha: Level = ...,
        **options: Unpack[CredibleOptions],
    ) -> LazySets: ...
    @overload
    def credible_set(
        self,
        new: DaskRows,
        y_grid: Any = None,
        *,
        alpha: Levels,
        **options: Unpack[CredibleOptions],
    ) -> list[LazySets]: ...
    @overload
    def credible_set(
        self,
        new: Any,
        y_grid: Any = None,
        *,
        alpha: Level = ...,
        **options: Unpack[CredibleOptions],
    ) -> PredictionSets: ...
    @overload
    def credible_set(
        self, new: Any, y_grid: Any = None, *, alpha: Levels, **options: Unpack[CredibleOptions]
    ) -> list[PredictionSets]: ...
    @spelled_out
    def credible_set(
        self,
        new: Any,
        y_grid: Any = None,
        *,
        alpha: Any = 0.1,
        model: Hashable | None = None,
        **options: Unpack[GridOptions],
    ) -> Any:
        """The equal-tailed Bayesian predictive set, which has no frequentist guarantee.

        For class labels it is the fewest labels that hold 1 - alpha of the probability. The
        arguments are described under ``Predictor``.

        Returns
        -------
        PredictionSets
            Or a list of them, for a sequence of ``alpha``.

        Examples
        --------
        >>> import cbma
        >>> fit = cbma.from_linear(range(30), [2 * x + x % 3 for x in range(30)])
        >>> fit.credible_set([10], alpha=0.5).contains(21)
        array([ True])
        """
        request = Request(read_alphas(alpha), [self._position(model)], credible=True)
        request.bounds = self._range.declared or UNBOUNDED
        sets = self._sets(new, y_grid, request, Options(**options))
        return sets if is_several(alpha) else sets[0]

    @overload
    def iter_sets(
        self,
        batches: Iterable[Any],
        y_grid: Any = None,
        *,
        alpha: Level = ...,
        **options: Unpack[SetOptions],
    ) -> Iterator[PredictionSets]: ...
    @overload
    def iter_sets(
        self,
        batches: Iterable[Any],
        y_grid: Any = None,
        *,
        alpha: Levels,
        **options: Unpack[SetOptions],
    ) -> Iterator[list[PredictionSets]]: ...
    @spelled_out
    def iter_sets(
        self,
        batches: Iterable[Any],
        y_grid: Any = None,
        *,
        alpha: Any = 0.1,
        model: Hashable | None = None,
        bounds: Any = None,
        side: str = "both",
        **options: Unpack[RankAndGridOptions],
    ) -> Iterator[Any]:
        """``predict_set`` for each of ``batches`` in turn, holding one batch at a time.

        ``groups`` and ``new_weights`` yield those of each batch. Errors count rows from the start
        of the first batch, and warnings come once, when the iteration ends. The other arguments
        are described under ``Predictor``.

        Returns
        -------
        iterator
            What ``predict_set`` gives for each batch.

        Examples
        --------
        >>> import cbma
        >>> fit = cbma.from_linear(range(30), [2 * x + x % 3 for x in range(30)])
        >>> [len(sets) for sets in fit.iter_sets([[1, 2, 3], [4, 5]])]
        [3, 2]
        """
        request = self._request(alpha, [self._position(model)], side, bounds)
        given = Options(**options)
        shared = replace(given, progress=False)
        by_row = ((name, getattr(given, name)) for name in BY_ROW)
        by_batch = {name: own for name, own in by_row if not isinstance(own, numbers.Real | None)}

        def stream() -> Iterator[Any]:
            counts, rows = WarningCounts(), 0
            with progress_bar(None, given.progress) as advance:
                for batch, *own in zip(batches, *by_batch.values(), strict=True):
                    try:
                        asked = replace(shared, **dict(zip(by_batch, own, strict=True)))
                        answers = self._counted_sets(batch, y_grid, asked, request=request)
                    except RowError as error:
                        error.move(rows)
                        raise
                    sets = [sets for sets, _ in answers]
                    counts = WarningCounts.total([counts, *(latest for _, latest in answers)])
                    rows += len(sets[0])
                    advance(len(sets[0]))
                    try:
                        yield sets if is_several(alpha) else sets[0]
                    except GeneratorExit:
                        break
            counts.warn()

        return stream()

    @spelled_out
    def predict_quantiles(
        self,
        new: Any,
        q: Any,
        *,
        model: Hashable | None = None,
        bounds: Any = None,
        **options: Unpack[RankOptions],
    ) -> Floats:
        """Conformal quantiles of y, which never cross. They use the tail score.

        For a level ``q`` of 0.5 or more, y is at most the quantile with probability at least q.
        For a lower one, y is at least the quantile with probability at least 1 - q. The other
        arguments are described under ``Predictor``.

        Returns
        -------
        (m, len(q)) array
            Infinite, or at the outcome's bound, where the training rows are too few for a level.

        Examples
        --------
        >>> import cbma
        >>> fit = cbma.from_linear(range(30), [2 * x + x % 3 for x in range(30)])
        >>> fit.predict_quantiles([10], [0.1, 0.9]).round()
        array([[20., 23.]])
        """
        levels = read_probabilities(q, "q", "q=0.9 gives the value that 90% of outcomes lie below.")
        request = Request(levels, [self._position(model)], bounds=self._range.bounds(bounds))
        work = functools.partial(Predictor._quantiles, request=request)
        return self._by_row(work, new, None, Options(**options), len(levels))

    @spelled_out
    def p_values(
        self,
        new: Any,
        y_grid: Any = None,
        *,
        model: Hashable | None = None,
        side: str = "both",
        **options: Unpack[RankAndGridOptions],
    ) -> Floats:
        """Conformal p-values. A set holds the values whose p-value is above alpha.

        The arguments are described under ``Predictor``.

        Returns
        -------
        (m, G) array
            Each candidate's rank over n + 1, or with weights, its share of those.

        Examples
        --------
        >>> import cbma
        >>> fit = cbma.from_linear(range(30), [2 * x + x % 3 for x in range(30)])
        >>> fit.p_values([10], [21, 30]) > 0.1
        array([[ True, False]])
        """
        query = Query(self._position(model), side=read_side(side))
        work = functools.partial(Predictor._grid_values, query=query, ess=False)
        return self._by_row(work, new, y_grid, Options(**options))

    @spelled_out
    def ess(
        self,
        new: Any,
        y_grid: Any = None,
        *,
        model: Hashable | None = None,
        **options: Unpack[Resources],
    ) -> Floats:
        """How many draws carry each candidate's importance weights.

        The arguments are described under ``Predictor``.

        Returns
        -------
        (m, G) array
            Effective sample sizes; inf for an exact predictor.

        Examples
        --------
        >>> import cbma
        >>> fit = cbma.from_linear(range(30), [2 * x + x % 3 for x in range(30)])
        >>> fit.ess([10], [21, 30])  # an exact predictor has no draws to run short of
        array([[inf, inf]])
        """
        work = functools.partial(
            Predictor._grid_values, query=Query(self._position(model)), ess=True
        )
        return self._by_row(work, new, y_grid, Options(**options))

    @spelled_out
    def predict(
        self,
        new: Any,
        *,
        kind: str | None = None,
        model: Hashable | None = None,
        **options: Unpack[Resources],
    ) -> Any:
        """A point prediction for each new row, which has no guarantee.

        ``kind`` is "mean" or "median". Add up means, not medians, to estimate a total. Without it,
        classes give their likeliest label, draws their mean, and ``from_data`` its median, for
        ordered classes too. Linear models give their mean, or their median where any transforms y.

        From draws, the mean is the models' own. An exact model of a transformed y may have none, so
        there it comes from the training rows' residuals (Duan, 1983). The other arguments are
        described under ``Predictor``.

        Returns
        -------
        (m,) array
            One prediction for each row.

        Examples
        --------
        >>> import cbma
        >>> fit = cbma.from_linear(range(30), [2 * x + x % 3 for x in range(30)])
        >>> fit.predict([10, 20], kind="mean").round()
        array([21., 41.])
        """
        labels, position = self._class_labels(), self._position(model)
        ask = self._point(self._read_kind(kind), position)
        points: Any = self._predictions(new, position, ask, 1, Options(**options))[:, 0]
        if labels is None:
            return points
        places = points.astype(np.intp)
        return (
            places.map_blocks(labels.take, meta=labels[:0]) if is_lazy(places) else labels[places]
        )

    @spelled_out
    def sample_predictive(
        self,
        new: Any,
        n_draws: int,
        rng: Any = None,
        *,
        model: Hashable | None = None,
        **options: Unpack[Resources],
    ) -> Array:
        """Simulated outcomes of the new rows, which have no guarantee.

        The rows of one draw share the uncertainty of the fit, so they may be added up. From a
        sampler's draws, this is the posterior predictive distribution. Exact models' is first made
        to match the training rows' residuals. ``n_draws`` is the number of draws, and ``rng`` a
        seed or a NumPy generator. The other arguments are described under ``Predictor``.

        Returns
        -------
        (n_draws, m) array
            Values of y, or labels.

        Examples
        --------
        >>> import cbma
        >>> fit = cbma.from_linear(range(30), [2 * x + x % 3 for x in range(30)])
        >>> totals = fit.sample_predictive([10, 20], 1000, rng=0).sum(axis=1)
        >>> round(totals.mean())
        62
        """
        count = as_count(n_draws, "n_draws")
        given = Options(**options)
        labels = self._class_labels()
        if self._partition(new, None) is not None:
            raise TypeError("sample_predictive needs new in memory, but Dask holds it. Compute it.")
        generator, position = np.random.default_rng(rng), self._position(model)
        sampler = self._sampler(position)
        seed = int(generator.integers(2**63))

        n_threads, rows = self._threads(given), self._read(read_frame(new), None, [position])
        warn_of_input(rows.warning)
        rows.simulate()
        done = 0

        def ask(chunk: Any) -> Floats:
            nonlocal done
            # Each row's numbers follow the last row's, so the size of a chunk changes nothing.
            levels, done = generator.uniform(1e-16, 1, (len(chunk), count)), done + len(chunk)
            clusters = rows.clusters(slice(done - len(chunk), done))
            return sampler(chunk, levels, np.random.default_rng(seed), clusters)

        draws = self._range.clip(
            ask_rows(rows, ask, count, n_threads, given).T, rows.outcome.discrete
        )
        return draws if labels is None else labels[draws.astype(np.intp)]

    def summary(self) -> "pandas.DataFrame":
        """The models, most probable first.

        Returns
        -------
        pandas.DataFrame
            Each model's ``probability`` and ``log_evidence``. From draws, also the evidence's
            ``std_error``, ``n_draws``, their effective number, ``ess``, the rows' summed log
            densities given the others, ``elpd_loo``, and the ``stacking`` weight from those.

        Examples
        --------
        >>> import cbma
        >>> fit = cbma.from_linear(range(30), [2 * x + x % 3 for x in range(30)])
        >>> fit.summary()["probability"].round(2).tolist()
        [1.0, 0.0]
        """
        return self._summary({})

    def left_out(self) -> "pandas.DataFrame":
        """How each training row fares when it is predicted from the others, without refitting.

        Returns
        -------
        pandas.DataFrame
            One row for each training row, with their index. ``p_value`` is the share of its group
            that conforms no better, so the least mark the outliers. Where they are known, also
            ``y``, ``predicted`` as by ``predict``, and the effective number of draws, ``ess``.

        Examples
        --------
        >>> import cbma
        >>> fit = cbma.from_linear(range(30), [2 * x + x % 3 for x in range(30)])
        >>> list(fit.left_out().columns)
        ['y', 'predicted', 'p_value']
        """
        with serial_blas():
            found = self._left_out()
        if self._range.declared is not None:
            found = replace(found, predicted=self._range.clip(found.predicted))
        return found.to_frame(self._groups)

    def save(self, path: Any) -> None:
        """Write a file at ``path`` that ``cbma.load`` opens, in this or any later release.

        The file holds the training rows. Any old file there stays whole until the new one is
        written. ``path`` may also be a binary file object. A predictor that holds one of your
        functions cannot be saved.

        Examples
        --------
        >>> import cbma, tempfile
        >>> fit = cbma.from_linear(range(30), [2 * x + x % 3 for x in range(30)])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/fit.cbma")
        ...     print(cbma.load(f"{folder}/fit.cbma").predict([10]).round())
        [21.]
        """
        archive.write(self._record(), path)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __copy__(self) -> Self:
        return self

    @abstractmethod
    def _record(self) -> Record:
        """What the constructor was given."""

    @abstractmethod
    def _read(self, new: Any, y_grid: Any, models: Sequence[int | None]) -> NewRows:
        """Checks the new rows, as far as these models need them."""

    @abstractmethod
    def _point(self, kind: str | None, model: int | None) -> Callable[[Any], Floats]:
        """From a chunk to its rows' predictions, with classes as their codes."""

    @abstractmethod
    def _sampler(self, model: int | None) -> Callable[..., Floats]:
        """From a chunk, (m, n_draws) uniform numbers, a generator for what its rows share with
        every other chunk's, and the rows' ``clusters``, to (m, n_draws) outcomes."""

    @abstractmethod
    def _left_out(self) -> LeftOut: ...

    def _with_score(self, score: Score) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), _score=score, _by_tails=[])
        return other

    def _for_side(self, side: str) -> Self:
        if side == "both" or self._score.by_tails:
            return self
        if not self._by_tails:
            self._by_tails[:] = [self._with_score(self._score.as_tails)]
        return self._by_tails[0]

    def _read_kind(self, kind: Any) -> str | None:
        if kind is not None and (not isinstance(kind, str) or kind not in ("mean", "median")):
            raise ValueError(f"kind must be 'mean' or 'median', or left out, not {kind!r}.")
        if kind is not None and self._class_labels() is not None:
            raise ValueError(f"Class labels have no {kind}. Leave kind out for the likeliest.")
        return kind

    def _class_labels(self) -> Array | None:
        """Where the classes have names."""
        return None

    def _partition(self, new: Any, y_grid: Any) -> Partitions | None:
        """The partitions of an input that Dask holds."""
        return partition_rows(new) if is_lazy(new) else None

    def _check_outcomes(self, new: Any, y: Any) -> None:
        """Refuses rows that could not join the training rows."""
        outcome = self._read(read_frame(new), None, [None]).outcome
        if outcome.names is None:
            values = as_finite_column(y, "y")
            lowest, highest = self._range.bounds(None)
            impossible = (
                (values < lowest) | (values > highest) | outcome.discrete & (values % 1 != 0)
            )
            if impossible.any():
                row = int(impossible.argmax())
                raise RowError(
                    f"y has {values[row]:g} in", row, ", which the models cannot produce."
                )

    def _labelled(self, rows: NewRows, new: Any) -> NewRows:
        rows.index, column = index_of(new, rows.count), self._group_column
        if column is not None and is_frame(frame := as_named_rows(new, [column], "new")):
            require_columns(tuple(frame.columns), [column], "new")
            rows.own_groups = frame[column]
        return rows

    def _summary(self, columns: Mapping[str, Any]) -> "pandas.DataFrame":
        import pandas

        table = pandas.DataFrame(
            {"probability": self.model_probs, "log_evidence": self.log_evidence, **columns},
            index=pandas.Index(self.model_names, name="model", tupleize_cols=False),
        )
        return table.sort_values("probability", ascending=False, kind="stable")

    def _predictions(
        self,
        new: Any,
        model: int | None,
        ask: Callable[[Any], Floats],
        columns: int,
        options: Options,
    ) -> Floats:
        """(m, columns), which ``ask`` gives for each chunk."""
        work = functools.partial(Predictor._asked, model=model, ask=ask, columns=columns)
        return self._by_row(work, new, None, options, columns)

    def _threads(self, options: Options) -> int:
        return resolve_threads(self._n_threads if options.n_threads is None else options.n_threads)

    def _position(self, model: Hashable | None) -> int | None:
        return None if model is None else self._weights.position(model)

    def _start(
        self,
        new: Any,
        y_grid: Any,
        options: Options,
        models: Sequence[int | None],
        sets: bool,
        ranked: bool,
    ) -> Call:
        n_threads, rows = self._threads(options), self._read(read_frame(new), y_grid, models)
        rows.warning = rows.warning or options.warning
        grid = choose_grid(rows, y_grid, options.discrete, sets)
        warn_if_reordered(rows.index, y_grid if is_frame(y_grid) else None, "y_grid", "new")
        training, groups = self._groups, one_group(rows.count)
        if ranked:
            if rows.in_place and not any(map(rows.widening, models)):
                rows.row_bytes = 0
            warn_if_reordered(rows.index, options.groups, "groups", "new")
            labels = rows.own_groups if options.groups is None else options.groups
            training, groups = rows.ranked_in(training, training.of_new_rows(labels, rows.count))
        given = options.train_weights, options.new_weights
        weights = RowWeights.of(*given, training, rows.count, rows.index)
        return Call(
            rows, grid, training, groups, n_threads, options, weights, self._score, self._range
        )

    def _request(self, alpha: Any, models: Sequence[int | None], side: str, bounds: Any) -> Request:
        side, bounds = read_side(side), self._range.bounds(bounds)
        return Request(read_alphas(alpha), models, side, bounds)

    # These four answer one batch, so a Dask task may run them.

    def _counted_sets(
        self, new: Any, y_grid: Any, options: Options, *, request: Request
    ) -> list[tuple[PredictionSets, WarningCounts]]:
        start, ranked = self._for_side(request.side)._start, not request.credible
        return counted_sets(start(new, y_grid, options, request.models, True, ranked), request)

    def _grid_values(
        self, new: Any, y_grid: Any, options: Options, *, query: Query, ess: bool
    ) -> Floats:
        start = self._for_side(query.side)._start
        return grid_values(start(new, y_grid, options, [query.model], False, not ess), query, ess)

    def _asked(
        self, new: Any, y_grid: None, options: Options, *, model: int | None, ask: Any, columns: int
    ) -> Floats:
        n_threads, rows = self._threads(options), self._read(read_frame(new), None, [model])
        warn_of_input(rows.warning)
        return self._range.clip(ask_rows(rows, ask, columns, n_threads, options))

    def _quantiles(self, new: Any, y_grid: None, options: Options, *, request: Request) -> Floats:
        """At the levels ``request.alphas``. Below the median they are the ends of lower bounds, and
        from it up, those of upper bounds."""
        levels, positions = np.unique(request.alphas, return_inverse=True)
        columns, told = [], WarningCounts()
        for side, alphas in (("lower", levels[levels < 0.5]), ("upper", 1 - levels[levels >= 0.5])):
            own = replace(request, alphas=tuple(alphas.tolist()), side=side)
            # A bound's set is empty where all of it lies beyond the outcome's range.
            beyond = request.bounds[side == "lower"]
            found = self._counted_sets(new, None, options, request=own) if own.alphas else []
            for sets, counts in found:
                told = WarningCounts(warning=counts.warning, widening=counts.widening)
                columns.append(np.where(sets.n_pieces > 0, getattr(sets, side), beyond))
        told.warn()
        # The sets are nested, so this only fixes ends that cross within the search's tolerance.
        return np.maximum.accumulate(np.column_stack(columns), axis=1)[:, positions]

    def _by_row(
        self,
        work: Callable[..., Floats],
        new: Any,
        y_grid: Any,
        options: Options,
        columns: int | None = None,
    ) -> Any:
        """An array with a row for each new row, by default with the grid's columns."""
        require_some_weight(options.new_weights)
        partitions = self._partition(new, y_grid)
        if partitions is None:
            return work(self, new, y_grid, options)
        if columns is None:
            columns = partitions.points if y_grid is None else np.shape(np.atleast_1d(y_grid))[-1]
        if columns is None:
            raise ValueError("y_grid is needed: give the values of y, (G,) or (m, G).")
        parts = map_partitions(self, work, partitions, y_grid, options)
        return stack_rows(parts, partitions, columns)

    def _sets(self, new: Any, y_grid: Any, request: Request, options: Options) -> list[Any]:
        """``PredictionSets`` for each model and level, or ``LazySets`` for a Dask input."""
        require_some_weight(options.new_weights)
        partitions = self._partition(new, y_grid)
        if partitions is not None:
            work = functools.partial(Predictor._counted_sets, request=request)
            parts = map_partitions(self, work, partitions, y_grid, options)
            slots = range(len(request.models) * len(request.alphas))
            return [LazySets(parts, slot, partitions) for slot in slots]
        answers = self._counted_sets(new, y_grid, options, request=request)
        WarningCounts.total([counts for _, counts in answers]).warn()
        return [sets for sets, _ in answers]
