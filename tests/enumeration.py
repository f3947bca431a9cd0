"""Answers by brute force, sharing no code with the package."""

import itertools

import mpmath
import numpy as np
from scipy import special


def _textbook_fraction(p, q, x):
    """DLMF 8.17.22 by Lentz's method; mpmath's own series takes minutes at large arguments."""
    value, up, down = mpmath.mpf(1), mpmath.mpf(1), mpmath.mpf(0)
    for m in itertools.count():
        before = value
        odd = -(p + m) * (p + q + m) * x / ((p + 2 * m) * (p + 2 * m + 1))
        even = (m + 1) * (q - m - 1) * x / ((p + 2 * m + 1) * (p + 2 * m + 2))
        for term in (odd, even):
            up, down = 1 + term / up, 1 / (1 + term * down)
            value *= up * down
        if abs(value / before - 1) < 1000 * mpmath.eps:
            return value


def log_cells_mpmath(alpha, tau, digits=120):
    """Each cell from whichever pair of tails is smaller, so that no digits cancel."""
    with mpmath.workdps(digits):
        mass, x = [mpmath.mpf(float(a)) for a in alpha], mpmath.mpf(float(tau))

        def tail(p, q, x):
            if p == 0 or q == 0:
                return mpmath.mpf(p == 0)
            if p + q < 200:
                return mpmath.betainc(p, q, 0, x, regularized=True)
            if x > (p + 1) / (p + q + 2):
                return 1 - tail(q, p, 1 - x)
            head = p * mpmath.log(x) + q * mpmath.log1p(-x) - mpmath.log(p * mpmath.beta(p, q))
            return mpmath.exp(head) / _textbook_fraction(p, q, x)

        logs = []
        for k, own in enumerate(mass):
            below, above = mpmath.fsum(mass[:k]), mpmath.fsum(mass[k + 1 :])
            total = below + own + above
            if x * total < below:
                cell = tail(below, own + above, x) - tail(below + own, above, x)
            elif (1 - x) * total < above:
                cell = tail(above, own + below, 1 - x) - tail(above + own, below, 1 - x)
            else:
                cell = 1 - tail(below + own, above, x) - tail(above + own, below, 1 - x)
            logs.append(float(mpmath.log(cell)))
        return np.array(logs)


def cells(alpha, tau):
    alpha = np.asarray(alpha, float)
    below, above = alpha.cumsum()[:-1], alpha[::-1].cumsum()[::-1][1:]
    lower = -np.diff([1, *special.betainc(below, above, tau), 0])
    upper = np.diff([0, *special.betaincc(below, above, tau), 1])
    return np.where(alpha.cumsum() / alpha.sum() > tau, lower, upper)


def interval_weights(intervals, n_cells):
    return np.array([[low <= j <= high for j in range(n_cells)] for low, high in intervals], float)


def completions(counts, alpha, tau, weights=(), cell_function=cells):
    """Every value of U, with the completed counts and Pr(data, U | k) for each k."""
    alpha = np.asarray(alpha, float)
    prior_cells = cell_function(alpha, tau)
    for latent in itertools.product(*(np.flatnonzero(row) for row in weights)):
        n = np.asarray(counts) + np.bincount(np.array(latent, int), minlength=len(alpha))
        ordered = np.prod(special.poch(alpha, n)) / special.poch(alpha.sum(), n.sum())
        seen = np.prod([row[j] for row, j in zip(weights, latent, strict=True)])
        yield latent, n, seen * ordered * cell_function(alpha + n, tau) / prior_cells


def likelihood(counts, alpha, tau, weights=(), cell_function=cells):
    return sum(term for *_, term in completions(counts, alpha, tau, weights, cell_function))


def tilted_shares(counts, alphas, shares, log_evidences, log_bounds, n_bounds):
    """A group's own shares, as docs/method.md has them. The first α is the common one.

    For each α, ``log_bounds`` is the log chance of the ``n_bounds`` censored rows' bounds under its mean.
    """
    log_evidences, log_shares = np.asarray(log_evidences)[1:], np.log(shares[1:])
    mass = alphas[1].sum()
    power = (2 * mass + 1) / (2 * mass + sum(counts) + n_bounds)
    plain = np.log(alphas[1:] / mass) @ counts + log_bounds[1:]
    chosen = special.log_softmax(power * plain + log_shares)
    return np.append(
        np.log(shares[0]), chosen + special.logsumexp(log_evidences + log_shares) - log_evidences
    )


def own_shares(counts, alphas, shares, weights):
    """`tilted_shares`, not in logs, with the evidences by enumeration."""
    evidences = [likelihood(counts, alpha, 0.5, weights) @ cells(alpha, 0.5) for alpha in alphas]
    weights = np.reshape(weights, (-1, len(counts)))
    bounds = np.log(alphas @ weights.T / alphas.sum(axis=1, keepdims=True)).sum(axis=1)
    return np.exp(tilted_shares(counts, alphas, shares, np.log(evidences), bounds, len(weights)))


def mixture_likelihood(counts, alphas, shares, tau, weights=(), further=0):
    """Pr(data, ``further`` exact values | k) when α is one of ``alphas``, with these shares before k is known."""
    priors = np.array([cells(alpha, tau) for alpha in alphas])
    given = np.array([likelihood(counts + further, alpha, tau, weights) for alpha in alphas])
    return own_shares(counts, alphas, shares, weights) @ (priors * given) / (shares @ priors)


def theta_mean_given_cell(alpha, tau):
    """E[θ_j | k], cells k by j."""
    alpha = np.asarray(alpha, float)
    bumped = np.array([cells(alpha + unit, tau) for unit in np.eye(len(alpha))]).T
    return alpha / alpha.sum() * bumped / cells(alpha, tau)[:, None]


def dirichlet_prior(concentration):
    """Pr(k for every group) with π integrated out."""
    concentration = np.asarray(concentration, float)

    def prior(k):
        occupancy = np.bincount(k, minlength=len(concentration))
        return np.prod(special.poch(concentration, occupancy)) / special.poch(concentration.sum(), len(k))

    return prior


def joint(tables, prior):
    """Unnormalised Pr(k for every group, data), with one axis for each group."""
    tables = np.asarray(tables)
    out = np.empty((tables.shape[1],) * len(tables))
    for k in np.ndindex(out.shape):
        out[k] = prior(np.array(k)) * tables[range(len(k)), k].prod()
    return out


def marginals(weights):
    axes = set(range(weights.ndim))
    return np.array([weights.sum(axis=tuple(axes - {axis})) for axis in sorted(axes)]) / weights.sum()


def pooled_posterior(tables, prior):
    return marginals(joint(tables, prior))
