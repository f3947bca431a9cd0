"""Checks of arguments, which say what is wrong and where. Those of numbers return them as an array."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_quantile.core.compiled import Floats, Ints, Mask

# Probabilities in single precision sum to 1 within this.
PRIOR_SUM_TOLERANCE = 1e-6
_FROM_OTHER_LIBRARIES = {
    **dict.fromkeys(("q", "quantile", "quantiles", "percentile"), "The level is `tau`, between 0 and 1."),
    **dict.fromkeys(("seed", "random_state"), "Write `random_seed`."),
    "data": "The table is `frame`.",
    "censored": "Write `right_censored=` or `left_censored=`, or `event=` if it marks the values that were seen.",
    **dict.fromkeys(
        ("weight", "weights"),
        "Write `count=` for how many times a row was observed, or `survey_weight=` for sampling weights.",
    ),
}


def _numbers(values: ArrayLike, name: str) -> Floats:
    if np.ma.is_masked(values):
        raise ValueError(f"`{name}` has masked entries. Give a number for each.")
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"`{name}` must be a number or an array of numbers, got {values!r:.60}.") from None


def _require(array: Floats, is_good: Mask, name: str, rule: str, remedy: str = "") -> None:
    """Name the first entry that breaks the rule."""
    if not is_good.all():
        position = np.unravel_index(np.argmin(is_good), is_good.shape)
        where = f"{name}[{', '.join(map(str, position))}]" if position else name
        raise ValueError(f"`{name}` must {rule}, but {where} is {array[position]:g}. {remedy}".rstrip())


def _over_support(values: ArrayLike, name: str, n_cells: int | None) -> Floats:
    array = _numbers(values, name)
    if array.ndim == 0 or array.shape[-1] == 0:
        raise ValueError(f"`{name}` needs one entry for each support point on its last axis, got {values!r}.")
    if n_cells is not None and array.shape[-1] != n_cells:
        raise ValueError(
            f"`{name}` has length {array.shape[-1]} on its last axis, but the support has {n_cells} points. "
            "Give one entry for each point."
        )
    return array


def check_tau(tau: ArrayLike) -> Floats:
    """Levels strictly between 0 and 1."""
    levels = _numbers(tau, "tau")
    is_good = (levels > 0) & (levels < 1)
    first = levels.flat[np.argmin(is_good)] if levels.size else 0
    hint = f"For the {first:g}% quantile, write tau={first / 100:g}." if 1 < first < 100 else ""
    _require(levels, is_good, "tau", "lie strictly between 0 and 1", hint)
    return levels


def check_levels(tau: ArrayLike) -> Floats:
    """One level, or a list of distinct ones."""
    levels = check_tau(tau)
    if levels.ndim > 1 or levels.size == 0 or len(np.unique(levels)) < levels.size:
        raise ValueError(f"`tau` must be one level or a list of distinct levels, got {tau!r}.")
    return levels


def check_alpha(alpha: ArrayLike, n_cells: int | None = None, name: str = "alpha") -> Floats:
    """Finite positive concentrations over the support."""
    mass = _over_support(alpha, name, n_cells)
    remedy = "Add a small amount, such as 1 / J, to every entry."
    _require(mass, (mass > 0) & (mass < np.inf), name, "be positive and finite", remedy)
    return mass


def check_prior(
    prior: ArrayLike, n_cells: int | None = None, name: str = "prior", tolerance: float = PRIOR_SUM_TOLERANCE
) -> Floats:
    """Probabilities over the support."""
    weights = _over_support(prior, name, n_cells)
    _require(weights, weights >= 0, name, "hold probabilities, never negative")
    totals = weights.sum(axis=-1)
    bad = ~(np.abs(totals - 1) <= tolerance)
    if bad.any():
        raise ValueError(
            f"`{name}` must sum to 1 over the support, but sums to {totals[bad].flat[0]:.8g}. Divide it by its sum."
        )
    return weights


def check_counts(counts: ArrayLike, name: str = "counts") -> Ints:
    """Whole numbers that are not negative."""
    if type(counts) is np.ndarray and counts.dtype == np.int64 and counts.min(initial=0) >= 0:
        return counts
    array = _numbers(counts, name)
    rule, remedy = "hold counts (whole numbers, never negative)", "`tabulate` turns values into counts."
    _require(array, (array >= 0) & (array < np.inf) & (array == np.floor(array)), name, rule, remedy)
    return array.astype(np.int64)


def check_index(k: ArrayLike, n_cells: int | None, name: str = "k") -> Ints:
    """Positions on the support."""
    array = _numbers(k, name)
    end, last = (np.inf, "J − 1") if n_cells is None else (n_cells, str(n_cells - 1))
    rule = f"be a position on the support, a whole number from 0 to {last}"
    _require(array, (array >= 0) & (array < end) & (array == np.floor(array)), name, rule)
    return array.astype(np.int64)


def check_whole(number: Any, name: str, least: int = 1) -> int:
    """A setting that counts something."""
    if isinstance(number, bool) or not isinstance(number, int | np.integer) or number < least:
        raise ValueError(f"`{name}` must be a whole number, at least {least}, got {number!r}.")
    return int(number)


def check_rows(array: NDArray[Any], n_groups: int, name: str) -> None:
    """An argument over the support has one row, or one for each group."""
    if array.shape[:-1] not in ((), (1,), (n_groups,)):
        raise ValueError(
            f"`{name}` has shape {array.shape}, but the data have {n_groups} groups. "
            "Give one row for all groups, or one for each."
        )


def refuse_unknown(
    function: str, names: Iterable[str], known: Iterable[str], remedies: Mapping[str, str]
) -> None:
    """``remedies`` are for keywords that ``function`` does not take, be they ``known`` or not."""
    remedies = {**_FROM_OTHER_LIBRARIES, **remedies}
    taken = set(known) - {"model", "kwargs", "options", *remedies}
    if unknown := [name for name in names if name not in taken]:
        close = difflib.get_close_matches(unknown[0], taken, 1)
        guess = f"Did you mean `{close[0]}`?" if close else f"See `help(pmq.{function})`."
        raise TypeError(f"`{function}` has no keyword `{unknown[0]}`. {remedies.get(unknown[0], guess)}")
