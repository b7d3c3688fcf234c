"""The predictor from models that say how a draw predicts, so that new rows need only their X."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cbma._draws_engine.comparison import TrainingTables, read_tie_tolerance
from cbma._draws_engine.training import build_table
from cbma._families.evaluators import Evaluator, FamilyEvaluator
from cbma._input.arrays import Array, Floats, as_column, as_positive, frozen
from cbma._input.choices import OutcomeRange
from cbma._input.covariates import Covariates
from cbma._input.frames import index_of, read_frame, require_same_rows
from cbma._input.groups import group_column, places_by_group, read_groups
from cbma._input.loglik import read_draw_weights
from cbma._input.model_weights import ModelWeights, default_names, read_weights
from cbma._results.grid import Outcome
from cbma._runtime.memory import require_memory
from cbma._runtime.options import DEFAULT_WORKING_MEMORY
from cbma._runtime.threads import resolve_threads, serial_blas
from cbma._scores import DEFAULT_SCORE, read_score
from cbma._warnings import RowError
from cbma.evidence._estimate import DeferredEvidence, NoEvidenceError
from cbma.predictor import Predictor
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


class ModelPredictor(SampledPredictor):
    _likelihoods: Likelihoods
    _codes: IndexGuard
    _outcome: Outcome
    _row_bytes: float

    @property
    def log_evidence(self) -> Floats:
        """(K,) as for any predictor. A lone model's is only estimated once it is asked for."""
        first = next(iter(self._likelihoods.models.values()))
        with suppress(NoEvidenceError):
            if first.log_evidence is not None:
                return frozen(np.array([float(first.log_evidence)]))
        return super().log_evidence

    def _read(self, new: Any, y_grid: Any) -> SampledRows:
        likelihoods = self._likelihoods
        columns = likelihoods.covariates.read(new, "new")
        count = len(next(iter(columns.values())))
        index = index_of(new, count)
        self._codes.check(likelihoods, columns)

        def evaluators_of(row_slice: slice) -> list[Evaluator]:
            rows = row_slice.stop - row_slice.start
            evaluators = likelihoods.evaluate_all(columns, row_slice, index)
            tables = self._training.tables
            return [e.expand(t.count, rows) for e, t in zip(evaluators, tables, strict=True)]

        rows = SampledRows(self._training, count, self._outcome, evaluators_of)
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


def _training_loglik(
    likelihoods: Likelihoods, name: Hashable, columns: Columns, index: Any, y: Floats, step: int
) -> tuple[Array, float]:
    """(T, n), from ``step`` rows at a time, and the rounding of the model's own numbers."""
    loglik = None
    for start in range(0, len(y), step):
        row_slice = slice(start, min(start + step, len(y)))
        try:
            evaluator = likelihoods.evaluate(name, columns, row_slice, index)
            draws = evaluator.draws if loglik is None else len(loglik)
            part = evaluator.expand(draws, row_slice.stop - start).loglik(y[row_slice], 0)
            _require_possible(evaluator, part, y[row_slice])
        except RowError as error:
            error.move(start)
            raise
        if step >= len(y):
            return part, evaluator.rounding
        if loglik is None:
            require_memory(16.0 * draws * len(y), f"Model {name!r}", "Thin the draws.")
            loglik = np.empty((len(y), draws)).T
        loglik[:, row_slice], rounding = part, evaluator.rounding
        del evaluator
    assert loglik is not None
    return loglik, rounding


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
    score : "posterior" or "loo"
        The paper's score, or the leave-one-out score, which gives no huge sets at far-out rows.
    groups : (n,), or the name of a column of X, optional
        Rank each new row among the training rows of its own group only.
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
    threads, scoring = resolve_threads(n_threads), read_score(score, exact=False)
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
    columns = covariates.read(X, "X")
    count = len(next(iter(columns.values())))
    if count == 0:
        raise ValueError("X has no rows.")
    as_column(y, "y", count, "X")
    require_same_rows(X, y, count)
    index = index_of(X, count)
    weights = _weigh(named, prior_probs, model_probs)

    likelihoods = Likelihoods(bare, covariates).in_accepted_form(columns)
    previews = {name: _preview(likelihoods, name, columns, index, budget) for name in named}
    heads = [head for head, _ in previews.values()]
    values, outcome = read_response(
        y, classes, common_outcome(heads), count, common_class_labels(heads)
    )
    row_bytes = sum(head.row_bytes for head in heads)
    if by_class and outcome.classes is None:
        raise ValueError("by_class needs class labels: a Bernoulli, Categorical or Ordinal model.")

    logliks = []
    for name, model in named.items():
        logliks.append(
            _training_loglik(likelihoods, name, columns, index, values, previews[name][1])
        )
        if (fitted := adapted(model).fitted) is not None:
            fitted.require_same(logliks[-1][0], values, f"Model {name!r}")
    grouping, codes = read_groups(
        groups if grouped_by is None else columns[grouped_by],
        count,
        index,
        (values, outcome.classes or 0) if by_class else None,
    )
    places, roundings, tables = places_by_group(codes), tuple(r for _, r in logliks), []
    for name, model in named.items():
        loglik, what = logliks.pop(0)[0], f"The likelihood of model {name!r}"
        given = read_draw_weights(model.log_weights, len(loglik), f"log_weights of model {name!r}")
        with serial_blas():
            tables.append(build_table(loglik, given, places, what, not scoring.in_sample, threads))
        likelihoods.require_row_wise(name, columns, values, index, loglik, previews[name][1])
    training = TrainingTables(
        tuple(tables), weights.log_probs, grouping.sizes, roundings, tolerance, np.sort(values)
    )
    return ModelPredictor(
        weights,
        grouping,
        scoring,
        OutcomeRange.of(values),
        n_threads,
        _training=training,
        _likelihoods=likelihoods,
        _codes=IndexGuard.of(columns, values),
        _outcome=outcome,
        _row_bytes=row_bytes,
        _group_column=grouped_by,
    )
