"""Tables that are in memory: read once, and every censored row keeps its label."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_quantile.data.columns import Columns
from pymc_quantile.data.faults import Faults, show
from pymc_quantile.data.labels import Groups
from pymc_quantile.data.noise import check_matrix, is_continuous, noise_matrix
from pymc_quantile.data.placing import place
from pymc_quantile.data.rows import read_rows
from pymc_quantile.data.sketch import Histogram, distinct_points
from pymc_quantile.data.support import Support
from pymc_quantile.data.survey import Survey, survey_rows
from pymc_quantile.data.tabulation import CensoredRows

Counted = tuple[NDArray[np.int64], CensoredRows, bool]


def _row_labels(index: pd.Index | None, rows: NDArray[np.intp]) -> NDArray[Any]:
    """Labels that netCDF can hold: numbers and plain dates as they are, and anything else as text."""
    if index is None:
        return rows
    labels = np.asarray(index[rows])
    if labels.dtype != object:
        return labels
    return np.array([show(label) if isinstance(label, tuple) else str(label) for label in labels], dtype=str)


class InMemoryTable:
    """The steps of `tabulate` on columns in memory. ``noise`` or ``likelihood`` makes every row latent."""

    def __init__(
        self,
        columns: Columns,
        bounds: str,
        parse_text: bool,
        noise: Any = None,
        likelihood: NDArray[np.float64] | None = None,
    ) -> None:
        self.index = columns.index
        self.group_names = [column.name for column in columns.groups]
        self.value_name = columns.by_argument["value"].name if "value" in columns.by_argument else None
        self._rows = read_rows(columns, bounds, parse_text)
        self._noise, self._likelihood = noise, likelihood

    def survey(self, with_histogram: bool) -> Survey:
        return survey_rows(self._rows, with_histogram)

    def count_within(self, ranges: Histogram) -> Histogram:
        return distinct_points(self._rows).within(ranges)

    def count(self, groups: Groups, support: Support) -> Counted:
        """The exact values' counts, the censored rows, and whether the values were rounded."""
        rows = self._rows.in_units_of(support.unit_size)
        counts = np.zeros((len(groups.labels), len(support.points)), np.int64)
        group, counted = groups.of_rows(rows.group, rows.keys), rows.weight > 0
        if self._noise is None and self._likelihood is None:
            first, last, binned, faults = place(rows, support)
            faults.check(self.index)
            np.add.at(counts, (group, first), np.where(first == last, rows.weight, 0))
            latent = np.flatnonzero(counted & (first < last))
            first, last, matrix = first[latent], last[latent], None
        else:
            faults, matrix = Faults(len(counted)), self._likelihood
            if matrix is None:
                matrix = noise_matrix(self._noise, rows, support, faults)
            check_matrix(matrix, counted, "likelihood" if self._noise is None else "noise", faults)
            faults.check(self.index)
            latent = np.flatnonzero(counted)
            matrix = np.ascontiguousarray(matrix[latent])
            first = np.argmax(matrix > 0, axis=1)
            last = len(support.points) - 1 - np.argmax(matrix[:, ::-1] > 0, axis=1)
            binned = not support.is_given and is_continuous(self._noise)
        label = _row_labels(self.index, latent)
        return counts, CensoredRows(group[latent], first, last, rows.weight[latent], label, matrix), binned
