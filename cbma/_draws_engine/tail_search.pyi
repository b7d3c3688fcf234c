from collections.abc import Sequence

from cbma._draws_engine.bytecode import Bytecode
from cbma._draws_engine.comparison import Comparison
from cbma._draws_engine.tail_tables import TailQuestion
from cbma._input.arrays import Booleans, Floats, Indices

def search_tails(
    comparison: Comparison,
    bytecodes: Sequence[Bytecode],
    question: TailQuestion,
    cases: Indices,
    levels: int,
    n_threads: int,
) -> tuple[Indices, Floats, Floats, Booleans] | None: ...
