"""Turns plain values into JSON and a list of arrays, and back. Reading runs none of a file's code.

JSON's own values stand for themselves. Any other is an object with one key, which names its type.
"""

import dataclasses
import datetime
import decimal
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cbma._input.arrays import Array, is_missing, library_of

ARRAY_KINDS = "biufMmU"


class UnsaveableError(TypeError):
    """A predictor holds something that has no place in the format, such as a function."""


# For each type, its name, and the functions to and from text. Subclasses come first.
_AS_TEXT: list[tuple[type, str, Callable[[Any], str], Callable[[str], Any]]] = [
    (float, "float", repr, float),
    (bytes, "bytes", bytes.hex, bytes.fromhex),
    (decimal.Decimal, "decimal", str, decimal.Decimal),
    (datetime.datetime, "datetime", lambda v: v.isoformat(), datetime.datetime.fromisoformat),
    (datetime.date, "date", datetime.date.isoformat, datetime.date.fromisoformat),
    (datetime.time, "time", datetime.time.isoformat, datetime.time.fromisoformat),
]
# The public classes of options, which keep their names and fields in every release.
_OPTIONS = ("GPrior", "NormalInverseGamma", "BetaBinomial", "Linear", "Evidence")


def _pandas_parts(value: Any) -> tuple[str, list[Any]] | None:
    import pandas

    if isinstance(value, pandas.DataFrame):
        columns = [value.iloc[:, j].array for j in range(value.shape[1])]
        return "frame", [list(value.columns), columns, value.index]
    if isinstance(value, pandas.Series):
        return "series", [value.array, value.index]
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
    if not isinstance(value, pandas.api.extensions.ExtensionArray):
        return None
    if (zone := getattr(value.dtype, "tz", None)) is not None:
        # dateutil's zones have no name but their file's, and others may have none at all.
        name = re.sub(r"tzfile\('.*zoneinfo/(.+)'\)", r"\1", str(zone)).replace("tzutc()", "UTC")
        return None if "(" in name else ("zoned", [np.asarray(value.tz_convert(None)), name])
    return "column", [np.asarray(value)]


def _from_pandas_parts(kind: str, parts: list[Any]) -> Any:
    import pandas

    builders: dict[str, Callable[..., Any]] = {
        "frame": lambda names, own, index: pandas.DataFrame(
            dict(zip(names, own, strict=True)), index
        ),
        "series": pandas.Series,
        "multi_index": pandas.MultiIndex.from_arrays,
        "range_index": pandas.RangeIndex,
        "index": lambda values: pandas.Index(values, tupleize_cols=False),
        "categorical": pandas.Categorical.from_codes,
        "interval": pandas.Interval,
        "period": lambda ordinal, freq: pandas.Period(ordinal=ordinal, freq=freq),
        "zoned": lambda times, zone: (
            pandas.to_datetime(times, utc=True).tz_convert(_zone(zone)).array
        ),
        "column": np.asarray,
    }
    return builders[kind](*parts)


def _zone(name: str) -> str:
    """pandas would open any file that follows "dateutil/"."""
    if name.startswith("dateutil"):
        raise ValueError(f"the time zone {name!r} is not a standard name")
    return name


def encode(value: Any, arrays: list[Array], what: str) -> Any:
    """Adds to ``arrays``. ``what`` names the argument that the value came from."""

    def each(values: Any) -> list[Any]:
        return [encode(item, arrays, what) for item in values]

    if isinstance(value, np.generic) and value.dtype.kind not in "Mm":
        value = value.item()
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
        arrays.append(np.asarray(value))
        return {"array" if isinstance(value, np.ndarray) else "scalar": len(arrays) - 1}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": [value.days, value.seconds, value.microseconds]}
    for kind, name, to_text, _ in _AS_TEXT:
        if isinstance(value, kind):
            return {name: to_text(value)}
    if library_of(value) == "pandas" and (found := _pandas_parts(value)) is not None:
        return {"pandas": [found[0], each(found[1])]}
    if library_of(value) == "cbma" and type(value).__name__ in _OPTIONS:
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"option": [type(value).__name__, encode(fields, arrays, what)]}
    if callable(value):
        raise UnsaveableError(
            f"{what} holds a function, which cannot be saved, since loading runs no code from the "
            "file. Keep the data and the call that built this, and run that call again; within "
            "one version of cbma, a pickle carries functions too."
        )
    raise UnsaveableError(
        f"{what} holds a {type(value).__name__}, which cannot be saved. Convert it to numbers, "
        "text or dates."
    )


def decode(value: Any, arrays: list[Array], options: Mapping[str, type]) -> Any:
    """``options`` has the public classes by name."""

    def each(values: Any) -> list[Any]:
        return [decode(item, arrays, options) for item in values]

    if not isinstance(value, dict):
        return each(value) if isinstance(value, list) else value
    [(kind, content)] = value.items()
    if kind == "objects":
        return np.fromiter(each(content[1]), object, len(content[1])).reshape(content[0])
    if kind == "option" and content[0] in _OPTIONS:
        return options[content[0]](**decode(content[1], arrays, options))
    readers: dict[str, Callable[[Any], Any]] = {name: read for _, name, _, read in _AS_TEXT}
    readers["tuple"] = lambda items: tuple(each(items))
    readers["dict"] = lambda pairs: dict(each(pairs))
    readers["array"] = arrays.__getitem__
    readers["scalar"] = lambda place: arrays[place][()]
    readers["timedelta"] = lambda parts: datetime.timedelta(*parts)
    readers["pandas"] = lambda pair: _from_pandas_parts(pair[0], each(pair[1]))
    return readers[kind](content)
