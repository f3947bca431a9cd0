"""Draws of θ on three support points, as dots in a triangle."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

CORNERS = np.array([[0, 0], [0.5, 0.87], [1, 0]])
# Each corner's label, and how many points above the corner it goes.
LABELS = {"θ₀ = 1": -12, "θ₁ = 1": 4, "θ₂ = 1": -12}


def plot_draws(distributions: dict[str, TensorVariable]) -> None:
    """One triangle for each title."""
    _, axes = plt.subplots(1, len(distributions))
    for ax, (title, distribution) in zip(axes, distributions.items(), strict=True):
        draws = pm.draw(distribution, random_seed=1, mode="FAST_COMPILE")
        ax.plot(*(draws @ CORNERS).T, ".", markersize=2)
        ax.fill(*CORNERS.T, fill=False)
        for corner, (label, rise) in zip(CORNERS, LABELS.items(), strict=True):
            ax.annotate(label, corner, (0, rise), textcoords="offset points", ha="center")
        ax.set(aspect="equal", title=title, ylim=(-0.1, 1))
        ax.axis("off")
