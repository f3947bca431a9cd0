"""Small results made straight from the kernels, and their answers by enumeration."""

import numpy as np

from pymc_quantile.core.chains import sample_hierarchy
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.tabulation import CensoredRows, Tabulation
from pymc_quantile.idata.record import build_result, write_record
from tests import enumeration

SUPPORT = np.array([1.0, 2.0, 4.0, 9.0])
ALPHA = np.array([0.6, 0.9, 0.5, 0.4])
CONCENTRATION = np.array([0.5, 1.0, 0.8, 0.4])
SHAPES = ThetaPrior(
    ALPHA, np.array([[5, 1.5, 0.4, 0.1], [0.5, 3, 3, 0.5], [0.2, 0.3, 1.5, 5]]), np.array([0.2, 0.4, 0.3]), 14
)
# The whole mixture, in which ALPHA has the share that is left.
MIXTURE = np.vstack([ALPHA, SHAPES.shapes]), np.append(0.1, SHAPES.share)


def table(counts, censored=(), support=None, groups=None, **options):
    """``censored`` lists (group, first cell, last cell, weight)."""
    counts = np.atleast_2d(counts).astype(np.int64)
    columns = np.array(censored, np.int64).reshape(-1, 4).T
    return Tabulation(
        np.arange(counts.shape[1]) if support is None else np.asarray(support),
        counts,
        np.array([f"g{i}" for i in range(len(counts))] if groups is None else groups),
        censored=CensoredRows(*columns, np.arange(columns.shape[1])),
        **options,
    )


def three_groups(groups=("exact", "right", "left"), **options):
    counts = [[1, 2, 0, 1], [0, 1, 1, 0], [0, 1, 0, 1]]
    censored = [(1, 1, 3, 1), (2, 0, 1, 1), (1, 2, 3, 1)]
    return table(counts, censored, SUPPORT, groups, group_dim="site", **options)


def fitted(data, tau=0.5, alpha=None, concentration=None, *, basis=None, draws=500, keep_k=True, **recorded):
    n_cells = len(data.support)
    alpha = np.full(n_cells, 1 / n_cells) if alpha is None else alpha
    concentration = np.full(n_cells, 4 / n_cells) if concentration is None else concentration
    right, left, _ = data.censoring()
    rng = np.random.default_rng(1)
    runs = [
        sample_hierarchy(logs, concentration, basis, draws=draws, tune=50, chains=2, rng=rng, keep_k=keep_k)
        for logs in ThetaPrior.of(alpha).log_table(
            GroupCounts.of(data.counts, right, left), np.atleast_1d(tau)
        )
    ]
    level = slice(None) if np.ndim(tau) else 0
    k, pi, probability = (np.stack(part) for part in list(zip(*runs, strict=True))[:3])
    prior = concentration / concentration.sum()
    if basis is not None:
        prior = prior @ basis
    posterior = {"pi": pi} | ({"k": k, "beta": data.support[k]} if keep_k else {})
    by_level = ["tau"] * np.ndim(tau)
    idata = build_result(
        {
            name: values.swapaxes(0, 1).reshape(2, draws, len(runs), -1)[:, :, level]
            for name, values in posterior.items()
        },
        coords={**data.coords, "tau": tau},
        dims={name: [*by_level, "support" if name == "pi" else data.group_dim] for name in posterior},
    )
    write_record(
        idata, data, tau=tau, alpha=alpha, cell_probability=probability[level], prior=prior, **recorded
    )
    return idata


def with_posterior(data, probability, tau=0.5, alpha=None, **recorded):
    """A result whose groups have just these posteriors."""
    idata = build_result({"other": np.zeros((1, 1))}, coords={}, dims={})
    alpha = np.ones(len(data.support)) if alpha is None else alpha
    write_record(
        idata, data, tau=tau, alpha=alpha, cell_probability=np.asarray(probability, float), **recorded
    )
    return idata


def row_weights(data, group):
    rows = data.censored.take(data.censored.group == group)
    return np.repeat(rows.cell_weights(len(data.support)), rows.weight, axis=0)


def exact_joint(data, tau):
    """Pr(every group's cell | data), with one axis for each group."""
    tables = [
        enumeration.likelihood(counts, ALPHA, tau, row_weights(data, group))
        for group, counts in enumerate(data.counts)
    ]
    weights = enumeration.joint(tables, enumeration.dirichlet_prior(CONCENTRATION))
    return weights / weights.sum()


def exact_theta_mean(data, group, tau, posterior, alpha=ALPHA):
    """E[θ | data], given the posterior of the group's cell."""
    cases = list(enumeration.completions(data.counts[group], alpha, tau, row_weights(data, group)))
    total = sum(term for *_, term in cases)
    return sum(
        (posterior * term / total) @ enumeration.theta_mean_given_cell(alpha + n, tau) for _, n, term in cases
    )


def assert_same_prior(found, expected):
    for name in ("alpha", "shapes", "share", "tempering"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
