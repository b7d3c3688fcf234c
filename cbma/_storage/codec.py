"""Turns plain values into JSON and a list of arrays, and back. Reading runs none of a file's code.

JSON's own values stand for themselves. Any other is an object with one key, which names its type.
"""

import dataclasses
import datetime
import decimal
import enum
import math
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cbma._input.arrays import Array, is_missing, library_of
from cbma._input.cells import EnumMember
from cbma._storage.pandas_parts import from_parts, parts_of

ARRAY_KINDS = "biufMmU"
#: The public classes of options, which keep their names and fields in every release.
OPTIONS = ("GPrior", "NormalInverseGamma", "BetaBinomial", "Linear", "Evidence")


class UnsaveableError(TypeError):
    """A predictor holds something that has no place in the format, such as a function."""


# For each type, its name, and the functions to and from text. Subclasses come first.
_AS_TEXT: list[tuple[type, str, Callable[[Any], str], Callable[[str], Any]]] = [
    (float, "float", repr, float),
    (bytes, "bytes", bytes.hex, bytes.fromhex),
    (decimal.Decimal, "decimal", str, decimal.Decimal),
    (uuid.UUID, "uuid", str, uuid.UUID),
    (datetime.datetime, "datetime", datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    (datetime.date, "date", datetime.date.isoformat, datetime.date.fromisoformat),
    (datetime.time, "time", datetime.time.isoformat, datetime.time.fromisoformat),
]
_FROM_TEXT = {name: read for _, name, _, read in _AS_TEXT}


class Encoder:
    """Gathers the arrays of the values that it is given, and the classes of their options."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self.options: dict[str, type] = {}

    def encode(self, value: Any, what: str) -> Any:
        """``what`` names the argument that the value came from."""

        def each(values: Any) -> list[Any]:
            return [self.encode(item, what) for item in values]

        if isinstance(value, np.generic) and value.dtype.kind not in "Mm":
            value = float(value) if isinstance(value, np.floating) else value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if not isinstance(value, float) and is_missing(value):
            return None
        if isinstance(value, list | range):
            return each(value)
        if isinstance(value, tuple):
            return {"tuple": each(value)}
        if isinstance(value, Mapping):
            return {"dict": [each(pair) for pair in value.items()]}
        if isinstance(value, np.ndarray | np.generic):
            if value.dtype.kind not in ARRAY_KINDS:
                return {"objects": [list(value.shape), each(value.ravel().tolist())]}
            self.arrays.append(np.asarray(value))
            return {"array" if isinstance(value, np.ndarray) else "scalar": len(self.arrays) - 1}
        if library_of(value) == "pandas" and (found := parts_of(value)) is not None:
            return {"pandas": [found[0], each(found[1])]}
        if isinstance(value, datetime.timedelta):
            return {"timedelta": [value.days, value.seconds, value.microseconds]}
        for kind, name, to_text, _ in _AS_TEXT:
            if isinstance(value, kind):
                return {name: to_text(value)}
        if isinstance(value, enum.Enum | EnumMember):
            enum_name = value.kind if isinstance(value, EnumMember) else type(value).__name__
            return {"enum": [enum_name, value.name, repr(value)]}
        if library_of(value) == "cbma" and type(value).__name__ in OPTIONS:
            self.options[type(value).__name__] = type(value)
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            return {"option": [type(value).__name__, self.encode(fields, what)]}
        raise _unsaveable(value, what)


def _unsaveable(value: Any, what: str) -> UnsaveableError:
    if callable(value):
        return UnsaveableError(
            f"{what} holds a function, which cannot be saved, since loading runs no code from the "
            "file. Keep the data and the call that built this, and run that call again; within "
            "one version of cbma, a pickle carries functions too."
        )
    if (zone := getattr(getattr(value, "dtype", None), "tz", None)) is not None:
        return UnsaveableError(
            f"{what} holds times in the zone {zone}, which cannot be saved, since it has neither a "
            "standard name nor a fixed offset. Give it one, as with .tz_convert('Europe/Paris')."
        )
    return UnsaveableError(
        f"{what} holds a {type(value).__name__}, which cannot be saved. Convert it to numbers, "
        "text or dates."
    )


class Decoder:
    """Builds no more than a file of this size can really hold.

    ``options`` has the public classes by name. A range or an empty array claims cells without
    storing them, and in a true file each such cell stands beside a row that is stored.
    """

    def __init__(self, arrays: list[Array], options: Mapping[str, Any], size: int) -> None:
        self.unused, self.options = dict(enumerate(arrays)), options
        self.room = max(size, 2**20)

    def _claim(self, cells: int) -> None:
        self.room -= cells
        if self.room < 0:
            raise ValueError("it claims more cells than it has bytes")

    def _claim_if_empty(self, array: Array) -> Array:
        if array.size == 0:
            self._claim(math.prod(filter(None, array.shape)) + array.itemsize)
        return array

    def _each(self, values: Any) -> list[Any]:
        if not isinstance(values, list):
            raise ValueError(f"it has a {type(values).__name__} in place of a list")
        return [self.decode(item) for item in values]

    def decode(self, value: Any) -> Any:
        if not isinstance(value, dict):
            return self._each(value) if isinstance(value, list) else value
        [(kind, content)] = value.items()
        match kind, content:
            case _, str(text):
                return _FROM_TEXT[kind](text)
            case "array" | "scalar", int(place) if place in self.unused:
                array = self._claim_if_empty(self.unused.pop(place))
                return array if kind == "array" else array[()]
            case "tuple", items:
                return tuple(self._each(items))
            case "dict", pairs:
                return dict(self._each(pairs))
            case "objects", [shape, list(cells)]:
                array = np.fromiter(self._each(cells), object, len(cells))
                return self._claim_if_empty(array.reshape(shape))
            case "timedelta", [int(days), int(seconds), int(microseconds)]:
                return datetime.timedelta(days, seconds, microseconds)
            case "enum", [str(enum_name), str() | None as name, str(shown)]:
                return EnumMember(enum_name, name, shown)
            case "option", [str(name), fields] if name in OPTIONS:
                return self.options[name](**self.decode(fields))
            case "pandas", [str(name), parts]:
                built = from_parts(name, self._each(parts))
                self._claim(len(built) if name == "range_index" else 0)
                return built
        raise ValueError(f"it has a {kind!r} of an unknown form")
