"""From the labels and levels that a user names to positions."""

import difflib
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Labels
from pymc_quantile.core.checks import check_levels
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.data.reading.labels import arrange_groups
from pymc_quantile.data.tabulation import Tabulation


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
        raise ValueError(f"`{argument}` is empty. Name at least one group, or leave it out.")
    return index.tolist()


def _spelt(label: Any) -> str:
    """The text that `tabulate` makes of a label."""
    return str(arrange_groups((), [label]).labels[0])


def locate(known: pd.Index, labels: list[Any]) -> Ints:
    """Each label's position, or −1. Dates may be given as text, and a group of several columns as a tuple."""
    if isinstance(known, pd.DatetimeIndex):
        labels = [pd.to_datetime(str(label), errors="coerce") for label in labels]
    elif pd.api.types.is_string_dtype(known):
        labels = [label if isinstance(label, str) or label is None else _spelt(label) for label in labels]
    return known.get_indexer(pd.Index(labels, tupleize_cols=False))


def find_groups(known: pd.Index, groups: Labels, remedy: str = "") -> Ints:
    """The positions of one group or of several; an unknown one is an error."""
    labels = as_labels(groups, "groups")
    positions = locate(known, labels)
    if (positions < 0).any():
        label = labels[np.argmax(positions < 0)]
        names = {str(name).casefold(): name for name in known[:10_000].tolist()}
        close = difflib.get_close_matches(str(label).casefold(), names, n=1)
        hint = f"Did you mean {names[close[0]]!r}?" if close else f"They begin {known[:3].tolist()}."
        raise ValueError(f"{label!r} is not among the fitted groups of {known.name!r}. {hint}{remedy}")
    return positions


def find_levels(known: Floats, tau: ArrayLike) -> Ints:
    """The positions of one level or of several; one that was not fitted is an error."""
    wanted = np.atleast_1d(check_levels(tau))
    if np.isnan(known).any():
        raise ValueError("This result does not record its level. Leave `tau` out.")
    matches = np.isclose(wanted[:, None], known, rtol=1e-9, atol=0)
    if not matches.any(axis=1).all():
        raise ValueError(
            f"`tau` asks for {wanted[~matches.any(axis=1)][0]:g}, but the fitted levels are "
            f"{np.array2string(known, threshold=12, separator=', ')}."
        )
    return matches.argmax(axis=1)


def take_groups(data: Tabulation, positions: Ints | slice) -> Tabulation:
    """The data of the groups at these positions."""
    groups, new_position = data.groups[positions], np.full(len(data.groups), -1)
    new_position[positions] = np.arange(len(groups))
    rows = data.censored.take(np.flatnonzero((new_position >= 0)[data.censored.group]))
    return replace(
        data,
        counts=data.counts[positions],
        groups=groups,
        censored=replace(rows, group=new_position[rows.group]),
    )
