"""Terms beside the likelihood that depend on the quantiles, as a table of groups by cells."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_quantile.core.compiled import Floats
from pymc_quantile.idata.likelihood_view import LikelihoodView

NOT_SEPARABLE = (
    "The quantiles of {!r} cannot be integrated out group by group. That needs a `pm.Categorical` with one entry for "
    "each group, and no term that ties two of them together. For other models, `pm.compute_log_likelihood` gives "
    "the likelihood given the quantiles."
)


def further_tables(view: LikelihoodView) -> Iterator[Floats]:
    """At every draw, two tables of log densities: of the terms that are not observed, and of those that are.

    Each entry of a term must depend on one group's quantile at most. Which one is found by trial, and is checked
    at every draw.
    """
    model, terms = view.model, view.further_terms
    if view.source is not view.k or view.k is None:
        raise NotImplementedError(NOT_SEPARABLE.format(view.name))
    logps = [
        (term if term in model.potentials else pm.logp(term, term, warn_rvs=False)).ravel() for term in terms
    ]
    kinds = [
        pt.full_like(logp, float(term in model.observed_RVs)) for term, logp in zip(terms, logps, strict=True)
    ]
    evaluate, draws = view.reader(pt.stack([pt.concatenate(logps), pt.concatenate(kinds)]), view.k)
    n_groups, n_cells = view.counts.shape
    owner = tables = None
    for k, others in zip(view.each(view.k), draws, strict=True):
        sampled, is_observed = evaluate(k, *others)
        if tables is None or others:
            by_cell = np.column_stack(
                [evaluate(np.full_like(k, cell), *others)[0] for cell in range(n_cells)]
            )
        if owner is None:
            # Each entry answers to its own group at the cell where it is least, or at that where it is greatest.
            changes = np.zeros((n_groups, len(sampled)), bool)
            for cell in np.union1d(by_cell.argmin(axis=1), by_cell.argmax(axis=1)):
                for group in range(n_groups):
                    moved = k.copy()
                    moved.flat[group] = cell
                    changes[group] |= evaluate(moved, *others)[0] != sampled
            owner, is_owned = changes.argmax(axis=0), changes.any(axis=0)
            is_tied = (changes.sum(axis=0) > 1).any()
        is_idle = (by_cell == by_cell[:, :1]).all(axis=1)
        at_own = by_cell[np.arange(len(owner)), k.ravel()[owner]]
        if is_tied or not (is_owned | is_idle).all() or not np.allclose(at_own, sampled):
            raise NotImplementedError(NOT_SEPARABLE.format(view.name))
        tables = np.zeros((2, n_groups, n_cells))
        np.add.at(tables, (is_observed[is_owned].astype(np.int64), owner[is_owned]), by_cell[is_owned])
        yield tables
