"""Tables that print their estimate, interval and warnings within 80 columns, and are otherwise plain pandas."""

import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_WIDTH = 80
_WIDEST_CARE = 26
_WIDEST_NUMBER = 11
_NARROWEST_LABEL = 12
_VALUES = ("estimate", "mean", "median", "lower", "upper")
_HIDDEN_ABOVE = ">= x: censoring leaves only this bound on the rows' own estimate"
_HIDDEN_BELOW = "<= x: censoring leaves only this bound on the rows' own estimate"
_BUCKET = "in x..y: the rows' own estimate is known only to lie in this range"
_FROM_BUCKET = "bucket: the rows place a quantile only within a bucket"
_OPEN = "open: its own rows do not bound that end"
_NO_ROWS = "This result holds no rows, so `care` cannot show what rests on the prior."
_MORE = "+: more than the line has room for"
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


def _cut(text: str, width: int) -> str:
    """Labels often differ at one end only, so the middle goes."""
    head = (width - 2) // 2
    return text if len(text) <= width else f"{text[:head]}..{text[head + 2 - width :]}"


def _width_to_tell_apart(texts: list[str], width: int) -> int:
    """``width``, or more if different labels would be cut to the same text."""
    distinct = set(texts)
    while len({_cut(text, width) for text in distinct}) < len(distinct):
        width += 1
    return width


def _cut_short(line: str, width: int) -> str:
    return line if len(line) <= width else line[: width - 2] + " +"


def _joined(words: list[str]) -> str:
    kept = len(words)
    while kept > 1 and len(", ".join(words[:kept])) > _WIDEST_CARE - 2 * (kept < len(words)):
        kept -= 1
    return ", ".join(words[:kept]) + " +" * (kept < len(words))


def _label_columns(index: pd.Index) -> list[list[str]]:
    levels = (index.get_level_values(level) for level in range(index.nlevels))
    return [["" if level.name is None else str(level.name), *map(str, level.astype(str))] for level in levels]


def _lay_out(labels: list[list[str]], numbers: list[list[str]], care: list[str]) -> list[str]:
    """Columns, each with its heading first, as lines. Labels shrink, and then the less needed numbers go."""

    def widths(columns: list[list[str]]) -> list[int]:
        return [max(map(len, column)) for column in columns]

    def excess() -> int:
        return sum(width + 2 for width in (*label_widths, *widths(numbers))) + max(map(len, care)) - _WIDTH

    label_widths = widths(labels)
    while excess() > 0 and max(label_widths) > 4:
        if max(label_widths) <= _NARROWEST_LABEL and numbers[-1][0] not in _VALUES:
            # Half of an interval would be taken for an estimate.
            numbers = numbers[: -2 if numbers[-1][0].endswith("_upper") else -1]
        elif max(label_widths) <= _NARROWEST_LABEL and numbers[0][0] in ("mean", "rank"):
            numbers = numbers[1:]
        else:
            label_widths[int(np.argmax(label_widths))] -= 1
    allowed = [max(width, _NARROWEST_LABEL) for width in label_widths]
    label_widths = list(map(_width_to_tell_apart, labels, label_widths))
    # A long line is better than two rows with one name.
    most = _WIDTH + sum(max(0, width - limit) for width, limit in zip(label_widths, allowed, strict=True))
    cells = [
        *([_cut(text, n).ljust(n) for text in part] for part, n in zip(labels, label_widths, strict=True)),
        *([text.rjust(n) for text in part] for part, n in zip(numbers, widths(numbers), strict=True)),
        care,
    ]
    return [_cut_short("  ".join(line).rstrip(), most) for line in zip(*cells, strict=True)]


def _heading(attrs: dict[Any, Any]) -> str:
    binned = "; values were binned" * bool(attrs.get("binned"))
    return f"{attrs['title']}, with {100 * attrs['ci_prob']:g}% intervals{binned}"


class _ShortForm(NamedTuple):
    """What is shown of a table, as text. Each column starts with its heading."""

    index: pd.Index
    numbers: list[list[str]]
    care: list[list[str]]  # each row's reasons for care
    key: list[str]
    gap: int | None  # how many rows come before those that are left out


def _short_form(table: pd.DataFrame) -> _ShortForm:
    most = pd.get_option("display.max_rows")
    rows = pd.DataFrame(table)
    gap = None
    if most and len(table) > most:
        gap = max(1, min(pd.get_option("display.min_rows") or most, most) // 2)
        rows = rows.iloc[np.r_[:gap, -gap:0]]
    number = _number_format(rows)
    names = table.attrs.get("support_names")

    def value(x: float) -> str:
        return _cut(names[int(x)], _WIDEST_NUMBER) if names and x in range(len(names)) else number(x)

    def column(name: str) -> list[str]:
        text = value if name in _VALUES else str if rows[name].dtype.kind in "iu" else "{:.3g}".format
        return [name, *map(text, rows[name].tolist())]

    def bound(x: float) -> str:
        return value(x) if names else f"{x:.3g}" if "sample_share" in rows else f"{x:.6g}"

    notes = [dict(_notes(row, bound)) for row in rows.to_dict("records")]
    key = list(dict.fromkeys(meaning for words in notes for meaning in words.values()))
    if table.attrs.get("lacks_rows"):
        key.append(_NO_ROWS)
    numbers = [column(name) for name in table.attrs["printed"]]
    return _ShortForm(rows.index, numbers, [list(words) for words in notes], key, gap)


def _as_text(table: pd.DataFrame) -> str:
    short = _short_form(table)
    lines = _lay_out(_label_columns(short.index), short.numbers, ["care", *map(_joined, short.care)])
    if short.gap:
        lines.insert(1 + short.gap, "...")
    key = short.key + [_MORE] * any(line.endswith(" +") for line in lines)
    footer = f"[{len(table)} rows x {table.shape[1]} columns; `.to_string()` shows all]"
    return "\n".join([*textwrap.wrap(_heading(table.attrs), _WIDTH), *lines, "", *key, footer])


def _as_html(table: pd.DataFrame, whole: str) -> str:
    """The short form, with ``whole`` folded away below it."""
    short = _short_form(table)
    columns = {name: texts for name, *texts in short.numbers} | {"care": list(map(", ".join, short.care))}
    rows = pd.DataFrame(columns, short.index)
    if short.gap:
        # pandas marks a gap only where it leaves a row out itself.
        rows = rows.iloc[np.r_[: short.gap + 1, -short.gap : 0]]
    shown = rows.to_html(max_rows=short.gap and 2 * short.gap, border=0)
    key = "<br>".join(map(escape, short.key))
    return (
        f"<div><p>{escape(_heading(table.attrs))}</p>{shown}<p><small>{key}</small></p>"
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
