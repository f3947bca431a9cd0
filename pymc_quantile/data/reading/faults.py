"""What is wrong with a table's rows, gathered over its batches so that one error can count and name them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_quantile.core.compiled import Mask

_N_SHOWN = 5  # the rows or labels that a message names

# Text, or a function of what was `seen` in all batches.
Remedy = str | Callable[[Mapping[str, frozenset[str]]], str]


def show(item: Any) -> str:
    """An entry or a label as its owner would type it."""
    if isinstance(item, tuple):
        return f"({', '.join(map(show, item))})"
    if isinstance(item, str):
        return repr(str(item) if len(item) <= 60 else item[:57] + "...")
    if isinstance(item, float | np.floating):
        return f"{item:.15g}"
    return str(item)


def listing(items: Sequence[str], total: int | None = None, limit: int = _N_SHOWN) -> str:
    """The first few items, and how many more there are."""
    shown = items[:limit]
    n_more = (len(items) if total is None else total) - len(shown)
    return ", ".join(shown) + (f" and {n_more:,} more" if n_more else "")


def show_some(items: Collection[Any], limit: int = _N_SHOWN) -> str:
    return listing([show(item) for item in islice(items, limit)], len(items), limit)


def count_of(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def name_groups(labels: NDArray[Any]) -> str:
    return f"group{'s' if len(labels) > 1 else ''} {show_some(labels.astype(str))}"


class _Fault(NamedTuple):
    examples: list[tuple[int, str]]  # rows, and what they hold
    n_rows: int
    remedy: Remedy
    kind: str


@dataclass
class Faults:
    """For each problem in ``n_rows`` consecutive rows: how many have it, and the first few.

    Its kind is "error", "missing" if `drop_missing` leaves the rows out, or another name if only the whole table
    can show whether it matters.
    """

    n_rows: int
    found: dict[str, _Fault] = field(default_factory=dict)
    seen: dict[str, frozenset[str]] = field(default_factory=dict)

    def add(self, bad: Mask, problem: str, remedy: Remedy, entry: Any = None, kind: str = "error") -> None:
        """Note the rows marked ``bad``. ``entry`` is a function that says what a row holds."""
        if bad.any():
            rows = np.flatnonzero(bad)
            examples = [(row, f" ({entry(row)})" if entry else "") for row in rows[:_N_SHOWN].tolist()]
            self.found[problem] = _Fault(examples, len(rows), remedy, kind)

    def add_missing(self, bad: Mask, problem: str, unless: str = "") -> None:
        """``unless`` says when it would be wrong to drop the rows."""
        start = f"Fill them in. {unless} Only if nothing is known," if unless else "Fill them in, or"
        self.add(bad, problem, f"{start} pass `drop_missing=True` to leave those rows out.", kind="missing")

    def count(self, kind: str) -> int:
        return sum(fault.n_rows for fault in self.found.values() if fault.kind == kind)

    def merge(self, later: "Faults") -> "Faults":
        """Join with the faults of the rows that follow."""
        found = dict(self.found)
        for problem, fault in later.found.items():
            examples, n_rows = found[problem][:2] if problem in found else ([], 0)
            examples = examples + [(row + self.n_rows, entry) for row, entry in fault.examples]
            found[problem] = fault._replace(examples=examples[:_N_SHOWN], n_rows=n_rows + fault.n_rows)
        seen = self.seen | {name: self.seen.get(name, new) | new for name, new in later.seen.items()}
        return Faults(self.n_rows + later.n_rows, found, seen)

    def _accounts(self, index: pd.Index | None, *kinds: str) -> dict[str, str]:
        """A sentence on the rows of each problem, in the order of the rows, and its remedy."""
        accounts = {}
        for problem, fault in sorted(self.found.items(), key=lambda item: (item[1].examples[0][0], item[0])):
            if fault.kind in kinds:
                rows = [show(row if index is None else index[row]) + entry for row, entry in fault.examples]
                where = f"row{'s' if fault.n_rows > 1 else ''} {listing(rows, fault.n_rows)}"
                account = f"{problem[0].upper()}{problem[1:]} in {count_of(fault.n_rows, 'row')}: {where}."
                accounts[account] = fault.remedy if isinstance(fault.remedy, str) else fault.remedy(self.seen)
        return accounts

    def refuse(self, index: pd.Index | None, *kinds: str) -> None:
        """Raise one error for all faults of these kinds. ``index`` has the rows' labels."""
        if accounts := self._accounts(index, *kinds):
            raise ValueError("\n".join(f"{account} {remedy}" for account, remedy in accounts.items()))

    def check(self, index: pd.Index | None, drop_missing: bool = False) -> str:
        """Raise the errors, or return an account of the rows that are dropped."""
        self.refuse(index, *(["error"] if drop_missing else ["error", "missing"]))
        return " ".join(self._accounts(index, "missing"))
