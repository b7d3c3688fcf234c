"""Reads the training y of ``from_models``, whose classes may have labels."""

from dataclasses import replace
from typing import Any

import numpy as np

from cbma._input.arrays import (
    Array,
    Floats,
    as_column,
    as_finite_column,
    holds_numbers,
)
from cbma._input.cells import cells_of, distinct_labels, label_codes
from cbma._results.grid import Outcome
from cbma._warnings import InputWarning, RowError, warn


def _own_classes(y: Any, column: Array, count: int, of_parameters: Any) -> Any:
    """The classes' order, from the likelihood's labels or else y's. None where y holds codes."""
    seen = set(distinct_labels(column))
    categories = getattr(getattr(y, "dtype", None), "categories", None)
    labelled = of_parameters is not None and seen <= set(of_parameters)
    classes = of_parameters if labelled else categories
    if not holds_numbers(column):
        return sorted(seen) if classes is None or np.ndim(classes) == 0 else classes
    if classes is None or len(classes) != count or list(classes) == list(range(count)):
        return None
    if not labelled and set(classes) == set(range(count)):
        warn(
            InputWarning,
            f"y's categories are in the order {list(classes)}, but its values were read as the "
            "likelihood's classes 0, 1, ... If the model was fitted to y.cat.codes, pass "
            "classes=y.cat.categories; if not, pass y.to_numpy().",
        )
        return None
    return classes


def read_response(
    y: Any, classes: Any, outcome: Outcome, count: int, of_parameters: Any
) -> tuple[Floats, Outcome]:
    """y as numbers, with class labels replaced by their codes."""
    column = as_column(y, "y", count, "X")
    if classes is None and outcome.classes is not None:
        classes = _own_classes(y, column, outcome.classes, of_parameters)
    if classes is None:
        return as_finite_column(column, "y"), outcome
    names = tuple(cells_of(as_column(classes, "classes")))
    if len(set(names)) != len(names) or len(names) != outcome.classes:
        raise ValueError(
            f"The classes are {list(names[:12])}, but the likelihood has {outcome.classes or 'no'} "
            "classes. Name each of them once, in the likelihood's order, with classes=."
        )
    own = () if of_parameters is None else tuple(of_parameters)
    if set(own) == set(names) and own not in (names, tuple(range(len(own)))):
        raise ValueError(
            f"classes is {list(names)}, but the likelihood's own order is {list(own)}."
        )
    codes = label_codes(column, names, "y")
    if (codes < 0).any():
        raise RowError("y has a label that is not in classes in", int(codes.argmin()), ".")
    return codes.astype(np.float64), replace(outcome, names=names)
