"""A regression's result, read back: draws of the quantile, and of the whole distribution, at any rows."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Seed
from pymc_quantile.compat import Result, get_group
from pymc_quantile.core.compiled import Floats
from pymc_quantile.formulas.design import Design, Matrices
from pymc_quantile.formulas.names import named_variables
from pymc_quantile.idata.regression_draws import FittedLevel, Law, Parameters
from pymc_quantile.idata.regression_record import RegressionRecord, is_regression, read_regression_record
from pymc_quantile.results.reading import JOINT_ATTRIBUTE, SAMPLE_DIMS
from pymc_quantile.results.regression.hiding import Hiding
from pymc_quantile.results.selection import find_levels, refuse_near_misses


class Level(NamedTuple):
    """Some draws at one level. All that they give is on the link's scale, as draws by rows."""

    parameters: Parameters
    fitted: FittedLevel

    @property
    def tau(self) -> float:
        return self.parameters.tau

    def quantiles(self, at: Matrices) -> Floats:
        return self.parameters.quantiles(at)

    def law(self, at: Matrices, quantiles: Floats | None = None) -> Law:
        """The rows' distribution, with the level's own draws of their quantiles unless others are given."""
        return self.fitted.residuals.law(
            self.parameters, at, self.quantiles(at) if quantiles is None else quantiles
        )


def _with_sample_dims(group: xr.Dataset) -> xr.Dataset:
    return group.expand_dims([dim for dim in SAMPLE_DIMS if dim not in group.dims and dim in group.coords])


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
    return _with_sample_dims(group)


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
        self.record, self.table, self.design = record, record.table, record.table.design
        posterior, parts = (_as_fitted(group, self.design) for group in (record.posterior, record.parts))
        # The posterior alone may have lost chains or draws.
        parts = parts.sel(
            {dim: posterior[dim] for dim in SAMPLE_DIMS if posterior.sizes[dim] != parts.sizes[dim]}
        )
        self._groups = (posterior,) if record.parts is record.posterior else (posterior, parts)
        # Levels may have been selected away since.
        self.levels = np.atleast_1d(posterior["tau"].to_numpy() if record.tau.ndim else record.tau)
        self.by_level = "tau" in posterior.dims
        self.is_joint = bool(posterior.attrs.get(JOINT_ATTRIBUTE, 0))
        self.n_chains = posterior.sizes["chain"]
        self.n_samples = self.n_chains * posterior.sizes["draw"]
        self._hiding: dict[float, Hiding] = {}

    @cached_property
    def _variables(self) -> list[dict[str, Floats]]:
        return [variables_at(tau, *self._groups) for tau in self.levels]

    def select(self, tau: ArrayLike | None, draws: int | None = None, random_seed: Seed = 0) -> list[Level]:
        """The levels that ``tau`` names, or all, with ``draws`` draws each, or with all of them in order."""
        rng = np.random.default_rng(random_seed)
        samples = (
            np.arange(self.n_samples) if draws is None else np.resize(rng.permutation(self.n_samples), draws)
        )
        seed = int(rng.integers(2**63))
        return [
            Level(
                Parameters(self.design, float(self.levels[at]), self._variables[at], samples, seed),
                self.record.levels[int(np.abs(self.record.tau - self.levels[at]).argmin())],
            )
            for at in find_levels(self.levels, self.levels if tau is None else tau)
        ]

    def hiding(self, tau: float) -> Hiding:
        """What the rows cannot show at this level."""
        if tau not in self._hiding:
            self._hiding[tau] = Hiding(self.table, self.select(tau)[0].parameters, self.record.given_priors)
        return self._hiding[tau]


def read_fitted(idata: Result) -> Fitted:
    refuse_near_misses(idata)
    stored = None if isinstance(idata, xr.DataArray) else get_group(idata, "constant_data")
    if named := [
        str(name).rpartition("::")[0] for name in stored or () if str(name).endswith("::regression_format")
    ]:
        raise ValueError(
            f"The regression is inside a named model. Pass `pmq.regression_of(idata, {named[0]!r})`."
        )
    if not is_regression(idata):
        raise ValueError(
            "`idata` is not the result of `regress`, nor of sampling the model from `build_regression`. For a "
            "result of `fit`, use `summary` and `plot_intervals`. For a model with a `ConditionalQuantile`, "
            "`check_regression` and `compare` work after `pmq.attach(idata, model)`."
        )
    return Fitted(read_regression_record(idata))
