from cbma._draws_engine.bytecode import Bytecode
from cbma._input.arrays import Array, Floats, Indices

def tabulate(
    loglik: Array,
    log_root_weights: Floats,
    places: Indices,
    cap: float,
    table: Floats,
    limits: Floats,
    n_threads: int,
) -> bool: ...
def evaluate(bytecode: Bytecode, y: Floats, values: Floats, result: int = 0) -> None: ...
