"""Exact predictors from R-style formulas."""

import builtins
import copy
import sys
from collections import ChainMap
from collections.abc import Hashable, Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from cbma._conjugate.linear_fit import GPrior, Prior
from cbma._input.arrays import as_finite_column
from cbma._input.choices import DEFAULT_SCORE, read_score
from cbma._input.covariates import Covariates
from cbma._input.frames import (
    column_names,
    index_of,
    is_frame,
    read_frame,
    require_columns,
    spelling_hint,
)
from cbma._input.groups import as_labels, group_column, read_groups
from cbma._io.schema import Record
from cbma._linear.average import fit_average
from cbma._linear.inputs import Columns
from cbma._linear.predictor import DEFAULT_PRIOR, LinearPredictor, snapshot
from cbma._linear.spaces import Spec, distinct, log_model_priors
from cbma._runtime.resources import resolve_threads, serial_blas


def capture(names: Sequence[str], scope: Mapping[str, Any], rows: int) -> dict[str, Any]:
    """The caller's functions and constants that the formulas use, as they are now."""
    import patsy.builtins

    namespace = {}
    for name in names:
        if name not in scope or name in patsy.builtins.__all__:
            continue
        value = scope[name]
        shared = callable(value) or isinstance(value, ModuleType)
        if not shared and getattr(value, "shape", ())[:1] == (rows,):
            raise ValueError(
                f"The formulas use {name!r}, which is not a column of data, so new rows could not "
                "supply it. Add it to data."
            )
        namespace[name] = value if shared else copy.deepcopy(value)
    return namespace


def require_known(
    names: Sequence[str], columns: Sequence[Hashable], scope: Mapping[str, Any], texts: list[str]
) -> None:
    """Says what a name that is neither a column nor a variable was probably meant to be."""
    import patsy.builtins

    for name in names:
        if (
            name in columns
            or name in scope
            or name in patsy.builtins.__all__
            or hasattr(builtins, name)
        ):
            continue
        quoted = [
            c
            for c in columns
            if isinstance(c, str) and c.startswith(name) and any(c in t for t in texts)
        ]
        if quoted:
            hint = f" The column {quoted[0]!r} is not a Python name, so write Q({quoted[0]!r})."
        else:
            hint = (
                f" Did you mean np.{name}?" if hasattr(np, name) else spelling_hint(name, columns)
            )
        raise ValueError(
            f"The formulas cannot be built: {name!r} is not a column of data, nor a "
            f"variable.{hint} The columns are {list(columns[:20])}."
        )


def from_formulas(
    formulas: str | Sequence[str] | Mapping[Any, str],
    data: Any,
    *,
    prior: Prior = DEFAULT_PRIOR,
    prior_probs: Any = None,
    score: str = DEFAULT_SCORE,
    groups: Any = None,
    n_threads: int | None = None,
) -> LinearPredictor:
    """An exact predictor with one linear model for each formula, in statsmodels' syntax.

    ``prior``, ``prior_probs``, ``score``, ``groups`` and ``n_threads`` are as in ``from_linear``.

    Parameters
    ----------
    formulas : list or dict of str
        All have the same response, each plain or inside np.log, np.log2, np.log10, np.sqrt or
        scipy.special.boxcox. Sets are on the response's own scale. A formula is Python code, and
        runs with the caller's variables.
    data : pandas, polars or Arrow frame, or dict of columns
        A missing value in a column that a formula uses is an error; no row is dropped.

    Returns
    -------
    LinearPredictor
        The fitted models, ready for ``predict_set``.

    Examples
    --------
    >>> import cbma, statsmodels.api as sm
    >>> data = sm.datasets.engel.load_pandas().data
    >>> formulas = ["foodexp ~ income", "np.log(foodexp) ~ np.log(income)"]
    >>> cbma.from_formulas(formulas, data).model_probs.round(2)
    array([0., 1.])
    """
    caller = sys._getframe(1)
    scope = ChainMap(dict(caller.f_locals), caller.f_globals, {"np": np})
    return _fit(formulas, data, scope, prior, prior_probs, score, groups, n_threads, trusted=True)


