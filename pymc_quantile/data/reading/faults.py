"""What is wrong with a table's rows, gathered over its batches so that one error can count and name them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_N_SHOWN = 5

# Text, or a function of the entries that were seen for each argument in all batches.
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


def count_of(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def name_groups(labels: NDArray[Any]) -> str:
    """The first few labels, for a message."""
    names = listing([repr(str(label)) for label in labels[:_N_SHOWN]], len(labels))
    return f"group{'s' if len(labels) > 1 else ''} {names}"


class _Kind(NamedTuple):
    problem: str
    remedy: Remedy
    severity: Literal["error", "missing", "doubt"]


class _Cases(NamedTuple):
    n_rows: int
    examples: list[tuple[int, str]]


@dataclass
class Faults:
    """For each kind of fault in ``n_rows`` consecutive rows: how many have it, and the first few."""

    n_rows: int
    found: dict[_Kind, _Cases] = field(default_factory=dict)
    seen: dict[str, frozenset[str]] = field(default_factory=dict)

    def _note(self, bad: NDArray[np.bool_], kind: _Kind, entry: Callable[[int], str] | None = None) -> None:
        if bad.any():
            rows = np.flatnonzero(bad)
            examples = [(row, f" ({entry(row)})" if entry else "") for row in rows[:_N_SHOWN].tolist()]
            self.found[kind] = _Cases(len(rows), examples)

    def add(
        self, bad: NDArray[np.bool_], problem: str, remedy: Remedy, entry: Callable[[int], str] | None = None
    ) -> None:
        """Note the rows marked ``bad``; ``entry`` words what a row holds."""
        self._note(bad, _Kind(problem, remedy, "error"), entry)

    def add_missing(self, bad: NDArray[np.bool_], problem: str, unless: str = "") -> None:
        """Note rows that ``drop_missing`` would leave out; ``unless`` says when that would be wrong."""
        drop = "pass `drop_missing=True` to leave those rows out."
        remedy = (
            f"Fill them in. {unless} Only if nothing is known, {drop}"
            if unless
            else f"Fill them in, or {drop}"
        )
        self._note(bad, _Kind(problem, remedy, "missing"))

    def add_doubt(
        self, odd: NDArray[np.bool_], problem: str, remedy: str, entry: Callable[[int], str] | None = None
    ) -> None:
        """Note rows that are a fault only in the light of the whole table."""
        self._note(odd, _Kind(problem, remedy, "doubt"), entry)

    @property
    def has_errors(self) -> bool:
        return any(kind.severity == "error" for kind in self.found)

    def n_with(self, problem: str) -> int:
        return sum(cases.n_rows for kind, cases in self.found.items() if kind.problem == problem)

    def merge(self, later: "Faults") -> "Faults":
        """Join with the faults of the rows that follow."""
        found = dict(self.found)
        for kind, cases in later.found.items():
            n_rows, examples = found.get(kind, (0, []))
            examples = examples + [(row + self.n_rows, entry) for row, entry in cases.examples]
            found[kind] = _Cases(n_rows + cases.n_rows, examples[:_N_SHOWN])
        seen = self.seen | {name: self.seen.get(name, new) | new for name, new in later.seen.items()}
        return Faults(self.n_rows + later.n_rows, found, seen)

    def _accounts(self, index: pd.Index | None) -> Iterator[tuple[_Kind, str, str]]:
        """Each kind, with a sentence on its rows and with its remedy."""
        for kind, cases in sorted(
            self.found.items(), key=lambda item: (item[1].examples[0][0], item[0].problem)
        ):
            rows = [show(row if index is None else index[row]) + entry for row, entry in cases.examples]
            where = f"row{'s' if cases.n_rows > 1 else ''} {listing(rows, cases.n_rows)}"
            account = (
                f"{kind.problem[0].upper()}{kind.problem[1:]} in {count_of(cases.n_rows, 'row')}: {where}."
            )
            yield kind, account, kind.remedy if isinstance(kind.remedy, str) else kind.remedy(self.seen)

    def doubts(self, index: pd.Index | None, problem: str) -> list[str]:
        """What to say, if any row has this problem."""
        return [
            f"{account} {remedy}"
            for kind, account, remedy in self._accounts(index)
            if kind.problem == problem
        ]

    def check(self, index: pd.Index | None, drop_missing: bool = False) -> str:
        """Raise one error for all faults, or return an account of the rows that may be dropped."""
        refused, dropped = [], []
        for kind, account, remedy in self._accounts(index):
            if drop_missing and kind.severity == "missing":
                dropped.append(account)
            elif kind.severity != "doubt":
                refused.append(f"{account} {remedy}")
        if refused:
            raise ValueError("\n".join(refused))
        return " ".join(dropped)
