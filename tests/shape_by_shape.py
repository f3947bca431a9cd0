"""A reference for the mixture of shapes, with none of its table's shortcuts."""

import numpy as np
from scipy.special import logsumexp

from pymc_quantile.core.group_counts import MOST_IN_RECURSION, GroupCounts
from pymc_quantile.core.likelihood.cells import log_cell_probabilities
from pymc_quantile.core.theta_prior import ThetaPrior
from tests import enumeration

# Added to the chance of each cell, and given to the common α.
FLOOR = 1e-9


def shape_by_shape(alphas, shares, counts, tau, right, left):
    """The prior on k and the log joint, from the likelihood of a single α, which has tests of its own."""
    priors = np.array([log_cell_probabilities(alpha, tau) for alpha in alphas])
    tables = np.array(
        [ThetaPrior.of(alpha).log_table(GroupCounts.of(counts, right, left), tau) for alpha in alphas]
    )
    means = alphas / alphas.sum(axis=1, keepdims=True)
    above, below = np.log(means[:, ::-1].cumsum(axis=1)[:, ::-1]), np.log(means.cumsum(axis=1))
    joint = []
    for group, parts in enumerate((tables + priors[:, None]).swapaxes(0, 1)):
        bounds = above @ right[group] + below @ left[group], right[group, 1:].sum() + left[group, :-1].sum()
        own = enumeration.tilted_shares(counts[group], alphas, shares, logsumexp(parts, axis=1), *bounds)
        joint.append(logsumexp(parts + own[:, None], axis=0))
        if bounds[1] <= MOST_IN_RECURSION:
            joint[-1] = np.logaddexp(joint[-1], np.log(FLOOR) + tables[0, group])
    return shares @ np.exp(priors) + FLOOR, np.array(joint)