def _fit(
    formulas: Any,
    data: Any,
    scope: Mapping[str, Any],
    prior: Prior,
    prior_probs: Any,
    score: str,
    groups: Any,
    n_threads: int | None,
    trusted: bool,
) -> LinearPredictor:
    import pandas
    import patsy

    from cbma._linear.terms import (
        Environment,
        FormulaInputs,
        check_bare_columns,
        names_in,
        parse,
        read_response,
    )
    from cbma._linear.trust import Interpreter, variable_record

    evaluator = Environment if trusted else Interpreter
    threads, scoring = resolve_threads(n_threads), read_score(score)
    formulas = [formulas] if isinstance(formulas, str) else formulas
    texts = list(formulas.values() if isinstance(formulas, Mapping) else formulas)
    descriptions = [parse(text) for text in texts]
    if not texts:
        raise ValueError("formulas is empty. Give at least one, such as 'y ~ x'.")
    data = pandas.DataFrame(data) if isinstance(data, Mapping) else read_frame(data)
    if not is_frame(data):
        raise TypeError(f"data must be a frame or a dict of columns, not {type(data).__name__}.")
    columns = column_names(data, "data")
    terms = [term for description in descriptions for term in description.rhs_termlist]
    right = names_in(terms)
    responses = [read_response(text, evaluator([dict(scope)])) for text in texts]
    namespace = capture([name for name in right if name not in columns], scope, len(data))
    targets = list(dict.fromkeys(name for name, _ in responses))
    if len(targets) > 1 or targets[0] in right:
        raise ValueError(
            f"The formulas must share one response, used only on the left of ~, but have {targets}."
        )
    require_columns(columns, targets, "data")
    require_known(right, columns, scope, texts)
    y = as_finite_column(data[targets[0]], f"Column {targets[0]!r} of data")
    if len(y) == 0:
        raise ValueError("data has no rows.")

    used = [name for name in right if name in columns]
    frame = pandas.DataFrame(index=range(len(y)))
    if used:
        covariates = Covariates.of(data[used], "pandas")
        frame = covariates.present(covariates.read(data, "data"), slice(None), None)
    check_bare_columns(terms, frame)
    inputs = FormulaInputs(texts, frame, namespace, evaluator)
    matrix, whitening = inputs.read(frame, "data").block(slice(None))
    inputs.check_training(frame, matrix)
    grouped_by = group_column(groups, data)
    labels = groups if grouped_by is None else data[grouped_by]
    grouping = read_groups(labels, len(y), index_of(data, len(y)))

    specs, own_terms = {}, {}
    for k, name in enumerate(formulas if isinstance(formulas, Mapping) else distinct(texts)):
        intercept = "Intercept" in inputs.designs[k].column_names or (
            isinstance(prior, GPrior) and inputs.spans_constant(k, matrix)
        )
        specs[name] = Spec(inputs.columns_of(k), responses[k][1], intercept=intercept)
        own_terms[name] = set(descriptions[k].rhs_termlist) - {patsy.INTERCEPT}
    log_priors = log_model_priors(prior_probs, own_terms)
    with serial_blas():
        average = fit_average(
            matrix, whitening, y, specs, prior, log_priors, scoring, grouping.codes, threads
        )
    left = names_in([term for description in descriptions for term in description.lhs_termlist])
    variables = namespace | capture([name for name in left if name not in columns], scope, len(y))
    given = {
        "formulas": dict(formulas) if isinstance(formulas, Mapping) else texts,
        "formulas' variables": {name: variable_record(v) for name, v in variables.items()},
        "data": frame.assign(**{targets[0]: y}),
        "prior": prior,
        "prior_probs": snapshot(prior_probs),
    }
    grouped, record = (grouping, grouped_by), Record("from_formulas", given)
    shown = Columns.of(inputs.labels, {}, range(len(inputs.labels)))
    return LinearPredictor(average, inputs, shown, specs, grouped, n_threads, record)


def restore_formulas(record: Record, trusted: bool) -> LinearPredictor:
    from cbma._linear.trust import require_small_design, restore_variable

    given, formulas, data = record.arguments, record.arguments["formulas"], record.arguments["data"]
    scope = {name: restore_variable(*pair) for name, pair in given["formulas' variables"].items()}
    if not trusted:
        require_small_design(
            formulas.values() if isinstance(formulas, dict) else formulas, data, scope
        )
    column, groups = given["group_column"], as_labels(given["groups"])
    data = data if given["index"] is None else data.set_axis(given["index"])
    if column is not None and column not in data:
        data[column] = groups
    options = given["prior"], given["prior_probs"], given["score"], column or groups
    return _fit(formulas, data, scope, *options, given["n_threads"], trusted)
