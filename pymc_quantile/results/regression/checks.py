"""Whether the rows bear the fit out: the share of them below the fitted quantile."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_quantile.compat import Result
from pymc_quantile.core.compiled import Floats, Mask, as_floats
from pymc_quantile.data.reading.faults import listing
from pymc_quantile.idata.conditional_rows import read_rows
from pymc_quantile.results.blocks import Columns, blocks_of
from pymc_quantile.results.quantiles import Labelled
from pymc_quantile.results.regression.fitted import Fitted, read_fitted
from pymc_quantile.warning import warn_user

_N_BINS = 5
_MOST_VALUES = 12
_ROWS_TIMES_DRAWS = 2_000_000
# A share is clearly off if chance would give so large a miss anywhere in one fit of a hundred, and if the miss
# matters: it is this share of a single row's standard deviation, such as 0.04 at the median.
_FALSE_ALARMS = 0.01
_LEAST_MISS = 0.08
# A pattern with this many rows is checked by itself, and its own rows lead in its predictions.
LARGE_PATTERN = 50


class PatternShares(NamedTuple):
    """For each pattern: its rows, and how many more than τ of them lie below the fitted quantile."""

    rows: Floats
    excess: Floats


def pattern_shares(fitted: Fitted, tau: float) -> PatternShares:
    """Averages over some draws. A row that its bounds do not place counts by its chance under the fit."""
    rows = fitted.table.widened
    matrices = fitted.design.matrices
    n_draws = int(np.clip(_ROWS_TIMES_DRAWS // len(rows.pattern), 8, 100))
    [level] = fitted.select(tau, n_draws)
    quantiles = level.quantiles(matrices)
    lowest, highest = quantiles.min(axis=0)[rows.pattern], quantiles.max(axis=0)[rows.pattern]
    excess = (rows.upper <= lowest) - tau
    doubtful = np.flatnonzero((rows.upper > lowest) & (rows.lower < highest) | np.isfinite(rows.entry))
    for block in blocks_of(len(doubtful), n_draws):
        part = rows.take(doubtful[block])
        law = level.law(matrices.take(part.pattern), quantiles[:, part.pattern])
        lower, upper, entry = map(law.cdf, (part.lower, part.upper, part.entry))
        below = np.clip((tau - lower) / np.maximum(upper - lower, 1e-12), 0, 1)
        expected = np.maximum(tau - entry, 0) / np.maximum(1 - entry, 1e-12)
        excess[doubtful[block]] = (below - expected).mean(axis=0)

    def by_pattern(part: Floats | Mask | float) -> Floats:
        return as_floats(np.bincount(rows.pattern, rows.weight * part))

    n_rows, middle = by_pattern(1.0), np.median(quantiles, axis=0)
    # A large pattern follows its own rows, which cannot say how the bucket that holds its quantile is split.
    given = fitted.table.rows
    is_bucket = (given.lower < given.upper) & np.isfinite(given.lower) & np.isfinite(given.upper)
    holds = (rows.lower <= middle[rows.pattern]) & (middle[rows.pattern] <= rows.upper)
    is_free = is_bucket & holds & (n_rows >= LARGE_PATTERN)[rows.pattern] & ~np.isfinite(rows.entry)
    placed, free = by_pattern(excess * ~is_free), by_pattern(is_free)
    return PatternShares(n_rows, np.clip(0, placed - tau * free, placed + (1 - tau) * free))


def is_off(excess: Floats, n_rows: Floats, tau: float) -> Mask:
    """Which of these sets of rows clearly have another share than τ below the quantile."""
    below = tau * n_rows + excess
    whole = np.ceil(n_rows)
    binom = scipy.stats.binom  # loaded on first use, as it is slow to import
    chance = 2 * np.minimum(binom.cdf(np.ceil(below), whole, tau), binom.sf(np.floor(below) - 1, whole, tau))
    return (chance < _FALSE_ALARMS / len(chance)) & (
        np.abs(excess) > _LEAST_MISS * np.sqrt(tau * (1 - tau)) * n_rows
    )


def _bins(column: pd.Series, n_rows: Floats) -> tuple[np.ndarray, list[str]]:
    codes, values = pd.factorize(column, sort=True)
    if len(values) <= _MOST_VALUES or column.dtype.kind not in "iufmM":
        return codes, [str(value) for value in values]
    sizes = np.bincount(codes, n_rows)
    bins = np.unique(
        ((np.cumsum(sizes) - sizes / 2) / sizes.sum() * _N_BINS).astype(int), return_inverse=True
    )[1]
    spans = pd.Series(values).groupby(bins).agg(["min", "max"])
    style = ".4g" if column.dtype.kind in "iuf" else ""
    return bins[codes], [f"{low:{style}} to {high:{style}}" for low, high in spans.itertuples(index=False)]


def pattern_checks(fitted: Fitted, levels: Floats) -> Columns:
    """The columns of a summary that count each pattern's rows, and check its fit."""
    rows, found = fitted.table.rows, [pattern_shares(fitted, tau) for tau in levels]
    counts = {
        "rows": rows.sizes,
        "censored": np.bincount(rows.pattern, rows.weight * (rows.lower < rows.upper)),
    }
    if not (rows.weight % 1).any():
        counts = {name: part.astype(np.int64) for name, part in counts.items()}
    excess = np.array([shares.excess for shares in found])
    return counts | {
        "share_below": np.clip(levels[:, None] + excess / counts["rows"], 0, 1),
        "off": np.array([is_off(own, rows.sizes, tau) for own, tau in zip(excess, levels, strict=True)]),
    }


