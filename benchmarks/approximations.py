"""How far the closed-form approximations lie from the exact posterior.

``python -m benchmarks.approximations`` prints the table in docs/approximations.md.
"""

import numpy as np
from scipy.special import softmax

from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.unpooled.approximations import approximate_posterior

METHODS = ("small_alpha", "normal", "jeffreys")


def distances(n: int, tau: float) -> list[float]:
    """Total variation distances for n distinct values that are also the support, α = 1/n and a flat prior."""
    data = Tabulation(np.arange(n), np.ones((1, n), np.int64), np.array(["all"]))
    exact = softmax(ThetaPrior.of(np.full(n, 1 / n)).log_table(GroupCounts.of(data.counts), tau))
    return [np.abs(approximate_posterior(data, tau=tau, method=m).values - exact).sum() / 2 for m in METHODS]


def to_markdown() -> str:
    lines = [f"| τ | n | {' | '.join(f'`{method}`' for method in METHODS)} |", "|" + " ---: |" * 5]
    for tau in (0.5, 0.9, 0.99):
        for n in (10, 100, 1_000, 10_000):
            lines.append(f"| {tau} | {n:,} | {' | '.join(f'{value:.4f}' for value in distances(n, tau))} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(to_markdown())
