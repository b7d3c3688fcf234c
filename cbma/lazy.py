"""Prediction on Dask collections: one task a partition, and one copy of the predictor a worker."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np

from cbma._arrays import library_of
from cbma._call import Options
from cbma._diagnostics import Tally
from cbma._extras import require
from cbma._warnings import RowError
from cbma.sets import PredictionSets, join_sets

__all__ = ["LazySets"]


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


def partition_tables(arrays: Sequence[Any], index: Any) -> Partitions:
    """The partitions of each model's (..., m, G) log-likelihoods, of which some are Dask arrays."""
    da = require("dask.array", "dask")
    first = next(array for array in arrays if is_lazy(array))
    sizes = first.chunks[-2]
    if len(sizes) == 1:
        # Chunked by draws or grid points only: whole rows would make one enormous task.
        sizes = first.rechunk((*[-1] * (first.ndim - 2), "auto", -1)).chunks[-2]
    columns = [
        da.asarray(array).rechunk((*[-1] * (array.ndim - 2), sizes, -1)).to_delayed().ravel()
        for array in arrays
    ]
    batches = [list(batch) for batch in zip(*columns, strict=True)]
    return Partitions(batches, sizes, index, index_is_whole=True, points=first.shape[-1])


def _run(
    predictor: Any, work: Callable[..., Any], batch: Any, start: int, size: int, shared: Any
) -> Any:
    """The partition's result, and its index or else its positions."""
    y_grid, options, index = shared
    span = slice(start, start + size)
    y_grid = y_grid[span] if np.ndim(y_grid) == 2 and len(y_grid) > 1 else y_grid
    if np.ndim(options.groups) > 0:
        options = replace(options, groups=np.asarray(options.groups)[span])
    try:
        return work(predictor, batch, y_grid, options), span if index is None else index[span]
    except RowError as error:
        error.move(start)
        raise


def _shared(pickled: bytes, groups: Any, y_grid: Any, total: int | None) -> Any:
    options, index = cloudpickle.loads(pickled)
    for name, value, axes in (("groups", groups, 1), ("y_grid", y_grid, 2)):
        if total is not None and np.ndim(value) == axes and len(value) not in (axes - 1, total):
            raise ValueError(f"{name} has {len(value)} rows, but new has {total}.")
    return (
        np.asarray(y_grid) if y_grid is not None else None,
        replace(options, groups=groups),
        index,
    )


