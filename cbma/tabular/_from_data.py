"""from_data, which chooses its own models for a raw table."""

from typing import Any

import numpy as np

from cbma._exact_predictor import read_y
from cbma._input.arrays import Floats, Indices, is_constant
from cbma._input.choices import read_score, read_switch
from cbma._input.frames import index_of, require_same_rows
from cbma._input.groups import group_column, read_groups
from cbma._input.weights import from_evidence
from cbma._runtime.threads import resolve_threads
from cbma._warnings import InputWarning, warn
from cbma.tabular._covariances import LANDMARKS, choose_covariances, room_for_effects
from cbma.tabular._landmarks import choose_landmarks
from cbma.tabular._predictor import DataPredictor
from cbma.tabular._repeats import warn_of_repeats
from cbma.tabular._scaling import Scaling
from cbma.tabular._space import Space
from cbma.tabular._table import Cells, Table

_FEWEST_ROWS = 3
_ROWS_NAMED = 8


def _learn_scaling(table: Table, cells: Cells, reference: Cells | None) -> Scaling:
    is_date = np.array([kind == "dates" for kind in table.kinds if kind != "levels"], dtype=bool)
    own = Scaling.of(cells, cells, is_date, room_for_effects(len(cells)))
    if reference is None:
        return own
    if len(reference) < 2:
        raise ValueError(f"reference needs 2 rows or more to give a scale, not {len(reference)}.")
    scaling = Scaling.of(reference, cells, is_date, room_for_effects(len(cells)))
    with np.errstate(invalid="ignore"):
        varies = np.fmax.reduce(reference.numbers) > np.fmin.reduce(reference.numbers)
    if len(lost := np.flatnonzero(np.isfinite(own.numbers.spread) & ~varies)):
        warn(
            InputWarning,
            f"The columns {[table.names[j] for j in lost]} vary in X but not in reference, which "
            "so gives them no scale, and the models make little use of them. Add rows to reference "
            "in which they differ.",
        )
    return scaling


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
    score: str = "loo",
    groups: Any = None,
    reference: Any = None,
    widen: bool = True,
    set_aside: bool | None = None,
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
        used, which makes coverage approximate in theory; with ``reference`` it is guaranteed.
    widen : bool
        Join the middle of the Bayesian predictive distribution to each two-sided set, so that it
        always holds the prediction. False gives the plain conformal sets and p-values.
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
    threads = resolve_threads(n_threads)
    if read_score(score, exact=True) == "posterior":
        raise ValueError(
            "from_data takes score='loo' or 'tail'. The paper's score favours the models that "
            "follow the training rows most closely, and some of these can follow anything."
        )
    widen = read_switch(widen, "widen")
    set_aside = reference is None if set_aside is None else read_switch(set_aside, "set_aside")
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
    warn_of_repeats(cells, response)
    scaling, names, landmarks = _learn_scaling(table, cells, others), table.names, None
    if room_for_effects(len(cells)) is not None:
        landmarks = choose_landmarks(cells if others is None else others, names, LANDMARKS)
    labels = list(map(str if len(set(map(str, names))) == len(names) else repr, names))
    covariances = choose_covariances(scaling, labels, len(cells), score)
    space = Space(scaling, cells, landmarks, response, codes, score, covariances, [], codes[:0])
    space, log_evidence = space.fit(set_aside, threads)
    if len(space.wild):
        _warn_of_wild(space.wild, response, index_of(X, len(response)))
    weights = from_evidence(space.names(), log_evidence, space.log_priors)
    return DataPredictor(table, space, weights, (grouping, grouped_by), widen, n_threads)
