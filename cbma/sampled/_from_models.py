"""The predictor from models that say how a draw predicts, so that new rows need only their X."""

import functools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cbma._draws_engine.comparison import TrainingTables, read_tie_tolerance
from cbma._draws_engine.tail_tables import Tails
from cbma._draws_engine.training import build_table
from cbma._families.evaluators import Evaluator, FamilyEvaluator
from cbma._families.foreign import NoQuantilesError
from cbma._input.arrays import Array, Floats, as_column, as_positive, frozen
from cbma._input.choices import OutcomeRange
from cbma._input.covariates import Covariates
from cbma._input.frames import index_of, read_frame, require_same_rows
from cbma._input.groups import as_labels, group_column, places_by_group, read_clusters, read_groups
from cbma._input.labelled import draw_labels_of, require_same_draws
from cbma._input.loglik import read_draw_weights
from cbma._input.model_weights import ModelWeights, default_names, read_weights
from cbma._results.grid import Outcome
from cbma._results.left_out import LeftOut
from cbma._runtime.memory import require_memory
from cbma._runtime.options import DEFAULT_WORKING_MEMORY
from cbma._runtime.threads import resolve_threads, serial_blas
from cbma._scores import DEFAULT_SCORE, read_score
from cbma._warnings import RowError
from cbma.evidence._estimate import DeferredEvidence, NoEvidenceError
from cbma.predictor import Predictor
from cbma.sampled._censoring import Censoring, read_limits
from cbma.sampled._credible import SampledPredictive
from cbma.sampled._index_guard import IndexGuard
from cbma.sampled._likelihoods import Columns, Likelihoods
from cbma.sampled._model import Model, adapted
from cbma.sampled._predictor import (
    SampledPredictor,
    SampledRows,
    common_class_labels,
    common_outcome,
)
from cbma.sampled._response import read_response
from cbma.sampled._tails import tails_at, tails_of_models


class ModelPredictor(SampledPredictor):
    _likelihoods: Likelihoods
    _codes: IndexGuard
    _outcome: Outcome
    _row_bytes: float
    _tails: Tails | None
    #: The training rows.
    _columns: Columns
    _y: Floats

    def _tails_for(self, discrete: bool) -> Tails | None:
        return self._tails

    @property
    def log_evidence(self) -> Floats:
        """(K,) as for any predictor. A lone model's is only estimated once it is asked for."""
        first = next(iter(self._likelihoods.models.values()))
        with suppress(NoEvidenceError):
            if first.log_evidence is not None:
                return frozen(np.array([float(first.log_evidence)]))
        return super().log_evidence

    def _evidence_errors(self) -> Any:
        first = next(iter(self._likelihoods.models.values()))
        with suppress(NoEvidenceError):
            if first.log_evidence is not None:
                return getattr(first.log_evidence, "std_error", np.nan)
        return super()._evidence_errors()

    def _class_labels(self) -> Array | None:
        names = self._outcome.names
        if names is None:
            return None
        return (
            np.array(names)
            if len(set(map(type, names))) == 1 == np.ndim(names)
            else as_labels(list(names))
        )

    def _left_out(self) -> LeftOut:
        training, places = self._training, places_by_group(self._groups.codes)
        surprise, predicted = training.left_out(None)[0], np.empty(len(places))
        step = max(1, int(1e6 * DEFAULT_WORKING_MEMORY / (2 * self._row_bytes)))
        for start in range(0, len(places), step):
            run = slice(start, min(start + step, len(places)))
            evaluators, weights = self._evaluators(self._columns, run, self._groups.index), []
            if self._censoring is not None and self._censoring.only_markers:
                evaluators = [evaluator.before_censoring() for evaluator in evaluators]
            for table, log_prob in zip(training.tables, training.log_probs, strict=True):
                own, units = table.left_out_weights(places[run])
                weights.append(own.T * np.exp(log_prob + units - surprise[places[run]]))
            predictive = SampledPredictive(
                evaluators, weights, np.zeros(len(weights)), self._outcome, None
            )
            try:
                predicted[run] = predictive.point(None)
            except NoQuantilesError:
                return replace(super()._left_out(), y=self._y)
        labels = self._class_labels()
        both = [v if labels is None else labels[v.astype(np.intp)] for v in (self._y, predicted)]
        return replace(super()._left_out(), y=both[0], predicted=both[1])

    def _evaluators(self, columns: Columns, row_slice: slice, index: Any) -> list[Evaluator]:
        rows, tables = row_slice.stop - row_slice.start, self._training.tables
        evaluators = self._likelihoods.evaluate_all(columns, row_slice, index)
        return [e.expand(t.count, rows) for e, t in zip(evaluators, tables, strict=True)]

    def _read(self, new: Any, y_grid: Any) -> SampledRows:
        likelihoods = self._likelihoods
        columns = likelihoods.covariates.read(new, "new")
        count = len(next(iter(columns.values())))
        index = index_of(new, count)
        self._codes.check(likelihoods, columns)
        evaluators_of = functools.partial(self._evaluators, columns, index=index)
        rows = SampledRows(self, count, self._outcome, evaluators_of)
        rows.index, rows.row_bytes = index, self._row_bytes
        if self._group_column is not None:
            rows.own_groups = columns[self._group_column]
        return rows


