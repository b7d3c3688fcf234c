"""What the predictors of linear models and of Gaussian processes share."""

import functools
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from cbma._input.arrays import Floats, as_finite_column
from cbma._input.frames import (
    as_named_rows,
    index_of,
    is_frame,
    read_frame,
    require_columns,
    require_same_rows,
)
from cbma._input.groups import one_group
from cbma._results.diagnostics import warn_of_doubt
from cbma._results.grid import Grid
from cbma._runtime.call import Call, Options
from cbma._runtime.rows import Chunk, NewRows
from cbma.predictor import Predictor

if TYPE_CHECKING:
    import pandas


def read_y(X: Any, y: Any, width: int) -> Floats:
    """y, checked against the rows of X, which has ``width`` columns."""
    response = as_finite_column(y, "y")
    if len(response) == 0:
        raise ValueError("y has no rows.")
    if len(X) != len(response):
        hint = " The transpose of X would fit." if width == len(response) else ""
        raise ValueError(f"y has {len(response)} values, but X has {len(X)} rows.{hint}")
    require_same_rows(X, y, len(response))
    return response


class ExactPredictor(Predictor):
    #: The column of the new rows that holds their groups, where the training rows' was named.
    _group_column: Hashable | None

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

    def predict(self, new: Any, *, model: Hashable | None = None) -> Floats:
        """A point prediction for each new row, averaged over the models.

        It is the posterior predictive mean, to which a model with a transformed response
        contributes its median, since its mean may not exist. The arguments are described under
        ``Predictor``.

        Returns
        -------
        (m,) array
            One prediction for each row.
        """
        return self._predictions(new, model, "point", 1)[:, 0]

    def _predictions(self, new: Any, model: Hashable | None, method: str, columns: int) -> Floats:
        """(m, columns) from the chunks' ``method``."""
        work = functools.partial(
            _predict, method=method, model=self._position(model), columns=columns
        )
        return self._by_row(work, new, None, Options(), columns)


def _predict(
    predictor: Predictor,
    new: Any,
    y_grid: None,
    options: Options,
    *,
    method: str,
    model: int | None,
    columns: int,
) -> Floats:
    rows = predictor._read(read_frame(new), None)
    warn_of_doubt(rows.doubt)
    result = np.empty((rows.count, columns))

    def fill(chunk: Chunk, grid: Grid | None, row_slice: slice) -> None:
        if rows.count:
            result[row_slice] = getattr(chunk, method)(model).reshape(-1, columns)

    Call(rows, None, one_group(rows.count), 1, options).for_each_chunk(fill)
    return result
