"""Prediction on Dask collections: one task a partition, and one copy of the predictor a worker."""

import hashlib
import operator
import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np

from cbma._input.arrays import library_of
from cbma._input.frames import index_of, reordered_message
from cbma._runtime.options import BY_ROW, Options
from cbma._version import require
from cbma._warnings import RowError

# This process's predictors by the hash of their pickles, and the last that it had to unpickle.
_alive: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
_latest: list[Any] = []
_loading = threading.Lock()


@dataclass(frozen=True)
class Partitions:
    """Delayed batches of new rows, each with its delayed or known number of rows."""

    batches: Sequence[Any]
    sizes: Sequence[Any]
    #: An empty pandas index like a frame's own, or the whole index where it is known at once.
    index: Any = None
    index_is_whole: bool = False
    #: The number of grid points, where the input fixes it.
    points: int | None = None


def is_lazy(value: object) -> bool:
    return library_of(value) == "dask" and hasattr(value, "to_delayed")


def partition_rows(new: Any) -> Partitions:
    """The partitions of a Dask array, frame or series of new rows."""
    dask = require("dask", "dask")
    if hasattr(new, "divisions"):
        batches = new.to_delayed()
        return Partitions(batches, [dask.delayed(len)(batch) for batch in batches], new._meta.index)
    whole_rows = new.rechunk(dict.fromkeys(range(1, new.ndim), -1))
    batches = list(whole_rows.to_delayed().ravel())
    sizes = zip(batches, whole_rows.chunks[0], strict=True)
    return Partitions(batches, [dask.delayed(len)(b) if np.isnan(n) else n for b, n in sizes])


def partition_tables(named: Mapping[Any, Any], index: Any) -> Partitions:
    """The partitions of each model's (..., m, G) log-likelihoods, of which some are Dask arrays."""
    da = require("dask.array", "dask")
    arrays = named.values()
    first = next(array for array in arrays if is_lazy(array))
    sizes = first.chunks[-2]
    if len(sizes) == 1:
        # Chunked by draws or grid points only: whole rows would make one enormous task.
        sizes = first.rechunk((*[-1] * (first.ndim - 2), "auto", -1)).chunks[-2]
    columns = [
        da.asarray(array).rechunk((*[-1] * (array.ndim - 2), sizes, -1)).to_delayed().ravel()
        for array in arrays
    ]
    batches = [dict(zip(named, batch, strict=True)) for batch in zip(*columns, strict=True)]
    return Partitions(batches, sizes, index, index_is_whole=True, points=first.shape[-1])


def _is_elsewhere(labels: Any, whole: Any, row_slice: slice) -> bool:
    """Whether an index has a partition's labels, but not at that partition's place. Labels that
    only count each partition's rows, as a file reader's do, say nothing."""
    if labels is None or whole is None or labels.equals(whole[row_slice]):
        return False
    restarted = row_slice.start > 0 and np.array_equal(labels, np.arange(len(labels)))
    return not restarted and bool(labels.isin(whole).all())


def _predictor_of(pickled: tuple[str, bytes]) -> Any:
    """Unpickling may refit, so a process does it once, and the caller's own never does."""
    token, content = pickled
    with _loading:
        if (predictor := _alive.get(token)) is None:
            _latest[:] = [cloudpickle.loads(content)]
            predictor = _alive[token] = _latest[0]
    return predictor


def _partition_options(options: Options, labels: Any, row_slice: slice) -> Options:
    """With the values of one partition's rows, which have these labels."""
    own: dict[str, Any] = {}
    for name, pairing in BY_ROW.items():
        if np.ndim(values := getattr(options, name)) == 0:
            continue
        own[name] = np.asarray(values)[row_slice]
        if _is_elsewhere(labels, index_of(values, len(values)), row_slice):
            if pairing == "labels":
                own[name] = values.loc[labels]
            else:
                own["warning"] = reordered_message(name, "new")
    return replace(options, **own)


def _run(
    pickled: Any, work: Callable[..., Any], batch: Any, start: int, size: int, shared: Any
) -> Any:
    """The partition's result, and its index or else its positions."""
    y_grid, options, index = shared
    row_slice = slice(start, start + size)
    y_grid = y_grid[row_slice] if np.ndim(y_grid) == 2 and len(y_grid) > 1 else y_grid
    labels = index_of(batch, size) if index is None else index[row_slice]
    try:
        result = work(
            _predictor_of(pickled), batch, y_grid, _partition_options(options, labels, row_slice)
        )
    except RowError as error:
        error.move(start)
        raise
    return result, row_slice if index is None else labels


def _shared(pickled: bytes, y_grid: Any, total: int | None, *values: Any) -> Any:
    """Dask computes a lazy column only where it is an argument of its own."""
    by_row = dict(zip(BY_ROW, values, strict=True))
    options, index = cloudpickle.loads(pickled)
    for name, value in (*by_row.items(), ("y_grid", y_grid)):
        axes = 1 if name in by_row else 2
        if total is not None and np.ndim(value) == axes and len(value) not in (axes - 1, total):
            raise ValueError(f"{name} has {len(value)} rows, but new has {total}.")
    grid = None if y_grid is None else np.asarray(y_grid)
    return grid, replace(options, **by_row), index


def _pair(token: str, content: bytes) -> tuple[str, bytes]:
    return token, content


def map_partitions(
    predictor: Any, work: Callable[..., Any], partitions: Partitions, y_grid: Any, options: Options
) -> list[Any]:
    """Delayed ``work(predictor, batch, y_grid, options)`` for each partition, with its rows."""
    delayed = require("dask", "dask").delayed
    # Dask already runs a task on every core.
    threads = options.n_threads or predictor._n_threads or 1
    unset: dict[str, Any] = dict.fromkeys(BY_ROW)
    in_task = replace(options, **unset, n_threads=threads, progress=False)
    starts: list[Any] = [0]
    for size in partitions.sizes:
        known = isinstance(size, int | np.integer) and isinstance(starts[-1], int | np.integer)
        starts.append(starts[-1] + size if known else delayed(operator.add)(starts[-1], size))
    by_row = [getattr(options, name) for name in BY_ROW]
    per_row = any(map(np.ndim, by_row)) or (np.ndim(y_grid) == 2 and len(y_grid) > 1)
    content = cloudpickle.dumps(predictor)
    _alive[token := hashlib.blake2b(content).hexdigest()] = predictor
    # As the results of tasks, these go to a worker once, and are rebuilt if the worker dies.
    pickled = delayed(_pair)(token, content)
    index = partitions.index if partitions.index_is_whole else None
    shared = delayed(_shared)(
        cloudpickle.dumps((in_task, index)), y_grid, starts[-1] if per_row else None, *by_row
    )
    return [
        delayed(_run)(pickled, work, batch, start, size, shared)
        for batch, start, size in zip(partitions.batches, starts, partitions.sizes, strict=False)
    ]


def stack_rows(parts: Sequence[Any], partitions: Partitions, points: int) -> Any:
    """A Dask array from delayed (rows, points) arrays."""
    da = require("dask.array", "dask")
    sizes = [size if isinstance(size, int | np.integer) else np.nan for size in partitions.sizes]
    blocks = [
        da.from_delayed(p[0], (n, points), np.float64) for p, n in zip(parts, sizes, strict=True)
    ]
    return da.concatenate(blocks)
