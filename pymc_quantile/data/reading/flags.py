"""Reading a column's entries as flags."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from pymc_quantile.core.compiled import Mask
from pymc_quantile.data.reading.columns import Column
from pymc_quantile.data.reading.faults import Faults, listing, show
from pymc_quantile.data.reading.text import MISSING_TEXT

_TRUE = {"1", "1.0", "true", "t", "yes", "y"}
_FALSE = {"0", "0.0", "false", "f", "no", "n"}
_MEANINGS = {
    "event": "the value was observed",
    "right_censored": "the true value is at least the one given",
    "left_censored": "the true value is at most the one given",
}
_EMPTY = ""


def _read_flag(entry: Any) -> float:
    text = str(entry).strip().lower()
    if isinstance(entry, Real | Decimal):
        return float(entry) if entry in (0, 1) or math.isnan(entry) else -1
    return 1 if text in _TRUE else 0 if text in _FALSE else math.nan if text in MISSING_TEXT else -1


@dataclass(frozen=True)
class _Advice:
    """Status codes mean different things in different tables, so the advice waits for all that a column holds."""

    argument: str

    def __call__(self, seen: Mapping[str, frozenset[str]]) -> str:
        codes = sorted(seen[self.argument] - {_EMPTY})
        advice = (
            f"It holds {listing(codes, limit=8)}, and must be true just where {_MEANINGS[self.argument]}."
        )
        if set(codes) <= {"1", "2"} or set(codes) <= {"'1'", "'2'"}:
            code = codes[-1].replace("2", "2" if self.argument == "event" else "1")
            advice += (
                " If this is R's status, where 1 is censored and 2 is an event, pass "
                f"`{self.argument}=status == {code}`."
            )
        else:
            advice += (
                f" Look up what each code means, and pass `{self.argument}=status.isin([...])` with those."
            )
            if len(codes) > 2:
                advice += " Codes for the two sides go to `left_censored=` and `right_censored=` separately."
        if _EMPTY in seen[self.argument]:
            advice += " That makes empty entries false, so if they mean unknown, remove their rows first."
        if self.argument != "left_censored" and (len(codes) > 2 or "".join(codes).replace("'", "") == "12"):
            advice += (
                f" A code such as {codes[-1]} may instead be a competing event. Censoring it asks another question: "
                "how long would rows last if that event could not happen? For the time to the first event of any "
                "kind, count both as observed."
            )
        return advice


def read_flags(column: Column, faults: Faults) -> tuple[Mask, Mask, Mask]:
    """Where a flag is set, where it is not, and where it is empty."""
    if column.entries.dtype == np.dtype(bool):
        is_set = column.entries.to_numpy(copy=True)
        return is_set, ~is_set, np.zeros_like(is_set)
    codes, distinct = column.distinct()
    flags = np.array([*map(_read_flag, distinct), math.nan])
    empty = np.isnan(flags)[codes]
    shown = [show(entry) for entry, flag in zip(distinct[:100], flags, strict=False) if not math.isnan(flag)]
    faults.seen[column.argument] = frozenset([*shown, _EMPTY] if empty.any() else shown)
    faults.add(
        (flags == -1)[codes],
        f"{column.title} is not a flag (true/false, 1/0 or yes/no)",
        _Advice(column.argument),
        column.entry,
    )
    return (flags == 1)[codes], (flags == 0)[codes], empty