def _name_models(models: Any) -> dict[Hashable, Model]:
    if isinstance(models, Model):
        models = [models]
    if isinstance(models, list | tuple):
        models = dict(zip(default_names(len(models)), models, strict=True))
    if not isinstance(models, Mapping):
        raise TypeError(
            f"models must be a list or dict of cbma.Model, not {type(models).__name__}."
        )
    if not models:
        raise ValueError("models is empty. Give at least one cbma.Model.")
    for name, model in models.items():
        if not isinstance(model, Model):
            raise TypeError(
                f"models has a {type(model).__name__} for model {name!r}. Wrap it in cbma.Model, "
                "or convert a fit with one of cbma.adapters."
            )
    return dict(models)


def _bare(model: Model, X: Any, alone: bool) -> Model:
    """The likelihood, and a lone model's deferred evidence."""
    stored = vars(model)["log_evidence"]
    deferred = stored if alone and isinstance(stored, DeferredEvidence) else None
    return Model(adapted(model).for_training_rows(X), deferred)


def _used_covariates(X: Any, models: Iterable[Model], grouped_by: Hashable | None) -> Covariates:
    """Where every model says which columns it uses, as formulas do, new rows need no others."""
    covariates, tests = Covariates.of(X), [adapted(model).uses for model in models]
    used = {
        name: column
        for name, column in covariates.columns.items()
        if name == grouped_by or any(uses(name) for uses in tests)
    }
    if not used or len(used) == len(covariates.columns):
        return covariates
    return replace(covariates, columns=used, given=tuple(covariates.columns))


def _weigh(models: dict[Hashable, Model], prior_probs: Any, model_probs: Any) -> ModelWeights:
    if model_probs is not None:
        return read_weights(list(models), None, prior_probs, model_probs)
    if len(models) == 1:
        [model] = models.values()
        stored = vars(model)["log_evidence"]
        known = None if stored is None or isinstance(stored, DeferredEvidence) else [stored]
        return read_weights(list(models), known, prior_probs, None)
    evidence = []
    for name, model in models.items():
        try:
            evidence.append(model.log_evidence)
        except NoEvidenceError as error:
            raise NoEvidenceError(f"In model {name!r}: {error}") from None
        if evidence[-1] is None:
            raise ValueError(
                f"Model {name!r} has no log_evidence, which averaging needs. "
                "cbma.bridge_sampling estimates it; or pass model_probs."
            )
    return read_weights(list(models), evidence, prior_probs, None)


def _preview(
    likelihoods: Likelihoods, name: Hashable, columns: Columns, index: Any, budget: float
) -> tuple[Evaluator, int]:
    """A model at its first rows, and how many rows fit in the budget."""
    count = len(next(iter(columns.values())))
    # A function that fails on a few rows is reported once it has had them all.
    with suppress(Exception):
        head = likelihoods.evaluate(name, columns, slice(2), index)
        return head, max(2, min(count, int(budget / head.row_bytes)))
    return likelihoods.evaluate(name, columns, slice(None), index), count


class _AtTrainingRows(NamedTuple):
    #: (T, n)
    loglik: Array
    #: Under the tail score, the arrays of ``tails_at``.
    tails: list[Array]
    #: As ``read_limits`` gives them.
    limits: Floats
    #: That of the model's own numbers.
    rounding: float


