"""The kinds of y that from_data takes, and the choice among them."""

from typing import Any

import numpy as np

from cbma._input.arrays import as_column, as_finite_column, holds_numbers, is_missing
from cbma._input.frames import is_categorical, read_series
from cbma._warnings import InputWarning, warn
from cbma.tabular._classes.outcome import Classes
from cbma.tabular._numbers.outcome import Counts, Numbers
from cbma.tabular._reading.classes import MOST_CLASSES, doubt_of_labels
from cbma.tabular._space import TableOutcome

OUTCOMES: dict[str, type[TableOutcome]] = {kind.name: kind for kind in (Numbers, Counts, Classes)}


def choose_outcome(y: Any, outcome: Any) -> type[TableOutcome]:
    if not isinstance(outcome, str) or outcome not in ("auto", *OUTCOMES):
        *others, last = map(repr, ("auto", *OUTCOMES))
        raise ValueError(f"outcome must be {', '.join(others)} or {last}, not {outcome!r}.")
    if outcome != "auto":
        return OUTCOMES[outcome]
    column = as_column(y, "y")
    if not holds_numbers(column):
        is_text = all(isinstance(c, str) or is_missing(c) for c in column.tolist())
        if is_text and (doubt := doubt_of_labels(y)):
            if len(set(column.tolist())) > MOST_CLASSES:
                raise ValueError(doubt)
            warn(InputWarning, f"{doubt} It was read as classes.")
        return Classes if is_text else Numbers
    values = len(np.unique(as_finite_column(column, "y")))
    if values == 2 < len(column) or (values and is_categorical(read_series(y))):
        warn(
            InputWarning,
            f"y {'has two values' if values == 2 else 'is categorical'}, but was read as a number, "
            'so its sets are intervals. Pass outcome="class" for sets of labels, or '
            'outcome="number" to keep the intervals.',
        )
    return Numbers
