from cbma._input.arrays import Booleans, Floats, Indices
from cbma.sampled._formula import Formula
from cbma.sampled._posterior import Comparison

def search_sets(
    comparison: Comparison,
    formulas: list[Formula],
    row_groups: Indices,
    levels: int,
    n_threads: int,
) -> tuple[Indices, Floats, Floats, Booleans] | None: ...
