"""One level's model, from its pilot fit to the arrays that the kernels take. See docs/regression_method.md."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints
from pymc_quantile.core.regression.density import Density, Matrix, Sparse, curvature_of
from pymc_quantile.core.regression.likelihood import Likelihood, Points, evaluate, new_points
from pymc_quantile.core.tilted import Curves, height
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.formulas.design import Design
from pymc_quantile.idata.regression_table import RegressionTable, pilot_columns
from pymc_quantile.regression.priors import Priors, triangular_root
from pymc_quantile.residuals.learned import Residuals
from pymc_quantile.residuals.pilot import fit_pilot

# Columns nearer than this to being collinear are made orthogonal, though they are then no longer sparse.
_WORST_CONDITION = 1e4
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
    reduced = triangular_root(np.column_stack([columns, target]) * np.sqrt(information)[:, None])
    scales = np.array(list(priors.scales.values())[:n_smooths])
    prior = np.zeros((len(blocks), len(blocks) + 1))
    prior[:n_common, :n_common], prior[:n_common, -1] = priors.root, priors.root @ priors.mean
    curved = np.arange(n_common, len(blocks))
    for _ in range(_TURNS_FOR_SMOOTHS if n_smooths else 1):
        prior[curved, curved] = 1 / scales[blocks[curved] - 1]
        root = triangular_root(np.vstack([reduced, prior]))[: len(blocks)]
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
    # Within a bucket only the form of G says where the quantile lies. So however many rows a pattern has, they must
    # leave it no surer than a uniform distribution over that bucket is.
    buckets = _bucket_widths(table.rows, curves.centre + offset + total(residuals.shifts))
    discounts = 1 / (1 + information * buckets**2 / 12)
    weighted = design.matrices.common * np.sqrt(information)[:, None]
    leverages = discounts * (np.linalg.qr(weighted)[0] ** 2).sum(axis=1)
    of_smooths = dict(zip(design.smooths, smooths, strict=True))
    return Pilot(residuals, curves.moved(offset), coefficients, of_smooths, scales, discounts, leverages)


class Block(NamedTuple):
    """Parameters that weight some columns of the design through ``loadings``: in the quantile, the shift or both."""

    name: str
    columns: str
    loadings: Matrix
    start: Floats
    in_quantile: bool = True
    in_shift: bool = False


@dataclass(frozen=True, eq=False)
class LevelModel:
    """``parts`` says where the parameters are, and ``scaled`` names the parts that have a log scale, in order."""

    pilot: Pilot
    priors: Priors
    rows: PatternRows
    density: Density
    parts: dict[str, slice]
    scaled: list[str]
    # Takes the parameters "common" to the formula's coefficients.
    to_coefficients: Floats
    # Patterns by columns, and for the quantile and the shift, columns by parameters.
    design: Matrix
    loadings: tuple[Matrix, Matrix]

    def predictors(self, point: Floats) -> Floats:
        """Two rows: each pattern's quantile and its shift, in the units of its curve."""
        quantiles, shifts = (self.design @ (own @ point) for own in self.loadings)
        return np.array([self.density.offset + quantiles, shifts])

    def by_pattern(self, predictors: Floats) -> Floats:
        """Four rows: the patterns' scores in the two predictors, and their information in each."""
        likelihood, rows, scores = self.density.likelihood, self.rows, predictors.copy()
        points, n_patterns, tau = self._points, scores.shape[1], likelihood.tau
        evaluate(likelihood, scores, points, False)
        by_z = points.by_height * points.slope
        n_plain = len(by_z) - 2 * likelihood.n_intervals
        by_z[:n_plain] += (likelihood.weights * points.bend)[:n_plain]
        pace = points.slope[rows.pattern]
        by_quantile = -np.bincount(self._rows_of_points, points.by_height[n_patterns:]) * pace
        by_shift = -np.bincount(self._rows_of_points, by_z[n_patterns:]) - by_quantile
        is_plain = np.isfinite(rows.upper - rows.lower) & np.isinf(rows.entry)
        square = np.where(is_plain, tau * (1 - tau) * (rows.weight * pace) ** 2, by_quantile**2)
        information = [np.bincount(rows.pattern, own / rows.weight) for own in (square, by_shift**2)]
        return np.array([*scores, *information])

    @cached_property
    def _points(self) -> Points:
        return new_points(self.density.likelihood)

    @cached_property
    def _rows_of_points(self) -> Ints:
        return np.concatenate(_kinds(self.rows))

    def total_scale(self, term: str, points: Floats) -> Floats:
        """The scale of a smooth's coefficients, or of the sum of a group term's two parts."""
        own = np.isin(self.scaled, [term, f"{term}_tilt", f"{term}_shift"])
        return np.linalg.norm(np.exp(points[..., self.parts["log_scale"]][..., own]), axis=-1)

    def gradient(self, scores: Floats) -> Floats:
        """From scores in the two predictors to that in the parameters."""
        return scores[0] @ self.design @ self.loadings[0] + scores[1] @ self.design @ self.loadings[1]

    def information(self, weights: Floats, one: int, other: int) -> Matrix:
        """From each pattern's information in a pair of predictors to that in the parameters."""
        return (
            self.loadings[one].T
            @ (self.design.T @ sparse.diags_array(weights) @ self.design)
            @ self.loadings[other]
        )


