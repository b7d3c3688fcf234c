from collections.abc import Sequence

from cbma._draws_engine.bytecode import Bytecode
from cbma._draws_engine.comparison import Comparison
from cbma._draws_engine.tail_tables import TailQuestion
from cbma._input.arrays import Array, Floats, Indices

def score_tails(
    comparison: Comparison,
    sources: Sequence[Array | Bytecode],
    question: TailQuestion,
    y: Floats,
    own_tails: Floats | None,
    cases: Indices,
    margins: bool,
    n_threads: int,
) -> tuple[Floats, Floats] | None: ...
