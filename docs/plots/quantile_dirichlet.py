"""Draws of θ on three support points, under three priors on its 0.4 quantile."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_quantile as pmq

CORNERS = np.array([[0, 0], [0.5, 0.87], [1, 0]])

for ax, prior in zip(plt.subplots(1, 3)[1], ([0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8]), strict=True):
    distribution = pmq.QuantileDirichlet.dist(alpha=np.ones(3), prior=prior, tau=0.4, size=1500)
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
    ax.set(aspect="equal", title=f"prior = {prior}", ylim=(-0.1, 1))
    ax.axis("off")
