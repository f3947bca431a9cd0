"""Bayesian inference on quantiles of grouped, often censored data."""

from pymc_quantile.core.cells import log_cell_probabilities
from pymc_quantile.data.tabulate import tabulate
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.datasets import load_flights
from pymc_quantile.distributions.discretize import discretize
from pymc_quantile.distributions.marginal_likelihood import MarginalQuantileLikelihood
from pymc_quantile.distributions.quantile_dirichlet import QuantileDirichlet
from pymc_quantile.distributions.quantile_likelihood import QuantileLikelihood
from pymc_quantile.distributions.truncated_dirichlet import TruncatedDirichlet
from pymc_quantile.models.approximations import approximate_posterior
from pymc_quantile.models.attachment import attach, recover_quantiles
from pymc_quantile.models.bootstrap import bayesian_bootstrap, bootstrap_weights
from pymc_quantile.models.build import build_model
from pymc_quantile.models.defaults import default_alpha
from pymc_quantile.models.exact import quantile_posterior
from pymc_quantile.models.fit import fit
from pymc_quantile.models.leave_one_out import add_log_likelihood
from pymc_quantile.results import (
    draw_theta,
    group_posterior,
    plot_cdf,
    plot_intervals,
    plot_mixing,
    plot_predictive,
    plot_quantile_function,
    plot_shrinkage,
    plot_simplex,
    predict,
    predict_quantile,
    prob_above,
    prob_greater,
    ranks,
    summary,
)
from pymc_quantile.steps.assignment import register_steps as _register_steps
from pymc_quantile.steps.gibbs import CensoredGibbs, MixingGibbs, QuantileGibbs

__version__ = "0.1.0"

__all__ = [
    "CensoredGibbs",
    "MarginalQuantileLikelihood",
    "MixingGibbs",
    "QuantileDirichlet",
    "QuantileGibbs",
    "QuantileLikelihood",
    "Tabulation",
    "TruncatedDirichlet",
    "add_log_likelihood",
    "approximate_posterior",
    "attach",
    "bayesian_bootstrap",
    "bootstrap_weights",
    "build_model",
    "default_alpha",
    "discretize",
    "draw_theta",
    "fit",
    "group_posterior",
    "load_flights",
    "log_cell_probabilities",
    "plot_cdf",
    "plot_intervals",
    "plot_mixing",
    "plot_predictive",
    "plot_quantile_function",
    "plot_shrinkage",
    "plot_simplex",
    "predict",
    "predict_quantile",
    "prob_above",
    "prob_greater",
    "quantile_posterior",
    "ranks",
    "recover_quantiles",
    "summary",
    "tabulate",
]

_register_steps()
