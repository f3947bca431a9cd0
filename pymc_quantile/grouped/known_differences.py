"""Noticing that groups differ by one of their grouping columns, which pooling them all alike would shrink away."""

from collections.abc import Hashable

import numpy as np
from scipy.special import fdtrc, ndtri

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.warning import warn_user

_FALSE_ALARMS = 0.02
# Pooling does no harm if a typical group keeps this share of its own difference from the rest.
_MOSTLY_KEPT = 0.8
_MOST_COMMON_LEVELS = 5
_SWEEPS = 10


def _group_scores(data: Tabulation) -> tuple[Floats, float]:
    """Each group's mean normal score, and the variance within groups. A censored row takes the middle of its ranks."""
    rows, n_groups = data.censored, len(data.groups)
    totals = data.counts.sum(axis=0) + np.bincount(
        (rows.first + rows.last) // 2, rows.weight, len(data.support)
    )
    ranks = (np.append(0, totals.cumsum()) + 0.5) / (totals.sum() + 1)
    exact = ndtri((ranks[1:] + ranks[:-1]) / 2)
    censored = ndtri((ranks[rows.first] + ranks[rows.last + 1]) / 2)
    sums, squares = (
        data.counts @ exact**power + np.bincount(rows.group, rows.weight * censored**power, n_groups)
        for power in (1, 2)
    )
    means = sums / np.maximum(data.n_rows, 1e-300)
    # With no group of two rows, all the variance may lie within groups.
    freedom = np.maximum(data.n_rows - 1, 0).sum()
    return means, ((squares - sums * means).sum() + squares.sum() / totals.sum()) / (freedom + 1)


def _left_over(means: Floats, weights: Floats, columns: list[Ints]) -> float:
    """The weighted sum of squares about an additive fit."""
    residual = means - np.average(means, weights=weights)
    for codes in columns * _SWEEPS:
        residual = residual - (np.bincount(codes, weights * residual) / np.bincount(codes, weights))[codes]
    return float(weights @ residual**2)


def _chance(means: Floats, weights: Floats, column: Ints, others: list[Ints]) -> float:
    """The p-value of an F test of one column, given the others."""
    freedom = len(means) - 1 - sum(codes.max() for codes in (column, *others))
    if freedom < 1 or column.max() == 0:
        return 1.0
    without, within = (_left_over(means, weights, columns) for columns in (others, [*others, column]))
    ratio = max(without - within, 0.0) / column.max() / max(within / freedom, 1e-300)
    return float(fdtrc(column.max(), freedom, ratio))


def _in_formula(name: Hashable) -> str:
    return str(name) if str(name).isidentifier() else f"`{name}`"


def warn_if_a_column_matters(data: Tabulation, tau: Floats) -> None:
    """For a fit that pools all groups towards one centre."""
    filled = data.n_rows > 0
    if data.group_columns.shape[1] < 2 or filled.sum() < 4:
        return
    means, within = _group_scores(data)
    means, errors = means[filled], within / data.n_rows[filled]
    between = max(means.var(ddof=1) - errors.mean(), 0.0)
    if within <= 0 or np.median(between / (between + errors)) > _MOSTLY_KEPT:
        return
    codes = {name: np.unique(data.codes(name)[filled], return_inverse=True)[1] for name in data.group_columns}
    weights, chances = 1 / (between + errors), {}
    for name, own in codes.items():
        others = [other for other in codes.values() if other is not own]
        chances[name] = min(_chance(means, weights, own, given) for given in ([], others))
    # Of the columns that matter, one with few levels is the likeliest to be what is compared.
    found = [name for name, chance in chances.items() if chance < _FALSE_ALARMS / len(codes)]
    if not found:
        return
    name = min(found, key=lambda name: codes[name].max())
    terms = []
    for column, own in sorted(codes.items(), key=lambda item: item[1].max()):
        if own.max() >= _MOST_COMMON_LEVELS:
            terms.append(f"(1|{_in_formula(column)})")
        elif own.max() > 0:
            is_number = data.group_columns[column].dtype.kind in "iuf"
            terms.append(f"C({_in_formula(column)})" if is_number else _in_formula(column))
    formula = f"{_in_formula(data.value_name)} ~ {' + '.join(terms)}"
    warn_user(
        f"The groups differ by {name!r}, but `fit` pools them all towards one centre, which shrinks those differences. "
        f'To estimate them, use `pmq.regress("{formula}", frame, tau={tau.tolist()})`, with the same keywords for '
        "censoring and weights."
    )
