"""A user's model for each design, under either likelihood."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_quantile as pmq
from pymc_quantile.core import tilted
from pymc_quantile.distributions.parameters import current_value
from pymc_quantile.distributions.tilted_variable import Parameters


def quantile_of(design, table):
    x, quantile = pm.Data("x", table.x), pm.Normal("start", 0, 10)
    if design == "curve":
        quantile += pm.Normal("top", 0, 10) * x / (pm.LogNormal("half", -1, 1) + x)
    elif design == "wave":
        kernel = pm.HalfNormal("size", 3) ** 2 * pm.gp.cov.ExpQuad(1, 0.2)
        process = pm.gp.HSGP(m=[12], L=[0.8], cov_func=kernel, parametrization="centered")
        process._X_center = np.array([0.5])  # or each table would compile a function to find it
        quantile += process.prior("f", X=x[:, None])
    elif design == "walk":
        quantile += (pm.HalfNormal("size", 1) * pm.Normal("steps", shape=100)).cumsum()[table.codes]
    else:
        quantile += pm.Normal("slope", 0, 10) * x
    if design == "groups":
        quantile += pm.HalfNormal("size", 2) * pm.Normal("effects", shape=150)[table.codes]
    pm.Deterministic("quantile", quantile[::4])
    return quantile


def tilted_model(design, table, tau):
    with pm.Model() as model:
        pmq.ConditionalQuantile("y", quantile_of(design, table), tau, observed=table.y, event=table.event)
    return model


def laplace_data(design, table, tau):
    event = {} if table.event is None else {"event": 1.0 * table.event}
    return {"values": table.y, "level": np.array(tau)} | event


def _with_censoring(data, exact, away):
    if "event" not in data:
        return exact
    return pt.where(data["event"] > 0, exact, tilted.log_laplace_cdf(1 - data["level"], -away, pt))


def laplace_model(design, table, tau):
    with pm.Model() as model:
        quantile, rate = quantile_of(design, table), pm.HalfNormal("b", 10)
        data = {name: pm.Data(name, value) for name, value in laplace_data(design, table, tau).items()}
        exact = pm.logp(pm.AsymmetricLaplace.dist(mu=quantile, q=data["level"], b=rate), data["values"])
        # PyMC's distribution has no distribution function, which censoring needs.
        away = rate * (data["values"] - quantile) / pt.sqrt(data["level"] * (1 - data["level"]))
        pm.Potential("y", _with_censoring(data, exact, away))
    return model


def reusable_data(design, table, tau):
    """What `ConditionalQuantile` learns from a table, as arrays."""
    node = tilted_model(design, table, tau)["y"].owner
    data = laplace_data(design, table, tau) | Parameters(node.op, node.inputs).fixed._asdict()
    if (profile := node.op.law.profile) is not None:
        data |= {"common": profile.common, "follow": current_value(node.inputs[4])}
    return data


def reusable_model(design, table, tau):
    """The density of `tilted_model` with the pilot's arrays as data, so that one compilation serves all tables."""
    arrays = reusable_data(design, table, tau)
    with pm.Model() as model:
        quantile = quantile_of(design, table)
        data = {name: pm.Data(name, value) for name, value in arrays.items()}
        curves, tau = tilted.Curves(*(data[name] for name in tilted.Curves._fields)), data["level"]
        if "common" in data:
            away = quantile - curves.centre
            curves = curves.moved(data["follow"] * (away - data["common"] @ (away @ data["common"])))
        at_value, slope = tilted.height(curves, tau, data["values"], pt)
        away = at_value - tilted.height(curves, tau, quantile, pt)[0]
        exact = pt.log(tau * (1 - tau) * slope) - tilted.check_loss(tau, away, pt)
        pm.Potential("y", _with_censoring(data, exact, away))
    return model
