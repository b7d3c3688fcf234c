"""The types by which a predictor's methods tell an editor what they return."""

from collections.abc import Hashable, Sequence
from typing import Any, Protocol, TypedDict

import numpy as np

from cbma._input.arrays import Array

Level = float | np.floating
Levels = Sequence[float] | Array


class DaskRows(Protocol):
    """A Dask array or frame."""

    def __dask_graph__(self) -> Any: ...

    @property
    def npartitions(self) -> int: ...


class CallOptions(TypedDict, total=False):
    groups: Any
    discrete: bool | None
    n_threads: int | None
    working_memory: float
    progress: bool | None


class ConformalOptions(CallOptions, total=False):
    bounds: Any
    side: str
    train_weights: Any
    new_weights: Any


class CredibleOptions(CallOptions, total=False):
    model: Hashable | None


class SetOptions(ConformalOptions, total=False):
    model: Hashable | None
