"""The likelihood of the centre of a normal prior on the median, given twelve values."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_quantile as pmq

support = np.arange(21)
counts = np.bincount([3, 5, 5, 6, 7, 7, 8, 9, 10, 12, 13, 17], minlength=len(support))
alpha = np.full(len(support), 0.2)
centres = np.linspace(0, 20, 101)

ax = plt.subplots()[1]
for sigma in (1, 2, 4):
    logit_p = pmq.discretize(pm.Normal.dist(centres, sigma), support)
    distribution = pmq.MarginalQuantileLikelihood.dist(logit_p=logit_p, alpha=alpha, tau=0.5)
    logp = pm.logp(distribution, counts).eval(mode="FAST_COMPILE")
    ax.plot(centres, np.exp(logp - logp.max()), label=f"σ = {sigma}")
ax.plot(support.repeat(counts), np.full(counts.sum(), -0.07), "k|", label="values")
ax.set(xlabel="μ, where p is Normal(μ, σ) on the support", ylabel="relative likelihood")
ax.legend()
