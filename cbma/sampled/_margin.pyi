from cbma._input.arrays import Array, Booleans, Floats, Indices
from cbma.sampled._formula import Formula
from cbma.sampled._posterior import Comparison

IMPOSSIBLE_MARGIN: float

def measure(
    comparison: Comparison,
    sources: list[Array | Formula],
    y: Floats,
    row_groups: Indices,
    wanted: Booleans,
    exactly: bool,
    margins: Floats,
    ess: Floats,
    n_threads: int,
) -> bool: ...
