"""The predictor that chooses its own models for a raw table."""

import itertools
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from cbma._conjugate.transforms import Transform
from cbma._exact_predictor import ExactPredictor, read_y
from cbma._input.arrays import Floats, Indices, is_constant
from cbma._input.choices import OutcomeRange, read_score
from cbma._input.frames import index_of, require_same_rows
from cbma._input.groups import Groups, group_column, read_groups
from cbma._input.weights import ModelWeights, from_evidence
from cbma._runtime.rows import NewRows
from cbma._runtime.threads import resolve_threads, serial_blas
from cbma._warnings import InputWarning, warn
from cbma.tabular._average import ProcessAverage, fit_average
from cbma.tabular._chunk import TableRows
from cbma.tabular._covariances import (
    LANDMARKS,
    MOST_EXACT_ROWS,
    RESPONSES,
    SIGNALS,
    Covariance,
    choose_covariances,
)
from cbma.tabular._responses import Responses
from cbma.tabular._scaling import Scaling
from cbma.tabular._table import Cells, Table

if TYPE_CHECKING:
    import pandas

_FEWEST_ROWS = 3


@dataclass(frozen=True)
class _Space:
    """The training rows and their models, which are in the order (covariance, signal, response)."""

    scaling: Scaling
    cells: Cells
    landmarks: Cells | None
    y: Floats
    groups: Indices
    score: str
    covariances: list[Covariance]
    transforms: list[Transform]
    #: The average of all, under None, and the single model last asked for.
    fitted: dict[int | None, ProcessAverage] = field(default_factory=dict)

    def fit(
        self, covariances: list[Covariance], signals: Floats, responses: Responses, n_threads: int
    ) -> tuple[Floats, ProcessAverage]:
        views = self.scaling.views(self.cells)
        marks = (
            [None] * len(views) if self.landmarks is None else self.scaling.views(self.landmarks)
        )
        with serial_blas():
            return fit_average(
                covariances, signals, responses, views, marks, self.score, self.groups, n_threads
            )

    def average(self, model: int | None) -> ProcessAverage:
        average = self.fitted.get(model)
        if average is None:
            assert model is not None
            covariance, signal, response = np.unravel_index(
                model, (len(self.covariances), len(SIGNALS), len(self.transforms))
            )
            responses = Responses.of(self.y, [self.transforms[response]], self.score)
            average = self.fit([self.covariances[covariance]], SIGNALS[signal, None], responses, 1)[
                1
            ]
            for stale in self.fitted.keys() - {None}:
                self.fitted.pop(stale, None)
            self.fitted[model] = average
        return average

    def names(self) -> list[str]:
        signals = [f", signal {g:g}" if g >= 1 else f", signal 1/{1 / g:g}" for g in SIGNALS]
        names: list[str] = []
        for covariance in self.covariances:
            start = covariance.detail if covariance.kind.startswith("led") else covariance.kind
            detail = f", {covariance.detail}" * (covariance.detail not in ("", start))
            detail += ", logged columns" * covariance.view
            pairs = itertools.product(signals, self.transforms)
            names += [f"{start}, {response.label}{detail}{signal}" for signal, response in pairs]
        return names


class DataPredictor(ExactPredictor):
    """The ``Predictor`` that ``from_data`` returns."""

    _table: Table
    _space: _Space

    def __init__(
        self,
        table: Table,
        space: _Space,
        weights: ModelWeights,
        groups: tuple[Groups, Hashable | None],
        n_threads: int | None,
    ) -> None:
        state = {"_table": table, "_space": space, "_group_column": groups[1]}
        known = OutcomeRange.of(space.y)
        super().__init__(weights, groups[0], space.score, known, n_threads, **state)

    def _read(self, new: Any, y_grid: Any) -> NewRows:
        rows = TableRows(self._space.average, self._space.scaling, self._table.read(new, "new"))
        return self._labelled(rows, new)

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
        kinds = [covariance.kind for covariance in self._space.covariances]
        responses = [transform.label for transform in self._space.transforms] * len(SIGNALS)
        table = self._summary(
            {"kind": np.repeat(kinds, len(responses)), "response": responses * len(kinds)}
        )
        if by is not None:
            totals = table.groupby(by)[["probability"]].sum()
            return totals.sort_values("probability", ascending=False)
        for label in ("kind", "response"):
            table[f"{label}_probability"] = table.groupby(label)["probability"].transform("sum")
        return table


def _landmarks(rows: Cells) -> Cells:
    """Rows spread through the table in an order that its own does not affect."""
    keys = np.column_stack([rows.numbers, rows.codes])
    ranked = np.lexsort(keys.T)
    return rows.take(ranked[np.unique(np.linspace(0, len(rows) - 1, LANDMARKS).astype(np.intp))])


