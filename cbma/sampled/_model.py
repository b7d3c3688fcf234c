"""Models that say how a draw predicts, so that new rows need only their X."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np

from cbma._config import __version__
from cbma._input.arrays import (
    Array,
    Floats,
    as_column,
    as_finite_column,
    holds_numbers,
    is_missing,
    label_codes,
)
from cbma._input.covariates import Covariates
from cbma._input.frames import index_of, require_same_rows
from cbma._input.groups import read_groups
from cbma._input.weights import default_names, read_weights
from cbma._pickling import require_version
from cbma._results.grid import Outcome
from cbma._runtime.threads import resolve_threads, serial_blas
from cbma._warnings import RowError
from cbma.predictor import Predictor
from cbma.sampled._chunk import Posterior
from cbma.sampled._evaluators import Evaluator, FamilyEvaluator
from cbma.sampled._foreign import evaluator_of
from cbma.sampled._loglik import read_draw_weights
from cbma.sampled._predictor import SampledRows, common_outcome
from cbma.sampled._training import build_table


@dataclass(frozen=True, eq=False)
class Model:
    """One fitted model.

    Parameters
    ----------
    likelihood : callable
        Maps rows X to a likelihood object whose parameters broadcast to (draws, rows). It is
        called on any run of rows, so it must treat each row on its own.
    log_evidence : float, or a ``bridge_sampling`` result
        The log marginal likelihood. A model used alone needs none.
    log_weights : (draws,), optional
        The draws' log weights, up to a constant.
    """

    likelihood: Callable[[Any], Any]
    log_evidence: Any = None
    log_weights: Any = None

    def __post_init__(self) -> None:
        if not callable(self.likelihood):
            raise TypeError(
                "likelihood must be a function of the rows, such as "
                f"lambda X: cbma.Normal(beta @ X.T, sigma), not {self.likelihood!r}."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        # The likelihood is usually a lambda, which pickle alone refuses.
        fields = self.likelihood, self.log_evidence, self.log_weights
        return _load_model, (cloudpickle.dumps(fields), __version__)


def _load_model(pickled: bytes, version: str = "0.1.0") -> Model:
    require_version(version)
    return Model(*cloudpickle.loads(pickled))


def _evaluate(name: Hashable, model: Model, X: Any) -> Evaluator:
    what = f"The likelihood of model {name!r}"
    try:
        return evaluator_of(model.likelihood(X), what)
    except RowError as error:
        error.move(context=f"In model {name!r}, ")
        raise
    except Exception as error:
        error.add_note(f"This came from the likelihood of model {name!r}.")
        raise


def _evaluate_all(
    models: Mapping[Hashable, Model],
    covariates: Covariates,
    columns: dict[Hashable, Array],
    span: slice,
    index: Any,
) -> list[Evaluator]:
    """Each model gets its own copy of the rows."""
    with serial_blas():
        return [
            _evaluate(name, model, covariates.present(columns, span, index))
            for name, model in models.items()
        ]


@dataclass(frozen=True)
class _Likelihoods:
    """How to get from new rows to each model's evaluator."""

    models: dict[Hashable, Model]
    covariates: Covariates
    outcome: Outcome
    row_bytes: float
    group_column: Hashable | None


class ModelPredictor(Predictor):
    _posterior: Posterior
    _likelihoods: _Likelihoods

    def _read(self, new: Any, y_grid: Any) -> SampledRows:
        likelihoods = self._likelihoods
        columns = likelihoods.covariates.read(new, "new")
        count = len(next(iter(columns.values())))
        index = index_of(new, count)

        def evaluators_of(span: slice) -> list[Evaluator]:
            evaluators = _evaluate_all(
                likelihoods.models, likelihoods.covariates, columns, span, index
            )
            return [
                evaluator.expand(table.count, span.stop - span.start)
                for evaluator, table in zip(evaluators, self._posterior.tables, strict=True)
            ]

        rows = SampledRows(self._posterior, count, likelihoods.outcome, evaluators_of)
        rows.index, rows.row_bytes = index, likelihoods.row_bytes
        if likelihoods.group_column is not None:
            rows.own_groups = columns[likelihoods.group_column]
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
        if model.log_evidence is None and len(models) > 1:
            raise ValueError(
                f"Model {name!r} has no log_evidence, which averaging needs. "
                "cbma.bridge_sampling estimates it."
            )
    return dict(models)


