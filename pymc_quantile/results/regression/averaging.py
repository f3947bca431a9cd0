"""The quantile with some columns set, averaged over the table's rows: what contrasts and plots show."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.core.compiled import Floats, Mask, as_floats
from pymc_quantile.data.reading.columns import check_name
from pymc_quantile.data.reading.faults import show
from pymc_quantile.formulas.columns import pattern_codes, read_new_rows
from pymc_quantile.idata.regression_table import on_link
from pymc_quantile.results.blocks import ENOUGH_DRAWS, Columns, blocks_of
from pymc_quantile.results.coupling import couple_values
from pymc_quantile.results.open_ends import USUAL_TAIL, Reach
from pymc_quantile.results.quantiles import Comparison, Question, Side
from pymc_quantile.results.regression.fitted import Fitted, Level
from pymc_quantile.results.regression.rows import Rows

# A contrast is averaged over at most this many of the table's rows. A population's costs more, so it has fewer.
_MOST_AVERAGED, _POPULATION_ROWS = 4000, 100


def columns_of(fitted: Fitted, population: bool) -> list[str]:
    """The columns that a setting may name."""
    return fitted.design.formula.covariates if population else fitted.design.formula.columns


def other_columns(
    fitted: Fitted, names: list[str], most: int, within: Mask | bool = True
) -> tuple[pd.DataFrame, Floats]:
    """At most so many distinct rows of these columns, and the share of the table that each stands for."""
    columns = fitted.design.patterns[names]
    codes = pattern_codes(columns)
    weight = as_floats(np.bincount(codes, fitted.table.shares * within))
    first = np.unique(codes, return_index=True)[1][weight > 0]
    weight = weight[weight > 0] / weight.sum()
    if len(first) > most:
        first, weight = np.random.default_rng(0).choice(first, most, p=weight), np.full(most, 1 / most)
    return columns.iloc[first].reset_index(drop=True), weight


def rows_with(fitted: Fitted, others: pd.DataFrame, setting: Mapping[str, Any], population: bool) -> Rows:
    columns = others.assign(**setting)
    if columns.shape[1]:
        columns, _ = read_new_rows(columns, fitted.design, with_groups=not population)
    return Rows.new(fitted, columns, population)


def averaged(
    rows: Rows, weight: Floats, levels: list[Level], wanted: Floats, on_lattice: bool = True
) -> tuple[Floats, Reach, Columns]:
    """(level, 1, draw) averages in the values' units, with the reach and the flags that most of the rows have."""
    total, margins = np.zeros((len(wanted), 1, len(levels[0].parameters.samples))), []
    for block in blocks_of(len(weight), len(levels) * total.shape[-1]):
        part = rows.take(block)
        quantiles = part.quantiles(levels, wanted)
        total[:, 0] += weight[block] @ part.in_units(quantiles, on_lattice)
        margins.append(part.margins(wanted, quantiles.mean(axis=-1)))
    typical = np.quantile(
        np.concatenate(margins, axis=-1), 0.5, axis=-1, weights=weight, method="inverted_cdf"
    )
    middle = on_link(
        np.maximum(total, np.finfo(np.float64).tiny) if rows.fitted.table.link == "log" else total,
        rows.fitted.table.link,
    )
    return total, *rows.reach(wanted, middle.mean(axis=-1), typical[..., None])


def _check_setting(fitted: Fitted, setting: Any, population: bool) -> None:
    if not isinstance(setting, Mapping):
        raise TypeError(
            'For a regression, `a` and `b` must be dicts of column values, such as {"arm": "new"}.'
        )
    for name, value in setting.items():
        check_name(
            name,
            columns_of(fitted, population),
            "contrast",
            "the formula's covariates" if population else "the formula",
        )
        if not pd.api.types.is_scalar(value) or pd.isna(value):
            raise TypeError(f"Give one value for {name!r}, got {value!r:.60}.")


def _side(
    fitted: Fitted,
    levels: Floats,
    setting: Mapping[str, Any],
    within: Mask | bool,
    population: bool,
    couples: bool,
) -> Side:
    others = [name for name in columns_of(fitted, population) if name not in setting]
    columns, weight = other_columns(
        fitted, others, _POPULATION_ROWS if population else _MOST_AVERAGED, within
    )
    rows = rows_with(fitted, columns, setting, population)
    for factor, (name, *rest) in fitted.design.formula.factors.items():
        if not population and not rest and rows.at.codes[factor][0] >= len(fitted.design.groups[factor]):
            raise ValueError(
                f"No row has {factor} = {show(setting[name])}. For a new group use `predict_quantile`."
            )
    drawn = fitted.select(None, min(ENOUGH_DRAWS, fitted.n_samples) if population else None)
    draws, reach, flags = averaged(rows, weight, drawn, levels)
    draws = couple_values(draws, levels) if couples else draws
    side = Side.of(draws, draws, reach, {"prior_driven": np.zeros((len(levels), 1), bool)})
    # The average may be bounded although it takes in a hidden part.
    for (name, flag), bound in zip(flags.items(), (side.least, side.most), strict=True):
        side.flags[name] = flag & ((bound != draws).mean(axis=-1) > USUAL_TAIL)
    return side


def compare_settings(fitted: Fitted, levels: Floats, question: Question, population: bool) -> Comparison:
    a, b, by, first, second, _ = question
    for setting in (a, b):
        _check_setting(fitted, setting, population)
    index, parts = None, [True]
    if by is not None:
        free = [name for name in columns_of(fitted, population) if name not in a and name not in b]
        check_name(by, free, "by", "the rest of the formula")
        codes, categories = pd.factorize(fitted.design.patterns[by], sort=True)
        if by in fitted.design.numeric and len(categories) > _POPULATION_ROWS:
            raise ValueError(
                f"`by` has {len(categories):,} values. Give each side one value of {by!r} instead."
            )
        index, parts = pd.Index(categories, name=by), [codes == code for code in range(len(categories))]
    # Levels that were fitted apart are coupled for one setting. For two they stay apart, which errs on the wide side.
    couples = not fitted.is_joint and a == b

    def blocks() -> Iterator[tuple[Side, Side]]:
        for within in parts:
            one = _side(fitted, levels, a, within, population, couples)
            other = one if a == b else _side(fitted, levels, b, within, population, couples)
            yield one.take(first), other.take(second)

    return Comparison(index, blocks())
