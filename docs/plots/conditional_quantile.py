"""The density for three values of its 0.9 quantile, built on a pilot fit to values with two humps."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_quantile as pmq

rng = np.random.default_rng(1)
values = rng.normal(size=4000) + 4 * (rng.random(4000) < 0.35)
residuals, points = pmq.learn_residuals(values, tau=0.9), np.linspace(-4, 9, 400)

plt.hist(values, 60, density=True, color="0.88")
for quantile in (3.5, 4.6, 5.5):
    distribution = pmq.ConditionalQuantile.dist(quantile, residuals=residuals)
    [line] = plt.plot(
        points, np.exp(pm.logp(distribution, points).eval(mode="FAST_COMPILE")), label=f"q = {quantile}"
    )
    plt.axvline(quantile, color=line.get_color(), linestyle=":")
plt.gca().set(xlabel="y", ylabel="density", title="τ = 0.9")
plt.legend()
