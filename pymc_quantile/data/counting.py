"""From a tabulation to what a likelihood takes: the counts that integrate out, and the rows that are sampled."""

from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.data.tabulation import CensoredRows, Tabulation


def group_counts(data: Tabulation, impute: bool = False) -> tuple[GroupCounts, CensoredRows]:
    """With ``impute``, every censored row is sampled, and those on one side stay in the counts as well."""
    right, left, latent = data.censoring()
    return GroupCounts.of(data.counts, right, left), data.censoring(True).latent if impute else latent
