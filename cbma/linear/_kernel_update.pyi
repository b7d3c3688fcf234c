from cbma._input.arrays import Floats
from cbma.linear._kernel_average import KernelAverage
from cbma.linear._update import Update

class KernelUpdate(Update):
    def __init__(
        self,
        average: KernelAverage,
        whitening: Floats,
        coordinates: list[Floats],
        means: Floats,
        variances: Floats,
    ) -> None: ...
