"""The likelihood of each position of three quantiles, given twelve values."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_quantile as pmq

support = np.arange(21)
counts = np.bincount([3, 5, 5, 6, 7, 7, 8, 9, 10, 12, 13, 17], minlength=len(support))
alpha = np.full(len(support), 0.2)

ax = plt.subplots()[1]
for tau in (0.25, 0.5, 0.75):
    logp = pm.logp(pmq.QuantileLikelihood.dist(k=support, alpha=alpha, tau=tau), counts).eval(
        mode="FAST_COMPILE"
    )
    ax.plot(support, np.exp(logp - logp.max()), "o-", markersize=4, label=f"τ = {tau}")
ax.plot(support.repeat(counts), np.full(counts.sum(), -0.07), "k|", label="values")
ax.set(xlabel="k", ylabel="relative likelihood", xticks=support[::5])
ax.legend()