def _share_table(patterns: pd.DataFrame, shares: PatternShares, tau: float) -> pd.DataFrame:
    binned = {"all": (np.zeros(len(patterns), int), ["all"])}
    binned |= {name: _bins(patterns[name], shares.rows) for name in patterns}
    keys = [(name, label) for name, (_, labels) in binned.items() for label in labels]
    n_rows, excess = (
        as_floats(np.concatenate([np.bincount(codes, part) for codes, _ in binned.values()]))
        for part in shares[:2]
    )
    columns = {
        "rows": n_rows,
        "share_below": np.clip(tau + excess / n_rows, 0, 1),
        "standard_error": np.sqrt(tau * (1 - tau) / n_rows),
        "off": is_off(excess, n_rows, tau),
    }
    return pd.DataFrame(columns, pd.MultiIndex.from_tuples(keys, names=["column", "bin"]))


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

    See Also
    --------
    regress, plot_regression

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
        return _share_table(covariates, PatternShares(rows.weight, rows.weight * excess), tau)
    fitted = read_fitted(idata)
    covariates = fitted.design.patterns[list(fitted.design.formula.covariates)]
    tables = [_share_table(covariates, pattern_shares(fitted, tau), tau) for tau in fitted.levels]
    columns = {name: np.array([table[name] for table in tables]) for name in tables[0]}
    return Labelled(tables[0].index, fitted.levels, fitted.by_level).frame(columns)


def _misfit_of_patterns(fitted: Fitted, shares: PatternShares, tau: float) -> str:
    """Large patterns can disagree with the formula in ways that cancel in every bin."""
    large = shares.rows >= LARGE_PATTERN
    patterns = fitted.design.patterns
    if not large.any() or not (off := is_off(shares.excess[large], shares.rows[large], tau)).any():
        return ""
    return (
        f"{off.sum():,} of the {large.sum():,} combinations with {LARGE_PATTERN} rows or more clearly have another "
        f"share than {tau:g} below their fitted quantile (see `off` in `summary`). Let them differ with an "
        f"interaction, or with the term `(1|{':'.join(patterns)})`."
    )


def warn_of_misfit(idata: Result) -> None:
    """Say which quantiles the rows cannot show, and where they clearly contradict the formula."""
    fitted = read_fitted(idata)
    covariates = fitted.design.patterns[list(fitted.design.formula.covariates)]
    for tau in fitted.levels:
        hiding = fitted.hiding(tau)
        if hiding.too_few:
            warn_user(
                f"{fitted.table.rows.weight.sum():,.0f} rows are too few to show the {tau:g} quantile, so its "
                "intervals have open ends. Choose a level nearer the median."
            )
        elif hidden := [
            part for part in hiding.open_parts if part.direction is not None and np.median(part.excess) > 0
        ]:
            warn_user(
                f"Censoring leaves the {tau:g} quantile unbounded {listing(list(map(str, hidden)))}. Answers have "
                "open ends there, while the stored draws show only the priors. Choose a level that the rows reach."
            )
        shares = pattern_shares(fitted, tau)
        table = _share_table(covariates, shares, tau)
        if table["off"].any():
            misses = ((table["share_below"] - tau).abs() / table["standard_error"]).where(table["off"])
            column, label = misses.idxmax()
            share = table["share_below"].iloc[misses.argmax()]
            where = "" if column == "all" else f" where {column} is {label}"
            warn_user(
                f"The formula does not fit: {share:.0%} of the rows{where} lie below their fitted {tau:g} quantile. "
                "Try a smooth such as `s(x)`, an interaction or the other link, and see `check_regression`."
            )
        elif misfit := _misfit_of_patterns(fitted, shares, tau):
            warn_user(f"The formula does not fit: {misfit}")
