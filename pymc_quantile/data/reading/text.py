"""Numbers written as text: censoring marks, words for non-detects, and the marks for decimals and thousands."""

import re
from dataclasses import dataclass
from enum import IntEnum, auto
from functools import cache, lru_cache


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
    TOO_LARGE = auto()
    DATE = auto()


MISSING_TEXT = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"}

_SIGNS = {
    "": Mark.NONE,
    ">": Mark.ABOVE,
    ">=": Mark.AT_LEAST,
    "≥": Mark.AT_LEAST,
    "*": Mark.STARRED,
    "+": Mark.STARRED,
    "<": Mark.BELOW,
    "<=": Mark.AT_MOST,
    "≤": Mark.AT_MOST,
}
_LIMIT = (
    "l?lo[dq]|[lm]?[dqr]l|pql|(detection|reporting|quantification|quantitation)(limit)?"
    "|limit(of(detection|quantification|quantitation))?"
)
# Matched once spaces and punctuation are gone.
_NOT_DETECTED = re.compile(
    rf"<?(nd|b(dl|ld|lq|ql|rl|lo[dq]|mdl))|(not|non|none|un)detect(s|ed|able)?|(<=?|≤|below(the)?)({_LIMIT})|<"
)
_PUNCTUATION = re.compile(r"[\s./_()-]")
_LOOKALIKES = {" ": r"\s", "\u00a0": r"\s", "\u202f": r"\s", "'": "['’]", "’": "['’]"}
_AS_ONES = str.maketrans("23456789", "1" * 8)


@cache
def _pattern(decimal: str, thousands: str | None) -> re.Pattern[str]:
    point, whole = re.escape(decimal), r"\d+"
    if thousands:
        # Only where such marks belong, so that "1.5" is never 15. India sets the higher digits in pairs.
        mark = _LOOKALIKES.get(thousands, re.escape(thousands))
        whole += rf"|[1-9]\d{{0,2}}(?:{mark}\d{{3}})+|[1-9]\d?(?:{mark}\d\d)+{mark}\d{{3}}"
    number = rf"(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:e[+-]?\d+)?|inf|infinity"
    return re.compile(rf"([<>]=?|[≤≥]|)\s*([+-]?(?:{number}))\s*([*+]?)")


@dataclass(frozen=True)
class Notation:
    """How numbers are written."""

    decimal: str = "."
    thousands: str | None = None

    def check(self) -> None:
        for name, mark in vars(self).items():
            is_mark = isinstance(mark, str) and re.fullmatch(r"[^\w<>=*+-]|_", mark)
            if not is_mark and (mark is not None or name == "decimal"):
                raise ValueError(f"`{name}` must be one mark, such as ',' or '.'; got {mark!r:.60}.")
        if self.decimal == self.thousands:
            raise ValueError(
                f"`decimal` and `thousands` are both {self.decimal!r}. For 1.234,5 pass `decimal=',', "
                "thousands='.'`, and for 1,234.5 only `thousands=','`."
            )

    def read(self, text: str) -> tuple[str, Mark]:
        """The number in Python's own notation, which is "nan" if there is none, and its mark."""
        text = text.strip().lower().replace("−", "-")
        if text in MISSING_TEXT:
            return "nan", Mark.NONE
        match = _pattern(self.decimal, self.thousands).fullmatch(text)
        if not match or match[1] + match[3] not in _SIGNS:
            is_word = _NOT_DETECTED.fullmatch(_PUNCTUATION.sub("", text))
            return "nan", Mark.NOT_DETECTED if is_word else Mark.UNREADABLE
        numeral = match[2]
        if self.thousands:
            numeral = re.sub(_LOOKALIKES.get(self.thousands, re.escape(self.thousands)), "", numeral)
        return numeral.replace(self.decimal, "."), _SIGNS[match[1] + match[3]]

    def advice(self, text: str, is_value: bool) -> str:
        """What to do about text that cannot be read. Only a value may say more than a number."""
        return _advice(text.strip().translate(_AS_ONES), self, is_value)


_NOTATIONS = {
    Notation(","): "If the comma marks decimals, pass `decimal=','`.",
    Notation(".", ","): "If the comma marks thousands, pass `thousands=','`.",
    Notation(",", "."): "If the point marks thousands, pass `decimal=',', thousands='.'`.",
    Notation(".", " "): "If the space marks thousands, pass `thousands=' '`.",
    Notation(",", " "): "If the space marks thousands, pass `decimal=',', thousands=' '`.",
    Notation(".", "'"): 'If the apostrophe marks thousands, pass `thousands="\'"`.',
}


@lru_cache(4096)
def _advice(text: str, tried: Notation, is_value: bool) -> str:
    fitting: dict[str, str] = {}
    for notation, advice in _NOTATIONS.items():
        numeral, mark = notation.read(text)
        if mark != Mark.UNREADABLE:
            fitting.setdefault(numeral, advice)
    if fitting or Notation().read(text)[1] != Mark.UNREADABLE:
        remedies = list(fitting.values())
        if tried != Notation():
            remedies.append("Write all numbers in one way, which `decimal` and `thousands` describe.")
        return " ".join(remedies)
    if not is_value:
        return "Give bare numbers."
    if re.fullmatch(r"[\[(]?\D?[\d.,]+\s*(-|–|to|, )\s*\D?[\d.,]+[\])]?", text):
        return "Split a range into two columns, and pass them as `lower=` and `upper=`."
    if re.search(r"\d", text):
        return "Write each as a bare number, all in one unit, and keep any '<' or '>' before it."
    return (
        "Write a non-detect as 'ND' and give `limit=`, and a value beyond a limit as '>100' with "
        "`parse_text=True`. Levels such as 'low' and 'high' go in a `pandas.Categorical(..., categories=[...], "
        "ordered=True)`. Write 'NA' only where nothing was measured. If these name the groups, pass them as `group=`."
    )
