"""Names the likely cause, where a frame looks as if its file was read in the wrong way."""

import re
from collections.abc import Iterable, Iterator, Mapping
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


def _cause(columns: Mapping[Any, Any]) -> str | None:
    labels = list(map(str, columns))
    if labels and re.match(r"\W?sep=", labels[0]):
        return f"Its header is {labels[0]!r}, for Excel. Read it with skiprows=1, and that sep=."
    heads = [as_array(column.head(_ROWS_SEEN), "X").tolist() for column in columns.values()]
    for mark in _SEPARATORS if len(labels) == 1 else ():
        first = heads[0][0] if heads[0] and isinstance(heads[0][0], str) else ""
        # Decimal commas push a row's first fields into pandas' index, so its cell may lack a mark.
        if mark in labels[0] and (mark != "," or labels[0].count(mark) == first.count(mark)):
            return f"Its only column is {labels[0]!r}. Read it with sep={mark!r}."
    for label, cells in zip(labels, heads, strict=True):
        if _is_heading(cells):
            what = (
                "a title above the header" if _is_unnamed(labels) else "a title or a row of units"
            )
            return f"Column {label!r} starts with a word, as if from {what}. Use skiprows=."
    return None


def _is_unnamed(labels: Iterable[Any]) -> bool:
    return any(re.match(r"Unnamed: [1-9]|\W?sep=", str(label)) for label in labels)


@contextmanager
def naming_a_misread_file(X: Any, y: Any) -> Iterator[None]:
    """The cells are only looked at where reading fails, or the header is odd."""

    def hint() -> str | None:
        columns = {label: X[label] for label in labels}
        cause = _cause(columns | ({y.name: y} if hasattr(y, "iloc") and y.ndim == 1 else {}))
        cause = cause or _cause(columns)
        return cause and f"X's file may have been read wrongly. {cause}"

    labels = list(X.columns) if is_frame(X) and len(set(X.columns)) == len(X.columns) else []
    try:
        yield
    except ValueError as error:
        if not is_frame(X) or (told := hint()) is None:
            raise
        raise ValueError(f"{error} {told}") from None
    if (len(labels) == 1 or _is_unnamed(labels)) and (told := hint()):
        warn(InputWarning, told)
