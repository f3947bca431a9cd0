"""Draws of a regression's parameters at one level, and the distribution that they give any row."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from pymc_quantile.core import tilted
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.formulas.design import Design, Matrices
from pymc_quantile.formulas.names import variable_name
from pymc_quantile.idata.regression_table import pilot_columns
from pymc_quantile.residuals.learned import Residuals


class Parameters(NamedTuple):
    """Some draws of one level's parameters. All that they give is on the link's scale, as draws by rows."""

    design: Design
    tau: float
    variables: Mapping[str, Floats]  # every draw of each variable, by its entries
    samples: Ints
    seed: int | None  # settles the effects of new groups; with None they have none

    def draws(self, name: str) -> Floats:
        if variable_name(name) not in self.variables:
            raise ValueError(f"The result lacks the draws of {name!r}. Sample again without `var_names`.")
        return self.variables[variable_name(name)][self.samples]

    @property
    def coefficients(self) -> Floats:
        terms = [self.draws(term) for term in self.design.common_terms]
        return np.hstack([np.empty((len(self.samples), 0)), *terms])

    @property
    def has_shifts(self) -> bool:
        """Whether the draws say which part of a quantile moves the row's whole distribution."""
        return "common_shift" in self.variables

    def scores(self, codes: Ints, stream: int) -> Floats:
        """Standard normal draws for new groups. Each has the same ones wherever it occurs, and at every level."""
        out = np.zeros((len(self.samples), len(codes)))
        if self.seed is not None:
            for column, code in enumerate(codes):
                out[:, column] = np.random.default_rng([self.seed, stream, code]).standard_normal(len(out))
        return out

    def scales(self, term: str) -> tuple[Floats, Floats]:
        """The scales of a group term's two parts: the shift, and the change in the quantile alone."""
        total = self.draws(f"{term}_sigma")
        shift = self.draws(f"{term}_shift_sigma") if self.has_shifts else total
        return shift, np.sqrt(np.maximum(total**2 - shift**2, 0))

    def _effects(self, place: int, term: str, codes: Ints, suffix: str) -> Floats:
        distinct, position = np.unique(codes, return_inverse=True)
        # Draws from the prior have only the scales, so there every group is new.
        fitted = self.variables.get(variable_name(term + suffix), np.empty((self.samples.max() + 1, 0)))
        is_new = distinct >= fitted.shape[1]
        out = np.empty((len(self.samples), len(distinct)))
        out[:, ~is_new] = fitted[np.ix_(self.samples, distinct[~is_new])]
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
        return (
            self._predictor(at, self.draws("common_shift"), "_shift") if self.has_shifts else at.offset[None]
        )

    @property
    def mean(self) -> "Parameters":
        """One draw, which is the mean of all."""
        means = {name: draws.mean(axis=0, keepdims=True) for name, draws in self.variables.items()}
        return self._replace(variables=means, samples=np.zeros(1, np.int64), seed=None)


class Law(Protocol):
    """The distribution of some rows' values under each draw. Arrays end in the axes (draw, row)."""

    def cdf(self, values: Floats) -> Floats: ...
    def inverse(self, ranks: Floats) -> Floats: ...


class ResidualModel(Protocol):
    """What one level has learned of the residual distribution."""

    def law(self, parameters: Parameters, at: Matrices, quantiles: Floats) -> Law: ...


class TiltedLaw(NamedTuple):
    curves: tilted.Curves
    tau: float
    quantile: Floats

    def cdf(self, values: Floats) -> Floats:
        return np.exp(tilted.log_cdf(self.curves, self.tau, self.quantile, values))

    def inverse(self, ranks: Floats) -> Floats:
        return tilted.inverse_cdf(self.curves, self.tau, self.quantile, ranks)


class TiltedModel(NamedTuple):
    """The pilot's distribution, tilted to have each draw's quantile. Under the prior it ``moves`` there instead."""

    residuals: Residuals
    moves: bool = False

    def law(self, parameters: Parameters, at: Matrices, quantiles: Floats) -> Law:
        curves = self.residuals.curves(*pilot_columns(parameters.design, at))
        shifts = quantiles - curves.centre if self.moves else parameters.shifts(at)
        return TiltedLaw(curves.moved(shifts), parameters.tau, quantiles)


class FittedLevel(NamedTuple):
    """What a record holds for one level. ``prior`` has the residual model and the variables for prior predictions."""

    residuals: ResidualModel
    prior: tuple[ResidualModel, dict[str, Floats]] | None
