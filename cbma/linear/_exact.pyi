from cbma._input.arrays import Floats, Indices
from cbma.linear._packing import PackedModels

def rank_grid(
    packed: PackedModels,
    features: Floats,
    whitening: Floats,
    grid: Floats,
    ranks: Indices,
    n_threads: int,
) -> bool: ...
def find_sets(
    packed: PackedModels, features: Floats, whitening: Floats, rank_threshold: int, n_threads: int
) -> tuple[Indices, Floats] | None: ...
