"""A penalised regression that is fitted one Newton step at a time, and learns its own penalties."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_quantile.core.compiled import Floats, Ints, as_floats
from pymc_quantile.core.threads import batches
from pymc_quantile.core.tilted import Array
from pymc_quantile.residuals.basis import Penalty

# A block is never shrunk below this many degrees of freedom, from where its variance can still grow back.
_LEAST_FREEDOM = 0.01
_UPDATES_A_STEP = 2
# A batch has at least as many rows as it would with this many features.
_WIDE = 128


class Factor(NamedTuple):
    """A group term: each pattern's group, with −1 for a new one, and the covariate that the effect multiplies."""

    codes: Array
    values: Array = 1.0


class Grouping:
    """A factor of the table that is being fitted."""

    def __init__(self, factor: Factor, weight: Floats) -> None:
        self.codes: Ints = np.asarray(factor.codes)
        self.values: Floats = np.broadcast_to(factor.values, self.codes.shape).astype(float)
        self.sizes = as_floats(np.bincount(self.codes, weight * (self.values != 0)))
        self._matrix = sparse.csr_array((self.values, (self.codes, np.arange(len(self.codes)))))

    def sums(self, of_patterns: Floats) -> Floats:
        return self._matrix @ of_patterns

    def spread(self, of_groups: Floats) -> Floats:
        return of_groups[self.codes] * self.values


class Smoother:
    """Common features and group effects, with prior variances that maximise the marginal likelihood.

    Each step takes the patterns' scores and information at the current fit. The variances follow the update of
    Fellner and Schall (Wood and Fasiolo, 2017). ``limits`` bound the share of its own estimate that a group keeps.
    """

    def __init__(
        self, features: Floats, penalty: Penalty, groupings: list[Grouping], limits: list[Floats]
    ) -> None:
        self.features, self.penalty, self.groupings, self.limits = features, penalty, groupings, limits
        self.weights = np.zeros(len(penalty.blocks))
        self.variances = np.full(penalty.blocks.max() + 1, np.nan)
        self.effects = [np.zeros(len(grouping.sizes)) for grouping in groupings]
        self.effect_variances = [0.0] * len(groupings)
        self.fitted = np.zeros(len(features))
        self._covariance = np.zeros((features.shape[1],) * 2)
        self.effect_errors = [0 * effects for effects in self.effects]

    @property
    def coefficients(self) -> Floats:
        return self.penalty.loadings @ self.weights

    def errors(self) -> Floats:
        """The posterior variance of each fitted value, roughly."""
        own = [
            one.spread(errors) * one.values
            for one, errors in zip(self.groupings, self.effect_errors, strict=True)
        ]
        return np.einsum("ij,ij->i", self.features @ self._covariance, self.features) + sum(own)

    def step(self, score: Floats, information: Floats) -> None:
        # Batches of rows stay in the processor's cache. A wide design's must still be long enough to repay their sum.
        parts = batches(len(self.features), min(self.features.shape[1], _WIDE))
        gram: Array = sum(self.features[at].T @ (self.features[at] * information[at, None]) for at in parts)
        terms = [term for term, limits in enumerate(self.limits) if limits.any()]
        if not terms:
            self.fitted = self.fitted + self.features @ self._solve(gram, score @ self.features)
        # Given the common terms one factor's effects are independent, so they are eliminated exactly.
        for term in terms:
            grouping = self.groupings[term]
            own = grouping.sums(information * grouping.values) + 1e-300
            evidence = grouping.sums(score) + own * self.effects[term]
            errors = self._shrink(term, evidence, own)
            cross = grouping.sums(self.features * information[:, None])
            towards = errors * evidence - self.effects[term]
            common = self._solve(
                gram - cross.T @ (cross * errors[:, None]), score @ self.features - towards @ cross
            )
            change = towards - errors * (cross @ common)
            self.effects[term] = self.effects[term] + change
            moved = self.features @ common + grouping.spread(change)
            self.fitted, score = self.fitted + moved, score - information * moved

    def absorb(self, grouping: Grouping, effects: Floats, variance: float, information: Floats) -> Floats:
        """Take over what the common features can explain of other effects, and return the rest of those."""
        weighted = self.features * information[:, None]
        own = grouping.sums(information * grouping.values) + 1e-300
        cross = grouping.sums(weighted)
        means = cross / own[:, None]
        gram = self.features.T @ weighted - cross.T @ means + means.T @ means / variance
        common = self._solve(gram, effects @ means / variance, held=True)
        self.fitted = self.fitted + self.features @ common
        return effects - means @ common

    def _shrink(self, term: int, evidence: Floats, own: Floats) -> Floats:
        """Update the variance of a factor's effects, and return their posterior variances."""
        least = _LEAST_FREEDOM / own.sum()
        variance = self.effect_variances[term] or 1 / own.mean()
        for _ in range(2 * _UPDATES_A_STEP):
            errors = 1 / (own + 1 / variance)
            variance = max(np.sum((errors * evidence) ** 2) / (errors @ own), least)
        self.effect_variances[term] = variance
        self.effect_errors[term] = np.minimum(1 / (own + 1 / variance), self.limits[term] / own)
        return self.effect_errors[term]

    def _solve(self, gram: Floats, score: Floats, held: bool = False) -> Floats:
        """Take a step in the common features, and return the change in their coefficients."""
        loadings, blocks, n_bounded = self.penalty
        gram, score = loadings.T @ gram @ loadings, score @ loadings
        diagonal = np.abs(gram.diagonal()) + 1e-100
        unit = 1 / np.bincount(blocks, diagonal)
        variances = np.where(np.isnan(self.variances), 10 * unit, self.variances)
        for _ in range(1 if held else _UPDATES_A_STEP):
            bounded = slice(len(variances) - n_bounded, None)
            variances[bounded] = np.minimum(variances[bounded], 1)
            precision = (blocks > 0) / variances[blocks]
            # The features overlap, so a little damping keeps the matrix invertible. It leaves the solution alone.
            covariance = np.linalg.inv(gram + np.diag(precision + 1e-10 * diagonal))
            change = covariance @ (score - precision * self.weights) if not held else covariance @ score
            freedom = np.bincount(blocks, np.einsum("ij,ij->i", covariance, gram))
            squares = np.bincount(blocks, (self.weights + change) ** 2)
            variances = np.maximum(squares / np.maximum(freedom, 1e-6), _LEAST_FREEDOM * unit)
        if not held:
            self.variances, self._covariance = variances, loadings @ covariance @ loadings.T
        self.weights = self.weights + change
        return loadings @ change
