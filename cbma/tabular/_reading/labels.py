"""Tells when two cells are the same level."""

import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from cbma._input.cells import cell_key, to_microseconds
from cbma._input.text import plain_spelling
from cbma.tabular._reading.numerals import is_missing_mark
from cbma.tabular._reading.times import as_times, read_time

TRUTH_WORDS = dict.fromkeys(["yes", "y", "true", "t"], 1) | dict.fromkeys(
    ["no", "n", "false", "f"], 0
)


def as_level(cell: Any) -> Any:
    """One spelling for cells that cannot be told apart. A blank is missing, which is None."""
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", str.__str__(cell)) if cell.strip() else None
    if (time := read_time(cell)) is not None:
        # Only some of the types that hold a time keep more than microseconds.
        return time.kind, *{round(seconds, 6) for seconds in time.values()}
    return cell.item() if isinstance(cell, np.generic) else cell_key(cell)


def shown_level(level: Any) -> Any:
    """With a time as one again."""
    is_time = isinstance(level, tuple) and len(level) == 2 and level[0] in ("dates", "durations")
    return as_times(np.array(level[1:]), level[0])[0] if is_time else level


def _meaning(level: Any) -> Hashable:
    """The same for levels that differ only by type, case or spaces."""
    if not isinstance(level, str):
        return to_microseconds(level)
    text = plain_spelling(level)
    if is_missing_mark(level) or text in TRUTH_WORDS:
        return TRUTH_WORDS.get(text)
    if (time := read_time(level)) is not None and len(time.values()) == 1:
        return time.kind, *time.values()
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def match_levels(
    unseen: Iterable[Any], known: Mapping[Any, int]
) -> tuple[dict[Any, Any], str | None]:
    """The known level that each of these can only be, where there is one; and what to warn of."""
    twins: dict[Hashable, list[Any]] = {}
    for level in known:
        # Dask turns any column of objects to text.
        for meaning in {_meaning(level), _meaning(level if level is None else str(level))}:
            twins.setdefault(meaning, []).append(level)
    matched, doubt = {}, None
    for level in unseen:
        found = twins.get(_meaning(level), [])
        if len(found) > 1:
            doubt = (
                f"has the level {level!r}, which could be any of {found[:4]}, and was read as new."
            )
        elif found:
            matched[level] = found[0]
            if isinstance(level, str) and isinstance(found[0], str):
                doubt = (
                    doubt or f"has the level {level!r}, which X lacks. It was read as {found[0]!r}."
                )
    return matched, doubt
