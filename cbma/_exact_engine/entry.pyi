from collections.abc import Callable

from cbma._exact_engine.packed import PackedModels
from cbma._exact_engine.tree import Tree
from cbma._exact_engine.update import Update
from cbma._input.arrays import Floats, Indices
from cbma._runtime.rows import Query

def summarise_blocks(packed: PackedModels, tree: Tree, update: Update, blocks: int) -> None: ...
def rank_grid(
    packed: PackedModels,
    tree: Tree,
    new_update: Callable[[], Update],
    row_groups: Indices,
    side: str,
    grid: Floats,
    ranks: Indices,
    n_threads: int,
) -> bool: ...
def find_sets(
    packed: PackedModels,
    tree: Tree | None,
    new_update: Callable[[], Update],
    row_groups: Indices,
    query: Query,
    n_threads: int,
) -> tuple[Indices, Floats] | None: ...
