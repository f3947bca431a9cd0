"""How quantiles differ: between groups, between levels, or between values of covariates."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_quantile.compat import Result
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.results.blocks import ROUNDING, Columns, join_blocks
from pymc_quantile.results.empirical import USUAL_TAIL
from pymc_quantile.results.estimates import order_statistic, tail_probability
from pymc_quantile.results.grouped.quantiles import GroupQuantiles
from pymc_quantile.results.opening import read_quantiles
from pymc_quantile.results.printing import answer_table
from pymc_quantile.results.quantiles import Labelled, Question, Side
from pymc_quantile.results.reading import read_posterior
from pymc_quantile.results.selection import find_levels, refuse_unused


def _combine(a: Floats, b: Floats, kind: str) -> Floats:
    """Equal values, even infinite ones, have a difference of 0 and a ratio of 1."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(a == b, 1.0, a / b) if kind == "ratio" else np.where(a == b, 0.0, a - b)


def _compare(a: Side, b: Side, kind: str, tail: float) -> Columns:
    """The columns of a contrast. ``is_free`` marks a ratio that could be anything."""
    # A divisor that may have either sign leaves a ratio free to be anything.
    is_free = ((order_statistic(b.least, tail) < 0) | ~b.most.any(axis=-1)) & (kind == "ratio")
    points, values = _combine(a.points, b.points, kind), _combine(a.values, b.values, kind)
    corners = [_combine(one, other, kind) for one in (a.least, a.most) for other in (b.least, b.most)]
    lower = order_statistic(np.fmin.reduce(corners), tail)
    upper = order_statistic(np.fmax.reduce(corners), 1 - tail)
    # Two quantiles that are both open have no difference.
    both_open = (a.openness * b.openness > 0).mean(axis=-1)
    with np.errstate(invalid="ignore"):
        mean = np.where(both_open > USUAL_TAIL, np.nan, points.mean(axis=-1))
        sd = np.where(np.isfinite(mean), points.std(axis=-1), np.inf)
    opposite = {"unbounded_below": "unbounded_above", "unbounded_above": "unbounded_below"}
    largest = np.finfo(np.float64).max
    slack = np.where(lower == upper, largest, ROUNDING * np.abs(mean).clip(max=largest))
    columns = {
        "mean": mean,
        "median": np.where(both_open >= 0.5, np.nan, order_statistic(values, 0.5)),
        "sd": sd,
        "lower": np.where(is_free, -np.inf, lower),
        "upper": np.where(is_free, np.inf, upper),
        "prob_greater": a.chance_greater(b),
        **{name: a.flags[name] | b.flags[opposite.get(name, name)] for name in a.flags},
        "mean_outside": ((mean + slack < lower) | (mean > upper + slack)) & ~is_free,
        "is_free": is_free,
    }
    columns["unbounded_below"] = columns.get("unbounded_below", False) | np.isinf(columns["lower"])
    columns["unbounded_above"] = columns.get("unbounded_above", False) | np.isinf(columns["upper"])
    return columns


def _levels_of(known: Floats, a: Any, b: Any, tau: ArrayLike | None) -> tuple[Ints, Ints, bool]:
    """Each row's level on either side, as positions, and whether the rows run over levels."""
    free = np.arange(len(known)) if tau is None else find_levels(known, tau)
    named: list[Any] = [side.get("tau") if isinstance(side, Mapping) else None for side in (a, b)]
    if any(np.ndim(level) for level in named):
        raise ValueError('"tau" in `a` or `b` must be one level. For several, pass `tau=[...]`.')
    runs = any(level is None for level in named)
    if not runs:
        refuse_unused("Both `a` and `b` name their own level.", tau=tau)
    positions = [free if level is None else find_levels(known, level) for level in named]
    first, second = np.broadcast_arrays(*positions)
    return first, second, runs


def _without_level(side: Any) -> Any:
    return {name: own for name, own in side.items() if name != "tau"} if isinstance(side, Mapping) else side


def _name(side: Any) -> str:
    if isinstance(side, Mapping):
        return "(" + ", ".join(f"{name}={value}" for name, value in side.items()) + ")"
    return str(side)