def map_partitions(
    predictor: Any, work: Callable[..., Any], partitions: Partitions, y_grid: Any, options: Options
) -> list[Any]:
    """Delayed ``work(predictor, batch, y_grid, options)`` for each partition, with its rows."""
    delayed = require("dask", "dask").delayed
    # Dask already runs a task on every core.
    threads = options.n_threads or predictor._n_threads or 1
    in_task = replace(options, groups=None, n_threads=threads, progress=False)
    starts: list[Any] = [0]
    for size in partitions.sizes:
        known = isinstance(size, int | np.integer) and isinstance(starts[-1], int | np.integer)
        starts.append(starts[-1] + size if known else delayed(operator.add)(starts[-1], size))
    per_row = np.ndim(options.groups) > 0 or (np.ndim(y_grid) == 2 and len(y_grid) > 1)
    # As the results of tasks, these go to a worker once, and are rebuilt if the worker dies.
    loaded = delayed(cloudpickle.loads)(cloudpickle.dumps(predictor))
    index = partitions.index if partitions.index_is_whole else None
    shared = delayed(_shared)(
        cloudpickle.dumps((in_task, index)), options.groups, y_grid, starts[-1] if per_row else None
    )
    return [
        delayed(_run)(loaded, work, batch, start, size, shared)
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


def _pick(part: Any, model: int) -> tuple[PredictionSets, Tally, Any]:
    (sets, tally), rows = part[0][model], part[1]
    return sets if isinstance(rows, slice) else replace(sets, _index=rows), tally, rows


def _frame(picked: tuple[PredictionSets, Tally, Any]) -> Any:
    import pandas

    sets, _, rows = picked
    frame = sets.to_frame()
    return (
        frame
        if sets._index is not None
        else frame.set_axis(pandas.RangeIndex(rows.start, rows.stop))
    )


def _write(picked: tuple[PredictionSets, Tally, Any], file: Any) -> Tally:
    import pyarrow
    import pyarrow.parquet

    sets, frame = picked[0], _frame(picked)
    table = pyarrow.Table.from_pandas(
        frame.drop(columns="labels", errors="ignore"), preserve_index=True
    )
    ends = sets._pieces.ends.ravel()
    pairs = pyarrow.LargeListArray.from_arrays(np.arange(0, len(ends) + 1, 2), ends)
    table = table.append_column(
        "pieces", pyarrow.LargeListArray.from_arrays(sets._pieces.offsets, pairs)
    )
    if (names := sets._outcome.names) is not None:
        kind = pyarrow.list_(pyarrow.array(names).type)
        table = table.append_column("labels", pyarrow.array(list(frame["labels"]), kind))
    with file as stream:
        pyarrow.parquet.write_table(table, stream)
    return picked[1]


class LazySets:
    """Prediction sets that Dask has yet to compute. Methods' keywords go to ``dask.compute``."""

    def __init__(
        self, parts: Sequence[Any], model: int, alpha: float, partitions: Partitions
    ) -> None:
        delayed = require("dask", "dask").delayed
        self._parts = [delayed(_pick)(part, model) for part in parts]
        self._alpha, self._index = alpha, partitions.index

    def __repr__(self) -> str:
        return f"<cbma.LazySets: {len(self._parts)} partitions>"

    def _warn(self, tallies: Sequence[Tally]) -> None:
        Tally.total(tallies).warn(self._alpha)

    def compute(self, **kwargs: Any) -> PredictionSets:
        """All the sets, in this process's memory."""
        picked = require("dask", "dask").compute(*self._parts, **kwargs)
        self._warn([tally for _, tally, _ in picked])
        parts = [sets for sets, _, _ in picked]
        grid, index = parts[0]._grid, parts[0]._index
        grids = [part._grid for part in parts if part._grid is not None]
        if grid and not all(np.array_equal(other.values, grid.values[:1]) for other in grids):
            values = [other.per_row(len(part)) for other, part in zip(grids, parts, strict=True)]
            grid = replace(grid, values=np.vstack(values))
        if index is not None:
            index = index.append([part._index for part in parts[1:]])
        return join_sets(parts, grid, index)

    def to_frame(self) -> Any:
        """A Dask frame of each set's hull, size and diagnostics. It gives no warnings."""
        import pandas

        dd, delayed = require("dask.dataframe", "dask"), require("dask", "dask").delayed
        dtypes: dict[str, Any] = dict.fromkeys(("lower", "upper", "size"), np.float64)
        dtypes |= {"n_pieces": np.intp, "truncated": np.bool_, "ess": np.float64}
        index = pandas.RangeIndex(0) if self._index is None else self._index[:0]
        meta = pandas.DataFrame({name: np.empty(0, dtype) for name, dtype in dtypes.items()}, index)
        return dd.from_delayed(
            [delayed(_frame)(part)[list(dtypes)] for part in self._parts], meta=meta
        )

    def to_parquet(self, path: Any, *, storage_options: Any = None, **kwargs: Any) -> None:
        """Compute, and write a folder with one file a partition, straight from the workers.

        The columns are those of ``to_frame``, the index, and ``pieces``, a list of [lower, upper]
        pairs. Named labels are also in ``labels``. The folder must be new or empty.
        """
        dask, fsspec = require("dask", "dask"), require("fsspec.core", "dask")
        system, folder = fsspec.url_to_fs(str(path), **(storage_options or {}))
        if system.exists(folder) and system.ls(folder):
            raise ValueError(
                f"{path} is not empty, and old files would be read as part of these sets."
            )
        system.makedirs(folder, exist_ok=True)
        digits = len(str(len(self._parts)))
        writes = [
            dask.delayed(_write)(
                part, fsspec.OpenFile(system, f"{folder}/part.{i:0{digits}}.parquet", "wb")
            )
            for i, part in enumerate(self._parts)
        ]
        self._warn(dask.compute(*writes, **kwargs))
