"""The predictor that from_data returns."""

import operator
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from cbma._input.arrays import Array, Floats, Indices, frozen
from cbma._input.choices import OutcomeRange
from cbma._input.model_weights import from_evidence
from cbma._results.left_out import LeftOut
from cbma._runtime.options import Options, Resources, spelled_out
from cbma._runtime.rows import NewRows
from cbma._runtime.threads import resolve_threads
from cbma._storage.records import Record
from cbma.predictor import Predictor
from cbma.tabular._space import Space, TableRows
from cbma.tabular._strangeness import Familiar
from cbma.tabular._training import Training

if TYPE_CHECKING:
    import pandas


class DataPredictor(Predictor):
    """The ``Predictor`` that ``from_data`` returns."""

    _training: Training
    _space: Space
    _familiar: Familiar

    def __init__(self, training: Training, n_threads: int | None, cache: Any = None) -> None:
        """``cache`` is that of an earlier fit to the same rows."""
        space = training.space().fitted(resolve_threads(n_threads), cache)
        names = space.model_names(space.averaged)
        priors = np.concatenate([c.log_priors for c in space.averaged])
        weights = from_evidence(
            names, space.cache["log_evidence"], priors.repeat(len(space.responses))
        )
        known = OutcomeRange.of(training.y, training.outcome.lowest)
        super().__init__(
            weights,
            space.groups,
            training.score,
            known,
            n_threads,
            _training=training,
            _space=space,
            _familiar=Familiar.of(training.cells, space.scaling),
            _group_column=training.group_column,
        )

    def _record(self) -> Record:
        arguments = self._training.as_arguments() | {"n_threads": self._n_threads}
        return Record("from_data", arguments, self._space.cache)

    def _position(self, model: Hashable | None) -> int | None:
        if isinstance(model, str) and model not in self._weights.names:
            names = self._space.model_names(self._space.offered)
            if model in names:
                return names.index(model)
        return super()._position(model)

    def _read(self, new: Any, y_grid: Any) -> NewRows:
        training = self._training
        cells, doubt = training.table.read(new, "new")
        rows = TableRows(self._space, cells)
        doubts = doubt, self._familiar.doubt(cells, training.table.names)
        rows.doubt = " ".join(filter(None, doubts)) or None
        return self._labelled(rows, new)

    @property
    def set_aside(self) -> Indices:
        """The positions of the training rows whose y was too wild to fit."""
        return frozen(self._space.wild)

    @property
    def classes(self) -> Array:
        """(C,) the training rows' labels, sorted. Only for ``outcome="class"``."""
        if self._training.outcome.classes is None:
            raise AttributeError(
                f'Classes need outcome="class", but y was read as a {self._training.outcome.name}.'
            )
        return frozen(self._training.outcome.classes)

    def _class_labels(self) -> Array | None:
        return self._training.outcome.classes

    def _point(self, kind: str | None, model: int | None) -> Callable[[Any], Floats]:
        return self._space.outcome.point(self._space, kind, model)

    def _sampler(self, model: int | None) -> Callable[..., Floats]:
        return self._space.outcome.sampler(self._space, model)

    def _left_out(self) -> LeftOut:
        return self._space.outcome.left_out(self._space)

    @spelled_out
    def predict_proba(
        self, new: Any, *, model: Hashable | None = None, **options: Unpack[Resources]
    ) -> Floats:
        """Each class's probability, calibrated on the training rows. It has no guarantee.

        The arguments are described under ``Predictor``.

        Returns
        -------
        (m, C) array
            In the order of ``classes``.
        """
        ask = operator.methodcaller("probabilities", self._position(model))
        return self._predictions(new, ask, len(self.classes), Options(**options))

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
        kinds = [own.kind for own in self._space.averaged for _ in own.signals]
        responses = self._space.responses
        table = self._summary(
            {"kind": np.repeat(kinds, len(responses)), "response": responses * len(kinds)}
        )
        if by is not None:
            totals = table.groupby(by)[["probability"]].sum()
            return totals.sort_values("probability", ascending=False)
        for label in ("kind", "response"):
            table[f"{label}_probability"] = table.groupby(label)["probability"].transform("sum")
        return table


def restore_data(record: Record, trusted: bool) -> DataPredictor:
    return DataPredictor(Training.of_record(record), record.arguments["n_threads"], record.cache)
