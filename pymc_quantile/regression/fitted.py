"""A regression's result, read back: draws of the quantile, and of the whole distribution, at any rows."""

import warnings
from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Table
from pymc_quantile.compat import Result, get_group
from pymc_quantile.core.compiled import Floats, Ints, Positions
from pymc_quantile.data.reading.faults import show
from pymc_quantile.regression.formula import Matrices
from pymc_quantile.regression.record import (
    SHAPE_GROUP,
    Record,
    named_variables,
    read_record,
    shape_name,
    variable_name,
)
from pymc_quantile.regression.table import read_columns

_VALUES_AT_ONCE = 4_000_000


def take_rows(matrices: Matrices, rows: Positions) -> Matrices:
    common, offset, slopes, codes = matrices
    return Matrices(
        common[rows], offset[rows], slopes[rows], {factor: own[rows] for factor, own in codes.items()}
    )


def in_blocks(n_rows: int, n_draws: int) -> Iterator[slice]:
    size = max(1, _VALUES_AT_ONCE // n_draws)
    return (slice(start, start + size) for start in range(0, n_rows, size))


class Level(NamedTuple):
    """Some draws of one level's parameters. ``seed`` settles the effects of new groups."""

    regression: "Fitted"
    position: int
    samples: Ints
    seed: int

    @property
    def tau(self) -> float:
        return float(self.regression.record.tau.flat[self.position])

    def all_draws(self, name: str) -> Floats:
        """Every draw, by entries."""
        values = self.regression.variable(variable_name(name))
        values = values.sel(tau=self.tau) if "tau" in values.dims else values
        return values.transpose("chain", "draw", ...).to_numpy().reshape(self.regression.n_samples, -1)

    def draws(self, name: str) -> Floats:
        return self.all_draws(name)[self.samples]

    @property
    def coefficients(self) -> Floats:
        return np.hstack([self.draws(term) for term in self.regression.design.common_terms])

    def _group_part(self, name: str, codes: Ints, salt: int, levels: Ints | None = None) -> Floats:
        array = self.all_draws(name)
        levels = np.arange(array.shape[-1]) if levels is None else levels
        distinct, position = np.unique(codes, return_inverse=True)
        place = np.searchsorted(levels, distinct).clip(max=len(levels) - 1)
        out = array[np.ix_(self.samples, place)]
        if len(new := np.flatnonzero(levels[place] != distinct)):
            scale = self.draws(f"{name}_sigma")[:, 0]
            # A new group has the same effect wherever it occurs, and the same standard score at every level.
            for column in new:
                rng = np.random.default_rng([self.seed, salt, distinct[column]])
                out[:, column] = scale * rng.standard_normal(len(scale))
        return out[:, position]

    def quantiles(self, at: Matrices) -> Floats:
        """Draws by rows, on the link's scale."""
        out = self.coefficients @ at.common.T + at.offset
        for index, (term, factor) in enumerate(self.regression.design.group_terms.items()):
            out += self._group_part(term, at.codes[factor], 2 * index) * at.slopes[:, index]
        return out

    def gaps_and_spreads(self, at: Matrices) -> tuple[Floats, Floats]:
        record = self.regression.record
        columns = record.spread_columns[self.position].at(at.common)
        gap, log_spread = (
            self.draws(shape_name(part, self.position, record.tau)) @ columns.T for part in ("gap", "spread")
        )
        for index, (factor, codes) in enumerate(at.codes.items()):
            name = shape_name(f"spread by {factor}", self.position, record.tau)
            if name in self.regression.shape_draws:
                levels = self.regression.variable(name)[f"{name}_dim"].to_numpy()
                log_spread += self._group_part(name, codes, 2 * index + 1, levels)
        return gap, record.units[self.position] * np.exp(log_spread)

    def ranks(self, at: Matrices, *values: Floats) -> list[Floats]:
        """The chance of a value below each of ``values``, which are on the link's scale: draws by rows."""
        quantile, (gap, spread) = self.quantiles(at), self.gaps_and_spreads(at)
        shape = self.regression.record.shapes[self.position]
        return [shape.cut_rank((value - quantile) / spread, gap, self.tau) for value in values]

    def values(self, at: Matrices, ranks: Floats) -> Floats:
        """The inverse of `ranks`, whose last two axes are draws and rows."""
        gap, spread = self.gaps_and_spreads(at)
        return self.quantiles(at) + spread * self.regression.record.shapes[self.position].cut_quantile(
            ranks, gap, self.tau
        )


class Fitted:
    """The record and the draws of a result of `regress`, or of sampling `build_regression`'s model."""

    def __init__(self, idata: Result, record: Record) -> None:
        posterior, shape = get_group(idata, "posterior"), get_group(idata, SHAPE_GROUP)
        if posterior is None:
            raise ValueError("`idata` has no posterior group. Pass what `regress` or `pm.sample` returned.")
        self.idata = idata
        self.record = record
        self.table = record.table
        self.design = record.table.design
        self.posterior = posterior
        self.shape_draws = posterior if shape is None else shape
        # Levels may have been selected away since.
        self.levels = np.atleast_1d(posterior["tau"].to_numpy() if record.tau.ndim else record.tau)
        self.has_level_dim = "tau" in posterior.dims
        self.n_samples = posterior.sizes["chain"] * posterior.sizes["draw"]

    def variable(self, name: str) -> xr.DataArray:
        for group in (self.posterior, self.shape_draws):
            if name in group:
                return group[name]
        raise ValueError(f"The result lacks the draws of {name!r}. Sample again without `var_names`.")

    def select(self, tau: ArrayLike | None, draws: int | None, rng: Generator) -> list[Level]:
        """The levels that ``tau`` names, or all, with ``draws`` draws each, or with all of them in order."""
        samples = np.arange(self.n_samples)
        if draws is not None:
            samples = np.resize(rng.permutation(self.n_samples), draws)
        seed, chosen = int(rng.integers(2**63)), []
        for level in np.atleast_1d(self.levels if tau is None else np.asarray(tau, np.float64)):
            if not np.isclose(self.levels, level, rtol=1e-9, atol=0).any():
                raise ValueError(f"tau={level:g} was not fitted. The levels are {self.levels.tolist()}.")
            chosen.append(Level(self, int(np.abs(self.record.tau - level).argmin()), samples, seed))
        return chosen

    def _from_stored_priors(self, position: int, draws: int, rng: Generator) -> xr.Dataset | None:
        """What `draw_priors` gave, under the posterior's names, with new effects for every draw."""
        stored = get_group(self.idata, "constant_data")
        if stored is None or (key := f"regression_prior_{position}") not in stored:
            return None
        drawn = stored[key].to_numpy()
        drawn = drawn[np.resize(rng.permutation(len(drawn)), draws)]
        design, tau = self.design, self.record.tau
        terms = [variable_name(term) for term in design.group_terms]
        terms += [shape_name(f"spread by {factor}", position, tau) for factor in design.groups]
        common, of_shape, scales = np.split(drawn, [len(design.labels), drawn.shape[1] - len(terms)], axis=1)
        found = {variable_name(term): common[:, own.columns] for term, own in design.common_terms.items()}
        for part, values in zip(("gap", "spread"), np.split(of_shape, 2, axis=1), strict=True):
            found[shape_name(part, position, tau)] = values
        coords = {}
        for name, scale in zip(terms, scales.T[..., None], strict=True):
            if name in self.posterior or name in self.shape_draws:
                groups = self.variable(name).transpose("chain", "draw", ...)
                coords[f"{name}_dim"] = groups[groups.dims[-1]].to_numpy()
                found |= {
                    name: scale * rng.standard_normal((draws, groups.shape[-1])),
                    f"{name}_sigma": scale,
                }
        return xr.Dataset(
            {name: (("chain", "draw", f"{name}_dim"), values[None]) for name, values in found.items()}, coords
        )

    def _parameter_sizes(self, *groups: xr.Dataset) -> dict[str, int]:
        named = named_variables(self.design)[0]
        return {
            str(name): values.isel(chain=0, draw=0, tau=0, missing_dims="ignore").size
            for group in groups
            for name, values in group.items()
            if name in named or str(name).startswith("shape_")
        }

    def before_data(self, level: Level, rng: Generator) -> Level | None:
        """As many draws of this level from the prior: the user's own if they are whole, or else the stored ones."""
        prior, draws = get_group(self.idata, "prior"), len(level.samples)
        needed = self._parameter_sizes(self.posterior, self.shape_draws)
        if prior is not None and needed.items() - self._parameter_sizes(prior).items():
            message = "`idata.prior` is not used: it lacks some parameters, or is from another model. Sample it again."
            warnings.warn(message, stacklevel=4)
            prior = None
        # A term that has no draws may have been fixed by `pm.do`, of which the stored draws know nothing.
        if prior is None and named_variables(self.design)[0].keys() <= needed.keys():
            prior = self._from_stored_priors(level.position, draws, rng)
        if prior is None:
            return None
        before = copy(self)
        before.posterior = before.shape_draws = prior
        before.n_samples = prior.sizes["chain"] * prior.sizes["draw"]
        return before.select(level.tau, draws, rng)[0]

    def keeps_level_dim(self, tau: ArrayLike | None) -> bool:
        return self.has_level_dim and (tau is None or np.ndim(tau) > 0)

    def like_cells(self, columns: pd.DataFrame) -> pd.DataFrame:
        """Columns that `read_columns` gave, in the form that `Design.at` takes."""
        for name, column in columns.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                columns[name] = column = column.astype(object).infer_objects()
            is_numeric = not isinstance(self.design.cells[name].dtype, pd.CategoricalDtype)
            if is_numeric and name in self.design.formula.covariates and column.dtype.kind not in "iufb":
                raise TypeError(
                    f"Column {name!r} was fitted as numbers, but now holds {show(column.iloc[0])}."
                )
            if not is_numeric:
                columns[name] = column.astype(object)
        return columns

    def read_rows(self, new_data: Table) -> tuple[pd.DataFrame, Matrices, pd.Index]:
        """The formula's columns, the design and the labels of new rows, or without any, of the fitted cells."""
        cells = self.design.cells
        if new_data is None:
            return cells, self.design.matrices, cell_index(cells)
        columns, faults, index = read_columns(new_data, self.design.formula, "new_data")
        index = columns.index if index is None else index
        if not len(columns):
            raise ValueError("`new_data` has no rows.")
        for name, column in columns.items():
            if column.isna().any():
                raise ValueError(
                    f"`new_data` lacks {name!r} in row {show(index[column.isna().argmax()])}. "
                    "Fill it in; for a new group, use any label that was not fitted."
                )
        faults.check(index)
        columns = self.like_cells(columns)
        return columns, self.design.at(columns), index


def cell_index(cells: pd.DataFrame) -> pd.Index:
    if cells.shape[1] > 1:
        return pd.MultiIndex.from_frame(cells)
    return pd.Index(cells.iloc[:, 0]) if cells.shape[1] else pd.Index(["all"], name="group")


def read_fitted(idata: Result) -> Fitted:
    record = read_record(idata)
    if record is None:
        raise ValueError(
            "`idata` is not the result of `regress`, nor of sampling the model from `build_regression`."
        )
    return Fitted(idata, record)
