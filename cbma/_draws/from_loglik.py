"""The predictor from each model's pointwise log-likelihoods."""

import sys
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from cbma._draws.predictor import (
    SampledPredictor,
    SampledRows,
    common_class_labels,
    common_outcome,
    restore_weights,
)
from cbma._draws.training import Censoring, Training
from cbma._draws_engine.comparison import TrainingTables, read_tie_tolerance
from cbma._draws_engine.training import build_table
from cbma._families.evaluators import NEED_TAILS, ArrayEvaluator, Evaluator
from cbma._families.family import Family
from cbma._families.foreign import evaluator_of, is_likelihood
from cbma._input.arrays import Array, Indices, as_array, as_numbers, holds_numbers
from cbma._input.choices import DEFAULT_SCORE, OutcomeRange, Score, read_score
from cbma._input.groups import as_labels, places_by_group, read_groups
from cbma._input.loglik import (
    count_divergences,
    detect_rounding,
    read_draw_weights,
    read_training,
    require_cdf,
    shape_new,
    split_draw_weights,
    split_like,
    split_models,
    warn_of_divergences,
)
from cbma._input.weights import ModelWeights, per_model, read_weights
from cbma._input.xarrays import (
    data_array,
    draw_labels_of,
    is_labelled,
    order_new,
    require_same_draws,
    require_same_order,
)
from cbma._io.schema import Record
from cbma._runtime.partitions import Partitions, is_lazy, partition_tables
from cbma._runtime.resources import map_in_threads, resolve_threads, serial_blas
from cbma.predictor import Predictor

_EPSILON = float(np.finfo(np.float64).eps)
_NEEDS_CDF = (
    f"{NEED_TAILS} samples_cdf: P(Y <= y) of each training row under each draw, shaped as "
    "samples_loglik. Give it to from_loglik; or use from_models, which works it out."
)


@dataclass(frozen=True, kw_only=True)
class _GivenTraining(Training):
    logliks: list[Array]
    cdfs: list[Array] | None

    def loglik(self, model: int) -> Array:
        return self.logliks[model]

    def tail_columns(self, model: int, discrete: bool) -> tuple[list[Array], float]:
        """An upper tail holds y's own mass, so it depends on whether y is a count, which only the
        new rows' likelihoods tell."""
        assert self.cdfs is not None
        loglik, cdf = self.logliks[model], self.cdfs[model]
        rounding = max(_EPSILON, *self.own.roundings)
        above = np.subtract(1, cdf, dtype=np.float64)
        if discrete:
            above = np.minimum(above + np.exp(loglik, dtype=np.float64), 1)
        else:
            # These rows are censored from above, and the next are at an atom with nothing below it.
            above[:, _likelihood_is(above, loglik, rounding)] = 0
            above[:, _likelihood_is(cdf, loglik, rounding)] = 1
        return [cdf, above], 4 * rounding


def _likelihood_is(tail: Array, loglik: Array, rounding: float) -> Indices:
    """The rows where it is so under every draw, as no density would be by chance."""

    def agree(draws: slice, rows: slice | Indices) -> Array:
        with np.errstate(over="ignore"):
            own, given = np.exp(loglik[draws, rows], dtype=np.float64), tail[draws, rows]
        close = np.isclose(own, given, rtol=1e-9 + 100 * rounding, atol=0)
        return np.asarray(close.all(axis=0) & own.any(axis=0))

    rows = np.flatnonzero(agree(slice(4), slice(None)))
    return rows[agree(slice(None), rows)]


def _censoring(logliks: list[Array], cdfs: list[Array] | None, rounding: float) -> Censoring | None:
    censored = np.zeros((2, logliks[0].shape[1]), dtype=bool)
    for loglik, cdf in zip(logliks, cdfs or (), strict=False):
        censored[1, _likelihood_is(1 - cdf, loglik, rounding)] = True
    # No y is known, so only a new row's chance of meeting its limit shows that it has one.
    return Censoring(censored, np.array([np.inf, -np.inf]), False) if censored.any() else None


