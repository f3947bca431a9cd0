"""Tables that are in memory: read once, and every censored row keeps its label."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_quantile.aliases import Distribution
from pymc_quantile.data.noise import check_matrix, is_continuous, noise_matrix
from pymc_quantile.data.placing import place
from pymc_quantile.data.reading.columns import Columns
from pymc_quantile.data.reading.faults import Faults, show
from pymc_quantile.data.reading.groups import Groups
from pymc_quantile.data.reading.row_reader import read_rows
from pymc_quantile.data.reading.rows import Conventions, Rows
from pymc_quantile.data.reading.running_totals import as_buckets
from pymc_quantile.data.sketch import Histogram, Kind, distinct_points
from pymc_quantile.data.support import Support
from pymc_quantile.data.survey import Survey, survey_rows
from pymc_quantile.data.tabulation import CensoredRows
from pymc_quantile.data.units import joined_tallies, tally_units

# Placing rows a slice at a time keeps the temporary arrays small.
_SLICE_ROWS = 2**17


class Counted(NamedTuple):
    """A table's rows on a support. Survey weights are summed, and not yet scaled."""

    counts: NDArray[Any]
    censored: CensoredRows
    entered: NDArray[Any] | None
    weight_sums: NDArray[np.float64] | None
    moved: bool  # whether any value was rounded
    faults: Faults
    by_unit: pd.DataFrame | None = None  # as from `tally_units`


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
        conventions: Conventions,
        noise: Distribution = None,
        likelihood: NDArray[np.float64] | None = None,
    ) -> None:
        self.index = columns.index
        self.group_names = [column.name for column in columns.groups]
        self.value_name = columns.by_argument["value"].name if "value" in columns.by_argument else None
        rows = read_rows(columns, conventions)
        self.rows = as_buckets(rows) if conventions.cumulative else rows
        self._noise = noise
        self._likelihood = likelihood

    def survey(self, with_histograms: bool) -> Survey:
        return survey_rows(self.rows, with_histograms)

    def count_within(self, kind: Kind, ranges: Histogram) -> Histogram:
        """As for a lazy table, though here the survey has every distinct value and needs no refining."""
        return distinct_points(self.rows, kind).within(ranges)

    def count(self, groups: Groups, support: Support, survey: Survey) -> Counted:
        rows = self.rows.in_units_of(support.unit_size, survey.largest_survey_weight)
        positions = groups.positions(rows.keys)
        counts = np.zeros((len(groups.labels), len(support.points)), rows.slice(0, 0).mass.dtype)
        if self._noise is not None or self._likelihood is not None:
            return self._count_noisy(rows, counts, positions, support)

        entered = None if rows.entry is None else np.zeros_like(counts)
        faults = Faults(0)
        moved = False
        rest, by_unit = [], []
        units = survey.units and survey.units.positions(rows.unit_keys)
        for start in range(0, len(rows.weight), _SLICE_ROWS):
            part = rows.slice(start, start + _SLICE_ROWS)
            placed = place(part, support)
            faults = faults.merge(placed.faults)
            moved = moved or placed.moved
            offsets = positions[part.group] * counts.shape[1]
            np.add.at(counts.reshape(-1), offsets + placed.first, part.mass * (placed.first == placed.last))
            if entered is not None and placed.entry is not None:
                np.add.at(entered.reshape(-1), offsets + placed.entry, part.mass * (placed.entry > 0))
            if units is not None:
                by_unit.append(tally_units(part, positions[part.group], units[part.unit], *placed[:3]))
            others = np.flatnonzero((part.weight > 0) & (placed.first < placed.last))
            rest.append([start + others, placed.first[others], placed.last[others]])
        others, first, last = np.concatenate(rest, axis=1)
        labels = _row_labels(self.index, others)
        censored = CensoredRows(positions[rows.group[others]], first, last, rows.mass[others], labels)
        sums = rows.weight_sums(positions, len(counts))
        return Counted(
            counts, censored, entered, sums, moved, faults, joined_tallies(by_unit) if by_unit else None
        )

    def _count_noisy(
        self, rows: Rows, counts: NDArray[Any], positions: NDArray[np.int64], support: Support
    ) -> Counted:
        faults = Faults(len(rows.weight))
        matrix = self._likelihood
        if matrix is None:
            matrix = noise_matrix(self._noise, rows, support, faults)
        check_matrix(matrix, rows.weight > 0, "likelihood" if self._noise is None else "noise", faults)
        kept = np.flatnonzero(rows.weight)
        matrix = np.ascontiguousarray(matrix[kept])
        first = np.argmax(matrix > 0, axis=1)
        last = len(support.points) - 1 - np.argmax(matrix[:, ::-1] > 0, axis=1)
        labels = _row_labels(self.index, kept)
        censored = CensoredRows(positions[rows.group[kept]], first, last, rows.weight[kept], labels, matrix)
        return Counted(
            counts, censored, None, None, not support.is_given and is_continuous(self._noise), faults
        )
