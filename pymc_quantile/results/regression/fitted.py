"""A regression's result, read back: its draws at each level, and the table of its coefficients."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Seed
from pymc_quantile.compat import Result, get_group
from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.reading.columns import check_name
from pymc_quantile.formulas.design import Design
from pymc_quantile.formulas.names import named_variables
from pymc_quantile.idata.regression_record import RegressionRecord, is_regression, read_regression_record
from pymc_quantile.idata.regression_table import Level
from pymc_quantile.results.convergence import convergence_of_values
from pymc_quantile.results.coupling import couple_values
from pymc_quantile.results.estimates import describe, tail_probability
from pymc_quantile.results.printing import answer_table
from pymc_quantile.results.quantiles import Labelled
from pymc_quantile.results.reading import JOINT_ATTRIBUTE, SAMPLE_DIMS
from pymc_quantile.results.regression.hiding import Hiding
from pymc_quantile.results.selection import find_levels, refuse_near_misses


def _as_fitted(group: xr.Dataset, design: Design) -> xr.Dataset:
    """Coefficients and effects are read by position, so any that were reordered since are put back."""
    for dim, labels in named_variables(design)[1].items():
        if dim in group.coords and (present := np.ravel(group[dim]).tolist()) != labels.tolist():
            if not set(labels.tolist()) <= set(present):
                raise ValueError(
                    f"Some of {dim!r} have been selected away from this result. Pass the whole result, and choose "
                    "rows with `groups=` or `new_data=`."
                )
            group = group.sel({dim: labels})
    return group.expand_dims([dim for dim in SAMPLE_DIMS if dim not in group.dims and dim in group.coords])


def variables_at(tau: float, *groups: xr.Dataset) -> dict[str, Floats]:
    """Every draw of each variable at one level, by its entries."""
    variables = {}
    for group in groups:
        for name, values in (group.sel(tau=tau) if "tau" in group.dims else group).items():
            by_draw = values.transpose(*SAMPLE_DIMS, ...).to_numpy()
            variables[str(name)] = by_draw.reshape(by_draw.shape[0] * by_draw.shape[1], -1)
    return variables


class Fitted:
    """The record and the draws of a result of `regress`, or of sampling `build_regression`'s model."""

    def __init__(self, record: RegressionRecord) -> None:
        self.record, self.is_current = record, record.is_current
        self.table, self.design = record.table, record.table.design
        self._groups = [posterior := _as_fitted(record.posterior, self.design)]
        if record.parts is not None:
            # The posterior alone may have lost chains or draws.
            parts = _as_fitted(record.parts, self.design)
            kept = {dim: posterior[dim] for dim in SAMPLE_DIMS if posterior.sizes[dim] != parts.sizes[dim]}
            self._groups.append(parts.sel(kept))
        # Levels may have been selected away since.
        self.levels = np.atleast_1d(posterior["tau"].to_numpy() if record.tau.ndim else record.tau)
        self.by_level = "tau" in posterior.dims
        self.is_joint = bool(posterior.attrs.get(JOINT_ATTRIBUTE, 0))
        self.n_chains = posterior.sizes["chain"]
        self.n_samples = self.n_chains * posterior.sizes["draw"]
        self.linked_name = ("log " if self.table.link == "log" else "") + self.table.value_name
        self._hiding: dict[float, Hiding] = {}

    @cached_property
    def _levels(self) -> list[Level]:
        levels = {tau: self.record.levels[np.abs(self.record.tau - tau).argmin()] for tau in self.levels}
        return [replace(level, variables=variables_at(tau, *self._groups)) for tau, level in levels.items()]

    def select(self, tau: ArrayLike | None, draws: int | None = None, random_seed: Seed = 0) -> list[Level]:
        """The levels that ``tau`` names, or all, with ``draws`` draws each, or with all of them in order."""
        rng, samples = np.random.default_rng(random_seed), np.arange(self.n_samples)
        if draws is not None:
            samples = np.resize(rng.permutation(samples), draws)
        seed, chosen = int(rng.integers(2**63)), find_levels(self.levels, self.levels if tau is None else tau)
        return [replace(self._levels[at], samples=samples, seed=seed) for at in chosen]

    def columns(self, population: bool, without: Collection[str] = ()) -> list[str]:
        """The formula's columns. A population has none of groups."""
        names = self.design.formula.covariates if population else self.design.formula.columns
        return [name for name in names if name not in without]

    def check_column(self, name: Any, argument: str, population: bool, without: Collection[str] = ()) -> None:
        where = "the formula's covariates" if population else "the formula"
        where = "the rest of the formula" if without else where
        check_name(name, self.columns(population, without), argument, where)

    def hiding(self, tau: float) -> Hiding:
        """What the rows cannot show at this level."""
        if tau not in self._hiding:
            self._hiding[tau] = Hiding(self.table, self.select(tau)[0], self.record.given_priors)
        return self._hiding[tau]


