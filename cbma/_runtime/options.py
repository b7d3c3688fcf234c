"""The keywords that a predictor's methods share, and the types that tell an editor of them.

To add one, give ``Options`` a field, and name it in the dicts of the methods that take it.
"""

import functools
import inspect
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Protocol, TypedDict, TypeVar, cast, get_args

import numpy as np

from cbma._input.arrays import Array

DEFAULT_WORKING_MEMORY = 256.0

_Method = TypeVar("_Method", bound=Callable[..., Any])


@dataclass(kw_only=True)
class Options:
    """``Predictor`` describes them. One that is ``by_row`` has a value for each new row, and is
    split with the rows. Where its index is in another order it follows its "labels", or it keeps
    its "positions" with a warning."""

    groups: Any = field(default=None, metadata={"by_row": "positions"})
    discrete: bool | None = None
    train_weights: Any = None
    new_weights: Any = field(default=None, metadata={"by_row": "labels"})
    n_threads: int | None = None
    working_memory: float = DEFAULT_WORKING_MEMORY
    progress: bool | None = None
    #: What to warn of, where whoever split the rows up saw a fault.
    warning: str | None = None


BY_ROW = {own.name: own.metadata["by_row"] for own in fields(Options) if own.metadata}


class Resources(TypedDict, total=False):
    n_threads: int | None
    working_memory: float
    progress: bool | None


class RankOptions(Resources, total=False):
    groups: Any
    train_weights: Any
    new_weights: Any


class GridOptions(Resources, total=False):
    groups: Any
    discrete: bool | None


class RankAndGridOptions(RankOptions, total=False):
    discrete: bool | None


def spelled_out(method: _Method) -> _Method:
    """Lists the keys of a method's ``**options`` in its signature, and refuses any other."""
    signature = inspect.signature(method)
    *own, options = signature.parameters.values()
    shared = get_args(options.annotation)[0].__annotations__
    keyword = inspect.Parameter.KEYWORD_ONLY
    listed = [
        inspect.Parameter(option.name, keyword, default=option.default, annotation=option.type)
        for option in fields(Options)
        if option.name in shared
    ]
    known = {parameter.name for parameter in own + listed}

    @functools.wraps(method)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        if not known.issuperset(keywords):
            name = min(keywords.keys() - known)
            raise TypeError(f"{method.__name__}() got an unexpected keyword argument {name!r}")
        return method(*arguments, **keywords)

    vars(checked)["__signature__"] = signature.replace(parameters=own + listed)
    return cast(_Method, checked)


# For the overloads, which say what a method returns for each kind of rows and of level.

Level = float | np.floating
Levels = Sequence[float] | Array


class DaskRows(Protocol):
    """A Dask array or frame."""

    def __dask_graph__(self) -> Any: ...

    @property
    def npartitions(self) -> int: ...


class ConformalOptions(RankAndGridOptions, total=False):
    bounds: Any
    side: str


class CredibleOptions(GridOptions, total=False):
    model: Hashable | None


class SetOptions(ConformalOptions, total=False):
    model: Hashable | None
