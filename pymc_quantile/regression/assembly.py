"""From a regression's draws to its result: naming them, making the levels joint, and widening them for clusters."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from pymc_quantile.compat import Result, get_group, set_group
from pymc_quantile.core import tilted
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.influences import Layout, LevelFit, adjusted_draws, row_scores
from pymc_quantile.core.regression.hamiltonian import STATISTICS
from pymc_quantile.formulas.design import Design
from pymc_quantile.formulas.names import by_term, named_variables, variable_name
from pymc_quantile.idata.record import build_result, posterior_of
from pymc_quantile.idata.regression_record import PARTS_GROUP
from pymc_quantile.idata.regression_table import Level, pilot_columns
from pymc_quantile.regression.model import LevelModel, conditioning, group_columns
from pymc_quantile.regression.priors import Priors, other_families, priors_for, scaled_terms
from pymc_quantile.regression.specification import Specification
from pymc_quantile.residuals.learned import Residuals
from pymc_quantile.results.blocks import blocks_of
from pymc_quantile.results.reading import JOINT_ATTRIBUTE
from pymc_quantile.results.regression.fitted import read_fitted

Dims = dict[str, list[str]]


class LevelDraws(NamedTuple):
    """What a result keeps of one level. The draws and their statistics are by chain."""

    residuals: Residuals
    priors: Priors
    named: dict[str, Floats]
    statistics: Floats
    r_hat: float


def variables_of(design: Design) -> tuple[Dims, Dims, dict[str, np.ndarray]]:
    """The dimensions of the variables that users see, of those that shift the rows' distributions, and coordinates."""
    seen, coords = named_variables(design)
    if not design.group_terms:
        return seen, {}, coords
    parts = {variable_name(f"{term}_shift"): seen[variable_name(term)] for term in scaled_terms(design)}
    parts |= {variable_name(f"{term}_shift_sigma"): [] for term in design.group_terms}
    parts["common_shift"] = ["common_shift_dim"]
    return seen, parts, coords | {"common_shift_dim": np.array(design.labels)}


def named_draws(design: Design, model: LevelModel, points: Floats) -> dict[str, Floats]:
    found = {name: points[..., own] for name, own in model.parts.items()}
    named = by_term(design, found["common"] @ model.to_coefficients.T)
    if design.group_terms:
        found["common_shift"] = found["common_shift"] @ model.to_coefficients.T
    for term in design.group_terms:
        found[term] = found[f"{term}_shift"] + found[f"{term}_tilt"]
        found[f"{term}_shift_sigma"] = np.exp(found["log_scale"][..., model.scaled.index(f"{term}_shift")])
    found |= {f"{term}_sigma": model.total_scale(term, points) for term in scaled_terms(design)}
    return {variable_name(name): draws for name, draws in found.items()} | named


def assemble(spec: Specification, levels: list[LevelDraws], attrs: dict[str, Any]) -> Result:
    seen, parts, coords = variables_of(spec.table.design)

    def over_levels(by_level: list[dict[str, Any]], dims: Dims) -> Result:
        stacked = {name: np.stack([own[name] for own in by_level], axis=2) for name in dims}
        return build_result(
            {name: draws if spec.tau.ndim else draws[:, :, 0] for name, draws in stacked.items()},
            coords=coords | {"tau": spec.tau},
            dims={name: ["tau"] * spec.tau.ndim + own for name, own in dims.items()},
            attrs=attrs,
        )

    named = [level.named for level in levels]
    idata = over_levels(named, seen)
    if parts:
        set_group(idata, PARTS_GROUP, posterior_of(over_levels(named, parts)))
    measured = [dict(zip(STATISTICS, np.moveaxis(level.statistics, -1, 0), strict=True)) for level in levels]
    statistics = posterior_of(over_levels(measured, {name: [] for name in STATISTICS}))
    # ArviZ takes one energy and one mark for each draw. The levels are one model of independent parts.
    over = ["tau"] * spec.tau.ndim
    statistics = statistics.assign(
        energy=statistics["energy"].sum(over), diverging=statistics["diverging"].any(over)
    )
    set_group(idata, "sample_stats", statistics.assign(diverging=statistics["diverging"].astype(bool)))
    set_group(idata, "constant_data", spec.record([(level.residuals, level.priors) for level in levels]))
    return idata


