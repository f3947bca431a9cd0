"""The sizes of the groups in each kind of simulated table."""

import numpy as np

from benchmarks.calibration.families import SIZES


def _mixed_sizes(n_groups):
    """Sizes that spread as those of the full table do."""
    return np.quantile(SIZES, (np.arange(n_groups) + 0.5) / n_groups, method="nearest")


FULL = "full"
LONE = {f"{size}, alone": np.array([size]) for size in (10, 60, 200)}
# Eight groups of 20 are about the least from which shapes are learned; 30 groups of 5 fall just short.
FEW = {
    "3 groups, mixed sizes": _mixed_sizes(3),
    "8 groups of 5": np.full(8, 5),
    "8 groups of 20": np.full(8, 20),
    "15 groups, mixed sizes": _mixed_sizes(15),
    "30 groups of 5": np.full(30, 5),
    "30 groups of 10": np.full(30, 10),
}
DESIGNS = {FULL: SIZES, **LONE, **FEW}
