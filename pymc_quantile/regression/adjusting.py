"""What is done to a regression's draws after sampling: making its levels joint, and widening them for clusters."""

from typing import Any

import numpy as np
from scipy import sparse

from pymc_quantile.compat import Result, get_group, set_group
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.influences import Layout, LevelFit, adjusted_draws, row_scores
from pymc_quantile.formulas.names import by_term, variable_name
from pymc_quantile.idata.regression_record import PARTS_GROUP
from pymc_quantile.idata.regression_table import Level, pilot_columns
from pymc_quantile.regression.model import conditioning, group_columns
from pymc_quantile.regression.priors import other_families, priors_for, scaled_terms
from pymc_quantile.regression.specification import Specification
from pymc_quantile.results.reading import JOINT_ATTRIBUTE
from pymc_quantile.results.regression.fitted import read_fitted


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