def add_row_likelihoods(idata: Result, spec: Specification) -> None:
    """Each row's log likelihood in the values' own units, times its weight, in the table's order."""
    fitted, rows, matrices = read_fitted(idata), spec.widened, spec.table.design.matrices
    out = np.empty((fitted.n_samples, spec.tau.size, len(rows.pattern)))
    for place, level in enumerate(fitted.select(None)):
        for block in blocks_of(len(rows.pattern), fitted.n_samples):
            own = rows.take(block)
            law: Any = level.law(matrices.take(own.pattern))
            logs = tilted.log_likelihood(law.curves, level.tau, law.quantile, own.lower, own.upper, own.entry)
            if spec.table.link == "log":
                logs = logs - np.where(own.lower == own.upper, own.lower, 0.0)
            out[:, place, block] = own.weight * logs
    name, posterior = variable_name(spec.table.value_name), posterior_of(idata)
    by_chain = out.reshape(fitted.n_chains, -1, *spec.tau.shape, len(rows.pattern))
    dims = ["chain", "draw", *["tau"] * spec.tau.ndim]
    coords = {dim: posterior[dim] for dim in dims} | {f"{name}_row": np.arange(len(rows.pattern))}
    set_group(idata, "log_likelihood", xr.Dataset({name: (list(coords), by_chain)}, coords))


def _level_fit(spec: Specification, level: Level, root: Floats) -> LevelFit:
    design, rows = spec.table.design, spec.widened
    effects = {term: level.draws(term) for term in scaled_terms(design)}
    prior = priors_for(design, spec.table.widened, level.tau, spec.priors).root @ np.linalg.inv(root)
    scales = [np.full(own.shape[1], np.median(level.draws(f"{term}_sigma"))) for term, own in effects.items()]
    law: Any = level.mean.law(design.matrices)
    curves = law.curves._replace(centre=np.ravel(law.curves.centre)).take(rows.pattern)
    return LevelFit(
        np.hstack([level.coefficients @ root.T, *effects.values()]),
        np.concatenate([1 / np.linalg.norm(prior, axis=0), *scales]),
        *row_scores(curves, level.tau, law.quantile[0, rows.pattern], rows.lower, rows.upper, rows.entry),
    )


def adjust(idata: Result, spec: Specification, rng: np.random.Generator) -> None:
    """In place. Each row's whole distribution moves with its quantile, so that its form stays as it was drawn."""
    design, rows, terms = spec.table.design, spec.rows, scaled_terms(spec.table.design)
    columns, root = pilot_columns(design, design.matrices)[0], conditioning(design.matrices.common)
    columns[:, : len(root)] = design.matrices.common @ np.linalg.inv(root)
    of_groups = [group_columns(design, term) for term in design.group_terms]
    widths = [len(root), *(own.shape[1] for own in [*design.smooths.values(), *of_groups])]
    matrix = sparse.hstack([sparse.csr_array(columns), *of_groups], "csr")
    numbers = np.repeat(np.arange(len(widths)), widths)
    layout = Layout(matrix, columns.shape[1], numbers, rows.pattern, rows.weight, spec.cluster, spec.stratum)
    levels = read_fitted(idata).select(None)
    fits = [_level_fit(spec, level, root) for level in levels]
    moves = [new - fit.draws for new, fit in zip(adjusted_draws(layout, fits, rng), fits, strict=True)]
    common, *others = np.split(np.stack(moves, axis=1), np.cumsum(widths)[:-1], axis=-1)
    common = common @ np.linalg.inv(root).T
    # A prior of another family may be bounded, so its coefficients keep their own draws, in the new order.
    before = np.stack([level.coefficients for level in levels], axis=1)
    for own in other_families(spec.priors, design):
        ranks = (before + common)[..., own].argsort(axis=0).argsort(axis=0)
        common[..., own] = np.take_along_axis(np.sort(before[..., own], axis=0), ranks, 0) - before[..., own]
    changes = by_term(design, common) | {"common_shift": common}
    for term, change in zip(terms, others, strict=True):
        changes[variable_name(term)] = changes[variable_name(f"{term}_shift")] = change
    for name in ("posterior", PARTS_GROUP):
        if (group := get_group(idata, name)) is not None:
            moved = {
                key: own + changes[str(key)].reshape(own.shape)
                for key, own in group.items()
                if key in changes
            }
            set_group(idata, name, group.assign(moved).assign_attrs({JOINT_ATTRIBUTE: spec.tau.ndim}))
