"""Looks at a text column for signs that it is not the categories it would be read as."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

from cbma._input.arrays import reads_as_number
from cbma._warnings import RowError

# A column with fewer levels than this may well be categories, whatever they look like.
_MANY_LEVELS = 10


def check_levels(
    cells: Sequence[Any], what: str, way_out: str, marks: Collection[str] = ()
) -> str | None:
    """What to warn of. ``cells`` holds None for a missing value, and ``way_out`` says how to keep
    the categories. ``marks`` are the words that stand for a missing value."""
    counts = Counter(cell for cell in cells if cell is not None)
    words = [level for level in counts if isinstance(level, str)]
    odd = sorted((level for level in counts if not reads_as_number(level)), key=marks.__contains__)
    mostly_numbers = sum(counts[level] for level in odd) <= 0.2 * counts.total()
    if words and odd and mostly_numbers and len(counts) - len(odd) >= _MANY_LEVELS:
        raise RowError(
            f"{what} holds numbers, but is text because of {odd[0]!r} in",
            list(cells).index(odd[0]),
            f". Correct that cell and convert the column, as with pandas.to_numeric; or {way_out}.",
        )
    if words and mostly_numbers and len(counts) - len(odd) > (2 if odd else _MANY_LEVELS):
        but = f" but {odd[0]!r}" if odd else ""
        return (
            f"is text, and was read as {len(counts)} categories, though all{but} look like "
            f"numbers. Convert it, as with pandas.to_numeric; or {way_out}."
        )
    if words and len(counts) >= _MANY_LEVELS and len(counts) > 0.9 * counts.total():
        return (
            f"has {len(counts)} different values in {counts.total()} rows, as names, identifiers "
            "or dates held as text do, so as categories they say nothing of new rows. Drop or "
            f"convert the column; or {way_out}."
        )
    return None


def plain_spelling(text: str) -> str:
    """Without case, spaces, unprintable marks, wide forms of letters or a last full stop."""
    # A raised digit is not the digit itself.
    parts = (
        c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKD", c) for c in text
    )
    letters = "".join(unicodedata.normalize("NFC", "".join(parts)).split()).casefold()
    return "".join(filter(str.isprintable, letters)).removesuffix(".")


def check_spellings(levels: Sequence[Any]) -> str | None:
    """What to warn of, where levels differ only by case or spaces."""
    first: dict[str, str] = {}
    for level in levels:
        if isinstance(level, str):
            twin = first.setdefault(plain_spelling(level), level)
            if twin != level:
                return (
                    f"has the levels {twin!r} and {level!r}, which differ only by case or spaces "
                    "or stray marks, and were kept apart. If they are one level, spell them alike."
                )
    return None
