from cbma._input.arrays import Array, Floats, Indices
from cbma.sampled._formula import Formula
from cbma.sampled._posterior import Comparison

def rank_grid(
    comparison: Comparison,
    sources: list[Array | Formula],
    grid: Floats,
    groups: Indices,
    ranks: Indices,
    ess: Floats,
    n_threads: int,
    only_ess: bool,
) -> bool: ...