def read_fitted(idata: Result) -> Fitted:
    refuse_near_misses(idata)
    if is_regression(idata):
        return Fitted(read_regression_record(idata))
    for name in () if isinstance(idata, xr.DataArray) else get_group(idata, "constant_data") or ():
        if (model := str(name).removesuffix("::regression_format")) != name:
            raise ValueError(f"This is a named model's result. Pass `pmq.regression_of(idata, {model!r})`.")
    raise ValueError(
        "`idata` is not the result of `regress`, nor of sampling the model from `build_regression`. For a "
        "result of `fit`, use `summary` and `plot_intervals`. For a model with a `ConditionalQuantile`, "
        "`check_regression` and `compare` work after `pmq.attach(idata, model)`."
    )


def coefficients(
    idata: Result, ci_prob: float = 0.9, *, tau: ArrayLike | None = None, relative_to: float | None = None
) -> pd.DataFrame:
    """The common terms of a regression, on the link's scale.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `regress` returned, or ``pm.sample`` on the model from `build_regression`.
    relative_to : float, optional
        A fitted level. Each coefficient is then given minus its value at that level, which shows how an effect
        changes along the distribution.
    ci_prob, tau
        As for `summary`.

    Returns
    -------
    DataFrame
        Indexed by term, such as ``Intercept``, ``age`` and ``arm[old]``, and with several levels by ``tau`` too.
        It has ``mean``, ``median``, ``sd``, ``lower``, ``upper``, ``ess`` and ``r_hat``. Where censoring hides a
        coefficient on one side, that end is infinite and has the flag ``unbounded_below`` or ``unbounded_above``.
        Under the log link, the exponential of a coefficient is a ratio of quantiles.

    See Also
    --------
    regress, contrast, plot_coefficients

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> idata = pmq.regress("arr_delay ~ origin", pmq.load_flights(), random_seed=1)
    >>> pmq.coefficients(idata).index.tolist()
    ['Intercept', 'origin[JFK]', 'origin[LGA]']
    """
    tail, fitted = tail_probability(ci_prob), read_fitted(idata)
    if relative_to is not None and np.ndim(relative_to):
        raise TypeError(f"`relative_to` must be one fitted level, got {relative_to!r:.60}.")
    shown, title = find_levels(fitted.levels, fitted.levels if tau is None else tau), fitted.linked_name
    # The stored draws, what they count as, and the least and most they may be: each by level, term and draw.
    draws = np.stack([fitted.hiding(level).coefficients() for level in fitted.levels], axis=1)
    if relative_to is not None:
        [base] = find_levels(fitted.levels, relative_to, "relative_to")
        title += f", minus those at {relative_to:g}"
        if not fitted.is_joint:
            ranks = couple_values(draws[0], fitted.levels).argsort().argsort()
            draws = np.take_along_axis(draws, np.take_along_axis(draws[0].argsort(), ranks, -1)[None], -1)
        # The least difference is taken from the most at the base, and the reverse.
        with np.errstate(invalid="ignore"):
            draws = draws - draws[[0, 1, 3, 2], base, None]
        draws[:, base] = 0
    drawn, counted, least, most = draws
    columns = describe(counted, tail, least, most)
    flags = {"unbounded_below": np.isinf(columns["lower"]), "unbounded_above": np.isinf(columns["upper"])}
    columns = columns if fitted.is_current else describe(drawn, tail)
    checks = convergence_of_values(drawn.reshape(-1, fitted.n_samples).T, fitted.n_chains)
    columns |= {name: part.reshape(drawn.shape[:2]) for name, part in checks.items()} | flags
    by_level = fitted.by_level and (tau is None or np.ndim(tau) > 0)
    labels = Labelled(pd.Index(fitted.design.labels, name="term"), fitted.levels[shown], by_level)
    table = labels.frame({name: part[shown] for name, part in columns.items()})
    title = f"{labels.levels[0]:g} quantile of {title}" if len(shown) == 1 else f"quantiles of {title}"
    title = f"Effects on the {title}"
    return answer_table(table, title=title, ci_prob=ci_prob, n_dropped=fitted.table.n_dropped)
