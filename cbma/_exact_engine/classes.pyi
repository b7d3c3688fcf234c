from typing import Any

from cbma._exact_engine.packed import PackedClasses
from cbma._input.arrays import Indices

def rank_labels(packed: PackedClasses, *arrays: Any) -> Indices: ...
