"""Tables that print their estimate, interval and warnings and reasons for care, and are otherwise plain pandas."""

import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

# A number that would take more characters than this is given by its significant digits.
_WIDEST_NUMBER = 11
_VALUES = ("estimate", "mean", "median", "lower", "upper")
_HIDDEN_ABOVE = ">= x: censoring leaves only this bound on the rows' own estimate"
_HIDDEN_BELOW = "<= x: censoring leaves only this bound on the rows' own estimate"
_BUCKET = "in x..y: the rows' own estimate is known only to lie in this range"
_FROM_BUCKET = "bucket: the rows place a quantile only within a bucket"
_OPEN = "open: its own rows do not bound that end"
_NO_ROWS = "This result holds no rows, so `care` cannot show what rests on the prior."
_UNMIXED = "r_hat: the chains disagree; raise `draws` and `tune`"
# The word for each plain flag, and what it means.
_WORDS = {
    "few_at_risk": ("late entry", "few are at risk early on"),
    "mean_outside": ("use median", "the mean lies outside its interval"),
    "stands_apart": ("apart", "far from the other groups"),
    "prior_driven": ("prior", "rests on the prior or on other groups"),
    "at_edge": ("edge", "reaches an end of the support"),
}


def _notes(row: dict[str, Any], text: Callable[[float], str]) -> Iterator[tuple[str, str]]:
    """Each reason for care, the gravest first, with its line in the key."""
    least, most = row.get("at_least", -math.inf), row.get("at_most", math.inf)
    hidden = math.isinf(least) != math.isinf(most)
    sides = [side for side in ("below", "above") if row.get(f"unbounded_{side}")]
    if row.get("r_hat", 1) > 1.05:
        yield "r_hat", _UNMIXED
    if hidden:
        yield (
            (f">= {text(least)}", _HIDDEN_ABOVE) if math.isinf(most) else (f"<= {text(most)}", _HIDDEN_BELOW)
        )
    elif row.get("in_bucket") and not sides:  # rows that cannot bound a quantile cannot tell its bucket
        yield (f"in {text(least)}..{text(most)}", _BUCKET) if "at_least" in row else ("bucket", _FROM_BUCKET)
    for flag, (word, meaning) in _WORDS.items():
        if row.get(flag) and not (hidden and flag == "prior_driven"):
            yield word, f"{word}: {meaning}"
    if sides and not hidden:
        yield f"open {sides[0] if len(sides) == 1 else 'ends'}", _OPEN


def _number_format(rows: pd.DataFrame) -> Callable[[float], str]:
    """Enough decimals to show the narrowest interval's width to two digits."""
    widths = (rows["upper"] - rows["lower"]).to_numpy()
    widths = widths[np.isfinite(widths) & (widths > 0)]
    values = np.abs(rows[[name for name in _VALUES if name in rows]].to_numpy())
    largest = values[np.isfinite(values)].max(initial=0)
    if not len(widths):
        return "{:.6g}".format
    decimals = max(0, 1 - math.floor(math.log10(widths.min())))
    if len(f"{largest:.{decimals}f}") <= _WIDEST_NUMBER:
        return f"{{:.{decimals}f}}".format
    digits = np.clip(2 + math.ceil(math.log10(largest / widths.max())), 4, 12)
    return f"{{:.{digits}g}}".format


def _heading(attrs: dict[Any, Any]) -> str:
    binned = "; values were binned" if attrs.get("binned") else ""
    return f"{attrs['title']}, with {100 * attrs['ci_prob']:g}% intervals{binned}"


