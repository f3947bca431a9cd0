"""The columns that a formula names, from the fitted table or from new rows."""

import re
from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.aliases import Table
from pymc_quantile.core.compiled import Ints
from pymc_quantile.data.grouping import in_own_order
from pymc_quantile.data.reading.batches import as_lazy
from pymc_quantile.data.reading.columns import Column, Columns, check_name, gather, table_columns
from pymc_quantile.data.reading.faults import Faults, show, show_some
from pymc_quantile.data.reading.labels import as_key, as_text, label_doubts, read_keys
from pymc_quantile.data.reading.text import NOTATION_REMEDY, Mark, Notation
from pymc_quantile.formulas.design import Design
from pymc_quantile.formulas.expressions import has_labels
from pymc_quantile.formulas.formula import FACTORS, Formula, columns_in, ranked_columns
from pymc_quantile.warning import warn_user

# Text with up to this many whole numbers may well be labels, such as the months or the points of a scale.
MOST_NUMBERED_LABELS = 12
# Text that starts with a number and is no band such as "20-24", or a date such as "May 3, 2024".
_AMOUNT_OR_DATE = re.compile(r"\W*\d(?!\d*\s*[-–]\s*\d+$)|\w+ \d+, \d{4}")
_NEW_GROUP = " For a new group, use any label that was not fitted."


def _typed(column: Column, is_covariate: bool) -> pd.Series:
    """Numbers, booleans and a covariate's times as they are, and labels as an ordered categorical."""
    entries = column.entries.reset_index(drop=True)
    own = column.own_type
    is_labels = isinstance(own, pd.CategoricalDtype)
    if entries.dtype.kind in "iufb" and not is_labels:
        plain = {"b": bool, "f": np.float64}.get(entries.dtype.kind, np.int64)
        filled = entries.to_numpy(float, na_value=np.nan) if entries.hasnans else entries.to_numpy(plain)
        return pd.Series(filled)
    codes, keys = read_keys(column)
    kinds = [int | float, pd.Timestamp, pd.Timedelta] if is_covariate else [int | float]
    if not is_labels and keys and any(all(isinstance(key, kind | None) for key in keys) for kind in kinds):
        values = pd.Series([*keys, None] if (codes < 0).any() else keys)
        return (values.astype(float) if values.dtype == object else values).take(codes).reset_index(drop=True)
    distinct = in_own_order(set(keys) - {None}, [own])
    position = {key: place for place, key in enumerate(distinct)}
    codes = np.array([*(position.get(key, -1) for key in keys), -1])[codes]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(distinct, tupleize_cols=False), ordered=True))


def _numbers_in_text(name: str, labels: pd.Series, notation: Notation, faults: Faults) -> pd.Series:
    """A covariate that is mostly numbers is read as numbers, so that one dirty entry cannot make it a factor."""
    entries = labels.cat.categories.tolist()
    texts = [own if isinstance(own, str) else str(own).replace(".", notation.decimal) for own in entries]
    numbers, marks = np.array([notation.read(text) for text in texts]).T
    is_number, is_dirty = ~np.isnan(numbers) & (marks == Mark.NONE), marks != Mark.NONE
    n_numerals = np.count_nonzero(is_number | (marks == Mark.OTHER_NOTATION))
    is_whole = all(isinstance(own, str) and own.strip().isdigit() for own in compress(entries, is_number))
    is_word = [any(map(str.isalnum, text)) and not text.startswith("#") for text in texts]
    are_few = (is_word & (is_number | is_dirty)).all() and n_numerals <= MOST_NUMBERED_LABELS
    if n_numerals <= len(texts) / 2 or (is_whole and (are_few or is_number.all())):
        if sum(bool(_AMOUNT_OR_DATE.match(text)) for text in texts) > MOST_NUMBERED_LABELS:
            warn_user(
                f"Column {name!r} holds text such as {show(texts[0])}, so it is a factor of {len(texts):,} categories. "
                f"For a slope, convert it with `pd.to_numeric` or `pd.to_datetime`. Otherwise write `C({name})`."
            )
        return labels
    codes = labels.cat.codes.to_numpy()
    faults.add(
        np.append(is_dirty, False)[codes],
        f"column {name!r} is mostly numbers, but holds other text",
        f"{NOTATION_REMEDY if Mark.OTHER_NOTATION in marks else 'Correct it.'} For categories, write `C({name})`.",
        lambda row: show(labels.iloc[row]),
    )
    return pd.Series(np.append(np.where(is_dirty, 0.0, numbers), np.nan)[codes])


def _gathered(frame: Table, wanted: list[str], argument: str, formula: Formula) -> Columns:
    """The wanted columns, as the `groups` of the result."""
    names = table_columns(frame)
    if names is None or as_lazy(frame) is not None:
        given = "frame" if argument == "formula" else argument
        raise TypeError(f"`{given}` must be a table in memory, got a {type(frame).__name__}.")
    if "." in wanted and "." not in names:
        others = [own if str(own).isidentifier() else f"`{own}`" for own in names if own != formula.response]
        raise ValueError(f"Formulas have no `.` for all columns. Write them out: {' + '.join(others[:50])}")
    for name in wanted:
        is_group = argument == "new_data" and name not in formula.covariates
        check_name(name, names, argument, hint=_NEW_GROUP if is_group else "")
    return gather(frame, {"value": names[0] if names else None}, wanted or None)


