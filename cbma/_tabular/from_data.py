"""from_data, which chooses its own models for a raw table."""

from dataclasses import replace
from typing import Any

import numpy as np

from cbma._input.arrays import Floats, Indices, as_column
from cbma._input.choices import DEFAULT_SCORE, OutcomeRange, read_switch, read_table_score
from cbma._input.frames import (
    as_named_rows,
    index_of,
    is_frame,
    read_frame,
    read_series,
    read_y,
    require_same_rows,
)
from cbma._input.groups import group_column, read_clusters, read_groups, split_outcome
from cbma._runtime.resources import resolve_threads
from cbma._tabular.copies import Copies
from cbma._tabular.estimator import is_classifier, with_estimator
from cbma._tabular.outcome import (
    choose_outcome,
    is_ordered,
    naming_a_misread_file,
    read_classes,
    read_numbers,
)
from cbma._tabular.predictor import DataPredictor
from cbma._tabular.table import Table
from cbma._tabular.training import Arguments, Clusters, Training
from cbma._warnings import InputWarning, warn

_ROWS_NAMED = 8


def _warn_of_outliers(outliers: Indices, y: Floats, index: Any) -> None:
    named = []
    for row in outliers[:_ROWS_NAMED].tolist():
        label = row if index is None else index[row : row + 1].tolist()[0]
        named.append(
            f"row {row}{f' (index {label!r})' * (repr(label) != repr(row))}: y = {y[row]:g}"
        )
    more = f"; and {len(outliers) - _ROWS_NAMED} more" * (len(outliers) > _ROWS_NAMED)
    warn(
        InputWarning,
        f"{len(outliers)} of the {len(y):,} training rows had a y far from what all the others "
        "predict "
        f"({'; '.join(named)}{more}). Such a row is set aside from the fit, and still counts "
        "toward coverage. Correct any that is a mistake, or pass set_aside=False to fit every "
        "row.",
    )


def _warn_of_copies(copies: Copies, are_kept: bool) -> None:
    rows = np.flatnonzero(copies.originals != np.arange(len(copies.originals)))
    but = f" but {', '.join(map(repr, copies.differing))}" * bool(copies.differing)
    outcome = (
        "With reference, all are fitted. Unless new rows repeat them too, drop the copies."
        if are_kept
        else "One of each was kept, since a row that has a copy is predicted too well."
    )
    warn(
        InputWarning,
        f"{len(rows):,} of the {len(copies.originals):,} training rows repeat another in y and in "
        f"every column{but}, far more than chance would give: row {rows[0]} repeats row "
        f"{copies.originals[rows[0]]}. {outcome}",
    )


def _as_name(clusters: Any, X: Any) -> Any:
    """The name of the column of X that ``clusters`` is, where it is one."""
    name = getattr(read_series(clusters), "name", None)
    if isinstance(name, str) and is_frame(X) and list(X.columns).count(name) == 1:
        own, given = (as_column(column, "clusters").tolist() for column in (X[name], clusters))
        return name if own == given else clusters
    return clusters


def _with_or_without(alone: Training, helped: Training, n_threads: int | None) -> DataPredictor:
    """Whichever has more evidence. The covariance is learned from a sample, on which an estimator
    that saw all the rows looks better than it is."""
    # Either is refused a file, so that whether a program runs does not depend on its data.
    table = replace(alone.given.table, derive=helped.given.table.derive)
    alone = replace(alone, given=replace(alone.given, table=table))
    without, wider = DataPredictor(alone, n_threads), DataPredictor(helped, n_threads)
    rival, fit = without._fit, wider._fit
    if not np.array_equal(rival.outliers, fit.outliers):
        rival = replace(rival, outliers=fit.outliers)
    return wider if fit.log_evidence.max() > rival.log_evidence.max() else without