class LoglikPredictor(SampledPredictor):
    _var_name: Hashable | None
    #: The arguments that the predictor keeps in no other form.
    _given: dict[str, Any]

    def _with_score(self, score: Score) -> Self:
        if self._given["samples_cdf"] is None:
            raise ValueError(_NEEDS_CDF)
        return super()._with_score(score)

    def _record(self) -> Record:
        own = {"var_name": self._var_name} | self._ranking_record()
        return Record("from_loglik", self._given | own)

    def _split(self, new: Any) -> list[Any]:
        """One entry for each model, which is None where a dict lacks it."""
        names = self._weights.names
        if is_labelled(new) or is_likelihood(new):
            listed = False
        elif isinstance(new, list | tuple):
            # One model's array may itself be written as nested lists, with its draws outermost.
            nested = len(new) == self._training.own.tables[0].count > 1 and isinstance(new[0], list)
            listed = len(names) > 1 or not nested
        else:
            listed = isinstance(new, Mapping) or (len(names) > 1 and np.ndim(new) > 3)
        new = dict.fromkeys(names) | dict(new) if isinstance(new, Mapping) and listed else new
        return per_model(new if listed else [new], names, "new")

    def _shaped(self, new: Any, y_grid: Any, needed: Iterable[int]) -> tuple[dict[int, Any], Any]:
        """These models' likelihood objects, or their arrays with rows and grid points last."""
        grid_shape = () if y_grid is None else np.atleast_1d(as_array(y_grid, "y_grid")).shape
        shaped, indexes, values = {}, [], self._split(new)
        for k in needed:
            name, value, labels = self._weights.names[k], values[k], self._given["draw_labels"][k]
            what, table = f"new for model {name!r}", self._training.own.tables[k]
            if value is None:
                raise ValueError(f"new lacks model {name!r}, which this call needs.")
            if labels is not None:
                own = (
                    value._draw_labels
                    if isinstance(value, Family)
                    else draw_labels_of(value, self._var_name)
                )
                require_same_draws([labels, own], f"samples_loglik and {what}")
            if is_labelled(value):
                array = data_array(value, self._var_name, what)
                value, index = order_new(array, y_grid, what)
                indexes.append(index)
            if not is_likelihood(value):
                array = value if is_lazy(value) else as_numbers(value, what)
                value = shape_new(array, (table.count, len(table.table)), grid_shape, what)
            shaped[k] = value
        return shaped, require_same_order(indexes, "The models in new")

    def _partition(self, new: Any, y_grid: Any) -> Partitions | None:
        if "dask" not in sys.modules:
            return None
        values = [
            data_array(value, self._var_name, "new").data if is_labelled(value) else value
            for value in self._split(new)
        ]
        if not any(is_lazy(value) for value in values):
            return None
        given = [k for k, value in enumerate(values) if value is not None]
        shaped, index = self._shaped(new, y_grid, given)
        arrays = list(shaped.values())
        if any(is_likelihood(own) or own.shape[-2:] != arrays[0].shape[-2:] for own in arrays):
            raise ValueError(
                "Where new holds a Dask array, every model needs an array with the same rows and "
                "grid points."
            )
        return partition_tables({self._weights.names[k]: shaped[k] for k in given}, index)

    def _read(self, new: Any, y_grid: Any, models: Sequence[int | None]) -> SampledRows:
        shaped, index = self._shaped(new, y_grid, self._weights.needed(models))
        counts = [self._training.own.tables[k].count for k in shaped]
        evaluators = [
            (evaluator_of if is_likelihood(value) else ArrayEvaluator)(
                value, f"new for model {self._weights.names[k]!r}"
            )
            for k, value in shaped.items()
        ]
        arrays = [evaluator for evaluator in evaluators if isinstance(evaluator, ArrayEvaluator)]
        for evaluator in arrays:
            if evaluator.points != arrays[0].points or evaluator.points == 0:
                raise ValueError(
                    f"{evaluator.what} has {evaluator.points} grid points, and {arrays[0].what} "
                    f"has {arrays[0].points}. Every model needs the same grid, of at least one "
                    "point."
                )
        count = arrays[0].rows if arrays else _count_rows(evaluators, counts, y_grid)
        evaluators = [
            evaluator.expand(draws, count)
            for evaluator, draws in zip(evaluators, counts, strict=True)
        ]
        outcome, classes = common_outcome(evaluators), common_class_labels(evaluators)
        if classes is not None and y_grid is not None:
            given = as_array(y_grid, "y_grid")
            if not holds_numbers(given) and set(given.ravel().tolist()) <= set(classes):
                outcome = replace(outcome, names=tuple(classes))
        labels = [index, *(e.row_labels for e in evaluators)]
        index = require_same_order(
            [i for i in labels if i is not None and len(i) == count], "The models in new"
        )
        rows = SampledRows(
            self,
            count,
            outcome,
            lambda row_slice: {
                k: e.take(row_slice) for k, e in zip(shaped, evaluators, strict=True)
            },
        )
        rows.index, rows.divisible = index, not any(evaluator.opaque for evaluator in evaluators)
        rows.row_bytes = sum(evaluator.row_bytes for evaluator in evaluators)
        rows.in_place = all(evaluator.in_place for evaluator in evaluators)
        if arrays:
            rows.points = arrays[0].points
        if len(arrays) == len(evaluators):
            rows.outcome_known = False
        return rows