def _read_response(y: Any, classes: Any, outcome: Outcome, count: int) -> tuple[Floats, Outcome]:
    """y as numbers, with class labels replaced by their codes."""
    column = as_column(y, "y", count, "X")
    if classes is None and (outcome.classes is None or holds_numbers(column)):
        return as_finite_column(column, "y"), outcome
    if classes is None:
        classes = getattr(getattr(y, "dtype", None), "categories", None)
    if classes is None or np.ndim(classes) == 0:
        classes = sorted({label for label in column.tolist() if not is_missing(label)})
    names = tuple(as_column(classes, "classes").tolist())
    if len(set(names)) != len(names) or len(names) != outcome.classes:
        raise ValueError(
            f"The classes are {list(names[:12])}, but the likelihood has {outcome.classes or 'no'} "
            "classes. Name each of them once, in the likelihood's order, with classes=."
        )
    codes = label_codes(column, names, "y")
    if (codes < 0).any():
        raise RowError("y has a label that is not in classes in", int(codes.argmin()), ".")
    return codes.astype(np.float64), replace(outcome, names=names)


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
    groups: Any = None,
    classes: Any = None,
    n_threads: int | None = None,
) -> Predictor:
    """A predictor from fitted models and the rows that they were fitted to.

    Parameters
    ----------
    models : list or dict of Model
    X : array, pandas or polars frame, or dict of arrays
        Each likelihood gets new rows in this same form; any array type arrives as NumPy.
    y : (n,)
    prior_probs : sequence or dict, optional
        Prior model probabilities, up to a common factor. Equal by default.
    groups : (n,), or the name of a column of X, optional
        Rank each new row among the training rows of its own group only.
    classes : sequence, optional
        The label of each class, in the likelihood's order. For a y that is not numeric, the
        default is a pandas categorical's own order, or else the sorted labels.
    n_threads : int, optional
        For this call, and the default for the predictor's methods.
    """
    threads = resolve_threads(n_threads)
    named = _name_models(models)
    evidence = [model.log_evidence for model in named.values()]
    weights = read_weights(
        list(named), None if evidence[0] is None else evidence, prior_probs, None
    )
    covariates = Covariates.of(X)
    columns = covariates.read(X, "X")
    count = len(next(iter(columns.values())))
    if count == 0:
        raise ValueError("X has no rows.")
    as_column(y, "y", count, "X")
    require_same_rows(X, y, count)
    group_column = groups if isinstance(groups, str) else None
    if group_column is not None and group_column not in columns:
        raise ValueError(f"groups={groups!r} is not a column of X.")
    grouping, places = read_groups(groups if group_column is None else columns[groups], count)

    evaluators = _evaluate_all(named, covariates, columns, slice(None), index_of(X, count))
    values, outcome = _read_response(y, classes, common_outcome(evaluators), count)
    tables = []
    for (name, model), evaluator in zip(named.items(), evaluators, strict=True):
        loglik = evaluator.expand(evaluator.draws, count).loglik(values, 0)
        _require_possible(evaluator, loglik, values)
        given = read_draw_weights(model.log_weights, len(loglik), f"log_weights of model {name!r}")
        with serial_blas():
            tables.append(build_table(loglik, given, places, evaluator.what, threads))
    y_range = float(values.min()), float(values.max())
    posterior = Posterior(tuple(tables), weights.log_probs, grouping.sizes, y_range)
    kept = {name: Model(model.likelihood) for name, model in named.items()}
    row_bytes = sum(evaluator.row_bytes for evaluator in evaluators)
    likelihoods = _Likelihoods(kept, covariates, outcome, row_bytes, group_column)
    return ModelPredictor(
        weights, grouping, n_threads, _posterior=posterior, _likelihoods=likelihoods
    )
