"""Differences and ratios of quantiles: between groups, between levels, or between values of covariates."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_quantile.compat import Result
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.results.blocks import Columns, blocks_of, join_blocks
from pymc_quantile.results.contrast_sides import Side, compare, regression_side, sides_of
from pymc_quantile.results.coupling import follow_values
from pymc_quantile.results.estimates import tail_probability
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.printing import answer_table
from pymc_quantile.results.reading import read_posterior
from pymc_quantile.results.regressions import RegressionResult, refuse_unused, regression_of
from pymc_quantile.results.selection import find_levels

_PRINTED = ("mean", "median", "lower", "upper", "prob_greater")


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


def _setting(side: Mapping[Any, Any]) -> dict[Any, Any]:
    return {name: value for name, value in side.items() if name != "tau"}


def _members(posterior: Posterior, side: Any, argument: str) -> Ints:
    if isinstance(side, Mapping):
        return posterior.members(_setting(side), argument)
    is_level = isinstance(side, float) and 0 < side < 1
    return posterior.members(side, argument, f' For a level, write {{"tau": {side}}}.' * is_level)


def _regression_advice(
    posterior: Posterior, named: list[Any], others: list[Any], sides: tuple[Any, Any]
) -> str:
    def term(name: Any) -> str:
        return str(name) if str(name).isidentifier() else f"`{name}`"

    first = ""
    if any(
        isinstance(side, Mapping) and any(map(pd.api.types.is_list_like, side.values())) for side in sides
    ):
        first = 'add a column "side" that says which set each row is in, '
        named, others = ["side"], [*named, *others]
    terms = " + ".join([*map(term, named), *(f"(1|{term(name)})" for name in others)])
    levels = posterior.levels.tolist()
    return (
        f'{first}call pmq.regress("{term(posterior.value_name)} ~ {terms}", frame, '
        f"tau={levels if len(levels) > 1 else levels[0]}) with the same censoring, and contrast its result."
    )


def _check_average(posterior: Posterior, a: Any, b: Any, members: tuple[Ints, Ints]) -> None:
    columns = posterior.group_columns
    named = [name for name in columns if any(isinstance(side, Mapping) and name in side for side in (a, b))]
    others = [name for name in columns if name not in named]
    if posterior.mixing is not None:
        for name, side in (("a", a), ("b", b)):
            if isinstance(side, Mapping) and not _setting(side) and min(map(len, members)) == 1:
                raise ValueError(
                    f"`{name}` names no group, and so would average over groups that were pooled towards one "
                    f'centre. To compare two levels of one group, give each side "tau" and a value for each of '
                    f"{list(columns)}."
                )
        raise ValueError(
            f"This would average over {max(map(len, members))} groups that were pooled towards one centre, which "
            "shrinks the very difference that you ask for. Name one group on each side, with a value for each of "
            f"{list(columns)}. Or {_regression_advice(posterior, named, others, (a, b))}"
        )
    first, second = ({*map(tuple, columns[others].iloc[some].to_numpy())} for some in members)
    if first != second:
        raise ValueError(
            f"`a` and `b` would be averaged over different values of {others}. List the values that both have, "
            f"as in {{{others[0]!r}: [...]}}, on each side."
        )


def _within_groups(
    posterior: Posterior, first: Ints, second: Ints, ci_prob: float, kind: str
) -> Iterator[Columns]:
    """Two levels of every group."""
    rng = np.random.default_rng(0)
    n_samples = 4000 if posterior.draws is None else posterior.draws[..., 0, 0].size
    for rows in blocks_of(len(posterior.groups), n_samples):
        sides = sides_of(posterior.take(np.arange(rows.start, rows.stop)), ci_prob, rng)
        yield compare(sides.take(first[0]), sides.take(second[0]), kind, tail_probability(ci_prob))


def _between_groups(
    posterior: Posterior, a: Any, b: Any, first: Ints, second: Ints, ci_prob: float
) -> tuple[Side, Side]:
    members = _members(posterior, a, "a"), _members(posterior, b, "b")
    if max(map(len, members)) > 1:
        _check_average(posterior, a, b, members)
    needed = np.union1d(*members)
    every = sides_of(posterior.take(needed), ci_prob, np.random.default_rng(0))
    one, other = (
        every.take(at[:, None], np.searchsorted(needed, some)).averaged()
        for at, some in zip((first, second), members, strict=True)
    )
    return one, other


def _in_regression(
    regression: RegressionResult, a: Any, b: Any, first: Ints, second: Ints
) -> tuple[Side, Side]:
    if not isinstance(a, Mapping) or not isinstance(b, Mapping):
        raise TypeError(
            'For a regression, `a` and `b` must be dicts of column values, such as {"arm": "new"}.'
        )
    levels = regression.levels[np.stack([first, second])]
    (one, one_flags), (other, other_flags) = (
        zip(*(regression.quantile_at(_setting(side), float(level)) for level in own), strict=True)
        for side, own in zip((a, b), levels, strict=True)
    )
    # Its levels are separate fits. Two quantiles of different rows are left independent, which errs on the wide side.
    if _setting(a) == _setting(b):
        other = tuple(map(follow_values, one, other, levels.T))
    return regression_side(np.array(one), one_flags), regression_side(np.array(other), other_flags)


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
    ci_prob: float = 0.9,
    tau: ArrayLike | None = None,
    var_name: str | None = None,
) -> pd.DataFrame:
    """The difference or ratio of two quantiles: of two groups, at two levels, or both.

    In a regression, it compares values of the covariates, averaged over the table's other columns. Levels that
    were not drawn jointly are coupled first, with a fixed seed.

    Parameters
    ----------
    idata : InferenceData, DataTree or DataArray
        What `fit`, `regress`, ``pm.sample`` or `quantile_posterior` returned.
    a, b : label or dict
        A group's label, or a dict of column values that may hold ``"tau"``. If both hold only ``"tau"``, each
        group gets a row. A dict that fits several groups is averaged over them, which is refused if they were
        pooled towards one centre.
    kind : {"difference", "ratio"}
        a − b, or a / b.
    ci_prob : float
        The probability of the equal-tailed interval.
    tau : optional
        One level or a list, for a side that names none. All by default.
    var_name : str, optional
        The variable that holds the quantiles, if it is not ``beta`` or ``k``.

    Returns
    -------
    DataFrame
        One row, or one for each level.

        - ``mean``, ``median``, ``sd``, ``lower``, ``upper``: the posterior of the contrast. Where a quantile
          has an open end, so has the contrast: it is infinite, or 0 for a ratio. The other end takes that quantile to
          be no further out than the rows place it. If both quantiles are open on one side, the estimates are NaN.
        - ``prob_greater``: the probability that a is strictly the greater; NaN if open ends hide their order.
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
    source = regression_of(idata) or read_posterior(idata, var_name)
    first, second, runs = _levels_of(source.levels, a, b, tau)
    index = pd.Index([name], name="contrast")
    if runs and len(source.levels) > 1 and (tau is None or np.ndim(tau)):
        index = pd.Index(
            source.levels[second if isinstance(a, Mapping) and "tau" in a else first], name="tau"
        )
    about: dict[str, Any] = {"title": name}
    if isinstance(source, Posterior):
        used, where = np.unique([first, second], return_inverse=True)
        posterior = source if len(used) == len(source.levels) else source.select(tau=source.levels[used])
        first, second = where.reshape(2, -1)
        if kind == "ratio" and posterior.support_names:
            raise ValueError(
                'The values are ordered categories, which have no ratio. Use `kind="difference"` for the number of '
                "steps between them."
            )
        unit = posterior.unit if kind == "difference" else None
        about = {
            "title": f"{posterior.title()}: {name}",
            "unit": unit,
            "binned": posterior.binned,
            "lacks_rows": posterior.data is None,
        }
        if len(posterior.groups) > 1 and not runs and not _setting(a) and not _setting(b):
            columns = join_blocks(_within_groups(posterior, first, second, ci_prob, kind))
            index = posterior.groups
        else:
            columns = compare(*_between_groups(posterior, a, b, first, second, ci_prob), kind, tail)
    else:
        refuse_unused("Leave it out for a regression.", var_name=var_name)
        columns = compare(*_in_regression(source, a, b, first, second), kind, tail)
    if columns.pop("is_free").all():
        raise ValueError(
            "A ratio needs a positive divisor, but the quantile of `b` is zero or may well be negative. "
            'Use `kind="difference"`.'
        )
    return answer_table(pd.DataFrame(columns, index), ci_prob=ci_prob, printed=_PRINTED, **about)