def _at_training_rows(
    likelihoods: Likelihoods,
    name: Hashable,
    columns: Columns,
    index: Any,
    y: Floats,
    step: int,
    tails: bool,
) -> _AtTrainingRows:
    """From ``step`` rows at a time."""
    arrays: list[Array] = []
    limits = np.empty((2, 2, len(y)))
    for start in range(0, len(y), step):
        row_slice = slice(start, min(start + step, len(y)))
        try:
            evaluator = likelihoods.evaluate(name, columns, row_slice, index)
            draws = len(arrays[0]) if arrays else evaluator.draws
            evaluator = evaluator.expand(draws, row_slice.stop - start)
            parts = [evaluator.loglik(y[row_slice], 0)]
            _require_possible(evaluator, parts[0], y[row_slice])
            parts += tails_at(evaluator, y[row_slice]) if tails else []
        except RowError as error:
            error.move(start)
            raise
        limits[..., row_slice], rounding = read_limits(evaluator), evaluator.rounding
        del evaluator
        if step >= len(y):
            arrays = parts
            break
        if not arrays:
            require_memory(16.0 * len(parts) * draws * len(y), f"Model {name!r}", "Thin the draws.")
            arrays = [np.empty((len(y), draws)).T for _ in parts]
        for array, part in zip(arrays, parts, strict=True):
            array[:, row_slice] = part
    return _AtTrainingRows(arrays[0], arrays[1:], limits, rounding)


def _require_possible(evaluator: Evaluator, loglik: Array, y: Floats) -> None:
    """A y that no draw can produce means that the model was not fitted to this y."""
    impossible = np.flatnonzero(loglik.max(axis=0) == -np.inf)
    if isinstance(evaluator, FamilyEvaluator) and len(impossible):
        raise RowError(
            f"{evaluator.what}, {type(evaluator.family).__name__}, cannot produce y = "
            f"{y[impossible[0]]:g}, in",
            int(impossible[0]),
            ". Use a family whose support holds every y; for labels that are not 0, 1, ..., "
            "pass classes=.",
        )


