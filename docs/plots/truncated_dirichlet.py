"""Draws of θ on three support points, given each position of its 0.4 quantile."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_quantile as pmq

CORNERS = np.array([[0, 0], [0.5, 0.87], [1, 0]])

for ax, k in zip(plt.subplots(1, 3)[1], range(3), strict=True):
    distribution = pmq.TruncatedDirichlet.dist(alpha=np.ones(3), k=k, tau=0.4, size=1500)
    ax.plot(*(pm.draw(distribution, random_seed=1, mode="FAST_COMPILE") @ CORNERS).T, ".", markersize=2)
    ax.fill(*CORNERS.T, fill=False)
    for point, corner in enumerate(CORNERS):
        ax.annotate(
            f"θ{'₀₁₂'[point]} = 1",
            corner,
            (0, 4 if point == 1 else -12),
            textcoords="offset points",
            ha="center",
        )
    ax.set(aspect="equal", title=f"k = {k}, τ = 0.4", ylim=(-0.1, 1))
    ax.axis("off")
