"""Bayesian inference on quantiles of grouped, often censored data."""

from pymc_quantile.core.likelihood.cells import log_cell_probabilities
from pymc_quantile.data.tabulate import tabulate
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.datasets import load_flights
from pymc_quantile.distributions.conditional_quantile import ConditionalQuantile
from pymc_quantile.distributions.dirichlets import QuantileDirichlet, TruncatedDirichlet
from pymc_quantile.distributions.discretize import discretize
from pymc_quantile.distributions.likelihoods import MarginalQuantileLikelihood, QuantileLikelihood
from pymc_quantile.grouped.fit import fit
from pymc_quantile.grouped.model import build_model
from pymc_quantile.idata.attachment import attach, recover_quantiles
from pymc_quantile.idata.leave_one_out import add_log_likelihood
from pymc_quantile.priors.shapes.learning import default_alpha, learn_shapes
from pymc_quantile.regression.build import build_regression, regression_data, regression_of
from pymc_quantile.regression.regress import regress
from pymc_quantile.residuals.learning import learn_residuals
from pymc_quantile.results.arviz_checks import add_log_prior, add_predictive
from pymc_quantile.results.contrasts import contrast, group_spread, prob_greater
from pymc_quantile.results.plots.distributions import (
    plot_cdf,
    plot_exceedance,
    plot_mixing,
    plot_predictive,
    plot_simplex,
)
from pymc_quantile.results.plots.intervals import plot_intervals, plot_quantile_function, plot_shrinkage
from pymc_quantile.results.plots.regression import plot_coefficients, plot_regression
from pymc_quantile.results.prediction import draw_theta, predict, predict_quantile
from pymc_quantile.results.regression.checks import check_regression, compare
from pymc_quantile.results.regression.fitted import coefficients
from pymc_quantile.results.tables import centiles, exceedance, group_posterior, prob_above, ranks, summary
from pymc_quantile.steps.assignment import register_steps as _register_steps
from pymc_quantile.steps.gibbs import CensoredGibbs, MixingGibbs, QuantileGibbs
from pymc_quantile.unpooled.approximations import approximate_posterior, bayesian_bootstrap, bootstrap_weights
from pymc_quantile.unpooled.exact import quantile_posterior

__version__ = "0.1.0"

__all__ = [
    "CensoredGibbs",
    "ConditionalQuantile",
    "MarginalQuantileLikelihood",
    "MixingGibbs",
    "QuantileDirichlet",
    "QuantileGibbs",
    "QuantileLikelihood",
    "Tabulation",
    "TruncatedDirichlet",
    "add_log_likelihood",
    "add_log_prior",
    "add_predictive",
    "approximate_posterior",
    "attach",
    "bayesian_bootstrap",
    "bootstrap_weights",
    "build_model",
    "build_regression",
    "centiles",
    "check_regression",
    "coefficients",
    "compare",
    "contrast",
    "default_alpha",
    "discretize",
    "draw_theta",
    "exceedance",
    "fit",
    "group_posterior",
    "group_spread",
    "learn_residuals",
    "learn_shapes",
    "load_flights",
    "log_cell_probabilities",
    "plot_cdf",
    "plot_coefficients",
    "plot_exceedance",
    "plot_intervals",
    "plot_mixing",
    "plot_predictive",
    "plot_quantile_function",
    "plot_regression",
    "plot_shrinkage",
    "plot_simplex",
    "predict",
    "predict_quantile",
    "prob_above",
    "prob_greater",
    "quantile_posterior",
    "ranks",
    "recover_quantiles",
    "regress",
    "regression_data",
    "regression_of",
    "summary",
    "tabulate",
]

_register_steps()
