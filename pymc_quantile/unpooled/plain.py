"""What the answers without pooling share: each group's posterior under the plain Dirichlet, and its labels."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.likelihood.plain_posterior import PlainPosterior
from pymc_quantile.data.counting import group_counts, sampled_groups
from pymc_quantile.data.reading.faults import name_groups
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.results.open_ends import USUAL_TAIL
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.reading import probability_array
from pymc_quantile.warning import warn_user


def plain_posteriors(data: Tabulation, alpha: Floats) -> Iterator[PlainPosterior]:
    """Each group's posterior under the plain Dirichlet. ``alpha`` has one row, or one for each group."""
    if (is_sampled := sampled_groups(data)).any():
        raise ValueError(
            "There are noisy readings, or intervals that overlap with neither holding the other, in "
            f"{name_groups(data.groups[is_sampled])}. They have no closed form. Call `fit`, which samples such rows."
        )
    counts, _ = group_counts(data)
    if not alpha.any():
        is_two_sided = counts.right.any(axis=1) & counts.left.any(axis=1)
        if (refused := is_two_sided | (counts.opened + counts.entered).any(axis=1)).any():
            raise ValueError(
                "There are intervals, censoring on both sides or delayed entry in "
                f"{name_groups(data.groups[refused])}, which the limit of α → 0 does not take. "
                "Call `fit` or `quantile_posterior`, or give `bayesian_bootstrap` a positive `alpha`."
            )
    return (
        PlainPosterior(counts.take([group]), alpha[group % len(alpha)]) for group in range(len(data.groups))
    )


def warn_if_unseen(data: Tabulation, unseen: Floats) -> None:
    """``unseen`` is the probability that the quantile lies past the data, levels by groups."""
    flagged = (unseen > USUAL_TAIL).any(axis=0)
    if flagged.any():
        warn_user(
            f"The data do not bound the quantile of {name_groups(data.groups[flagged])}: with probability "
            f"up to {unseen.max():.2f} it lies among censored values beyond every exact one, or there are no "
            "rows. Those probabilities and draws rest on the prior and on where the support ends. `summary` "
            "reports them as an open end, unless you gave a prior."
        )


def labelled(
    data: Tabulation,
    levels: Floats,
    values: Floats,
    name: str,
    has_default_prior: bool,
    borrows: bool = False,
) -> xr.DataArray:
    """Label an array of levels by groups by cells. The last two arguments are those of `Posterior`."""
    posterior = Posterior(
        pd.Index(data.groups, name=data.group_dim),
        np.atleast_1d(levels),
        levels.ndim > 0,
        data.support,
        data=data,
        binned=data.binned,
        unit=data.unit,
        value_name=data.value_name,
        support_names=data.support_names,
        has_default_prior=has_default_prior,
        borrows=borrows,
    )
    return probability_array(posterior, values, name)
