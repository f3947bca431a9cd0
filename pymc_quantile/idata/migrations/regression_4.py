"""A regression in format 4, which cut one learned distribution at the quantile and rescaled its two sides."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.formulas.design import Design, Matrices
from pymc_quantile.formulas.names import variable_name
from pymc_quantile.idata.migrations.design_4 import design_of_format_4
from pymc_quantile.idata.regression_draws import FittedLevel, Law, Parameters
from pymc_quantile.idata.regression_table import RegressionTable
from pymc_quantile.residuals.ties import Ties

# The group that holds the draws of gaps and spreads.
SHAPE_GROUP = "posterior_shape"
# The distribution function was saved at nodes that are evenly spaced in z / (1 + |z|).
_N_STEPS = 1024
_NODES = np.linspace(-1, 1, _N_STEPS + 1)
# How widely the density's jump at the quantile was rounded off.
_ROUNDING = 0.8


class _CutLaw(NamedTuple):
    saved: Floats
    tau: float
    quantile: Floats
    gap: Floats
    spread: Floats

    def _rank(self, z: Floats) -> Floats:
        return np.interp(np.sign(z) * (1 - 1 / (1 + np.abs(z))), _NODES, self.saved)

    def _residual(self, rank: Floats | float) -> Floats:
        node = np.asarray(np.interp(rank, self.saved, _NODES))
        return node / np.maximum(1 - np.abs(node), 0.25 / _N_STEPS)

    def _cut(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The kink, the half-width of its rounding, the slope below it, and the change of slope."""
        tau = self.tau
        kink = np.clip(self._rank(self._residual(tau) + self.gap), 1e-12, 1 - 1e-12)
        share = _ROUNDING * tau * (1 - tau) / (tau * (1 - tau) + np.abs(kink - tau))
        turn = (kink - tau) / (1 - share / 4) / (kink * (1 - kink))
        return kink, share * kink * (1 - kink), 1 - turn * (1 - kink), turn

    def cdf(self, values: Floats) -> Floats:
        kink, half, below, turn = self._cut()
        rank = self._rank((values - self.quantile) / self.spread + self.gap + self._residual(self.tau))
        turned = np.clip((rank - kink) / (2 * half) + 0.5, 0, 1)
        return below * rank + turn * (half * turned**2 + np.maximum(rank - kink - half, 0))

    def inverse(self, ranks: Floats) -> Floats:
        kink, half, below, turn = self._cut()
        start, end = below * (kink - half), below * (kink + half) + turn * half
        within = np.clip(ranks, start, end) - start
        rank = np.minimum(ranks, start) / below + np.maximum(ranks - end, 0) / (below + turn)
        rank = rank + 2 * within / (below + np.sqrt(below**2 + turn * within / half))
        return self.quantile + self.spread * (self._residual(rank) - self.gap - self._residual(self.tau))


class _CutModel(NamedTuple):
    saved: Floats
    unit: float
    spread_columns: list[
        Any
    ]  # whether ones are added, and the coefficients and limits of a line whose log is
    suffix: str  # of the level's variables
    groups: dict[str, Ints]  # for each variable of spreads by group, the groups that it has

    def law(self, parameters: Parameters, at: Matrices, quantiles: Floats) -> Law:
        adds_ones, line, limits = self.spread_columns
        columns = np.column_stack([np.ones(len(at.common)), at.common]) if adds_ones else at.common
        if line:
            columns = np.column_stack([columns, np.log(np.clip(columns @ line, limits[0], limits[1]))])
        gap, log_spread = (
            parameters.draws(f"shape_{part}{self.suffix}") @ columns.T for part in ("gap", "spread")
        )
        for place, (factor, codes) in enumerate(at.codes.items()):
            name = _spread_name(factor, self.suffix)
            if f"{name}_sigma" in parameters.variables:
                distinct, position = np.unique(codes, return_inverse=True)
                spreads = parameters.draws(f"{name}_sigma") * parameters.scores(distinct, 3 * place + 2)
                if name in parameters.variables:
                    own = pd.Index(self.groups[name]).get_indexer(pd.Index(distinct))
                    spreads[:, own >= 0] = parameters.draws(name)[:, own[own >= 0]]
                log_spread = log_spread + spreads[:, position]
        return _CutLaw(self.saved, parameters.tau, quantiles, gap, self.unit * np.exp(log_spread))


def _spread_name(factor: str, suffix: str) -> str:
    return variable_name(f"shape_spread|{factor}") + suffix


def _prior_variables(drawn: Floats, design: Design, suffix: str) -> dict[str, Floats]:
    """The columns are the coefficients, the gaps, the spreads, and the scales of group terms and of spreads."""
    scales = [*map(variable_name, design.group_terms), *(_spread_name(own, suffix) for own in design.groups)]
    common, of_shape, of_scales = np.split(drawn, [len(design.labels), drawn.shape[1] - len(scales)], axis=1)
    found = {variable_name(term): common[:, own.columns] for term, own in design.common_terms.items()}
    found[f"shape_gap{suffix}"], found[f"shape_spread{suffix}"] = np.split(of_shape, 2, axis=1)
    return found | {f"{name}_sigma": of_scales[:, [place]] for place, name in enumerate(scales)}


def read_format_4(
    stored: xr.Dataset,
    settings: dict[str, Any],
    patterns: pd.DataFrame,
    posterior: xr.Dataset,
    parts: xr.Dataset,
) -> tuple[RegressionTable, list[FittedLevel]]:
    design = design_of_format_4(
        settings["formula"], patterns, stored["regression_sizes"].to_numpy(), posterior
    )
    pattern, *bounds = stored["regression_rows"].to_numpy().T
    floor, ceiling = (
        end if settings[name] is None else settings[name]
        for name, end in (("floor", -np.inf), ("ceiling", np.inf))
    )
    table = RegressionTable(
        design,
        PatternRows(pattern.astype(np.int64), *bounds),
        **{name: settings[name] for name in ("link", "value_name", "unit", "n_dropped")},
        # The rows of a point mass were saved as censored already.
        ties=Ties(settings["origin"], settings["step"], floor, ceiling, coarse=True),
    )
    groups = {str(dim).removesuffix("_dim"): parts[dim].to_numpy() for dim in parts.coords}
    levels = []
    for place, saved in enumerate(stored["regression_shapes"].to_numpy()):
        suffix = f"_{place}" if np.ndim(settings["tau"]) else ""
        model = _CutModel(saved, settings["units"][place], settings["spread_columns"][place], suffix, groups)
        drawn = stored.get(f"regression_prior_{place}")
        prior = None if drawn is None else (model, _prior_variables(drawn.to_numpy(), design, suffix))
        levels.append(FittedLevel(model, prior))
    return table, levels
