from typing import Any

from cbma._draws_engine.bytecode import Bytecode
from cbma._draws_engine.comparison import Comparison, TailQuestion
from cbma._input.arrays import Array, Floats, Indices

def rank_grid(
    comparison: Comparison,
    sources: list[Array | Bytecode],
    question: TailQuestion | None,
    grid: Floats,
    groups: Indices,
    ranks: Indices,
    ess: Floats,
    n_threads: int,
    only_ess: bool,
) -> bool: ...

ROW_FIELDS: list[Any]

def run_pass(
    comparison: Comparison,
    bytecodes: list[Bytecode],
    question: TailQuestion | None,
    plan: Any,
    state: Array,
    listed: Indices,
    n_threads: int,
) -> None: ...
