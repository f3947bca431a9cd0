"""One level's residual distribution, and a first estimate of its parameters."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.tilted import Curves, height
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.idata.regression_table import RegressionTable, pilot_columns
from pymc_quantile.regression.priors import Priors
from pymc_quantile.residuals.learned import Residuals
from pymc_quantile.residuals.pilot import fit_pilot

_TURNS_FOR_SMOOTHS = 20


class Pilot(NamedTuple):
    """The residual distribution, the patterns' curves with their offsets, and the pilot's own parameters.

    ``discounts`` multiply the weights of each pattern's rows. They are 1 unless its quantile lies in a bucket.
    ``leverages`` are those of the patterns in the common terms, discounted likewise.
    """

    residuals: Residuals
    curves: Curves
    coefficients: Floats
    smooths: dict[str, Floats]
    scales: dict[str, float]
    discounts: Floats
    leverages: Floats

    def discounted(self, rows: PatternRows) -> PatternRows:
        return rows._replace(weight=rows.weight * self.discounts[rows.pattern])


def _as_terms(
    columns: Floats, target: Floats, information: Floats, blocks: np.ndarray, priors: Priors
) -> tuple[Floats, Floats]:
    """The coefficients that come nearest to the target, and each smooth's scale by Fellner and Schall's update."""
    n_common, n_smooths = len(priors.mean), blocks.max()
    reduced = np.linalg.qr(np.column_stack([columns, target]) * np.sqrt(information)[:, None], mode="r")
    scales = np.array(list(priors.scales.values())[:n_smooths])
    prior = np.zeros((len(blocks), len(blocks) + 1))
    prior[:n_common, :n_common], prior[:n_common, -1] = priors.root, priors.root @ priors.mean
    curved = np.arange(n_common, len(blocks))
    for _ in range(_TURNS_FOR_SMOOTHS if n_smooths else 1):
        prior[curved, curved] = 1 / scales[blocks[curved] - 1]
        root = np.linalg.qr(np.vstack([reduced, prior]), mode="r")[: len(blocks)]
        inverse = np.linalg.inv(root[:, :-1])
        solution = inverse @ root[:, -1]
        freedom = 1 - (inverse**2).sum(axis=1) * prior.diagonal() ** 2
        # The target is smooth already. One coefficient's sampling error is added, lest a scale collapse to 0.
        errors = 1 / np.bincount(blocks, (reduced[:, :-1] ** 2).sum(axis=0))
        squares = np.bincount(blocks, solution**2) / np.bincount(blocks, freedom).clip(1e-9)
        scales = np.sqrt(squares + errors)[1:]
    return solution, scales


def _bucket_widths(rows: PatternRows, quantiles: Floats) -> Floats:
    """By pattern, the gap between the two bounds next to its quantile, if some row's interval holds that; else 0."""
    here = quantiles[rows.pattern]
    in_bucket = (rows.lower < here) & (here < rows.upper) & np.isfinite(rows.upper - rows.lower)
    gaps = np.full((2, len(quantiles)), np.inf)
    for bound in (rows.lower, rows.upper) if in_bucket.any() else ():
        np.minimum.at(gaps, (1 * (bound > here), rows.pattern), np.abs(bound - here))
    return np.where(np.bincount(rows.pattern, in_bucket) > 0, gaps.sum(axis=0), 0.0)


def run_pilot(table: RegressionTable, tau: float, priors: Priors) -> Pilot:
    design, rows, offset = table.design, table.widened, table.design.matrices.offset
    columns, factors = pilot_columns(design, design.matrices)
    widths = [len(design.labels), *(own.shape[1] for own in design.smooths.values())]
    blocks = np.repeat(np.arange(len(widths)), widths)
    residuals = fit_pilot(columns, rows.moved(offset[rows.pattern]), tau, factors, blocks)
    curves = residuals.curves(columns, factors)

    def total(effects: list[Floats]) -> Floats | int:
        return sum(own[codes] * slopes for own, (codes, slopes) in zip(effects, factors, strict=True))

    information = tau * (1 - tau) * rows.sizes * height(curves, tau, curves.centre)[1] ** 2
    solution, smooth_scales = _as_terms(
        columns, curves.centre - total(residuals.tilts), information, blocks, priors
    )
    coefficients, *smooths = np.split(solution, np.cumsum(widths)[:-1])
    scales = dict(zip(design.smooths, smooth_scales.tolist(), strict=True))
    for place, term in enumerate(design.group_terms):
        least = (information @ factors[place].values ** 2) ** -0.5
        scales[f"{term}_tilt"] = max(residuals.tilt_scales[place], least)
        scales[f"{term}_shift"] = max(residuals.shift_scales[place], least)
    # Within a bucket only the shape of G says where the quantile lies. So however many rows a pattern has, they must
    # leave it no surer than a uniform distribution over that bucket is.
    buckets = _bucket_widths(table.rows, curves.centre + offset + total(residuals.shifts))
    discounts = 1 / (1 + information * buckets**2 / 12)
    weighted = design.matrices.common * np.sqrt(information)[:, None]
    leverages = discounts * (np.linalg.qr(weighted)[0] ** 2).sum(axis=1)
    of_smooths = dict(zip(design.smooths, smooths, strict=True))
    return Pilot(residuals, curves.moved(offset), coefficients, of_smooths, scales, discounts, leverages)
