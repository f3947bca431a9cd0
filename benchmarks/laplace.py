"""The usual Bayesian rival: a hierarchical asymmetric Laplace model with each group's location and scale."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def laplace_data(values, group_index, tau):
    """The model's `pm.Data`, by name: the values are centred on their pooled quantile and standardised."""
    values = np.asarray(values, dtype=np.float64)
    centre, unit = np.quantile(values, tau), values.std() or 1.0
    standard = (values - centre) / unit
    pooled_scale = np.mean(standard * (tau - (standard < 0))) or 1.0
    return {
        "standard": standard,
        "group_index": np.asarray(group_index, dtype=np.int32),
        "tau": np.float64(tau),
        "centre": centre,
        "unit": np.float64(unit),
        "log_pooled_scale": np.log(pooled_scale),
    }


def laplace_model(values, group_index, n_groups, tau, *, right_censored=None):
    """Build the model; ``beta`` holds the groups' quantiles in the data's units.

    PyMC cannot censor this distribution, so with ``right_censored`` its survival function is written out.
    """
    with pm.Model(coords={"group": np.arange(n_groups)}) as model:
        data = {name: pm.Data(name, value) for name, value in laplace_data(values, group_index, tau).items()}
        location = _hierarchical("location", 0.0, 2.0)
        log_scale = _hierarchical("log_scale", data["log_pooled_scale"], 1.0)
        pm.Deterministic("beta", data["centre"] + data["unit"] * location, dims="group")

        level, rows = data["tau"], data["group_index"]
        rate = pt.exp(-log_scale)[rows]
        if right_censored is None:
            b = pt.sqrt(level * (1 - level)) * rate
            pm.AsymmetricLaplace("y", mu=location[rows], b=b, q=level, observed=data["standard"])
        else:
            censored = pm.Data("censored", np.asarray(right_censored, dtype=np.float64))
            residual = (data["standard"] - location[rows]) * rate
            above, below = pt.maximum(residual, 0), pt.minimum(residual, 0)
            density = pt.log(level * (1 - level)) - log_scale[rows] + (1 - level) * below
            survival = pt.log1p(-level * pt.exp((1 - level) * below))
            pm.Potential("y", censored * survival + (1 - censored) * density - level * above)
    return model


def _hierarchical(name, centre, width):
    mean = centre + pm.Normal(f"{name}_mean", 0.0, width)
    spread = pm.HalfNormal(f"{name}_spread", width / 2)
    return mean + spread * pm.Normal(f"{name}_offset", dims="group")
