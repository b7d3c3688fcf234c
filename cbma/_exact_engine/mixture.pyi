from cbma._exact_engine.packed import StudentMixture
from cbma._input.arrays import Floats, Indices

def evaluate_mixture(
    mixture: StudentMixture, rows: Indices, asked: Floats, inverts: bool, n_threads: int
) -> Floats: ...
