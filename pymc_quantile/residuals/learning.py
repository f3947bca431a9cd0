"""`learn_residuals`: from a user's arrays to the pilot."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from pytensor.compile import Mode
from pytensor.graph import Variable

from pymc_quantile.aliases import TensorLike
from pymc_quantile.core import tilted
from pymc_quantile.core.checks import check_tau, refuse_unknown
from pymc_quantile.core.compiled import Floats, Positions
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.data.tables import TableRows, read_table
from pymc_quantile.residuals.learned import ROWS_TO_SHOW, Residuals
from pymc_quantile.residuals.pilot import fit_pilot
from pymc_quantile.residuals.smoother import Factor
from pymc_quantile.residuals.ties import STRICT_NUDGE, find_ties

_CENSORING = ("event", "right_censored", "left_censored", "lower", "upper", "limit")
ROW_KEYWORDS = (*_CENSORING, "entry", "count", "bounds")
_MOST_COLUMNS = 500
_FEWEST_ROWS = 5
# Censoring hides a quantile if the share of values seen below it falls short of τ by this many standard errors.
_HIDDEN = 3.0


@dataclass(frozen=True, eq=False, repr=False)
class LearnedResiduals:
    """A pilot fit, with the table that it came from. ``labels`` has the groups that each factor's codes stand for."""

    residuals: Residuals
    rows: PatternRows
    covariates: Floats
    factors: list[Factor]
    labels: list[pd.Index]
    fitted: Floats | None

    @property
    def design(self) -> Floats:
        return self.covariates if self.fitted is None else np.column_stack([self.covariates, self.fitted])

    def __repr__(self) -> str:
        n_rows, n_columns = self.covariates.shape
        groups = "".join(f", {len(labels)} groups" for labels in self.labels)
        return f"<Residuals at tau={self.residuals.tau:g}: {n_rows} rows, {n_columns} covariates{groups}>"


def present_value(given: Any) -> Any:
    """The numbers that a tensor of data holds now, or else the thing itself."""
    return given.eval(mode=Mode(linker="py", optimizer=None)) if isinstance(given, Variable) else given


def read_tau(tau: TensorLike) -> float:
    if np.size(tau := present_value(tau)) != 1:
        raise ValueError("`tau` must be one level. Give each level a `ConditionalQuantile` of its own.")
    return float(check_tau(tau).item())


def as_patterns(read: TableRows, kept: Positions = slice(None)) -> PatternRows:
    """Each row as a pattern of its own. A strict bound moves just off its value, apart from the rows tied with it."""
    refuse_categories(read.support_names)
    rows = PatternRows(np.arange(len(read.lower)), read.lower, read.upper, read.entry, 1.0 * read.weight)
    nudge = STRICT_NUDGE * find_ties(rows.take(kept)).step * (rows.lower < rows.upper)
    lower, upper = rows.lower + nudge * read.strict_lower, rows.upper - nudge * read.strict_upper
    return rows._replace(lower=lower, upper=upper).take(kept)


def refuse_categories(names: tuple[str, ...] | None) -> None:
    if names is not None:
        raise TypeError(
            "The values are ordered categories, which have no distances. Give each a number, or use `fit`."
        )


def read_rows(values: Any, options: dict[str, Any]) -> PatternRows:
    values = present_value(values)
    if values is not None and np.ndim(values) != 1:
        raise ValueError(
            f"The values must be a vector with one entry for each row, got shape {np.shape(values)}."
        )
    read = read_table(values, **{name: present_value(given) for name, given in options.items()})
    return as_patterns(read)


def read_covariates(given: Any, n_rows: int | None, name: str = "covariates") -> Floats:
    """A matrix of floats. Labels become indicators, and dates become numbers."""
    given = present_value(given)
    if np.ma.is_masked(given):
        raise ValueError(f"`{name}` has masked entries. Fill them in, or leave those rows out.")
    if not isinstance(given, dict) and np.ndim(given) not in (1, 2) and not hasattr(given, "columns"):
        raise ValueError(f"`{name}` must be a vector, a matrix or a table, got shape {np.shape(given)}.")
    if hasattr(given, "columns") and not isinstance(given, pd.DataFrame):
        given = {
            column: np.asarray(given[column]) for column in getattr(given, "column_names", given.columns)
        }
    table = pd.DataFrame(given).infer_objects()
    if n_rows is not None and len(table) != n_rows:
        raise ValueError(f"`{name}` has {len(table):,} rows, but there are {n_rows:,} values.")
    lacking = (table.isna() | table.isin([np.inf, -np.inf])).any(axis=1).to_numpy()
    if lacking.any():
        raise ValueError(
            f"`{name}` is missing or infinite in row {lacking.argmax()}. Fill it in, or leave it out."
        )
    columns = [np.empty((len(table), 0))]
    for label, column in table.items():
        if column.dtype.kind in "mM":
            column = column.dt.as_unit("ns").astype("int64")
        if column.dtype.kind not in "biuf":
            if column.nunique() > _MOST_COLUMNS:
                raise ValueError(f"Column {label!r} of `{name}` has too many labels. Pass it as `group`.")
            column = pd.get_dummies(column, drop_first=True)
        columns.append(column.to_numpy(float))
    return np.column_stack(columns)


def read_groups(group: Any) -> list[Any]:
    """One vector for each grouping."""
    if group is None:
        return []
    if isinstance(group, pd.DataFrame):
        return [column for _, column in group.items()]
    is_several = isinstance(group, list | tuple) and all(
        isinstance(one, Variable) or np.ndim(one) for one in group
    )
    return list(group) if is_several else [group]


