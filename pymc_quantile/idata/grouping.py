"""The grouping columns as a record holds them: codes for each group, and their values in a form that JSON takes."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_quantile.data.grouping import as_categorical
from pymc_quantile.data.reading.labels import as_text


def _to_json(value: Any) -> Any:
    """Text, numbers and booleans as they are, and others as a list that starts with their kind."""
    if isinstance(value, pd.Timestamp):
        return ["time", value.isoformat(), value.tz and str(value.tz)]
    if isinstance(value, pd.Timedelta):
        return ["duration", value.value]
    if isinstance(value, pd.Period):
        return ["period", str(value), value.freqstr]
    if isinstance(value, pd.Interval):
        return ["interval", _to_json(value.left), _to_json(value.right), value.closed]
    if isinstance(value, tuple):
        return ["tuple", *map(_to_json, value)]
    if isinstance(value, np.generic):
        value = value.item()
    return value if isinstance(value, str | int | float) else as_text(value)


def _time(text: str, zone: str | None) -> pd.Timestamp:
    try:
        return pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)
    except (KeyError, ValueError):  # The zone's name means nothing here, but the text has its offset.
        return pd.Timestamp(text)


def _from_json(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    kind, *parts = value
    readers: dict[str, Any] = {
        "time": _time,
        "duration": lambda nanoseconds: pd.Timedelta(np.timedelta64(nanoseconds, "ns")),
        "period": pd.Period,
        "interval": pd.Interval,
        "tuple": lambda *items: items,
    }
    return readers[kind](*map(_from_json, parts))


def _is_the_labels(grouping: pd.DataFrame, labels: NDArray[Any]) -> bool:
    column = grouping.iloc[:, 0]
    return grouping.shape[1] == 1 and column.equals(pd.Series(labels, index=column.index))


def encode_grouping(
    grouping: pd.DataFrame, labels: NDArray[Any]
) -> tuple[list[dict[str, Any]], NDArray[Any] | None]:
    """A description of each column, and the codes, groups by columns. A column that the labels repeat needs none."""
    if _is_the_labels(grouping, labels):
        return [{"name": _to_json(grouping.columns[0])}], None
    described, codes = [], []
    for name, column in grouping.items():
        coded = as_categorical(column)
        description = {"name": _to_json(name), "values": [_to_json(value) for value in coded.categories]}
        if isinstance(column.dtype, pd.CategoricalDtype):
            description["ordered"] = bool(coded.ordered)
        described.append(description)
        codes.append(coded.codes)
    return described, np.column_stack(codes)


def decode_grouping(
    described: list[dict[str, Any]], codes: NDArray[Any] | None, labels: NDArray[Any]
) -> pd.DataFrame:
    if codes is None:
        return pd.DataFrame({_from_json(described[0]["name"]): labels})
    columns = {}
    for description, own_codes in zip(described, codes.reshape(len(labels), -1).T, strict=True):
        values = pd.Index([_from_json(value) for value in description["values"]], tupleize_cols=False)
        coded = pd.Categorical.from_codes(own_codes, values, description.get("ordered", False))
        is_plain = "ordered" not in description and own_codes.min() >= 0
        columns[_from_json(description["name"])] = values[own_codes] if is_plain else coded
    return pd.DataFrame(columns)
