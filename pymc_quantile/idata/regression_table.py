"""A regression as its record holds it: the table, and the distribution that each level's draws give any row."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from pymc_quantile.core import tilted
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.influences import without_each_row
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.formulas.design import Design, Matrices
from pymc_quantile.formulas.names import variable_name
from pymc_quantile.residuals.smoother import Factor
from pymc_quantile.residuals.ties import Ties

Link = Literal["identity", "log"]
# The values that stand for an incomplete row lie at these levels of its distribution between its bounds.
_FILLED_LEVELS = (np.arange(16) + 0.5) / 16


def on_link(values: Floats, link: Link) -> Floats:
    if link == "identity":
        return values
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(values, 0.0))


def pilot_columns(design: Design, at: Matrices) -> tuple[Floats, list[Factor]]:
    """The covariates and the group terms of some rows, as the residual distribution takes them."""
    columns = np.hstack([at.common, *(at.bases[name] @ matrix for name, matrix in design.smooths.items())])
    factors = [
        Factor(np.where(at.codes[factor] < len(design.groups[factor]), at.codes[factor], -1), slopes)
        for factor, slopes in zip(design.group_terms.values(), at.slopes.T, strict=True)
    ]
    return columns, factors


@dataclass(frozen=True, eq=False)
class RegressionTable:
    """The design, and the rows as they were recorded, on the link's scale. ``ties`` is in the values' units."""

    design: Design
    rows: PatternRows
    link: Link
    value_name: str
    unit: str | None
    n_dropped: int
    ties: Ties = field(default_factory=Ties)
    weights: Floats | None = None  # each pattern's sum of survey weights

    @cached_property
    def shares(self) -> Floats:
        """The share of the population that each pattern stands for."""
        weights = self.rows.sizes if self.weights is None else self.weights
        return weights / weights.sum()

    @property
    def rows_in_units(self) -> PatternRows:
        return self.rows.mapped(lambda bound: np.where(np.isinf(bound), bound, self.in_units(bound)))

    @cached_property
    def widened(self) -> PatternRows:
        """What each row says of its value before that was rounded to a lattice or stopped at a point mass."""
        if self.ties == Ties():
            return self.rows
        return self.ties.widen(self.rows_in_units).mapped(lambda bound: on_link(bound, self.link))

    @cached_property
    def least(self) -> float:
        """As on the default support, values stop at zero if none in the table is below it."""
        is_positive = self.link == "log" or (self.rows.rough.min() >= 0 and self.rows.upper.min() >= 0)
        return max(self.ties.floor, 0.0 if is_positive else -np.inf)

    def in_units(self, values: Floats) -> Floats:
        """From the link's scale. Taking the logarithm and undoing it must not move a value off a point mass."""
        if self.link == "identity":
            return values
        with np.errstate(over="ignore"):  # A wide prior now and then gives a value beyond the largest float.
            values = np.exp(values)
        for end in filter(np.isfinite, (self.ties.floor, self.ties.ceiling)):
            values = np.where(np.isclose(values, end, rtol=1e-14, atol=0), end, values)
        return values

    def on_lattice(self, values: Floats) -> Floats:
        """From the link's scale to the nearest points of any lattice, stopping at any point mass at an end."""
        values = self.ties.record(self.in_units(values))
        # Three steps of 0.1 must equal 0.3, or they would count as above it.
        return values.round(9 - int(np.log10(self.ties.step))) if self.ties.step % 1 else values

    def recorded(self, values: Floats) -> Floats:
        """Values on the link's scale as the table would hold them."""
        return np.maximum(self.on_lattice(values), self.least)

    def edge_above(self, thresholds: Floats) -> Floats:
        """On the link's scale, where the values that are recorded as above each threshold start."""
        _, edges = self.ties.cells(np.full_like(thresholds, -np.inf), thresholds)
        edges = np.where(thresholds >= self.ties.ceiling, np.inf, on_link(edges, self.link))
        return np.where(thresholds < self.least, -np.inf, edges)


class Law(NamedTuple):
    """The distribution of some rows' values under each draw. Arrays end in the axes (draw, row)."""

    curves: tilted.Curves
    tau: float
    quantile: Floats

    def cdf(self, values: Floats) -> Floats:
        return np.exp(tilted.log_cdf(*self, values))

    def inverse(self, ranks: Floats) -> Floats:
        return tilted.inverse_cdf(*self, ranks)

    def leave_out(self, draws: Floats, rows: PatternRows) -> Floats:
        """For each row, the mean of its ``draws`` had one of the values that it stands for been left out."""
        return without_each_row(draws, tilted.log_likelihood(*self, rows.lower, rows.upper, rows.entry))

    def fill_in(self, rows: PatternRows) -> Floats:
        """Evenly spread values between each row's bounds, under the mean of the draws."""
        curves = self.curves._replace(centre=np.atleast_2d(self.curves.centre).mean(axis=0))
        mean = Law(curves, self.tau, self.quantile.mean(axis=0))
        first, last = mean.cdf(rows.lower), mean.cdf(rows.upper)
        ranks = np.clip(first + _FILLED_LEVELS[:, None] * (last - first), 1e-12, 1 - 1e-12)
        return np.clip(mean.inverse(ranks), rows.lower, rows.upper)