def _count_rows(evaluators: Sequence[Evaluator], draws: Sequence[int], y_grid: Any) -> int:
    """The likelihoods' number of rows or, where none varies by row, the grid's."""
    for evaluator, count in zip(evaluators, draws, strict=True):
        if evaluator.rows != 1:
            # A bare (T,) parameter would otherwise pass for T new rows that ignore the draws.
            return 1 if evaluator.draws == 1 and evaluator.rows == count else evaluator.rows
    return len(y_grid) if np.ndim(y_grid) == 2 else 1


def from_loglik(
    samples_loglik: Any,
    evidence: Any = None,
    *,
    prior_probs: Any = None,
    model_probs: Any = None,
    log_weights: Any = None,
    groups: Any = None,
    score: str = DEFAULT_SCORE,
    samples_cdf: Any = None,
    tie_tolerance: float | None = None,
    var_name: Hashable | None = None,
    n_threads: int | None = None,
) -> Predictor:
    """A predictor from each model's pointwise log-likelihoods at its posterior draws.

    With ``score="posterior"`` this is Algorithm 1 of Bhagwat, Kong and Jiang (2025).

    Parameters
    ----------
    samples_loglik : list, tuple or dict, with one entry for each model
        Each (T, n), (chain, draw, n), an xarray DataArray, or an ArviZ object with a
        ``log_likelihood`` group. The values must keep their normalising constants. A bare 3-D
        array is K models where ``evidence`` has K > 1 entries, and otherwise one model's chains.
    evidence : sequence or dict, optional
        Log marginal likelihoods, or ``bridge_sampling`` results. One model needs none.
    prior_probs : sequence or dict, optional
        Prior model probabilities, up to a common factor. Equal by default.
    model_probs : "stacking", sequence, dict, or the result of ``arviz.compare``, optional
        The models' weights, in place of ``evidence`` and ``prior_probs``. Stacking's best predict
        each row from the others, and make coverage approximate.
    log_weights : sequence or dict, optional
        For each model, its draws' log weights up to a constant, or None for equal weights.
    groups : (n,), optional
        Rank each new row among the training rows of its own group only.
    score : "loo", "tail" or "posterior"
        The leave-one-out score; the tail score, which covers noisy rows better; or the paper's.
        Under the first two, sets are widened where the draws are too few to vouch for them.
    samples_cdf : as ``samples_loglik``, optional
        P(Y <= y) of each training row's y, under each draw. Quantiles, one-sided sets, censored
        rows and the tail score need it, and take new rows as likelihood objects.
    tie_tolerance : float, optional
        Scores this close, relatively, count as tied. By default it is 1e-10 for clean float64,
        and suits the digits of log-likelihoods that went through float32 or a text file.
    var_name : optional
        Which variable to take from a ``log_likelihood`` group that holds several, or from a
        sampler's whole frame.
    n_threads : int, optional
        For this call, and the default for the predictor's methods.

    Returns
    -------
    Predictor
        The models' average, ready for ``predict_set``.

    Examples
    --------
    >>> import numpy as np, cbma
    >>> rng = np.random.default_rng(0)
    >>> y = rng.normal(size=50)
    >>> mean = rng.normal(y.mean(), 50**-0.5, size=(4000, 1))  # posterior draws
    >>> predictor = cbma.from_loglik([cbma.Normal(mean, 1).logpdf(y)])
    >>> predictor.predict_set([cbma.Normal(mean, 1)]).contains(0.0)
    array([ True])
    """
    stacks = isinstance(model_probs, str)
    by_model = evidence if stacks or evidence is not None else model_probs
    names, entries = split_models(samples_loglik, by_model)
    logliks, index = read_training(names, entries, var_name)
    warn_of_divergences(sum(map(count_divergences, entries)), "samples_loglik")
    weights = read_weights(names, evidence, prior_probs, model_probs)
    draw_weights = split_draw_weights(log_weights, names)
    given = {"samples_loglik": logliks, "log_weights": draw_weights, "index": index}
    given |= {"score": score, "tie_tolerance": tie_tolerance, "var_name": var_name}
    given |= {"n_threads": n_threads, "samples_cdf": None}
    given["draw_labels"] = [draw_labels_of(entry, var_name) for entry in entries]
    if samples_cdf is not None:
        cdfs = split_like(samples_cdf, names)
        given["samples_cdf"], own_index = read_training(names, cdfs, var_name, "samples_cdf")
        require_same_order([index, own_index], "samples_loglik and samples_cdf")
        for labels, cdf in zip(given["draw_labels"], cdfs, strict=True):
            require_same_draws(
                [labels, draw_labels_of(cdf, var_name)], "samples_loglik and samples_cdf"
            )
    for labels, own in zip(given["draw_labels"], draw_weights, strict=True):
        require_same_draws([labels, draw_labels_of(own, None)], "samples_loglik and log_weights")
    return _fit(given, weights, groups, stacks)


