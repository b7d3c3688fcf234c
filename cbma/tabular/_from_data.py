"""from_data, which chooses its own models for a raw table."""

from typing import Any

from cbma._input.arrays import Floats, Indices
from cbma._input.choices import read_switch
from cbma._input.frames import index_of, read_frame, read_y, require_same_rows
from cbma._input.groups import group_column, read_groups
from cbma._runtime.threads import resolve_threads
from cbma._scores import DEFAULT_TABLE_SCORE, read_table_score
from cbma._warnings import InputWarning, warn
from cbma.tabular._outcomes import choose_outcome
from cbma.tabular._predictor import DataPredictor
from cbma.tabular._reading.repeats import warn_of_repeats
from cbma.tabular._reading.table import Table
from cbma.tabular._training import Training

_ROWS_NAMED = 8


def _warn_of_wild(wild: Indices, y: Floats, index: Any) -> None:
    named = []
    for row in wild[:_ROWS_NAMED].tolist():
        label = row if index is None else index[row : row + 1].tolist()[0]
        named.append(
            f"row {row}{f' (index {label!r})' * (repr(label) != repr(row))}: y = {y[row]:g}"
        )
    more = f"; and {len(wild) - _ROWS_NAMED} more" * (len(wild) > _ROWS_NAMED)
    warn(
        InputWarning,
        f"{len(wild)} of the {len(y):,} training rows had a y far from what all the others predict "
        f"({'; '.join(named)}{more}). Such a row is set aside from the fit, and still counts "
        "toward coverage. Correct any that is a mistake, or pass set_aside=False to fit every "
        "row.",
    )


def from_data(
    X: Any,
    y: Any,
    *,
    outcome: str = "auto",
    score: str = DEFAULT_TABLE_SCORE,
    groups: Any = None,
    by_class: bool = False,
    learn: bool = True,
    reference: Any = None,
    widen: bool = True,
    set_aside: bool | None = None,
    n_threads: int | None = None,
) -> DataPredictor:
    """An exact predictor for a table as it comes, with nothing to choose.

    It learns a Gaussian process with a line and a curve in each column, their interactions, and
    noise that varies with them, and averages it over powers of y. For classes, and for under 40
    rows, it averages a fixed space of such models instead.

    Parameters
    ----------
    X : pandas, polars or Arrow frame, or (n, d) array
        Numbers, booleans, text, categories, dates and durations. Cells may be missing. Text that
        spells numbers or dates is read as those, with a warning.
    y : (n,) numbers or labels
        The outcome of each training row.
    outcome : "auto", "number", "count" or "class"
        Sets of numbers are intervals, and those of counts are the whole numbers in them. Sets of
        classes hold labels, of which there may be up to 50. "auto" is "class" for text, and
        otherwise "number".
    score : "loo" or "tail"
        The leave-one-out score gives the shortest sets. The tail score covers noisy rows better,
        and gives one-sided sets and quantiles. Classes have only the first.
    groups : (n,), or the name of a column of X, optional
        Rank each new row among the training rows of its own group only.
    by_class : bool
        Rank each label among the training rows of that class, for coverage within each class.
    learn : bool
        False keeps to the fixed space, which is slower, and gives longer sets on most tables.
    reference : rows like those of X, optional
        Other rows, with no y, from which to learn the columns' scales. By default X itself is
        used, which makes coverage approximate in theory; with ``reference`` it is guaranteed.
        Up to 1,500 rows, that means the fixed space. Past that, the rows that the covariance is
        learned from are left out of the ranking.
    widen : bool
        Join the middle of the Bayesian predictive distribution to each two-sided set, so that it
        always holds the prediction; for classes, the likeliest one. False gives the plain
        conformal sets and p-values.
    set_aside : bool, optional
        Leave a wild y, such as a mistyped one, out of the fit, with a warning. By default that is
        done unless ``reference`` is given, since it makes coverage approximate in theory.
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
    resolve_threads(n_threads)
    scoring = read_table_score(score)
    widen, learn = read_switch(widen, "widen"), read_switch(learn, "learn")
    set_aside = reference is None if set_aside is None else read_switch(set_aside, "set_aside")
    X = read_frame(X)
    table, cells, others = Table.of(X, read_frame(reference))
    kind, numbers = choose_outcome(y, outcome).read(y)
    classes = kind.classes
    if read_switch(by_class, "by_class") and classes is None:
        raise ValueError(f'by_class needs outcome="class", but y was read as a {kind.name}.')
    values = read_y(cells, numbers, len(table.labels))
    require_same_rows(X, y, len(values))
    grouped_by, index = group_column(groups, X), index_of(X, len(values))
    grouping, _ = read_groups(
        groups if grouped_by is None else X[grouped_by],
        len(values),
        index,
        (values, len(classes)) if by_class and classes is not None else None,
    )
    training = Training(
        table, cells, others, kind, values, grouping, grouped_by, scoring, widen, set_aside, learn
    )
    warn_of_repeats(cells, values)
    predictor = DataPredictor(training, n_threads)
    if len(predictor.set_aside):
        _warn_of_wild(predictor.set_aside, values, index)
    return predictor
