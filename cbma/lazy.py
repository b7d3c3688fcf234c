"""Prediction sets that Dask has yet to compute."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cbma._results.assembly import join_sets
from cbma._results.diagnostics import WarningCounts
from cbma._runtime.partitions import Partitions
from cbma._version import require
from cbma.sets import PredictionSets

__all__ = ["LazySets"]


def _pick(part: Any, slot: int) -> tuple[PredictionSets, WarningCounts, Any]:
    (sets, counts), rows = part[0][slot], part[1]
    return sets if isinstance(rows, slice) else replace(sets, _index=rows), counts, rows


def _frame(picked: tuple[PredictionSets, WarningCounts, Any]) -> Any:
    import pandas

    sets, _, rows = picked
    frame = sets.to_frame()
    return (
        frame
        if sets._index is not None
        else frame.set_axis(pandas.RangeIndex(rows.start, rows.stop))
    )


def _write(
    picked: tuple[PredictionSets, WarningCounts, Any], file: Any
) -> tuple[WarningCounts, Any, bool]:
    """Also the file's schema, and whether it has any row."""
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
    return picked[1], table.schema, len(table) > 0


def _join(picked: Sequence[tuple[PredictionSets, WarningCounts, Any]]) -> PredictionSets:
    WarningCounts.total([counts for _, counts, _ in picked]).warn()
    parts = [sets for sets, _, _ in picked]
    grid, index = parts[0]._grid, parts[0]._index
    grids = [part._grid for part in parts if part._grid is not None]
    if grid and not all(np.array_equal(other.values, grid.values[:1]) for other in grids):
        values = [other.per_row(len(part)) for other, part in zip(grids, parts, strict=True)]
        grid = replace(grid, values=np.vstack(values))
    if index is not None:
        index = index.append([part._index for part in parts[1:]])
    return join_sets(parts, grid, index)


def _persisted(graph: Any, keys: Sequence[Any], index: Any, rename: Any = None) -> "LazySets":
    sets, kind = object.__new__(LazySets), require("dask.delayed", "dask").Delayed
    sets._hold([kind((rename or {}).get(key, key), graph) for key in keys], index)
    return sets


class LazySets:
    """Prediction sets that Dask has yet to compute. Methods' keywords go to ``dask.compute``."""

    def __init__(self, parts: Sequence[Any], slot: int, partitions: Partitions) -> None:
        delayed = require("dask", "dask").delayed
        self._hold([delayed(_pick)(part, slot) for part in parts], partitions.index)

    def _hold(self, parts: list[Any], index: Any) -> None:
        self._parts, self._index = parts, index
        self._whole = require("dask", "dask").delayed(parts)

    def __repr__(self) -> str:
        return f"<cbma.LazySets: {len(self._parts)} partitions>"

    # Dask's protocol for collections, so that dask.compute takes these beside its own.

    def __dask_graph__(self) -> Any:
        return self._whole.__dask_graph__()

    def __dask_keys__(self) -> Any:
        return [part.key for part in self._parts]

    def __dask_layers__(self) -> Any:
        return self._whole.__dask_layers__()

    def __dask_tokenize__(self) -> Any:
        return self._whole.key

    def __dask_postcompute__(self) -> Any:
        return _join, ()

    def __dask_postpersist__(self) -> Any:
        return _persisted, (self.__dask_keys__(), self._index)

    @property
    def __dask_scheduler__(self) -> Any:
        return self._whole.__dask_scheduler__

    @property
    def __dask_optimize__(self) -> Any:
        return self._whole.__dask_optimize__

    def compute(self, **kwargs: Any) -> PredictionSets:
        """All the sets, in this process's memory. ``kwargs`` go to ``dask.compute``.

        Returns
        -------
        PredictionSets
            One set for each row.
        """
        return _join(require("dask", "dask").compute(*self._parts, **kwargs))

    def to_frame(self) -> Any:
        """A Dask frame of each set's hull, size and diagnostics. It gives no warnings.

        Returns
        -------
        dask.dataframe.DataFrame
            One row for each set, still to be computed.
        """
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
        """Compute, and write a folder with one file for each partition, straight from the workers.

        The columns are those of ``to_frame``, the index, and ``pieces``, a list of [lower, upper]
        pairs. Named labels are also in ``labels``. The folder ``path`` must be new or empty.
        ``storage_options`` go to its file system, and ``kwargs`` to ``dask.compute``.
        """
        dask, fsspec = require("dask", "dask"), require("fsspec.core", "dask")
        system, folder = fsspec.url_to_fs(str(path), **(storage_options or {}))
        if system.exists(folder) and system.ls(folder):
            raise ValueError(
                f"{path} is not empty, and old files would be read as part of these sets."
            )
        system.makedirs(folder, exist_ok=True)
        digits = len(str(len(self._parts)))
        names = [f"{folder}/part.{i:0{digits}}.parquet" for i in range(len(self._parts))]
        files = [fsspec.OpenFile(system, name, "wb") for name in names]
        writes = map(dask.delayed(_write), self._parts, files)
        counts, schemas, filled = zip(*dask.compute(*writes, **kwargs), strict=True)
        # An empty index may have no type, and readers take a folder's schema from its first file.
        for file, has_rows in zip(files, filled, strict=True):
            if any(filled) and not has_rows:
                with file as stream:
                    empty = schemas[filled.index(True)].empty_table()
                    require("pyarrow.parquet", "dask").write_table(empty, stream)
        WarningCounts.total(counts).warn()
