"""Numbers written as text: censoring marks, words for non-detects, and the marks for decimals and thousands."""

import math
import re
from decimal import Decimal
from enum import IntEnum, auto
from functools import cache
from typing import NamedTuple

LARGEST_EXACT_INTEGER = 2**53  # of a float, which has 53 significant bits


class Mark(IntEnum):
    """What an entry says besides its number. The order matters: right-censored, left-censored, and then refused."""

    NONE = 0
    ABOVE = auto()
    AT_LEAST = auto()
    STARRED = auto()
    BELOW = auto()
    AT_MOST = auto()
    NOT_DETECTED = auto()
    DURATION = auto()
    UNREADABLE = auto()
    OTHER_NOTATION = auto()
    TOO_LARGE = auto()
    DATE = auto()


MISSING_TEXT = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"}
NOTATION_REMEDY = (
    "Write all numbers in one way, and name its marks: `decimal=','` for 0,5, `thousands=','` for 1,234.5, "
    "`decimal=',', thousands='.'` for 1.234,5, `decimal=',', thousands=' '` for 1 234,5, or `thousands=\"'\"`."
)

_SIGNS = {"": Mark.NONE, "*": Mark.STARRED, "+": Mark.STARRED}
_SIGNS |= {">": Mark.ABOVE, ">=": Mark.AT_LEAST, "<": Mark.BELOW, "<=": Mark.AT_MOST}
_LOOKALIKES = str.maketrans("−’\xa0\u2009\u202f", "-'   ") | {ord("≥"): ">=", ord("≤"): "<="}
_LIMIT = "l?lo[dq]|[lm]?[dqr]l|pql|(detection|reporting|quanti(fic|t)ation)(limit)?|limit(of(detection|quanti\\w+))?"
# Matched once spaces and punctuation are gone.
_NOT_DETECTED = re.compile(
    rf"<?(nd|b(dl|ld|lq|ql|rl|lo[dq]|mdl))|(not|non|none|un)detect(s|ed|able)?|(<=?|below(the)?)({_LIMIT})|<"
)


@cache
def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """A sign, a numeral with these marks, and a star. Digits come in groups of three, or in India of two."""
    point, mark = f"[{re.escape(decimal)}]", f"[{re.escape(thousands)}]"
    grouped = rf"|[1-9]\d{{0,2}}(?:{mark}\d{{2,3}})*{mark}\d{{3}}" if thousands else ""
    number = rf"(?:(?:\d+{grouped})(?:{point}\d*)?|{point}\d+)(?:e[+-]?\d+)?|inf|infinity"
    return re.compile(rf"([<>]=?|)\s*([+-]?(?:{number}))\s*([*+]?)")


def as_float(number: Decimal) -> tuple[float, Mark]:
    """A float, unless it would round an integer."""
    is_rounded = abs(float(number)) >= LARGEST_EXACT_INTEGER and Decimal(float(number)) != number
    return (math.nan, Mark.TOO_LARGE) if is_rounded else (float(number), Mark.NONE)


class Notation(NamedTuple):
    """How numbers are written. pandas drops a mark for thousands wherever it stands, and would read "1.5" as 15."""

    decimal: str = "."
    thousands: str | None = None

    def check(self) -> None:
        for name, mark in self._asdict().items():
            is_mark = isinstance(mark, str) and re.fullmatch(r"[^\w<>=*+-]|_", mark)
            if not is_mark and (mark is not None or name == "decimal"):
                raise ValueError(f"`{name}` must be one mark, such as ',' or '.'; got {mark!r:.60}.")
        if self.decimal == self.thousands:
            raise ValueError(f"`decimal` and `thousands` are both {self.decimal!r}. {NOTATION_REMEDY}")

    def read(self, text: str) -> tuple[float, Mark]:
        """The number, which is NaN if there is none, and its mark."""
        text = (text if text.isascii() else text.translate(_LOOKALIKES)).strip().lower()
        if text in MISSING_TEXT:
            return math.nan, Mark.NONE
        thousands = self.thousands.translate(_LOOKALIKES) if self.thousands else ""
        match = _pattern(self.decimal, thousands).fullmatch(text)
        if match and (sign := _SIGNS.get(match[1] + match[3])) is not None:
            numeral = match[2].replace(thousands, "").replace(self.decimal, ".")
            is_too_large = numeral.lstrip("+-").isdigit() and as_float(Decimal(numeral))[1]
            return (math.nan, Mark.TOO_LARGE) if is_too_large else (float(numeral), sign)
        if _NOT_DETECTED.fullmatch(re.sub(r"[\s./_()-]", "", text)):
            return math.nan, Mark.NOT_DETECTED
        return math.nan, Mark.OTHER_NOTATION if _pattern(".,", ".,' ").fullmatch(text) else Mark.UNREADABLE
