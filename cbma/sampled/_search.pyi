from cbma._input.arrays import Floats, Indices
from cbma.sampled._formula import Formula
from cbma.sampled._training import Comparison

def search_sets(
    comparison: Comparison, formulas: list[Formula], row_groups: Indices, n_threads: int
) -> tuple[Indices, Floats, Floats] | None: ...
