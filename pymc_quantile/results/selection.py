"""Reading the groups, levels, thresholds and values that a user names, and refusing what cannot be used."""

import difflib
import os
from collections.abc import Hashable, Mapping
from contextlib import suppress
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Labels, Table
from pymc_quantile.core.checks import check_levels
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.data.grouping import as_categorical
from pymc_quantile.data.reading.columns import gather, table_columns
from pymc_quantile.data.reading.entries import NANOSECONDS
from pymc_quantile.data.reading.faults import listing
from pymc_quantile.data.reading.labels import as_key, as_text
from pymc_quantile.data.tables import read_table
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.formulas.columns import as_rows
from pymc_quantile.results.quantiles import Labelled


def refuse_near_misses(idata: object) -> None:
    """Give a remedy for what is often passed in place of a result."""
    remedies: dict[Any, str] = {
        str | os.PathLike: "Open a saved result first, with `arviz.from_netcdf(path)`.",
        Tabulation: "Call `pmq.fit(data)` or `pmq.quantile_posterior(data)` first.",
        pd.DataFrame: "Pass the result itself, and not its rows or a table made from it.",
        xr.Dataset: 'Pass the whole result, which `arviz.from_netcdf` opens, or a bootstrap\'s "probability".',
    }
    for kinds, remedy in remedies.items():
        if isinstance(idata, kinds):
            raise TypeError(f"`idata` must be a fitted result, got a {type(idata).__name__}. {remedy}")


def refuse_unused(why: str, **arguments: object) -> None:
    """Refuse the first of these arguments that was given."""
    for name, given in arguments.items():
        if given is not None and given is not False:
            raise ValueError(f"`{name}` cannot be used here. {why}")


