"""What is wrong with a table's rows, gathered over its batches so that one error can count and name them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

N_SHOWN = 5
_DROP = "Fill them in, or pass `drop_missing=True` to leave those rows out."


def show(item: Any) -> str:
    """An entry or a label as its owner would type it."""
    if isinstance(item, tuple):
        return f"({', '.join(map(show, item))})"
    if isinstance(item, str):
        return repr(str(item) if len(item) <= 60 else item[:57] + "...")
    if isinstance(item, float | np.floating):
        return f"{item:.15g}"
    return str(item)


def listing(items: Sequence[str], total: int | None = None, limit: int = N_SHOWN) -> str:
    """The first few items, and how many more there are."""
    shown = items[:limit]
    n_more = (len(items) if total is None else total) - len(shown)
    return ", ".join(shown) + (f" and {n_more:,} more" if n_more else "")


def count_of(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


class _Kind(NamedTuple):
    problem: str
    remedy: str


class _Cases(NamedTuple):
    n_rows: int
    examples: list[tuple[int, str]]


@dataclass
class Faults:
    """For each kind of fault in ``n_rows`` consecutive rows: how many have it, and the first few."""

    n_rows: int
    found: dict[_Kind, _Cases] = field(default_factory=dict)

    def add(
        self, bad: NDArray[np.bool_], problem: str, remedy: str, entry: Callable[[int], str] | None = None
    ) -> None:
        """Note the rows marked ``bad``; ``entry`` words what a row holds."""
        if bad.any():
            rows = np.flatnonzero(bad)
            examples = [(row, f" ({entry(row)})" if entry else "") for row in rows[:N_SHOWN].tolist()]
            self.found[_Kind(problem, remedy)] = _Cases(len(rows), examples)

    def add_missing(self, bad: NDArray[np.bool_], problem: str) -> None:
        """Note rows that ``drop_missing`` would leave out."""
        self.add(bad, problem, _DROP)

    def merge(self, later: "Faults") -> "Faults":
        """Join with the faults of the rows that follow."""
        found = dict(self.found)
        for kind, cases in later.found.items():
            n_rows, examples = found.get(kind, (0, []))
            examples = examples + [(row + self.n_rows, entry) for row, entry in cases.examples]
            found[kind] = _Cases(n_rows + cases.n_rows, examples[:N_SHOWN])
        return Faults(self.n_rows + later.n_rows, found)

    def check(self, index: pd.Index | None, drop_missing: bool = False) -> str:
        """Raise one error for all faults, or return an account of the rows that may be dropped."""
        refused, dropped = [], []
        for kind, cases in sorted(self.found.items(), key=lambda item: (item[1].examples[0][0], item[0])):
            rows = [show(row if index is None else index[row]) + entry for row, entry in cases.examples]
            where = f"row{'s' * (cases.n_rows > 1)} {listing(rows, cases.n_rows)}"
            account = (
                f"{kind.problem[0].upper()}{kind.problem[1:]} in {count_of(cases.n_rows, 'row')}: {where}."
            )
            if drop_missing and kind.remedy == _DROP:
                dropped.append(account)
            else:
                refused.append(f"{account} {kind.remedy}")
        if refused:
            raise ValueError("\n".join(refused))
        return " ".join(dropped)
