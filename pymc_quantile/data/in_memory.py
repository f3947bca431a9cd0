"""Tables that are in memory: read once, and every censored row keeps its label."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_quantile.aliases import Distribution
from pymc_quantile.data.noise import check_matrix, is_continuous, noise_matrix
from pymc_quantile.data.placing import place
from pymc_quantile.data.reading.columns import Columns
from pymc_quantile.data.reading.faults import Faults, show
from pymc_quantile.data.reading.labels import Groups
from pymc_quantile.data.reading.rows import read_rows
from pymc_quantile.data.sketch import Histogram, distinct_points
from pymc_quantile.data.support import Support
from pymc_quantile.data.survey import Survey, survey_rows
from pymc_quantile.data.tabulation import CensoredRows

Counted = tuple[NDArray[np.int64], CensoredRows, bool]
Indices = NDArray[np.intp]

# Placing rows a slice at a time keeps the temporary arrays small.
_SLICE_ROWS = 2**17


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
        noise: Distribution = None,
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
        """As for a lazy table, though here the survey has every distinct value and needs no refining."""
        return distinct_points(self._rows).within(ranges)

    def count(self, groups: Groups, support: Support) -> Counted:
        """The exact values' counts, the censored rows, and whether the values were rounded."""
        counts = np.zeros((len(groups.labels), len(support.points)), np.int64)
        positions = groups.positions(self._rows.keys)
        if self._noise is None and self._likelihood is None:
            latent, first, last, rounded = self._count_exact(counts, positions, support)
            matrix = None
        else:
            latent = np.flatnonzero(self._rows.weight)
            matrix = np.ascontiguousarray(self._noise_matrix(support)[latent])
            first = np.argmax(matrix > 0, axis=1)
            last = len(support.points) - 1 - np.argmax(matrix[:, ::-1] > 0, axis=1)
            rounded = not support.is_given and is_continuous(self._noise)
        group, weight = positions[self._rows.group[latent]], self._rows.weight[latent]
        censored = CensoredRows(group, first, last, weight, _row_labels(self.index, latent), matrix)
        return counts, censored, rounded

    def _count_exact(
        self, counts: NDArray[np.int64], positions: NDArray[np.int64], support: Support
    ) -> tuple[Indices, Indices, Indices, bool]:
        """Fill in ``counts``. Return the other rows, their first and last cells, and whether any moved."""
        faults = Faults(0)
        moved = False
        rest = []
        for start in range(0, len(self._rows.weight), _SLICE_ROWS):
            rows = self._rows.slice(start, start + _SLICE_ROWS).in_units_of(support.unit_size)
            placed = place(rows, support)
            faults, moved = faults.merge(placed.faults), moved or placed.moved
            cells = positions[rows.group] * counts.shape[1] + placed.first
            np.add.at(counts.reshape(-1), cells, np.where(placed.first == placed.last, rows.weight, 0))
            latent = np.flatnonzero((rows.weight > 0) & (placed.first < placed.last))
            rest.append([start + latent, placed.first[latent], placed.last[latent]])
        faults.check(self.index)
        latent, first, last = np.concatenate(rest, axis=1)
        return latent, first, last, moved

    def _noise_matrix(self, support: Support) -> NDArray[np.float64]:
        rows = self._rows.in_units_of(support.unit_size)
        faults = Faults(len(rows.weight))
        matrix = self._likelihood
        if matrix is None:
            matrix = noise_matrix(self._noise, rows, support, faults)
        check_matrix(matrix, rows.weight > 0, "likelihood" if self._noise is None else "noise", faults)
        faults.check(self.index)
        return matrix
