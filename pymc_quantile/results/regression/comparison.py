"""`compare`: which model best predicts the quantile of rows that it has not seen."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from pymc_quantile.compat import Result
from pymc_quantile.core.compiled import Floats, Ints, as_floats
from pymc_quantile.core.tilted import check_loss
from pymc_quantile.idata.conditional_rows import LeftOut, draws_for, fill_in, leave_out, read_rows
from pymc_quantile.idata.regression_draws import TiltedLaw
from pymc_quantile.results.blocks import blocks_of
from pymc_quantile.results.regression.fitted import Fitted, Level, read_fitted


def _left_out_at(fitted: Fitted, level: Level) -> LeftOut:
    table, predicted, filled = fitted.table, [], []
    for block in blocks_of(len(table.rows.pattern), len(level.parameters.samples)):
        rows, recorded = table.widened.take(block), table.rows.take(block)
        law = level.law(fitted.design.matrices.take(rows.pattern))
        if not isinstance(law, TiltedLaw):
            raise ValueError(
                "`compare` cannot score a regression that an earlier release fitted. Fit it again."
            )
        predicted.append(leave_out(*law, table.on_lattice(law.quantile), rows))
        filled.append(table.on_lattice(fill_in(*law, rows)[:, recorded.lower < recorded.upper]))
    rows = table.rows.mapped(lambda bound: np.where(np.isinf(bound), bound, table.in_units(bound)))
    return LeftOut(level.tau, rows, np.concatenate(predicted), np.hstack(filled), fitted.design.patterns)


def _left_out(idata: Result) -> list[LeftOut]:
    if (attached := read_rows(idata)) is not None:
        return [attached[0]]
    fitted = read_fitted(idata)
    levels = fitted.select(None, min(fitted.n_samples, draws_for(len(fitted.table.rows.pattern))))
    return sorted((_left_out_at(fitted, level) for level in levels), key=lambda own: own.tau)


def _value_codes(values: Floats) -> Ints:
    """One code for values that differ only by the rounding error of a link."""
    distinct, position = np.unique(np.nan_to_num(values, posinf=1e300, neginf=-1e300), return_inverse=True)
    return np.cumsum(np.append(0, np.diff(distinct) > 1e-12 * np.abs(distinct[1:])))[position]


def _matched(models: Mapping[Hashable, LeftOut]) -> list[Ints]:
    """For each model's rows, a code that they share with the same rows in the others.

    A regression keeps its rows in an order of its own, so they are known by their values and shared columns.
    """
    first, *others = everything = list(models.values())
    if all(
        np.array_equal(first.rows[:3], other.rows[:3]) and "quantile" in other.covariates
        for other in everything
    ):
        return [first.rows.pattern] * len(models)
    shared = [name for name in first.covariates if all(name in other.covariates for other in others)]
    shared = [name for name in shared if name != "quantile"]
    keys = pd.concat(
        [own.covariates[shared].iloc[own.rows.pattern].astype(object) for own in everything],
        ignore_index=True,
    )
    lower, upper = np.hstack([np.array(own.rows[1:3]) for own in everything])
    by_value = [_value_codes(as_floats(np.where(np.isinf(upper), lower, upper))), lower < upper]
    starts = np.cumsum([len(other.rows.pattern) for other in everything])[:-1]
    # Two tables may give one name to different columns, which then cannot tell the rows apart.
    for columns in ([keys[name] for name in shared], []):
        codes = np.split(keys.groupby([*by_value, *columns], sort=False).ngroup().to_numpy(), starts)
        if all(np.array_equal(np.unique(own), np.unique(codes[0])) for own in codes):
            return codes
    raise ValueError(_OTHER_ROWS)


_OTHER_ROWS = (
    "These results were fitted to different rows, so their losses cannot be compared. Fit each to the same values, "
    'after dropping the rows that any of them lacks. For logarithms use `link="log"`.'
)


def _scores(models: Mapping[Hashable, LeftOut]) -> pd.DataFrame:
    codes = _matched(models)
    sizes = [np.bincount(own, model.rows.weight) for own, model in zip(codes, models.values(), strict=True)]
    # Survey weights are scaled by each formula in its own way.
    if all(not (size % 1).any() for size in sizes) and not all(
        np.array_equal(size, sizes[0]) for size in sizes
    ):
        raise ValueError(_OTHER_ROWS)
    # Every model is scored against the same stand-ins for an incomplete row, drawn from all models alike.
    pooled = []
    for own, model in zip(codes, models.values(), strict=True):
        is_open = model.rows.lower < model.rows.upper
        pooled.append(model.filled[:, np.unique(own[is_open], return_index=True)[1]])
    stand_ins, means, variances = np.vstack(pooled), [], []
    for own, size, model in zip(codes, sizes, models.values(), strict=True):
        is_open = model.rows.lower < model.rows.upper
        losses = check_loss(model.tau, np.where(is_open, 0.0, model.rows.lower) - model.predicted)
        values = stand_ins[:, np.unique(own[is_open], return_inverse=True)[1]]
        losses[is_open] = check_loss(model.tau, values - model.predicted[is_open]).mean(axis=0)
        means.append(np.bincount(own, model.rows.weight * losses) / np.maximum(size, 1e-300))
        variances.append(
            np.bincount(own, model.rows.weight * (losses - means[-1][own]) ** 2).sum() / size.sum()
        )
    shares = sizes[0] / sizes[0].sum()
    loss = np.array(means) @ shares
    best = int(loss.argmin())
    away = np.array(means) - means[best]
    variance = (away - (away @ shares)[:, None]) ** 2 @ shares + variances + variances[best]
    columns = {"loss": loss, "difference": away @ shares, "se": np.sqrt(variance / sizes[0].sum())}
    columns["se"][best] = 0.0
    return pd.DataFrame(columns, pd.Index(list(models), name="name", tupleize_cols=False)).sort_values("loss")


def compare(results: Mapping[Hashable, Result]) -> pd.DataFrame:
    """Rank models by how well they predict the quantile of a row that is left out, with no refit.

    The score is the pinball loss, ρ(y − q) = (y − q)(τ − 1[y < q]), in the values' units. Each row is left out by
    importance sampling. A censored row is scored against values that all the models fill in together.

    Parameters
    ----------
    results : dict
        Names, and results for the same rows and levels: of `regress`, or of a model with a `ConditionalQuantile`
        after `attach`.

    Returns
    -------
    DataFrame
        Indexed by name, and with several levels by ``tau`` too, with the best model first. It has the mean ``loss``
        of a row, its ``difference`` from the best at that level, and the standard error ``se`` of that difference.

    See Also
    --------
    regress, check_regression

    Examples
    --------
    >>> import numpy as np, pymc_quantile as pmq
    >>> x = np.linspace(0, 3, 200)
    >>> table = {"x": x, "y": x + np.random.default_rng(1).normal(size=200)}
    >>> fits = {text: pmq.regress(text, table, random_seed=1) for text in ("y ~ 1", "y ~ x")}
    >>> list(pmq.compare(fits).index)
    ['y ~ x', 'y ~ 1']
    """
    if not isinstance(results, dict) or len(results) < 2:
        raise TypeError('`results` must be a dict of two or more, such as {"line": one, "curve": other}.')
    by_name = {name: _left_out(idata) for name, idata in results.items()}
    levels = {name: [model.tau for model in models] for name, models in by_name.items()}
    if len({tuple(np.round(own, 12)) for own in levels.values()}) > 1:
        raise ValueError(
            f"The results must have the same levels, but have {levels}. Fit them with the same `tau`."
        )
    if any(np.isfinite(models[0].rows.entry).any() for models in by_name.values()):
        raise ValueError(
            "With delayed entry the rows are no fair sample of the values, so their pinball loss would favour "
            "quantiles that are too high. Use `check_regression`."
        )
    tables = {
        models[0].tau: _scores(dict(zip(by_name, models, strict=True)))
        for models in zip(*by_name.values(), strict=True)
    }
    if len(tables) == 1:
        return next(iter(tables.values()))
    table = pd.concat(tables, names=["tau"]).swaplevel()
    return table.loc[list(table["loss"].groupby("name").sum().sort_values().index)]