def from_models(
    models: Sequence[Model] | Mapping[Any, Model] | Model,
    X: Any,
    y: Any,
    *,
    prior_probs: Any = None,
    model_probs: Any = None,
    score: str = DEFAULT_SCORE,
    groups: Any = None,
    clusters: Any = None,
    by_class: bool = False,
    classes: Any = None,
    tie_tolerance: float | None = None,
    n_threads: int | None = None,
    working_memory: float = DEFAULT_WORKING_MEMORY,
) -> Predictor:
    """A predictor from fitted models and the rows that they were fitted to.

    Parameters
    ----------
    models : list or dict of Model
        The fitted models. A dict's keys name them.
    X : array, pandas, polars or Arrow frame, or dict of arrays
        Each likelihood gets new rows in this same form; any array type arrives as NumPy.
    y : (n,)
        The outcome of each training row.
    prior_probs : sequence or dict, optional
        Prior model probabilities, up to a common factor. Equal by default.
    model_probs : sequence, dict, or the result of ``arviz.compare``, optional
        The models' weights, in place of their evidences, which are then never estimated. Weights
        that are not posterior probabilities, such as stacking's, make coverage approximate.
    score : "posterior", "loo" or "tail"
        The paper's score; the leave-one-out score, which gives no huge sets at far-out rows; or the
        tail score, which covers noisy rows better, and gives bounds and quantiles.
    groups : (n,), or the name of a column of X, optional
        Rank each new row among the training rows of its own group only.
    clusters : (n,), or the name of a column of X, optional
        The subject or site of each row, for sets that cover a row of a new one. Each cluster then
        counts for one row. The likelihood must have the cluster's own effect integrated out.
    by_class : bool
        Rank each label among the training rows of that class, for coverage within each class.
    classes : sequence, optional
        The label of each class, in the likelihood's order. By default they come from an xarray
        parameter's labels, or a pandas categorical's order, or else are y's sorted labels.
    tie_tolerance : float, optional
        As in ``from_loglik``.
    n_threads : int, optional
        For this call, and the default for the predictor's methods.
    working_memory : float
        Megabytes for the training rows being worked on.

    Returns
    -------
    Predictor
        The models' average, ready for ``predict_set``.

    Examples
    --------
    >>> import numpy as np, cbma
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=50)
    >>> y = 2 * x + rng.normal(size=50)
    >>> slope = rng.normal(x @ y / (x @ x), (x @ x) ** -0.5, size=(4000, 1))  # posterior draws
    >>> model = cbma.Model(lambda x: cbma.Normal(slope * x, 1))
    >>> cbma.from_models([model], x, y).predict_set([0.0, 3.0]).contains(0.0)
    array([ True, False])
    """
    threads, scoring = resolve_threads(n_threads), read_score(score)
    tolerance = read_tie_tolerance(tie_tolerance)
    budget, named = 1e6 * as_positive(working_memory, "working_memory"), _name_models(models)
    X, named = (
        read_frame(X),
        {name: adapted(model).for_outcome(model, y) for name, model in named.items()},
    )
    alone = len(named) == 1 and model_probs is None
    bare = {name: _bare(model, X, alone) for name, model in named.items()}
    grouped_by = group_column(groups, X)
    covariates = _used_covariates(X, bare.values(), grouped_by)
    columns = replace(covariates, infinite=True).read(X, "X")
    count = len(next(iter(columns.values())))
    if count == 0:
        raise ValueError("X has no rows.")
    as_column(y, "y", count, "X")
    require_same_rows(X, y, count)
    index = index_of(X, count)
    weights = _weigh(named, prior_probs, model_probs)

    likelihoods = Likelihoods(bare, covariates).in_accepted_form(columns)
    given_limits = {name: adapted(model).training_limits(X, y) for name, model in named.items()}
    heads: list[Evaluator] = []
    try:
        previews = {name: _preview(likelihoods, name, columns, index, budget) for name in named}
        heads = [head for head, _ in previews.values()]
    finally:
        # Only a limit of censoring may be infinite.
        if not (censors := any(head.censoring() is not None for head in heads)):
            covariates.read(X, "X")
    likelihoods = replace(likelihoods, covariates=replace(likelihoods.covariates, infinite=censors))
    for head in heads if scoring.by_tails else ():
        head.require_tails()
    values, outcome = read_response(
        y, classes, common_outcome(heads), count, common_class_labels(heads)
    )
    row_bytes = sum(head.row_bytes for head in heads)
    if by_class and outcome.classes is None:
        raise ValueError("by_class needs class labels: a Bernoulli, Categorical or Ordinal model.")

    at_rows, fitting = [], replace(likelihoods, limits=given_limits)
    for (name, model), head in zip(named.items(), heads, strict=True):
        step = previews[name][1]
        at_rows.append(
            _at_training_rows(fitting, name, columns, index, values, step, scoring.by_tails)
        )
        if (fitted := adapted(model).fitted) is not None:
            fitted.require_same(at_rows[-1].loglik, values, f"Model {name!r}")
        labels = [head.draw_labels, draw_labels_of(model.log_weights, None)]
        require_same_draws(labels, f"The likelihood and the log_weights of model {name!r}")
    censoring = Censoring.of([own.limits for own in at_rows], values)
    grouping, codes = read_groups(
        groups if grouped_by is None else columns[grouped_by],
        count,
        index,
        (values, outcome.classes or 0) if by_class else None,
    )
    if clusters is not None:
        grouping = grouping.by_cluster(read_clusters(clusters, X, grouping).codes)
    places, roundings, tables = places_by_group(codes), tuple(own.rounding for own in at_rows), []
    by_model = [own.tails for own in at_rows]
    for name, model in named.items():
        loglik, what = at_rows.pop(0).loglik, f"The likelihood of model {name!r}"
        given = read_draw_weights(model.log_weights, len(loglik), f"log_weights of model {name!r}")
        with serial_blas():
            tables.append(build_table(loglik, given, places, what, not scoring.in_sample, threads))
        fitting.require_row_wise(name, columns, values, index, loglik, previews[name][1])
    training = TrainingTables(
        tuple(tables),
        weights.log_probs,
        grouping.sizes,
        roundings,
        tolerance,
        np.sort(values),
        scoring.by_tails,
    )
    tails, slack = None, max(head.tail_slack for head in heads)
    if scoring.by_tails:
        tails = tails_of_models(training, by_model, places, censoring, slack)
    return ModelPredictor(
        weights,
        grouping,
        scoring,
        OutcomeRange.of(values),
        n_threads,
        _training=training,
        _tails=tails,
        _columns={name: np.array(column) for name, column in columns.items()},
        _y=np.array(values),
        _censoring=censoring,
        _likelihoods=likelihoods,
        _codes=IndexGuard.of(columns, values),
        _outcome=outcome,
        _row_bytes=row_bytes,
        _group_column=grouped_by,
    )
