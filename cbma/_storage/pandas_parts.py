"""Takes pandas' objects apart into plain values, and builds them again."""

import datetime
import re
import zoneinfo
from collections.abc import Callable
from typing import Any

import numpy as np

_OFFSET = re.compile(r"(?:UTC)?([+-])(\d\d):(\d\d)(?::(\d\d(?:\.\d+)?))?")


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
