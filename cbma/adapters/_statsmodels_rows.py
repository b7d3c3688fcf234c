"""A statsmodels fit's design, offset, weights and trials, for any rows."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbma._input.arrays import (
    Floats,
    as_array,
    as_finite_column,
    as_numbers,
    holds_numbers,
    require_finite,
)
from cbma._input.frames import as_pandas, frame_matrix, is_frame, read_frame, require_columns
from cbma._input.groups import NEW_GROUPS, reworded
from cbma.adapters._traced import TRACING


def _by_name(X: Any) -> dict[Any, Any]:
    """An array's columns are named by their positions."""
    X = read_frame(X)
    if is_frame(X) or isinstance(X, Mapping):
        return {name: X[name] for name in (X.columns if is_frame(X) else X)}
    matrix = as_array(X, "X")
    return dict(enumerate(matrix.reshape(len(matrix), -1).T))


@dataclass(frozen=True)
class RowValues:
    """An offset, exposure, weight or number of trials: the fit's values, and where X has them."""

    name: str
    training: Floats
    #: A column's name or position, a function of X, or None where that is not yet known.
    source: Any = None
    logged: bool = False

    def located(self, X: Any) -> "RowValues":
        """With the column of the training rows X that holds these values, or their exponentials."""
        if self.source is not None or np.ptp(self.training) == 0:
            return self
        for name, column in _by_name(X).items():
            array = np.asarray(column)
            if array.shape != self.training.shape or not holds_numbers(array):
                continue
            values = as_numbers(array, "X").astype(np.float64)
            for logged in (False, True)[: 1 + (self.name == "offset" and values.min() > 0)]:
                candidate = np.sort(np.log(values) if logged else values)
                if np.allclose(candidate, np.sort(self.training), rtol=1e-9, atol=1e-12):
                    return replace(self, source=name, logged=logged)
        return self

    def of(self, X: Any, rows: int) -> Floats:
        if self.source is None and np.ptp(self.training) == 0:
            return np.full(rows, self.training[0])
        if self.source is None:
            raise ValueError(
                f"The fit uses {self.name}, which no column of X holds. Add one, or tell the "
                f"adapter where to find it: {self.name}= takes a column's name, or a function of X."
            )
        if callable(self.source):
            return as_finite_column(self.source(X), self.name, rows, "X")
        columns = _by_name(X)
        require_columns(tuple(columns), [self.source], "X")
        values = as_finite_column(columns[self.source], f"Column {self.source!r} of X")
        with np.errstate(all="ignore"):
            return np.log(values) if self.logged else values


@dataclass(frozen=True)
class DesignBuilder:
    #: statsmodels' own record of the data, which knows how to pickle a formula.
    data: Any
    columns: Sequence[Any] | None
    width: int

    def _from_formula(self, spec: Any, X: Any) -> Floats:
        frame = as_pandas(X, "X")
        if hasattr(spec, "get_model_matrix"):
            from formulaic.errors import DataMismatchWarning

            # formulaic only warns of an unseen level, and scores it as the first.
            with TRACING, warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                try:
                    built = spec.get_model_matrix(frame, na_action="raise")
                except DataMismatchWarning as error:
                    raise ValueError(
                        f"X has an unseen category. {str(error).split('. ')[0]}. {NEW_GROUPS}"
                    ) from None
            names = list(built.columns)
        else:
            import patsy

            try:
                [built] = patsy.build_design_matrices([spec], frame, NA_action="raise")
            except patsy.PatsyError as error:
                raise ValueError(f"X does not fit the formula: {reworded(error.message)}") from None
            names = spec.column_names
        # An ordered model has thresholds in place of the formula's intercept.
        kept = [len(names) == self.width or name != "Intercept" for name in names]
        return np.asarray(built, dtype=np.float64)[:, kept]

    def _matrix(self, X: Any) -> Floats:
        spec = getattr(self.data, "model_spec", None) or getattr(self.data, "design_info", None)
        if spec is not None:
            return self._from_formula(spec, X)
        X, constant, columns = read_frame(X), self.data.const_idx, self.columns
        if is_frame(X) and columns is None and hasattr(self.data.orig_exog, "iloc"):
            names = self.data.xnames[: self.width]
            columns = [name for j, name in enumerate(names) if j != constant]
        if is_frame(X):
            matrix = frame_matrix(X, list(X.columns) if columns is None else columns, "X")
        else:
            matrix = as_numbers(X, "X")
            matrix = matrix[:, None] if matrix.ndim == 1 else matrix
            matrix = matrix if columns is None else matrix[:, list(columns)]
        if constant is not None and matrix.shape[1] == self.width - 1:
            matrix = np.insert(
                matrix.astype(np.float64), constant, self.data.exog[0, constant], axis=1
            )
        elif matrix.shape[1] != self.width or (
            constant is not None and np.any(matrix[:, constant] != self.data.exog[0, constant])
        ):
            raise ValueError(
                f"X has {matrix.shape[1]} columns, which are not the fit's {self.data.xnames}. "
                "Say which of X's columns it used with columns=."
            )
        return matrix

    def may_use(self, column: Any) -> bool:
        formula = getattr(self.data, "formula", None)
        if not isinstance(formula, str):
            return True
        terms = formula.partition("~")[2]
        # A lone dot stands for every column.
        return bool(re.search(rf"(?<!\w)({re.escape(str(column))}|\.)(?!\w)", terms))

    def of(self, X: Any) -> Floats:
        matrix = self._matrix(X)
        require_finite(matrix, "The design")
        return matrix