def _learn_scaling(
    table: Table, cells: Cells, reference: Cells | None
) -> tuple[Scaling, list[str]]:
    """Also the names of the columns that vary."""
    is_date = np.array([kind == "dates" for kind in table.kinds if kind != "levels"], dtype=bool)

    def learn(rows: Cells) -> tuple[Scaling, list[str]]:
        scaling = Scaling.of(rows, cells, is_date, len(cells) > MOST_EXACT_ROWS)
        numbers, levels = table.labels_of(levels=False), table.labels_of(levels=True)
        labels = [numbers[j] for j in scaling.number_columns]
        labels += [levels[j] for j in scaling.level_columns]
        distinct = len(set(map(str, labels))) == len(labels)
        return scaling, list(map(str if distinct else repr, labels))

    if reference is None:
        return learn(cells)
    if len(reference) < 2:
        raise ValueError(f"reference needs 2 rows or more to give a scale, not {len(reference)}.")
    scaling, labels = learn(reference)
    if lost := [label for label in learn(cells)[1] if label not in labels]:
        warn(
            InputWarning,
            f"The columns {lost} vary in X but not in reference, which so gives them no scale, and "
            "the models ignore them. Add rows to reference in which they differ.",
        )
    return scaling, labels


def from_data(
    X: Any,
    y: Any,
    *,
    score: str = "loo",
    groups: Any = None,
    reference: Any = None,
    n_threads: int | None = None,
) -> DataPredictor:
    """An exact predictor for a table as it comes, with nothing to choose.

    It averages linear, additive and interacting Gaussian-process models, over the strength of the
    signal, powers of y, and noise that varies with a column.

    Parameters
    ----------
    X : pandas or polars frame, or (n, d) array
        Numbers, booleans, text, categories, dates and durations. Cells may be missing.
    y : (n,) numbers
        The outcome of each training row.
    score : "loo" or "tail"
        The leave-one-out score gives the shortest sets. The tail score covers noisy rows better,
        and gives one-sided sets and quantiles.
    groups : (n,), or the name of a column of X, optional
        Rank each new row among the training rows of its own group only.
    reference : rows like those of X, optional
        Other rows, with no y, from which to learn the columns' scales. By default X itself is
        used, which makes coverage approximate in theory; with ``reference`` it is exact.
    n_threads : int, optional
        For the fit, and the default for the predictor's methods.

    Returns
    -------
    DataPredictor
        The fitted models, ready for ``predict_set``.

    Examples
    --------
    >>> import numpy as np, pandas as pd, cbma
    >>> rng = np.random.default_rng(0)
    >>> homes = pd.DataFrame({"area": rng.uniform(40, 200, 80), "town": ["Ely", "Rye"] * 40})
    >>> predictor = cbma.from_data(homes, 3 * homes["area"] * rng.lognormal(0, 0.1, 80))
    >>> predictor.predict_set({"area": [50, 150], "town": ["Ely", "Rye"]}).contains(450)
    array([False,  True])
    """
    threads = resolve_threads(n_threads)
    if read_score(score, exact=True) == "posterior":
        raise ValueError(
            "from_data takes score='loo' or 'tail'. The paper's score favours the models that "
            "follow the training rows most closely, and some of these can follow anything."
        )
    table, cells, others = Table.of(X, reference)
    response = read_y(cells, y, len(table.labels))
    require_same_rows(X, y, len(response))
    if len(response) < _FEWEST_ROWS:
        raise ValueError(f"from_data needs {_FEWEST_ROWS} rows or more, but X has {len(response)}.")
    if is_constant(response):
        raise ValueError(
            f"y is constant ({response[0]:g} in all {len(response)} training rows), so the models "
            "have no scale to learn."
        )
    grouped_by = group_column(groups, X)
    grouping, codes = read_groups(
        groups if grouped_by is None else X[grouped_by], len(response), index_of(X, len(response))
    )
    scaling, labels = _learn_scaling(table, cells, others)
    low_rank = len(cells) > MOST_EXACT_ROWS
    landmarks = _landmarks(cells if others is None else others) if low_rank else None
    covariances = choose_covariances(scaling, labels, len(cells), score)
    responses = Responses.of(response, RESPONSES, score)
    possible = responses.transforms[: responses.possible]
    space = _Space(scaling, cells, landmarks, response, codes, score, covariances, possible)
    log_evidence, space.fitted[None] = space.fit(covariances, SIGNALS, responses, threads)
    log_priors = np.log([covariance.prior for covariance in covariances]).repeat(
        log_evidence[0].size
    )
    weights = from_evidence(space.names(), log_evidence.ravel(), log_priors)
    return DataPredictor(table, space, weights, (grouping, grouped_by), n_threads)
