from cbma._draws_engine.bytecode import Bytecode
from cbma._draws_engine.comparison import Comparison
from cbma._input.arrays import Array, Booleans, Floats, Indices

IMPOSSIBLE_MARGIN: float

def measure_margins(
    comparison: Comparison,
    sources: list[Array | Bytecode],
    y: Floats,
    row_groups: Indices,
    wanted: Booleans,
    exactly: bool,
    margins: Floats,
    ess: Floats,
    n_threads: int,
) -> bool: ...
