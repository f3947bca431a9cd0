"""How often the intervals of coefficients cover in a model of one's own: `python -m benchmarks.own_models`.

The groups' quantiles are normal about a line, on the values' scale or its log, and the model says just that.
Its posterior is approximated by a normal at the mode, which needs only the likelihood table.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import pymc_quantile as pmq
from pymc_quantile.core.edges import midpoints
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.counting import group_counts
from pymc_quantile.distributions.short_groups import needed_beyond

LEVELS = np.array([0.02, 0.05, 0.1, 0.25, 0.5, 0.9, 0.95, 0.98])
# Each error's distribution, and how much the covariate stretches it.
ERRORS = {
    "normal": (stats.norm(), 0.0),
    "skewed": (stats.expon(), 0.0),
    "stretched": (stats.gamma(3, scale=3**-0.5), 0.3),
    "lognormal": (stats.norm(0, 0.7), 0.0),
}
# The rows in a group. With 0 they vary, lognormally about a median of 5.
SIZES = (2, 5, 10, 20, 50, 0)
# By the number of groups: how many tables of each kind.
REPEATS = {50: 4, 200: 3, 800: 1}


def simulate(error, n_groups, size, has_covariate, rng):
    """The table, the covariate, and each level's true intercept and slope."""
    distribution, stretch = ERRORS[error]
    x = rng.uniform(-(3**0.5), 3**0.5, n_groups) * has_covariate
    group = np.repeat(np.arange(n_groups), size or np.ceil(rng.lognormal(1.5, 1.2, n_groups)).astype(int))
    effects = rng.normal(0, rng.choice([0.2, 0.6]), n_groups)
    values = (x + effects)[group] + (1 + stretch * x[group]) * distribution.rvs(len(group), random_state=rng)
    data = pmq.tabulate(np.exp(values) if error == "lognormal" else values, group=group, support=100)
    quantiles = distribution.ppf(LEVELS)
    return data, x, np.column_stack([quantiles, 1 + stretch * quantiles])


def approximate(table, edges, columns, start):
    """The coefficients' means and standard deviations, under N(0, 5²) and a standard half-normal scatter."""
    likelihood = np.exp(table - table.max(axis=1, keepdims=True))
    drops = -np.diff(likelihood)

    def objective(point):
        coefficients, scatter = point[:-1], np.exp(point[-1])
        z = (edges - (columns @ coefficients)[:, None]) / scatter
        chances = np.maximum((special.ndtr(z) * drops).sum(axis=1) + likelihood[:, -1], 1e-300)
        pull = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) * drops / chances[:, None]
        value = coefficients @ coefficients / 50 + scatter**2 / 2 - point[-1] - np.log(chances).sum()
        by_coefficient = pull.sum(axis=1) @ columns / scatter + coefficients / 25
        return value, np.append(by_coefficient, (pull * z).sum() + scatter**2 - 1)

    bounds = [(-9, 9)] * len(start) + [(-3, 2)]
    found = optimize.minimize(objective, np.append(start, -0.8), jac=True, bounds=bounds, tol=1e-10)
    curvature = np.array([objective(found.x + 1e-3 * axis)[1] - found.jac for axis in np.eye(len(found.x))])
    return found.x[:-1], np.sqrt(np.abs(np.diag(np.linalg.inv(curvature / 1e-3))))[:-1]


def scores(error, n_groups, size, has_covariate, rng):
    """For each prior on θ and level, how many standard deviations each coefficient is from the truth."""
    data, x, truths = simulate(error, n_groups, size, has_covariate, rng)
    edges = midpoints(data.support)
    edges = np.log(np.maximum(edges, 1e-9)) if error == "lognormal" else edges
    columns = np.column_stack([np.ones(n_groups), x])[:, : 1 + has_covariate]
    priors = {"shapes": pmq.learn_shapes(data, x if has_covariate else None)}
    if n_groups < max(REPEATS):
        priors["one α"] = ThetaPrior(pmq.default_alpha(data))
    for name, prior in priors.items():
        tables = prior.log_table(group_counts(data)[0], LEVELS)
        for tau, table, truth in zip(LEVELS, tables, truths[:, : 1 + has_covariate], strict=True):
            means, widths = approximate(table, edges, columns, truth)
            beyond = np.median(data.n_rows) * min(tau, 1 - tau)
            refused = beyond < needed_beyond(n_groups, has_covariate and name == "one α")
            for term, score in zip(("intercept", "slope"), (means - truth) / widths, strict=False):
                yield {"prior": name, "tau": tau, "refused": refused, "term": term, "score": score}


def study():
    rng = np.random.default_rng(1)
    found = []
    for error, groups, size, covariate in itertools.product(ERRORS, REPEATS, SIZES, (False, True)):
        kind = {"error": error, "groups": groups, "rows": size, "covariate": covariate}
        for _ in range(REPEATS[groups]):
            found += [kind | row for row in scores(*kind.values(), rng)]
    return pd.DataFrame(found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--save", help="a CSV file for every fit's score")
    path = parser.parse_args().save
    warnings.simplefilter("ignore", UserWarning)
    results = study()
    if path:
        results.to_csv(path, index=False)
    results["covered"] = 100.0 * (results["score"].abs() < special.ndtri(0.95))
    print(results.pivot_table("covered", ["prior", "term", "rows"], "tau").round().to_string())
    print(results.pivot_table("covered", ["prior", "refused"], ["term", "groups"]).round().to_string())
