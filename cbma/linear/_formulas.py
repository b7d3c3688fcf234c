"""Exact predictors from R-style formulas."""

import copy
import sys
from collections import ChainMap
from collections.abc import Hashable, Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from cbma._input.arrays import Floats, as_finite_column
from cbma._input.covariates import Covariates
from cbma._input.frames import column_names, is_frame, require_columns
from cbma._runtime.threads import resolve_threads, serial_blas
from cbma.linear._average import fit_average
from cbma.linear._inputs import Rows
from cbma.linear._predictor import DEFAULT_PRIOR, LinearPredictor
from cbma.linear._priors import GPrior, Prior
from cbma.linear._spaces import Spec, distinct


def _capture(names: Sequence[str], scope: Mapping[str, Any], rows: int) -> dict[str, Any]:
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


def _require_row_wise(rows: Rows, matrix: Floats, labels: Sequence[Hashable]) -> None:
    """A term such as I(x - x.mean()) would mean something else in every batch of new rows."""
    half = slice(rows.count // 2, rows.count)
    errors = np.abs(rows.block(half)[0] - matrix[half]).max(axis=0)
    if len(changed := np.flatnonzero(errors > 1e-9 * np.abs(matrix).max(axis=0))):
        raise ValueError(
            f"The term {labels[changed[0]]} depends on other rows than its own. Use center(), "
            "standardize() or another of patsy's stateful transforms, or compute it as a column."
        )


def from_formulas(
    formulas: str | Sequence[str] | Mapping[Any, str],
    data: Any,
    *,
    prior: Prior = DEFAULT_PRIOR,
    prior_probs: Any = None,
    n_threads: int | None = None,
) -> LinearPredictor:
    """An exact predictor with one linear model for each formula, in statsmodels' syntax.

    Parameters
    ----------
    formulas : list or dict of str
        All have the same response, each plain or inside np.log, np.log2, np.log10, np.sqrt or
        scipy.special.boxcox. Sets are on the response's own scale. A formula is Python code, and
        runs with the caller's variables.
    data : pandas or polars frame, or dict of columns
        A missing value in a column that a formula uses is an error; no row is dropped.
    prior, prior_probs, n_threads
        As in ``from_linear``.
    """
    import pandas

    from cbma.linear._terms import FormulaInputs, names_in, parse, read_response

    threads, caller = resolve_threads(n_threads), sys._getframe(1)
    formulas = [formulas] if isinstance(formulas, str) else formulas
    texts = list(formulas.values() if isinstance(formulas, Mapping) else formulas)
    descriptions = [parse(text) for text in texts]
    if not texts:
        raise ValueError("formulas is empty. Give at least one, such as 'y ~ x'.")
    if isinstance(data, Mapping):
        data = pandas.DataFrame(data)
    if not is_frame(data):
        raise TypeError(f"data must be a frame or a dict of columns, not {type(data).__name__}.")
    columns = column_names(data, "data")
    right = names_in([term for description in descriptions for term in description.rhs_termlist])
    scope = ChainMap(dict(caller.f_locals), caller.f_globals, {"np": np})
    responses = [read_response(text, dict(scope)) for text in texts]
    namespace = _capture([name for name in right if name not in columns], scope, len(data))
    targets = list(dict.fromkeys(name for name, _ in responses))
    if len(targets) > 1 or targets[0] in right:
        raise ValueError(
            f"The formulas must share one response, used only on the left of ~, but have {targets}."
        )
    require_columns(columns, targets, "data")
    y = as_finite_column(data[targets[0]], f"Column {targets[0]!r} of data")
    if len(y) == 0:
        raise ValueError("data has no rows.")

    used = [name for name in right if name in columns]
    frame = pandas.DataFrame(index=range(len(y)))
    if used:
        covariates = Covariates.of(data[used], "pandas")
        frame = covariates.present(covariates.read(data, "data"), slice(None), None)
    inputs = FormulaInputs(texts, frame, namespace)
    rows = inputs.read(frame, "data")
    matrix, whitening = rows.block(slice(None))
    _require_row_wise(rows, matrix, inputs.labels)

    specs = {}
    for k, name in enumerate(formulas if isinstance(formulas, Mapping) else distinct(texts)):
        intercept = "Intercept" in inputs.designs[k].column_names or (
            isinstance(prior, GPrior) and inputs.spans_constant(k, matrix)
        )
        specs[name] = Spec(inputs.columns_of(k), responses[k][1], intercept=intercept)
    with serial_blas():
        average = fit_average(matrix, whitening, y, specs, prior, prior_probs, threads)
    return LinearPredictor(average, inputs, tuple(inputs.labels), n_threads)
