"""Units for durations. They are read as nanoseconds and expressed in one unit once all have been seen."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

NANOSECONDS = {"nanoseconds": 1.0, "microseconds": 1e3, "milliseconds": 1e6, "seconds": 1e9}
NANOSECONDS |= {"minutes": 60e9, "hours": 3600e9, "days": 86400e9, "weeks": 604800e9}
_SHORT = dict(zip(("ns", "us", "ms", "s", "min", "h", "d", "w"), NANOSECONDS, strict=True))
_AUTOMATIC = [unit for unit in NANOSECONDS if unit != "weeks"]


def to_nanoseconds(entries: pd.Series) -> NDArray[np.float64]:
    """Durations of any resolution as floats, with NaN for the missing."""
    ticks: NDArray[Any] = entries.to_numpy(dtype=getattr(entries.dtype, "numpy_dtype", entries.dtype))
    tick = NANOSECONDS[_SHORT[np.datetime_data(ticks.dtype)[0]]]
    return np.where(np.isnat(ticks), np.nan, ticks.view(np.int64) * tick)


def count_by_unit(nanoseconds: NDArray[np.float64], weight: NDArray[np.int64]) -> NDArray[Any]:
    """For each unit, how many durations fill it but not the next. Counts add up across batches."""
    sized = np.isfinite(nanoseconds) & (nanoseconds != 0)
    sizes = [NANOSECONDS[unit] for unit in _AUTOMATIC[1:]]
    units = np.searchsorted(sizes, np.abs(nanoseconds[sized]), side="right")
    return np.bincount(units, weight[sized], len(_AUTOMATIC))


def choose_unit(unit: str | None, counts: Any) -> str:
    """The full name of the unit asked for, or else the largest unit that the median duration fills."""
    if unit is None:
        median = np.searchsorted(np.cumsum(counts), counts.sum() / 2, side="right")
        return _AUTOMATIC[median] if counts.any() else "seconds"
    name = unit.lower()
    for candidate in (_SHORT.get(name), name, name + "s"):
        if candidate in NANOSECONDS:
            return candidate
    raise ValueError(f"`unit` for durations must be one of {', '.join(NANOSECONDS)}; got {unit!r}.")
