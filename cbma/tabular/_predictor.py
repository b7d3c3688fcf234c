"""The predictor that from_data returns."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from cbma._exact_predictor import ExactPredictor
from cbma._input.arrays import Indices, frozen
from cbma._input.choices import OutcomeRange
from cbma._input.groups import Groups
from cbma._input.weights import ModelWeights
from cbma._runtime.rows import NewRows
from cbma.tabular._guarded import TableRows
from cbma.tabular._space import Space
from cbma.tabular._strangeness import Familiar
from cbma.tabular._table import Table

if TYPE_CHECKING:
    import pandas


class DataPredictor(ExactPredictor):
    """The ``Predictor`` that ``from_data`` returns."""

    _table: Table
    _space: Space
    _familiar: Familiar
    _widen: bool

    def __init__(
        self,
        table: Table,
        space: Space,
        weights: ModelWeights,
        groups: tuple[Groups, Hashable | None],
        widen: bool,
        n_threads: int | None,
    ) -> None:
        state: dict[str, Any] = {"_table": table, "_space": space, "_group_column": groups[1]}
        state |= {"_familiar": Familiar.of(space.cells, space.scaling), "_widen": widen}
        known = OutcomeRange.of(space.y)
        super().__init__(weights, groups[0], space.score, known, n_threads, **state)

    def _read(self, new: Any, y_grid: Any) -> NewRows:
        cells = self._table.read(new, "new")
        rows = TableRows(self._space, cells, self._widen)
        rows.doubt = self._familiar.doubt(cells, self._table.names)
        return self._labelled(rows, new)

    @property
    def set_aside(self) -> Indices:
        """The positions of the training rows whose y was too wild to fit."""
        return frozen(self._space.wild)

    def summary(self, by: str | None = None) -> "pandas.DataFrame":
        """The models, most probable first; or their totals ``by`` "kind" or "response".

        Returns
        -------
        pandas.DataFrame
            Each model's probability, log evidence, kind and response, and the total probability
            of that kind and of that response. With ``by``, those totals alone.
        """
        if by not in (None, "kind", "response"):
            raise ValueError(f"by must be None, 'kind' or 'response', not {by!r}.")
        kinds = [covariance.kind for covariance, _ in self._space.smoothers()]
        responses = [transform.label for transform in self._space.transforms]
        table = self._summary(
            {"kind": np.repeat(kinds, len(responses)), "response": responses * len(kinds)}
        )
        if by is not None:
            totals = table.groupby(by)[["probability"]].sum()
            return totals.sort_values("probability", ascending=False)
        for label in ("kind", "response"):
            table[f"{label}_probability"] = table.groupby(label)["probability"].transform("sum")
        return table