def _short_form(table: pd.DataFrame) -> tuple[pd.DataFrame, int | None, list[str]]:
    """The rows and columns that are shown, as text; how many rows pandas should keep of them; and the key."""
    most = pd.get_option("display.max_rows")
    rows, kept = pd.DataFrame(table), None
    if most and len(table) > most:
        half = max(1, min(pd.get_option("display.min_rows") or most, most) // 2)
        # pandas marks a gap only where it leaves a row out itself.
        rows, kept = rows.iloc[np.r_[: half + 1, -half:0]], 2 * half
    number, names = _number_format(rows), table.attrs.get("support_names")

    def value(x: float) -> str:
        return names[int(x)] if names and x in range(len(names)) else number(x)

    def column(name: str) -> list[str]:
        text = value if name in _VALUES else str if rows[name].dtype.kind in "iu" else "{:.3g}".format
        return list(map(text, rows[name].tolist()))

    def bound(x: float) -> str:
        return value(x) if names else f"{x:.3g}" if "sample_share" in rows else f"{x:.6g}"

    notes = [dict(_notes(row, bound)) for row in rows.to_dict("records")]
    key = list(dict.fromkeys(meaning for words in notes for meaning in words.values()))
    if table.attrs.get("lacks_rows"):
        key.append(_NO_ROWS)
    columns = {name: column(name) for name in table.attrs["printed"]} | {"care": list(map(", ".join, notes))}
    return pd.DataFrame(columns, rows.index), kept, key


def _as_text(table: pd.DataFrame) -> str:
    rows, kept, key = _short_form(table)
    lines = [line.rstrip() for line in rows.to_string(max_rows=kept).splitlines()]
    footer = f"[{len(table)} rows x {table.shape[1]} columns; `.to_string()` shows all]"
    return "\n".join([*textwrap.wrap(_heading(table.attrs), 80), *lines, "", *key, footer])


def _as_html(table: pd.DataFrame, whole: str) -> str:
    """The short form, with ``whole`` folded away below it."""
    rows, kept, key = _short_form(table)
    return (
        f"<div><p>{escape(_heading(table.attrs))}</p>{rows.to_html(max_rows=kept, border=0)}"
        f"<p><small>{'<br>'.join(map(escape, key))}</small></p>"
        f"<details><summary>{len(table)} rows, all {table.shape[1]} columns</summary>{whole}</details></div>"
    )


class AnswerTable(pd.DataFrame):
    """A DataFrame with a short printed form. Choosing rows keeps that form; choosing columns ends it."""

    @property
    def _constructor(self) -> Callable[..., pd.DataFrame]:
        def construct(*arguments: Any, **options: Any) -> pd.DataFrame:
            frame = pd.DataFrame(*arguments, **options)
            return AnswerTable(frame) if frame.columns.equals(self.columns) else frame

        return construct

    def _is_whole(self) -> bool:
        return len(self) > 0 and self.attrs.get("layout") == _layout(self)

    def __repr__(self) -> str:
        wants_all = pd.get_option("display.max_columns") is None
        return _as_text(self) if self._is_whole() and not wants_all else super().__repr__()

    def _repr_html_(self) -> str | None:
        with pd.option_context("display.max_columns", None):
            whole = super()._repr_html_()
        return _as_html(self, whole) if whole and self._is_whole() else whole


def _layout(table: pd.DataFrame) -> str:
    return " ".join(
        f"{name}:{dtype.kind if isinstance(dtype, np.dtype) else dtype}"
        for name, dtype in table.dtypes.items()
    )


def answer_table(
    frame: pd.DataFrame,
    *,
    title: str,
    ci_prob: float,
    unit: str | None = None,
    binned: bool = False,
    support_names: Sequence[str] | None = None,
    lacks_rows: bool = False,
    n_dropped: int | None = None,
    printed: Sequence[str] = ("mean", "median", "lower", "upper", "rows"),
) -> pd.DataFrame:
    """``frame``, which has ``lower`` and ``upper``, as a table that prints those of ``printed`` that it has."""
    table = AnswerTable(frame)
    table.columns.name = unit
    table.attrs = {
        **frame.attrs,
        "ci_prob": ci_prob,
        "unit": unit,
        "binned": bool(binned),
        "title": title,
        "printed": [name for name in printed if name in frame and not (support_names and name == "mean")],
        "layout": _layout(frame),
    }
    if n_dropped is not None:
        table.attrs["n_dropped"] = n_dropped
    if lacks_rows:
        table.attrs["lacks_rows"] = True
    if support_names:
        table.attrs["support_names"] = list(support_names)
    return table