def _refuse_hidden(learned: LearnedResiduals) -> None:
    """The likelihood would place a quantile that no row reaches by the pilot's guess at the tail."""
    rows, tau = learned.rows, learned.residuals.tau
    if np.isfinite(rows.lower).all() and np.isfinite(rows.upper).all():
        return
    curves = learned.residuals.curves(learned.design, learned.factors)
    for shifts, (codes, values) in zip(learned.residuals.shifts, learned.factors, strict=True):
        curves = curves.moved(shifts[codes] * values)
    sets = {"the values": rows.weight > 0}
    for number, column in enumerate(learned.covariates.T):
        if len(labels := np.unique(column)) == 2:
            sets |= {
                f"the rows with {one:g} in covariate {number}": (column == one) & (rows.weight > 0)
                for one in labels
            }
    # For each side: the rows' bounds outwards, the share of values beyond those, and the share beyond the quantile.
    above = rows.lower, np.exp(tilted.log_survival(curves, tau, curves.centre, rows.lower)), 1 - tau
    below = -rows.upper, np.exp(tilted.log_cdf(curves, tau, curves.centre, rows.upper)), tau
    sides = (*above, np.isinf(rows.upper)), (*below, np.isinf(rows.lower))
    for (what, chosen), (bounds, beyond, share, is_open) in product(sets.items(), sides):
        at_risk = chosen & is_open & (bounds >= bounds[chosen & ~is_open].max(initial=-np.inf))
        if not at_risk.any() or rows.weight[chosen & (beyond <= share)].sum() >= ROWS_TO_SHOW:
            continue
        # Peto's standard error of the share that lies beyond the furthest value seen.
        left = np.average(beyond[at_risk], weights=rows.weight[at_risk])
        if left - share > _HIDDEN * left * np.sqrt((1 - left) / rows.weight[at_risk].sum()):
            raise ValueError(
                f"Censoring hides the {tau:g} quantile of {what}: hardly any row is known to reach it. Choose a "
                "`tau` that the rows reach, or use `pmq.regress` or `pmq.fit`, which give an open end."
            )


def learn_from_rows(
    rows: PatternRows, tau: float, covariates: Floats, groups: list[Factor], fitted: Floats | None = None
) -> LearnedResiduals:
    """``groups`` hold labels, not codes."""
    if covariates.shape[1] > _MOST_COLUMNS:
        raise ValueError(
            f"The pilot takes at most {_MOST_COLUMNS} covariates, and there are {covariates.shape[1]:,}. Pass the "
            "main ones as `covariates`, or an earlier estimate as `fitted` to `pmq.learn_residuals`."
        )
    factors, labels = [], []
    for group, values in groups:
        if np.shape(group) != rows.lower.shape or pd.isna(group).any() or np.ma.is_masked(group):
            raise ValueError(
                f"`group` needs a code for each of the {len(rows.lower):,} rows, with none missing."
            )
        codes, names = pd.factorize(np.asarray(group), sort=True)
        factors.append(Factor(codes, values))
        labels.append(pd.Index(names))
    informative = rows.take((rows.weight > 0) & (np.isfinite(rows.lower) | np.isfinite(rows.upper)))
    if informative.weight.sum() < _FEWEST_ROWS or np.ptp(informative.rough) == 0:
        raise ValueError(f"The pilot needs at least {_FEWEST_ROWS} values that are not all the same.")
    ties = find_ties(informative)
    design = covariates if fitted is None else np.column_stack([covariates, fitted])
    residuals = fit_pilot(design, ties.widen(informative), tau, factors, smooth=True)
    learned = LearnedResiduals(replace(residuals, ties=ties), rows, covariates, factors, labels, fitted)
    _refuse_hidden(learned)
    return learned


def learn_residuals(
    values: TensorLike,
    tau: float,
    covariates: Any = None,
    group: Any = None,
    fitted: TensorLike = None,
    **options: Any,
) -> LearnedResiduals:
    """Learn the residual distribution that `ConditionalQuantile` tilts.

    This pilot fit follows the position, spread and form of the values along the covariates. It sets the width of
    intervals and the look of predicted values. `ConditionalQuantile` runs it for you when it has ``observed``.

    Parameters
    ----------
    values : array_like or None
        One value for each row. None if ``lower`` and ``upper`` give them all.
    tau : float
        The level of the quantile.
    covariates : array_like, table or pm.Data, optional
        All that the quantile or the spread depends on, with one row for each value.
    group : array_like, optional
        Each row's group, or a list of such vectors for crossed groups.
    fitted : array_like, optional
        An earlier estimate of each row's quantile, for a model that a smooth of the covariates cannot mimic.
    **options
        ``event``, ``right_censored``, ``left_censored``, ``lower``, ``upper``, ``limit``, ``entry``, ``count`` and
        ``bounds``, as arrays, with the meanings that they have in `tabulate`.

    Returns
    -------
    LearnedResiduals
        An object to pass as ``residuals=``.

    See Also
    --------
    ConditionalQuantile

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_quantile as pmq
    >>> x, noise = np.random.default_rng(1).normal(size=(2, 200))
    >>> pmq.learn_residuals(x + noise, 0.9, covariates=x)
    <Residuals at tau=0.9: 200 rows, 1 covariates>
    """
    refuse_unknown("learn_residuals", options, ROW_KEYWORDS, {})
    rows = read_rows(values, options)
    n_rows = len(rows.lower)
    matrix = np.empty((n_rows, 0)) if covariates is None else read_covariates(covariates, n_rows)
    if fitted is not None:
        fitted = read_covariates(fitted, n_rows, "fitted")
        if fitted.shape[1] != 1:
            raise ValueError("`fitted` must be a vector, such as the posterior mean of each row's quantile.")
    groups = [Factor(present_value(one)) for one in read_groups(group)]
    return learn_from_rows(rows, read_tau(tau), matrix, groups, None if fitted is None else fitted[:, 0])
