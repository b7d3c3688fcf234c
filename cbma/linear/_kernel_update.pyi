from cbma._input.arrays import Floats, Indices
from cbma.linear._packing import PackedModels
from cbma.linear._update import Update

class KernelUpdate(Update):
    def __init__(
        self,
        packed: PackedModels,
        whitening: Floats,
        smoothers: Indices,
        means: Floats,
        variances: Floats,
        cross: Floats,
    ) -> None: ...
