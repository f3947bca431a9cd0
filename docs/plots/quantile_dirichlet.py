"""Draws of θ on three support points, under three priors on its 0.4 quantile."""

import numpy as np

import pymc_quantile as pmq
from docs.plots.simplex import plot_draws

plot_draws(
    {
        f"prior = {prior}": pmq.QuantileDirichlet.dist(alpha=np.ones(3), prior=prior, tau=0.4, size=1500)
        for prior in ([0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8])
    }
)
