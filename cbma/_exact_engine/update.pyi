from cbma._exact_engine.packed import PackedModels
from cbma._input.arrays import Floats

class Update:
    def __init__(self, packed: PackedModels, whitening: Floats) -> None: ...
