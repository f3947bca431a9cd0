"""Summaries, ranks, prediction and plots, from a result alone."""

from pymc_quantile.results.plots.cdf import plot_cdf
from pymc_quantile.results.plots.intervals import plot_intervals
from pymc_quantile.results.plots.mixing import plot_mixing
from pymc_quantile.results.plots.predictive import plot_predictive
from pymc_quantile.results.plots.quantile_function import plot_quantile_function
from pymc_quantile.results.plots.shrinkage import plot_shrinkage
from pymc_quantile.results.plots.simplex import plot_simplex
from pymc_quantile.results.prediction import predict, predict_quantile
from pymc_quantile.results.probabilities import group_posterior, prob_above, prob_greater
from pymc_quantile.results.ranking import ranks
from pymc_quantile.results.summary_table import summary
from pymc_quantile.results.theta import draw_theta

__all__ = [
    "draw_theta",
    "group_posterior",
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
    "ranks",
    "summary",
]
