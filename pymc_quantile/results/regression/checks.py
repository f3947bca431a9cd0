"""Whether the rows bear a fit out: the share of them below its quantile, and its loss on rows that are left out."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import scipy

from pymc_quantile.compat import Result
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.tilted import check_loss
from pymc_quantile.data.reading.faults import listing
from pymc_quantile.formulas.columns import MOST_NUMBERED_LABELS
from pymc_quantile.idata.attachment import LeftOut, draws_for, read_rows
from pymc_quantile.idata.regression_table import excess_below
from pymc_quantile.results.blocks import Columns, blocks_of
from pymc_quantile.results.quantiles import Labelled
from pymc_quantile.results.regression.fitted import Fitted, read_fitted
from pymc_quantile.warning import warn_user

# A numeric column is checked by fifths, unless its values are so few that they may be labels.
_N_BINS = 5
# The shares average 100 draws, and fewer of the narrow posterior that many rows give.
_ROWS_TIMES_DRAWS = 2_000_000
# A share is clearly off if chance would give so large a miss anywhere in one fit of a hundred, and if the miss
# matters: it is this share of a single row's standard deviation, such as 0.04 at the median.
_FALSE_ALARMS, _LEAST_MISS = 0.01, 0.08
# A pattern with this many rows is checked by itself, and its own rows lead in its predictions.
LARGE_PATTERN = 50
_OTHER_ROWS = (
    "These results were fitted to different rows, so their losses cannot be compared. Fit each to the same values, "
    'after dropping the rows that any of them lacks. For logarithms use `link="log"`.'
)


def _pattern_excess(fitted: Fitted, tau: float) -> Floats:
    """How many more than τ of each pattern's rows lie below its quantile, on average over some draws."""
    rows, given, matrices = fitted.table.widened, fitted.table.rows, fitted.design.matrices
    [level] = fitted.select(tau, int(np.clip(_ROWS_TIMES_DRAWS // len(rows.pattern), 8, 100)))
    quantiles = level.quantiles(matrices)
    lowest, middle, highest = (pick(quantiles, axis=0)[rows.pattern] for pick in (np.min, np.median, np.max))
    excess = (rows.upper <= lowest) - tau
    doubtful = np.flatnonzero((rows.upper > lowest) & (rows.lower < highest) | np.isfinite(rows.entry))
    for block in blocks_of(len(doubtful), len(level)):
        part = rows.take(doubtful[block])
        law = level.law(matrices.take(part.pattern), quantiles[:, part.pattern])
        excess[doubtful[block]] = excess_below(law, part)
    # A large pattern follows its own rows, which cannot say how the bucket that holds its quantile is split.
    is_bucket = (given.lower < given.upper) & np.isfinite(given.lower) & np.isfinite(given.upper)
    holds = (rows.lower <= middle) & (middle <= rows.upper)
    is_free = is_bucket & holds & (rows.sizes >= LARGE_PATTERN)[rows.pattern] & ~np.isfinite(rows.entry)
    placed, free = (np.bincount(rows.pattern, rows.weight * part) for part in (excess * ~is_free, is_free))
    return np.clip(0, placed - tau * free, placed + (1 - tau) * free)


def _judged(excess: Floats, n_rows: Floats, tau: float) -> Columns:
    """For some sets of rows: the share below the quantile, and whether that is clearly another than τ."""
    below, whole = tau * n_rows + excess, np.ceil(n_rows)
    binom = scipy.stats.binom  # loaded on first use, as it is slow to import
    chance = 2 * np.minimum(binom.cdf(np.ceil(below), whole, tau), binom.sf(np.floor(below) - 1, whole, tau))
    matters = np.abs(excess) > _LEAST_MISS * np.sqrt(tau * (1 - tau)) * n_rows
    return {
        "share_below": np.clip(tau + excess / n_rows, 0, 1),
        "standard_error": np.sqrt(tau * (1 - tau) / n_rows),
        "off": (chance * len(chance) < _FALSE_ALARMS) & matters,
    }


def _bins(column: pd.Series, n_rows: Floats) -> tuple[np.ndarray, list[str]]:
    codes, values = pd.factorize(column, sort=True)
    if len(values) <= MOST_NUMBERED_LABELS or column.dtype.kind not in "iufmM":
        return codes, [str(value) for value in values]
    sizes = np.bincount(codes, n_rows)
    bins, _ = pd.factorize(((np.cumsum(sizes) - sizes / 2) / sizes.sum() * _N_BINS).astype(int))
    spans = pd.Series(values).groupby(bins).agg(["min", "max"])
    style = ".4g" if column.dtype.kind in "iuf" else ""
    return bins[codes], [f"{low:{style}} to {high:{style}}" for low, high in spans.itertuples(index=False)]


def pattern_checks(fitted: Fitted, levels: Floats) -> Columns:
    """The columns of a summary that count each pattern's rows, and check its fit."""
    rows = fitted.table.rows
    counts = np.array([rows.sizes, np.bincount(rows.pattern, rows.weight * (rows.lower < rows.upper))])
    sizes, censored = counts if (rows.weight % 1).any() else counts.astype(np.int64)
    found = [_judged(_pattern_excess(fitted, tau), rows.sizes, tau) for tau in levels]
    checks = {name: np.array([own[name] for own in found]) for name in ("share_below", "off")}
    return {"rows": sizes, "censored": censored} | checks


def _share_table(covariates: pd.DataFrame, sizes: Floats, excess: Floats, tau: float) -> pd.DataFrame:
    binned = {"all": (np.zeros(len(covariates), int), ["all"])}
    binned |= {name: _bins(covariates[name], sizes) for name in covariates}
    keys = [(name, label) for name, (_, labels) in binned.items() for label in labels]
    sums = [(np.bincount(codes, sizes), np.bincount(codes, excess)) for codes, _ in binned.values()]
    sizes, excess = np.hstack(sums)
    index = pd.MultiIndex.from_tuples(keys, names=["column", "bin"])
    return pd.DataFrame({"rows": sizes} | _judged(excess, sizes, tau), index)


def check_regression(idata: Result) -> pd.DataFrame:
    """The share of rows below their fitted quantile, by bins of each covariate. It should be τ in all of them.

    A censored row that could lie on either side counts by its chance under the fit, and a tied value by the
    part of its step that lies below. In a pattern of 50 rows or more, the bucket that holds the quantile is split
    in the way that fits best.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `regress` returned, or the result of a model with a `ConditionalQuantile` after `attach`. The latter
        is also checked by bins of the fitted ``quantile``.

    Returns
    -------
    DataFrame
        Indexed by column and bin, and with several levels by ``tau``. It has ``rows``, ``share_below``, the
        ``standard_error`` that chance alone gives that share, and ``off``, which marks a clear miss. A miss calls
        for another term, such as ``bs(x, df=5)`` or an interaction, or for the other link.

    Examples
    --------
    >>> import numpy as np, pymc_quantile as pmq
    >>> x = np.linspace(0, 1, 200)
    >>> table = {"x": x, "y": x + np.random.default_rng(1).normal(size=200)}
    >>> bool(pmq.check_regression(pmq.regress("y ~ x", table, random_seed=1))["off"].any())
    False
    """
    if (attached := read_rows(idata)) is not None:
        (tau, rows, _, _, covariates), excess = attached
        return _share_table(covariates, rows.weight, rows.weight * excess, tau)
    fitted = read_fitted(idata)
    covariates, sizes = fitted.design.patterns[fitted.design.formula.covariates], fitted.table.rows.sizes
    tables = [_share_table(covariates, sizes, _pattern_excess(fitted, tau), tau) for tau in fitted.levels]
    columns = {name: np.array([table[name] for table in tables]) for name in tables[0]}
    return Labelled(tables[0].index, fitted.levels, fitted.by_level).frame(columns)


def warn_of_misfit(idata: Result) -> None:
    """Say which quantiles the rows cannot show, and where they clearly contradict the formula."""
    fitted = read_fitted(idata)
    patterns, sizes = fitted.design.patterns, fitted.table.rows.sizes
    for tau in fitted.levels:
        hiding, excess, large = fitted.hiding(tau), _pattern_excess(fitted, tau), sizes >= LARGE_PATTERN
        hidden = [str(part) for part in hiding.open_terms if np.median(part.excess) > 0]
        if hiding.too_few:
            warn_user(
                f"{sizes.sum():,.0f} rows are too few to show the {tau:g} quantile, so its intervals have open "
                "ends. Choose a level nearer the median."
            )
        elif hidden:
            warn_user(
                f"Censoring leaves the {tau:g} quantile unbounded {listing(hidden)}. Answers have open ends there, "
                "while the stored draws show only the priors. Choose a level that the rows reach."
            )
        table = _share_table(patterns[fitted.design.formula.covariates], sizes, excess, tau)
        if len(misses := table[table["off"]]):
            worst = misses.iloc[((misses["share_below"] - tau).abs() / misses["standard_error"]).argmax()]
            where = "" if worst.name[0] == "all" else " where {} is {}".format(*worst.name)
            warn_user(
                f"The formula does not fit: {worst['share_below']:.0%} of the rows{where} lie below their fitted "
                f"{tau:g} quantile. Try a smooth such as `s(x)`, an interaction or the other link, and see "
                "`check_regression`."
            )
        # Large patterns can disagree with the formula in ways that cancel in every bin.
        elif n_off := _judged(excess[large], sizes[large], tau)["off"].sum():
            warn_user(
                f"The formula does not fit: {n_off:,} of the {large.sum():,} combinations with {LARGE_PATTERN} rows "
                f"or more clearly have another share than {tau:g} below their fitted quantile (see `off` in "
                f"`summary`). Let them differ with an interaction, or with the term `(1|{':'.join(patterns)})`."
            )


def _left_out(idata: Result) -> list[LeftOut]:
    """For each level, rising."""
    if (attached := read_rows(idata)) is not None:
        return [attached[0]]
    if not (fitted := read_fitted(idata)).is_current:
        raise ValueError("`compare` cannot score a regression that an earlier release fitted. Fit it again.")
    table, design, found = fitted.table, fitted.design, []
    n_rows, is_incomplete = len(table.rows.pattern), table.rows.lower < table.rows.upper
    for level in fitted.select(np.sort(fitted.levels), min(fitted.n_samples, draws_for(n_rows))):
        predicted, filled = [], []
        for block in blocks_of(n_rows, len(level)):
            rows = table.widened.take(block)
            law = level.law(design.matrices.take(rows.pattern))
            predicted.append(law.leave_out(table.on_lattice(law.quantile), rows))
            filled.append(table.on_lattice(law.fill_in(rows)[:, is_incomplete[block]]))
        answers = np.hstack(predicted), np.hstack(filled)
        found.append(LeftOut(level.tau, table.rows_in_units, *answers, design.patterns))
    return found


def _matched(models: list[LeftOut]) -> list[Ints]:
    """For each model's rows, a code that they share with the same rows in the others.

    A regression keeps its rows in an order of its own, so they are known by their values and shared columns.
    """
    first = models[0]
    if all(np.array_equal(first.rows[:3], own.rows[:3]) and "quantile" in own.covariates for own in models):
        return [first.rows.pattern] * len(models)
    shared = [name for name in first.covariates if all(name in own.covariates for own in models)]
    shared = [name for name in shared if name != "quantile"]
    tables = [own.covariates[shared].iloc[own.rows.pattern].astype(object) for own in models]
    keys, starts = pd.concat(tables, ignore_index=True), np.cumsum([len(table) for table in tables])[:-1]
    lower, upper = np.hstack([own.rows[1:3] for own in models])
    # Values that differ only by the rounding error of a link get one code.
    bound = np.where(np.isinf(upper), lower, upper)
    distinct, position = np.unique(np.maximum(bound, -1e300), return_inverse=True)
    value = np.cumsum(np.append(0, np.diff(distinct) > 1e-12 * np.abs(distinct[1:])))[position]
    # Two tables may give one name to different columns, which then cannot tell the rows apart.
    for columns in ([keys[name] for name in shared], []):
        alike = keys.groupby([value, lower < upper, *columns], sort=False)
        codes = np.split(alike.ngroup().to_numpy(), starts)
        if all(np.array_equal(np.unique(own), np.unique(codes[0])) for own in codes):
            return codes
    raise ValueError(_OTHER_ROWS)


def _scores(names: list[Hashable], models: list[LeftOut]) -> pd.DataFrame:
    matched = _matched(models)
    coded = [(own, matched[place], own.rows.lower < own.rows.upper) for place, own in enumerate(models)]
    sizes = np.array([np.bincount(codes, model.rows.weight) for model, codes, _ in coded])
    # Survey weights are scaled by each formula in its own way.
    if not (sizes % 1).any() and (sizes != sizes[0]).any():
        raise ValueError(_OTHER_ROWS)
    # Every model is scored against the same stand-ins for an incomplete row, drawn from all models alike.
    filled = [own.filled[:, np.unique(codes[is_open], return_index=True)[1]] for own, codes, is_open in coded]
    stand_ins = np.vstack(filled)
    means, variances = np.empty(sizes.shape), np.empty(len(models))
    for place, ((tau, rows, predicted, _, _), codes, is_open) in enumerate(coded):
        losses = check_loss(tau, np.where(is_open, 0.0, rows.lower) - predicted)
        values = stand_ins[:, np.unique(codes[is_open], return_inverse=True)[1]]
        losses[is_open] = check_loss(tau, values - predicted[is_open]).mean(axis=0)
        means[place] = np.bincount(codes, rows.weight * losses) / np.maximum(sizes[place], 1e-300)
        variances[place] = np.average((losses - means[place, codes]) ** 2, weights=rows.weight)
    shares = sizes[0] / sizes[0].sum()
    best = (loss := means @ shares).argmin()
    away = means - means[best]
    variance = (away - (away @ shares)[:, None]) ** 2 @ shares + variances + variances[best]
    variance[best] = 0.0
    columns = {"loss": loss, "difference": away @ shares, "se": np.sqrt(variance / sizes[0].sum())}
    return pd.DataFrame(columns, pd.Index(names, name="name", tupleize_cols=False)).sort_values("loss")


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
        raise ValueError(f"The results must have the same levels, but have {levels}. Fit them again.")
    if any(np.isfinite(models[0].rows.entry).any() for models in by_name.values()):
        raise ValueError(
            "With delayed entry the rows are no fair sample of the values, so their pinball loss would favour "
            "quantiles that are too high. Use `check_regression`."
        )
    tables = {own[0].tau: _scores(list(results), list(own)) for own in zip(*by_name.values(), strict=True)}
    if len(tables) == 1:
        return next(iter(tables.values()))
    table = pd.concat(tables, names=["tau"]).swaplevel()
    return table.loc[list(table["loss"].groupby("name").sum().sort_values().index)]
