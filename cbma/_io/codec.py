"""Turns plain values into JSON and a list of arrays, and back. Reading runs none of a file's code.

JSON's own values stand for themselves. Any other is an object with one key, which names its type.
"""

import dataclasses
import datetime
import decimal
import enum
import math
import re
import uuid
import zoneinfo
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cbma._input.arrays import Array, is_missing, library_of
from cbma._input.labels import EnumMember

_OFFSET = re.compile(r"(?:UTC)?([+-])(\d\d):(\d\d)(?::(\d\d(?:\.\d+)?))?")
ARRAY_KINDS = "biufMmU"
#: The public classes of options, which keep their names and fields in every release.
OPTIONS = ("GPrior", "NormalInverseGamma", "BetaBinomial", "Linear", "Evidence")


def zone_name(zone: datetime.tzinfo) -> str | None:
    """Its name in the time zone database, or else its fixed offset, if it has either."""
    # These are where zoneinfo, pytz and dateutil keep the name.
    path = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?([^/].*)'\)", str(zone))
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or (path and path[1])
    if name and _is_in_database(name):
        return str(name)
    offset = zone.utcoffset(None)
    return None if offset is None else str(datetime.timezone(offset))


def _is_in_database(name: str) -> bool:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return False
    return True


def is_zone(name: str) -> bool:
    return name == "UTC" or bool(_OFFSET.fullmatch(name)) or _is_in_database(name)


def read_zone(name: str) -> Any:
    """pandas is handed only names from the database: it would open any file after "dateutil/"."""
    if found := _OFFSET.fullmatch(name):
        sign, hours, minutes, seconds = found.groups("0")
        offset = datetime.timedelta(hours=int(hours), minutes=int(minutes), seconds=float(seconds))
        return datetime.timezone(offset if sign == "+" else -offset)
    if not is_zone(name):
        raise ValueError(f"it has the unknown time zone {name!r}")
    return name


def parts_of(value: Any) -> tuple[str, list[Any]] | None:
    """The kind of object and its parts; or None where it has no place in the format."""
    import pandas

    if isinstance(value, pandas.DataFrame):
        columns = [value.iloc[:, j].array for j in range(value.shape[1])]
        return "frame", [list(value.columns), columns, value.index]
    if isinstance(value, pandas.Series):
        return "series", [value.array, value.index]
    if isinstance(value, pandas.Index) and any(name is not None for name in value.names):
        return "named_index", [value.set_names([None] * value.nlevels), list(value.names)]
    if isinstance(value, pandas.MultiIndex):
        return "multi_index", [[value.get_level_values(j).array for j in range(value.nlevels)]]
    if isinstance(value, pandas.RangeIndex):
        return "range_index", [value.start, value.stop, value.step]
    if isinstance(value, pandas.Index):
        return "index", [value.array]
    if isinstance(value, pandas.Categorical):
        return "categorical", [value.codes, value.categories, value.ordered]
    if isinstance(value, pandas.Interval):
        return "interval", [value.left, value.right, value.closed]
    if isinstance(value, pandas.Period):
        return "period", [value.ordinal, value.freqstr]
    if isinstance(value, pandas.Timestamp | pandas.Timedelta):
        zone = getattr(value, "tzinfo", None)
        name = zone and (zone_name(zone) or str(datetime.timezone(value.utcoffset())))
        return "time", [int(value.asm8.view(np.int64)), value.asm8.dtype.name, name]
    if not isinstance(value, pandas.api.extensions.ExtensionArray):
        return None
    if (zone := getattr(value.dtype, "tz", None)) is not None:
        name = zone_name(zone)
        return None if name is None else ("zoned", [np.asarray(value.tz_convert(None)), name])
    if value.dtype.kind in "biu" and value.isna().any():
        # NumPy would turn these to floats, which lose the last digits of a long number.
        return "column", [np.asarray(value.astype(object))]
    return "column", [np.asarray(value)]


def _column(values: Any) -> Any:
    """Only what the file holds cell by cell, since pandas would repeat a lone value to any length,
    and NumPy would pad a list of texts to its longest."""
    if getattr(values, "ndim", None) != 1:
        raise ValueError(f"a column is a {type(values).__name__}, and not an array")
    return values


def _time(count: int, dtype: str, zone: str | None) -> Any:
    import pandas

    if not re.fullmatch(r"(datetime|timedelta)64\[[mun]?s\]", dtype):
        raise ValueError(f"a time has the type {dtype!r}")
    time = np.int64(count).view(dtype)
    if isinstance(time, np.timedelta64):
        return pandas.Timedelta(time)
    instant = pandas.Timestamp(time)
    return instant if zone is None else instant.tz_localize("UTC").tz_convert(read_zone(zone))


def from_parts(kind: str, parts: list[Any]) -> Any:
    import pandas

    builders: dict[str, Callable[..., Any]] = {
        "frame": lambda names, columns, index: pandas.DataFrame(
            dict(zip(names, map(_column, columns), strict=True)), _column(index)
        ),
        "series": lambda values, index: pandas.Series(_column(values), _column(index)),
        "named_index": lambda index, names: index.set_names(names),
        "multi_index": lambda levels: pandas.MultiIndex.from_arrays(list(map(_column, levels))),
        "range_index": lambda start, stop, step: pandas.RangeIndex(start, stop, step),
        "index": lambda values: pandas.Index(_column(values), tupleize_cols=False),
        "categorical": lambda codes, categories, ordered: pandas.Categorical.from_codes(
            _column(codes), _column(categories), ordered
        ),
        "interval": pandas.Interval,
        "period": lambda ordinal, freq: pandas.Period(ordinal=ordinal, freq=freq),
        "time": _time,
        "zoned": lambda times, zone: (
            pandas.to_datetime(_column(times), utc=True).tz_convert(read_zone(zone)).array
        ),
        "column": lambda values: np.asarray(_column(values)),
    }
    return builders[kind](*parts)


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
