from cbma._input.arrays import Floats, Indices
from cbma.linear._packing import Mixture

def rank_grid(
    packed: Mixture,
    features: Floats,
    whitening: Floats,
    grid: Floats,
    ranks: Indices,
    n_threads: int,
) -> bool: ...
def find_sets(
    packed: Mixture, features: Floats, whitening: Floats, needed: int, n_threads: int
) -> tuple[Indices, Floats] | None: ...
