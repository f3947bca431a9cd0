"""Tables that print their estimate, its interval and any reason for care, and are otherwise plain pandas."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.core.runs import R_HAT_LIMIT

_VALUES = ("estimate", "mean", "median", "lower", "upper")
# For each flag, its word in the column `care` and the meaning that is printed below the table.
_WORDS = {
    "few_at_risk": ("late entry", "few are at risk early on"),
    "mean_outside": ("use median", "the mean lies outside its interval"),
    "stands_apart": ("apart", "far from the other groups"),
    "prior_driven": ("prior", "rests on the prior or on other groups"),
    "at_edge": ("edge", "reaches an end of the support"),
}


def _notes(row: dict[str, Any], names: dict[float, str]) -> Iterator[tuple[str, str]]:
    """Each reason for care, the gravest first, with its meaning."""
    bounds = row.get("at_least", -np.inf), row.get("at_most", np.inf)
    least, most = (names.get(bound, f"{bound:g}") for bound in bounds)
    is_hidden = np.isinf(bounds).sum() == 1
    sides = [side for side in ("below", "above") if row.get(f"unbounded_{side}")]
    if row.get("r_hat", 1) > R_HAT_LIMIT:
        yield "r_hat", "r_hat: the chains disagree; raise `draws` and `tune`"
    if is_hidden:
        sign, bound = (">=", least) if np.isinf(bounds[1]) else ("<=", most)
        yield f"{sign} {bound}", f"{sign} x: censoring leaves only this bound on the rows' own estimate"
    elif row.get("in_bucket") and not sides:  # rows that cannot bound a quantile cannot tell its bucket
        word = f"in {least}..{most}" if "at_least" in row else "in bucket"
        yield word, "in: the rows place their own estimate only within a bucket"
    for flag, (word, meaning) in _WORDS.items():
        if row.get(flag) and not (is_hidden and flag == "prior_driven"):
            yield word, f"{word}: {meaning}"
    if sides and not is_hidden:
        yield f"open {sides[0] if len(sides) == 1 else 'ends'}", "open: its own rows do not bound that end"


class AnswerTable(pd.DataFrame):
    """A DataFrame with a short printed form. Choosing rows keeps that form; choosing columns ends it."""

    @property
    def _constructor(self) -> Callable[..., pd.DataFrame]:
        def construct(*arguments: Any, **options: Any) -> pd.DataFrame:
            frame = pd.DataFrame(*arguments, **options)
            return AnswerTable(frame) if frame.columns.equals(self.columns) else frame

        return construct

    def _is_whole(self) -> bool:
        return len(self) > 0 and self.attrs.get("dtypes") == str(self.dtypes.to_dict())

    def _short_form(self, render: Callable[..., str]) -> tuple[str, str, list[str]]:
        """The heading, the main columns as pandas renders them, and the lines that go below."""
        rows, about = pd.DataFrame(self), self.attrs
        most, fewest = pd.get_option("display.max_rows"), pd.get_option("display.min_rows")
        if most and len(rows) > most:
            most = min(most, fewest or most)
            rows = rows.iloc[np.r_[: most // 2 + 1, -((most + 1) // 2) : 0]]  # one more than pandas will show
        names: dict[float, str] = dict(enumerate(about.get("support_names", ())))
        notes = [dict(_notes(row, names)) for row in rows.to_dict("records")]
        care = {"care": [", ".join(words) for words in notes]} if any(notes) else {}
        formatters = dict.fromkeys(_VALUES, lambda value: names.get(value, f"{value:g}")) if names else None
        key = list(dict.fromkeys(meaning for words in notes for meaning in words.values()))
        if about.get("lacks_rows"):
            key.append("This result holds no rows, so `care` cannot show what rests on the prior.")
        key.append(f"[`.to_string()` shows the whole {len(self)} x {self.shape[1]} table]")
        binned = "; values were binned" if about["binned"] else ""
        heading = f"{about['title']}, with {100 * about['ci_prob']:g}% intervals{binned}"
        shown = rows[about["printed"]].assign(**care)
        return heading, render(shown, max_rows=most, formatters=formatters), key

    def __repr__(self) -> str:
        if not self._is_whole() or pd.get_option("display.max_columns") is None:
            return super().__repr__()
        heading, table, key = self._short_form(pd.DataFrame.to_string)
        return "\n".join([heading, table, "", *key])

    def _repr_html_(self) -> str | None:
        with pd.option_context("display.max_columns", None):
            whole = super()._repr_html_()
        if not whole or not self._is_whole():
            return whole
        heading, table, key = self._short_form(partial(pd.DataFrame.to_html, border=0))
        return (
            f"<div><p>{escape(heading)}</p>{table}<p><small>{'<br>'.join(map(escape, key))}</small></p>"
            f"<details><summary>All columns</summary>{whole}</details></div>"
        )


def answer_table(
    frame: pd.DataFrame, printed: Sequence[str] = ("mean", "median", "lower", "upper", "rows"), **about: Any
) -> pd.DataFrame:
    """``frame``, printing those of ``printed`` that it has. ``about`` has ``title``, ``ci_prob`` and any `scale`."""
    table = AnswerTable(frame)
    table.columns.name = about.get("unit")
    left_out = "mean" if "support_names" in about else None
    printed = [name for name in printed if name in frame and name != left_out]
    table.attrs = {"unit": None, "binned": False, **about, "printed": printed}
    table.attrs["dtypes"] = str(frame.dtypes.to_dict())
    return table
