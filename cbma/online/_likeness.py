"""Finds a row again after its cells were rounded, or spelled in another way."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from cbma._input.arrays import Booleans, Floats
from cbma._warnings import quietly
from cbma.tabular._reading.table import Cells, Table

# By default, pandas' JSON keeps ten decimals of a number, and the milliseconds of a time.
_DECIMALS, _SECONDS = 1e-10, 1e-3
_FLOAT32, _FLOAT64 = 2.0**-23, 1e-14


def _as_array(rows: Sequence[tuple[Any, ...]]) -> Any:
    return np.fromiter((cell for row in rows for cell in row), object).reshape(len(rows), -1)


def _agree(one: Floats, others: Floats, slack: Floats) -> Booleans:
    """Whether each of ``others`` could be this row, rounded; or this row could be it."""

    def close(a: Floats, b: Floats) -> Booleans:
        return np.asarray(np.abs(a - b) <= slack + _FLOAT64 * np.abs(a))

    with np.errstate(over="ignore", invalid="ignore"):
        rounded = close(one, others.astype(np.float32)) | close(others, one.astype(np.float32))
    same = close(one, others) | (np.isnan(one) & np.isnan(others)) | (rounded & (slack < _SECONDS))
    return np.asarray(same.all(axis=1))


def is_rounded(one: float, other: float) -> bool:
    return bool(_agree(np.array([one]), np.array([[other]]), np.array([_DECIMALS]))[0])


def _matches(new: Cells, waiting: Cells, slack: Floats) -> list[list[int]]:
    # The column with the most values narrows the search, since many sets may be waiting.
    spreads = [len(np.unique(column)) for column in waiting.numbers.T]
    if spreads:
        keys, own = (np.nan_to_num(rows.numbers[:, np.argmax(spreads)]) for rows in (waiting, new))
    else:
        keys, own = (rows.levels.sum(axis=1).astype(np.float64) for rows in (waiting, new))
    order, reach, found = np.argsort(keys), slack.max(initial=0) + _FLOAT32 * np.abs(own), []
    ends = keys[order].searchsorted(own - reach), keys[order].searchsorted(own + reach, "right")
    for numbers, levels, start, stop in zip(new.numbers, new.levels, *ends, strict=True):
        near = np.sort(order[start:stop])
        near = near[(waiting.levels[near] == levels).all(axis=1)]
        found.append(near[_agree(numbers, waiting.numbers[near], slack)].tolist())
    return found


def alike(
    training: Any, new: Sequence[tuple[Any, ...]], waiting: Sequence[tuple[Any, ...]]
) -> list[list[int]]:
    """For each of the ``new`` rows' cells, the places of those ``waiting`` that are the same, once
    they are read as ``from_data`` reads the ``training`` rows."""
    # Another constructor may take cells that from_data cannot, which then only match exactly.
    with quietly(), suppress(ValueError, TypeError):
        table = Table.of(training, None)[0]
        is_time = [
            table.rule_of[label].kind != "numbers" for label in table.labels_of(levels=False)
        ]
        own, others = (table.read(_as_array(rows), "new")[0] for rows in (new, waiting))
        return _matches(own, others, np.where(is_time, _SECONDS, _DECIMALS))
    return [[] for _ in new]