def _blocks(design: Design, pilot: Pilot, common_start: Floats) -> list[Block]:
    """The group terms come first, from the largest factor down, which keeps the sampler's factorisation sparse."""
    residuals, terms = pilot.residuals, list(design.group_terms.items())
    blocks = []
    for term, factor in sorted(terms, key=lambda pair: (-len(design.groups[pair[1]]), pair[1])):
        place, same = terms.index((term, factor)), sparse.eye_array(len(design.groups[factor]))
        blocks.append(Block(f"{term}_tilt", term, same, residuals.tilts[place]))
        blocks.append(Block(f"{term}_shift", term, same, residuals.shifts[place], in_shift=True))
    shared = [
        Block(name, name, sparse.csr_array(own), pilot.smooths[name]) for name, own in design.smooths.items()
    ]
    shared.append(Block("common", "common", sparse.eye_array(len(common_start)), common_start))
    # Were the residual distribution held in place, it would pin the sums of the shifts, and so narrow the coefficients.
    twins = [Block(f"{name}_shift", name, own, 0 * start, False, True) for name, _, own, start, *_ in shared]
    return blocks + shared + (twins if terms else [])


def _loadings(blocks: list[Block], is_used: list[bool]) -> Matrix:
    """From the blocks' parameters to the weights of the design's columns."""
    names = dict.fromkeys(block.columns for block in blocks)
    placed = [
        [
            used * block.loadings if block.columns == name else None
            for block, used in zip(blocks, is_used, strict=True)
        ]
        for name in names
    ]
    loadings = sparse.block_array(placed, format="csr", dtype=float)
    loadings.eliminate_zeros()
    return loadings


def group_columns(design: Design, term: str) -> Matrix:
    slope = design.matrices.slopes[:, list(design.group_terms).index(term)]
    return sparse.csr_array((slope, (np.arange(len(slope)), design.matrices.codes[design.group_terms[term]])))


def conditioning(common: Floats) -> Floats:
    """An upper triangle whose inverse scales the columns and, if they are nearly collinear, makes them orthogonal."""
    root = triangular_root(common)
    lengths = np.linalg.norm(root, axis=0)
    return np.diag(lengths) if np.linalg.cond(root / lengths) < _WORST_CONDITION else root


def _kinds(rows: PatternRows) -> list[Ints]:
    """The rows of the exact values, of the intervals' and the entries' starts, and of their ends."""
    is_exact = rows.lower == rows.upper
    exact, intervals, entries = map(np.flatnonzero, (is_exact, ~is_exact, np.isfinite(rows.entry)))
    return [exact, intervals, entries, intervals, entries]


def likelihood_of(
    curves: Curves, tau: float, leverages: Floats, rows: PatternRows, has_shifts: bool
) -> Likelihood:
    """The curves and the rows as the kernels take them."""
    kinds = _kinds(rows)
    ends = rows.lower, rows.lower, rows.entry, rows.upper, np.full(len(rows.entry), np.inf)
    patterns = rows.pattern[np.concatenate(kinds)]
    bounds = np.concatenate([end[kind] for end, kind in zip(ends, kinds, strict=True)])
    weights = [sign * rows.weight[kind] for sign, kind in zip((1, 1, -1, 1, -1), kinds, strict=True)]
    return Likelihood(
        tau,
        as_floats(curves.knots),
        np.ascontiguousarray(np.stack([curves.heights, curves.slopes], axis=-1, dtype=np.float32)),
        np.append(np.arange(len(leverages)), patterns).astype(np.uint32),
        np.append(0 * leverages, (bounds - curves.centre[patterns]) / curves.scale[patterns]),
        np.concatenate([leverages, *weights]),
        len(kinds[1]) + len(kinds[2]),
        has_shifts,
    )


