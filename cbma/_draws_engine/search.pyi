from cbma._draws_engine.bytecode import Bytecode
from cbma._draws_engine.comparison import Comparison
from cbma._draws_engine.tail_tables import TailQuestion
from cbma._input.arrays import Booleans, Floats, Indices

def search_sets(
    comparison: Comparison,
    bytecodes: list[Bytecode],
    question: TailQuestion | None,
    row_groups: Indices,
    wanted: Booleans,
    n_threads: int,
) -> tuple[Indices, Floats, Floats, Booleans] | None: ...
