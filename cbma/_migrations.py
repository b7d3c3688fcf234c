"""Brings a record that an earlier release saved up to today's format.

A file that relied on an old default keeps its sets, so its migration writes that default out.
Format 1 was written by 0.3.0, and with more keys by 0.4.0.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cbma._input.choices import POSTERIOR
from cbma._input.frames import time_zone_of
from cbma._input.labels import cell_key
from cbma._input.spelling import as_times
from cbma._io.codec import Decoder, from_parts, is_zone
from cbma._io.schema import Record
from cbma._online_rows import text_of
from cbma._tabular.columns import Rule

# Stands for a zone that a file names but does not define. Its times are right, but shown in UTC.
_UNKNOWN_ZONE = datetime.timezone(datetime.timedelta(0), "unknown zone")


class FormatOneDecoder(Decoder):
    """Also reads times as 0.3.0 wrote them."""

    def decode(self, value: Any) -> Any:
        match value:
            # pandas' times went as Python's own, whose parser drops the nanoseconds.
            case {"datetime": str(text)} if re.search(r"\.\d{9}", text):
                import pandas

                return pandas.Timestamp(text)
            # A named offset, such as "PDT", went as that name alone.
            case {"pandas": ["zoned", [times, str(zone)]]} if not is_zone(zone):
                return from_parts("zoned", [self.decode(times), "UTC"]).tz_convert(_UNKNOWN_ZONE)
            case {"pandas": ["interval", [left, right, closed]]}:
                return from_parts("interval", [*_ends(*map(self.decode, (left, right))), closed])
        return super().decode(value)


def _ends(left: Any, right: Any) -> tuple[Any, Any]:
    """An interval's times went as Python's own, each with its offset in place of its zone."""
    import pandas

    if isinstance(left, datetime.timedelta):
        return pandas.Timedelta(left), pandas.Timedelta(right)
    if not isinstance(left, datetime.datetime):
        return left, right
    has_zone = isinstance(left, pandas.Timestamp)
    left, right = pandas.Timestamp(left), pandas.Timestamp(right)
    if left.tz is not None and (not has_zone or str(left.tz) != str(right.tz)):
        return left.tz_convert("UTC"), right.tz_convert("UTC")
    return left, right


def _level(stored: Any) -> Any:
    """0.4.0 stored a time as its seconds."""
    match stored:
        case ("dates" | "durations" as kind, float(seconds)):
            return cell_key(as_times(np.array([seconds]), kind)[0])
    return cell_key(stored)


def _data(given: dict[str, Any], losses: list[str]) -> dict[str, Any]:
    """0.3.0 stored no century for two-digit years, and could merge levels that are times."""
    keys = [list(map(_level, own)) for own in given["X's levels"]]
    numbers, levels, rules = iter(given["X"]["numbers"].T), iter(keys), []
    for label, fields in zip(given["columns"], given["rules"], strict=True):
        rule = Rule(**fields)
        if rule.kind == "levels" and len(set(own := next(levels))) < len(own):
            losses.append(f"cannot tell some levels of column {label!r} apart.")
        elif rule.kind not in ("levels", "blank"):
            rule = rule.fitted_to(next(numbers))
        rules.append(vars(rule))
    added = {"learn": True, "ordered": False} | dict.fromkeys(
        ("clusters", "cluster_column", "bounds")
    )
    return added | given | {"rules": rules, "X's levels": keys}


def _formulas(given: dict[str, Any], losses: list[str]) -> dict[str, Any]:
    for name, values in given["data"].items():
        if str(time_zone_of(values)) == str(_UNKNOWN_ZONE):
            losses.append(f"lacks the time zone of column {name!r}, which was read in UTC.")
    return given


def _wide_default(models: Any, names: Sequence[Any]) -> Any:
    """Past ten columns, the default was the models at the two ends of the space."""
    if models is not None or len(every := list(names)) <= 10:
        return models
    singles = [[name] for name in every if len(every) <= 1000]
    left_out = [every[:j] + every[j + 1 :] for j in range(len(every)) if len(every) <= 30]
    return [[], *singles, *left_out, every]


def _linear(given: dict[str, Any], losses: list[str]) -> dict[str, Any]:
    models = _wide_default(given["models"], given["names"] or given["used"])
    return given | {"models": models, "levels": []} | dict.fromkeys(("keep", "drawn", "bounds"))


def _loglik(given: dict[str, Any], losses: list[str]) -> dict[str, Any]:
    unlabelled = [None] * len(given["names"])
    return {"samples_cdf": None, "evidence_errors": None, "draw_labels": unlabelled} | given


def _online(given: dict[str, Any], losses: list[str]) -> dict[str, Any]:
    """0.3.0 kept no ids, kept sets by their cells, and did not say which labels were names."""
    (name, keywords), waiting = given["constructor"], given["waiting"]
    if name == "from_linear":
        names = getattr(given["X"], "columns", range((*given["X"].shape, 1)[1]))
        models = _wide_default(keywords.get("models"), names)
        keywords = {"score": POSTERIOR.name} | keywords | {"models": models}
    if isinstance(waiting, dict):
        waiting = [
            (cells, label, False, not isinstance(label, int | None), *rest)
            for cells, own in waiting.items()
            for label, *rest in own
        ]
    history = [(*row, None) if len(row) == 6 else row for row in given["history"]]
    added: dict[str, Any] = {
        "joined": np.empty((0, 2), "U1"),
        "labels_repeat": False,
        "is_failing": False,
    }
    given = added | given
    # Ids and labels were one kind of name. Any that was judged may have been an id.
    joined = dict(given["joined"].tolist())
    joined |= {
        text_of(row[-1], True): joined[own]
        for row in history
        if (own := text_of(row[-1])) in joined
    }
    changed = {"constructor": (name, keywords), "waiting": waiting, "history": history}
    return given | changed | {"joined": np.array(list(joined.items()), "U").reshape(-1, 2)}


_FROM_FORMAT_ONE: dict[str, Callable[[dict[str, Any], list[str]], dict[str, Any]]] = {
    "from_data": _data,
    "from_formulas": _formulas,
    "from_linear": _linear,
    "from_loglik": _loglik,
    "Online": _online,
}


def upgrade(record: Record) -> Record:
    """The record has not been checked yet, so damage may raise any kind of error."""
    if record.version > 1 or record.kind not in _FROM_FORMAT_ONE:
        return record
    losses: list[str] = []
    arguments = _FROM_FORMAT_ONE[record.kind](record.arguments, losses)
    # What was learned follows the levels' hashes, so where those change it is learned again.
    is_rehashed = arguments.get("X's levels") != record.arguments.get("X's levels")
    cache = None if is_rehashed else record.cache
    return replace(record, arguments=arguments, losses=losses, cache=cache)