def _finite(name: str, column: pd.Series, faults: Faults) -> pd.Series:
    if column.dtype.kind == "f":
        faults.add(np.isinf(column.to_numpy()), f"column {name!r} is infinite", "Correct those rows.")
    return column


def read_columns(
    frame: Table, formula: Formula, notation: Notation
) -> tuple[pd.DataFrame, Faults, pd.Index | None]:
    """The formula's columns in the table to fit, the rows that lack one of them, and the rows' labels."""
    found = _gathered(frame, formula.columns, "formula", formula)
    columns, faults = pd.DataFrame(index=range(found.n_rows)), Faults(found.n_rows)
    factors = [node for part in formula.parts for node in part.walk() if node.calls(*FACTORS)]
    may_be_numbers = set(formula.covariates) - set(columns_in(*factors))
    for name, given in zip(formula.columns, found.groups, strict=True):
        column = _typed(given, name in formula.covariates)
        is_text = has_labels(column) and not isinstance(given.own_type, pd.CategoricalDtype)
        if is_text and column.notna().any() and name in may_be_numbers:
            column = _numbers_in_text(name, column, notation, faults)
        if has_labels(column):
            if name in ranked_columns(*formula.parts) and not getattr(given.own_type, "ordered", False):
                raise TypeError(
                    f"The formula compares column {name!r} by order, but its labels have none: "
                    f"{show_some(column.cat.categories)}. Convert it with "
                    "`pd.Categorical(..., categories=[...], ordered=True)`, or with `pd.to_datetime`."
                )
            for doubt in label_doubts(column.cat.categories):
                warn_user(f"In column {name!r}: {doubt}")
        faults.add_missing(column.isna().to_numpy(), f"column {name!r} of the formula is missing")
        columns[name] = _finite(name, column, faults)
    return columns, faults, found.index


def as_rows(new_data: Table) -> Table:
    """One row of a data frame, or a dict in which some entries are single values, as a table."""
    if isinstance(new_data, pd.Series):
        new_data = new_data.to_dict()
    if not isinstance(new_data, Mapping):
        return new_data
    single = [name for name, entry in new_data.items() if not pd.api.types.is_list_like(entry)]
    n_rows = max((len(entry) for name, entry in new_data.items() if name not in single), default=1)
    return {**new_data, **{name: pd.Series(new_data[name], range(n_rows)).tolist() for name in single}}


def _like_fitted(name: str, column: pd.Series, fitted: pd.Series, is_covariate: bool) -> pd.Series:
    column = column.astype(object).infer_objects() if has_labels(column) else column
    if has_labels(fitted) or not is_covariate:
        # A label that reads as a fitted one, as "7" does as 7 or 7.0, is that one and not a new group.
        known = set(fitted.unique().tolist())
        by_text = {text.strip(): own for own in known for text in (as_text(own), as_text(as_key(own)))}
        texts = {label: as_text(as_key(label)).strip() for label in set(column.unique().tolist()) - known}
        if meant := {label: by_text[text] for label, text in texts.items() if text in by_text}:
            column = column.astype(object).map(lambda label: meant.get(label, label))
        return column.astype(object) if has_labels(fitted) else column
    kind = fitted.dtype.kind
    try:
        if (column.dtype.kind in "mM") != (kind in "mM") and column.dtype.kind != "O":
            raise TypeError
        if kind != "M":
            return pd.to_timedelta(column) if kind == "m" else pd.to_numeric(column)
        dates: Any = pd.to_datetime(column, format="ISO8601").dt
        return dates.tz_localize(fitted.dt.tz) if dates.tz is None else dates.tz_convert(fitted.dt.tz)
    except (TypeError, ValueError):
        what = {"M": "dates, such as '2024-01-31'", "m": "durations"}.get(kind, "numbers")
        raise TypeError(f"Column {name!r} was fitted as {what}, but holds {show(column.iloc[0])}.") from None


def read_new_rows(new_data: Table, design: Design, with_groups: bool = True) -> tuple[pd.DataFrame, pd.Index]:
    """New rows' columns, in the form that `Design.at` takes, and the rows' labels."""
    covariates = design.formula.covariates
    wanted = design.formula.columns if with_groups else covariates
    found = _gathered(as_rows(new_data), wanted, "new_data", design.formula)
    if not found.n_rows:
        raise ValueError("`new_data` has no rows.")
    columns, faults = pd.DataFrame(index=range(found.n_rows)), Faults(found.n_rows)
    index = columns.index if found.index is None else found.index
    for name, given in zip(wanted, found.groups, strict=True):
        column = _typed(given, name in covariates)
        if column.isna().any():
            row = show(index[column.isna().argmax()])
            raise ValueError(f"`new_data` lacks {name!r} in row {row}. Fill it in.{_NEW_GROUP}")
        column = _like_fitted(name, column, design.patterns[name], name in covariates)
        columns[name] = _finite(name, column, faults)
    faults.check(index)
    return columns, index


def pattern_codes(columns: pd.DataFrame) -> Ints:
    """Each row's position among the distinct rows, in order; −1 if it lacks an entry."""
    if not columns.shape[1]:
        return np.zeros(len(columns), np.int64)
    return columns.groupby(list(columns), observed=True).ngroup().fillna(-1).to_numpy(np.int64)