def _fit(
    given: dict[str, Any], weights: ModelWeights, groups: Any, stacks: bool = False
) -> LoglikPredictor:
    """``given`` is as in a record."""
    threads, scoring = resolve_threads(given["n_threads"]), read_score(given["score"])
    tolerance, names = read_tie_tolerance(given["tie_tolerance"]), weights.names
    cdfs = _checked_cdfs(given["samples_cdf"], given["samples_loglik"], names, scoring)
    grouping = read_groups(groups, given["samples_loglik"][0].shape[1], given["index"])
    places = places_by_group(grouping.codes)
    draw_weights = [
        read_draw_weights(own, len(loglik), f"log_weights for model {name!r}")
        for name, loglik, own in zip(
            names, given["samples_loglik"], given["log_weights"], strict=True
        )
    ]
    # Models go side by side, and share out any threads that are left.
    count, each = len(names), max(1, threads // len(names))

    def build(job: int) -> Any:
        loglik = given["samples_loglik"][job % count]
        what = f"samples_loglik for model {names[job % count]!r}"
        if job >= count:
            return np.array(loglik), detect_rounding(loglik)
        return build_table(loglik, draw_weights[job], places, what, not scoring.in_sample, each)

    with serial_blas():
        built = map_in_threads(build, range(2 * count), threads)
    logliks, roundings = (list(part) for part in zip(*built[count:], strict=True))
    roundings = (
        roundings if cdfs is None else list(np.maximum(roundings, [*map(detect_rounding, cdfs)]))
    )
    tables = TrainingTables(
        tuple(built[:count]), weights.log_probs, grouping.sizes, tuple(roundings), tolerance
    )
    training = _GivenTraining(
        own=tables,
        log_weights=draw_weights,
        places=places,
        censoring=_censoring(logliks, cdfs, max(_EPSILON, *roundings)),
        logliks=logliks,
        cdfs=cdfs,
    )
    training, weights = training.stacked(weights) if stacks else (training, weights)
    kept = {"samples_loglik": logliks, "log_weights": draw_weights, "samples_cdf": cdfs}
    return LoglikPredictor(
        weights,
        grouping,
        scoring,
        OutcomeRange(),
        given["n_threads"],
        _training=training,
        _var_name=given["var_name"],
        _given=kept | {"tie_tolerance": tolerance, "draw_labels": given["draw_labels"]},
    )


def _checked_cdfs(
    cdfs: list[Array] | None, logliks: list[Array], names: Sequence[Hashable], score: Score
) -> list[Array] | None:
    if cdfs is None and score.by_tails:
        raise ValueError(_NEEDS_CDF)
    if cdfs is None:
        return None
    for name, cdf, loglik in zip(names, cdfs, logliks, strict=True):
        require_cdf(cdf, loglik.shape, f"samples_cdf for model {name!r}")
    return [np.array(cdf) for cdf in cdfs]


def restore_loglik(record: Record, trusted: bool) -> Predictor:
    given, weights = record.arguments, restore_weights(record.arguments)
    logliks = read_training(weights.names, given["samples_loglik"], None)[0]
    return _fit(given | {"samples_loglik": logliks}, weights, as_labels(given["groups"]))
