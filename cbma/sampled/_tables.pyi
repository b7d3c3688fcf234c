from cbma._input.arrays import Array, Floats, Indices
from cbma.sampled._formula import Formula

def tabulate(
    loglik: Array,
    log_root_weights: Floats,
    places: Indices,
    cap: float,
    table: Floats,
    limits: Floats,
    n_threads: int,
) -> bool: ...
def evaluate(formula: Formula, y: Floats, loglik: Floats) -> None: ...
