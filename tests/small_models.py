"""A problem small enough to enumerate, and a short way to sample it."""

import numpy as np
import pymc as pm
import pytensor

import pymc_quantile as pmq
from tests import enumeration

ALPHA = np.array([0.3, 0.3, 0.2, 0.2])
LAMBDA = np.array([0.5, 1.0, 0.3, 0.2])
PRIOR = np.array([0.1, 0.2, 0.3, 0.4])
COUNTS = np.array([[3, 1, 0, 0], [0, 1, 2, 1], [0, 1, 0, 0]])
TAU = 0.5
TABLE = np.array([enumeration.likelihood(row, ALPHA, TAU) for row in COUNTS])
POOLED = enumeration.dirichlet_prior(LAMBDA)


def sample(model=None, draws=3000, **options):
    defaults = {"tune": 200, "chains": 2, "cores": 1, "random_seed": 1, "compute_convergence_checks": False}
    return pm.sample(draws, model=model, quiet=True, **defaults | options)


def hierarchy(concentration=LAMBDA, counts=COUNTS, alpha=ALPHA):
    """Inside a model: π, k and the likelihood."""
    pi = pm.Dirichlet("pi", a=concentration)
    k = pm.Categorical("k", p=pi, shape=len(counts))
    pmq.QuantileLikelihood("y", k=k, alpha=alpha, tau=TAU, observed=counts)
    return pi, k


def tabulate_cases(groups):
    """A tabulation of the reference file's groups, each with ``counts`` and ``intervals``."""
    rows = [
        (label, low, high)
        for label, group in enumerate(groups)
        for low, high in [
            *group["intervals"],
            *((j, j) for j, n in enumerate(group["counts"]) for _ in range(n)),
        ]
    ]
    frame = dict(zip(("g", "lower", "upper"), np.array(rows).T, strict=True))
    support = range(len(groups[0]["counts"]))
    return pmq.tabulate(
        frame, lower="lower", upper="upper", group="g", groups=range(len(groups)), support=support
    )


def assigned(model, step=None):
    """Each variable's step, by name, as ``pm.sample`` would choose."""
    given, selected = pm.sampling.mcmc.assign_step_methods(model, step)
    with pytensor.config.change_flags(mode="FAST_COMPILE"), np.errstate(all="ignore"):
        steps = pm.sampling.mcmc.instantiate_steppers(model, given, selected)
    steps = pm.step_methods.compound.flatten_steps(
        pm.step_methods.CompoundStep(steps) if isinstance(steps, list) else steps
    )
    return {model.values_to_rvs[value].name: type(step).__name__ for step in steps for value in step.vars}