def from_data(
    X: Any,
    y: Any,
    *,
    outcome: str = "auto",
    estimator: Any = None,
    bounds: Any = None,
    score: str = DEFAULT_SCORE,
    groups: Any = None,
    clusters: Any = None,
    by_class: bool = False,
    learn: bool = True,
    reference: Any = None,
    widen: bool = True,
    set_aside: bool | None = None,
    n_threads: int | None = None,
) -> DataPredictor:
    """An exact predictor for a table as it comes, with nothing to choose.

    It learns a Gaussian process with a line and a curve in each column, their interactions, and
    noise that varies with them, and averages it over powers of y. For classes, and for under 19
    rows, it averages a few fixed covariances instead.

    Parameters
    ----------
    X : pandas, polars or Arrow frame, or (n, d) array
        Numbers, booleans, text, categories, dates and durations. Cells may be missing. Text that
        spells numbers or dates is read as those, with a warning.
    y : (n,) numbers or labels, or the name of a column of X
        The outcome of each training row.
    outcome : "auto", "number", "count" or "class"
        Sets of numbers are intervals, and those of counts are the whole numbers in them. Sets of
        classes hold labels, of which there may be up to 50. "auto" is "class" for text, and
        otherwise "number". An ordered categorical's sets are runs of neighbouring labels.
    estimator : a scikit-learn regressor or classifier, optional
        Five clones are fitted on folds of X as it was given, and their predictions are one more
        column, if that raises the evidence. A ``FrozenEstimator`` is used as it is, so it must
        never have seen these rows.
    bounds : (lower, upper), optional
        The range that y can take, with None for no bound. Sets, quantiles, predictions and draws
        keep to it.
    score : "loo" or "tail"
        The leave-one-out score gives the shortest sets. The tail score covers noisy rows better.
        Classes have only the first.
    groups : (n,), or the name of a column of X, optional
        Rank each new row among the training rows of its own group only.
    clusters : (n,), or the name of a column of X, optional
        The subject, site or batch of each row, where several rows share one. A new row is then
        ranked against whole clusters left out, unless that column shows it to be of a known one.
        A column of nine or more levels that rows share is treated so without being named.
    by_class : bool
        Rank each label among the training rows of that class, for coverage within each class.
    learn : bool
        False keeps to the fixed covariances, which give longer sets on most tables.
    reference : rows like those of X, optional
        Other rows, with no y, from which to learn the columns' scales. By default X itself is
        used, which makes coverage approximate in theory; with ``reference`` it is guaranteed.
        Up to 1,500 rows, that means fixed covariances. Past that, the rows that the covariance is
        learned from are left out of the ranking.
    widen : bool
        Join the middle of the Bayesian predictive distribution to each two-sided set, so that it
        always holds the prediction; for classes, the likeliest one. False gives the plain
        conformal sets and p-values.
    set_aside : bool, optional
        Leave an outlier, such as a mistyped y, out of the fit, with a warning. By default that is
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
    # A frame that is made here has no index of the user's.
    given = X
    X = as_named_rows(X, (), "X") if isinstance(X, dict | list | np.ndarray) else read_frame(X)
    clusters = _as_name(clusters, X)
    with naming_a_misread_file(X, y):
        roles = {"y": y, "groups": groups, "clusters": clusters}
        target, grouped_by, clustered_by = names = [group_column(v, X, k) for k, v in roles.items()]
        if target is not None and names.count(target) > 1:
            raise ValueError(
                f"y is the column {target!r}, so that cannot hold groups or clusters too."
            )
        table, cells, others = Table.of(X, read_frame(reference), {target, clustered_by} - {None})
        y = y if target is None else X[target]
        classifies = estimator is not None and is_classifier(estimator)
        outcome = choose_outcome(y, "class" if classifies and outcome == "auto" else outcome)
        numbers, classes = read_classes(y) if outcome == "class" else (read_numbers(y), None)
    if read_switch(by_class, "by_class") and classes is None:
        raise ValueError(f'by_class needs outcome="class", but y was read as a {outcome}.')
    values = read_y(cells, numbers, len(table.labels))
    if bounds is not None and classes is not None:
        raise ValueError("bounds is for numbers, but y was read as classes.")
    bounds = None if bounds is None else OutcomeRange.of(values).bounds(bounds)
    require_same_rows(given, y, len(values))
    index = index_of(given, len(values))
    grouping = read_groups(
        groups if grouped_by is None else X[grouped_by],
        len(values),
        index,
        (values, len(classes)) if by_class and classes is not None else None,
    )
    members = None if clusters is None else read_clusters(clusters, X, grouping)
    arguments = Arguments(
        table=table,
        cells=cells,
        reference=others,
        outcome=outcome,
        classes=classes,
        y=values,
        groups=grouping,
        group_column=grouped_by,
        clusters=None if members is None else Clusters(members, clustered_by),
        score=scoring,
        widen=widen,
        set_aside=set_aside,
        learn=learn,
        ordered=classes is not None and is_ordered(y) and not by_class,
        bounds=bounds,
    )
    training = Training.of(arguments)
    if training.copies is not None:
        _warn_of_copies(training.copies, are_kept=reference is not None)
    if estimator is None:
        predictor = DataPredictor(training, n_threads)
    else:
        columns = X if target is None else split_outcome(X, target)[0]
        predictor = _with_or_without(
            training, with_estimator(training, estimator, columns), n_threads
        )
    if len(predictor.set_aside):
        _warn_of_outliers(predictor.set_aside, values, index)
    return predictor
