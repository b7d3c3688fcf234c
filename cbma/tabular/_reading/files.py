"""Names the likely cause, where a frame looks as if its file was read in the wrong way."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cbma._input.arrays import as_array
from cbma._input.frames import is_frame
from cbma._warnings import InputWarning, warn
from cbma.tabular._reading.numerals import is_missing_mark, read_numeral

_SEPARATORS = ";\t|,"
_ROWS_SEEN = 30


def _is_heading(cells: list[Any]) -> bool:
    """Whether a word stands at the top of a column of numbers."""
    texts = [cell for cell in cells if isinstance(cell, str) and not is_missing_mark(cell)]
    numbers = [read_numeral(text) is not None for text in texts]
    return len(texts) > 5 and texts[0] in cells[:3] and not numbers[0] and all(numbers[2:])


def _cause(X: Any) -> tuple[str, bool]:
    """Also whether it is sure enough to warn of, where nothing fails."""
    labels = list(X.columns) if is_frame(X) else []
    if not labels or len(set(labels)) < len(labels):
        return "", False
    if re.match(r"\W?sep=", str(labels[0])):
        return (
            f"Its header is {labels[0]!r}, for Excel. Read it with skiprows=1, and that sep=.",
            True,
        )
    types = dict(zip(labels, X.dtypes if hasattr(X, "iloc") else X.schema.values(), strict=True))
    texts = [label for label in labels if re.match("obj|str|large_str", str(types[label]).lower())]
    heads = {label: as_array(X[label].head(_ROWS_SEEN), "X").tolist() for label in texts}
    # Decimal commas push a row's first fields into pandas' index, and leave one column too.
    name, first = str(labels[0]), str(heads.get(labels[0], [""])[:1])
    for mark in _SEPARATORS if len(labels) == 1 else ():
        if mark in name and (mark != "," or name.count(mark) == first.count(mark)):
            return f"Its only column is {name!r}. Read it with sep={mark!r}.", True
    headed = [label for label, cells in heads.items() if _is_heading(cells)]
    if not headed:
        return "", False
    is_titled = any(str(label).startswith("Unnamed: ") for label in labels)
    what = "a title above the header" if is_titled else "a row of units, or a title, at the top"
    cause = f"Column {headed[0]!r} starts with a word, as if there were {what}."
    return f"{cause} Pass over that with skiprows=.", is_titled or len(headed) > 1


@contextmanager
def naming_a_misread_file(X: Any) -> Iterator[None]:
    cause, is_sure = _cause(X)
    hint = f"X's file may have been read wrongly. {cause}"
    try:
        yield
    except ValueError as error:
        if not cause:
            raise
        raise ValueError(f"{error} {hint}") from None
    if is_sure:
        warn(InputWarning, hint)