def _owners(design: Design, blocks: list[Block], n_parameters: int) -> tuple[Matrix, Ints]:
    """Which patterns each owner has, and the owner of each parameter."""
    factor, n_patterns = design.group_terms.get(blocks[0].columns), len(design.patterns)
    if factor is None:
        return sparse.csr_array(np.ones((1, n_patterns))), np.zeros(n_parameters, np.int64)
    n_groups = len(design.groups[factor])
    own = np.tile(
        np.arange(n_groups), sum(design.group_terms.get(block.columns) == factor for block in blocks)
    )
    members = sparse.eye_array(n_groups + 1, format="csc")[:, design.matrices.codes[factor]]
    return members, as_ints(np.append(own, np.full(n_parameters - len(own), n_groups)))


def level_model(design: Design, rows: PatternRows, pilot: Pilot, priors: Priors) -> LevelModel:
    """``rows`` are on the link's scale, with tied values widened."""
    root = conditioning(design.matrices.common)
    to_coefficients = as_floats(np.linalg.inv(root))
    blocks = _blocks(design, pilot, root @ pilot.coefficients)
    named = {term: group_columns(design, term) for term in design.group_terms} | design.matrices.bases
    named["common"] = sparse.csr_array(design.matrices.common @ to_coefficients)
    columns = sparse.hstack([named[name] for name in dict.fromkeys(block.columns for block in blocks)], "csr")

    scales = pilot.scales
    scaled = blocks[: len(scales)]
    ends = np.cumsum([0, *(len(block.start) for block in blocks), len(scaled)]).tolist()
    parts = dict(
        zip([*(block.name for block in blocks), "log_scale"], map(slice, ends[:-1], ends[1:]), strict=True)
    )
    start = np.concatenate(
        [*(block.start for block in blocks), np.log([scales[block.name] for block in scaled])]
    )

    roots = {"common": priors.root @ to_coefficients, "common_shift": priors.default_root @ to_coefficients}
    roots |= {f"{name}_shift": np.eye(len(own)) / scales[name] for name, own in pilot.smooths.items()}
    precisions = [
        sparse.coo_array(roots[name].T @ roots[name] if name in roots else (part.stop - part.start,) * 2)
        for name, part in parts.items()
    ]
    pull = np.zeros(len(start))
    pull[parts["common"]] = roots["common"].T @ (priors.root @ (priors.mean - pilot.coefficients))
    # A group term's tilt is followed by its shift, and each is the other's partner.
    partners = np.full(len(scaled), -1)
    tilts = np.arange(0, 2 * len(design.group_terms), 2)
    partners[tilts], partners[tilts + 1] = tilts + 1, tilts
    columns = sparse.diags_array(1 / pilot.curves.scale) @ columns
    loadings = (
        _loadings(blocks, [own.in_quantile for own in blocks]),
        _loadings(blocks, [own.in_shift for own in blocks]),
    )
    for own in loadings:
        own.resize(own.shape[0], len(start))
    members, owners = _owners(design, blocks, len(start))
    density = Density(
        likelihood_of(pilot.curves, pilot.residuals.tau, pilot.leverages, rows, bool(design.group_terms)),
        Sparse.of(sparse.vstack(loadings)),
        Sparse.of(columns.T),
        (design.matrices.offset - pilot.curves.centre) / pilot.curves.scale,
        start,
        pull,
        Sparse.of(curvature_of(sparse.block_diag(precisions, "csr"))),
        as_ints(ends[: len(scaled) + 1]),
        as_floats([priors.scales[block.columns] for block in scaled]),
        as_ints(partners),
        Sparse.of(members),
        owners,
    )
    return LevelModel(
        pilot,
        priors,
        rows,
        density,
        parts,
        [block.name for block in scaled],
        to_coefficients,
        columns,
        loadings,
    )