def label_index(labels: Any, name: str) -> pd.Index:
    """Labels in a form that a round trip through netCDF does not change."""
    index = pd.Index(labels, name=name, tupleize_cols=False)
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        with suppress(pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
            return index.as_unit("ns")
    return index


def as_labels(labels: Any, argument: str) -> list[Any]:
    """One label or several, as a list without repeats."""
    if isinstance(labels, xr.DataArray | np.ndarray):
        labels = pd.Index(np.atleast_1d(labels))
    several = pd.api.types.is_list_like(labels)
    index = pd.Index(list(labels) if several else [labels], tupleize_cols=False)
    if index.has_duplicates:
        raise ValueError(f"`{argument}` names {index[index.duplicated()].tolist()[0]!r} more than once.")
    if index.empty:
        raise ValueError(f"`{argument}` is empty. Give at least one entry.")
    return index.tolist()


def locate(known: pd.Index, labels: list[Any]) -> Ints:
    """Each label's position, or −1. Dates may be given as text, and a group of several columns as a tuple."""
    if isinstance(known, pd.DatetimeIndex):
        labels = [pd.to_datetime(str(label), errors="coerce") for label in labels]
    elif pd.api.types.is_string_dtype(known):
        keys = (label if isinstance(label, str) else as_key(label) for label in labels)
        labels = [key if isinstance(key, str | None) else as_text(key) for key in keys]
    return known.get_indexer(pd.Index(labels, tupleize_cols=False))


def find_groups(
    known: pd.Index, groups: Labels, remedy: str = "", grouping: pd.DataFrame | None = None
) -> Ints:
    """The positions of one group or of several; an unknown one is an error."""
    labels = as_labels(groups, "groups")
    positions = locate(known, labels)
    if (positions < 0).any():
        label = labels[np.argmax(positions < 0)]
        names = {str(name).casefold(): name for name in known[:10_000].tolist()}
        close = difflib.get_close_matches(str(label).casefold(), names, n=1)
        hint = f"Did you mean {names[close[0]]!r}?" if close else f"They begin {known[:3].tolist()}."
        if grouping is not None and grouping.shape[1] > 1:
            for column in [name for name, values in grouping.items() if label in values.tolist()][:1]:
                hint += f" For the groups with that {column!r}, write {{{column!r}: {label!r}}}."
        if isinstance(groups, tuple) and locate(known, [groups])[0] >= 0:
            hint = f"For the one group {groups!r}, write `groups=[{groups!r}]`."
        raise ValueError(f"{label!r} is not among the fitted groups of {known.name!r}. {hint}{remedy}")
    return positions


def grouping_column(columns: pd.DataFrame, name: Hashable, argument: str) -> pd.Categorical:
    """The column that ``argument`` names, with its values in their own order."""
    if not isinstance(name, Hashable) or name not in columns:
        raise ValueError(f"`{argument}` names {name!r}, but the grouping columns are {list(columns)}.")
    return as_categorical(columns[name])


def match_columns(columns: pd.DataFrame, wanted: Mapping[Hashable, Any], argument: str = "groups") -> Ints:
    """The positions of the groups that have, in each named column, that value or one of those listed."""
    matches = np.ones(len(columns), bool)
    for name, values in wanted.items():
        codes, distinct = pd.factorize(grouping_column(columns, name, argument))
        matches &= np.isin(codes, find_groups(label_index(distinct.tolist(), str(name)), values))
    if not matches.any():
        raise ValueError(f"No fitted group has all of {dict(wanted)}. `summary(by_columns=True)` lists them.")
    return np.flatnonzero(matches)


def find_levels(known: Floats, tau: ArrayLike, argument: str = "tau") -> Ints:
    """The positions of one level or of several; one that was not fitted is an error."""
    wanted = np.atleast_1d(check_levels(tau))
    if np.isnan(known).any():
        raise ValueError("This result does not record its level. Leave `tau` out.")
    matches = np.isclose(wanted[:, None], known, rtol=1e-9, atol=0)
    if not matches.any(axis=1).all():
        raise ValueError(
            f"`{argument}` asks for {wanted[~matches.any(axis=1)][0]:g}, but the fitted levels are "
            f"[{listing([f'{level:g}' for level in known], limit=12)}]. Choose among them, or fit again with it "
            "in `tau`."
        )
    return matches.argmax(axis=1)


def _as_number(threshold: Any, labels: Labelled) -> float:
    """A threshold in the units of the support. A category whose name is a number may be given as that number."""
    if (names := labels.support_names) is not None:
        texts = [str(threshold)]
        if isinstance(threshold, Real):
            texts += [f"{float(threshold):.15g}", str(float(threshold))]
        for text in texts:
            if text in names:
                return float(names.index(text))
        raise ValueError(
            f"`threshold` is {threshold!r:.60}, which is none of the values' categories. Name one of {list(names)}."
        )
    if isinstance(threshold, timedelta | np.timedelta64):
        if labels.unit not in NANOSECONDS:
            raise TypeError("`threshold` is a duration, but the fitted values were not. Give a number.")
        threshold = pd.Timedelta(threshold) / pd.Timedelta(NANOSECONDS[labels.unit])
    if not isinstance(threshold, Real) or np.isnan(float(threshold)):
        raise TypeError(f"`threshold` must be one number in the units of the data, got {threshold!r:.60}.")
    return float(threshold)


def read_thresholds(threshold: Any, labels: Labelled) -> tuple[Floats, pd.Index | None]:
    """(threshold, row) numbers, from one threshold, a list, or a mapping by group. A list also gives its labels."""
    if isinstance(threshold, Mapping | pd.Series):
        positions = locate(labels.groups, list(threshold.keys()))
        by_row = {row: own for row, (_, own) in zip(positions, threshold.items(), strict=True)}
        if missing := [label for row, label in enumerate(labels.groups) if row not in by_row]:
            raise ValueError(
                f"`threshold` has no entry for {missing[0]!r}. Give one for each group, or choose the groups with "
                "`groups=`. For several thresholds in every group, pass a list."
            )
        return np.array([[_as_number(by_row[row], labels) for row in range(len(labels.groups))]]), None
    is_list = pd.api.types.is_list_like(threshold)
    given = as_labels(threshold, "threshold") if is_list else [threshold]
    numbers = np.array([[_as_number(own, labels)] for own in given])
    return numbers.repeat(len(labels.groups), axis=1), pd.Index(given, name="threshold") if is_list else None


def read_new_values(new_data: Table, labels: Labelled) -> tuple[Floats, pd.Index]:
    """The column of values in new rows, in the units that were fitted, and the rows' labels."""
    rows, name = as_rows(new_data), labels.value_name
    if name not in (table_columns(rows) or ()):
        raise ValueError(f"`new_data` must be a table with the values to place, in a column {name!r}.")
    found = gather(rows, {"value": name}, None)
    index = pd.RangeIndex(found.n_rows, name="row") if found.index is None else found.index
    if labels.support_names:
        return np.array([_as_number(own, labels) for own in list(rows[name])]), index
    return read_table(rows, name, unit=labels.unit).lower, index
