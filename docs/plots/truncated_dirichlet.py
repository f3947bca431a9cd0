"""Draws of θ on three support points, given each position of its 0.4 quantile."""

import numpy as np

import pymc_quantile as pmq
from docs.plots.simplex import plot_draws

plot_draws(
    {
        f"k = {k}, τ = 0.4": pmq.TruncatedDirichlet.dist(alpha=np.ones(3), k=k, tau=0.4, size=1500)
        for k in range(3)
    }
)
