"""From any result to its quantiles at rows. This is the one place that asks which kind of result it is."""

from numpy.typing import ArrayLike

from pymc_quantile.aliases import Labels, Table
from pymc_quantile.compat import Result
from pymc_quantile.idata.regression_record import is_regression
from pymc_quantile.results.grouped.quantiles import GroupQuantiles
from pymc_quantile.results.quantiles import Quantiles
from pymc_quantile.results.reading import read_posterior
from pymc_quantile.results.regression.fitted import read_fitted
from pymc_quantile.results.regression.quantiles import RowQuantiles
from pymc_quantile.results.selection import refuse_near_misses, refuse_unused


def read_quantiles(
    idata: Result,
    var_name: str | None = None,
    *,
    groups: Labels = None,
    tau: ArrayLike | None = None,
    new_data: Table = None,
    new_groups: Labels = None,
    population: bool = False,
) -> Quantiles:
    """The arguments are those of the public functions."""
    refuse_near_misses(idata)
    if not isinstance(population, bool):
        raise TypeError(f"`population` must be True or False, got {population!r:.60}.")
    if is_regression(idata):
        refuse_unused("Leave it out for a regression.", var_name=var_name)
        refuse_unused("Give a regression's new groups as rows of `new_data`.", new_groups=new_groups)
        return RowQuantiles.of(read_fitted(idata), new_data, population).select(groups, tau)
    refuse_unused("It needs a result of `regress`; this one knows only its groups.", new_data=new_data)
    return GroupQuantiles.of(read_posterior(idata, var_name).select(tau=tau), groups, new_groups, population)
