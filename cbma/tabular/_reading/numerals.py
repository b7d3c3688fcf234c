"""Reads numbers as people write them: "1,234.50", "1.234,50 €", "(12)" and "7%"."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass

#: What exports put in a missing cell, in lower case.
MISSING_MARKS = frozenset(
    ["", "-", "--", "---", "\u2013", "\u2014", "?", ".", "..", "na", "n/a", "n.a.", "#n/a", "<na>"]
) | {"nan", "nat", "null", "none", "nil", "missing", "unknown", "\\n", "#div/0!", "#value!"}

_CURRENCIES = "USD|EUR|GBP|CHF|JPY|CAD|AUD|INR|CNY|SEK|NOK|DKK|PLN|BRL|[A-Z]{1,2}\\$|kr\\.?|z\u0142"
_UNIT = rf"(?:{_CURRENCIES}|[^\w\s.,()+-])"
_NUMERAL = re.compile(
    rf"(\()?([+-])? ?({_UNIT})? ?([+-])?([\d.,' ]*\d[.,]?)([eE][+-]?\d+)? ?({_UNIT})?(-)?(?(1)\))",
    re.ASCII,
)


def _digits(decimal: str) -> re.Pattern[str]:
    """Groups have three digits, or two before the last as in India."""
    group, point = re.escape("," if decimal == "." else "."), re.escape(decimal)
    whole = rf"[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}|\d*"
    return re.compile(
        rf"(?:{whole})(?:{point}\d*)?" if decimal == "." else rf"(?!.*,.*,)(?:{whole})(?:,\d*)?"
    )


_DIGITS = {decimal: _digits(decimal) for decimal in ".,"}


def is_missing_mark(text: str) -> bool:
    return text.strip().lower() in MISSING_MARKS


@dataclass(frozen=True)
class Numeral:
    #: Its value under each decimal mark that it could have been written with.
    values: dict[str, float]
    digits: str
    #: A currency or percent sign, or "".
    unit: str

    @property
    def is_ambiguous(self) -> bool:
        return len(set(self.values.values())) > 1


def read_numeral(text: str) -> Numeral | None:
    # A power or a fraction would lose its meaning as plain digits.
    if not text.isascii() and any(unicodedata.category(c) == "No" for c in text):
        return None
    plain = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")
    # Accountants put the sign outside the brackets, and write zero as a dash.
    plain = re.sub(rf"^({_UNIT}) *\(", r"(\1", plain.strip(), flags=re.ASCII)
    plain = re.sub(rf"^({_UNIT}) *-$", r"\g<1>0", plain, flags=re.ASCII)
    if (found := _NUMERAL.fullmatch(plain)) is None:
        return None
    bracket, sign, before, inner_sign, digits, exponent, after, last_sign = found.groups("")
    unit, signs = before or after, bracket.replace("(", "-") + sign + inner_sign + last_sign
    is_symbol = len(unit) != 1 or unit == "%" or unicodedata.category(unit) == "Sc"
    if len(signs) > 1 or (before and after) or not is_symbol:
        return None
    values = {}
    for decimal, pattern in _DIGITS.items():
        if pattern.fullmatch(digits) and not (exponent and set(digits) - {*"0123456789", decimal}):
            bare = "".join(c for c in digits if c.isdigit() or c == decimal).replace(",", ".")
            values[decimal] = float(signs + bare + exponent)
    return Numeral(values, digits, unit) if values else None


def decimal_marks(numerals: Collection[Numeral]) -> list[str]:
    """Those that a column could have been written with."""
    marks = [mark for mark in ".," if all(mark in numeral.values for numeral in numerals)]
    doubtful = [numeral for numeral in numerals if numeral.is_ambiguous]
    if len(marks) < 2 or not doubtful:
        return marks
    is_comma, has_bare = "," in doubtful[0].digits, not share_a_shape(numerals)
    # Whoever writes 950 with no decimals does not write 1.230 with a last zero.
    if has_bare and any(numeral.digits.endswith("0") for numeral in doubtful):
        return ["." if is_comma else ","]
    return ["."] if is_comma and doubtful[0].unit in ("$", "\u00a3") else marks


def share_a_shape(numerals: Collection[Numeral]) -> bool:
    """Whether all are such as 1.234, so that the decimal mark only sets their unit."""
    return all(numeral.is_ambiguous or not any(numeral.values.values()) for numeral in numerals)