def excess_below(law: Law, rows: PatternRows) -> Floats:
    """Each row's chance of lying below its quantile given its bounds, less that chance given its entry alone."""
    lower, upper, entry = map(law.cdf, (rows.lower, rows.upper, rows.entry))
    below = np.clip((law.tau - lower) / np.maximum(upper - lower, 1e-12), 0, 1)
    return (below - np.maximum(law.tau - entry, 0) / np.maximum(1 - entry, 1e-12)).mean(axis=0)


@dataclass(frozen=True, eq=False)
class Level:
    """Some draws of one level's parameters. All that they give is on the link's scale, as draws by rows."""

    design: Design
    tau: float
    residuals: Any  # the pilot's `Residuals`, or what an earlier format had in their place
    prior: Mapping[str, Floats]  # draws of each variable from the prior, if the record has any
    variables: Mapping[str, Floats] = field(default_factory=dict)  # all draws, by each variable's entries
    samples: Ints = field(default_factory=lambda: np.zeros(1, np.int64))  # the draws in use
    seed: int | None = None  # settles the effects of new groups; with None they have none
    is_prior: bool = False  # if so, the residual distribution moves to each quantile, and is not tilted

    def __len__(self) -> int:
        return len(self.samples)

    def draws(self, name: str, entries: Ints | None = None) -> Floats:
        if variable_name(name) not in self.variables:
            raise ValueError(
                f"The result lacks the draws of {name!r}. Pass it whole, or sample again without `var_names`."
            )
        return self.variables[variable_name(name)][
            self.samples if entries is None else np.ix_(self.samples, entries)
        ]

    @property
    def coefficients(self) -> Floats:
        return np.hstack([np.empty((len(self), 0)), *map(self.draws, self.design.common_terms)])

    @property
    def mean(self) -> Self:
        """One draw, which is the mean of all."""
        means = {name: draws.mean(axis=0, keepdims=True) for name, draws in self.variables.items()}
        return replace(self, variables=means, samples=np.zeros(1, np.int64), seed=None)

    def scores(self, codes: Ints, stream: int) -> Floats:
        """Standard normal draws for new groups. Each has the same ones wherever it occurs, and at every level."""
        out = np.zeros((len(self), len(codes)))
        if self.seed is not None:
            for column, code in enumerate(codes):
                out[:, column] = np.random.default_rng([self.seed, stream, code]).standard_normal(len(self))
        return out

    def scales(self, term: str) -> tuple[Floats, Floats]:
        """The scales of a group term's two parts: the shift, and the change in the quantile alone."""
        total = self.draws(f"{term}_sigma")
        shift = self.draws(f"{term}_shift_sigma") if "common_shift" in self.variables else total
        return shift, np.sqrt(np.maximum(total**2 - shift**2, 0))

    def _effects(self, place: int, term: str, codes: Ints, suffix: str) -> Floats:
        distinct, position = np.unique(codes, return_inverse=True)
        # The stored draws from the prior have only the scales, so there every group is new.
        is_new = distinct >= len(self.design.groups[self.design.group_terms[term]])
        is_new |= self.is_prior and variable_name(term + suffix) not in self.variables
        out = np.empty((len(self), len(distinct)))
        if not is_new.all():
            out[:, ~is_new] = self.draws(term + suffix, distinct[~is_new])
        if is_new.any():
            shift, tilt = self.scales(term)
            out[:, is_new] = shift * self.scores(distinct[is_new], 3 * place)
            if not suffix:
                out[:, is_new] += tilt * self.scores(distinct[is_new], 3 * place + 1)
        return out[:, position]

    def _predictor(self, at: Matrices, coefficients: Floats, suffix: str) -> Floats:
        out = coefficients @ at.common.T + at.offset
        for name, matrix in self.design.smooths.items():
            out += (at.bases[name] @ (matrix @ self.draws(name + suffix).T)).T
        for place, (term, factor) in enumerate(self.design.group_terms.items()):
            out += self._effects(place, term, at.codes[factor], suffix) * at.slopes[:, place]
        return out

    def quantiles(self, at: Matrices) -> Floats:
        return self._predictor(at, self.coefficients, "")

    def shifts(self, at: Matrices) -> Floats:
        """How far each row's whole distribution has moved from the pilot's, its offset included."""
        if not self.design.group_terms:
            return at.offset[None]
        return self._predictor(at, self.draws("common_shift"), "_shift")

    def law(self, at: Matrices, quantiles: Floats | None = None) -> Law:
        """The pilot's distribution, tilted to the level's own draws of the quantiles unless others are given."""
        quantiles = self.quantiles(at) if quantiles is None else quantiles
        curves = self.residuals.curves(*pilot_columns(self.design, at))
        shifts = quantiles - curves.centre if self.is_prior else self.shifts(at)
        return Law(curves.moved(shifts), self.tau, quantiles)
