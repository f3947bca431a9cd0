"""How quantiles differ: between groups, between levels, or between values of covariates."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_quantile.compat import Result
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.results.blocks import join_blocks
from pymc_quantile.results.contrast_sides import compare
from pymc_quantile.results.estimates import tail_probability
from pymc_quantile.results.opening import read_quantiles
from pymc_quantile.results.printing import answer_table
from pymc_quantile.results.quantiles import Labelled, Question
from pymc_quantile.results.selection import find_levels, refuse_unused

_PRINTED = ("mean", "median", "lower", "upper", "prob_greater", "groups")


def _levels_of(known: Floats, a: Any, b: Any, tau: ArrayLike | None) -> tuple[Ints, Ints, bool]:
    """Each row's level on either side, as positions, and whether the rows run over levels."""
    free = np.arange(len(known)) if tau is None else find_levels(known, tau)
    named: list[Any] = [side.get("tau") if isinstance(side, Mapping) else None for side in (a, b)]
    if any(np.ndim(level) for level in named):
        raise ValueError(
            '"tau" in `a` or `b` must be one level. For a row at each of several, pass `tau=[...]`.'
        )
    runs = any(level is None for level in named)
    if not runs:
        refuse_unused("Both `a` and `b` name their own level.", tau=tau)
    first, second = np.broadcast_arrays(
        *(free if level is None else find_levels(known, level) for level in named)
    )
    return first, second, runs


def _without_level(side: Any) -> Any:
    if not isinstance(side, Mapping):
        return side
    return {name: value for name, value in side.items() if name != "tau"}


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
    idata : InferenceData, DataTree or DataArray
        What `fit`, `regress`, ``pm.sample`` or `quantile_posterior` returned.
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
    ci_prob, var_name
        As for `summary`.

    Returns
    -------
    DataFrame
        One row, or one for each category of ``by`` and each level.

        - ``mean``, ``median``, ``sd``, ``lower``, ``upper``: the posterior of the contrast. Where a quantile
          has an open end, so has the contrast: it is infinite, or 0 for a ratio. The other end takes that quantile to
          be no further out than the rows place it. If both quantiles are open on one side, the estimates are NaN.
        - ``prob_greater``: the probability that a is strictly the greater; NaN if open ends hide their order.
        - ``groups``: for sets of groups, how many the larger side was averaged over.
        - The flags of `summary`, from either side. ``unbounded_below`` and ``unbounded_above`` are about the
          contrast's own ends.

    See Also
    --------
    prob_greater, exceedance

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
        raise ValueError(
            'The values are ordered categories, which have no ratio. Use `kind="difference"` for the number of '
            "steps between them."
        )
    first, second, runs = _levels_of(source.levels, a, b, tau)
    levels = source.levels[second if isinstance(a, Mapping) and "tau" in a else first]
    by_level = runs and len(source.levels) > 1 and (tau is None or np.ndim(tau) > 0)
    used, where = np.unique([first, second], return_inverse=True)
    if len(used) < len(source.levels):
        source = source.select(tau=source.levels[used])
    first, second = where.reshape(2, -1)
    index, blocks = source.compare(Question(_without_level(a), _without_level(b), by, first, second, ci_prob))
    columns = join_blocks(compare(one, other, kind, tail) for one, other in blocks)
    if columns.pop("is_free").all():
        raise ValueError(
            "A ratio needs a positive divisor, but the quantile of `b` is zero or may well be negative. "
            'Use `kind="difference"`.'
        )
    table = Labelled(pd.Index([name], name="contrast") if index is None else index, levels, by_level).frame(
        columns
    )
    scale: dict[str, Any] = source.scale | {
        "unit": source.unit if kind == "difference" else None,
        "support_names": None,
    }
    return answer_table(
        table.droplevel("contrast") if index is None and by_level else table,
        title=f"{source.title()}: {name}",
        ci_prob=ci_prob,
        printed=_PRINTED,
        **scale,
    )


def group_spread(
    idata: Result, ci_prob: float = 0.9, *, tau: ArrayLike | None = None, var_name: str | None = None
) -> pd.DataFrame:
    """How much the groups' true quantiles differ, as a standard deviation with an interval.

    For a grouped model it is half the range that holds the middle 68% of the groups. That is their standard deviation
    if they are normal, and an outlying group does not inflate it. For a regression it is the scale of each group
    term, on the link's scale.

    Parameters
    ----------
    idata : InferenceData, DataTree or DataArray
        What `fit`, `regress` or ``pm.sample`` returned.
    ci_prob, tau, var_name
        As for `summary`.

    Returns
    -------
    DataFrame
        One row, or one for each group term and level, with ``mean``, ``median``, ``sd``, ``lower`` and ``upper``.

    See Also
    --------
    plot_mixing, ranks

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
