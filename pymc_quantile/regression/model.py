"""One level's model as the plain arrays that the kernels take. docs/regression_method.md writes it out."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints
from pymc_quantile.core.regression.density import Density, Likelihood, by_pattern, raise_bounds
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.formulas.design import Design
from pymc_quantile.regression.linear import Matrix, as_curvature, as_scipy, as_sparse, triangular_root
from pymc_quantile.regression.pilot import Pilot
from pymc_quantile.regression.priors import Priors

# Columns nearer than this to being collinear are made orthogonal, though they are then no longer sparse.
_WORST_CONDITION = 1e4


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

    @cached_property
    def _matrices(self) -> tuple[Matrix, list[Matrix]]:
        loadings = as_scipy(self.density.loadings, len(self.density.anchor))
        return as_scipy(self.density.design, loadings.shape[0] // 2), [loadings[::2], loadings[1::2]]

    def predictors(self, point: Floats) -> Floats:
        """Two rows: each pattern's quantile and its shift, in the units of its curve."""
        design, (of_quantile, of_shift) = self._matrices
        return np.array([self.density.offset + design @ (of_quantile @ point), design @ (of_shift @ point)])

    def by_pattern(self, predictors: Floats, likelihood: Likelihood | None = None) -> Floats:
        """Four rows: the patterns' scores in the two predictors, and their information in each."""
        return by_pattern(likelihood or self.density.likelihood, as_floats(predictors.T))

    def total_scale(self, term: str, points: Floats) -> Floats:
        """The scale of a smooth's coefficients, or of the sum of a group term's two parts."""
        own = [
            place for place, name in enumerate(self.scaled) if name in (term, f"{term}_tilt", f"{term}_shift")
        ]
        return np.linalg.norm(np.exp(points[..., self.parts["log_scale"]][..., own]), axis=-1)

    def gradient(self, scores: Floats) -> Floats:
        """From scores in the two predictors to that in the parameters."""
        design, loadings = self._matrices
        return np.sum([own.T @ (score @ design) for own, score in zip(loadings, scores, strict=True)], axis=0)

    def information(self, weights: Floats, one: int, other: int) -> Matrix:
        """From each pattern's information in a pair of predictors to that in the parameters."""
        design, loadings = self._matrices
        return loadings[one].T @ (design.T @ sparse.diags_array(weights) @ design) @ loadings[other]


def _identity(size: int) -> Matrix:
    return sparse.eye_array(size, format="csr")


def _blocks(design: Design, pilot: Pilot, common_start: Floats) -> list[Block]:
    """The group terms come first, from the largest factor down, which keeps the sampler's factorisation sparse."""
    residuals, terms = pilot.residuals, list(design.group_terms.items())
    blocks = []
    for term, factor in sorted(terms, key=lambda pair: (-len(design.groups[pair[1]]), pair[1])):
        place, same = terms.index((term, factor)), _identity(len(design.groups[factor]))
        blocks.append(Block(f"{term}_tilt", term, same, residuals.tilts[place]))
        blocks.append(Block(f"{term}_shift", term, same, residuals.shifts[place], in_shift=True))
    shared = [
        Block(name, name, sparse.csr_array(own), pilot.smooths[name]) for name, own in design.smooths.items()
    ]
    shared.append(Block("common", "common", _identity(len(common_start)), common_start))
    # Were the residual distribution held in place, it would pin the sums of the shifts, and so narrow the coefficients.
    twins = [Block(f"{name}_shift", name, own, 0 * start, False, True) for name, _, own, start, *_ in shared]
    return blocks + shared + (twins if terms else [])


def _loadings(blocks: list[Block]) -> Matrix:
    """The rows alternate between a column's weight in the quantile and in the shift."""
    names = list(dict.fromkeys(block.columns for block in blocks))
    placed = [
        [
            sparse.kron(block.loadings, [[1.0 * block.in_quantile], [1.0 * block.in_shift]], "csr")
            if block.columns == name
            else None
            for block in blocks
        ]
        for name in names
    ]
    loadings = sparse.block_array(placed, format="csr")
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


def _likelihood(pilot: Pilot, rows: PatternRows, has_shifts: bool) -> Likelihood:
    knots, centre, scale, heights, slopes = pilot.curves
    bounds = (np.column_stack(rows[1:4]) - centre[rows.pattern, None]) / scale[rows.pattern, None]
    table = as_floats(np.column_stack([bounds, rows.weight]))
    curves = np.ascontiguousarray(np.stack([heights, slopes], axis=-1, dtype=np.float32))
    likelihood = Likelihood(
        pilot.residuals.tau,
        as_floats(knots),
        curves,
        pilot.leverages,
        as_ints(rows.pattern),
        table,
        has_shifts,
    )
    if not has_shifts:
        raise_bounds(likelihood)
    return likelihood


def _owners(design: Design, blocks: list[Block], n_parameters: int) -> tuple[Ints, Ints]:
    """Of the patterns and of the parameters."""
    factor = design.group_terms.get(blocks[0].columns)
    if factor is None:
        return np.zeros(len(design.patterns), np.int64), np.zeros(n_parameters, np.int64)
    n_groups = len(design.groups[factor])
    own = np.tile(
        np.arange(n_groups), sum(design.group_terms.get(block.columns) == factor for block in blocks)
    )
    return as_ints(design.matrices.codes[factor]), as_ints(
        np.append(own, np.full(n_parameters - len(own), n_groups))
    )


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
    # A group term's two parts are neighbours, so each one's partner differs from it in the last bit.
    partners = [
        place ^ 1 if block.columns in design.group_terms else -1 for place, block in enumerate(scaled)
    ]
    density = Density(
        _likelihood(pilot, rows, bool(design.group_terms)),
        as_sparse(_loadings(blocks)),
        as_sparse(sparse.diags_array(1 / pilot.curves.scale) @ columns),
        (design.matrices.offset - pilot.curves.centre) / pilot.curves.scale,
        start,
        pull,
        as_curvature(sparse.block_diag(precisions, "csr")),
        as_ints(ends[: len(scaled) + 1]),
        as_floats([priors.scales[block.columns] for block in scaled]),
        as_ints(partners),
        *_owners(design, blocks, len(start)),
    )
    return LevelModel(pilot, priors, rows, density, parts, [block.name for block in scaled], to_coefficients)