def contrast(
    idata: Result,
    a: Any,
    b: Any,
    kind: Literal["difference", "ratio"] = "difference",
    *,
    by: Hashable = None,
    population: bool = False,
    ci_prob: float = 0.9,
    tau: ArrayLike | None = None,
    var_name: str | None = None,
) -> pd.DataFrame:
    """The difference or ratio of two quantiles: of two groups, at two levels, or both.

    Sets of groups, and values of a regression's covariates, are averaged over the table's other columns. Levels that
    were not drawn jointly are coupled first, with a fixed seed.

    Parameters
    ----------
    idata, ci_prob, var_name
        As for `summary`.
    a, b : label or dict
        A group's label, or a dict of column values that may hold ``"tau"``. If both hold only ``"tau"``, each
        group gets a row. A dict that fits several groups gives their mean, over the values of the other columns
        that both sides have. If fewer than half of those are hidden by censoring, they are left out.
    kind : {"difference", "ratio"}
        a − b, or a / b.
    by : str, optional
        A column. The contrast is then given within each of its categories.
    population : bool
        Whether each side is the quantile of all its groups' values together, in place of that within a group.
    tau : optional
        One level or a list, for a side that names none. All by default.

    Returns
    -------
    DataFrame
        One row, or one for each category of ``by`` and each level, with the estimates and flags of `summary`. Where a
        quantile has an open end, so has the contrast, and if both are open on one side, the estimates are NaN.
        ``prob_greater`` is the probability that a is strictly the greater, or NaN if open ends hide their order.
        For sets of groups, ``groups`` is how many the larger side was averaged over.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"team": ["a"] * 41 + ["b"] * 41, "score": [*range(41), *range(100, 141)]}
    >>> idata = pmq.fit(table, value="score", group="team", tau=[0.25, 0.75], random_seed=1)
    >>> pmq.contrast(idata, "b", "a")["median"].round(-1).to_dict()
    {0.25: 100.0, 0.75: 100.0}
    >>> pmq.contrast(idata, {"tau": 0.75}, {"tau": 0.25})["median"].round(-1).to_dict()
    {'a': 20.0, 'b': 20.0}
    """
    tail = tail_probability(ci_prob)
    if kind not in ("difference", "ratio"):
        raise ValueError(f"`kind` must be 'difference' or 'ratio', got {kind!r}.")
    name = f" {'/' if kind == 'ratio' else '-'} ".join(map(_name, (a, b)))
    source = read_quantiles(idata, var_name, population=population)
    if kind == "ratio" and source.support_names:
        raise ValueError('Ordered categories have no ratio. Use `kind="difference"` to count the steps.')
    first, second, runs = _levels_of(source.levels, a, b, tau)
    levels = source.levels[second if isinstance(a, Mapping) and "tau" in a else first]
    by_level = runs and len(source.levels) > 1 and (tau is None or np.ndim(tau) > 0)
    used, where = np.unique([first, second], return_inverse=True)
    if len(used) < len(source.levels):
        source = source.select(tau=source.levels[used])
    first, second = where.reshape(2, -1)
    index, blocks = source.compare(Question(_without_level(a), _without_level(b), by, first, second, ci_prob))
    columns = join_blocks(_compare(one, other, kind, tail) for one, other in blocks)
    if columns.pop("is_free").all():
        raise ValueError(
            "A ratio needs a positive divisor, but the quantile of `b` is zero or may well be negative. "
            'Use `kind="difference"`.'
        )
    rows = pd.Index([name], name="contrast") if index is None else index
    table = Labelled(rows, levels, by_level).frame(columns)
    if index is None and by_level:
        table = table.droplevel("contrast")
    scale = source.scale | {"unit": source.unit if kind == "difference" else None}
    scale.pop("support_names", None)
    printed = ("mean", "median", "lower", "upper", "prob_greater", "groups")
    return answer_table(table, printed, title=f"{source.title()}: {name}", ci_prob=ci_prob, **scale)


def prob_greater(
    idata: Result, a: Any, b: Any, *, tau: ArrayLike | None = None, var_name: str | None = None
) -> float | pd.Series:
    """The probability that the quantile of group ``a`` is strictly greater than that of group ``b``.

    Two quantiles can sit on the same support point, so this and its reverse may sum to less than 1. The rest
    is the probability of a tie. A result without draws of each group treats the two as independent. It warns
    if `summary` flags either group as ``prior_driven``.

    Parameters
    ----------
    idata, tau, var_name
        As for `summary`, but not a regression.
    a, b
        Two groups, each as its label or as a dict of its values in the grouping columns.

    Returns
    -------
    float or Series
        With several levels, one probability for each. It is NaN if open ends leave the order unknown.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"team": ["a"] * 19 + ["b"] * 19, "score": [*range(19), *range(20, 39)]}
    >>> idata = pmq.fit(table, value="score", group="team", tau=0.5, random_seed=1)
    >>> round(pmq.prob_greater(idata, "b", "a"), 1)
    1.0
    """
    quantiles = GroupQuantiles.of(read_posterior(idata, var_name).select(tau=tau), None, None, False)
    chance = quantiles.chance_greater(a, b)
    if quantiles.by_level:
        return pd.Series(chance, pd.Index(quantiles.levels, name="tau"), name="prob_greater")
    return float(chance[0])


def group_spread(
    idata: Result, ci_prob: float = 0.9, *, tau: ArrayLike | None = None, var_name: str | None = None
) -> pd.DataFrame:
    """How much the groups' true quantiles differ, as a standard deviation with an interval.

    For a grouped model it is half the range that holds the middle 68% of the groups. That is their standard deviation
    if they are normal, and an outlying group does not inflate it. For a regression it is the scale of each group
    term, on the link's scale.

    Parameters
    ----------
    idata, ci_prob, tau, var_name
        As for `summary`.

    Returns
    -------
    DataFrame
        One row, or one for each group term and level, with ``mean``, ``median``, ``sd``, ``lower`` and ``upper``.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> idata = pmq.fit(pmq.load_flights(), value="arr_delay", group="dest", random_seed=1)
    >>> bool(2 < pmq.group_spread(idata)["median"].item() < 9)
    True
    """
    quantiles = read_quantiles(idata, var_name, tau=tau)
    index, columns = quantiles.spread(ci_prob)
    table = Labelled(index, quantiles.levels, quantiles.by_level).frame(columns)
    return answer_table(table, title=f"sd between groups of the {quantiles.title()}", ci_prob=ci_prob)
