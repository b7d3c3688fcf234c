"""Records of several models at once, in which every field has a first axis over the models."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from cbma._input.arrays import Array


class ByModel:
    """The base of such a dataclass."""

    def take(self, models: Any) -> Self:
        return type(self)(*(field[models] for field in vars(self).values()))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, fields))


def as_structs(dtype: np.dtype, count: int, *records: object) -> Array:
    """A kernel's structs, each field filled from the record that has one of its name."""
    fields = {name: value for record in records for name, value in vars(record).items()}
    table = np.empty(count, dtype)
    for name in dtype.names or ():
        table[name] = fields[name]
    return table
