from collections.abc import Callable

from cbma._input.arrays import Floats, Indices
from cbma._runtime.rows import Query
from cbma.linear._packing import PackedModels
from cbma.linear._update import Update

def rank_grid(
    packed: PackedModels,
    new_update: Callable[[], Update],
    row_groups: Indices,
    side: str,
    grid: Floats,
    ranks: Indices,
    n_threads: int,
) -> bool: ...
def find_sets(
    packed: PackedModels,
    new_update: Callable[[], Update],
    row_groups: Indices,
    query: Query,
    n_threads: int,
) -> tuple[Indices, Floats] | None: ...
