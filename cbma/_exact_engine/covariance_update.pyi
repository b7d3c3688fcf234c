from cbma._exact_engine.packed import PackedModels, Smoothers
from cbma._exact_engine.update import Update
from cbma._input.arrays import Array, Floats, Indices

class CovarianceUpdate(Update):
    def __init__(
        self,
        packed: PackedModels,
        smoothers: list[Smoothers],
        smoother_of: Indices,
        turns: Indices,
        whitening: Floats,
        coordinates: list[Floats],
        means: Floats,
        variances: Floats,
        shifts: Array,
    ) -> None: ...
