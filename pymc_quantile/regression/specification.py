"""What `regress` and `build_regression` share: from their arguments to each level's model."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_quantile.aliases import Distribution, Table
from pymc_quantile.core.checks import check_levels
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.threads import single_threaded_blas
from pymc_quantile.data.keywords import refuse_unknown
from pymc_quantile.data.memory import MemoryLimit, check_memory
from pymc_quantile.data.tabulate import TABLE_KEYWORDS
from pymc_quantile.regression.model import first_model
from pymc_quantile.regression.priors import priors_for, read_priors
from pymc_quantile.regression.reading import read_regression_table
from pymc_quantile.regression.sampling import Tuned, pilot
from pymc_quantile.regression.table import Link, RegressionTable

_NOT_FOR_REGRESSION = {
    "value": "Name the column of values before the formula's `~`.",
    "group": "Write `(1|column)` in the formula.",
    "groups": "`predict_quantile(new_data=)` gives groups with no rows.",
    "family": 'It assumes no family of distributions. For terms that multiply, pass `link="log"`.',
    "prior": "Give `priors`, a dict by term.",
    "noise": "Only `fit` takes noisy readings.",
    "likelihood": "Only `fit` takes noisy readings.",
}


class Specification(NamedTuple):
    """The table, the levels (0-d for a single one), and the priors that the user gave."""

    table: RegressionTable
    tau: Floats
    priors: dict[str, TensorVariable]


def check_keywords(function: str, options: Mapping[str, Any], others: Collection[str]) -> None:
    refuse_unknown(function, options, {*TABLE_KEYWORDS, *others}, _NOT_FOR_REGRESSION)


def specify(
    formula: str,
    frame: Table,
    tau: ArrayLike,
    link: Link,
    priors: Mapping[str, Distribution] | None,
    limit: MemoryLimit,
    table_options: dict[str, Any],
) -> Specification:
    levels = check_levels(tau)
    table = read_regression_table(formula, frame, link, limit, table_options)
    # The sampler's coordinates tie together all effects but those of the largest factor, on quantile and spread.
    tied = table.design.n_crossed_groups
    check_memory(
        100.0 * (2 * tied) ** 2,
        limit,
        f"crossing {tied:,} groups with others",
        "Leave out a group term, or join rare groups.",
    )
    return Specification(table, levels, read_priors(priors, table.design))


def tune_level(table: RegressionTable, tau: float, priors: dict[str, TensorVariable]) -> Tuned:
    with single_threaded_blas():
        return pilot(first_model(table, tau, priors_for(table.design, table.rows, tau, priors)))
